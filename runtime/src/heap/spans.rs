//! Spans: runs that are cut into chunks of one class. Threads take and return chunks in batches.

use super::classes;
use super::runs::{Grow, Runs, UNIT};

/// The runs and spans of one heap, which its lock guards.
pub struct Spans {
    pub runs: Runs,
    /// For each class, the list of spans that have a chunk to give.
    open: [u32; classes::COUNT],
    /// The bytes of the spans' units, and of the chunks that threads have taken.
    pub size: usize,
    pub taken: usize,
}

fn units(class: usize) -> u32 {
    const LEAST_CHUNKS: usize = 8;
    (LEAST_CHUNKS * classes::chunk(class)).div_ceil(UNIT) as u32
}

fn capacity(class: usize) -> u16 {
    (units(class) as usize * UNIT / classes::chunk(class)) as u16
}

impl Spans {
    /// Passes up to `count` chunks of zeros to `receive`, and none only if memory has run out.
    pub fn take(&mut self, class: usize, count: usize, grow: Grow, mut receive: impl FnMut(usize)) {
        if self.open[class] == 0 {
            let Some(span) = self.runs.take(units(class), UNIT, true, grow) else { return };
            for back in 0..units(class) {
                let entry = self.runs.at(span + back);
                (entry.class, entry.back) = (class as u8, back as u8);
                (entry.free, entry.carved, entry.used) = (0, 0, 0);
            }
            self.runs.link(span, 0);
            self.open[class] = span;
            self.size += units(class) as usize * UNIT;
        }
        let (span, chunk, capacity) = (self.open[class], classes::chunk(class), capacity(class));
        let start = self.runs.address(span);
        let entry = self.runs.at(span);
        let count = (capacity - entry.used).min(count as u16);
        let mut fresh = count;
        while fresh > 0 && entry.free != 0 {
            let block = start + entry.free as usize - chunk;
            // SAFETY: `give` linked the chunk, which lies in the span.
            entry.free = unsafe { (block as *mut u32).replace(0) };
            receive(block);
            fresh -= 1;
        }
        // A cache hands out last what it got first, so this has it go upwards.
        (entry.carved..entry.carved + fresh)
            .rev()
            .for_each(|at| receive(start + usize::from(at) * chunk));
        entry.carved += fresh;
        entry.used += count;
        self.taken += usize::from(count) * chunk;
        if entry.used == capacity {
            self.open[class] = self.runs.unlink(span, span);
        }
    }

    /// Takes a chunk back.
    ///
    /// # Safety
    /// It came from [`Self::take`], holds only zeros, and is not used again.
    pub unsafe fn give(&mut self, block: usize) {
        let unit = ((block - self.runs.base) / UNIT) as u32;
        let span = unit - u32::from(self.runs.at(unit).back);
        let start = self.runs.address(span);
        let entry = self.runs.at(span);
        let (class, chunk) = (usize::from(entry.class), classes::chunk(entry.class.into()));
        let was_full =
            entry.free == 0 && (usize::from(entry.used) + 1) * chunk > entry.units as usize * UNIT;
        // SAFETY: the caller's contract.
        unsafe { (block as *mut u32).write(entry.free) };
        entry.free = (block + chunk - start) as u32;
        entry.used -= 1;
        self.taken -= chunk;
        let (is_empty, carved, units) = (entry.used == 0, usize::from(entry.carved), entry.units);
        if was_full {
            self.runs.link(span, core::mem::replace(&mut self.open[class], span));
        } else if is_empty {
            self.open[class] = self.runs.unlink(span, self.open[class]);
            // SAFETY: every chunk is free, and its link is all that is not zero.
            (0..carved).for_each(|at| unsafe { ((start + at * chunk) as *mut u32).write(0) });
            (span..span + units).for_each(|unit| self.runs.at(unit).class = 0);
            self.size -= units as usize * UNIT;
            self.runs.give(span..span + units, true);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::base::sys;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn blocks_are_zeros_never_overlap_and_all_come_back(
            steps in proptest::collection::vec((0..6u8, 1..classes::COUNT, any::<usize>()), 1..400),
        ) {
            const ROOM: usize = 1 << 30;
            let memory = sys::map_with(ROOM, libc::MAP_NORESERVE).unwrap();
            // SAFETY: all zeros are an empty heap.
            let mut heap: Spans = unsafe { core::mem::zeroed() };
            heap.runs.base = (memory + ROOM / 8).next_multiple_of(UNIT);
            let grow: Grow = &|units, _| Some(units + 3);
            // SAFETY: the test passes only blocks that it holds.
            let bytes = |start: usize, size| unsafe { core::slice::from_raw_parts_mut(start as *mut u8, size) };
            let claim = |start, size| {
                let samples = [0, 3, size / 2, size - 1].into_iter().chain((0..size).step_by(1024));
                assert!(samples.into_iter().all(|at| bytes(start, size)[at] == 0));
                bytes(start, size).fill(1);
            };
            let free = |heap: &mut Spans, (start, size, run): (usize, usize, u32)| {
                assert!(bytes(start, size)[0] == 1 && bytes(start, size)[size - 1] == 1);
                bytes(start, size).fill(0);
                match run {
                    // SAFETY: the chunk came from `take`.
                    0 => unsafe { heap.give(start) },
                    _ => heap.runs.give(run..run + (size / UNIT) as u32, true),
                }
            };
            let mut live: Vec<(usize, usize, u32)> = Vec::new();
            for (action, class, random) in steps {
                let (units, picked) = (class as u32 / 2 + 1, random.checked_rem(live.len()));
                match (action, picked) {
                    (0, _) => heap.take(class, random % 20 + 1, grow, |block| {
                        claim(block, classes::chunk(class));
                        live.push((block, classes::chunk(class), 0));
                    }),
                    (1, _) => {
                        let alignment = 16 << (random % 14);
                        let run = heap.runs.take(units, alignment, false, grow).unwrap();
                        assert!(heap.runs.address(run).is_multiple_of(alignment));
                        claim(heap.runs.address(run), units as usize * UNIT);
                        live.push((heap.runs.address(run), units as usize * UNIT, run));
                    }
                    (2, Some(index)) if live[index].2 != 0 => {
                        let ((start, size, run), new) = (live[index], units as usize * UNIT);
                        if new < size {
                            heap.runs.shorten(run, units);
                            free(&mut heap, (start + new, size - new, run + units));
                            live[index].1 = new;
                        } else if new > size && heap.runs.lengthen(run, units, grow) {
                            claim(start + size, new - size);
                            live[index].1 = new;
                        }
                    }
                    (_, Some(index)) => free(&mut heap, live.swap_remove(index)),
                    _ => {}
                }
            }
            live.into_iter().for_each(|block| free(&mut heap, block));
            assert_eq!((heap.taken, heap.size, heap.runs.live), (0, 0, 0));
            assert!(heap.runs.end == 0 || heap.runs.at(1).units + 1 == heap.runs.end);
            // SAFETY: nothing uses the heap any more.
            unsafe { sys::unmap(memory, ROOM) };
        }
    }
}
