//! The file that `learn` and the traced processes all map. A mapping outlives closed descriptors,
//! `chroot` and a change of user.

use std::arch::asm;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};
use std::time::Duration;

/// Its layout. A file of zeros is an empty channel.
#[repr(C)]
pub struct Channel {
    /// Counts the questions, so that `learn` can wait for the next.
    pub bell: AtomicU32,
    /// Set once `learn` has stopped answering.
    pub is_closed: AtomicU32,
    /// How many processes have loaded the tracer.
    pub processes: AtomicU32,
    /// One for each thread that is asking.
    pub slots: [Slot; 64],
    length: AtomicU64,
    records: [AtomicU8; 64 << 20],
}

/// A thread's request to have its process scanned, and the answer.
#[repr(C)]
pub struct Slot {
    /// One of the constants below.
    pub state: AtomicU32,
    /// The process.
    pub process: AtomicU32,
    /// The thread, or 0 if the others need not be at rest.
    pub thread: AtomicU32,
    /// 1 if a new kind of copy has appeared since the last scan.
    pub has_news: AtomicU32,
    /// How many of `copies` are filled in.
    pub count: AtomicU32,
    /// The start, the end and the secret of each open copy.
    pub copies: [[AtomicU64; 3]; 1024],
}

#[allow(missing_docs, reason = "the states, in the order that a slot goes through them")]
impl Slot {
    pub const FREE: u32 = 0;
    pub const TAKEN: u32 = 1;
    pub const ASKED: u32 = 2;
    pub const ANSWERED: u32 = 3;
    /// No answer, since another thread was at work or time is short.
    pub const DECLINED: u32 = 4;
}

impl Channel {
    /// Adds a line, if there is room.
    pub fn append(&self, line: &[u8]) {
        let start = self.length.fetch_add(line.len() as u64, Relaxed) as usize;
        let room = self.records.get(start..start + line.len()).unwrap_or_default();
        room.iter().zip(line).for_each(|(cell, byte)| cell.store(*byte, Release));
    }

    /// The whole lines, unless some found no room. A writer that was killed leaves zeros.
    pub fn records(&self) -> Option<Vec<u8>> {
        let written = self.records.get(..self.length.load(Acquire) as usize)?;
        let bytes = Vec::from_iter(written.iter().map(|cell| cell.load(Acquire)));
        let lines = bytes.split_inclusive(|byte| *byte == b'\n').filter(|it| it.ends_with(b"\n"));
        Some(
            lines.filter_map(|it| it.rsplit(|byte| *byte == 0).next()).flatten().copied().collect(),
        )
    }
}

/// Sleeps while `word` is `value`, for `limit` at most.
pub fn wait(word: &AtomicU32, value: u32, limit: Duration) {
    let limit = [limit.as_secs(), limit.subsec_nanos().into()];
    futex(word, 0, value, &limit);
}

/// Wakes all that sleep on `word`.
pub fn wake(word: &AtomicU32) {
    futex(word, 1, i32::MAX as u32, &[0; 2]);
}

fn futex(word: &AtomicU32, operation: usize, value: u32, limit: &[u64; 2]) {
    // SAFETY: the kernel only reads the word and the time.
    unsafe {
        asm!("syscall", inlateout("rax") 202 => _, in("rdi") word, in("rsi") operation,
            in("rdx") value, in("r10") limit, lateout("rcx") _, lateout("r11") _, options(nostack));
    }
}
