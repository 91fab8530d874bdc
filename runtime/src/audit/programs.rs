//! Strings that are passed to a new program.
//!
//! No filter can serve `execve`, since libc's child makes that call with all signals blocked. So
//! the functions that lead to it log what they are given, and open it.

use core::arch::naked_asm;

use super::system_calls::Call;
use crate::backend;
use crate::gate::{self, address};
use crate::next::look_up_late;
use crate::sealed::{self, Sealed};

/// How a function takes its arguments: a string (`s`), an array of strings (`a`), or a list of
/// strings from there on (`l`).
type Kinds = [u8; 6];

macro_rules! watched {
    ($($name:ident $kinds:literal $returns:literal;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            naked_asm!(
                ".cfi_startproc",
                "endbr64",
                "lea r11, [rip + 2f]",
                "jmp {enter}",
                ".balign 4",
                "2: .long {real}",
                concat!(".ascii \"", $kinds, "\""),
                concat!(".byte ", $returns),
                ".cfi_endproc",
                enter = sym enter,
                real = const core::mem::offset_of!(Sealed, next.$name),
            )
        }
    )*};
}

/// What follows the jump in each function.
#[repr(C)]
struct Watched {
    /// The offset of libc's function in the sealed tables.
    real: u32,
    kinds: Kinds,
    /// Whether it comes back after success.
    returns: bool,
}

watched! {
    posix_spawn "-s--aa" 1;
    posix_spawnp "-s--aa" 1;
    system "s-----" 1;
    popen "s-----" 1;
    execve "saa---" 0;
    execvpe "saa---" 0;
    execv "sa----" 0;
    execvp "sa----" 0;
    execl "sl----" 0;
    execlp "sl----" 0;
}

/// Leaves no frame behind, since some of the functions are variadic.
#[unsafe(naked)]
unsafe extern "C" fn enter() {
    naked_asm!(
        ".cfi_startproc",
        ".irp register, rax, r9, r8, rcx, rdx, rsi, rdi",
        "push \\register",
        ".cfi_adjust_cfa_offset 8",
        ".endr",
        "mov rdi, r11",
        "mov rsi, rsp",
        "call {prepare}",
        "mov r11, rax",
        ".irp register, rdi, rsi, rdx, rcx, r8, r9, rax",
        "pop \\register",
        ".cfi_adjust_cfa_offset -8",
        ".endr",
        "notrack jmp r11",
        ".cfi_endproc",
        prepare = sym prepare,
    )
}

/// Returns where to go on. `registers` are the six arguments and `rax`.
unsafe extern "C" fn prepare(watched: &Watched, registers: &mut [usize; 7]) -> usize {
    type Function = unsafe extern "C" fn(usize, usize, usize, usize, usize, usize) -> usize;
    let field = core::ptr::from_ref(sealed::get()) as usize + watched.real as usize;
    let real = look_up_late(field as *const Option<Function>);
    let (state, mut call, mut is_list) = (backend::current(), Call::here(), false);
    for (&kind, &pointer) in watched.kinds.iter().zip(&*registers) {
        is_list = (is_list || kind == b'l') && pointer != 0;
        if kind == b'a' {
            call.touch_strings(pointer);
        } else if kind == b's' || is_list {
            call.touch_string(pointer);
        }
    }
    if !watched.returns {
        super::log::with(|log| log.flush());
        return address!(real);
    }
    let [first, second, third, fourth, fifth, sixth, _] = *registers;
    // SAFETY: the program's own arguments; none of these functions takes more.
    registers[6] = unsafe { real(first, second, third, fourth, fifth, sixth) };
    backend::set(state);
    address!(gate::polytope_return)
}
