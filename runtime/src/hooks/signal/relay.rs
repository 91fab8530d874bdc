//! Under lockdown, the runtime delivers signals and returns from them itself.
//!
//! `sigreturn` loads PKRU from a frame that its caller can write, so the filter denies it. And the
//! kernel would put a frame, with all its registers, wherever the program's alternate stack or stack
//! pointer says. So every thread's real alternate stack is a *porch* of the runtime's, which Linux
//! 6.12 and later can write although a key closes it to everyone else. A frame there is the kernel's.
//!
//! From the porch a frame moves to where the kernel would have put it. If it interrupted a hardened
//! partition, that is the private stack. Any other frame loses those partitions' rights first.

use core::arch::global_asm;
use core::ffi::c_int;
use core::mem::offset_of;
use core::ops::Range;
use core::ptr::null_mut;

use libc::{REG_RIP, REG_RSP, SA_NODEFER, SA_ONSTACK, SA_SIGINFO, SS_DISABLE, SS_ONSTACK};
use libc::{siginfo_t, stack_t, ucontext_t};
use polytope_abi::module::RED_ZONE;

use super::{HANDLERS, SIGNALS, entry, mask};
use crate::backend::stacks::Head;
use crate::backend::{hardening, keys, pool};
use crate::base::sealed::{Word, Writer};
use crate::base::sys::KernelAction;
use crate::base::{Pointer, address, cpu, line, local, sealed_statics, sys};
use crate::gate;
use crate::model::regions;
use crate::objects::object::{self, Object};
use crate::objects::patch::Patcher;

/// Where in the arena the porches lie, how far apart, and how large each is. A frame with AMX state
/// takes 11 KiB.
const FIRST: usize = 1 << 33;
const STRIDE: usize = 64 << 10;
const SIZE: usize = 32 << 10;
const PORCHES: usize = 1 << 15;
/// The most stack that [`take_in`] uses.
const WORKSPACE: usize = 4096;
/// Where the extended state says which components it has, and how long it is.
const STATE_SIZE: usize = 468;
const STATE_COMPONENTS: usize = 472;
const SA_RESTORER: c_int = 0x0400_0000;
const SS_AUTODISARM: c_int = 1 << 31;
/// The words below a frame that the return uses.
const INTERRUPT_FRAME: usize = 40;

/// What the kernel pushes, below the extended state.
#[repr(C)]
struct Frame {
    restorer: usize,
    /// The start of a `ucontext_t`, up to the first word of its mask.
    context: [usize; offset_of!(ucontext_t, uc_sigmask) / 8 + 1],
    info: siginfo_t,
}

sealed_statics! {
    /// libc's way out of a handler. It never runs, but unwinders know it.
    static RESTORER: Word<usize> = Word::new(0);
    /// Whether the kernel can deliver onto a stack that a key closes.
    static IS_KEYED: Word<bool> = Word::new(false);
    /// The mask and the flags that were given with each handler.
    static SETTINGS: [Word<(u64, c_int)>; SIGNALS] = [const { Word::new((0, 0)) }; _];
}
sealed_statics! { large
    /// The thread pointer of each porch's thread, or 0.
    static OWNERS: [Word<usize>; PORCHES] = [const { Word::new(0) }; _];
}

global_asm!(
    include_str!("relay.s"),
    mask = sym keys::MASK,
    barred = sym keys::BARRED,
    arena = sym regions::ARENA,
    first_shift = const FIRST.ilog2(),
    stride_shift = const STRIDE.ilog2(),
    porches = const PORCHES,
    owners = sym OWNERS,
    restorer = sym RESTORER,
    red_zone = const RED_ZONE,
    workspace = const WORKSPACE,
    take_in = sym take_in,
    deliver = sym deliver,
    interrupt_frame = const INTERRUPT_FRAME,
    registers = const INTERRUPT_FRAME + offset_of!(Frame, context) + offset_of!(ucontext_t, uc_mcontext.gregs),
    state = const INTERRUPT_FRAME + offset_of!(Frame, context) + offset_of!(ucontext_t, uc_mcontext.fpregs),
    signal_mask = const INTERRUPT_FRAME + offset_of!(Frame, context) + offset_of!(ucontext_t, uc_sigmask),
    state_components = const STATE_COMPONENTS,
    set_mask = const libc::SYS_rt_sigprocmask,
    whole_mask = const libc::SIG_SETMASK,
);

unsafe extern "C" {
    fn polytope_signals_unblocked();
    fn polytope_signal_returned();
}

/// Whether the relay is in use.
pub fn is_on() -> bool {
    hardening::RELAYS_SIGNALS.get()
}

/// Starts the relay where the system allows it, and returns whether it is on. No other thread runs.
pub fn start(writer: &Writer) -> bool {
    // Before glibc 2.34, the threads' library installs handlers by calls of its own.
    let find = |libc: Object, name: &[u8]| libc.symbols().find(name);
    let libc = object::libc().filter(|&it| find(it, b"pthread_create").is_some());
    let Some((libc, original)) = libc.and_then(|it| Some((it, find(it, b"__libc_sigaction")?)))
    else {
        return false;
    };
    if !cpu::has_base_instructions() || cpu::has_shadow_stack() {
        return false;
    }
    RESTORER.set(writer, sys::kernel_action(libc::SIGSEGV, None).restorer);
    IS_KEYED.set(writer, sys::kernel_version() >= [6, 12]);
    hardening::RELAYS_SIGNALS.set(writer, true);
    let mut jump = *b"\xf3\x0f\x1e\xfa\x48\xb8........\xff\xe0"; // endbr64; mov rax, ...; jmp rax
    jump[6..14].copy_from_slice(&address!(set_action).to_le_bytes());
    // SAFETY: the function is longer than that, and its replacement has its signature.
    unsafe { Patcher::new(&libc).write(original, jump) };
    for signal in 1..SIGNALS as c_int {
        let action = sys::kernel_action(signal, None);
        if action.handler > libc::SIG_IGN {
            sys::kernel_action(signal, Some(&as_relayed(signal, action)));
        }
    }
    open_porch();
    true
}

/// Records an action with a handler, and returns the one that the kernel is to know.
fn as_relayed(signal: c_int, action: KernelAction) -> KernelAction {
    if local::get().in_vfork.get() {
        // The tables are the parent's, and `exec` is about to reset the handler.
        return KernelAction::default();
    }
    let (index, settings) = (signal as usize, (action.mask, action.flags as c_int));
    if action.handler != address!(entry) && action.handler != HANDLERS[index].get() {
        HANDLERS[index].set(&Writer::new(), action.handler);
    }
    if settings != SETTINGS[index].get() {
        SETTINGS[index].set(&Writer::new(), settings);
    }
    let flags = action.flags | (SA_ONSTACK | SA_SIGINFO | SA_RESTORER) as u64;
    KernelAction { handler: address!(entry), flags, restorer: RESTORER.get(), mask: u64::MAX }
}

/// Takes the place of `__libc_sigaction`, through which all of libc sets actions.
unsafe extern "C" fn set_action(
    signal: c_int,
    new: *const libc::sigaction,
    old: *mut libc::sigaction,
) -> c_int {
    let is_fixed = !new.is_null() && [libc::SIGKILL, libc::SIGSTOP].contains(&signal);
    let Some(settings) =
        SETTINGS.get(signal as usize).filter(|_| signal != 0 && !is_fixed).map(Word::get)
    else {
        return sys::with_errno(-libc::EINVAL as isize) as c_int;
    };
    // SAFETY: the caller's own arguments, each null or valid.
    unsafe {
        let new = new.as_ref().copied().map(|mut it| {
            let (handler, flags) = (it.sa_sigaction, u64::from((it.sa_flags | SA_RESTORER) as u32));
            let action = KernelAction {
                handler,
                flags,
                restorer: RESTORER.get(),
                mask: *mask::first_word(&mut it.sa_mask),
            };
            if handler > libc::SIG_IGN { as_relayed(signal, action) } else { action }
        });
        let before = sys::kernel_action(signal, new.as_ref());
        if let Some(old) = old.as_mut() {
            // A handler that has reset itself leaves its mask and flags behind.
            let was_relayed =
                before.mask.count_zeros() <= 2 && before.flags & SA_ONSTACK as u64 != 0;
            let (blocks, flags) =
                if was_relayed { settings } else { (before.mask, before.flags as c_int) };
            (old.sa_sigaction, old.sa_flags) = (before.handler, flags);
            *mask::first_word(&mut old.sa_mask) = blocks;
            old.sa_restorer =
                core::mem::transmute::<usize, Option<extern "C" fn()>>(before.restorer);
        }
    }
    0
}

fn porch(index: usize) -> Range<usize> {
    let end = regions::ARENA.get() + FIRST + (index + 1) * STRIDE;
    end - SIZE..end
}

fn porch_of(thread: usize) -> Option<usize> {
    OWNERS.iter().position(|it| it.get() == thread)
}

fn set_kernels_stack(start: usize, flags: c_int) {
    let stack = stack_t { ss_sp: start as Pointer, ss_flags: flags, ss_size: SIZE };
    // SAFETY: the kernel only reads the description.
    unsafe { sys::call(libc::SYS_sigaltstack, [&raw const stack as usize, 0]) };
}

/// The calling thread's porch, as the kernel knows it.
fn own_porch() -> Option<usize> {
    let mut stack = stack_t { ss_sp: null_mut(), ss_flags: 0, ss_size: 0 };
    // SAFETY: the kernel fills the description.
    unsafe { sys::call(libc::SYS_sigaltstack, [0, &raw mut stack as usize]) };
    Some((stack.ss_sp as usize).wrapping_sub(porch(0).start) / STRIDE).filter(|&it| it < PORCHES)
}

/// Gives the calling thread a porch, unless it has one.
pub fn open_porch() {
    if !is_on() || own_porch().is_some() {
        return;
    }
    let writer = Writer::new();
    let index =
        porch_of(0).unwrap_or_else(|| line::fatal("more than 32,768 threads under lockdown"));
    let Range { start, end } = porch(index);
    let key = if IS_KEYED.get() { keys::extra_key() } else { 0 };
    // SAFETY: the pages are fresh.
    let guard = || unsafe {
        sys::call(libc::SYS_pkey_mprotect, [start, SIZE, sys::READ_WRITE as usize, key])
    };
    if !sys::map_at(start, end - start, libc::PROT_NONE) || guard() != 0 {
        line::fatal("out of memory for a thread's signals");
    }
    OWNERS[index].set(&writer, cpu::thread_pointer());
    set_kernels_stack(start, 0);
    pool::watch();
}

/// Takes an ending thread's porch away, in the last round of its keys' destructors: the others may
/// still enter a partition.
pub fn retire() {
    const ROUNDS: u8 = 4;
    let Some(index) = is_on().then(own_porch).flatten() else { return };
    let round = &local::get().ending_round;
    round.update(|it| it.saturating_add(1));
    if round.get() < ROUNDS {
        return pool::watch();
    }
    set_kernels_stack(0, SS_DISABLE);
    OWNERS[index].set(&Writer::new(), 0);
    // SAFETY: no signal can arrive there any more.
    unsafe { sys::unmap(porch(index).start, SIZE) };
}

/// The program's alternate stack, as the kernel would describe it to code at `stack_pointer`.
fn believed_stack(stack_pointer: usize) -> stack_t {
    let (start, size, flags) = local::get().believed_stack.get();
    // A handler there may have called onto a private stack.
    let is_private = regions::in_home(stack_pointer).is_some();
    let last = if is_private { local::get().strand.shared.get() } else { stack_pointer };
    let is_on_it = flags & SS_AUTODISARM == 0 && last.wrapping_sub(start + 1) < size;
    let state = if size == 0 {
        SS_DISABLE
    } else if is_on_it {
        SS_ONSTACK
    } else {
        0
    };
    stack_t { ss_sp: start as Pointer, ss_flags: state | flags, ss_size: size }
}

/// The end of the program's alternate stack, if the handler of a relayed signal is to move there.
pub fn alternate_for(signal: c_int, context: &ucontext_t) -> Option<usize> {
    let stack_t { ss_sp, ss_flags, ss_size } = context.uc_stack;
    (SETTINGS[signal as usize % SIGNALS].get().1 & SA_ONSTACK != 0
        && ss_flags & !SS_AUTODISARM == 0)
        .then(|| (ss_sp as usize).wrapping_add(ss_size))
}

/// Does what `sigaltstack` would, for the stack that the program believes in.
///
/// # Safety
/// The arguments are null or valid.
pub unsafe extern "C" fn set_stack(new: *const stack_t, old: *mut stack_t) -> c_int {
    let before = believed_stack(sys::stack_pointer());
    // SAFETY: the caller's contract.
    if let Some(&stack_t { ss_sp, ss_flags, ss_size }) = unsafe { new.as_ref() } {
        let (mode, flags) = (ss_flags & !SS_AUTODISARM, ss_flags & SS_AUTODISARM);
        let error = match mode {
            _ if before.ss_flags & SS_ONSTACK != 0 => libc::EPERM,
            0 | SS_ONSTACK if ss_size < libc::MINSIGSTKSZ => libc::ENOMEM,
            0 | SS_ONSTACK | SS_DISABLE => 0,
            _ => libc::EINVAL,
        };
        if error != 0 {
            return sys::with_errno(-error as isize) as c_int;
        } else if !local::get().in_vfork.get() {
            open_porch();
            let stack =
                if mode == SS_DISABLE { (0, 0, flags) } else { (ss_sp as usize, ss_size, flags) };
            local::get().believed_stack.set(stack);
        }
    }
    // SAFETY: the caller's contract.
    unsafe { old.as_mut() }.into_iter().for_each(|old| *old = before);
    0
}

impl Frame {
    fn context(&mut self) -> &mut ucontext_t {
        // SAFETY: the rest of the frame and the extended state follow, and only the fields that the
        // kernel has are used.
        unsafe { &mut *core::ptr::from_mut(self).byte_add(offset_of!(Self, context)).cast() }
    }

    fn register(&mut self, number: c_int) -> usize {
        self.context().uc_mcontext.gregs[number as usize] as usize
    }

    fn pkru(&mut self) -> u32 {
        // SAFETY: the pointer is into the frame's state.
        keys::saved_pkru(self.context()).map_or(0, |saved| unsafe { *saved })
    }

    fn set_pkru(&mut self, value: u32) {
        keys::set_saved_pkru(self.context(), value);
    }
}

/// Where a frame has gone, and whether that is inside a hardened partition.
#[repr(C)]
struct Moved(*mut Frame, usize);

/// On the porch, with every key open and every signal blocked, moves the kernel's frame.
unsafe extern "C" fn take_in(frame: &mut Frame) -> Moved {
    let (start, state) =
        (core::ptr::from_mut(frame) as usize, frame.context().uc_mcontext.fpregs as usize);
    // SAFETY: the kernel has written the state.
    let size = state + unsafe { *((state + STATE_SIZE) as *const u32) } as usize - start;
    // The state must stay aligned to 64 bytes.
    let below = |top: usize| start.wrapping_add(top.wrapping_sub(start + size) & !63);
    let (stack_pointer, pkru) = (frame.register(REG_RSP), frame.pkru());
    let mut place = below(stack_pointer.wrapping_sub(RED_ZONE as usize + 16));

    // Code outside can open a key and have a signal arrive before the check that follows. So the stack
    // must also be this thread's, and free there.
    let partition =
        regions::in_home(stack_pointer).map(|it| it.0).filter(|&it| hardening::covers(Some(it)));
    let is_inside = partition.is_some_and(|it| keys::opens(pkru, it))
        && Head::above(place).is_some_and(|(head, lowest)| {
            head.is_own() && stack_pointer <= head.free_below() && lowest + 4 * WORKSPACE < place
        });
    frame.context().uc_stack = believed_stack(stack_pointer);
    let alternate = alternate_for(frame.info.si_signo, frame.context());
    if alternate.is_some() && frame.context().uc_stack.ss_flags & SS_AUTODISARM != 0 {
        local::get().believed_stack.set((0, 0, 0));
    }
    if !is_inside {
        if partition.is_some() {
            // The private stack has overflowed.
            frame.context().uc_mcontext.gregs[..REG_RSP as usize].fill(0);
            // SAFETY: the bytes are the state's registers, around its description and its header.
            unsafe {
                sys::erase(state + 32, 384);
                sys::erase(state + 576, start + size - state - 580);
            }
        }
        frame.set_pkru(pkru | keys::BARRED.get());
        gate::restart_admission(&mut frame.context().uc_mcontext.gregs);
        if let Some(end) = alternate {
            place = below(end);
            if place < frame.context().uc_stack.ss_sp as usize
                || regions::unowned_bytes(place..place + size) != size
            {
                sys::die(libc::SIGSEGV);
            }
        }
        let is_on_porch = place < porch(PORCHES).end && porch(0).start < place.wrapping_add(size);
        if is_on_porch || hardening::bytes_outside(place..place.wrapping_add(size)) != size {
            sys::die(libc::SIGSEGV);
        }
    }
    frame.context().uc_mcontext.fpregs = (place + state - start) as *mut _;
    // SAFETY: the place is free stack. If it is not mapped the kernel ends the process, as it would have.
    unsafe { sys::store(place, start, size) };
    Moved(place as *mut Frame, is_inside.into())
}

/// Runs the handler for a frame that lies where the kernel would have put it, and sets the rights
/// to go back with. Returns another frame to deliver instead, or null.
unsafe extern "C" fn deliver(frame: &mut Frame) -> *mut Frame {
    let (signal, before) = (frame.info.si_signo, frame.pkru());
    let (instruction, stack_pointer) = (frame.register(REG_RIP), frame.register(REG_RSP));
    // A signal that was waiting for the last one's return takes over its frame, or they would pile up.
    let returning = address!(polytope_signals_unblocked)..address!(polytope_signal_returned);
    let has_moved =
        hardening::inside().is_none() && alternate_for(signal, frame.context()).is_some();
    if returning.contains(&instruction)
        && !has_moved
        && ![libc::SIGSEGV, libc::SIGBUS].contains(&signal)
    {
        keys::write(before);
        // SAFETY: that code keeps its frame there.
        let outer = unsafe { &mut *((stack_pointer + INTERRUPT_FRAME) as *mut Frame) };
        outer.info = frame.info;
        outer.set_pkru(before);
        return outer;
    }

    let (blocks, flags) = SETTINGS[signal as usize % SIGNALS].get();
    let itself = if flags & SA_NODEFER == 0 { mask::bit(signal) } else { 0 };
    let stack = frame.context().uc_stack;
    sys::mask_signals(
        libc::SIG_SETMASK,
        *mask::first_word(&mut frame.context().uc_sigmask) | blocks | itself,
    );
    super::deliver(signal, &raw mut frame.info, frame.context());
    sys::mask_signals(libc::SIG_SETMASK, u64::MAX);
    if stack.ss_flags & SS_AUTODISARM != 0 {
        local::get().believed_stack.set((stack.ss_sp as usize, stack.ss_size, SS_AUTODISARM));
    }
    // The handler may change other libraries' keys. The runtime's own, it may only close.
    let (after, own) = (frame.pkru(), keys::MASK.get());
    keys::write(if keys::exceeds(after, before) { after & !own | before & own } else { after });
    null_mut()
}
