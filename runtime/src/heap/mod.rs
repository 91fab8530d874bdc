//! Sends each allocation to the heap of the state that makes it.

mod arena;
mod block;
#[cfg(not(test))]
pub mod c_api;
mod cache;
mod callers;
mod classes;
pub mod custom;
#[cfg(not(test))]
pub mod cxx;
#[cfg(not(test))]
pub mod extensions;
#[cfg(not(test))]
mod fresh;
mod runs;
mod spans;

use core::ptr::null_mut;

use polytope_abi::rights::{Access, PartitionId, Rights};

use crate::backend::hardening::{self, Service};
use crate::base::sealed::Word;
use crate::base::{Pointer, line, local, lock, sealed_statics, sys};
use crate::model::state::StateId;
use crate::model::{partitions, regions};
use crate::report::denial;
use crate::report::denial::{Culprit, Denied};
use crate::{IS_AUDIT, backend};
use arena::{Heap, owner};
use block::Scrubbing;
use callers::chosen_for;

pub use callers::{exempt, forget_code, is_system_code};

/// What `malloc` aligns to.
const ALIGNMENT: usize = 16;

sealed_statics! {
    /// The program's own `malloc`, if it has one. Its `free` accepts no other blocks.
    pub static PROGRAM_MALLOC: Word<Option<extern "C" fn(usize) -> Pointer>> = Word::new(None);
    /// Whether blocks of the ordinary heap are zeroed when they are freed.
    pub static WIPES_FREED: Word<bool> = Word::new(false);
}

/// Runs `work` with write rights to a heap, which a rule may choose for code that has none.
#[inline]
fn inside<R>(partition: PartitionId, work: impl FnOnce() -> R) -> R {
    backend::with_rights(backend::current(), Rights::only(partition, Access::ReadWrite), work)
}

/// A new block of zeros, or null with `errno` set.
#[inline(never)]
fn allocate(partition: PartitionId, size: usize, alignment: usize) -> Pointer {
    let block = inside(partition, || {
        Heap::of(partition).map_or(null_mut(), |it| it.allocate(size, alignment))
    });
    allocated(block, size)
}

fn allocated(block: Pointer, _size: usize) -> Pointer {
    if block.is_null() {
        sys::set_errno(libc::ENOMEM);
    }
    #[cfg(feature = "audit")]
    crate::report::audit::record::allocation(block as usize, _size);
    block
}

/// Whether code in this state may write to the partition.
#[inline(always)]
pub fn may_write(state: StateId, partition: PartitionId) -> bool {
    state.rights().covers(Rights::only(partition, Access::ReadWrite))
}

/// Runs `work` on the heap that holds `block`, which it changes. That is denied unless the calling
/// thread can write the block. An audit build only logs it.
#[inline]
fn changing<R>(
    partition: PartitionId,
    block: Pointer,
    caller: usize,
    work: impl FnOnce(Heap) -> R,
) -> R {
    let state = backend::current_inline();
    if !may_write(state, partition) {
        deny_write(block, caller);
    }
    backend::with_rights(state, Rights::only(partition, Access::ReadWrite), || {
        work(heap_of(partition))
    })
}

fn heap_of(partition: PartitionId) -> Heap {
    Heap::existing(partition)
        .unwrap_or_else(|| line::fatal("invalid pointer in a partition's heap"))
}

#[cold]
fn deny_write(block: Pointer, caller: usize) {
    let Some(region) = regions::find(block as usize) else { return };
    let denied = Denied { address: block as usize, is_write: true, region };
    if !IS_AUDIT {
        denial::report(&denied, Culprit::Call(caller));
    }
    #[cfg(feature = "audit")]
    crate::report::audit::record::access(
        &denied,
        backend::current(),
        crate::report::walk::Position::here(),
    );
}

/// Frees a block of a private heap.
fn release(partition: PartitionId, block: Pointer, caller: usize, scrubbing: Scrubbing) {
    changing(partition, block, caller, |heap| heap.release(block, scrubbing));
}

/// Resizes a block of a private heap, within that heap.
fn resize(partition: PartitionId, block: Pointer, size: usize, caller: usize) -> Pointer {
    if size == 0 {
        release(partition, block, caller, Scrubbing::Whole);
        return null_mut();
    }
    allocated(changing(partition, block, caller, |heap| heap.resize(block, size)), size)
}

/// The bytes of a block of a private heap that the program may use.
fn usable(partition: PartitionId, block: Pointer) -> usize {
    request(partition, Service::UsableSize, block as usize)
}

/// The partitions that have a heap, as bits.
fn with_heaps() -> u16 {
    partitions::ids().fold(0, |bits, id| bits | u16::from(Heap::existing(id).is_some()) << id.0)
}

/// Does a service on a heap, with rights to it.
pub fn serve(partition: PartitionId, service: Service, argument: usize) -> usize {
    let heap = heap_of(partition);
    match service {
        Service::UsableSize if owner(argument as Pointer) == Some(partition) => {
            return heap.usable(argument as Pointer);
        }
        Service::Usage => return heap.usage()[argument % 3],
        Service::Trim => return heap.trim().into(),
        Service::RetireCache => heap.empty_cache(true),
        Service::ForgetCallers => heap.forget_callers(),
        Service::BeforeFork => heap.hold(),
        Service::AfterFork => heap.let_go(),
        Service::AfterForkInChild => heap.after_fork(),
        Service::UsableSize | Service::DropLinks => hardening::deny(),
    }
    0
}

/// The same, whatever rights the calling thread has.
#[inline(never)]
fn request(partition: PartitionId, service: Service, argument: usize) -> usize {
    match hardening::bars(Some(partition)) {
        true => hardening::request(partition, service, argument),
        false => inside(partition, || serve(partition, service, argument)),
    }
}

/// Requests a service of the `chosen` heaps, and adds up the results.
#[inline(never)]
fn each_heap(chosen: u16, service: Service, argument: usize) -> usize {
    partitions::ids()
        .filter(|id| chosen >> id.0 & 1 != 0)
        .map(|id| request(id, service, argument))
        .sum()
}

/// Empties an ending thread's caches, for other threads to use.
pub fn retire_caches() {
    if local::get().has_caches.replace(false) {
        each_heap(with_heaps(), Service::RetireCache, 0);
    }
}

/// Takes every heap's lock and then the process lock, for a `fork`. Heaps take them in this order
/// too, and none can be created while the process lock is held.
pub fn lock_all() -> u64 {
    loop {
        let heaps = with_heaps();
        each_heap(heaps, Service::BeforeFork, 0);
        let mask = lock::enter();
        if heaps == with_heaps() {
            return mask;
        }
        each_heap(heaps, Service::AfterFork, 0);
        lock::leave(mask);
    }
}

/// Undoes [`lock_all`].
pub fn unlock_all(mask: u64) {
    each_heap(with_heaps(), Service::AfterFork, 0);
    lock::leave(mask);
}

/// In the child of a `fork`, lets go of the other threads' caches.
pub fn after_fork_in_child() {
    each_heap(with_heaps(), Service::AfterForkInChild, 0);
}
