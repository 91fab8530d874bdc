//! The other names under which allocators take and give blocks.
//!
//! The runtime does not export these, since programs look for them to tell which allocator they
//! have. Imports of them are pointed at stubs instead, which pass on what concerns no private heap.

use core::arch::naked_asm;
use core::ffi::c_char;
use core::ptr::null_mut;

use super::block::Scrubbing;
use super::{ALIGNMENT, WIPES_FREED, allocate, chosen_for, inside, owner, release, resize, usable};
use crate::base::sealed::{Table, Writer};
use crate::base::sys::PAGE;
use crate::base::{Pointer, address, line, sealed_statics, sys};
use crate::objects::next::next;

/// Each line has a job, what the arguments are, and the names.
///
/// The jobs are to allocate (`A`), to do so or throw (`N`), to free (`F`), to resize (`R`), to
/// measure (`M`), and to resize in place, which gives the size (`X`) or the block (`E`). An argument
/// is a block (`p`), a factor of the size (`s`), an alignment (`a`), jemalloc's flags (`j`), an
/// offset that must be 0 (`z`), or the place for the result (`o`). `P` aligns to a page, and `t` is a
/// string to copy.
const TABLE: &str = "\
    A s __libc_malloc tc_malloc tc_malloc_skip_new_handler tc_new_nothrow tc_newarray_nothrow \
        mi_malloc mi_zalloc mi_malloc_small mi_zalloc_small mi_new_nothrow\n\
    A ss __libc_calloc tc_calloc mi_calloc mi_mallocn\n\
    A sj mallocx je_mallocx\n\
    A as __libc_memalign tc_memalign mi_memalign mi_aligned_alloc\n\
    A sa mi_malloc_aligned mi_zalloc_aligned mi_new_aligned_nothrow tc_new_aligned_nothrow \
        tc_newarray_aligned_nothrow\n\
    A saz mi_malloc_aligned_at mi_zalloc_aligned_at\n\
    A ssa mi_calloc_aligned\n\
    A ssaz mi_calloc_aligned_at\n\
    A sP __libc_valloc __libc_pvalloc tc_valloc tc_pvalloc mi_valloc mi_pvalloc\n\
    A oas tc_posix_memalign mi_posix_memalign\n\
    A t mi_strdup\n\
    A ts mi_strndup\n\
    N s tc_new tc_newarray mi_new\n\
    N ss mi_new_n\n\
    N sa tc_new_aligned tc_newarray_aligned mi_new_aligned\n\
    F p cfree vfree __libc_free dallocx sdallocx je_dallocx je_sdallocx tc_free tc_cfree \
        tc_free_sized tc_delete tc_deletearray tc_delete_sized tc_deletearray_sized \
        tc_delete_nothrow tc_deletearray_nothrow tc_delete_aligned tc_deletearray_aligned \
        tc_delete_sized_aligned tc_deletearray_sized_aligned tc_delete_aligned_nothrow \
        tc_deletearray_aligned_nothrow mi_free mi_cfree mi_free_size mi_free_aligned \
        mi_free_size_aligned\n\
    R ps __libc_realloc tc_realloc mi_realloc mi_reallocf mi_rezalloc mi_new_realloc reallocf\n\
    R pss mi_reallocn mi_recalloc mi_reallocarray mi_new_reallocn\n\
    R psj rallocx je_rallocx\n\
    R psa mi_realloc_aligned mi_rezalloc_aligned\n\
    R pssa mi_recalloc_aligned mi_aligned_recalloc\n\
    R -ps mi_heap_realloc mi_heap_reallocf mi_heap_rezalloc\n\
    R -pss mi_heap_reallocn mi_heap_recalloc\n\
    M p sallocx je_sallocx tc_malloc_size MallocExtension_GetAllocatedSize mi_usable_size \
        mi_malloc_size mi_malloc_usable_size malloc_size\n\
    X p xallocx je_xallocx\n\
    E ps mi_expand mi__expand";
const STUBS: usize = 128;
const STUB_SIZE: usize = 16;

/// A function in use: its line of the table, and its real definition.
type Bound = (&'static [u8], usize);

sealed_statics! { large
    static BOUND: Table<Bound, STUBS> = Table::new();
}

/// The table's line for this name, if it has one.
pub fn describe(name: &[u8]) -> Option<&'static [u8]> {
    // Every import of every object comes here.
    let is_likely = matches!(
        name,
        [b't', b'c', b'_', ..] | [b'm', b'i', b'_', ..] | [.., b'o', b'c', b'x' | b'f']
    ) || matches!(
        name,
        [b'c' | b'v', b'f', b'r', ..] | [b'M', b'a', b'l', ..] | b"malloc_size"
    ) || (name.starts_with(b"__libc_")
        && matches!(name, [.., b'o', b'c'] | [.., b'e', b'e'] | [.., b'g', b'n']));
    let mut lines = TABLE.as_bytes().split(|&byte| byte == b'\n').take_while(|_| is_likely);
    lines.find(|line| line.split(|&byte| byte == b' ').skip(2).any(|it| it == name))
}

/// The stub that stands in for `real`, a function that `line` describes.
pub fn stub(line: &'static [u8], real: usize) -> usize {
    if real.wrapping_sub(address!(stubs)) < STUBS * STUB_SIZE {
        return real;
    }
    let writer = Writer::new();
    let known = BOUND.search(|bound| bound.1 == real && bound.0.as_ptr() == line.as_ptr());
    let index =
        known.map_or_else(|| BOUND.push(&writer, (line, real), "allocator functions"), |it| it.0);
    address!(stubs) + index * STUB_SIZE
}

#[unsafe(naked)]
unsafe extern "C" fn stubs() {
    naked_asm!(
        ".cfi_startproc",
        ".set number, 0",
        ".rept {count}",
        "endbr64",
        ".byte 0xb8", ".long number", // mov eax, number
        ".byte 0xe9", ".long 2f - . - 4",
        ".byte 0xcc, 0xcc",
        ".set number, number + 1",
        ".endr",
        "2:",
        ".irp register, rax, r9, r8, rcx, rdx, rsi, rdi",
        "push \\register",
        ".cfi_adjust_cfa_offset 8",
        ".endr",
        "mov rdi, rsp",
        "call {serve}",
        "mov r11, rax",
        ".irp register, rdi, rsi, rdx, rcx, r8, r9, rax",
        "pop \\register",
        ".cfi_adjust_cfa_offset -8",
        ".endr",
        "test r11, r11",
        "jz 3f",
        "jmp r11",
        "3: ret",
        ".cfi_endproc",
        count = const STUBS,
        serve = sym serve,
    )
}

/// What a stub has pushed.
#[repr(C)]
struct Call {
    arguments: [usize; 6],
    /// The stub's number, and then the result.
    rax: usize,
    caller: usize,
}

/// Returns the function to go on to, or 0 if the call is served.
unsafe extern "C" fn serve(call: &mut Call) -> usize {
    let Some(([job, _, kinds @ ..], real)) = BOUND.get(call.rax) else { return 0 };
    let (mut block, mut size, mut alignment): (Pointer, usize, usize) = (null_mut(), 1, ALIGNMENT);
    let (mut place, mut text, mut is_plain) = (null_mut::<Pointer>(), None, true);
    for (kind, value) in kinds.iter().take_while(|&&kind| kind != b' ').zip(call.arguments) {
        match kind {
            b'p' => block = value as Pointer,
            b's' => size = size.saturating_mul(value),
            b'a' => alignment = value,
            b'j' => alignment = 1 << (value & 63),
            b'P' => (alignment, size) = (PAGE, size.checked_next_multiple_of(PAGE).unwrap_or(size)),
            b'z' => is_plain = value == 0,
            b'o' => place = value as *mut Pointer,
            b't' => text = Some(value as *const c_char),
            _ => {}
        }
    }
    let caller = call.caller;
    // SAFETY: the program's own arguments, and blocks of at least the sizes that are copied.
    let result = unsafe {
        match (job, owner(block)) {
            _ if !alignment.is_power_of_two() || text.is_some_and(|text| text.is_null()) => {
                return real;
            }
            (b'F', Some(partition)) => {
                release(partition, block, caller, Scrubbing::UsedPart);
                0
            }
            (b'M' | b'X', Some(partition)) => usable(partition, block),
            (b'E', Some(partition)) => {
                if size <= usable(partition, block) {
                    block as usize
                } else {
                    0
                }
            }
            (b'R', Some(partition)) => {
                let mut moved = resize(partition, block, size.max(1), caller);
                if !(moved as usize).is_multiple_of(alignment) {
                    let unaligned =
                        core::mem::replace(&mut moved, allocate(partition, size, alignment));
                    if moved.is_null() {
                        line::fatal("out of memory for an aligned block");
                    }
                    inside(partition, || unaligned.copy_to_nonoverlapping(moved, size));
                    release(partition, unaligned, caller, Scrubbing::UsedPart);
                }
                moved as usize
            }
            (b'F', None) if WIPES_FREED.get() && !block.is_null() => {
                sys::erase_used(block as usize, next!(malloc_usable_size)(block));
                return real;
            }
            (b'A' | b'N' | b'R', None) if block.is_null() => {
                let Some(partition) = chosen_for(caller) else { return real };
                if !is_plain {
                    line::fatal("a partition's heap cannot align a block at an offset");
                }
                let length = text.map(|text| {
                    libc::strnlen(text, if kinds[1] == b's' { size } else { usize::MAX })
                });
                let fresh = allocate(partition, length.map_or(size, |it| it + 1), alignment);
                if let Some((text, length)) = text.zip(length).filter(|_| !fresh.is_null()) {
                    inside(partition, || text.copy_to_nonoverlapping(fresh.cast(), length));
                }
                match place.as_mut() {
                    None if fresh.is_null() && *job == b'N' => {
                        super::cxx::new(size, alignment, caller) as usize
                    }
                    None => fresh as usize,
                    Some(_) if fresh.is_null() => libc::ENOMEM as usize,
                    Some(place) => {
                        *place = fresh;
                        0
                    }
                }
            }
            _ => return real,
        }
    };
    call.rax = result;
    0
}
