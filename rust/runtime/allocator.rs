//! The allocator of the Python extension on Linux: mimalloc, behind the [`reserve`](super::reserve). A Rust
//! program keeps its own.
//!
//! mimalloc asks for huge pages, and reuses them from call to call. Faulting in small pages would cost a
//! solve of a few milliseconds a third of its time.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use mimalloc::{Arena, MiMalloc, ReserveOptions, option_set, sys};

use super::reserve::with_reserve;

/// A smaller block is left to the system. mimalloc would give each class of such sizes a huge page of its own.
const SMALLEST_BYTES: usize = 128 << 10;
/// Blocks share one arena of this size. mimalloc would add more and never unmap them, and under `ulimit -v`
/// NumPy would miss their address space.
const ARENA_BYTES: usize = 64 << 20;
/// A larger block, or one that finds no room there, has a mapping of its own until it is freed.
const LARGEST_SHARED_BYTES: usize = ARENA_BYTES / 4;

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// The allocator for a block of this layout.
fn source(layout: Layout) -> &'static dyn GlobalAlloc {
    static HAS_ARENA: AtomicBool = AtomicBool::new(false);
    if layout.size() < SMALLEST_BYTES {
        return &System;
    }
    // Nothing waits here, so a fork may come at any moment.
    if !HAS_ARENA.load(Acquire) {
        option_set(sys::mi_option_arena_reserve, 0);
        option_set(sys::mi_option_arena_max_object_size, (LARGEST_SHARED_BYTES >> 10) as _);
        if !HAS_ARENA.swap(true, AcqRel) {
            Arena::reserve_from_os(
                ARENA_BYTES,
                ReserveOptions { commit: true, ..Default::default() },
            );
        }
    }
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
