//! mimalloc for a member's small blocks. The system's allocator for its large ones, and for all of an agent's.
//!
//! mimalloc is the faster, but keeps a reserve for each size and thread. For the buffers of pushes and segments that
//! is some 250 MB of a member's peak in `bench/run`; one heap that joins free neighbours needs none of it. For small
//! blocks it is about 6 MB of an agent's memory in `bench/run agent`, and there is an agent on every node or in every pod.

#![expect(unsafe_code, reason = "an allocator cannot be written without it")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, Ordering};

use mimalloc::MiMalloc;

/// Blocks of this size are few enough to share one lock.
const LARGE_BYTES: usize = 16 << 10;

#[global_allocator]
static ALLOCATOR: Switch = Switch { is_frugal: AtomicBool::new(false) };

unsafe extern "C" {
    /// Looks any address up in mimalloc's map of its pages, and reads nothing at it.
    safe fn mi_is_in_heap_region(block: *const c_void) -> bool;
}

/// Has all later allocations made by the system. What mimalloc has given out is still returned to it.
pub fn be_frugal() {
    ALLOCATOR.is_frugal.store(true, Ordering::Relaxed);
}

/// Has large blocks share one heap, which keeps its pages while they are reused and gives them back when they are not.
/// Call it before any thread starts.
pub fn share_one_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        use std::ffi::c_int;
        use std::time::Duration;

        const M_TRIM_THRESHOLD: c_int = -1;
        const M_MMAP_THRESHOLD: c_int = -3;
        const M_ARENA_MAX: c_int = -8;
        const TRIM_INTERVAL: Duration = Duration::from_secs(10);
        unsafe extern "C" {
            /// Both take the allocator's lock, and touch no block that is in use.
            safe fn mallopt(option: c_int, value: c_int) -> c_int;
            safe fn malloc_trim(keep: usize) -> c_int;
        }
        for (option, value) in [(M_ARENA_MAX, 1), (M_MMAP_THRESHOLD, 32 << 20), (M_TRIM_THRESHOLD, 128 << 20)] {
            mallopt(option, value);
        }
        std::thread::spawn(|| {
            loop {
                std::thread::sleep(TRIM_INTERVAL);
                malloc_trim(0);
            }
        });
    }
}

struct Switch {
    /// It never goes back, and whoever is handed a block also sees what its maker saw of this.
    is_frugal: AtomicBool,
}

impl Switch {
    fn asks_system(&self, size: usize) -> bool {
        size >= LARGE_BYTES || self.is_frugal.load(Ordering::Relaxed)
    }

    fn is_of_system(&self, block: *mut u8, size: usize) -> bool {
        size >= LARGE_BYTES || (self.asks_system(size) && !mi_is_in_heap_region(block.cast()))
    }
}

// SAFETY: each call is passed on unchanged to a sound allocator, and a block only to the one that made it. A block
// that must change allocators is copied into a new one, as the trait's own `realloc` does.
unsafe impl GlobalAlloc for Switch {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe { if self.asks_system(layout.size()) { System.alloc(layout) } else { MiMalloc.alloc(layout) } }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        match self.asks_system(layout.size()) {
            true => unsafe { System.alloc_zeroed(layout) },
            false => unsafe { MiMalloc.alloc_zeroed(layout) },
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        match self.is_of_system(block, layout.size()) {
            true => unsafe { System.dealloc(block, layout) },
            false => unsafe { MiMalloc.dealloc(block, layout) },
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        match (self.is_of_system(block, layout.size()), self.asks_system(size)) {
            (true, true) => unsafe { System.realloc(block, layout, size) },
            (false, false) => unsafe { MiMalloc.realloc(block, layout, size) },
            _ => unsafe {
                let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                if !moved.is_null() {
                    moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                    self.dealloc(block, layout);
                }
                moved
            },
        }
    }
}
