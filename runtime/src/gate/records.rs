//! Where gates keep their callers' return addresses.
//!
//! Records are found by the stack slot that they stand in for, not stacked. So coroutines may
//! return in any order, and a record that `longjmp` skipped is simply taken over by the next call
//! from the same slot.

use core::ptr::null_mut;

use crate::backend::pool::{self, Pool};
use crate::base::lock::Exclusive;
use crate::base::{local, sys};

const BUCKETS: usize = 256;
/// The bits of a stack address that choose its bucket. Times four, they are its offset.
pub const BUCKET_MASK: usize = (BUCKETS - 1) * 16;

/// One call in progress. Free when zeroed.
#[repr(C, align(64))]
pub struct Record {
    /// What identifies the call: its slot, or the record of the call that it continues.
    key: usize,
    /// Where the return address was.
    pub slot: usize,
    pub return_address: usize,
    pub rbx: usize,
    pub r11: usize,
    /// Nonzero if the way back needs more than a WRPKRU.
    pub is_slow: usize,
    /// The offset in the arena of the bucket's next record, or 0.
    overflow: u32,
}

/// One thread's records.
#[repr(C)]
pub struct RecordTable {
    buckets: [Record; BUCKETS],
    /// The unused part of the newest page of overflow records.
    spare: u32,
}

static TABLES: Pool<RecordTable> = Pool::new();

/// Claims a record for `key`.
pub fn claim(key: usize) -> &'static mut Record {
    let local = local::get();
    if local.records.get() == 0 {
        pool::watch();
        local.records.set(TABLES.take());
    }
    // SAFETY: tables and overflow pages are never unmapped, and only this thread claims from
    // them. A signal handler that interrupts this leaves what it claims free, or never returns.
    unsafe {
        let table = pool::at::<RecordTable>(local.records.get());
        let bucket = &raw mut (*table).buckets[(key & BUCKET_MASK) / 16];
        let (mut record, mut chosen) = (bucket, null_mut::<Record>());
        loop {
            if (*record).key == key || ((*record).key == 0 && chosen.is_null()) {
                chosen = record;
            }
            match (*record).overflow {
                0 => break,
                next => record = pool::at(next),
            }
        }
        if chosen.is_null() {
            chosen = extend(&mut *table, bucket);
        }
        (&raw mut (*chosen).key).write_volatile(key);
        core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
        &mut *chosen
    }
}

#[cold]
unsafe fn extend(table: &mut RecordTable, bucket: *mut Record) -> *mut Record {
    let _exclusive = Exclusive::acquire();
    if (table.spare as usize).is_multiple_of(sys::PAGE) {
        table.spare = pool::allocate(sys::PAGE);
    }
    let (offset, record) = (table.spare, pool::at::<Record>(table.spare));
    table.spare += size_of::<Record>() as u32;
    // SAFETY: `record` is an unused, zeroed part of a mapped page, and the bucket is the table's.
    unsafe { (*record).overflow = core::ptr::replace(&raw mut (*bucket).overflow, offset) };
    record
}

impl Record {
    /// Frees the record.
    pub fn release(&mut self) {
        self.is_slow = 0;
        core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
        self.key = 0;
    }
}

/// Hands an ending thread's records on. A coroutine that outlives the thread keeps its own.
pub fn retire() {
    if let table @ 1.. = local::get().records.take() {
        TABLES.give(table);
    }
}
