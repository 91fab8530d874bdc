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
    /// How many more bytes it may take.
    room: usize,
    first: [Pointer; CLASSES],
}

impl Cache {
    /// A scrubbed and marked block whose chunk has at least this rounded size, or null.
    #[inline(always)]
    pub fn take(&mut self, chunk: usize) -> Pointer {
        let Some(first) = self.first.get_mut(class_within(chunk)) else { return null_mut() };
        let block = *first;
        if !block.is_null() {
            // SAFETY: `put` was given the block, and linked it.
            unsafe {
                let chunk = block::chunk_of(block);
                *first = block.cast::<Pointer>().replace(null_mut());
                self.room += chunk;
                block::mark(block, chunk);
            }
        }
        block
    }

    /// Whether it can keep a chunk of this size.
    #[inline(always)]
    pub fn has_room(&self, chunk: usize) -> bool {
        chunk <= self.room && chunk <= LARGEST
    }

    /// Keeps a block.
    ///
    /// # Safety
    /// The caller gives up the scrubbed block, and `chunk` is its chunk's size, for which there is room.
    #[inline(always)]
    pub unsafe fn put(&mut self, block: Pointer, chunk: usize) {
        // SAFETY: the caller's contract, by which the chunk has a class.
        unsafe {
            let first = self.first.get_unchecked_mut(class_within(chunk));
            block.cast::<Pointer>().write(core::mem::replace(first, block));
        }
        self.room -= chunk;
    }

    /// Gives up all blocks, and may then take `room` bytes.
    pub fn empty(&mut self, room: usize, free: &mut dyn FnMut(Pointer)) {
        for first in &mut self.first {
            while !first.is_null() {
                // SAFETY: `put` linked the block.
                let next = unsafe { first.cast::<Pointer>().read() };
                free(core::mem::replace(first, next));
            }
        }
        self.room = room;
    }
}
