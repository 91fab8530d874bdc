//! Divides a heap into runs of whole units, and gives free ones back to the kernel.
//!
//! The heap grows upwards from its base, and its map, with an [`Entry`] for each unit, downwards.
//! So the two are one range of pages, and no overflow of a block reaches the map. Free runs hold
//! only zeros.

use core::ops::Range;

use crate::base::{line, sys};

/// The bytes in a unit.
pub const UNIT: usize = 16 << 10;
/// Free runs below this length have a list for each length, and longer ones for each doubling.
const EXACT_BINS: u32 = 32;
/// Free memory may stay resident up to this much, plus a share of the peak, plus twice the
/// largest block that was freed, up to a limit: programs tend to ask for such a block again.
const KEPT_UNITS: u32 = (1 << 20) / UNIT as u32;
const KEPT_SHARE: u32 = 32;
const LARGEST_KEPT: u32 = (32 << 20) / UNIT as u32;

/// What the first or last unit of a run says of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Use {
    /// Nothing, or that the run is in use.
    Taken = 0,
    /// It is free.
    Free,
    /// A large block starts here.
    Block,
}

/// One unit's entry. Units are numbered from the base; unit 0 is never handed out.
#[repr(C, align(32))]
pub struct Entry {
    /// In each unit of a span: its size class, and the distance to its first unit. Else 0.
    pub class: u8,
    pub back: u8,
    pub state: Use,
    /// The run's length.
    pub units: u32,
    /// The neighbours in a list of runs.
    pub next: u32,
    pub previous: u32,
    /// The units of a free run that may be resident.
    dirty: [u32; 2],
    /// In a span: where its first free chunk ends, and how many chunks were ever, and are now, in use.
    pub free: u32,
    pub carved: u16,
    pub used: u16,
}

/// Maps the heap and its map up to a number of units, and returns how many are mapped then. The
/// flag says that the memory will be used densely.
pub type Grow<'a> = &'a dyn Fn(u32, bool) -> Option<u32>;

/// The runs of one heap. All zeros but for `base` are a heap with no memory.
pub struct Runs {
    pub base: usize,
    /// How many units are mapped.
    pub end: u32,
    bins: [u32; 64],
    /// A bit for each list that is not empty.
    filled: u64,
    /// How many units are in use, and how many free ones may be resident.
    pub live: u32,
    pub dirty: u32,
    peak: u32,
    largest_freed: u32,
}

/// The entry of a unit in the heap at `base`.
#[inline(always)]
pub fn entry(base: usize, unit: usize) -> *mut Entry {
    (base - (unit + 1) * size_of::<Entry>()) as *mut Entry
}

fn bin(units: u32) -> usize {
    (if units < EXACT_BINS { units } else { EXACT_BINS + units.ilog2() - EXACT_BINS.ilog2() })
        as usize
}

/// The units that both ranges have.
fn common([start, end]: [u32; 2], within: &Range<u32>) -> [u32; 2] {
    let (start, end) = (start.max(within.start), end.min(within.end));
    if start < end { [start, end] } else { [0; 2] }
}

impl Runs {
    /// The entry of a mapped unit.
    #[inline(always)]
    pub fn at(&mut self, unit: u32) -> &mut Entry {
        if unit >= self.end {
            line::fatal("a partition's heap is corrupt");
        }
        // SAFETY: the map covers the mapped units, and belongs to this heap.
        unsafe { &mut *entry(self.base, unit as usize) }
    }

    /// Where a unit starts.
    #[inline(always)]
    pub fn address(&self, unit: u32) -> usize {
        self.base + unit as usize * UNIT
    }

    /// Puts a run before `first` in a list.
    pub fn link(&mut self, run: u32, first: u32) {
        (self.at(run).next, self.at(run).previous) = (first, 0);
        self.at(first).previous = run;
    }

    /// Takes a run out of the list that starts at `first`, and returns the list's new start.
    pub fn unlink(&mut self, run: u32, first: u32) -> u32 {
        let Entry { next, previous, .. } = *self.at(run);
        self.at(next).previous = previous;
        self.at(previous).next = next;
        if run == first { next } else { first }
    }

    fn insert(&mut self, run: Range<u32>, dirty: [u32; 2]) {
        if run.is_empty() {
            return;
        }
        let (units, dirty) = (run.end - run.start, common(dirty, &run));
        for edge in [run.start, run.end - 1] {
            let entry = self.at(edge);
            (entry.state, entry.units, entry.dirty) = (Use::Free, units, dirty);
        }
        let first = core::mem::replace(&mut self.bins[bin(units)], run.start);
        self.link(run.start, first);
        self.filled |= 1 << bin(units);
        self.dirty += dirty[1] - dirty[0];
    }

    fn remove(&mut self, run: u32) -> (Range<u32>, [u32; 2]) {
        let Entry { units, dirty, .. } = *self.at(run);
        self.bins[bin(units)] = self.unlink(run, self.bins[bin(units)]);
        self.filled &= !(u64::from(self.bins[bin(units)] == 0) << bin(units));
        self.dirty -= dirty[1] - dirty[0];
        (run..run + units, dirty)
    }

    /// The length of the free run that starts or ends in this unit, or 0.
    fn free_at(&mut self, unit: u32) -> u32 {
        if unit < self.end && self.at(unit).state == Use::Free { self.at(unit).units } else { 0 }
    }

    fn merge(&mut self, mut run: Range<u32>, is_dirty: bool) {
        let mut dirty = if is_dirty { [run.start, run.end] } else { [u32::MAX, 0] };
        let (before, after) = (self.free_at(run.start - 1), self.free_at(run.end));
        for (units, neighbour) in [(before, run.start - before), (after, run.end)] {
            if units != 0 {
                let (other, [start, end]) = self.remove(neighbour);
                run = run.start.min(other.start)..run.end.max(other.end);
                if start < end {
                    dirty = [dirty[0].min(start), dirty[1].max(end)];
                }
            }
        }
        self.insert(run, dirty);
    }

    /// Makes the last run free and at least this long, and returns it.
    fn extend(&mut self, units: u32, is_dense: bool, grow: Grow) -> Option<u32> {
        let old_end = self.end.max(1);
        let last = old_end - self.free_at(old_end - 1);
        self.end = grow(last.checked_add(units)?, is_dense)?;
        self.merge(old_end..self.end, false);
        Some(last)
    }

    /// Takes `wanted` out of the free run that holds it.
    fn carve(&mut self, run: u32, wanted: Range<u32>) {
        let (run, dirty) = self.remove(run);
        self.insert(run.start..wanted.start, dirty);
        self.insert(wanted.end..run.end, dirty);
        self.at(wanted.start).state = Use::Taken;
        self.at(wanted.end - 1).state = Use::Taken;
        self.live += wanted.end - wanted.start;
        self.peak = self.peak.max(self.live);
    }

    /// A run of zeros whose address is a multiple of `alignment`, which is a power of two.
    pub fn take(
        &mut self,
        units: u32,
        alignment: usize,
        is_dense: bool,
        grow: Grow,
    ) -> Option<u32> {
        const TRIES: usize = 16;
        let needed = units.checked_add(u32::try_from((alignment - 1) / UNIT).ok()?)?;
        let mut run = self.bins[bin(needed)];
        for _ in 0..TRIES {
            if run != 0 && self.at(run).units < needed {
                run = self.at(run).next;
            }
        }
        if run == 0 || self.at(run).units < needed {
            let last = self.end.wrapping_sub(1);
            run = match self.filled >> bin(needed) >> 1 {
                0 if self.free_at(last) >= needed => self.end - self.free_at(last),
                0 => self.extend(needed, is_dense, grow)?,
                longer => self.bins[bin(needed) + 1 + longer.trailing_zeros() as usize],
            };
        }
        let start = ((self.address(run).next_multiple_of(alignment) - self.base) / UNIT) as u32;
        self.carve(run, start..start + units);
        self.at(start).units = units;
        Some(start)
    }

    /// Lengthens a run where it lies, if what follows is free.
    pub fn lengthen(&mut self, run: u32, units: u32, grow: Grow) -> bool {
        let (next, end) = (run + self.at(run).units, run.saturating_add(units));
        let reach = next + self.free_at(next);
        let fits =
            end <= reach || (reach == self.end && self.extend(end - next, false, grow).is_some());
        if fits {
            self.carve(next, next..end);
            self.at(run).units = units;
        }
        fits
    }

    /// Cuts a run in use down to `units`. The rest is still in use, until it is given back.
    pub fn shorten(&mut self, run: u32, units: u32) {
        self.at(run).units = units;
        if units > 1 {
            self.at(run + units - 1).state = Use::Taken;
        }
    }

    fn allowance(&self) -> u32 {
        KEPT_UNITS + self.peak / KEPT_SHARE + 2 * self.largest_freed
    }

    /// Whether a block of this length, which is about to be freed, may stay resident.
    pub fn would_keep(&mut self, units: u32) -> bool {
        let keeps = self.dirty + units <= self.allowance();
        if units <= LARGEST_KEPT {
            self.largest_freed = self.largest_freed.max(units);
        }
        keeps
    }

    /// Frees units that hold only zeros.
    pub fn give(&mut self, run: Range<u32>, is_resident: bool) {
        self.live -= run.end - run.start;
        self.at(run.start).state = Use::Taken;
        self.merge(run, is_resident);
        if self.dirty > self.allowance() {
            self.trim();
        }
    }

    /// Gives all free pages back to the kernel, and returns whether there were any.
    pub fn trim(&mut self) -> bool {
        for bin in 0..self.bins.len() {
            let mut run = self.bins[bin];
            while run != 0 {
                let [start, end] = core::mem::take(&mut self.at(run).dirty);
                // SAFETY: the units are free. If they stay, they are zeros all the same.
                _ = start < end && unsafe { sys::discard(self.address(start)..self.address(end)) };
                run = self.at(run).next;
            }
        }
        core::mem::take(&mut self.dirty) != 0
    }
}
