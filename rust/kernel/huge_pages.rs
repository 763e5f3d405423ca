//! The allocator of the Python extension on Linux. A Rust program keeps its own.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::ballast::with_spare;

/// Faulting in 4 KiB pages costs about as much as a multigrid set-up's arithmetic, so large
/// blocks are mapped on huge-page boundaries. They also go back to the system when freed.
struct HugePages;

#[global_allocator]
static ALLOCATOR: HugePages = HugePages;

const HUGE_PAGE: usize = 2 << 20;
/// A multiple of every page size in use.
const PAGE: usize = 64 << 10;
/// Blocks start at staggered cache lines, so that vectors read together use different sets.
const STAGGER: usize = 17 * 64;

fn is_large(layout: Layout) -> bool {
    layout.size() >= HUGE_PAGE && layout.align() <= 64
}

fn map(size: usize) -> *mut u8 {
    static TURN: AtomicUsize = AtomicUsize::new(0);
    let offset = TURN.fetch_add(1, Relaxed) % 16 * STAGGER;
    let length = (offset + size).next_multiple_of(PAGE);
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: the mapping is new, and only the surplus at its two ends is unmapped.
    unsafe {
        let raw = libc::mmap(null_mut(), length + HUGE_PAGE, access, kind, -1, 0);
        if raw == libc::MAP_FAILED {
            return null_mut();
        }
        let lead = raw.addr().next_multiple_of(HUGE_PAGE) - raw.addr();
        let start = raw.byte_add(lead);
        if lead > 0 {
            libc::munmap(raw, lead);
        }
        libc::munmap(start.byte_add(length), HUGE_PAGE - lead);
        libc::madvise(start, length, libc::MADV_HUGEPAGE);
        start.byte_add(offset).cast()
    }
}

// SAFETY: the layout alone decides who owns a block, so each is freed by its maker. A mapped
// block is zeroed, aligned to 64 bytes, and starts within the first huge page of its mapping.
unsafe impl GlobalAlloc for HugePages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        with_spare(layout.size(), || match is_large(layout) {
            true => map(layout.size()),
            // SAFETY: the caller's contract is passed on.
            false => unsafe { System.alloc(layout) },
        })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        with_spare(layout.size(), || match is_large(layout) {
            true => map(layout.size()),
            // SAFETY: the caller's contract is passed on.
            false => unsafe { System.alloc_zeroed(layout) },
        })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let offset = block.addr() % HUGE_PAGE;
        // SAFETY: `map` made exactly this mapping, or else the block is the system's.
        unsafe {
            if is_large(layout) {
                let length = (offset + layout.size()).next_multiple_of(PAGE);
                libc::munmap(block.sub(offset).cast(), length);
            } else {
                System.dealloc(block, layout);
            }
        }
    }
}
