//! Exceptions, panics and thread cancellation that pass through a gate.
//!
//! The personality routines stop the unwinder at the return stub, as if the callee had returned.
//! The gate restores the caller's stack and rights in the usual way, and then throws on.
//!
//! The unwinder first searches for a handler with the thrower's rights. Where the frames beyond a
//! gate may be unreadable (another stack, or a library whose unwind data points into its
//! partition), the gate claims to be the handler, and the search starts again behind it.

use core::ffi::{CStr, c_int};

use super::{Frame, RDI};
use crate::backend::hardening;
use crate::backend::stacks::Head;
use crate::base::line::Line;
use crate::base::{address, line, local, sys};
use crate::model::partitions;
use crate::objects::next;
use crate::objects::next::next;

const SEARCH_PHASE: c_int = 1;
const HANDLER_FRAME: c_int = 4;
const HANDLER_FOUND: c_int = 6;
const INSTALL_CONTEXT: c_int = 7;
const CONTINUE_UNWIND: c_int = 8;

/// The personality of stubs whose callee runs on the caller's stack.
pub extern "C" fn same_stack_personality(
    _: c_int,
    actions: c_int,
    _: u64,
    exception: usize,
) -> c_int {
    stop(actions, exception, partitions::have_libraries())
}

/// The personality of stubs whose callee runs on another stack.
pub extern "C" fn other_stack_personality(
    _: c_int,
    actions: c_int,
    _: u64,
    exception: usize,
) -> c_int {
    if let Some(head) = hardened_head().filter(|_| actions & SEARCH_PHASE == 0) {
        head.exception.set(exception);
    }
    stop(actions, exception, true)
}

/// The personality of gates that go back by themselves, and never into a hardened partition.
pub extern "C" fn quick_personality(_: c_int, actions: c_int, _: u64, exception: usize) -> c_int {
    stop(actions, exception, true)
}

fn hardened_head() -> Option<&'static Head> {
    hardening::inside().and_then(|_| Head::above(sys::stack_pointer())).map(|it| it.0)
}

fn stop(actions: c_int, exception: usize, ends_search: bool) -> c_int {
    if actions & SEARCH_PHASE != 0 {
        return if ends_search { HANDLER_FOUND } else { CONTINUE_UNWIND };
    }
    local::get().search_again.set(actions & HANDLER_FRAME != 0);
    local::get().pending_exception.set(exception);
    INSTALL_CONTEXT
}

/// Stands for a pending exception where a cancellation was put off.
pub const CANCELLATION: usize = 1;

/// If an exception stopped at this gate, makes the frame continue by throwing it.
#[inline]
pub fn throw_if_pending(frame: &mut Frame) {
    if local::get().pending_exception.get() != 0 {
        frame.jump = address!(throw_pending);
    }
}

/// The same for a caller's frame that may be inside a hardened partition. An unwinder does what the
/// exception says, so only one that was thrown inside can go on there.
pub fn hand_over(frame: &mut Frame, is_from_inside: bool, is_to_inside: bool) {
    let pending = &local::get().pending_exception;
    let thrown = is_from_inside.then(hardened_head).flatten().map_or(0, |it| it.exception.take());
    if is_to_inside && thrown != 0 {
        pending.set(0);
        (frame.arguments[RDI], frame.jump) = (thrown, address!(throw));
    } else if is_to_inside && pending.get() > CANCELLATION {
        Line::new()
            .text("denied an exception from outside, which would unwind a hardened partition")
            .print();
        sys::die(libc::SIGSEGV)
    }
}

/// Throws the pending exception, in place of the gate's callee.
pub extern "C" fn throw_pending() -> ! {
    match local::get().pending_exception.replace(0) {
        // SAFETY: that is the value of PTHREAD_CANCELED. No frame here has anything to drop.
        CANCELLATION => unsafe { next!(pthread_exit)(usize::MAX) },
        exception => throw(exception),
    }
}

extern "C" fn throw(exception: usize) -> ! {
    if local::get().search_again.get() { raise(exception) } else { resume(exception) }
}

/// Calls a function of the unwinder or of the C++ library, if there is one.
fn call(library: &CStr, name: &CStr, exception: usize) {
    if let Some(function) = next::in_library(library, name.to_bytes(), library == c"libgcc_s.so.1")
    {
        // SAFETY: each of these functions takes the exception or nothing. No frame of the
        // runtime that they unwind has anything to drop.
        unsafe { core::mem::transmute::<usize, extern "C" fn(usize)>(function)(exception) };
    }
}

extern "C" fn resume(exception: usize) -> ! {
    call(c"libgcc_s.so.1", c"_Unwind_Resume", exception);
    line::fatal("an exception crossed a gate, and libgcc_s.so.1 is missing")
}

extern "C" fn raise(exception: usize) -> ! {
    call(c"libgcc_s.so.1", c"_Unwind_RaiseException", exception);
    call(c"libstdc++.so.6", c"__cxa_begin_catch", exception);
    call(c"libstdc++.so.6", c"_ZSt9terminatev", exception);
    line::fatal("an exception was not caught")
}
