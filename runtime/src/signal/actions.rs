//! The functions that install handlers and block signals.
//!
//! The program sees its own handlers and masks. SIGSEGV is never really blocked, because the
//! kernel would then end a denied thread without a word.

use core::ffi::c_int;

use libc::{SIG_ERR, SIG_IGN, SIGSEGV, sigset_t};
use polytope_abi::module::Backend;

use super::{SIGNALS, entry, fault, first_word, owned, owned_mask};
use crate::gate::address;
use crate::next::{alias, next};
use crate::{backend, local, sealed, sys};

const SIG_HOLD: usize = 2;

/// The kernel's action for a signal.
pub fn query(signal: c_int) -> libc::sigaction {
    // SAFETY: all zeros are a valid action, which libc overwrites.
    unsafe {
        let mut action = core::mem::zeroed();
        next!(sigaction)(signal, core::ptr::null(), &mut action);
        action
    }
}

/// Adds SIGSEGV to a set or removes all owned signals, and returns whether SIGSEGV was there.
pub fn put_segv(set: &mut sigset_t, is_member: bool) -> bool {
    const BIT: u64 = 1 << (SIGSEGV - 1);
    let word = first_word(set);
    let was_member = *word & BIT != 0;
    *word = if is_member { *word | BIT } else { *word & !owned_mask() };
    was_member
}

/// A `vfork` child shares the tables with its parent, but has handlers of its own.
fn passes_through(signal: c_int) -> bool {
    backend::chosen() == Backend::Auto
        || local::get().in_vfork.get()
        || !(1..SIGNALS as c_int).contains(&signal)
}

fn is_function(handler: usize) -> bool {
    handler > SIG_HOLD && handler != SIG_ERR && handler != address!(entry)
}

/// Wraps the handlers that were installed before the runtime was loaded.
pub fn adopt_handlers() {
    for signal in (1..SIGNALS as c_int).filter(|&signal| owned(signal).is_none()) {
        let action = query(signal);
        if is_function(action.sa_sigaction) {
            // SAFETY: the action is the one in force.
            unsafe { sigaction(signal, &action, core::ptr::null_mut()) };
        }
    }
    super::wrap_internal_handler(super::SIGSETXID);
}

/// Runs `install` with the handler that the kernel is to know, and returns what the program
/// believed before: its handler, and whether that blocked SIGSEGV.
fn record(
    signal: c_int,
    handler: usize,
    masks_segv: bool,
    install: impl FnOnce(usize),
) -> (usize, bool) {
    let index = signal as usize;
    let tables = &sealed::get().signals;
    let believed = (tables.handlers[index], tables.masks_segv[index]);
    if !is_function(handler) {
        install(handler);
        return believed;
    }
    if believed != (handler, masks_segv) {
        sealed::update(|tables| {
            tables.signals.handlers[index] = handler;
            tables.signals.masks_segv[index] = masks_segv;
        });
    }
    install(address!(entry));
    believed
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
        let mut new = new.as_ref().copied();
        if let Some(index) = owned(signal) {
            let believed = sealed::get().signals.believed[index];
            new.inspect(|action| fault::install(signal, action));
            if let Some(old) = old.as_mut() {
                *old = believed;
            }
            return 0;
        }
        let handler = new.map_or(libc::SIG_DFL, |action| action.sa_sigaction);
        let masks_segv = is_function(handler)
            && new.as_mut().is_some_and(|action| put_segv(&mut action.sa_mask, false));
        let mut result = 0;
        let believed = record(signal, handler, masks_segv, |handler| {
            let action = new.as_mut().map_or(core::ptr::null(), |action| {
                action.sa_sigaction = handler;
                &raw const *action
            });
            result = next!(sigaction)(signal, action, old);
        });
        if let Some(old) =
            old.as_mut().filter(|old| result == 0 && old.sa_sigaction == address!(entry))
        {
            old.sa_sigaction = believed.0;
            put_segv(&mut old.sa_mask, believed.1);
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
        if let Some(index) = owned(signal) {
            let believed = sealed::get().signals.believed[index].sa_sigaction;
            if handler <= SIG_IGN || is_function(handler) {
                fault::install(
                    signal,
                    &libc::sigaction {
                        sa_sigaction: handler,
                        sa_flags: flags,
                        ..core::mem::zeroed()
                    },
                );
            }
            return believed;
        }
        let mut old = SIG_ERR;
        let believed = record(signal, handler, false, |handler| old = real(signal, handler));
        if old == address!(entry) { believed.0 } else { old }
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
unsafe extern "C" fn pthread_sigmask(
    how: c_int,
    new: *const sigset_t,
    old: *mut sigset_t,
) -> c_int {
    // SAFETY: the program's own arguments, each null or valid.
    unsafe {
        if passes_through(SIGSEGV) {
            return next!(pthread_sigmask)(how, new, old);
        }
        let masked = &local::get().segv_masked;
        let was_masked = masked.get();
        let mut new = new.as_ref().copied();
        let names_segv = new.as_mut().map(|set| put_segv(set, false));
        let real_set = new.as_ref().map_or(core::ptr::null(), core::ptr::from_ref);
        let result = next!(pthread_sigmask)(how, real_set, old);
        if result != 0 {
            return result;
        }
        match (how, names_segv) {
            (libc::SIG_SETMASK, Some(named)) => masked.set(named),
            (_, Some(true)) => masked.set(how == libc::SIG_BLOCK),
            _ => {}
        }
        if let Some(old) = old.as_mut() {
            put_segv(old, was_masked);
        }
        0
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sigprocmask(how: c_int, new: *const sigset_t, old: *mut sigset_t) -> c_int {
    // SAFETY: the program's own arguments.
    match unsafe { pthread_sigmask(how, new, old) } {
        0 => 0,
        error => {
            sys::set_errno(error);
            -1
        }
    }
}
