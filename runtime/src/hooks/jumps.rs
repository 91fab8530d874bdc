//! `setjmp`, `getcontext`, `swapcontext` and `vfork`: calls that return a second time.
//!
//! Each saves, in place of its return address, a *landing*: one of a fixed set of stubs, which
//! stands for a pair of return address and state in the sealed tables. So however the jump back is
//! made (libc makes some itself, for thread cancellation), it arrives with the saved rights, and
//! the buffer holds no rights to overwrite.

use core::arch::{asm, global_asm, naked_asm};
use core::ffi::c_int;
use core::mem::offset_of;
use core::ops::Range;

use libc::ucontext_t;
use polytope_abi::module::Backend;
use polytope_abi::rights::Rights;

use crate::backend::{hardening, keys, pages, strands, transitions};
use crate::base::local::Local;
use crate::base::sealed::{Word, Writer};
use crate::base::{Pointer, address, alias, line, local, sealed_statics, sys};
use crate::hooks::signal::{mask, relay};
use crate::model::regions::HOME_SIZE;
use crate::model::state::StateId;
use crate::model::{partitions, regions, state};
use crate::objects::next;
use crate::objects::next::{Name, next};
use crate::{backend, gate};

/// A landing is four bytes, and 30 of them share the jump that ends their 128-byte group.
const GROUPS: usize = 32;
const PER_GROUP: usize = 30;
const LANDINGS: usize = GROUPS * PER_GROUP;

/// Where glibc keeps things: in a `jmp_buf`, and the pointer guard in the thread's header.
const JMPBUF_RSP: usize = 48;
const JMPBUF_RIP: usize = 56;
const JMPBUF_HAS_MASK: usize = 64;
const JMPBUF_MASK: usize = 72;
const JMPBUF_SHADOW_STACK: usize = 88;
const POINTER_GUARD: usize = 0x30;
const MANGLING_ROTATION: u32 = 17;
const CONTEXT_SHADOW_STACK: usize = 936;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C, align(16))]
struct Landing {
    /// Zero while the landing is unused.
    return_address: usize,
    /// Whether `r8` holds a detached strand or 0, and `r9` the stack pointer: see [`finish_context`].
    is_context: bool,
    /// Whether it is inside a hardened partition, as its buffer is. Only code inside can jump there.
    is_closed: bool,
    state: StateId,
}

/// Stands for the return address in a landing that is unused again.
const FORGOTTEN: usize = 1;

sealed_statics! { large
    /// The landings, as a hash table.
    static ALL: [Word<Landing>; LANDINGS] =
        [const { Word::new(Landing { return_address: 0, is_context: false, is_closed: false, state: StateId::DEFAULT }) }; _];
}

const fn register_offset(register: c_int) -> usize {
    offset_of!(ucontext_t, uc_mcontext.gregs) + 8 * register as usize
}

global_asm!(
    include_str!("jumps.s"),
    local = const local::OFFSET,
    blocked = const offset_of!(Local, blocked),
    jmpbuf_mask = const JMPBUF_MASK,
    next = sym next::FUNCTIONS,
    landings = sym ALL,
    is_context = const offset_of!(Landing, is_context),
    homes = sym regions::HOMES,
    homes_shift = const (16 * HOME_SIZE).ilog2(),
    real_sigsetjmp = const 8 * Name::__sigsetjmp as usize,
    real_makecontext = const 8 * Name::makecontext as usize,
    context_r12 = const register_offset(libc::REG_R12),
    begin_coroutine = sym begin_coroutine,
    real_getcontext = const 8 * Name::getcontext as usize,
    is_closed = const offset_of!(Landing, is_closed),
    has_unwound = const offset_of!(Local, has_unwound),
    arena = sym regions::ARENA,
    shared_link = const offset_of!(Local, strand.shared),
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
    abandon = sym strands::abandon,
    with_stacks = sym partitions::WITH_STACKS,
    context_stack = const offset_of!(ucontext_t, uc_stack.ss_sp),
    context_stack_size = const offset_of!(ucontext_t, uc_stack.ss_size),
    finish_context = sym finish_context,
    before_vfork = sym before_vfork,
    vfork_failed = sym vfork_failed,
);

unsafe extern "C" {
    fn polytope_landings();
}

/// The landing for the calling thread's state, which is about to be saved in `buffer`.
extern "C" fn landing_for(return_address: usize, is_context: bool, buffer: usize) -> usize {
    next::require(Name::__sigsetjmp);
    if hardening::inside().is_some()
        && (is_context || hardening::bytes_outside(buffer..buffer + 1) != 0)
    {
        let does =
            if is_context { "switches contexts" } else { "calls setjmp with a buffer outside it" };
        hardening::lift(state::rights_to(hardening::inside()), does);
    }
    let is_closed = hardening::inside().is_some();
    landing(Landing { return_address, is_context, is_closed, state: backend::current() })
}

fn landing(wanted: Landing) -> usize {
    let first = (wanted.return_address.wrapping_mul(31) + wanted.state.0 as usize) % LANDINGS;
    let indices = || (first..LANDINGS).chain(0..first);
    let mut used = indices().take_while(|&index| ALL[index].get().return_address != 0);
    let index = used.find(|&index| ALL[index].get() == wanted).unwrap_or_else(|| {
        let writer = Writer::new();
        let index = indices().find(|&index| ALL[index].get().return_address <= FORGOTTEN);
        let index =
            index.unwrap_or_else(|| line::fatal("too many distinct setjmp and getcontext calls"));
        // The address goes last, so that no other thread matches half an entry.
        ALL[index].set(&writer, Landing { return_address: FORGOTTEN, ..wanted });
        ALL[index].set(&writer, wanted);
        index
    });
    address!(polytope_landings) + index / PER_GROUP * 128 + index % PER_GROUP * 4
}

/// Frees the landings in code that is gone.
pub fn forget_landings(writer: &Writer, code: &Range<usize>) {
    for landing in ALL.iter().filter(|it| code.contains(&it.get().return_address)) {
        landing.set(writer, Landing { return_address: FORGOTTEN, ..landing.get() });
    }
}

/// Starts a coroutine on the current stack, which may be a partition's memory.
extern "C" fn begin_coroutine() {
    local::get().blocked.set(0);
    mask::adopt();
    adopt_stack();
}

/// Keeps the rights in force, on the current stack instead of the one that they came with.
pub fn adopt_stack() {
    if hardening::all() != Rights::NONE {
        hardening::lift(keys::held(), "runs code on a stack that is not its own");
    }
    let lender = regions::find(sys::stack_pointer()).map(|region| region.partition);
    if let Some(partition) = lender
        && !(regions::HAS_BORROWED_STACKS.get()
            && partitions::WITH_STACKS.get().covers(state::rights_to(lender)))
    {
        let writer = Writer::new();
        gate::allow_stacks(&writer, partition);
        regions::HAS_BORROWED_STACKS.set(&writer, true);
    }
    backend::set(transitions::on_stack_of(backend::current(), lender));
}

/// Restores what held when the landing was chosen. After a jump that libc made by
/// itself, it runs on the shared stack.
extern "C" fn land(landing: &Landing, stack_pointer: usize, strand: usize) -> usize {
    let local = local::get();
    let (left_a_switch, had_child) =
        (local.switching.replace(false), local.in_vfork.replace(false));
    if landing.is_context {
        local.blocked.set(0);
    }
    if landing.is_context || (had_child && local.blocked.get() != 0) {
        mask::adopt();
    }
    if (had_child || left_a_switch) && backend::chosen() == Backend::Pages {
        pages::synchronise();
    }
    strands::resume(strand);
    if !local.has_unwound.take() && strands::is_nested() {
        backend::set_with_stacks(landing.state);
        strands::current().unwind_to(stack_pointer);
    }
    backend::set_with(landing.state, state::rights_to(regions::stack_owner(stack_pointer)));
    landing.return_address
}

/// The second half of `getcontext` and, with a `next` context, of `swapcontext`.
///
/// `setcontext` writes to the new stack with its caller's rights. So a context on a private stack
/// names a free part of the shared one, and its landing goes on from there.
unsafe extern "C" fn finish_context(saved: &mut ucontext_t, next: *const ucontext_t) -> c_int {
    // libc applies this mask for real, and the landing takes it from there.
    *mask::first_word(&mut saved.uc_sigmask) |= local::get().blocked.get();
    let registers = &mut saved.uc_mcontext.gregs;
    let stack_pointer = registers[libc::REG_RSP as usize];
    if regions::stack_owner(stack_pointer as usize).is_some() {
        registers[libc::REG_RSP as usize] = strands::current().free_below(None) as i64;
    }
    let strand = if next.is_null() { 0 } else { strands::detach() };
    registers[libc::REG_R8 as usize] = strand as i64;
    registers[libc::REG_R9 as usize] = stack_pointer;
    if next.is_null() {
        return 0;
    }
    // SAFETY: the program's own argument.
    let failure = unsafe { next!(setcontext)(next) };
    strands::resume(strand);
    failure
}

extern "C" fn before_vfork(return_address: usize) -> usize {
    let landing = landing_for(return_address, false, sys::stack_pointer());
    mask::realise(u64::MAX);
    local::get().in_vfork.set(true);
    landing
}

extern "C" fn vfork_failed(negated_error: c_int) -> c_int {
    local::get().in_vfork.set(false);
    mask::adopt();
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

type Jump = unsafe extern "C" fn(Pointer, c_int) -> !;

fn pointer_guard() -> usize {
    // SAFETY: it lies in the thread's header.
    unsafe { ((sys::thread_pointer() + POINTER_GUARD) as *const usize).read() }
}

fn saved(buffer: &Buffer, offset: usize) -> usize {
    buffer[offset / 8].rotate_right(MANGLING_ROTATION) ^ pointer_guard()
}

/// Jumps with `real`. Links are dropped beforehand, from the stack that the jump leads to: so a signal
/// finds every live frame either above the stack pointer or above a link.
unsafe fn jump(buffer: &Buffer, value: c_int, real: Jump) -> ! {
    let (target, strand) = (regions::stack_owner(saved(buffer, JMPBUF_RSP)), strands::current());
    let place = core::ptr::from_ref(buffer) as usize;
    // SAFETY: the program's own arguments. Below its innermost link, another stack is free.
    unsafe {
        if hardening::inside().is_some()
            && (hardening::bytes_outside(place..place + 1) != 0 || !hardening::covers(target))
        {
            // The buffer says where to go, and so is followed only once the rights are gone.
            let onward = address!(siglongjmp);
            strand.sharing(None, *buffer, |it| {
                gate::polytope_call_reset(it as usize, value as usize, 0, onward)
            });
            hardening::deny();
        }
        if strands::is_nested() {
            backend::set_with_stacks(backend::current());
            let is_elsewhere = target != regions::stack_owner(sys::stack_pointer());
            if let link @ 1.. = if is_elsewhere { strand.link(target) } else { 0 } {
                asm!("mov rsp, {}", "call {}", in(reg) link & !15, sym finish_jump,
                    in("rdi") buffer, in("esi") value, in("rdx") real, options(noreturn));
            }
        }
        finish_jump(buffer, value, real)
    }
}

/// A buffer without a landing was filled before the runtime was loaded, when there were only the
/// default rights.
unsafe extern "C" fn finish_jump(buffer: &Buffer, value: c_int, real: Jump) -> ! {
    let return_address = saved(buffer, JMPBUF_RIP);
    let has_landing = return_address.wrapping_sub(address!(polytope_landings)) < GROUPS * 128;
    let has_mask = buffer[JMPBUF_HAS_MASK / 8] as c_int != 0;
    if has_landing && !has_mask && !strands::is_nested() {
        // SAFETY: the program's own arguments.
        unsafe { real(core::ptr::from_ref(buffer) as Pointer, value) }
    }
    let mut copy = *buffer;
    if has_mask {
        let mut saved = copy[JMPBUF_MASK / 8] as u64;
        mask::believe(&mut saved);
        copy[JMPBUF_MASK / 8] = saved as usize;
    }
    if !has_landing {
        let landing = landing(Landing {
            return_address,
            is_context: false,
            is_closed: false,
            state: StateId::DEFAULT,
        });
        copy[JMPBUF_RIP / 8] = (landing ^ pointer_guard()).rotate_left(MANGLING_ROTATION);
    }
    if strands::is_nested() {
        strands::current().unwind_to(saved(&copy, JMPBUF_RSP));
        local::get().has_unwound.set(true);
    }
    // SAFETY: the copy stands for the program's own argument.
    unsafe { real(copy.as_mut_ptr().cast(), value) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn siglongjmp(buffer: &Buffer, value: c_int) -> ! {
    // SAFETY: the program's own arguments.
    unsafe { jump(buffer, value, next!(siglongjmp)) }
}

alias! {
    longjmp => siglongjmp;
    _longjmp => siglongjmp;
}

/// The fortified `longjmp` takes a jump to a lower address for an attack, and private stacks
/// lie lower than the others. It excuses an alternate stack only if the kernel knows of that.
#[unsafe(no_mangle)]
unsafe extern "C" fn __longjmp_chk(buffer: &Buffer, value: c_int) -> ! {
    let real = if strands::is_nested() || relay::is_on() {
        next!(siglongjmp)
    } else {
        next!(__longjmp_chk)
    };
    // SAFETY: the program's own arguments.
    unsafe { jump(buffer, value, real) }
}
