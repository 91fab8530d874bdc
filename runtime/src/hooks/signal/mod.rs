//! Signal handlers start from the default rights.
//!
//! The kernel knows one handler, [`entry`]; the program's own are in the sealed tables. `entry`
//! first takes up the interrupted code's rights and then calls the handler through a gate, so a
//! signal is a crossing like any other, also when the handler jumps or throws out of it.

mod actions;
pub mod alternate;
pub mod cancel;
mod fault;
pub mod mask;
pub mod relay;

use core::arch::naked_asm;
use core::ffi::{CStr, c_int};
use core::mem::offset_of;

use libc::{siginfo_t, ucontext_t};
use polytope_abi::module::{Backend, RED_ZONE};

use crate::backend::strands::Link;
use crate::backend::{Interrupted, hardening, keys, strands};
use crate::base::sealed::{Word, Writer};
use crate::base::{address, local, sealed_statics, sys};
use crate::model::regions;
use crate::objects::object;
use crate::{IS_AUDIT, backend, gate, lockdown};

pub use actions::take_over;

/// libc's own signals, for thread cancellation and for changing every thread's user.
pub const SIGCANCEL: c_int = 32;
pub const SIGSETXID: c_int = 33;
const SIGNALS: usize = 65;

sealed_statics! {
    /// The program's handlers.
    static HANDLERS: [Word<usize>; SIGNALS] = [const { Word::new(0) }; _];
}

/// Whether a number is that of a signal which libc leaves to the program.
fn is_the_programs(signal: c_int) -> bool {
    (1..SIGNALS as c_int).contains(&signal) && ![SIGCANCEL, SIGSETXID].contains(&signal)
}

/// Takes over the runtime's signals, and the handlers that are installed already.
pub fn initialise() {
    take_over(libc::SIGSEGV);
    if IS_AUDIT {
        take_over(libc::SIGTRAP);
        take_over(libc::SIGSYS);
    }
    if !object::is_starting() {
        actions::adopt_handlers();
    }
}

/// Runs `start`, which starts another program, with the mask that this one believes in. If that
/// program `replaces` this one, it also inherits which signals are ignored.
pub fn as_believed(replaces: bool, start: impl FnOnce() -> usize) -> usize {
    let is_child = local::get().in_vfork.get();
    let ignored = || {
        actions::ignored().filter(|&it| {
            replaces && (!is_child || sys::kernel_action(it, None).handler == address!(entry))
        })
    };
    // The filters raise SIGSYS in calls that libc makes on the way to a child.
    let has_blocked = mask::realise(if replaces { u64::MAX } else { mask::bit(libc::SIGSEGV) });
    let ignoring = sys::KernelAction { handler: libc::SIG_IGN, ..sys::KernelAction::default() };
    ignored().for_each(|signal| _ = sys::kernel_action(signal, Some(&ignoring)));
    let result = start();
    ignored()
        .filter(|_| !is_child)
        .for_each(|signal| actions::install(signal, &actions::believed(signal)));
    if has_blocked {
        mask::adopt();
    }
    result
}

/// Lets one of libc's own handlers run with the rights that it interrupts.
pub fn wrap_internal_handler(signal: c_int) {
    if backend::chosen() == Backend::Auto || HANDLERS[signal as usize].get() != 0 {
        return;
    }
    let writer = Writer::new();
    let mut action = sys::kernel_action(signal, None);
    if action.handler > libc::SIG_IGN && action.handler != address!(entry) {
        HANDLERS[signal as usize].set(&writer, action.handler);
        action.handler = address!(entry);
        sys::kernel_action(signal, Some(&action));
    }
}

/// Has the threads that were there first unblock the runtime's signals, and take up the default
/// rights to new keys. libc's signal for changing user serves, since no program can block it.
pub fn announce(has_new_keys: bool) {
    if sys::is_single_threaded() || HANDLERS[SIGSETXID as usize].get() == 0 {
        return;
    }
    let Some(threads) = sys::open(libc::AT_FDCWD, c"/proc/self/task", libc::O_RDONLY) else {
        return;
    };
    // SAFETY: all zeros are valid details, which the kernel only reads.
    unsafe {
        let mut info: siginfo_t = core::mem::zeroed();
        (info.si_code, info.si_errno) = (libc::SI_QUEUE, has_new_keys.into());
        let [process, own] =
            [libc::SYS_getpid, libc::SYS_gettid].map(|it| sys::call(it, []) as usize);
        sys::each_entry(threads, &mut |name| {
            let thread = sys::number(name.to_bytes(), 10) as usize;
            // The signal may cut a wait short, so it goes only where it is needed.
            if thread != own
                && (has_new_keys
                    || real_mask(threads, name).is_none_or(|it| it & mask::owned() != 0))
            {
                let arguments = [process, thread, SIGSETXID as usize, &raw const info as usize];
                sys::call(libc::SYS_rt_tgsigqueueinfo, arguments);
            }
        });
    }
    sys::close(threads);
}

fn real_mask(threads: i32, thread: &CStr) -> Option<u64> {
    let (folder, mut buffer) = (sys::open(threads, thread, libc::O_PATH)?, [0; 4096]);
    let status = sys::read_file(folder, c"status", &mut buffer);
    sys::close(folder);
    status?
        .split(|&byte| byte == b'\n')
        .find_map(|line| Some(sys::number(line.strip_prefix(b"SigBlk:\t")?, 16)))
}

/// The kernel starts a handler with every key closed, so this opens them before it touches a
/// private stack. [`deliver`] closes them again at once.
#[unsafe(naked)]
unsafe extern "C" fn entry() {
    naked_asm!(
        ".cfi_startproc",
        "endbr64",
        // The kernel has saved them, and a handler must not find them here.
        ".irp register, ebx, ebp, ecx, r8d, r9d, r10d, r11d, r12d, r13d, r14d, r15d",
        "xor \\register, \\register",
        ".endr",
        "cmp byte ptr [rip + {relays}], 0",
        "jne polytope_relay",
        "cmp dword ptr [rip + {mask}], 0",
        "je {deliver}",
        "mov r8, rdx",
        "xor ecx, ecx",
        "2: rdpkru",
        "or eax, [rip + {mask}]",
        "xor eax, [rip + {all_open}]",
        "wrpkru",
        "not eax",
        "and eax, [rip + {mask}]",
        "cmp eax, [rip + {all_open}]",
        "jne 2b",
        "mov rdx, r8",
        "jmp {deliver}",
        ".cfi_endproc",
        relays = sym hardening::RELAYS_SIGNALS,
        mask = sym keys::MASK,
        all_open = sym keys::ALL_OPEN,
        deliver = sym deliver,
    )
}

/// On x86-64 the kernel passes all three arguments, with or without `SA_SIGINFO`.
extern "C" fn deliver(signal: c_int, info: *mut siginfo_t, context: &mut ucontext_t) {
    let local = local::get();
    let hint = local.state_hint.get();
    let mut pending = (local.pending_exception.replace(0), local.search_again.get());
    let mut interrupted = Interrupted::resume(context);
    let handler = HANDLERS[signal as usize % SIGNALS].get();
    // SAFETY: the kernel filled the details in, and libc installed its handlers for these arguments.
    unsafe {
        match signal {
            _ if mask::OWNED.get() & mask::bit(signal) != 0 => {
                fault::handle(signal, info, context, &mut interrupted)
            }
            SIGSETXID if (*info).si_code == libc::SI_QUEUE => {
                let real = mask::first_word(&mut context.uc_sigmask);
                *real |= local.blocked.get();
                mask::believe(real);
                if (*info).si_errno != 0 {
                    keys::reset_new(context);
                }
            }
            SIGCANCEL => {
                if cancel::handle(handler, info, context) && pending.0 == 0 {
                    pending.0 = gate::unwinding::CANCELLATION;
                }
            }
            // Anyone can install a handler for this signal, so it must not run inside.
            SIGSETXID if hardening::inside().is_some() => {
                call_handler(handler, signal, info, context)
            }
            SIGSETXID => {
                type Handler = extern "C" fn(c_int, *mut siginfo_t, &mut ucontext_t);
                core::mem::transmute::<usize, Handler>(handler)(signal, info, context);
            }
            _ => run_handler(handler, signal, 0, info, context),
        }
    }
    interrupted.restore();
    local.state_hint.set(hint);
    local.pending_exception.set(pending.0);
    local.search_again.set(pending.1);
}

/// Calls one of the program's handlers, which believes that `blocks` are blocked too. It sees the
/// believed mask in its context, and may change that.
fn run_handler(
    handler: usize,
    signal: c_int,
    blocks: u64,
    info: *mut siginfo_t,
    context: &mut ucontext_t,
) {
    let blocked = &local::get().blocked;
    // A wait with a mask of its own goes back to really blocked signals, and counts on that.
    let really = *mask::first_word(&mut context.uc_sigmask) & mask::owned() & !blocked.get();
    *mask::first_word(&mut context.uc_sigmask) |= blocked.get();
    blocked.set(blocked.get() | blocks & mask::owned());
    mask::adopt();
    call_handler(handler, signal, info, context);
    let restored = mask::first_word(&mut context.uc_sigmask);
    let kept = *restored & really;
    mask::believe(restored);
    *restored |= kept;
    blocked.set(blocked.get() & !kept);
}

/// Calls a handler in the default state.
fn call_handler(handler: usize, signal: c_int, info: *mut siginfo_t, context: &mut ucontext_t) {
    let context_address = core::ptr::from_mut(context) as usize;
    let interrupted_at = context.uc_mcontext.gregs[libc::REG_RSP as usize] as usize;
    local::get().alternate_stack.set((context.uc_stack.ss_sp as usize, context.uc_stack.ss_size));
    let interrupted_stack = regions::stack_owner(interrupted_at);
    // SAFETY: the program installed the handler. The link lies below the interrupted code's red
    // zone, on a stack that its rights open, and nothing else uses that stack meanwhile.
    unsafe {
        if regions::stack_owner(context_address).is_some() {
            call_with_copy(handler, signal, *info, context);
        } else if interrupted_stack.is_some()
            && !hardening::covers(interrupted_stack)
            && is_mapped_stack(interrupted_at)
        {
            // On the alternate stack, the handler must not reuse the interrupted private one.
            let link =
                ((interrupted_at - RED_ZONE as usize - size_of::<Link>()) & !15) as *mut Link;
            let state = backend::current();
            strands::current().push(interrupted_stack, link);
            gate::polytope_call_reset(signal as usize, info as usize, context_address, handler);
            backend::set_with_stacks(state);
            strands::current().pop(interrupted_stack, link);
            backend::set(state);
        } else {
            gate::polytope_call_reset(signal as usize, info as usize, context_address, handler);
        }
    }
}

/// False after a stack overflow.
fn is_mapped_stack(stack_pointer: usize) -> bool {
    regions::find(stack_pointer - sys::PAGE).is_some()
}

/// The signal frame lies on a private stack, so the handler gets a copy on the shared one.
unsafe fn call_with_copy(handler: usize, signal: c_int, info: siginfo_t, context: &mut ucontext_t) {
    /// What the kernel's `ucontext` shares with libc's: all up to the first word of the mask.
    const SHARED_BYTES: usize = offset_of!(ucontext_t, uc_sigmask) + 8;
    let (original, vectors) =
        (core::ptr::from_mut(context).cast::<u8>(), context.uc_mcontext.fpregs);
    // Under lockdown the handler learns only where the code was, and changes only the mask.
    let is_hidden = lockdown::is_on();
    // SAFETY: all zeros are a valid context, and the copy lives until the handler has returned.
    unsafe {
        let mut copy: ucontext_t = core::mem::zeroed();
        original.copy_to((&raw mut copy).cast(), SHARED_BYTES);
        if is_hidden {
            let registers = copy.uc_mcontext.gregs.iter_mut().enumerate();
            registers.filter(|it| it.0 != libc::REG_RIP as usize).for_each(|(_, it)| *it = 0);
        }
        // libc's structure has room for the legacy state after those bytes.
        const STATE: usize = SHARED_BYTES.next_multiple_of(128) + 48;
        const _: () = assert!(STATE + size_of::<libc::_libc_fpstate>() <= size_of::<ucontext_t>());
        strands::current().sharing(relay::alternate_for(signal, context), (copy, info), |shared| {
            let (copy, info) = (&raw mut (*shared).0, &raw mut (*shared).1);
            (*copy).uc_mcontext.fpregs = copy.byte_add(STATE).cast();
            gate::polytope_call_reset(signal as usize, info as usize, copy as usize, handler);
            let first = if is_hidden { offset_of!(ucontext_t, uc_sigmask) } else { 0 };
            original.add(first).copy_from(copy.cast::<u8>().add(first), SHARED_BYTES - first);
        });
    }
    context.uc_mcontext.fpregs = vectors;
}
