//! One thread's stock of scrubbed chunks, so that most calls take no lock.
//!
//! The stock lies inside the partition. The thread's own data, which is open, holds only its
//! number, and the stock names its owner, so no write from outside can make two threads share one.

use super::classes;

/// The chunks of one class, linked through their first words.
#[derive(Clone, Copy)]
struct Stock {
    first: usize,
    /// How many more it may take.
    room: usize,
}

/// A stock for each class.
#[repr(C)]
pub struct Cache {
    /// The thread pointer of the thread that uses it, or 0.
    pub owner: usize,
    stocks: [Stock; 128],
}

/// How many chunks of a class a cache may hold.
pub fn limit(class: usize) -> usize {
    const BYTES: usize = 64 << 10;
    (BYTES / classes::chunk(class)).clamp(4, 512)
}

impl Cache {
    /// Makes a cache of zeros ready.
    pub fn initialise(&mut self) {
        (1..classes::COUNT).for_each(|class| self.stocks[class].room = limit(class));
    }

    /// A chunk of zeros, or 0.
    #[inline(always)]
    pub fn take(&mut self, class: usize) -> usize {
        let stock = &mut self.stocks[class % 128];
        let block = stock.first;
        if block != 0 {
            // SAFETY: `put` was given the chunk, and linked it.
            stock.first = unsafe { (block as *mut usize).replace(0) };
            stock.room += 1;
        }
        block
    }

    /// Whether it can keep another chunk of this class. It keeps none of class 0.
    #[inline(always)]
    pub fn has_room(&self, class: usize) -> bool {
        self.stocks[class % 128].room != 0
    }

    /// Keeps a chunk.
    ///
    /// # Safety
    /// The caller gives up the scrubbed chunk, for which there is room.
    #[inline(always)]
    pub unsafe fn put(&mut self, block: usize, class: usize) {
        let stock = &mut self.stocks[class % 128];
        // SAFETY: the caller's contract.
        unsafe { (block as *mut usize).write(core::mem::replace(&mut stock.first, block)) };
        stock.room -= 1;
    }

    /// The bytes of the chunks in a cache, which another thread may be using.
    ///
    /// # Safety
    /// The cache was initialised.
    pub unsafe fn size(cache: *const Self) -> usize {
        // SAFETY: the caller's contract; each count is read in one load.
        let room =
            |class: usize| unsafe { (&raw const (*cache).stocks[class].room).read_volatile() };
        (1..classes::COUNT).map(|class| (limit(class) - room(class)) * classes::chunk(class)).sum()
    }
}
