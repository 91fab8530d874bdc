//! Signal handlers start from the default rights.
//!
//! The kernel knows one handler, [`entry`]; the program's own are in the sealed tables. `entry`
//! first takes up the interrupted code's rights and then calls the handler through a gate, so a
//! signal is a crossing like any other, also when the handler jumps or throws out of it.

mod actions;
pub mod alternate;
mod fault;

use core::arch::naked_asm;
use core::ffi::c_int;
use core::mem::offset_of;

use libc::{siginfo_t, ucontext_t};
use polytope_abi::module::{Backend, RED_ZONE};

use crate::backend::{self, Interrupted, keys};
use crate::gate::{self, address};
use crate::sealed;
use crate::stacks::{self, Link};
use crate::{local, sys};

/// libc's own signals, for thread cancellation and for changing every thread's user.
pub const SIGCANCEL: c_int = 32;
pub const SIGSETXID: c_int = 33;
const SIGNALS: usize = 65;
/// The signals that the runtime takes over: the first always, the others in audit builds.
const OWNED: [c_int; 3] = [libc::SIGSEGV, libc::SIGTRAP, libc::SIGSYS];

/// The program's handlers.
#[repr(C)]
pub struct Tables {
    handlers: [usize; SIGNALS],
    /// Whether each handler's mask would block SIGSEGV.
    masks_segv: [bool; SIGNALS],
    /// What the program believes of the [`OWNED`] signals.
    believed: [libc::sigaction; OWNED.len()],
}

/// The position of a signal whose real handler is always the runtime's.
fn owned(signal: c_int) -> Option<usize> {
    OWNED
        .iter()
        .position(|&other| other == signal)
        .filter(|_| owned_mask() & 1 << (signal - 1) != 0)
}

/// The signals that are never really blocked.
fn owned_mask() -> u64 {
    let count = if crate::IS_AUDIT { OWNED.len() } else { 1 };
    OWNED[..count].iter().fold(0, |mask, signal| mask | 1 << (signal - 1))
}

/// The part of a signal set that the kernel uses.
pub fn first_word(set: &mut libc::sigset_t) -> &mut u64 {
    // SAFETY: a set is an array of words.
    unsafe { &mut *core::ptr::from_mut(set).cast() }
}

/// Takes over SIGSEGV, and the handlers that are installed already.
pub fn initialise() {
    if !crate::loader::is_starting() {
        actions::adopt_handlers();
    }
    for signal in OWNED.into_iter().filter(|&signal| owned(signal).is_some()) {
        fault::install(signal, &actions::query(signal));
    }
    unblock_owned();
}

/// Lets the runtime's signals through to the calling thread, whatever the program believes.
pub fn unblock_owned() {
    if sys::mask_signals(libc::SIG_UNBLOCK, owned_mask()) & 1 << (libc::SIGSEGV - 1) != 0 {
        local::get().segv_masked.set(true);
    }
}

/// Lets one of libc's own handlers run with the rights that it interrupts.
pub fn wrap_internal_handler(signal: c_int) {
    if backend::chosen() != Backend::Keys || sealed::get().signals.handlers[signal as usize] != 0 {
        return;
    }
    sealed::update(|tables| {
        let mut action = sys::kernel_action(signal, None);
        if action.handler > libc::SIG_IGN && action.handler != address!(entry) {
            tables.signals.handlers[signal as usize] = action.handler;
            action.handler = address!(entry);
            sys::kernel_action(signal, Some(&action));
        }
    });
}

/// Has every other thread take up the default rights to keys that are new. libc's signal for
/// changing user serves, since no program can block it.
pub fn announce_keys() {
    if sealed::get().signals.handlers[SIGSETXID as usize] == 0 {
        return;
    }
    let Some(threads) = sys::open(libc::AT_FDCWD, c"/proc/self/task", libc::O_RDONLY) else {
        return;
    };
    // SAFETY: all zeros are valid details, which the kernel only reads.
    unsafe {
        let mut info: siginfo_t = core::mem::zeroed();
        info.si_code = libc::SI_QUEUE;
        let [process, own] =
            [libc::SYS_getpid, libc::SYS_gettid].map(|it| sys::call(it, []) as usize);
        sys::each_entry(threads, &mut |name| {
            let digits = name.to_bytes().iter();
            let thread = digits.fold(0, |number, digit| 10 * number + usize::from(digit & 15));
            if thread != own {
                let arguments = [process, thread, SIGSETXID as usize, &raw const info as usize];
                sys::call(libc::SYS_rt_tgsigqueueinfo, arguments);
            }
        });
    }
    sys::close(threads);
}

/// The kernel starts a handler with every key closed, so this opens them before it touches a
/// private stack. [`deliver`] closes them again at once.
#[unsafe(naked)]
unsafe extern "C" fn entry() {
    naked_asm!(
        ".cfi_startproc",
        "endbr64",
        "cmp dword ptr [rip + {sealed} + {mask}], 0",
        "je {deliver}",
        "mov r8, rdx",
        "xor ecx, ecx",
        "2: rdpkru",
        "or eax, [rip + {sealed} + {mask}]",
        "xor eax, [rip + {sealed} + {all_open}]",
        "wrpkru",
        "not eax",
        "and eax, [rip + {sealed} + {mask}]",
        "cmp eax, [rip + {sealed} + {all_open}]",
        "jne 2b",
        "mov rdx, r8",
        "jmp {deliver}",
        ".cfi_endproc",
        sealed = sym sealed::STORAGE,
        mask = const keys::MASK_OFFSET,
        all_open = const keys::ALL_OPEN_OFFSET,
        deliver = sym deliver,
    )
}

/// On x86-64 the kernel passes all three arguments, with or without `SA_SIGINFO`.
extern "C" fn deliver(signal: c_int, info: *mut siginfo_t, context: &mut ucontext_t) {
    let local = local::get();
    let hint = local.state_hint.get();
    let pending = (local.pending_exception.replace(0), local.search_again.get());
    let mut interrupted = Interrupted::resume(context);
    let handler = sealed::get().signals.handlers[signal as usize % SIGNALS];
    match signal {
        _ if owned(signal).is_some() => fault::handle(signal, info, context, &mut interrupted),
        // SAFETY: the kernel filled it in.
        SIGSETXID if unsafe { (*info).si_code } == libc::SI_QUEUE => keys::reset_new(context),
        // SAFETY: libc installed the handler, for these arguments.
        SIGCANCEL | SIGSETXID => unsafe {
            type Handler = extern "C" fn(c_int, *mut siginfo_t, &mut ucontext_t);
            core::mem::transmute::<usize, Handler>(handler)(signal, info, context);
        },
        _ => run_handler(handler, signal, info, context),
    }
    interrupted.restore();
    local.state_hint.set(hint);
    local.pending_exception.set(pending.0);
    local.search_again.set(pending.1);
}

/// Calls one of the program's handlers in the default state.
fn run_handler(handler: usize, signal: c_int, info: *mut siginfo_t, context: &mut ucontext_t) {
    let context_address = core::ptr::from_mut(context) as usize;
    let interrupted_at = context.uc_mcontext.gregs[libc::REG_RSP as usize] as usize;
    // `sigsuspend` and its kin bring masks that the runtime has not seen.
    sys::mask_signals(libc::SIG_UNBLOCK, owned_mask());
    local::get().alternate_stack.set((context.uc_stack.ss_sp as usize, context.uc_stack.ss_size));
    // SAFETY: the program installed the handler. The link lies below the interrupted code's red
    // zone, on a stack that its rights open, and nothing else uses that stack meanwhile.
    unsafe {
        if stacks::owner(context_address).is_some() {
            let frame = SignalFrame { handler, signal, info, context };
            run_on_shared_stack(&frame);
        } else if stacks::owner(interrupted_at).is_some() && is_mapped_stack(interrupted_at) {
            // On the alternate stack, the handler must not reuse the interrupted private one.
            let link =
                ((interrupted_at - RED_ZONE as usize - size_of::<Link>()) & !15) as *mut Link;
            let state = backend::current();
            stacks::strand().push(link);
            gate::polytope_call_reset(signal as usize, info as usize, context_address, handler);
            backend::set_with(state, sealed::get().with_private_stacks);
            stacks::strand().pop(link);
            backend::set(state);
        } else {
            gate::polytope_call_reset(signal as usize, info as usize, context_address, handler);
        }
    }
}

/// False after a stack overflow.
fn is_mapped_stack(stack_pointer: usize) -> bool {
    crate::regions::find(stack_pointer - sys::PAGE).is_some()
}

struct SignalFrame<'a> {
    handler: usize,
    signal: c_int,
    info: *mut siginfo_t,
    context: &'a mut ucontext_t,
}

/// The kernel put the signal frame on a private stack, so the handler gets a copy.
unsafe fn run_on_shared_stack(frame: &SignalFrame) {
    /// What the kernel's `ucontext` shares with libc's: all up to the first word of the mask.
    const SHARED_BYTES: usize = offset_of!(ucontext_t, uc_sigmask) + 8;

    unsafe extern "C" fn with_copy(frame: *const SignalFrame) {
        let state = backend::current();
        let owner = stacks::owner(frame as usize);
        let rights = stacks::rights_to(owner);
        // SAFETY: the frame outlives this call, and its stack is open whenever it is touched.
        unsafe {
            let mut copy: ucontext_t = core::mem::zeroed();
            let mut vectors: libc::_libc_fpstate = core::mem::zeroed();
            let (handler, signal, mut info, original) = backend::with_rights(state, rights, || {
                let original = core::ptr::from_ref::<ucontext_t>((*frame).context).cast_mut();
                original.cast::<u8>().copy_to((&raw mut copy).cast(), SHARED_BYTES);
                ((*frame).handler, (*frame).signal, *(*frame).info, original)
            });
            let original_vectors = core::mem::replace(&mut copy.uc_mcontext.fpregs, &mut vectors);
            type Handler = extern "C" fn(c_int, &mut siginfo_t, &mut ucontext_t);
            core::mem::transmute::<usize, Handler>(handler)(signal, &mut info, &mut copy);
            copy.uc_mcontext.fpregs = original_vectors;
            backend::with_rights(state, rights, || {
                original.cast::<u8>().copy_from((&raw const copy).cast(), SHARED_BYTES);
            });
        }
    }
    // SAFETY: `with_copy` takes the frame.
    unsafe {
        gate::polytope_call_reset(core::ptr::from_ref(frame) as usize, 0, 0, address!(with_copy))
    };
}
