//! The allocator of the Python extension on Linux: mimalloc, behind the [`reserve`](super::reserve). A Rust
//! program keeps its own.
//!
//! mimalloc asks for huge pages, and reuses them from call to call. Faulting in small pages would cost a
//! solve of a few milliseconds a third of its time.

use std::alloc::{GlobalAlloc, Layout};
use std::sync::Once;

use mimalloc::{MiMalloc, option_set, sys};

use super::reserve::with_reserve;

/// The address space that mimalloc takes at a time. Its default of 1 GiB would be missed under `ulimit -v`.
const ARENA_KIB: i64 = 64 << 10;
/// A larger block has a mapping of its own, which goes back to the system when it is freed.
const LARGEST_SHARED_KIB: i64 = ARENA_KIB / 2;

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

fn configured() -> MiMalloc {
    static OPTIONS: Once = Once::new();
    OPTIONS.call_once(|| {
        option_set(sys::mi_option_arena_reserve, ARENA_KIB as _);
        option_set(sys::mi_option_arena_max_object_size, LARGEST_SHARED_KIB as _);
    });
    MiMalloc
}

// SAFETY: every block is mimalloc's. A request is repeated only after it has failed, which changes nothing.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is passed on.
        with_reserve(layout.size(), || unsafe { configured().alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is passed on.
        with_reserve(layout.size(), || unsafe { configured().alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's contract is passed on.
        with_reserve(size, || unsafe { MiMalloc.realloc(block, layout, size) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's contract is passed on.
        unsafe { MiMalloc.dealloc(block, layout) }
    }
}
