//! The functions that start another program, which inherits what this one believes of its signals.
//!
//! An audit build also logs and opens the strings that they are given. No filter could serve for
//! that, since libc's child makes its `execve` with all signals blocked.

use core::arch::naked_asm;

use super::signal;
use crate::objects::next;
use crate::objects::next::Name;

/// Calls a hidden function. Each of `kinds` says that an argument is a string (`s`) or an array of
/// them (`a`); `e` stands for the environment.
unsafe fn start(name: Name, _kinds: &[u8], replaces: bool, arguments: [usize; 6]) -> usize {
    next::require(name);
    #[cfg(feature = "audit")]
    let state = super::audit::system_calls::open_strings(_kinds, arguments, replaces);
    // SAFETY: the program's own arguments.
    let result = signal::as_believed(replaces, || unsafe { next::call(name, arguments) });
    #[cfg(feature = "audit")]
    super::audit::system_calls::close_strings(state);
    result
}

macro_rules! starters {
    ($($name:ident $kinds:literal $replaces:literal;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> usize {
            // SAFETY: the program's own arguments.
            unsafe { start(Name::$name, $kinds, $replaces, [a, b, c, d, e, f]) }
        }
    )*};
}

starters! {
    posix_spawn b"-s--aa" false;
    posix_spawnp b"-s--aa" false;
    system b"se" false;
    popen b"se" false;
    execve b"saa" true;
    execveat b"-saa" true;
    fexecve b"-aa" true;
    execvpe b"saa" true;
    execv b"sae" true;
    execvp b"sae" true;
}

/// Defines variadic functions that make an array of their list, by pushing the registers in front
/// of its part on the stack.
macro_rules! with_list {
    ($($name:ident => $body:path;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            naked_asm!(
                ".cfi_startproc",
                "endbr64",
                "pop rax",
                ".cfi_def_cfa_offset 0",
                ".cfi_register rip, rax",
                ".irp register, r9, r8, rcx, rdx, rsi, rax",
                "push \\register",
                ".cfi_adjust_cfa_offset 8",
                ".endr",
                ".cfi_offset rip, -48",
                "lea rsi, [rsp + 8]",
                "call {}",
                "mov rcx, [rsp]",
                "mov [rsp + 40], rcx",
                "add rsp, 40",
                ".cfi_def_cfa_offset 8",
                ".cfi_offset rip, -8",
                "ret",
                ".cfi_endproc",
                sym $body,
            )
        }
    )*};
}

with_list! {
    execl => execv;
    execlp => execvp;
    execle => with_environment_after_list;
}

unsafe extern "C" fn with_environment_after_list(path: usize, list: *const usize) -> usize {
    // SAFETY: a null pointer ends the program's list, and the environment follows.
    unsafe {
        let count = (0..).take_while(|&index| *list.add(index) != 0).count();
        execve(path, list as usize, *list.add(count + 1), 0, 0, 0)
    }
}
