//! The functions that install handlers. The program sees its own.

use core::ffi::c_int;
use core::ptr::null_mut;

use libc::{SIG_ERR, SIG_IGN};

use super::{HANDLERS, SIGNALS, entry, is_the_programs, mask};
use crate::base::lock::Exclusive;
use crate::base::sealed::{Word, Writer};
use crate::base::{address, alias, sealed_statics, sys};
use crate::objects::next::next;

const SIG_HOLD: usize = 2;
/// The signals that the runtime may take over.
const OWNABLE: [c_int; 3] = [libc::SIGSEGV, libc::SIGTRAP, libc::SIGSYS];

sealed_statics! {
    // SAFETY: all zeros are the default action.
    /// What the program believes of the [`OWNABLE`] signals. The process lock guards it.
    static BELIEVED: [Word<libc::sigaction>; 3] = [const { Word::new(unsafe { core::mem::zeroed() }) }; _];
}

fn belief(signal: c_int) -> &'static Word<libc::sigaction> {
    &BELIEVED[OWNABLE.iter().position(|&other| other == signal).unwrap_or(0)]
}

/// The action that the program believes an owned signal to have.
pub fn believed(signal: c_int) -> libc::sigaction {
    let _exclusive = Exclusive::acquire();
    belief(signal).get()
}

/// Records the program's action for an owned signal, and gives the runtime's handler its stack and mask.
pub fn install(signal: c_int, believed: &libc::sigaction) {
    let mut real = *believed;
    let restarts = if is_function(believed.sa_sigaction) { believed.sa_flags } else { !0 };
    real.sa_sigaction = address!(entry);
    real.sa_flags = believed.sa_flags & libc::SA_ONSTACK
        | restarts & libc::SA_RESTART
        | libc::SA_SIGINFO
        | libc::SA_NODEFER;
    *mask::first_word(&mut real.sa_mask) &= !OWNABLE.iter().fold(0, |all, &it| all | mask::bit(it));
    let set_action = next!(sigaction);
    let writer = Writer::new();
    belief(signal).set(&writer, *believed);
    // SAFETY: the action is complete.
    unsafe { set_action(signal, &real, null_mut()) };
}

/// Makes a signal the runtime's, keeping what the program had for it.
pub fn take_over(signal: c_int) {
    if mask::OWNED.get() & mask::bit(signal) == 0 {
        // SAFETY: all zeros are a valid action, which is overwritten.
        let mut action = unsafe { core::mem::zeroed() };
        // SAFETY: as above.
        unsafe { sigaction(signal, core::ptr::null(), &mut action) };
        install(signal, &action);
        mask::OWNED.set(&Writer::new(), mask::OWNED.get() | mask::bit(signal));
    }
}

/// The owned signals that the program ignores.
pub fn ignored() -> impl Iterator<Item = c_int> {
    OWNABLE.into_iter().filter(|&it| {
        mask::OWNED.get() & mask::bit(it) != 0 && belief(it).get().sa_sigaction == SIG_IGN
    })
}

/// A `vfork` child shares the tables with its parent, but has handlers of its own.
fn passes_through(signal: c_int) -> bool {
    mask::owned() == 0
        || !is_the_programs(signal)
        || [libc::SIGKILL, libc::SIGSTOP].contains(&signal)
}

fn is_function(handler: usize) -> bool {
    handler > SIG_HOLD && handler != SIG_ERR && handler != address!(entry)
}

/// Wraps the handlers that were installed before the runtime was loaded.
pub fn adopt_handlers() {
    for signal in (1..SIGNALS as c_int).filter(|&it| is_the_programs(it)) {
        let mut action = sys::kernel_action(signal, None);
        if is_function(action.handler) {
            HANDLERS[signal as usize].set(&Writer::new(), action.handler);
            action.handler = address!(entry);
            sys::kernel_action(signal, Some(&action));
        }
    }
    super::wrap_internal_handler(super::SIGSETXID);
}

/// Records a handler, and returns the one that the kernel is to know and the one recorded before.
fn record(signal: c_int, handler: usize) -> (usize, usize) {
    let recorded = &HANDLERS[signal as usize];
    let before = recorded.get();
    if is_function(handler) && handler != before {
        recorded.set(&Writer::new(), handler);
    }
    (if is_function(handler) { address!(entry) } else { handler }, before)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sigaction(
    signal: c_int,
    new: *const libc::sigaction,
    old: *mut libc::sigaction,
) -> c_int {
    // SAFETY: the program's own arguments, each null or valid.
    unsafe {
        if passes_through(signal) {
            return next!(sigaction)(signal, new, old);
        }
        let mut copy = new.as_ref().copied();
        if mask::owned() & mask::bit(signal) != 0 {
            let before = believed(signal);
            copy.inspect(|action| install(signal, action));
            old.as_mut().into_iter().for_each(|old| *old = before);
            return 0;
        }
        let (handler, before) = record(signal, copy.map_or(libc::SIG_DFL, |it| it.sa_sigaction));
        copy.iter_mut().for_each(|action| action.sa_sigaction = handler);
        let result = next!(sigaction)(signal, copy.as_ref().map_or(new, core::ptr::from_ref), old);
        if let Some(old) =
            old.as_mut().filter(|old| result == 0 && old.sa_sigaction == address!(entry))
        {
            old.sa_sigaction = before;
        }
        result
    }
}

alias! {
    __sigaction => sigaction;
}

/// The older interfaces, which differ in the `flags` that they imply.
unsafe fn set_handler(
    signal: c_int,
    handler: usize,
    flags: c_int,
    real: unsafe extern "C" fn(c_int, usize) -> usize,
) -> usize {
    // SAFETY: the program's own arguments; all zeros are a valid action.
    unsafe {
        if passes_through(signal) || handler == SIG_ERR {
            return real(signal, handler);
        }
        if mask::owned() & mask::bit(signal) != 0 {
            let before = believed(signal).sa_sigaction;
            if handler != SIG_HOLD {
                install(
                    signal,
                    &libc::sigaction {
                        sa_sigaction: handler,
                        sa_flags: flags,
                        ..core::mem::zeroed()
                    },
                );
            }
            // Only `sigset` implies no flags, and it also blocks or unblocks the signal.
            let how = if handler == SIG_HOLD { libc::SIG_BLOCK } else { libc::SIG_UNBLOCK };
            let was_held =
                flags == 0 && mask::change(how, mask::bit(signal)) & mask::bit(signal) != 0;
            return if was_held { SIG_HOLD } else { before };
        }
        let (handler, before) = record(signal, handler);
        let old = real(signal, handler);
        if old == address!(entry) { before } else { old }
    }
}

macro_rules! handler_setters {
    ($($name:ident => $real:ident, $flags:expr;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(signal: c_int, handler: usize) -> usize {
            // SAFETY: the program's own arguments.
            unsafe { set_handler(signal, handler, $flags, next!($real)) }
        }
    )*};
}

handler_setters! {
    signal => signal, libc::SA_RESTART;
    bsd_signal => signal, libc::SA_RESTART;
    ssignal => signal, libc::SA_RESTART;
    sysv_signal => sysv_signal, libc::SA_RESETHAND | libc::SA_NODEFER;
    __sysv_signal => sysv_signal, libc::SA_RESETHAND | libc::SA_NODEFER;
    sigset => sigset, 0;
}

#[unsafe(no_mangle)]
extern "C" fn sigignore(number: c_int) -> c_int {
    // SAFETY: takes no pointer.
    -c_int::from(unsafe { signal(number, SIG_IGN) } == SIG_ERR)
}
