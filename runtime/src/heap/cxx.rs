//! `operator new` and `operator delete`.
//!
//! The C++ library allocates for itself (locales, stream buffers, the messages of exceptions), and
//! also for its callers, since `std::string` is compiled into it. The function that calls
//! `operator new` tells which.

use core::ffi::CStr;

use super::c_api::{free_for, malloc_for};
use super::callers::{HAS_OWN_OPERATORS, allocates_for_caller, is_system_code, may_be_system_code};
use super::{ALIGNMENT, allocate, chosen_for};
use crate::backend;
use crate::base::sealed::{Word, Writer};
use crate::base::{Pointer, line, sealed_statics, with_caller};
use crate::objects::next::next;
use crate::objects::{next, object};

const LIBRARIES: [&CStr; 2] = [c"libstdc++.so.6", c"libc++.so.1"];

sealed_statics! {
    /// For each derived form, the C++ library's definition if that must serve.
    static DELEGATED: [Word<usize>; DERIVED_COUNT] = [const { Word::new(0) }; _];
}

with_caller! {
    _Znwm => new, "rdx", "xor esi, esi";
    _ZnwmSt11align_val_t => new, "rdx";
    _ZdlPv => free_for, "rsi";
    _ZdlPvSt11align_val_t => free_for, "rsi";
}

/// Defines the forms that the standard derives from those four. An allocator such as jemalloc has
/// them all, and would be handed a partition's blocks.
macro_rules! derived {
    ($($index:literal: $name:ident => $body:path $(, $setup:literal)*;)*) => {
        const DERIVED: &str = concat!($(stringify!($name), "\0"),*);
        const DERIVED_COUNT: usize = [$($index),*].len();
        $(
            #[unsafe(naked)]
            #[unsafe(no_mangle)]
            unsafe extern "C" fn $name() {
                core::arch::naked_asm!(
                    ".cfi_startproc",
                    "endbr64",
                    "mov rax, [rip + {delegated} + {offset}]",
                    "test rax, rax",
                    "jz 2f",
                    "jmp rax",
                    "2:",
                    $($setup,)*
                    "jmp {body}",
                    ".cfi_endproc",
                    delegated = sym DELEGATED,
                    offset = const 8 * $index,
                    body = sym $body,
                )
            }
        )*
    };
}

derived! {
    0: _Znam => _Znwm;
    1: _ZnamSt11align_val_t => _ZnwmSt11align_val_t;
    2: _ZnwmRKSt9nothrow_t => new_or_null, "xor esi, esi", "mov rdx, [rsp]";
    3: _ZnamRKSt9nothrow_t => new_or_null, "xor esi, esi", "mov rdx, [rsp]";
    4: _ZnwmSt11align_val_tRKSt9nothrow_t => new_or_null, "mov rdx, [rsp]";
    5: _ZnamSt11align_val_tRKSt9nothrow_t => new_or_null, "mov rdx, [rsp]";
    6: _ZdaPv => _ZdlPv;
    7: _ZdlPvm => _ZdlPv;
    8: _ZdaPvm => _ZdlPv;
    9: _ZdlPvRKSt9nothrow_t => _ZdlPv;
    10: _ZdaPvRKSt9nothrow_t => _ZdlPv;
    11: _ZdaPvSt11align_val_t => _ZdlPv;
    12: _ZdlPvmSt11align_val_t => _ZdlPv;
    13: _ZdaPvmSt11align_val_t => _ZdlPv;
    14: _ZdlPvSt11align_val_tRKSt9nothrow_t => _ZdlPv;
    15: _ZdaPvSt11align_val_tRKSt9nothrow_t => _ZdlPv;
}

/// If the program replaces operators, leaves the derived forms to the C++ library, which calls
/// the program's or the runtime's through its PLT.
pub fn respect_own_operators() {
    const REPLACEABLE: [&[u8]; 5] =
        [b"_Znwm", b"_Znam", b"_ZdlPv", b"_ZnwmSt11align_val_t", b"_ZnamSt11align_val_t"];
    let Some(program) = object::find_map(|program| Some(program.symbols())) else { return };
    if REPLACEABLE.iter().all(|name| program.find(name).is_none()) {
        return;
    }
    for (index, name) in DERIVED.as_bytes().split(|&byte| byte == 0).take(DERIVED_COUNT).enumerate()
    {
        let found = object::find_map(|object| {
            object.is_system_library().then(|| object.symbols().find(name)).flatten()
        });
        let writer = Writer::new();
        HAS_OWN_OPERATORS.set(&writer, true);
        DELEGATED[index].set(&writer, found.unwrap_or(0));
    }
}

#[inline(never)]
fn attempt(size: usize, alignment: usize, caller: usize) -> Pointer {
    if alignment <= ALIGNMENT && !may_be_system_code(caller) {
        return malloc_for(size.max(1), caller);
    }
    let heap = match is_system_code(caller) {
        true => backend::current().get().heap.get().filter(|_| allocates_for_caller(caller)),
        false => chosen_for(caller),
    };
    // SAFETY: neither call takes a pointer.
    unsafe {
        match heap {
            Some(partition) => allocate(partition, size, alignment.max(ALIGNMENT)),
            None if alignment <= ALIGNMENT => next!(malloc)(size.max(1)),
            None => next!(memalign)(alignment, size.max(1)),
        }
    }
}

/// `operator new`, for `caller`.
pub extern "C" fn new(size: usize, alignment: usize, caller: usize) -> Pointer {
    loop {
        let block = attempt(size, alignment, caller);
        if !block.is_null() {
            return block;
        }
        make_room();
    }
}

/// The new-handler may throw, so after a failure the library's form takes over, which can catch.
extern "C" fn new_or_null(size: usize, alignment: usize, caller: usize) -> Pointer {
    let block = attempt(size, alignment, caller);
    let name = match alignment {
        _ if !block.is_null() => return block,
        0 => c"_ZnwmRKSt9nothrow_t",
        _ => c"_ZnwmSt11align_val_tRKSt9nothrow_t",
    };
    type Form = extern "C" fn(usize, usize, usize) -> Pointer;
    // SAFETY: both forms take these arguments, and ignore their last.
    find(name).map_or(block, |form| unsafe {
        core::mem::transmute::<usize, Form>(form)(size, alignment, 0)
    })
}

fn find(name: &CStr) -> Option<usize> {
    LIBRARIES.iter().find_map(|library| next::in_library(library, name.to_bytes(), false))
}

/// Runs the new-handler if there is one, and otherwise throws.
#[cold]
fn make_room() {
    // SAFETY: these are the functions' signatures. No frame that they unwind has anything to drop.
    unsafe {
        type Getter = extern "C" fn() -> Option<extern "C" fn()>;
        let getter = find(c"_ZSt15get_new_handlerv")
            .map(|found| core::mem::transmute::<usize, Getter>(found));
        if let Some(handler) = getter.and_then(|getter| getter()) {
            return handler();
        }
        if let Some(throw) = find(c"_ZSt17__throw_bad_allocv") {
            core::mem::transmute::<usize, extern "C" fn()>(throw)();
        }
    }
    line::fatal("out of memory in operator new")
}
