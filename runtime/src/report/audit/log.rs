//! Counts distinct records, and appends them to the log file. The process lock guards all of it.

use core::cell::UnsafeCell;

use polytope_abi::audit::FORMAT;

use super::growing::Growing;
use crate::base::line::Line;
use crate::base::lock::Exclusive;
use crate::objects::known;
use crate::report::file;
use crate::report::walk::Step;

const STEPS: usize = 4093;
/// Room that is taken at the start, while the program has not lowered its limits.
const FIRST_RECORDS: usize = 4096;
const FIRST_TEXT: usize = 512 << 10;

#[derive(Clone, Copy)]
struct Record {
    hash: u64,
    start: usize,
    length: usize,
    count: usize,
    written: usize,
}

/// Everything that was counted.
pub struct Log {
    /// Whether counts can no longer wait, because the process is exiting.
    is_closing: bool,
    count: usize,
    used: usize,
    /// Every allocation walks the stack, so the unwind rules are kept, until an object is unloaded.
    steps: Growing<Step>,
    unloads: u64,
    /// Record numbers from 1, by hash.
    slots: Growing<u32>,
    records: Growing<Record>,
    text: Growing<u8>,
}

struct Shared(UnsafeCell<Log>);

// SAFETY: it is only touched under the process lock.
unsafe impl Sync for Shared {}

// SAFETY: all zeros are valid items of each array.
static LOG: Shared = Shared(UnsafeCell::new(unsafe {
    Log {
        is_closing: false,
        count: 0,
        used: 0,
        steps: Growing::new(),
        unloads: 0,
        slots: Growing::new(),
        records: Growing::new(),
        text: Growing::new(),
    }
}));

/// Runs `work`, which must not call this again, on the log.
pub fn with<R>(work: impl FnOnce(&mut Log) -> R) -> R {
    let _exclusive = Exclusive::acquire();
    // SAFETY: the lock is held.
    work(unsafe { &mut *LOG.0.get() })
}

impl Log {
    /// Takes its first memory, and writes what was counted before there was a file.
    pub fn prepare(&mut self) {
        self.steps.reserve(STEPS);
        self.make_room(FIRST_RECORDS, FIRST_TEXT);
        self.flush();
    }

    /// The slot that holds the record with this hash, or else a free one.
    fn slot(&self, hash: u64) -> Option<usize> {
        let first = ((hash >> 32) as usize).checked_rem(self.slots.len())?;
        (first..self.slots.len()).chain(0..first).find(|&slot| {
            self.slots[slot] == 0 || self.records[self.slots[slot] as usize - 1].hash == hash
        })
    }

    fn make_room(&mut self, records: usize, text: usize) -> Option<()> {
        self.records.reserve(self.count + records)?;
        self.text.reserve(self.used + text)?;
        if self.slots.len() < 2 * (self.count + records) {
            self.slots.reserve(4 * (self.count + records))?;
            self.slots.fill(0);
            for index in 0..self.count {
                let slot = self.slot(self.records[index].hash)?;
                self.slots[slot] = index as u32 + 1;
            }
        }
        Some(())
    }

    /// The number of the record with this text, from 1, unless it is new and memory has run out.
    pub fn intern(&mut self, text: &[u8]) -> Option<u32> {
        let hash = text.iter().fold(0, |hash: u64, &byte| {
            (hash.rotate_left(5) ^ u64::from(byte)).wrapping_mul(0x517c_c1b7_2722_0a95)
        });
        if let Some(number @ 1..) = self.slot(hash).map(|slot| self.slots[slot]) {
            return Some(number);
        }
        self.make_room(1, text.len())?;
        let (slot, start, length) = (self.slot(hash)?, self.used, text.len());
        self.text[start..][..length].copy_from_slice(text);
        self.records[self.count] = Record { hash, start, length, count: 0, written: 0 };
        self.used += length;
        self.count += 1;
        self.slots[slot] = self.count as u32;
        Some(self.slots[slot])
    }

    /// The unwind rules that earlier walks found.
    pub fn steps(&mut self) -> &mut [Step] {
        let unloads = known::UNLOADS.get();
        if core::mem::replace(&mut self.unloads, unloads) != unloads {
            self.steps.fill(Step::default());
        }
        self.steps.reserve(STEPS);
        self.steps.get_mut(..STEPS).unwrap_or_default()
    }

    /// The text of a record.
    pub fn text(&self, number: u32) -> &[u8] {
        let record = self.records[number as usize - 1];
        &self.text[record.start..][..record.length]
    }

    /// Counts a record so many `times`: its kind, a space, and the fields after the count. A process
    /// may be killed at any time, so the count is written whenever it has doubled. Returns the count.
    pub fn count(&mut self, text: &[u8], times: usize) -> usize {
        let Some(number) = self.intern(text) else {
            file::append(worded(text, times).terminated());
            return times;
        };
        let record = &mut self.records[number as usize - 1];
        record.count += times;
        if record.count >= 2 * record.written || self.is_closing {
            self.write(number);
        }
        self.records[number as usize - 1].count
    }

    fn write(&mut self, number: u32) {
        let Record { count, written, .. } = self.records[number as usize - 1];
        if count > written && file::exists() {
            file::append(worded(self.text(number), count - written).terminated());
            self.records[number as usize - 1].written = count;
        }
    }

    /// Writes the counts so far.
    pub fn flush(&mut self) {
        (1..=self.count as u32).for_each(|number| self.write(number));
    }

    /// Writes what is left, and from now on every record at once.
    pub fn close(&mut self) {
        self.is_closing = true;
        self.flush();
    }

    /// In the child of a `fork`, leaves the counts so far to the parent.
    pub fn restart_counts(&mut self) {
        self.records[..self.count]
            .iter_mut()
            .for_each(|record| (record.count, record.written) = (0, 0));
    }
}

fn worded(text: &[u8], count: usize) -> Line {
    let (kind, fields) = text.split_at(text.iter().position(|&byte| byte == b' ').unwrap_or(0));
    let mut line = Line::empty();
    line.text(FORMAT).text(" ").text(kind).text(" ").decimal(count).text(fields);
    line
}
