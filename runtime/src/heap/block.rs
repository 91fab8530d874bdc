//! One small block of a private heap.
//!
//! A live block ends in a tag made from its address. Scrubbing erases the tag, so a second `free`,
//! a pointer into the middle of a block and an overflow are all caught.

use core::arch::asm;

use super::classes::TAG_SIZE;
use crate::base::sealed::{Word, Writer};
use crate::base::{Pointer, cpu, sealed_statics, sys};

/// From this size on, looking for the end of the data is cheaper than writing all of a block.
pub const SEARCH_FROM: usize = 2048;

sealed_statics! {
    static HAS_AVX: Word<bool> = Word::new(false);
}

/// Asks the processor, which is slow, and so waits for the first heap.
pub fn choose_scrubbing() {
    HAS_AVX.set(&Writer::new(), cpu::vector_width() >= 256);
}

#[inline(always)]
fn tag(block: usize) -> u16 {
    (block >> 3) as u16 | 1
}

/// Marks a block as live.
///
/// # Safety
/// The caller owns the block, and `chunk` is its chunk's size.
#[inline(always)]
pub unsafe fn mark(block: usize, chunk: usize) -> Pointer {
    // SAFETY: the tag lies inside the chunk.
    unsafe { ((block + chunk - TAG_SIZE) as *mut u16).write(tag(block)) };
    block as Pointer
}

/// Whether a block is live.
///
/// # Safety
/// `chunk` bytes are readable there.
#[inline(always)]
pub unsafe fn is_marked(block: usize, chunk: usize) -> bool {
    // SAFETY: the caller's contract.
    unsafe { *((block + chunk - TAG_SIZE) as *const u16) == tag(block) }
}

/// How much of a block scrubbing writes to.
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
pub unsafe fn scrub(block: usize, chunk: usize, scrubbing: Scrubbing) {
    // SAFETY: the caller's contract.
    unsafe {
        match chunk {
            ..SEARCH_FROM => scrub_by_stores(block, chunk),
            _ if scrubbing == Scrubbing::UsedPart && HAS_AVX.get() => scrub_used(block, chunk),
            _ => sys::erase(block, chunk),
        }
    }
}

/// A large block is often a buffer whose end was never written, and reading that is the cheaper.
/// Chunks of this size are aligned to 64 bytes.
unsafe fn scrub_used(start: usize, size: usize) {
    let mut end = start + size - 64;
    // SAFETY: the caller owns the bytes, and the aligned loads stay among them. The processor has
    // AVX, and the runtime's own code keeps nothing in the registers' upper halves.
    unsafe {
        scrub_by_stores(end, 64);
        asm!("2: vmovaps {all:y}, [{end} - 32]",
            ".irp offset, 64, 96, 128, 160, 192, 224, 256",
            "vorps {all:y}, {all:y}, [{end} - \\offset]", ".endr",
            "vptest {all:y}, {all:y}", "jne 3f",
            "sub {end}, 256", "cmp {end}, {least}", "jae 2b", "3: vzeroupper",
            end = inout(reg) end, least = in(reg) start + 256, all = out(xmm_reg) _,
            options(nostack, readonly));
        match end - start {
            0 => {}
            used @ ..SEARCH_FROM => scrub_by_stores(start, used),
            used => sys::erase(start, used),
        }
    }
}

/// The same, for a chunk of any size, though a large one takes longer.
///
/// # Safety
/// As for [`scrub`].
#[inline(always)]
pub unsafe fn scrub_by_stores(block: usize, chunk: usize) {
    // SAFETY: the stores overlap, and the last ends with the chunk.
    unsafe {
        if chunk <= 144 {
            // Sizes vary at random, so a loop would be mispredicted. These nine stores are evenly
            // spaced instead.
            asm!("xorps {zero}, {zero}", "lea {three}, [{step} + 2 * {step}]",
                ".irp offset, 0, {step}, 2*{step}, {three}, 2*{three}, 8*{step}",
                "movups [{at} + \\offset], {zero}", ".endr",
                "lea {at}, [{at} + 4 * {step}]",
                ".irp offset, 0, {step}, {three}", "movups [{at} + \\offset], {zero}", ".endr",
                at = inout(reg) block => _, step = in(reg) (chunk - 16) / 8,
                three = out(reg) _, zero = out(xmm_reg) _, options(nostack));
        } else {
            asm!("xorps {zero}, {zero}", "2:",
                ".irp offset, 0, 16, 32, 48, 64, 80, 96, 112", "movaps [{at} + \\offset], {zero}", ".endr",
                "sub {at}, -128", "cmp {at}, {last}", "jb 2b",
                ".irp offset, 0, 16, 32, 48, 64, 80, 96, 112", "movaps [{last} + \\offset], {zero}", ".endr",
                at = inout(reg) block => _, last = in(reg) block + chunk - 128,
                zero = out(xmm_reg) _, options(nostack));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::heap::classes;

    #[test]
    fn scrubbing_zeroes_a_chunk_and_nothing_else() {
        choose_scrubbing();
        let start = sys::map(64 << 10).unwrap();
        for chunk in (1..classes::COUNT).map(classes::chunk) {
            for used in [1, chunk / 3, chunk - 65.min(chunk), chunk] {
                // SAFETY: the chunk lies in the mapping.
                let bytes = unsafe {
                    (start as *mut u8).write_bytes(1, chunk + 128);
                    ((start + 64 + used) as *mut u8).write_bytes(0, chunk - used);
                    mark(start + 64, chunk);
                    scrub(start + 64, chunk, Scrubbing::UsedPart);
                    core::slice::from_raw_parts(start as *const u8, chunk + 128)
                };
                assert!(
                    bytes
                        .iter()
                        .enumerate()
                        .all(|(at, &it)| (it == 0) == (64..64 + chunk).contains(&at))
                );
            }
        }
    }
}
