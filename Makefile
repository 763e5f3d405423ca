# Everything is installed into .venv. It needs Python 3.11 or later, and Rust.
PYTHON ?= python3
BIN := .venv/bin
SOURCES := Cargo.toml Cargo.lock pyproject.toml $(shell find rust python -name '*.rs' -o -name '*.py')
ARM := aarch64-unknown-linux-gnu
PLATFORMS := $(ARM) aarch64-apple-darwin x86_64-pc-windows-msvc
export PYO3_PYTHON := $(abspath $(BIN)/python)

.PHONY: demo test test-rust test-python test-bare test-torch test-arm test-windows platforms test-hosts accuracy docs pictures lint peers bench valgrind fuzz oldest newest free-threaded licences

demo: .venv/built
	$(BIN)/kantorovich demo

test: test-rust test-python

test-rust:
	cargo test --locked

test-python: .venv/built .venv/tools
	$(BIN)/pytest -q -n auto

# Without an MPI library or extended precision, as on Windows.
test-bare: .venv/built .venv/tools
	KANTOROVICH_BARE=1 $(BIN)/pytest -q -n auto

# PyTorch's wheel is too large for `make test`. This also runs the oldest PyTorch and JAX that are declared.
test-torch: .venv/built .venv/tools
	$(BIN)/pip install -q torch
	$(BIN)/pytest -q tests/test_torch.py
	$(PYTHON) -m venv --clear build/oldest-gradients
	build/oldest-gradients/bin/pip install -q dist/*.whl torch==2.4.0 jax==0.4.35 jaxlib==0.4.35 \
	  'numpy<2.1' pytest hypothesis
	build/oldest-gradients/bin/pytest -q tests/test_torch.py tests/test_jax.py

# These two need Debian's gcc-aarch64-linux-gnu and qemu-user, or gcc-mingw-w64-x86-64 and wine.
# Rust's library calls ProcessPrng in bcryptprimitives.dll, which Wine 8.0 lacks.
# The tests under loom abort there when it unwinds a stack of its own. They use nothing of the system.
test-arm:
	CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
	CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64 -L /usr/aarch64-linux-gnu" \
	  .ci/with-targets $(ARM) cargo test --locked --target $(ARM)

test-windows:
	CARGO_TARGET_X86_64_PC_WINDOWS_GNU_RUNNER=wine WINEDEBUG=-all \
	  .ci/with-targets x86_64-pc-windows-gnu cargo test --locked --target x86_64-pc-windows-gnu \
	  -- --skip runtime::pool::model

# Type-checks the extension for the other platforms of the wheel.
platforms: .venv/pip
	RUSTFLAGS=-Dwarnings PYO3_CROSS_PYTHON_VERSION=3.11 .ci/with-targets "$(PLATFORMS)" \
	  cargo check --locked --features python $(PLATFORMS:%=--target %)

test-hosts: .venv/built .venv/tools
	tests/across_hosts.sh $(BIN)

# The default answers against refined direct solves. `make test` runs all that need no more packages.
accuracy: .venv/built
	$(PYTHON) -m venv --clear build/accuracy
	build/accuracy/bin/pip install -q dist/*.whl gtsam hypothesis pandapower pyamg pyscf scikit-fem \
	  scikit-image
	PYTHONPATH=benches build/accuracy/bin/python tests/accuracy.py

pictures: .venv/built .venv/tools
	cd docs && PYTHONPATH=../tests MPLBACKEND=Agg ../$(BIN)/python ../tests/test_docs.py lesson.md

docs: .venv/tools
	$(BIN)/mkdocs build --strict --site-dir build/site

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=python $(BIN)/lint-imports --no-cache
	cargo fmt --check
	cargo clippy --locked --all-targets --features python,mimalloc -- -D warnings
	$(BIN)/python .ci/licences.py | diff -q - LICENSE-CRATES.txt

licences:
	$(PYTHON) .ci/licences.py > LICENSE-CRATES.txt

# CHOLMOD 5 and MUMPS, from conda-forge. Each needs an environment of its own.
peers:
	micromamba create -y -q -p $(abspath build/peers/cholmod) -c conda-forge python=3.12 'scikit-sparse>=0.5'
	micromamba create -y -q -p $(abspath build/peers/mumps) -c conda-forge python=3.11 python-mumps

# Each system is assembled once, and kept here.
BENCH_CACHE ?= build/systems
bench: .venv/built .venv/tools
	mkdir -p $(BENCH_CACHE)
	BENCH_CACHE=$(BENCH_CACHE) $(BIN)/python benches/run.py $(SECTIONS)

# valgrind knows AVX2 but not AVX-512, which is the same source compiled wider.
valgrind:
	cargo test --locked --no-default-features --lib --config profile.dev.opt-level=1 --config \
	  'target."cfg(unix)".runner = ["valgrind", "-q", "--error-exitcode=1", "--fair-sched=yes"]' \
	  -- --test-threads=1

# These are cargo-fuzz's flags, less the sanitizer, which needs nightly Rust. Installing it would take as long
# as the rest. Overflow checks and assertions stay on.
FUZZ_RUNS ?= 5000
FUZZ_SEED ?= 1
HOST = $(shell rustc --print host-tuple)
COVERAGE := level=4 inline-8bit-counters pc-table trace-compares
fuzz:
	RUSTFLAGS="-Cpasses=sancov-module $(COVERAGE:%=-Cllvm-args=-sanitizer-coverage-%)" \
	  cargo build --locked --manifest-path fuzz/Cargo.toml --target $(HOST)
	for target in sparse repack multigrid; do \
	  fuzz/target/$(HOST)/debug/$$target -verbosity=0 -print_final_stats=1 -artifact_prefix=fuzz/target/ \
	    -seed=$(FUZZ_SEED) -len_control=0 -max_len=200 -runs=$(FUZZ_RUNS) || exit 1; \
	done

# The wheel, outside the checkout, with the oldest NumPy, SciPy and Matplotlib that it declares.
oldest: .venv/built .venv/tools
	$(PYTHON) -m venv --clear build/oldest
	build/oldest/bin/pip install -q dist/*.whl numpy==1.26.0 scipy==1.12.0 matplotlib==3.8.0 \
	  pytest hypothesis pandas scikit-fem
	build/oldest/bin/pytest -q tests/test_descent.py tests/test_numbers.py tests/test_check.py \
	  tests/test_files.py tests/test_geometry.py tests/test_containers.py

# The wheel with the newest Python, NumPy and SciPy. The files left out need PyAMG or h5py, whose
# wheels come late for a new Python.
NEWEST_PYTHON ?= 3.15
LATE := preconditioners kinds sweeps foreign_files file_layouts tables
newest: .venv/built
	micromamba create -y -q -p $(abspath build/newest) -c conda-forge python=$(NEWEST_PYTHON) pip
	build/newest/bin/pip install -q --only-binary :all: dist/*.whl hypothesis jax matplotlib openpyxl pandas \
	  pytest pytest-xdist scikit-fem scikit-image sparse threadpoolctl
	build/newest/bin/pytest -q -n auto $(LATE:%=--ignore tests/test_%.py)

# A Python without the GIL needs a wheel of its own. JAX and PyAMG are left out, with the tests that need them.
free-threaded:
	micromamba create -y -q -p $(abspath build/free-threaded) -c conda-forge python-freethreading=3.14 pip
	build/free-threaded/bin/pip install -q --only-binary :all: . h5py hypothesis matplotlib \
	  openpyxl pandas pytest pytest-xdist scikit-fem scikit-image threadpoolctl
	build/free-threaded/bin/pytest -q -n auto $(patsubst %,--ignore tests/test_%.py,docs jax kinds preconditioners sweeps)

.venv/pip:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q 'pip>=25.1' 'maturin>=1.9.4,<2'
	touch $@

.venv/tools: pyproject.toml .venv/pip
	$(BIN)/pip install -q --group dev
	touch $@

.venv/built: $(SOURCES) .venv/pip
	rm -rf dist
	$(BIN)/maturin build --locked --release --interpreter $(BIN)/python --out dist
	$(BIN)/pip uninstall -q -y kantorovich
	$(BIN)/pip install -q dist/*.whl
	touch $@
