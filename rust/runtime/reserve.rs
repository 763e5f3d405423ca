//! Address space that the extension holds back for the moment when memory runs out.
//!
//! Large blocks are asked for in a way that can fail. Small ones, and those of other crates, are not,
//! and a refusal would abort the process. So the allocator then gives up the reserve and tries again,
//! and the next request that can fail does.

use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

/// Many times what is allocated between two requests that can fail. Its pages are never touched.
pub(crate) const BYTES: usize = 8 << 20;

static RESERVE: AtomicPtr<c_void> = AtomicPtr::new(null_mut());

/// Whether it is held, or could be taken up again.
#[inline]
pub(crate) fn hold() -> bool {
    !RESERVE.load(Relaxed).is_null() || take()
}

/// It wants twice its size, so that it cannot snatch back the room which it has just made.
#[cold]
fn take() -> bool {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: the mapping is new, and nothing points into the parts that are unmapped.
    unsafe {
        let block = libc::mmap(null_mut(), 2 * BYTES, access, kind, -1, 0);
        if block == libc::MAP_FAILED {
            return false;
        }
        libc::munmap(block.byte_add(BYTES), BYTES);
        if RESERVE.compare_exchange(null_mut(), block, Relaxed, Relaxed).is_err() {
            libc::munmap(block, BYTES);
        }
    }
    true
}

/// Calls `allocate`, and again without the reserve if a block of this `size` was refused.
#[inline]
pub(super) fn with_reserve(size: usize, allocate: impl Fn() -> *mut u8) -> *mut u8 {
    let block = allocate();
    if !block.is_null() || size > BYTES {
        return block;
    }
    let reserve = RESERVE.swap(null_mut(), Relaxed);
    if !reserve.is_null() {
        // SAFETY: `take` mapped it, nothing uses it, and the swap gave it to this thread alone.
        unsafe { libc::munmap(reserve, BYTES) };
    }
    // Another thread may be giving it up just now.
    std::thread::yield_now();
    allocate()
}
