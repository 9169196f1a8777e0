//! mimalloc for members, and the system's allocator for an agent.
//!
//! Under mimalloc a member answers faster and peaks lower. But it keeps a reserve for each size and thread, which is
//! about 6 MB of an agent's memory in `bench/run agent`, and there is an agent on every node or in every pod.

#![expect(unsafe_code, reason = "an allocator cannot be written without it")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, Ordering};

use mimalloc::MiMalloc;

#[global_allocator]
static ALLOCATOR: Switch = Switch { to_system: AtomicBool::new(false) };

unsafe extern "C" {
    /// Looks any address up in mimalloc's map of its pages, and reads nothing at it.
    safe fn mi_is_in_heap_region(block: *const c_void) -> bool;
}

/// Has all later allocations made by the system. What mimalloc has given out is still returned to it.
pub fn be_frugal() {
    ALLOCATOR.to_system.store(true, Ordering::Relaxed);
}

struct Switch {
    /// It never goes back, and whoever is handed a block also sees what its maker saw of this.
    to_system: AtomicBool,
}

impl Switch {
    fn is_frugal(&self) -> bool {
        self.to_system.load(Ordering::Relaxed)
    }

    fn is_of_system(&self, block: *mut u8) -> bool {
        self.is_frugal() && !mi_is_in_heap_region(block.cast())
    }
}

// SAFETY: each call is passed on unchanged to a sound allocator, and a block only to the one that made it.
unsafe impl GlobalAlloc for Switch {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe { if self.is_frugal() { System.alloc(layout) } else { MiMalloc.alloc(layout) } }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe { if self.is_frugal() { System.alloc_zeroed(layout) } else { MiMalloc.alloc_zeroed(layout) } }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe {
            if self.is_of_system(block) { System.dealloc(block, layout) } else { MiMalloc.dealloc(block, layout) }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        match self.is_of_system(block) {
            true => unsafe { System.realloc(block, layout, size) },
            false => unsafe { MiMalloc.realloc(block, layout, size) },
        }
    }
}
