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
/// Chunks up to this size are cleared without a loop.
const SMALL: usize = 144;
/// From these sizes on, the string instruction and then new pages are the faster way to clear.
pub const REPEAT_FROM: usize = 4096;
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

/// The size of the chunk of a block in the partition's home, if the block is live.
#[inline(always)]
pub fn live_chunk(partition: PartitionId, block: Pointer) -> Option<usize> {
    let (offset, mapped) =
        (block as usize - regions::home(partition), sealed::get().heap.mapped[partition]);
    if offset >= mapped || offset <= super::arena::RESERVED || offset & (ALIGNMENT - 1) != 0 {
        return None;
    }
    // SAFETY: the header and the tag are checked to lie in the mapped heap.
    unsafe {
        // A block that is freed is often cold. Its end should not have to wait for its header.
        asm!("prefetcht0 [{0} + 56]", "prefetcht0 [{0} + 120]", in(reg) block,
            options(nostack, readonly, preserves_flags));
        let chunk = chunk_of(block);
        let fits = SMALLEST_CHUNK <= chunk && chunk <= mapped - offset;
        if fits && *block.byte_add(usable(chunk)).cast::<Tag>() == tag(block) {
            Some(chunk)
        } else {
            None
        }
    }
}

/// The same, but ends the process unless the block is live.
pub fn checked_chunk(partition: PartitionId, block: Pointer) -> usize {
    live_chunk(partition, block).unwrap_or_else(|| {
        line::fatal("double free, invalid pointer or overflow in a partition's heap")
    })
}

/// How much of a large block scrubbing writes to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scrubbing {
    Whole,
    /// Looks for the end of the data first. That uses AVX state, which gates do not save.
    UsedPart,
}

/// Zeroes a block and its tag.
///
/// # Safety
/// The caller owns the block, and `chunk` is its chunk's size.
pub unsafe fn scrub(block: Pointer, chunk: usize, scrubbing: Scrubbing) {
    let may_search = scrubbing == Scrubbing::UsedPart && sealed::get().heap.has_avx;
    // SAFETY: the caller's contract.
    unsafe {
        match chunk {
            ..REPEAT_FROM => scrub_by_stores(block, chunk),
            REPEAT_FROM..DISCARD_FROM if may_search => {
                scrub_used(block as usize, chunk - HEADER_SIZE)
            }
            _ => clear(block as usize, chunk - HEADER_SIZE),
        }
    }
}

/// A large block is often a buffer whose end was never written, and reading that is the cheaper.
unsafe fn scrub_used(start: usize, size: usize) {
    // Up to 24 bytes lie beyond this, and the tag is among them.
    let mut end = (start + size - 8) & !31;
    // SAFETY: the caller owns the bytes, and the aligned loads stay among them. The processor has
    // AVX, and the runtime's own code keeps nothing in the registers' upper halves.
    unsafe {
        ((start + size - 24) as *mut [u64; 3]).write_volatile([0; 3]);
        asm!("2: vmovaps {all:y}, [{end} - 32]",
            ".irp offset, 64, 96, 128, 160, 192, 224, 256",
            "vorps {all:y}, {all:y}, [{end} - \\offset]", ".endr",
            "vptest {all:y}, {all:y}", "jne 3f",
            "sub {end}, 256", "cmp {end}, {least}", "jae 2b", "3: vzeroupper",
            end = inout(reg) end, least = in(reg) start + 256, all = out(xmm_reg) _,
            options(nostack, readonly));
        sys::erase(start, end - start);
    }
}

/// The same, for a chunk of any size, though a large one takes longer.
///
/// # Safety
/// As for [`scrub`].
#[inline(always)]
pub unsafe fn scrub_by_stores(block: Pointer, chunk: usize) {
    // SAFETY: the stores overlap, and the last ends with the block.
    unsafe {
        if chunk <= SMALL {
            // The size comes from cold memory, so a loop would be mispredicted, and late.
            // These nine stores are evenly spaced instead.
            asm!("xorps {zero}, {zero}", "lea {three}, [{step} + 2 * {step}]",
                ".irp offset, 0, {step}, 2*{step}, {three}, 2*{three}, 8*{step}",
                "movups [{at} + \\offset], {zero}", ".endr",
                "lea {at}, [{at} + 4 * {step}]",
                ".irp offset, 0, {step}, {three}", "movups [{at} + \\offset], {zero}", ".endr",
                at = inout(reg) block => _, step = in(reg) (chunk - HEADER_SIZE - 16) / 8,
                three = out(reg) _, zero = out(xmm_reg) _, options(nostack));
        } else {
            asm!("xorps {zero}, {zero}", "2:",
                ".irp offset, 0, 16, 32, 48", "movups [{at} + \\offset], {zero}", ".endr",
                "add {at}, 64", "cmp {at}, {last}", "jb 2b",
                ".irp offset, 0, 16, 32, 48", "movups [{last} + \\offset], {zero}", ".endr",
                at = inout(reg) block => _, last = in(reg) block as usize + chunk - HEADER_SIZE - 64,
                zero = out(xmm_reg) _, options(nostack));
        }
    }
}

/// Zeroes bytes without reading them.
///
/// # Safety
/// The caller owns them.
#[inline(never)]
pub unsafe fn clear(start: usize, size: usize) {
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
