//! The `malloc` family.

use core::arch::naked_asm;
use core::ffi::c_int;
use core::ptr::null_mut;

use polytope_abi::rights::{PartitionId, Rights};

use super::block::Scrubbing;
use super::callers::{is_system_code, may_be_system_code};
use super::{
    ALIGNMENT, WIPES_FREED, allocate, arena, chosen_for, each_heap, owner, release, resize, usable,
    with_heaps,
};
use crate::backend::hardening::Service;
use crate::base::{Pointer, address, sys, with_caller};
use crate::model::regions::HOME_SIZE;
use crate::model::state::StateId;
use crate::model::{partitions, regions};
use crate::objects::next;
use crate::objects::next::{Name, next};
use crate::{IS_AUDIT, backend};

with_caller! {
    malloc => malloc_for, "rsi";
    free => free_for, "rsi";
    calloc => calloc_for, "rdx";
    realloc => realloc_for, "rdx";
    reallocarray => reallocarray_for, "rcx";
    memalign => memalign_for, "rdx";
    aligned_alloc => aligned_alloc_for, "rdx";
    posix_memalign => posix_memalign_for, "rcx";
    valloc => memalign_for, "rdx", "mov rsi, rdi", "mov edi, 4096";
    pvalloc => pvalloc_for, "rsi";
    free_sized => free_for, "rsi";
    free_aligned_sized => free_for, "rsi";
}

// The first paths of `malloc`, `calloc` and `free` call nothing, so they need no frame.
pub extern "C" fn malloc_for(size: usize, caller: usize) -> Pointer {
    let block = match (backend::current_quickly().map(StateId::heap), next::found(Name::malloc)) {
        (Some(Some((partition, true))), _) => arena::take_cached(partition, size, caller),
        (Some(None), Some(malloc)) => {
            // SAFETY: that is the function's signature.
            return unsafe {
                core::mem::transmute::<usize, extern "C" fn(usize) -> Pointer>(malloc)(size)
            };
        }
        _ => null_mut(),
    };
    if block.is_null() { malloc_slowly(size, caller) } else { block }
}

#[inline(never)]
extern "C" fn malloc_slowly(size: usize, caller: usize) -> Pointer {
    match chosen_for(caller) {
        Some(partition) => allocate(partition, size, ALIGNMENT),
        // SAFETY: the program's own argument.
        None => unsafe { next!(malloc)(size) },
    }
}

/// Frees `block` for `caller`. Trying to read its heap is quicker than reading the rights, and
/// [`divert_free`] takes over if that faults. A caller that may only read is denied at the scrubbing.
#[unsafe(naked)]
pub unsafe extern "C" fn free_for(block: Pointer, caller: usize) {
    naked_asm!(
        ".cfi_startproc",
        "mov rdx, rdi",
        "sub rdx, [rip + {homes}]",
        "mov rcx, rdx",
        "shr rcx, {home_shift}",
        "cmp rcx, [rip + {count}]",
        "jae {shared}",
        ".if {is_audit}",
        "jmp {slowly}",
        ".endif",
        // A block that is freed is often cold. Its tag should not have to wait for its size.
        "prefetcht0 [rdi + 56]",
        "prefetcht0 [rdi + 120]",
        "mov rax, rcx",
        "shl rax, {home_shift}",
        "add rax, [rip + {homes}]",
        ".globl polytope_free_probe",
        ".hidden polytope_free_probe",
        "polytope_free_probe: cmp byte ptr [rax + {heap_start}], 0",
        "jmp {private}",
        ".cfi_endproc",
        homes = sym regions::HOMES,
        home_shift = const HOME_SIZE.ilog2(),
        heap_start = const regions::HEAP_START,
        count = sym partitions::ALL,
        is_audit = const IS_AUDIT as u8,
        shared = sym free_shared,
        private = sym free_private,
        slowly = sym free_slowly,
    )
}

/// Sends a `free` that faulted on its heap down the path that checks everything.
pub fn divert_free(instruction: &mut i64) -> bool {
    unsafe extern "C" {
        fn polytope_free_probe();
    }
    let is_probe = *instruction as usize == address!(polytope_free_probe);
    if is_probe {
        *instruction = address!(free_slowly) as i64;
    }
    is_probe
}

unsafe extern "C" fn free_private(
    block: Pointer,
    caller: usize,
    offset: usize,
    partition: PartitionId,
) {
    // SAFETY: the program's own argument, in a heap that was just read.
    unsafe {
        if !arena::put_cached(partition, block as usize, offset % HOME_SIZE) {
            free_slowly(block, caller);
        }
    }
}

unsafe extern "C" fn free_shared(block: Pointer, caller: usize) {
    // SAFETY: the program's own argument, and the function's signature.
    unsafe {
        match next::found(Name::free) {
            Some(free) if !may_be_system_code(caller) && !WIPES_FREED.get() => {
                core::mem::transmute::<usize, extern "C" fn(Pointer)>(free)(block);
            }
            _ => free_slowly(block, caller),
        }
    }
}

#[inline(never)]
unsafe extern "C" fn free_slowly(block: Pointer, caller: usize) {
    if let Some(partition) = owner(block) {
        return release(partition, block, caller, Scrubbing::UsedPart);
    }
    // SAFETY: the program's own argument, which it gives up.
    unsafe {
        // The C library's buffers are shared, and must not keep what a partition put through them.
        let is_buffer = is_system_code(caller) && backend::current().get().raised != Rights::NONE;
        if (WIPES_FREED.get() || is_buffer) && !block.is_null() && !next::CANNOT_MEASURE.get() {
            sys::erase_used(block as usize, next!(malloc_usable_size)(block));
        }
        next!(free)(block);
    }
}

extern "C" fn calloc_for(count: usize, size: usize, caller: usize) -> Pointer {
    let block = match backend::current_quickly().map(StateId::heap) {
        Some(Some((partition, true))) => {
            arena::take_cached(partition, count.saturating_mul(size), caller)
        }
        _ => null_mut(),
    };
    if block.is_null() { calloc_slowly(count, size, caller) } else { block }
}

#[inline(never)]
extern "C" fn calloc_slowly(count: usize, size: usize, caller: usize) -> Pointer {
    match chosen_for(caller) {
        Some(partition) => allocate(partition, count.saturating_mul(size), ALIGNMENT),
        // SAFETY: the program's own arguments.
        None => unsafe { next!(calloc)(count, size) },
    }
}

unsafe extern "C" fn realloc_for(block: Pointer, size: usize, caller: usize) -> Pointer {
    match owner(block) {
        Some(partition) => resize(partition, block, size, caller),
        None if block.is_null() => malloc_for(size, caller),
        // SAFETY: the program's own arguments.
        None if WIPES_FREED.get() => unsafe { resize_and_wipe(block, size, caller) },
        // SAFETY: as above.
        None => unsafe { next!(realloc)(block, size) },
    }
}

/// The allocator's own `realloc` would leave the old bytes behind.
unsafe fn resize_and_wipe(block: Pointer, size: usize, caller: usize) -> Pointer {
    // SAFETY: the caller passes a live block of the ordinary heap, and gives it up.
    unsafe {
        let usable = next!(malloc_usable_size)(block);
        if size != 0 && (usable / 2..=usable).contains(&size) {
            return block;
        }
        let mut moved: Pointer = null_mut();
        if size != 0 {
            // Spare room keeps a block that grows in small steps from being copied at each one.
            let roomy = if size > usable { size.max(usable + usable / 4) } else { size };
            let mut blocks = [roomy, size].into_iter().map(|size| next!(malloc)(size));
            let Some(found) = blocks.find(|block| !block.is_null()) else { return null_mut() };
            block.copy_to_nonoverlapping(found, usable.min(size));
            moved = found;
        }
        free_slowly(block, caller);
        moved
    }
}

unsafe extern "C" fn reallocarray_for(
    block: Pointer,
    count: usize,
    size: usize,
    caller: usize,
) -> Pointer {
    // SAFETY: the program's own arguments. No heap can serve a saturated size.
    unsafe { realloc_for(block, count.saturating_mul(size), caller) }
}

/// Serves an aligned request if it is for a private heap, and otherwise calls `shared`.
fn aligned(
    alignment: usize,
    size: usize,
    caller: usize,
    shared: impl FnOnce() -> Pointer,
) -> Pointer {
    match (chosen_for(caller), alignment.checked_next_power_of_two()) {
        (Some(partition), Some(alignment)) => allocate(partition, size, alignment),
        _ => shared(),
    }
}

extern "C" fn memalign_for(alignment: usize, size: usize, caller: usize) -> Pointer {
    // SAFETY: the program's own arguments.
    aligned(alignment, size, caller, || unsafe { next!(memalign)(alignment, size) })
}

extern "C" fn aligned_alloc_for(alignment: usize, size: usize, caller: usize) -> Pointer {
    // SAFETY: the program's own arguments.
    aligned(alignment, size, caller, || unsafe { next!(aligned_alloc)(alignment, size) })
}

extern "C" fn pvalloc_for(size: usize, caller: usize) -> Pointer {
    memalign_for(sys::PAGE, size.checked_next_multiple_of(sys::PAGE).unwrap_or(usize::MAX), caller)
}

unsafe extern "C" fn posix_memalign_for(
    result: *mut Pointer,
    alignment: usize,
    size: usize,
    caller: usize,
) -> c_int {
    // SAFETY: the program's own arguments. libc rejects a bad alignment.
    unsafe {
        let Some(partition) =
            chosen_for(caller).filter(|_| alignment.is_power_of_two() && alignment >= 8)
        else {
            return next!(posix_memalign)(result, alignment, size);
        };
        let block = allocate(partition, size, alignment);
        if block.is_null() {
            return libc::ENOMEM;
        }
        result.write(block);
    }
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn malloc_usable_size(block: Pointer) -> usize {
    match owner(block) {
        Some(partition) => usable(partition, block),
        // SAFETY: the program's own argument.
        None => unsafe { next!(malloc_usable_size)(block) },
    }
}

#[unsafe(no_mangle)]
extern "C" fn malloc_trim(padding: usize) -> c_int {
    // SAFETY: the program's own argument.
    let has_freed = unsafe { next!(malloc_trim)(padding) } != 0;
    (has_freed | (each_heap(with_heaps(), Service::Trim, 0) != 0)).into()
}

/// What the partitions' heaps add to the fields of a `mallinfo` that say so.
fn usage() -> [usize; 4] {
    let [held, used, releasable] = [0, 1, 2].map(|it| each_heap(with_heaps(), Service::Usage, it));
    [held, used, held.saturating_sub(used), releasable]
}

macro_rules! statistics {
    ($($name:ident),*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name() -> libc::$name {
            // SAFETY: takes no argument.
            let mut all = unsafe { next!($name)() };
            let fields = [&mut all.arena, &mut all.uordblks, &mut all.fordblks, &mut all.keepcost];
            fields.into_iter().zip(usage()).for_each(|(it, more)| *it = it.wrapping_add(more as _));
            all
        }
    )*};
}

statistics!(mallinfo, mallinfo2);
