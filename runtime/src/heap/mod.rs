//! Sends each allocation to the heap of the state that makes it.

mod arena;
mod block;
mod c_api;
mod cache;
pub mod custom;
mod cxx;
mod fresh;
mod mappings;

use core::ops::Range;
use core::ptr::{NonNull, null_mut};

use polytope_abi::rights::{Access, PartitionId, Rights};

use crate::backend::keys::Pkru;
use crate::denial::{self, Culprit, Denied};
use crate::next::Pointer;
use crate::regions::{self, HOME_SIZE};
use crate::sealed::{self, ByPartition, List};
use crate::state::StateId;
use crate::{backend, sys};
use block::Scrubbing;

pub use arena::{after_fork, lock_all, retire_caches, unlock_all};
pub use cxx::respect_own_operators;

/// What `malloc` aligns to.
const ALIGNMENT: usize = 16;
/// A coarse map of the address space has this many granules of this size.
const GRANULES: usize = 1024;
const GRANULE: usize = 128 << 10;

/// The heaps' part of the sealed tables.
#[repr(C)]
pub struct Tables {
    /// How many bytes of each heap are mapped.
    mapped: ByPartition<usize>,
    /// Whether each heap's allocator is set up.
    is_ready: ByPartition<bool>,
    has_avx: bool,
    /// The program's own `malloc`, if it has one. Its `free` accepts no other blocks.
    pub program_malloc: Option<extern "C" fn(usize) -> Pointer>,
    /// Whether any system code lies in a granule with this number, modulo their count.
    near_system_code: [bool; GRANULES],
    /// The code of the C and C++ libraries, whose own allocations stay shared.
    system_code: List<(usize, usize), 256>,
    cxx: cxx::Tables,
}

/// Records that allocations made from `code` are a system library's own.
pub fn exempt(code: Range<usize>) {
    sealed::update(|tables| {
        tables.heap.system_code.try_push((code.start, code.end));
        for granule in code.start / GRANULE..code.end.div_ceil(GRANULE) {
            tables.heap.near_system_code[granule % GRANULES] = true;
        }
    });
}

/// Forgets what was known of code that is gone.
pub fn forget_code(code: Range<usize>) {
    sealed::update(|tables| {
        tables.heap.system_code.retain(|(start, _)| !code.contains(start));
        tables.heap.cxx.sites.retain(|(site, _)| !code.contains(site));
    });
}

/// False for most addresses outside the system's libraries.
#[inline(always)]
fn may_be_system_code(address: usize) -> bool {
    sealed::get().heap.near_system_code[address / GRANULE % GRANULES]
}

fn is_system_code(address: usize) -> bool {
    let mut ranges = sealed::get().heap.system_code.iter();
    may_be_system_code(address) && ranges.any(|&(start, end)| (start..end).contains(&address))
}

/// Whether an allocation that returns to `caller` is a system library's own. A program's
/// `operator new` may jump to `malloc`, which then returns to the C++ library.
fn stays_shared(caller: usize) -> bool {
    is_system_code(caller)
        && !(sealed::get().heap.cxx.are_replaced && cxx::allocates_for_caller(caller))
}

/// The private heap for an allocation that returns to `caller`.
#[inline(never)]
fn chosen_for(caller: usize) -> Option<PartitionId> {
    backend::current_inline().get().heap.get().filter(|_| !stays_shared(caller))
}

/// The partition whose heap holds `block`.
#[inline(always)]
fn owner(block: Pointer) -> Option<PartitionId> {
    let (partition, offset) = regions::in_home(block as usize)?;
    (offset < HOME_SIZE / 2 && offset < sealed::get().heap.mapped[partition]).then_some(partition)
}

/// Runs `work` with write rights to a heap, which a rule may choose for code that has none.
#[inline]
fn inside<R>(partition: PartitionId, work: impl FnOnce() -> R) -> R {
    backend::with_rights(backend::current(), Rights::only(partition, Access::ReadWrite), work)
}

/// A new block, or null with `errno` set.
#[inline(never)]
fn allocate(partition: PartitionId, size: usize, alignment: usize, zeroed: bool) -> Pointer {
    let block = inside(partition, || arena::allocate(partition, size, alignment, zeroed));
    if block.is_null() {
        sys::set_errno(libc::ENOMEM);
    }
    #[cfg(feature = "audit")]
    crate::audit::record::allocation(block as usize, size);
    block
}

/// Where an allocation goes, as far as a few instructions can tell.
enum Destination {
    Shared,
    /// A private heap that the thread may write to.
    Open(PartitionId),
    Unknown,
}

#[inline(always)]
fn destination(caller: usize) -> Destination {
    let Some(pkru) = Pkru::read() else { return Destination::Unknown };
    let Some(state) = pkru.primary_state() else { return Destination::Unknown };
    match state.get().heap.get() {
        None => Destination::Shared,
        Some(id) if pkru.may_write(id) && !may_be_system_code(caller) => Destination::Open(id),
        Some(_) => Destination::Unknown,
    }
}

/// The common case of `free`, for a block in the partition's home.
#[inline(always)]
fn release_quickly(partition: PartitionId, block: Pointer) -> bool {
    matches!(Pkru::read(), Some(pkru) if pkru.may_write(partition))
        && arena::put_cached(partition, block)
}

#[inline(always)]
fn may_write(state: StateId, partition: PartitionId) -> bool {
    state.rights().covers(Rights::only(partition, Access::ReadWrite))
}

/// Denies a change to a block that the calling thread cannot write. An audit build only logs it.
#[cold]
fn deny_write(block: Pointer, caller: usize) {
    let Some(region) = regions::find(block as usize) else { return };
    let denied = Denied { address: block as usize, is_write: true, region };
    if !crate::IS_AUDIT {
        denial::report(&denied, Culprit::Call(caller));
    }
    #[cfg(feature = "audit")]
    crate::audit::record::access(&denied, backend::current(), crate::unwind::Position::here());
}

/// Frees a block of a private heap.
fn release(partition: PartitionId, block: Pointer, caller: usize, scrubbing: Scrubbing) {
    if may_write(backend::current(), partition) {
        return arena::release(partition, block, scrubbing);
    }
    deny_write(block, caller);
    inside(partition, || arena::release(partition, block, scrubbing));
}

/// Resizes a block of a private heap, within that heap.
fn resize(partition: PartitionId, block: Pointer, size: usize, caller: usize) -> Pointer {
    if !may_write(backend::current(), partition) {
        deny_write(block, caller);
    }
    // The allocator's own realloc would leave the old bytes unscrubbed.
    let (moved, usable) = inside(partition, || {
        let usable = block::usable(block::checked_chunk(partition, block));
        if size == 0 || (usable / 2..=usable).contains(&size) {
            return (if size == 0 { null_mut() } else { block }, usable);
        }
        // Spare room keeps a block that grows in small steps from being copied at each one.
        let roomy = if size > usable { size.max(usable + usable / 4) } else { size };
        let mut sizes = [roomy, size].into_iter();
        let moved =
            sizes.find_map(|size| NonNull::new(arena::allocate(partition, size, ALIGNMENT, false)));
        (moved.map_or(null_mut(), NonNull::as_ptr), usable)
    });
    if moved.is_null() && size != 0 {
        sys::set_errno(libc::ENOMEM);
    } else if moved != block {
        inside(partition, || {
            if !moved.is_null() {
                // SAFETY: both blocks are live, distinct and at least this long.
                unsafe { block.copy_to_nonoverlapping(moved, usable.min(size)) };
            }
            arena::release(partition, block, Scrubbing::Whole);
        });
    }
    #[cfg(feature = "audit")]
    crate::audit::record::allocation(moved as usize, size);
    moved
}

/// Defines functions that pass their return address on as one more argument, in `$register`.
macro_rules! with_caller {
    ($($name:ident => $body:path, $register:literal $(, $setup:literal)*;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            core::arch::naked_asm!(
                ".cfi_startproc",
                "endbr64",
                $($setup,)*
                concat!("mov ", $register, ", [rsp]"),
                "jmp {}",
                ".cfi_endproc",
                sym $body,
            )
        }
    )*};
}
pub(crate) use with_caller;
