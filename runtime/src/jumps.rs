//! `setjmp`, `getcontext`, `swapcontext` and `vfork`: calls that return a second time.
//!
//! Each saves, in place of its return address, a *landing*: one of a fixed set of stubs, which
//! stands for a pair of return address and state in the sealed tables. So however the jump back is
//! made (libc makes some itself, for thread cancellation), it arrives with the saved rights, and
//! the buffer holds no rights to overwrite.

use core::arch::{global_asm, naked_asm};
use core::ffi::c_int;
use core::mem::offset_of;

use libc::ucontext_t;
use polytope_abi::module::Backend;

use crate::gate::address;
use crate::local::Local;
use crate::next::{Pointer, next};
use crate::regions::HOME_SIZE;
use crate::sealed::{self, Sealed};
use crate::stacks::{self, Strand};
use crate::state::StateId;
use crate::{backend, line, local};

/// A landing is four bytes, and 30 of them share the jump that ends their 128-byte group.
const GROUPS: usize = 100;
const PER_GROUP: usize = 30;
const LANDINGS: usize = GROUPS * PER_GROUP;

/// Where glibc keeps things: in a `jmp_buf`, and the pointer guard in the thread's header.
const JMPBUF_RSP: usize = 48;
const JMPBUF_RIP: usize = 56;
const JMPBUF_SHADOW_STACK: usize = 88;
const POINTER_GUARD: usize = 0x30;
const CONTEXT_SHADOW_STACK: usize = 936;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C, align(16))]
struct Landing {
    /// Zero while the landing is unused.
    return_address: usize,
    /// Whether `r8` holds the strand that `swapcontext` put aside.
    brings_strand: bool,
    state: StateId,
}

/// The landings, as a hash table.
pub struct Tables([Landing; LANDINGS]);

const fn register_offset(register: c_int) -> usize {
    offset_of!(ucontext_t, uc_mcontext.gregs) + 8 * register as usize
}

global_asm!(
    include_str!("jumps.s"),
    sealed = sym sealed::STORAGE,
    landings = const offset_of!(Sealed, landings),
    brings_strand = const offset_of!(Landing, brings_strand),
    homes = const offset_of!(Sealed, homes),
    homes_shift = const (16 * HOME_SIZE).ilog2(),
    real_sigsetjmp = const offset_of!(Sealed, next.__sigsetjmp),
    real_getcontext = const offset_of!(Sealed, next.getcontext),
    strand = const offset_of!(Local, strand),
    shared_link = const offset_of!(Strand, shared),
    groups = const GROUPS,
    per_group = const PER_GROUP,
    jmpbuf_rsp = const JMPBUF_RSP,
    jmpbuf_rip = const JMPBUF_RIP,
    jmpbuf_shadow_stack = const JMPBUF_SHADOW_STACK,
    pointer_guard = const POINTER_GUARD,
    context_rsp = const register_offset(libc::REG_RSP),
    context_rip = const register_offset(libc::REG_RIP),
    context_shadow_stack = const CONTEXT_SHADOW_STACK,
    vfork = const libc::SYS_vfork,
    landing_for = sym landing_for,
    land = sym land,
    switch_context = sym switch_context,
    before_vfork = sym before_vfork,
    vfork_failed = sym vfork_failed,
);

unsafe extern "C" {
    fn polytope_landings();
}

/// The landing for the calling thread's state.
extern "C" fn landing_for(return_address: usize, brings_strand: bool) -> usize {
    crate::next::resolve();
    let wanted = Landing { return_address, brings_strand, state: backend::current() };
    let probe = |tables: &Tables| {
        let first = (return_address.wrapping_mul(31) + wanted.state.0 as usize) % LANDINGS;
        let mut indices = (first..LANDINGS).chain(0..first);
        indices
            .find(|&index| tables.0[index] == wanted || tables.0[index].return_address == 0)
            .unwrap_or_else(|| line::fatal(&["too many distinct setjmp and getcontext calls"]))
    };
    let mut index = probe(&sealed::get().landings);
    if sealed::get().landings.0[index] != wanted {
        index = sealed::update(|tables| {
            let index = probe(&tables.landings);
            let landing = &mut tables.landings.0[index];
            (landing.state, landing.brings_strand) = (wanted.state, brings_strand);
            core::sync::atomic::fence(core::sync::atomic::Ordering::Release);
            landing.return_address = return_address;
            index
        });
    }
    address!(polytope_landings) + index / PER_GROUP * 128 + index % PER_GROUP * 4
}

/// Restores what held when the landing was chosen. Runs on the shared stack.
extern "C" fn land(landing: &Landing, stack_pointer: usize, strand: *mut Strand) -> usize {
    let local = local::get();
    local.in_segv_handler.set(false);
    let left_a_switch = local.switching.replace(false);
    if (local.in_vfork.replace(false) || left_a_switch) && backend::chosen() == Backend::Pages {
        backend::pages::synchronise();
    }
    if !strand.is_null() {
        stacks::replace(strand);
    }
    if stacks::is_nested() {
        backend::set_with(landing.state, sealed::get().with_private_stacks);
        stacks::strand().unwind_to(stack_pointer);
    }
    backend::set_with(landing.state, stacks::rights_to(stacks::owner(stack_pointer)));
    landing.return_address
}

/// The second half of `swapcontext`.
unsafe extern "C" fn switch_context(saved: &mut ucontext_t, next: *const ucontext_t) -> c_int {
    let strand = stacks::detach();
    saved.uc_mcontext.gregs[libc::REG_R8 as usize] = strand as i64;
    // SAFETY: the program's own argument.
    let failure = unsafe { next!(setcontext)(next) };
    stacks::replace(strand);
    failure
}

extern "C" fn before_vfork(return_address: usize) -> usize {
    let landing = landing_for(return_address, false);
    local::get().in_vfork.set(true);
    landing
}

extern "C" fn vfork_failed(negated_error: c_int) -> c_int {
    local::get().in_vfork.set(false);
    crate::sys::set_errno(-negated_error);
    -1
}

macro_rules! export {
    ($($name:ident => $($instruction:literal),+;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            naked_asm!(".cfi_startproc", "endbr64", $($instruction),+, ".cfi_endproc")
        }
    )*};
}

export! {
    __sigsetjmp => "jmp polytope_sigsetjmp";
    _setjmp => "xor esi, esi", "jmp polytope_sigsetjmp";
    setjmp => "mov esi, 1", "jmp polytope_sigsetjmp";
    getcontext => "xor esi, esi", "jmp polytope_save_context";
    swapcontext => "jmp polytope_save_context";
    vfork => "jmp polytope_vfork";
}

/// The fortified `longjmp` takes a jump to a lower address for an attack, and private stacks
/// lie lower than the others.
#[unsafe(no_mangle)]
unsafe extern "C" fn __longjmp_chk(buffer: Pointer, value: c_int) -> ! {
    // SAFETY: the program's own arguments.
    unsafe {
        if stacks::is_nested() {
            next!(siglongjmp)(buffer, value)
        } else {
            next!(__longjmp_chk)(buffer, value)
        }
    }
}
