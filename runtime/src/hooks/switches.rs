//! Other ways onto another stack: boost::context, and `clone`.

use core::arch::naked_asm;
use core::ffi::c_int;

use polytope_abi::module::Backend;
use polytope_abi::rights::Rights;

use crate::backend;
use crate::backend::{pages, strands};
use crate::base::{address, line};
use crate::model::partitions;
use crate::objects::next;
use crate::objects::next::{Name, next};

/// A fiber's switch goes through a gate, which gives it its own rights back when it is resumed.
macro_rules! switches {
    ($($name:ident),*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            extern "C" fn real() -> usize {
                next::require(Name::$name)
            }
            naked_asm!(
                ".cfi_startproc",
                "endbr64",
                ".irp register, rdi, rsi, rdx",
                "push \\register",
                ".cfi_adjust_cfa_offset 8",
                ".endr",
                "call {real}",
                "mov rcx, rax",
                ".irp register, rdx, rsi, rdi",
                "pop \\register",
                ".cfi_adjust_cfa_offset -8",
                ".endr",
                "jmp polytope_call_switch",
                ".cfi_endproc",
                real = sym real,
            )
        }
    )*};
}

switches!(jump_fcontext, ontop_fcontext);

/// What a child runs. It lies at the top of the child's stack.
#[repr(C, align(16))]
struct Start {
    function: unsafe extern "C" fn(usize) -> c_int,
    argument: usize,
}

unsafe extern "C" fn begin_child(start: &Start) -> c_int {
    super::jumps::adopt_stack();
    // SAFETY: the program's own function and argument.
    unsafe { (start.function)(start.argument) }
}

/// A child keeps its parent's rights, as after a `fork`, but not its parent's private stacks.
#[unsafe(no_mangle)]
unsafe extern "C" fn clone(
    function: Option<unsafe extern "C" fn(usize) -> c_int>,
    stack: usize,
    flags: c_int,
    argument: usize,
    parent_id: usize,
    storage: usize,
    child_id: usize,
) -> c_int {
    let real = next!(clone);
    let has_stacks = partitions::WITH_STACKS.get() != Rights::NONE;
    let runs_beside = flags & (libc::CLONE_VM | libc::CLONE_VFORK) == libc::CLONE_VM;
    if runs_beside {
        super::notifications::expect_threads();
    }
    // SAFETY: the program's own arguments. The child's stack has room for its start.
    unsafe {
        let Some(function) =
            function.filter(|_| has_stacks && stack != 0 && flags & libc::CLONE_SETTLS == 0)
        else {
            return real(
                function.map_or(0, |it| address!(it)),
                stack,
                flags,
                argument,
                parent_id,
                storage,
                child_id,
            );
        };
        if runs_beside {
            line::fatal(
                "`stack: private` cannot serve a child of clone that shares its parent's thread-local storage and runs beside it",
            );
        }
        let start = ((stack & !15) as *mut Start).sub(1);
        start.write(Start { function, argument });
        let own = strands::detach();
        let result = real(
            address!(begin_child),
            start as usize,
            flags,
            start as usize,
            parent_id,
            storage,
            child_id,
        );
        strands::resume(own);
        if backend::chosen() == Backend::Pages {
            pages::synchronise();
        }
        result
    }
}
