//! Counts distinct records, and appends them to the log file. The process lock guards all of it.

use core::cell::UnsafeCell;
use core::ffi::CStr;
use core::sync::atomic::{AtomicI32, Ordering::Relaxed};

use polytope_abi::audit::FORMAT;

use super::growing::Growing;
use crate::line::Line;
use crate::lock::Exclusive;
use crate::unwind::Step;
use crate::{sealed, sys};

const STEPS: usize = 4093;
/// Room that is taken at the start, while the program has not lowered its limits.
const FIRST_RECORDS: usize = 4096;
const FIRST_TEXT: usize = 512 << 10;
/// The log's descriptor stays clear of those that programs count on, if the limit allows.
const LOWEST_DESCRIPTORS: [usize; 3] = [500, 50, 3];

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
    path: [u8; libc::PATH_MAX as usize],
    /// What `fstat` said of the file when it was first opened.
    identity: Option<[u64; 2]>,
    /// Whether counts can no longer wait, because the process is exiting.
    is_closing: bool,
    has_complained: bool,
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
        path: [0; _],
        identity: None,
        is_closing: false,
        has_complained: false,
        count: 0,
        used: 0,
        steps: Growing::new(),
        unloads: 0,
        slots: Growing::new(),
        records: Growing::new(),
        text: Growing::new(),
    }
}));
static DESCRIPTOR: AtomicI32 = AtomicI32::new(-1);

/// Runs `work`, which must not call this again, on the log.
pub fn with<R>(work: impl FnOnce(&mut Log) -> R) -> R {
    let _exclusive = Exclusive::acquire();
    // SAFETY: the lock is held.
    work(unsafe { &mut *LOG.0.get() })
}

/// The log's descriptor, if it has one.
pub fn number() -> Option<u32> {
    u32::try_from(DESCRIPTOR.load(Relaxed)).ok().filter(|&file| is_descriptor(file as i32))
}

/// Whether `file` is the open log.
pub fn is_descriptor(file: i32) -> bool {
    file >= 0 && file == DESCRIPTOR.load(Relaxed) && with(|log| log.identity == identity(file))
}

/// Moves the log away from a descriptor that the program is about to replace.
pub fn vacate(file: i32) {
    if is_descriptor(file)
        && !crate::local::get().in_vfork.get()
        && let Some(moved) = duplicate(file)
    {
        DESCRIPTOR.store(moved, Relaxed);
    }
}

fn identity(file: i32) -> Option<[u64; 2]> {
    sys::status(file).map(|status| [status.st_dev, status.st_ino])
}

fn duplicate(file: i32) -> Option<i32> {
    LOWEST_DESCRIPTORS.into_iter().find_map(|lowest| {
        let arguments = [file as usize, libc::F_DUPFD_CLOEXEC as usize, lowest];
        // SAFETY: takes no pointer.
        let moved = unsafe { sys::call(libc::SYS_fcntl, arguments) };
        (moved >= 0).then_some(moved as i32)
    })
}

impl Log {
    /// Starts writing to `path`, which stays the same file when the program changes folder.
    pub fn open(&mut self, path: &[u8]) -> bool {
        let mut length = 0;
        if !path.starts_with(b"/") {
            // SAFETY: the kernel writes at most the buffer's length.
            length = unsafe {
                sys::call(libc::SYS_getcwd, [self.path.as_mut_ptr() as usize, self.path.len()])
            }
            .max(1) as usize;
            self.path[length - 1] = b'/';
        }
        if let Some([room @ .., _]) = self.path.get_mut(length..=length + path.len()) {
            room.copy_from_slice(path);
        }
        self.steps.reserve(STEPS);
        self.make_room(FIRST_RECORDS, FIRST_TEXT);
        self.flush();
        self.descriptor().is_some()
    }

    /// The open log. A raw system call may have closed it, and the number may be in use again.
    fn descriptor(&mut self) -> Option<i32> {
        let known = DESCRIPTOR.load(Relaxed);
        if self.identity.is_some() && identity(known) == self.identity {
            return Some(known);
        }
        let path = CStr::from_bytes_until_nul(&self.path).ok().filter(|path| !path.is_empty())?;
        // After a `chroot` the path means another place, where nobody would look.
        let creates = if self.identity.is_none() { libc::O_CREAT } else { 0 };
        let mut file = sys::open(libc::AT_FDCWD, path, libc::O_WRONLY | libc::O_APPEND | creates)?;
        if let Some(moved) = duplicate(file) {
            sys::close(core::mem::replace(&mut file, moved));
        }
        self.identity = identity(file);
        DESCRIPTOR.store(file, Relaxed);
        Some(file)
    }

    /// Appends whole lines. What the log does not take goes to standard error.
    pub fn append(&mut self, lines: &[u8]) {
        // Going over the limit would raise SIGXFSZ.
        let fits = |file: &i32| {
            let size = || sys::status(*file).map_or(0, |status| status.st_size as usize);
            sys::limit(libc::RLIMIT_FSIZE).is_none_or(|limit| size() + lines.len() <= limit)
        };
        let is_written = |file| sys::write(file, lines);
        if self.path[0] == 0 || self.descriptor().filter(fits).is_some_and(is_written) {
            return;
        }
        if !core::mem::replace(&mut self.has_complained, true) {
            Line::new().text("the audit log cannot be written; its records follow here").print();
        }
        if Some(libc::STDERR_FILENO).filter(fits).is_some() {
            sys::write(libc::STDERR_FILENO, lines);
        }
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
        let unloads = sealed::get().loader.unloads;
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

    /// Counts a record: its kind, a space, and the fields after the count. A process may be
    /// killed at any time, so the count is written whenever it has doubled.
    pub fn count(&mut self, text: &[u8]) {
        let Some(number) = self.intern(text) else {
            return self.append(worded(text, 1).terminated());
        };
        let record = &mut self.records[number as usize - 1];
        record.count += 1;
        if record.count.is_power_of_two() || self.is_closing {
            self.write(number);
        }
    }

    fn write(&mut self, number: u32) {
        let Record { count, written, .. } = self.records[number as usize - 1];
        if count > written && self.path[0] != 0 {
            self.append(worded(self.text(number), count - written).terminated());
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
