//! What the machine offers: cores, memory, and arithmetic that follows IEEE 754.

use std::hint::black_box;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::{Error, Result};

/// Below this many bytes, asking the system would cost more than the work.
pub(crate) const NEGLIGIBLE_BYTES: f64 = (1 << 26) as f64;

/// The cores that affinity and a container's quota allow, capped by `RAYON_NUM_THREADS` or else
/// `OMP_NUM_THREADS`.
pub(crate) fn cores() -> usize {
    /// The affinity when the quota was last read, which takes several files, and the result.
    static KNOWN: AtomicUsize = AtomicUsize::new(0);
    let allowed = affinity().min(0xffff);
    let mut known = KNOWN.load(Relaxed);
    if known == 0 || known >> 16 != allowed {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        known = allowed << 16 | cores.min(0xffff);
        KNOWN.store(known, Relaxed);
    }
    let stated = ["RAYON_NUM_THREADS", "OMP_NUM_THREADS"].into_iter().find_map(|name| {
        std::env::var(name).ok()?.split(',').next()?.trim().parse().ok().filter(|&n: &usize| n > 0)
    });
    stated.unwrap_or(usize::MAX).min(known & 0xffff)
}

#[cfg(target_os = "linux")]
fn affinity() -> usize {
    // SAFETY: all zeros is an empty set, and the call is given its true size.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        libc::sched_getaffinity(0, size_of_val(&set), &mut set);
        libc::CPU_COUNT(&set) as usize
    }
}

#[cfg(not(target_os = "linux"))]
fn affinity() -> usize {
    0
}

/// The number that follows `key` in a file.
fn number(file: impl AsRef<Path>, key: &str) -> Option<f64> {
    let text = std::fs::read_to_string(file).ok()?;
    text.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?.parse().ok()
}

/// The least room left in this process's control group and in those around it. `root` stands for
/// `/`. Cached files do not count as used, since the system gives them up first. sysinfo counts them, and
/// reads only the outermost group.
fn room_in_groups(root: &Path) -> f64 {
    let groups = std::fs::read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
    let mut room = f64::INFINITY;
    for line in groups.lines() {
        let mut fields = line.splitn(3, ':').skip(1);
        let (Some(controllers), Some(path)) = (fields.next(), fields.next()) else { continue };
        let (mount, limit, usage, total) = match controllers {
            "" => ("", "memory.max", "memory.current", ""),
            _ if controllers.split(',').any(|name| name == "memory") => {
                ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
            }
            _ => continue,
        };
        for group in Path::new(path.trim_start_matches('/')).ancestors() {
            let folder = root.join("sys/fs/cgroup").join(mount).join(group);
            let read = |file: &str, key: &str| number(folder.join(file), key);
            let Some(limit) = read(limit, "") else { continue };
            let cached = ["active_file ", "inactive_file "]
                .map(|key| read("memory.stat", &format!("{total}{key}")).unwrap_or(0.0));
            room =
                room.min(limit - (read(usage, "").unwrap_or(0.0) - cached[0] - cached[1]).max(0.0));
        }
    }
    room
}

/// The bytes that can be had without swapping, if the system says.
fn free_memory() -> Option<f64> {
    let mut system = sysinfo::System::new();
    system.refresh_memory_specifics(sysinfo::MemoryRefreshKind::nothing().with_ram());
    Some(system.available_memory() as f64).filter(|&bytes| bytes > 0.0)
}

/// The bytes that this process can still take, as far as the system says.
pub(crate) fn available_memory() -> f64 {
    let unmapped = number("/proc/self/limits", "Max address space")
        .and_then(|cap| Some(cap - 1024.0 * number("/proc/self/status", "VmSize:")?));
    let limits = [free_memory(), unmapped].into_iter().flatten();
    limits.fold(room_in_groups(Path::new("/")), f64::min).max(0.0)
}

/// Whether the address space has room for this many bytes just now.
pub(crate) fn can_map(bytes: usize) -> bool {
    // SAFETY: the mapping is new, and is never used.
    #[cfg(unix)]
    unsafe {
        let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        let block = libc::mmap(std::ptr::null_mut(), bytes, libc::PROT_NONE, kind, -1, 0);
        block != libc::MAP_FAILED && libc::munmap(block, bytes) == 0
    }
    #[cfg(not(unix))]
    fits(bytes as f64)
}

/// The memory that is available to work which takes at `most` this many bytes. Infinite if that is little.
pub(crate) fn room_for(most: f64) -> f64 {
    if most < NEGLIGIBLE_BYTES { f64::INFINITY } else { available_memory() }
}

/// What an ordering of a matrix with so many `entries` should keep its factor within. Asking what is free takes
/// longer than a small ordering, whose factor is checked afterwards.
#[cfg(feature = "cholesky")]
pub(crate) fn room_for_ordering(entries: usize) -> f64 {
    const QUICKLY_ORDERED: usize = 1 << 20;
    if entries < QUICKLY_ORDERED { f64::INFINITY } else { available_memory() }
}

pub(crate) fn fits(bytes: f64) -> bool {
    bytes <= room_for(bytes)
}

pub(crate) fn describe_bytes(bytes: f64) -> String {
    let units = [("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)];
    match units.into_iter().find(|unit| bytes >= unit.1) {
        Some((name, size)) => format!("{} {name}", crate::error::digits(bytes / size, 3)),
        None => format!("{bytes:.0} bytes"),
    }
}

/// Refuses work that cannot fit, before the system kills the process for it.
pub(crate) fn require_memory(bytes: f64, what: &str, advice: &str) -> Result<()> {
    if fits(bytes) {
        return Ok(());
    }
    let needed = describe_bytes(bytes);
    let left = describe_bytes(available_memory());
    let message = format!("{what} needs {needed}, and {left} is available. {advice}");
    Err(Error::TooLarge(message.trim_end().into()))
}

/// The bytes of the largest cache, or a generous guess.
#[cfg(feature = "cholesky")]
pub(crate) fn last_level_cache() -> usize {
    let file = |level| format!("/sys/devices/system/cpu/cpu0/cache/index{level}/size");
    let kilobytes =
        |level| std::fs::read_to_string(file(level)).ok()?.trim().strip_suffix('K')?.parse().ok();
    1024 * (0..5).filter_map(kilobytes).max().unwrap_or(1usize << 15)
}

/// Whether this thread rounds to nearest and keeps tiny numbers, as every proof assumes. Loading a
/// library that was compiled for fast mathematics can switch that off.
pub(crate) fn is_ieee() -> bool {
    let (tiniest, one, ulp) = black_box((f64::from_bits(1), 1.0, f64::EPSILON));
    (tiniest + tiniest).to_bits() == 2 && one + ulp / 4.0 == one && one - ulp / 8.0 == one
}

/// Sets this thread's control of arithmetic, or else the default one. Returns the one that it had.
fn swap_arithmetic(new: Option<u64>) -> u64 {
    let mut old = 0u64;
    // SAFETY: only `old` is written. The settings are those that compiled code assumes, or those that
    // this thread had before.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        let old = &raw mut old;
        let new = &new.unwrap_or(0x1f80);
        std::arch::asm!("stmxcsr [{}]", "ldmxcsr [{}]", in(reg) old, in(reg) new, options(nostack));
    }
    // SAFETY: as above.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        let old = &raw mut old;
        let new = new.unwrap_or(0);
        std::arch::asm!("mrs {}, fpcr", "msr fpcr, {}", out(reg) *old, in(reg) new, options(nostack));
    }
    old
}

/// Gives one of our own threads the default arithmetic. It starts with that of its parent.
pub(crate) fn reset_arithmetic() {
    swap_arithmetic(None);
}

/// Gives another library's thread the default arithmetic for as long as `work` takes.
#[cfg(feature = "python")]
pub(crate) fn in_default_arithmetic<U>(work: impl FnOnce() -> U) -> U {
    let old = swap_arithmetic(None);
    let outcome = work();
    swap_arithmetic(Some(old));
    outcome
}

#[cfg(test)]
mod tests {
    use std::fs;

    #[test]
    fn free_memory_is_known() {
        assert!(super::free_memory().is_some_and(|bytes| bytes > 1e6));
    }

    #[test]
    fn flushing_to_zero_is_noticed_and_undone() {
        let flush = if cfg!(target_arch = "aarch64") { 1 << 24 } else { 0x9fc0 };
        super::swap_arithmetic(Some(flush));
        let noticed = !super::is_ieee();
        super::reset_arithmetic();
        assert!(noticed && super::is_ieee());
    }

    #[test]
    fn the_tightest_of_nested_control_groups_counts() {
        let root = std::env::temp_dir().join(format!("kantorovich-groups-{}", std::process::id()));
        let write = |file: &str, text: &str| {
            fs::create_dir_all(root.join(file).parent().unwrap()).unwrap();
            fs::write(root.join(file), text).unwrap();
        };
        write("proc/self/cgroup", "0::/batch/job/step\n");
        write("sys/fs/cgroup/batch/memory.max", "9000\n");
        write("sys/fs/cgroup/batch/job/memory.max", "1000\n");
        write("sys/fs/cgroup/batch/job/memory.current", "700\n");
        write("sys/fs/cgroup/batch/job/memory.stat", "inactive_file 150\nactive_file 50\n");
        write("sys/fs/cgroup/batch/job/step/memory.max", "max\n");
        assert_eq!(super::room_in_groups(&root), 500.0);

        write("proc/self/cgroup", "5:cpu:/other\n4:memory:/batch/job\n");
        write("sys/fs/cgroup/memory/batch/memory.limit_in_bytes", "300\n");
        write("sys/fs/cgroup/memory/batch/memory.usage_in_bytes", "100\n");
        assert_eq!(super::room_in_groups(&root), 200.0);
        fs::remove_dir_all(root).unwrap();
    }
}
