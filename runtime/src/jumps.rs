//! `setjmp`, `getcontext`, `swapcontext` and `vfork`: calls that return a second time.
//!
//! Each saves, in place of its return address, a *landing*: one of a fixed set of stubs, which
//! stands for a pair of return address and state in the sealed tables. So however the jump back is
//! made (libc makes some itself, for thread cancellation), it arrives with the saved rights, and
//! the buffer holds no rights to overwrite.

use core::arch::{global_asm, naked_asm};
use core::ffi::c_int;
use core::mem::offset_of;
use core::ptr::null_mut;

use libc::ucontext_t;
use polytope_abi::module::Backend;

use crate::gate::address;
use crate::local::Local;
use crate::next::{Pointer, alias, next};
use crate::regions::HOME_SIZE;
use crate::sealed::{self, Sealed};
use crate::stacks::{self, Strand};
use crate::state::StateId;
use crate::{backend, line, local, sys};

/// A landing is four bytes, and 30 of them share the jump that ends their 128-byte group.
const GROUPS: usize = 32;
const PER_GROUP: usize = 30;
const LANDINGS: usize = GROUPS * PER_GROUP;

/// Where glibc keeps things: in a `jmp_buf`, and the pointer guard in the thread's header.
const JMPBUF_RSP: usize = 48;
const JMPBUF_RIP: usize = 56;
const JMPBUF_SHADOW_STACK: usize = 88;
const POINTER_GUARD: usize = 0x30;
const MANGLING_ROTATION: u32 = 17;
const CONTEXT_SHADOW_STACK: usize = 936;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C, align(16))]
struct Landing {
    /// Zero while the landing is unused.
    return_address: usize,
    /// Whether `r8` holds a strand or null, and `r9` the stack pointer: see [`finish_context`].
    is_context: bool,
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
    is_context = const offset_of!(Landing, is_context),
    homes = const offset_of!(Sealed, homes),
    homes_shift = const (16 * HOME_SIZE).ilog2(),
    real_sigsetjmp = const offset_of!(Sealed, next.__sigsetjmp),
    real_makecontext = const offset_of!(Sealed, next.makecontext),
    context_r12 = const register_offset(libc::REG_R12),
    begin_coroutine = sym stacks::begin_coroutine,
    real_getcontext = const offset_of!(Sealed, next.getcontext),
    strand = const offset_of!(Local, strand),
    shared_link = const offset_of!(Strand, shared),
    groups = const GROUPS,
    per_group = const PER_GROUP,
    jmpbuf_rsp = const JMPBUF_RSP,
    jmpbuf_rip = const JMPBUF_RIP,
    jmpbuf_shadow_stack = const JMPBUF_SHADOW_STACK,
    pointer_guard = const POINTER_GUARD,
    mangling_rotation = const MANGLING_ROTATION,
    context_rsp = const register_offset(libc::REG_RSP),
    context_rip = const register_offset(libc::REG_RIP),
    context_shadow_stack = const CONTEXT_SHADOW_STACK,
    vfork = const libc::SYS_vfork,
    landing_for = sym landing_for,
    land = sym land,
    finish_context = sym finish_context,
    before_vfork = sym before_vfork,
    vfork_failed = sym vfork_failed,
);

unsafe extern "C" {
    fn polytope_landings();
}

/// The landing for the calling thread's state.
extern "C" fn landing_for(return_address: usize, is_context: bool) -> usize {
    crate::next::resolve();
    landing(Landing { return_address, is_context, state: backend::current() })
}

fn landing(wanted: Landing) -> usize {
    let Landing { return_address, is_context, .. } = wanted;
    let probe = |tables: &Tables| {
        let first = (return_address.wrapping_mul(31) + wanted.state.0 as usize) % LANDINGS;
        let mut indices = (first..LANDINGS).chain(0..first);
        indices
            .find(|&index| tables.0[index] == wanted || tables.0[index].return_address == 0)
            .unwrap_or_else(|| line::fatal("too many distinct setjmp and getcontext calls"))
    };
    let mut index = probe(&sealed::get().landings);
    if sealed::get().landings.0[index] != wanted {
        index = sealed::update(|tables| {
            let index = probe(&tables.landings);
            let landing = &mut tables.landings.0[index];
            (landing.state, landing.is_context) = (wanted.state, is_context);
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

/// The second half of `getcontext` and, with a `next` context, of `swapcontext`.
///
/// `setcontext` writes to the new stack with its caller's rights. So a context on a private stack
/// names a free part of the shared one, and its landing goes on from there.
unsafe extern "C" fn finish_context(saved: &mut ucontext_t, next: *const ucontext_t) -> c_int {
    let registers = &mut saved.uc_mcontext.gregs;
    let stack_pointer = registers[libc::REG_RSP as usize];
    if stacks::owner(stack_pointer as usize).is_some() {
        registers[libc::REG_RSP as usize] = stacks::strand().free_below(None) as i64;
    }
    let strand = if next.is_null() { null_mut() } else { stacks::detach() };
    registers[libc::REG_R8 as usize] = strand as i64;
    registers[libc::REG_R9 as usize] = stack_pointer;
    if next.is_null() {
        return 0;
    }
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
    sys::set_errno(-negated_error);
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
    makecontext => "jmp polytope_makecontext";
    vfork => "jmp polytope_vfork";
}

/// A `jmp_buf`.
type Buffer = [usize; 25];

/// Jumps with `real`. A buffer without a landing was filled before the runtime was loaded, when
/// there were only the default rights.
unsafe fn jump(
    buffer: *const Buffer,
    value: c_int,
    real: unsafe extern "C" fn(Pointer, c_int) -> !,
) -> ! {
    // SAFETY: the program's own arguments. The guard is in the thread's header.
    unsafe {
        let guard = ((sys::thread_pointer() + POINTER_GUARD) as *const usize).read();
        let return_address = (*buffer)[JMPBUF_RIP / 8].rotate_right(MANGLING_ROTATION) ^ guard;
        if return_address.wrapping_sub(address!(polytope_landings)) < GROUPS * 128 {
            real(buffer as Pointer, value)
        }
        let mut copy = buffer.read();
        let landing =
            landing(Landing { return_address, is_context: false, state: StateId::DEFAULT });
        copy[JMPBUF_RIP / 8] = (landing ^ guard).rotate_left(MANGLING_ROTATION);
        real(copy.as_mut_ptr().cast(), value)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn siglongjmp(buffer: *const Buffer, value: c_int) -> ! {
    // SAFETY: the program's own arguments.
    unsafe { jump(buffer, value, next!(siglongjmp)) }
}

alias! {
    longjmp => siglongjmp;
    _longjmp => siglongjmp;
}

/// The fortified `longjmp` takes a jump to a lower address for an attack, and private stacks
/// lie lower than the others.
#[unsafe(no_mangle)]
unsafe extern "C" fn __longjmp_chk(buffer: *const Buffer, value: c_int) -> ! {
    let real = if stacks::is_nested() { next!(siglongjmp) } else { next!(__longjmp_chk) };
    // SAFETY: the program's own arguments.
    unsafe { jump(buffer, value, real) }
}
