//! Puts the heap on huge pages for a large input.
//!
//! A rewrite touches most of its memory only once, so faults on small pages are an eighth of its
//! time. Most kernels give huge pages only to ranges that ask for them.

use std::path::Path;

/// A smaller input would not fill the first huge pages.
const LARGE_INPUT: u64 = 4 << 20;
/// The most that glibc serves from its heaps rather than from a mapping of its own.
const LARGEST_BLOCK: usize = 32 << 20;
const RESERVED: usize = LARGEST_BLOCK - (1 << 20);
/// Each thread has a heap, and wastes part of its last huge page.
const THREADS: usize = 3;

/// Only a hint: nothing depends on whether it works.
pub fn prepare_for(input: &Path) {
    if !input.metadata().is_ok_and(|file| file.len() >= LARGE_INPUT) {
        return;
    }
    #[cfg(target_env = "gnu")]
    // SAFETY: these calls take no pointers, and only tune the allocator.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, LARGEST_BLOCK as i32);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 * LARGEST_BLOCK as i32);
    }
    reserve();
    rayon::broadcast(|thread| (thread.index() < THREADS).then(reserve));
}

/// Grows this thread's heap, marks the new part, and leaves it free.
fn reserve() {
    let mut block = Vec::<u8>::new();
    if block.try_reserve_exact(RESERVED).is_ok() {
        let offset = block.as_ptr().align_offset(4096);
        let start = block.as_mut_ptr().wrapping_add(offset);
        // SAFETY: the range lies in `block`, and this advice changes no content.
        unsafe { libc::madvise(start.cast(), RESERVED - 4096, libc::MADV_HUGEPAGE) };
    }
}
