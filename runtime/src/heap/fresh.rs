//! libc functions that hand fresh memory to their caller.
//!
//! libc's own calls of `malloc` go to the ordinary heap, so these need definitions of their own.
//! Those that handle arbitrary data build it in the partition. Those that return paths let libc
//! work, and then move the result and scrub the original.

use core::arch::naked_asm;
use core::ffi::{c_char, c_int};
use core::ptr::null_mut;

use libc::FILE;
use polytope_abi::rights::PartitionId;

use super::c_api::malloc_for;
use super::{ALIGNMENT, PROGRAM_MALLOC, Scrubbing, allocate, chosen_for, heap_of, inside, owner};
use crate::base::{Pointer, with_caller};
use crate::objects::next::next;

/// x86-64's `va_list`, which may be copied as plain bytes.
type Arguments = [usize; 3];

unsafe extern "C" {
    fn __vsnprintf_chk(
        buffer: *mut c_char,
        size: usize,
        flag: c_int,
        room: usize,
        format: *const c_char,
        arguments: *mut Arguments,
    ) -> c_int;
}

with_caller! {
    strdup => strndup_for, "rdx", "mov rsi, -1";
    __strdup => strndup_for, "rdx", "mov rsi, -1";
    strndup => strndup_for, "rdx";
    __strndup => strndup_for, "rdx";
    wcsdup => wcsdup_for, "rsi";
    vasprintf => vasprintf_for, "r8", "mov rcx, rdx", "mov rdx, rsi", "xor esi, esi";
    __vasprintf_chk => vasprintf_for, "r8";
    getline => getdelim_for, "r8", "mov rcx, rdx", "mov edx, 10";
    getdelim => getdelim_for, "r8";
    __getdelim => getdelim_for, "r8";
    realpath => realpath_for, "rdx";
    canonicalize_file_name => realpath_for, "rdx", "xor esi, esi";
    getcwd => getcwd_for, "rdx";
    get_current_dir_name => current_dir_name_for, "rdi";
    tempnam => tempnam_for, "rdx";
    scandirat => scandirat_for, "r9";
    scandirat64 => scandirat_for, "r9";
    scandir => scandirat_for, "r9", "mov r8, rcx", "mov rcx, rdx", "mov rdx, rsi", "mov rsi, rdi", "mov edi, -100";
    scandir64 => scandirat_for, "r9", "mov r8, rcx", "mov rcx, rdx", "mov rdx, rsi", "mov rsi, rdi", "mov edi, -100";
}

/// The private heap for a block that `caller` will hand to `free`.
fn placed_for(caller: usize) -> Option<PartitionId> {
    chosen_for(caller).filter(|_| PROGRAM_MALLOC.get().is_none())
}

/// Copies `size` bytes into a new block of `room` bytes, and ends them with a zero if it is larger.
unsafe fn duplicate(source: *const u8, size: usize, room: usize, caller: usize) -> Pointer {
    let block =
        PROGRAM_MALLOC.get().map_or_else(|| malloc_for(room, caller), |malloc| malloc(room));
    // SAFETY: the source has `size` bytes and the block has `room`.
    let fill = || unsafe {
        source.copy_to_nonoverlapping(block.cast(), size);
        block.cast::<u8>().add(size).write_bytes(0, room - size);
    };
    match owner(block) {
        Some(partition) => inside(partition, fill),
        None if !block.is_null() => fill(),
        None => {}
    }
    block
}

unsafe extern "C" fn strndup_for(text: *const c_char, limit: usize, caller: usize) -> Pointer {
    // SAFETY: the program's own arguments.
    unsafe {
        let length = libc::strnlen(text, limit);
        duplicate(text.cast(), length, length + 1, caller)
    }
}

unsafe extern "C" fn wcsdup_for(text: *const libc::wchar_t, caller: usize) -> Pointer {
    // SAFETY: the program's own argument.
    unsafe {
        let size = libc::wcslen(text) * size_of::<libc::wchar_t>();
        duplicate(text.cast(), size, size + size_of::<libc::wchar_t>(), caller)
    }
}

unsafe extern "C" fn vasprintf_for(
    result: *mut *mut c_char,
    flag: c_int,
    format: *const c_char,
    arguments: *mut Arguments,
    caller: usize,
) -> c_int {
    // SAFETY: the program's own arguments. The second pass gets the room that the first measured.
    unsafe {
        let Some(partition) = placed_for(caller) else {
            return next!(__vasprintf_chk)(result, flag, format, arguments.cast());
        };
        let length = __vsnprintf_chk(null_mut(), 0, flag, 0, format, &mut arguments.read());
        let Ok(size) = usize::try_from(length).map(|length| length + 1) else { return -1 };
        let text = allocate(partition, size, ALIGNMENT).cast::<c_char>();
        if text.is_null() {
            return -1;
        }
        inside(partition, || __vsnprintf_chk(text, size, flag, size, format, arguments));
        result.write(text);
        length
    }
}

/// Defines a variadic front for [`vasprintf_for`] with `$named` arguments before the dots.
macro_rules! variadic {
    ($($name:ident, $named:literal $(, $setup:literal)*;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            naked_asm!(
                ".cfi_startproc",
                "endbr64",
                // A va_list at rsp, and the register save area at rsp + 32.
                "sub rsp, 216",
                ".cfi_adjust_cfa_offset 216",
                "mov [rsp + 48], rdx",
                "mov [rsp + 56], rcx",
                "mov [rsp + 64], r8",
                "mov [rsp + 72], r9",
                ".irp n, 0, 1, 2, 3, 4, 5, 6, 7",
                "movups [rsp + 80 + 16 * \\n], xmm\\n",
                ".endr",
                concat!("mov dword ptr [rsp], 8 * ", $named),
                "mov dword ptr [rsp + 4], 48",
                "lea rax, [rsp + 224]",
                "mov [rsp + 8], rax",
                "lea rax, [rsp + 32]",
                "mov [rsp + 16], rax",
                $($setup,)*
                "mov rcx, rsp",
                "mov r8, [rsp + 216]",
                "call {}",
                "add rsp, 216",
                ".cfi_adjust_cfa_offset -216",
                "ret",
                ".cfi_endproc",
                sym vasprintf_for,
            )
        }
    )*};
}

variadic! {
    asprintf, 2, "mov rdx, rsi", "xor esi, esi";
    __asprintf, 2, "mov rdx, rsi", "xor esi, esi";
    __asprintf_chk, 3;
}

/// libc grows the buffer with `realloc`, so only the first one needs placing.
unsafe extern "C" fn getdelim_for(
    line: *mut *mut c_char,
    size: *mut usize,
    delimiter: c_int,
    file: *mut FILE,
    caller: usize,
) -> isize {
    const FIRST_SIZE: usize = 120;
    // SAFETY: the program's own arguments; libc rejects null ones.
    unsafe {
        let needs_buffer = !line.is_null() && !size.is_null() && ((*line).is_null() || *size == 0);
        let Some(partition) = placed_for(caller).filter(|_| needs_buffer) else {
            return next!(getdelim)(line, size, delimiter, file);
        };
        *line = allocate(partition, FIRST_SIZE, ALIGNMENT).cast();
        if (*line).is_null() {
            return -1;
        }
        *size = FIRST_SIZE;
        inside(partition, || next!(getdelim)(line, size, delimiter, file))
    }
}

/// Moves a block of the ordinary heap into a partition's. Returns null if there is no room.
unsafe fn take_over(partition: PartitionId, block: Pointer) -> Pointer {
    // SAFETY: the caller gives up the block, which libc allocated.
    unsafe {
        let size = next!(malloc_usable_size)(block);
        let moved = allocate(partition, size, ALIGNMENT);
        if !moved.is_null() {
            inside(partition, || block.copy_to_nonoverlapping(moved, size));
        }
        libc::explicit_bzero(block, size);
        next!(free)(block);
        moved
    }
}

/// Places a path that libc returned, unless it is in the caller's own `buffer`.
unsafe fn place(path: *mut c_char, buffer: *mut c_char, caller: usize) -> Pointer {
    match placed_for(caller) {
        // SAFETY: libc allocated the path for the caller.
        Some(partition) if !path.is_null() && buffer.is_null() => unsafe {
            take_over(partition, path.cast())
        },
        _ => path.cast(),
    }
}

unsafe extern "C" fn realpath_for(
    path: *const c_char,
    buffer: *mut c_char,
    caller: usize,
) -> Pointer {
    // SAFETY: the program's own arguments.
    unsafe { place(next!(realpath)(path, buffer), buffer, caller) }
}

unsafe extern "C" fn getcwd_for(buffer: *mut c_char, size: usize, caller: usize) -> Pointer {
    // SAFETY: the program's own arguments.
    unsafe { place(next!(getcwd)(buffer, size), buffer, caller) }
}

unsafe extern "C" fn current_dir_name_for(caller: usize) -> Pointer {
    // SAFETY: takes no argument.
    unsafe { place(next!(get_current_dir_name)(), null_mut(), caller) }
}

unsafe extern "C" fn tempnam_for(
    folder: *const c_char,
    prefix: *const c_char,
    caller: usize,
) -> Pointer {
    // SAFETY: the program's own arguments.
    unsafe { place(next!(tempnam)(folder, prefix), null_mut(), caller) }
}

unsafe extern "C" fn scandirat_for(
    base: c_int,
    folder: *const c_char,
    result: *mut *mut Pointer,
    filter: Pointer,
    order: Pointer,
    caller: usize,
) -> c_int {
    // SAFETY: the program's own arguments. libc returns `count` blocks in a block.
    unsafe {
        let count = next!(scandirat)(base, folder, result, filter, order);
        let Some(partition) = placed_for(caller).filter(|_| count > 0) else { return count };
        let shared_list = *result;
        let list = allocate(partition, count as usize * size_of::<Pointer>(), ALIGNMENT);
        let entries = core::slice::from_raw_parts_mut(shared_list, count as usize);
        entries.iter_mut().for_each(|entry| *entry = take_over(partition, *entry));
        let is_complete = !list.is_null() && entries.iter().all(|entry| !entry.is_null());
        inside(partition, || {
            if is_complete {
                shared_list.copy_to_nonoverlapping(list.cast(), entries.len());
            } else {
                let blocks = entries.iter().chain([&list]).filter(|block| !block.is_null());
                blocks.for_each(|&block| heap_of(partition).release(block, Scrubbing::Whole));
            }
        });
        next!(free)(shared_list.cast());
        *result = if is_complete { list.cast() } else { null_mut() };
        if is_complete { count } else { -1 }
    }
}
