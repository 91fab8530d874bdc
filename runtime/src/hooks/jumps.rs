//! `setjmp`, `getcontext`, `swapcontext` and `vfork`: calls that return a second time.
//!
//! Each saves, in place of its return address, a *landing*: one of a fixed set of stubs, which
//! stands for a pair of return address and state in the sealed tables. So however the jump back is
//! made (libc makes some itself, for thread cancellation), it arrives with the saved rights, and
//! the buffer holds no rights to overwrite.

use core::arch::{global_asm, naked_asm};
use core::ffi::c_int;
use core::mem::offset_of;
use core::ops::Range;
use core::ptr::null_mut;

use libc::ucontext_t;
use polytope_abi::module::Backend;

use crate::backend::stacks::Strand;
use crate::backend::{pages, stacks, transitions};
use crate::base::local::Local;
use crate::base::sealed::{Word, Writer};
use crate::base::{Pointer, address, alias, line, local, sealed_statics, sys};
use crate::hooks::signal::mask;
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
    /// Whether `r8` holds a strand or null, and `r9` the stack pointer: see [`finish_context`].
    is_context: bool,
    state: StateId,
}

/// Stands for the return address in a landing that is unused again.
const FORGOTTEN: usize = 1;

sealed_statics! { large
    /// The landings, as a hash table.
    static ALL: [Word<Landing>; LANDINGS] =
        [const { Word::new(Landing { return_address: 0, is_context: false, state: StateId::DEFAULT }) }; _];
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
    abandon = sym stacks::abandon,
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

/// The landing for the calling thread's state.
extern "C" fn landing_for(return_address: usize, is_context: bool) -> usize {
    next::require(Name::__sigsetjmp);
    landing(Landing { return_address, is_context, state: backend::current() })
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

/// Restores what held when the landing was chosen. Runs on the shared stack.
extern "C" fn land(landing: &Landing, stack_pointer: usize, strand: *mut Strand) -> usize {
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
    stacks::resume(strand);
    if stacks::is_nested() {
        backend::set_with(landing.state, partitions::WITH_STACKS.get());
        stacks::strand().unwind_to(stack_pointer);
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
    stacks::resume(strand);
    failure
}

extern "C" fn before_vfork(return_address: usize) -> usize {
    let landing = landing_for(return_address, false);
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
        let has_landing = return_address.wrapping_sub(address!(polytope_landings)) < GROUPS * 128;
        let has_mask = (*buffer)[JMPBUF_HAS_MASK / 8] as c_int != 0;
        if has_landing && !has_mask {
            real(buffer as Pointer, value)
        }
        let mut copy = buffer.read();
        if has_mask {
            let mut saved = copy[JMPBUF_MASK / 8] as u64;
            mask::believe(&mut saved);
            copy[JMPBUF_MASK / 8] = saved as usize;
        }
        if !has_landing {
            let landing =
                landing(Landing { return_address, is_context: false, state: StateId::DEFAULT });
            copy[JMPBUF_RIP / 8] = (landing ^ guard).rotate_left(MANGLING_ROTATION);
        }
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
