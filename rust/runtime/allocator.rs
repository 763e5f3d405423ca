//! The allocator of the Python extension on Linux: mimalloc, behind the [`reserve`](super::reserve). A Rust
//! program keeps its own.
//!
//! mimalloc asks for huge pages, and reuses them from call to call. Faulting in small pages would cost a
//! solve of a few milliseconds a third of its time.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::Once;

use mimalloc::{MiMalloc, option_set, sys};

use super::reserve::with_reserve;

/// A smaller block is left to the system. mimalloc would give each class of such sizes a huge page of its own.
const SMALLEST_BYTES: usize = 128 << 10;
/// The address space that mimalloc takes at a time. Its default of 1 GiB would be missed under `ulimit -v`.
const ARENA_KIB: i64 = 64 << 10;
/// A larger block has a mapping of its own, which goes back to the system when it is freed.
const LARGEST_SHARED_KIB: i64 = ARENA_KIB / 2;

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// The allocator for a block of this layout.
fn source(layout: Layout) -> &'static dyn GlobalAlloc {
    static OPTIONS: Once = Once::new();
    if layout.size() < SMALLEST_BYTES {
        return &System;
    }
    OPTIONS.call_once(|| {
        option_set(sys::mi_option_arena_reserve, ARENA_KIB as _);
        option_set(sys::mi_option_arena_max_object_size, LARGEST_SHARED_KIB as _);
    });
    &MiMalloc
}

// SAFETY: a block is freed with the layout that it was asked for, and so by the allocator that made it. A
// request is repeated only after it has failed.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is passed on.
        with_reserve(layout.size(), || unsafe { source(layout).alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is passed on.
        with_reserve(layout.size(), || unsafe { source(layout).alloc_zeroed(layout) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's contract is passed on.
        unsafe { source(layout).dealloc(block, layout) }
    }
}
