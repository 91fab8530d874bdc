//! One thread's stock of scrubbed blocks, so that most calls take no lock.
//!
//! The stock lies inside the partition. The thread's own data, which is open, holds only its
//! number, and the stock names its owner, so no write from outside can make two threads share one.

use core::ptr::null_mut;

use super::block;
use crate::next::Pointer;

/// Chunks up to this size have a class for each size, and larger ones eight for each doubling.
const EXACT_UP_TO: usize = 1024;
/// Larger chunks are not kept.
pub const LARGEST: usize = 32 << 10;
const CLASSES: usize = class_within(LARGEST) + 1;
const MOST_IN_CLASS: u8 = 64;

/// The class of the largest size that a chunk can serve.
#[inline(always)]
const fn class_within(chunk: usize) -> usize {
    if chunk <= EXACT_UP_TO {
        return chunk / 16;
    }
    let doublings = (chunk.ilog2() - EXACT_UP_TO.ilog2()) as usize;
    EXACT_UP_TO / 16 + 8 * doublings + (chunk >> (chunk.ilog2() - 3) & 7)
}

/// Rounds a chunk size up to that of a class, if it has one.
#[inline(always)]
pub fn round_up(chunk: usize) -> usize {
    if chunk <= EXACT_UP_TO || chunk > LARGEST {
        return chunk;
    }
    let step = 1 << (chunk.ilog2() - 3);
    (chunk + step - 1) & !(step - 1)
}

/// Lists of free blocks, linked through their first words. Empty when zeroed.
pub struct Cache {
    /// The thread pointer of the thread that uses it, or 0.
    pub owner: usize,
    /// The size of all its chunks.
    pub bytes: usize,
    counts: [u8; CLASSES],
    first: [Pointer; CLASSES],
}

impl Cache {
    /// A block whose chunk has at least this rounded size, or null.
    #[inline(always)]
    pub fn take(&mut self, chunk: usize) -> Pointer {
        self.pop(class_within(chunk))
    }

    #[inline(always)]
    fn pop(&mut self, class: usize) -> Pointer {
        let block = self.first.get(class).copied().unwrap_or(null_mut());
        if !block.is_null() {
            // SAFETY: `put` was given the block, and linked it.
            unsafe {
                self.first[class] = block.cast::<Pointer>().replace(null_mut());
                self.bytes -= block::chunk_of(block);
            }
            self.counts[class] -= 1;
        }
        block
    }

    /// Keeps a block, unless there is no room in its class.
    ///
    /// # Safety
    /// The caller gives up the block, and `chunk` is its chunk's size.
    #[inline(always)]
    pub unsafe fn put(&mut self, block: Pointer, chunk: usize) -> bool {
        let class = class_within(chunk);
        let has_room = class < CLASSES && self.counts[class] < MOST_IN_CLASS;
        if has_room {
            // SAFETY: the caller's contract.
            unsafe { block.cast::<Pointer>().write(self.first[class]) };
            self.first[class] = block;
            self.counts[class] += 1;
            self.bytes += chunk;
        }
        has_room
    }

    /// Gives up half of the blocks of a chunk's class.
    pub fn thin_out(&mut self, chunk: usize, free: &mut dyn FnMut(Pointer)) {
        self.shrink(class_within(chunk), MOST_IN_CLASS / 2, free);
    }

    /// Gives up all blocks.
    pub fn empty(&mut self, free: &mut dyn FnMut(Pointer)) {
        (0..CLASSES).for_each(|class| self.shrink(class, 0, free));
    }

    fn shrink(&mut self, class: usize, keep: u8, free: &mut dyn FnMut(Pointer)) {
        while self.counts.get(class).is_some_and(|&count| count > keep) {
            free(self.pop(class));
        }
    }
}
