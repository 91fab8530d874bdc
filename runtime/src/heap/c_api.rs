//! The `malloc` family.

use core::ffi::c_int;
use core::ptr::null_mut;

use polytope_abi::rights::Rights;

use super::{
    ALIGNMENT, Destination, allocate, arena, block, chosen_for, destination, inside,
    is_system_code, may_be_system_code, owner, release, release_quickly, resize, with_caller,
};
use crate::next::{Pointer, next};
use crate::{backend, regions, sealed, sys};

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

// The first paths of these two call nothing, so they need no frame.
pub extern "C" fn malloc_for(size: usize, caller: usize) -> Pointer {
    let block = match (destination(caller), sealed::get().next.malloc) {
        // SAFETY: the program's own argument.
        (Destination::Shared, Some(malloc)) => return unsafe { malloc(size) },
        (Destination::Open(partition), _) => arena::take_cached(partition, size),
        _ => null_mut(),
    };
    if block.is_null() { malloc_slowly(size, caller) } else { block }
}

#[inline(never)]
extern "C" fn malloc_slowly(size: usize, caller: usize) -> Pointer {
    match chosen_for(caller) {
        Some(partition) => allocate(partition, size, ALIGNMENT, false),
        // SAFETY: the program's own argument.
        None => unsafe { next!(malloc)(size) },
    }
}

pub unsafe extern "C" fn free_for(block: Pointer, caller: usize) {
    // SAFETY: the program's own argument.
    unsafe {
        match (regions::in_home(block as usize), sealed::get().next.free) {
            (Some((partition, _)), _) if release_quickly(partition, block) => {}
            (None, Some(free)) if !may_be_system_code(caller) && !sealed::get().wipes_freed => {
                free(block)
            }
            _ => free_slowly(block, caller),
        }
    }
}

#[inline(never)]
unsafe extern "C" fn free_slowly(block: Pointer, caller: usize) {
    if let Some(partition) = owner(block) {
        return release(partition, block, caller, block::Scrubbing::UsedPart);
    }
    // SAFETY: the program's own argument, which it gives up.
    unsafe {
        // The C library's buffers are shared, and must not keep what a partition put through them.
        let is_buffer = is_system_code(caller) && backend::current().get().raised != Rights::NONE;
        if (sealed::get().wipes_freed || is_buffer) && !sealed::get().next.cannot_measure {
            sys::erase_used(block as usize, next!(malloc_usable_size)(block));
        }
        next!(free)(block);
    }
}

extern "C" fn calloc_for(count: usize, size: usize, caller: usize) -> Pointer {
    match chosen_for(caller) {
        Some(partition) => allocate(partition, count.saturating_mul(size), ALIGNMENT, true),
        // SAFETY: the program's own arguments.
        None => unsafe { next!(calloc)(count, size) },
    }
}

unsafe extern "C" fn realloc_for(block: Pointer, size: usize, caller: usize) -> Pointer {
    match owner(block) {
        Some(partition) => resize(partition, block, size, caller),
        None if block.is_null() => malloc_for(size, caller),
        // SAFETY: the program's own arguments.
        None if sealed::get().wipes_freed => unsafe { resize_and_wipe(block, size, caller) },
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
        (Some(partition), Some(alignment)) => allocate(partition, size, alignment, false),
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
        let block = allocate(partition, size, alignment, false);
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
        Some(partition) => {
            inside(partition, || block::usable(block::checked_chunk(partition, block)))
        }
        // SAFETY: the program's own argument.
        None => unsafe { next!(malloc_usable_size)(block) },
    }
}
