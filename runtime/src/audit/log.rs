//! Counts distinct records, and appends them to the log file. The process lock guards all of it.

use core::cell::UnsafeCell;
use core::ffi::CStr;

use polytope_abi::audit::FORMAT;

use crate::line::{self, Line};
use crate::lock::Exclusive;
use crate::unwind::Step;
use crate::{sealed, sys};

const STEPS: usize = 16381;
const SLOTS: usize = 1 << 20;
const TEXT_BYTES: usize = 256 << 20;
/// The log's descriptor stays clear of those that programs count on.
const LOWEST_DESCRIPTOR: usize = 500;

#[derive(Clone, Copy)]
struct Record {
    hash: u64,
    start: u32,
    length: u32,
    count: usize,
    written: usize,
}

/// Everything that was counted. It is mapped lazily, and empty when zeroed.
pub struct Log {
    path: [u8; libc::PATH_MAX as usize],
    /// The descriptor, and what `fstat` said of it.
    file: Option<(i32, [u64; 2])>,
    /// Whether counts can no longer wait, because the process is exiting.
    is_closing: bool,
    count: usize,
    used: usize,
    /// Every allocation walks the stack, so the unwind rules are kept, until an object is unloaded.
    steps: [Step; STEPS],
    unloads: u64,
    /// Record numbers from 1, by hash.
    slots: [u32; SLOTS],
    records: [Record; SLOTS / 2],
    text: [u8; TEXT_BYTES],
}

struct Shared(UnsafeCell<*mut Log>);

// SAFETY: it is only touched under the process lock.
unsafe impl Sync for Shared {}

static LOG: Shared = Shared(UnsafeCell::new(core::ptr::null_mut()));

/// Runs `work`, which must not call this again, on the log.
pub fn with<R>(work: impl FnOnce(&mut Log) -> R) -> R {
    let _exclusive = Exclusive::acquire();
    // SAFETY: the lock is held, and the log is never unmapped.
    unsafe {
        let log = &mut *LOG.0.get();
        if log.is_null() {
            *log = super::reserve(size_of::<Log>()) as *mut Log;
            (**log).file = None;
        }
        work(&mut **log)
    }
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
        self.flush();
        self.descriptor().is_some()
    }

    /// The open log. Programs close descriptors that they do not know, and may reuse the number.
    pub fn descriptor(&mut self) -> Option<i32> {
        let identity = |file| sys::status(file).map(|status| [status.st_dev, status.st_ino]);
        if self.file.is_none_or(|(file, known)| identity(file) != Some(known)) {
            let path =
                CStr::from_bytes_until_nul(&self.path).ok().filter(|path| !path.is_empty())?;
            let mut file =
                sys::open(libc::AT_FDCWD, path, libc::O_WRONLY | libc::O_APPEND | libc::O_CREAT)?;
            // SAFETY: takes no pointer.
            let moved = unsafe {
                sys::call(
                    libc::SYS_fcntl,
                    [file as usize, libc::F_DUPFD_CLOEXEC as usize, LOWEST_DESCRIPTOR],
                )
            };
            if moved >= 0 {
                sys::close(core::mem::replace(&mut file, moved as i32));
            }
            self.file = Some((file, identity(file)?));
        }
        self.file.map(|(file, _)| file)
    }

    /// The number of the record with this text, from 1. It is new if it was never seen.
    pub fn intern(&mut self, text: &[u8]) -> u32 {
        let hash = text.iter().fold(0, |hash: u64, &byte| {
            (hash.rotate_left(5) ^ u64::from(byte)).wrapping_mul(0x517c_c1b7_2722_0a95)
        });
        let mut slot = (hash >> 32) as usize % SLOTS;
        while self.slots[slot] != 0 {
            if self.records[self.slots[slot] as usize - 1].hash == hash {
                return self.slots[slot];
            }
            slot = (slot + 1) % SLOTS;
        }
        let (Some(record), Some(room)) = (
            self.records.get_mut(self.count),
            self.text.get_mut(self.used..self.used + text.len()),
        ) else {
            line::fatal("too many distinct accesses for the audit log: name less data at a time")
        };
        room.copy_from_slice(text);
        *record = Record {
            hash,
            start: self.used as u32,
            length: text.len() as u32,
            count: 0,
            written: 0,
        };
        self.used += text.len();
        self.count += 1;
        self.slots[slot] = self.count as u32;
        self.slots[slot]
    }

    /// The unwind rules that earlier walks found.
    pub fn steps(&mut self) -> &mut [Step] {
        let unloads = sealed::get().loader.unloads;
        if core::mem::replace(&mut self.unloads, unloads) != unloads {
            self.steps.fill(Step::default());
        }
        &mut self.steps
    }

    /// The text of a record.
    pub fn text(&self, number: u32) -> &[u8] {
        let record = self.records[number as usize - 1];
        &self.text[record.start as usize..][..record.length as usize]
    }

    /// Counts a record: its kind, a space, and the fields after the count. A process may be
    /// killed at any time, so the count is written whenever it has doubled.
    pub fn count(&mut self, text: &[u8]) {
        let number = self.intern(text);
        let record = &mut self.records[number as usize - 1];
        record.count += 1;
        if record.count.is_power_of_two() || self.is_closing {
            self.write(number);
        }
    }

    fn write(&mut self, number: u32) {
        let Record { count, written, .. } = self.records[number as usize - 1];
        let Some(file) = (count > written).then(|| self.descriptor()).flatten() else { return };
        let text = self.text(number);
        let (kind, fields) = text.split_at(text.iter().position(|&byte| byte == b' ').unwrap_or(0));
        Line::empty()
            .text(FORMAT)
            .text(" ")
            .text(kind)
            .text(" ")
            .decimal(count - written)
            .text(fields)
            .write(file);
        self.records[number as usize - 1].written = count;
    }

    fn flush(&mut self) {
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
