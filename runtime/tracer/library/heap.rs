//! The tracer's own heap, which leaves the program's alone. The tracer's lock guards it.

use std::alloc::{GlobalAlloc, Layout};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::sys;

/// Larger blocks are mappings of their own. Smaller ones are cut from a mapping of this size.
const CHUNK: usize = 1 << 16;

/// The head of a list of free blocks for each power of two.
struct Heap([AtomicUsize; 17]);

#[global_allocator]
static HEAP: Heap = Heap([const { AtomicUsize::new(0) }; 17]);

fn rounded(layout: Layout) -> usize {
    layout.size().max(layout.align()).max(16).next_power_of_two()
}

impl Heap {
    unsafe fn put(&self, block: usize, size: usize) {
        let head = &self.0[size.ilog2() as usize];
        // SAFETY: the block is free, and has room for the link.
        unsafe { (block as *mut usize).write(head.load(Relaxed)) };
        head.store(block, Relaxed);
    }
}

// SAFETY: blocks are disjoint and aligned to their size or to a page, and only the holder of the
// tracer's lock allocates.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let size = rounded(layout);
        if size > CHUNK {
            return sys::map(size) as *mut u8;
        }
        let head = &self.0[size.ilog2() as usize];
        // SAFETY: a fresh chunk is all free, and a free block starts with a link.
        unsafe {
            if head.load(Relaxed) == 0 {
                let chunk @ 1.. = sys::map(CHUNK) else { return std::ptr::null_mut() };
                (chunk..chunk + CHUNK).step_by(size).for_each(|block| self.put(block, size));
            }
            let block = head.load(Relaxed) as *mut usize;
            head.store(block.read(), Relaxed);
            block.cast()
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives the block up.
        unsafe {
            match rounded(layout) {
                size @ ..=CHUNK => self.put(block as usize, size),
                size => _ = sys::call(sys::MUNMAP, [block as usize, size]),
            }
        }
    }
}
