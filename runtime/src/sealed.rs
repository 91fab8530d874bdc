//! The runtime's tables, in pages that are read-only except during an update.
//!
//! Readers take no lock. Entries are complete before the count or index that reveals them is
//! written, and they are removed only with the memory that they describe.

use core::cell::UnsafeCell;
use core::marker::PhantomPinned;
use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut, Index, IndexMut};
use core::sync::atomic::{Ordering, fence};

use polytope_abi::MAX_PARTITIONS;
use polytope_abi::inspect::Partition;
use polytope_abi::rights::{PartitionId, Rights};

use crate::lock::Exclusive;
use crate::{
    attach, backend, gate, heap, jumps, line, loader, lockdown, next, regions, signal, stacks,
    state, sys,
};

/// Everything the runtime knows. All zeros mean that nothing is attached yet.
#[repr(C, align(4096))]
pub struct Sealed {
    pub backend: backend::Tables,
    pub next: next::Functions,
    /// Whether start-up is over, after which the tables are read-only.
    pub is_sealed: bool,
    /// Whether blocks of the ordinary heap are zeroed when they are freed.
    pub wipes_freed: bool,
    /// Whether the kernel lets programs read and write the FS and GS bases.
    pub has_base_instructions: bool,
    /// Every partition's default rights.
    pub defaults: Rights,
    /// Read-write on the partitions that have private stacks.
    pub with_private_stacks: Rights,
    /// Read-write on the partitions that have libraries.
    pub with_libraries: Rights,
    /// Where the partitions' heaps and stacks lie; see [`crate::regions::home`].
    pub homes: usize,
    /// The `pthread` key whose destructor cleans up after a thread.
    pub thread_key: libc::pthread_key_t,
    pub partitions: List<Partition, MAX_PARTITIONS>,
    // Start-up pays for each page that it touches, so the small tables come first.
    pub stacks: stacks::Tables,
    pub signals: signal::Tables,
    pub heap: heap::Tables,
    pub loader: loader::Tables,
    pub gate: gate::Tables,
    pub modules: attach::Tables,
    pub lockdown: lockdown::Tables,
    pub regions: regions::Tables,
    pub branch_targets: gate::checks::Targets,
    pub landings: jumps::Tables,
    pub states: state::Tables,
    /// Tells the compiler that references to the tables alias, as nested updates make them.
    aliased: (UnsafeCell<()>, PhantomPinned),
}

impl Sealed {
    /// The partition with this id.
    #[inline(never)]
    pub fn partition(&self, id: PartitionId) -> &Partition {
        &self.partitions[id.index()]
    }

    /// Every partition's id.
    pub fn partition_ids(&self) -> impl Iterator<Item = PartitionId> + use<> {
        (0..self.partitions.len() as u8).map(PartitionId)
    }
}

/// A value for each partition. It has room for any four bits, so indexing needs no check.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct ByPartition<T>(pub [T; 16]);

impl<T> Index<PartitionId> for ByPartition<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, id: PartitionId) -> &T {
        &self.0[id.index() % 16]
    }
}

impl<T> IndexMut<PartitionId> for ByPartition<T> {
    #[inline(always)]
    fn index_mut(&mut self, id: PartitionId) -> &mut T {
        &mut self.0[id.index() % 16]
    }
}

/// A vector of fixed capacity that is empty when zeroed.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct List<T: Copy, const N: usize> {
    length: usize,
    items: [MaybeUninit<T>; N],
}

impl<T: Copy, const N: usize> List<T, N> {
    /// An empty list.
    pub const fn new() -> Self {
        Self { length: 0, items: [MaybeUninit::uninit(); N] }
    }

    /// As many of `items` as fit.
    pub fn truncated(items: &[T]) -> Self {
        let mut list = Self::new();
        for &item in items {
            list.try_push(item);
        }
        list
    }

    /// Appends `item` and returns its index, unless the list is full.
    pub fn try_push(&mut self, item: T) -> Option<usize> {
        self.items.get_mut(self.length)?.write(item);
        fence(Ordering::Release);
        self.length += 1;
        Some(self.length - 1)
    }

    /// Appends `item` and returns its index. A full list of `what` ends the process.
    pub fn push(&mut self, item: T, what: &str) -> usize {
        self.try_push(item).unwrap_or_else(|| overflow(what))
    }

    /// Removes the items that `keep` rejects, changing the order.
    pub fn retain(&mut self, mut keep: impl FnMut(&T) -> bool) {
        for index in (0..self.length).rev() {
            if !keep(&self[index]) {
                self.swap_remove(index);
            }
        }
    }

    /// Removes one item, and puts the last in its place.
    pub fn swap_remove(&mut self, index: usize) -> T {
        let last = self[self.length - 1];
        let removed = core::mem::replace(&mut self[index], last);
        self.length -= 1;
        removed
    }
}

#[cold]
fn overflow(what: &str) -> ! {
    line::Line::new().text("too many ").text(what).abort()
}

impl<T: Copy, const N: usize> Deref for List<T, N> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the first `length` items were written.
        unsafe { core::slice::from_raw_parts(self.items.as_ptr().cast(), self.length) }
    }
}

impl<T: Copy, const N: usize> DerefMut for List<T, N> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: the first `length` items were written.
        unsafe { core::slice::from_raw_parts_mut(self.items.as_mut_ptr().cast(), self.length) }
    }
}

/// The tables' storage, which the gates' assembly reads directly.
#[repr(transparent)]
pub struct Storage(UnsafeCell<MaybeUninit<Sealed>>);

// SAFETY: writers hold the process lock, and readers follow the order described above.
unsafe impl Sync for Storage {}

// At the start of `.bss`, its alignment would cost up to a page of padding in the file.
#[unsafe(link_section = ".sbss")]
pub static STORAGE: Storage = Storage(UnsafeCell::new(MaybeUninit::zeroed()));

/// The tables. Fetch them again after anything that may update them.
#[inline(always)]
pub fn get() -> &'static Sealed {
    // SAFETY: all zeros are a valid `Sealed`.
    unsafe { &*STORAGE.0.get().cast() }
}

/// Changes the tables. Updates may nest.
#[inline]
pub fn update<R>(change: impl FnOnce(&mut Sealed) -> R) -> R {
    let _writable = Writable::begin();
    // SAFETY: the lock admits one writer, and the pages are writable while the guard lives.
    change(unsafe { &mut *STORAGE.0.get().cast() })
}

/// Holds the process lock, and keeps the tables writable.
struct Writable {
    was_sealed: bool,
    _exclusive: Exclusive,
}

impl Writable {
    #[inline(never)]
    fn begin() -> Self {
        let guard = Self { _exclusive: Exclusive::acquire(), was_sealed: get().is_sealed };
        if guard.was_sealed {
            protect(sys::READ_WRITE);
            // SAFETY: the lock admits one writer, and the pages are writable.
            unsafe { (*STORAGE.0.get().cast::<Sealed>()).is_sealed = false };
        }
        guard
    }
}

impl Drop for Writable {
    #[inline(never)]
    fn drop(&mut self) {
        if self.was_sealed {
            seal();
        }
    }
}

/// Ends start-up. The calling thread must not be inside an update.
pub fn seal_once() {
    let _exclusive = Exclusive::acquire();
    if !get().is_sealed {
        seal();
    }
}

/// Makes the tables read-only. They must be writable, and the process lock held.
fn seal() {
    // SAFETY: the caller's condition makes this the only writer.
    unsafe { (*STORAGE.0.get().cast::<Sealed>()).is_sealed = true };
    protect(libc::PROT_READ);
}

fn protect(protection: i32) {
    if !sys::protect(STORAGE.0.get() as usize, size_of::<Sealed>(), protection) {
        line::fatal("cannot change the protection of the runtime's tables");
    }
}
