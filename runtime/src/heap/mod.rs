//! Sends each allocation to the heap of the state that makes it.

mod arena;
mod c_api;
pub mod custom;
mod cxx;
mod fresh;
mod mappings;

use core::ops::Range;
use core::ptr::null_mut;

use polytope_abi::MAX_PARTITIONS;
use polytope_abi::rights::{Access, PartitionId, Rights};

use crate::denial::{self, Culprit, Denied};
use crate::next::Pointer;
use crate::regions::{self, HOME_SIZE};
use crate::sealed::{self, List};
use crate::{backend, sys};

pub use arena::{lock_all, unlock_all};

/// What `malloc` aligns to.
const ALIGNMENT: usize = 16;

/// The heaps' part of the sealed tables.
pub struct Tables {
    /// How many bytes of each heap are mapped.
    mapped: [usize; MAX_PARTITIONS],
    /// Whether each heap's allocator is set up.
    is_ready: [bool; MAX_PARTITIONS],
    /// The code of the C and C++ libraries, whose own allocations stay shared.
    system_code: List<(usize, usize), 256>,
    cxx: cxx::Tables,
    /// The program's own `malloc`, if it has one. Its `free` accepts no other blocks.
    pub program_malloc: Option<extern "C" fn(usize) -> Pointer>,
}

/// Records that allocations made from `code` are a system library's own.
pub fn exempt(code: Range<usize>) {
    sealed::update(|tables| tables.heap.system_code.try_push((code.start, code.end)));
}

/// Forgets what was known of code that is gone.
pub fn forget_code(code: Range<usize>) {
    sealed::update(|tables| {
        tables.heap.system_code.retain(|(start, _)| !code.contains(start));
        tables.heap.cxx.retain(|(site, _)| !code.contains(site));
    });
}

#[inline]
fn is_system_code(address: usize) -> bool {
    sealed::get().heap.system_code.iter().any(|&(start, end)| (start..end).contains(&address))
}

/// The private heap that the calling thread allocates from.
#[inline(always)]
fn current() -> Option<PartitionId> {
    backend::current().get().heap.get()
}

/// The private heap for an allocation that returns to `caller`.
#[inline(always)]
fn chosen_for(caller: usize) -> Option<PartitionId> {
    current().filter(|_| !is_system_code(caller))
}

/// The partition whose heap holds `block`.
#[inline(always)]
fn owner(block: Pointer) -> Option<PartitionId> {
    let (partition, offset) = regions::in_home(block as usize)?;
    (offset < HOME_SIZE / 2 && offset < sealed::get().heap.mapped[partition.index()])
        .then_some(partition)
}

/// Runs `work` with write rights to a heap, which a rule may choose for code that has none.
#[inline]
fn inside<R>(partition: PartitionId, work: impl FnOnce() -> R) -> R {
    backend::with_rights(backend::current(), Rights::only(partition, Access::ReadWrite), work)
}

/// A new block, or null with `errno` set.
#[inline]
fn allocate(partition: PartitionId, size: usize, alignment: usize, zeroed: bool) -> Pointer {
    let block = inside(partition, || arena::allocate(partition, size, alignment, zeroed));
    if block.is_null() {
        sys::set_errno(libc::ENOMEM);
    }
    block
}

#[inline]
fn require_write(partition: PartitionId, block: Pointer, caller: usize) {
    if backend::current().rights().get(partition) != Access::ReadWrite
        && let Some(region) = regions::find(block as usize)
    {
        denial::report(
            &Denied { address: block as usize, is_write: true, region },
            Culprit::Call(caller),
        );
    }
}

/// Frees a block of a private heap.
#[inline]
fn release(partition: PartitionId, block: Pointer, caller: usize) {
    require_write(partition, block, caller);
    arena::release(partition, block);
}

/// Resizes a block of a private heap, within that heap.
fn resize(partition: PartitionId, block: Pointer, size: usize, caller: usize) -> Pointer {
    require_write(partition, block, caller);
    if size == 0 {
        arena::release(partition, block);
        return null_mut();
    }
    let usable = arena::usable_size(partition, block);
    if size <= usable && size >= usable / 2 {
        return block;
    }
    // The allocator's own realloc would leave the old bytes unscrubbed. Spare room keeps a block
    // that grows in small steps from being copied at each one.
    let roomy = if size > usable { size.max(usable + usable / 4) } else { size };
    let mut moved = arena::allocate(partition, roomy, ALIGNMENT, false);
    if moved.is_null() {
        moved = allocate(partition, size, ALIGNMENT, false);
    }
    if !moved.is_null() {
        // SAFETY: both blocks are live, distinct and at least this long.
        unsafe { block.copy_to_nonoverlapping(moved, usable.min(size)) };
        arena::release(partition, block);
    }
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
