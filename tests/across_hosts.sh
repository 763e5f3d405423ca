#!/usr/bin/env bash
# Runs the MPI cases over TCP between two network namespaces, which it creates and removes.
set -euo pipefail
bin=$(realpath "$1") root=$(realpath "$(dirname "$0")/..") work=$(mktemp -d)
first=kv$$a second=kv$$b
trap 'ip netns del $first; ip netns del $second; rm -r "$work"' EXIT

ip netns add $first
ip netns add $second
ip -n $first link add wire type veth peer name wire netns $second
ip -n $first address add 10.213.0.1/24 dev wire
ip -n $second address add 10.213.0.2/24 dev wire
for host in $first $second; do
  ip -n $host link set lo up
  ip -n $host link set wire up
done
# A link takes up to a second to come up, and MPI fails to start on one that has not.
for host in $first $second; do
  timeout 20 sh -c "until ip -n $host link show wire | grep -q 'state UP'; do sleep 0.1; done"
done

# MPICH starts the other host's ranks through this, in place of a remote shell.
cat >"$work/enter" <<END
#!/bin/sh
shift
exec ip netns exec $second unshare --uts sh -c "hostname second; \$*"
END
chmod +x "$work/enter"

export PYTHONPATH="$root/benches" MPIEXEC_TIMEOUT=600
export MPIR_CVAR_CH4_NETMOD=ofi FI_PROVIDER=tcp FI_TCP_IFACE=wire
for case in answers counts repairs proofs failures hazards; do
  ip netns exec $first "$bin/mpiexec" -launcher rsh -launcher-exec "$work/enter" -iface wire \
    -hosts 10.213.0.1,10.213.0.2 -n 2 "$bin/python" -m mpi4py "$root/tests/mpi_cases.py" $case
done
sent=$(ip netns exec $second cat /sys/class/net/wire/statistics/tx_bytes)
echo "The second host sent $sent bytes."
test "$sent" -gt 1000000
