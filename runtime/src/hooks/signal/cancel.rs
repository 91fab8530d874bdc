//! Asynchronous cancellation that finds a thread inside the runtime.
//!
//! A gate that is between two stacks cannot be unwound. So the cancellation waits for the gate's
//! return, or for a timer to find the thread elsewhere.

use core::ffi::c_int;
use core::ptr::null_mut;

use libc::{siginfo_t, ucontext_t};

use crate::backend::hardening;
use crate::base::{address, local, sys};
use crate::objects::known;

const DEFERRED: c_int = 0;
const ASYNCHRONOUS: c_int = 1;
const RETRY_NANOSECONDS: usize = 200_000;

unsafe extern "C" {
    fn pthread_setcanceltype(kind: c_int, old: *mut c_int) -> c_int;
}

/// Handles libc's signal with its `handler`. Returns whether the cancellation was put off.
///
/// # Safety
/// The arguments are those of a signal handler.
pub unsafe fn handle(handler: usize, info: *mut siginfo_t, context: &mut ucontext_t) -> bool {
    let instruction = context.uc_mcontext.gregs[libc::REG_RIP as usize] as usize;
    let object = known::search(instruction).map(|it| it.1);
    // Anyone can send the signal and describe the unwinding, so a hardened partition's own code is
    // not unwound either.
    let is_inside = match hardening::inside() {
        Some(_) => !object.is_some_and(|it| it.is_system),
        None => object.is_some_and(|it| it.holds(address!(handle))),
    };
    let timer = &local::get().cancel_timer;
    // SAFETY: the caller's contract. libc installed the handler, and the kernel only reads the times.
    unsafe {
        if (*info).si_code == libc::SI_TIMER && timer.get() != 0 {
            if !is_inside {
                pthread_setcanceltype(ASYNCHRONOUS, null_mut());
            }
        } else {
            let mut kind = DEFERRED;
            if is_inside {
                pthread_setcanceltype(DEFERRED, &mut kind);
            }
            type Handler = extern "C" fn(c_int, *mut siginfo_t, &mut ucontext_t);
            core::mem::transmute::<usize, Handler>(handler)(super::SIGCANCEL, info, context);
            if kind == DEFERRED {
                return false;
            }
            let (mut event, mut number): (libc::sigevent, c_int) = (core::mem::zeroed(), -1);
            (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_THREAD_ID, super::SIGCANCEL);
            event.sigev_notify_thread_id = sys::call(libc::SYS_gettid, []) as c_int;
            let clock = libc::CLOCK_MONOTONIC as usize;
            sys::call(
                libc::SYS_timer_create,
                [clock, &raw const event as usize, &raw mut number as usize],
            );
            timer.set(number + 1);
        }
        let once = [0, 0, 0, RETRY_NANOSECONDS];
        sys::call(libc::SYS_timer_settime, [(timer.get() - 1) as usize, 0, once.as_ptr() as usize]);
    }
    true
}

/// Deletes an ending thread's timer.
pub fn retire() {
    if let timer @ 1.. = local::get().cancel_timer.take() {
        // SAFETY: takes no pointer.
        unsafe { sys::call(libc::SYS_timer_delete, [timer as usize - 1]) };
    }
}
