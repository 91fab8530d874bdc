//! One block of a private heap.
//!
//! A live block ends in a tag made from its address. Scrubbing erases the tag, so a second `free`
//! and a pointer into the middle of a block are both caught.

use core::arch::asm;

use polytope_abi::module::Backend;
use polytope_abi::rights::PartitionId;

use super::ALIGNMENT;
use crate::next::Pointer;
use crate::regions::{self, HUGE_PAGE};
use crate::{backend, line, sealed, sys};

type Tag = u16;
/// dlmalloc keeps a chunk's size in the word before the block, with flags in the low bits.
pub const HEADER_SIZE: usize = 8;
const OVERHEAD: usize = HEADER_SIZE + size_of::<Tag>();
const SMALLEST_CHUNK: usize = 32;
/// From these sizes on, the string instruction and then new pages are the faster way to clear.
const REPEAT_FROM: usize = 1024;
const DISCARD_FROM: usize = 1 << 20;

/// The size of the chunk that holds `size` bytes.
#[inline(always)]
pub fn chunk_for(size: usize) -> usize {
    ((size + OVERHEAD + ALIGNMENT - 1) & !(ALIGNMENT - 1)).max(SMALLEST_CHUNK)
}

/// The bytes of a chunk that the program may use.
#[inline(always)]
pub fn usable(chunk: usize) -> usize {
    chunk - OVERHEAD
}

/// The size of a block's chunk.
///
/// # Safety
/// The word before the block is readable.
#[inline(always)]
pub unsafe fn chunk_of(block: Pointer) -> usize {
    // SAFETY: the caller's contract. Other threads change only the flags.
    unsafe { block.byte_sub(HEADER_SIZE).cast::<usize>().read_volatile() & !(ALIGNMENT - 1) }
}

#[inline(always)]
fn tag(block: Pointer) -> Tag {
    (block as usize >> 3) as Tag | 1
}

/// Marks a block as live.
///
/// # Safety
/// The caller owns the block, and `chunk` is its chunk's size.
#[inline(always)]
pub unsafe fn mark(block: Pointer, chunk: usize) {
    // SAFETY: the tag lies inside the chunk.
    unsafe { block.byte_add(usable(chunk)).cast::<Tag>().write(tag(block)) };
}

/// The size of the chunk of a block in the partition's heap. Ends the process unless it is live.
#[inline(always)]
pub fn checked_chunk(partition: PartitionId, block: Pointer) -> usize {
    let offset = block as usize - regions::home(partition);
    let room = sealed::get().heap.mapped[partition] - offset;
    if offset > super::arena::RESERVED && offset.is_multiple_of(ALIGNMENT) {
        // SAFETY: the header and the tag are checked to lie in the mapped heap.
        unsafe {
            let chunk = chunk_of(block);
            if (SMALLEST_CHUNK..=room).contains(&chunk)
                && block.byte_add(usable(chunk)).cast::<Tag>().read() == tag(block)
            {
                return chunk;
            }
        }
    }
    line::fatal(&["double free, invalid pointer or overflow in a partition's heap"])
}

/// Zeroes a block and its tag. Gates call this, so it leaves AVX state alone.
///
/// # Safety
/// The caller owns the block, and `chunk` is its chunk's size.
#[inline(always)]
pub unsafe fn scrub(block: Pointer, chunk: usize) {
    let size = chunk - HEADER_SIZE;
    if size >= REPEAT_FROM {
        // SAFETY: the caller's contract.
        return unsafe { scrub_large(block as usize, size) };
    }
    // SAFETY: the stores stay in the block, which has at least 24 bytes. They may overlap.
    unsafe {
        asm!("xorps {zero}, {zero}", "movups [{block}], {zero}", "movups [{block} + 8], {zero}",
            "cmp {left}, 32", "jb 3f",
            "2: movups [{block} + {left} - 16], {zero}", "movups [{block} + {left} - 32], {zero}",
            "sub {left}, 32", "cmp {left}, 32", "jae 2b", "3:",
            block = in(reg) block, left = inout(reg) size => _, zero = out(xmm_reg) _, options(nostack));
    }
}

#[inline(never)]
unsafe fn scrub_large(start: usize, size: usize) {
    // The pages backend's crossings are only fast while its huge pages stay whole.
    let unit = if backend::chosen() == Backend::Pages { HUGE_PAGE } else { sys::PAGE };
    let (first, last) = ((start + unit - 1) & !(unit - 1), (start + size) & !(unit - 1));
    let discard = [first, last.saturating_sub(first), libc::MADV_DONTNEED as usize];
    // SAFETY: the caller owns the bytes. Discarded anonymous pages read as zeros.
    unsafe {
        if discard[1] >= DISCARD_FROM && sys::call(libc::SYS_madvise, discard) == 0 {
            sys::erase(start, first - start);
            sys::erase(last, start + size - last);
        } else {
            sys::erase(start, size);
        }
    }
}
