//! Functions that libc runs on threads of its own (`SIGEV_THREAD`) start from the default rights.

use core::ffi::c_int;
use core::ptr::NonNull;

use libc::sigevent;
use polytope_abi::module::Backend;

use crate::backend::pages;
use crate::base::{Pointer, address, line, local, sealed};
use crate::gate::callbacks;
use crate::hooks::signal::mask;
use crate::model::state::Row;
use crate::objects::next;
use crate::objects::next::{Name, next};
use crate::{backend, gate};

/// Where a `sigevent` holds the function, in a union that the `libc` crate leaves out.
const FUNCTION_OFFSET: usize = 16;

/// Prepares for a thread that libc is about to start.
pub fn expect_threads() {
    sealed::expect_threads();
    if backend::chosen() == Backend::Pages {
        pages::start_counting();
    }
}

/// A timer's thread starts with every signal blocked, and would be denied without a word.
unsafe extern "C" fn notify(value: usize, _: usize, _: usize, function: usize) {
    local::get().blocked.set(0);
    mask::adopt();
    // SAFETY: the program's function takes the value.
    unsafe { gate::polytope_call_fourth(value, 0, 0, function) };
}

/// Has the event's function, if it has one, called through a gate.
pub fn redirect(event: &mut sigevent) {
    if event.sigev_notify == libc::SIGEV_THREAD && backend::chosen() != Backend::Auto {
        expect_threads();
        // SAFETY: this kind of event has a function there.
        let function = unsafe { &mut *core::ptr::from_mut(event).byte_add(FUNCTION_OFFSET).cast() };
        if !callbacks::is_stub(*function) {
            *function = callbacks::bind(*function, Row::RESET, notify)
                .unwrap_or_else(|| line::fatal("too many distinct notification functions"));
        }
    }
}

/// Runs `call` with a redirected copy, in the ordinary heap, of an event that may be null.
///
/// # Safety
/// `event` is the program's own argument.
pub unsafe fn with_copy(
    event: *const sigevent,
    call: impl FnOnce(*const sigevent) -> c_int,
) -> c_int {
    // SAFETY: the caller's contract. The block has room, and libc keeps no pointer to it.
    unsafe {
        let Some(mut event) = event.as_ref().copied() else { return call(event) };
        redirect(&mut event);
        let Some(copy) = NonNull::new(next!(malloc)(size_of::<sigevent>()).cast::<sigevent>())
        else {
            return -1;
        };
        copy.write(event);
        let result = call(copy.as_ptr());
        next!(free)(copy.as_ptr().cast());
        result
    }
}

/// Calls a hidden function in the default state, so that a thread which it starts has no rights.
///
/// # Safety
/// The arguments are the function's, and the first is an `int` if there are four.
pub unsafe fn without_rights(name: Name, [first, second, third, fourth]: [usize; 4]) -> c_int {
    unsafe extern "C" fn with_four(packed: usize, second: usize, fourth: usize) -> usize {
        let name = if packed & 0x100 != 0 {
            Name::getaddrinfo_a
        } else if packed & 0x200 != 0 {
            Name::lio_listio_old
        } else {
            Name::lio_listio
        };
        // SAFETY: these are the function's arguments.
        unsafe { next::call(name, [packed & 0xff, second, packed >> 32, fourth, 0, 0]) }
    }
    // The gate passes three arguments, so a list's mode and count travel together.
    let which = match name {
        Name::getaddrinfo_a => 0x100,
        Name::lio_listio_old => 0x200,
        Name::lio_listio => 0,
        // SAFETY: the caller's contract.
        _ => {
            return unsafe { gate::polytope_call_reset(first, second, third, next::require(name)) }
                as c_int;
        }
    };
    let packed = first.min(0xff) | which | third << 32;
    // SAFETY: as above.
    unsafe { gate::polytope_call_reset(packed, second, fourth, address!(with_four)) as c_int }
}

// The threads behind timers and queues touch nothing that the program passes in.

#[unsafe(no_mangle)]
unsafe extern "C" fn timer_create(
    clock: c_int,
    event: *const sigevent,
    timer: *mut Pointer,
) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe { with_copy(event, |event| next!(timer_create)(clock, event, timer)) }
}

unsafe extern "C" fn timer_create_old(
    clock: c_int,
    event: *const sigevent,
    timer: *mut Pointer,
) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe { with_copy(event, |event| next!(timer_create_old)(clock, event, timer)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mq_notify(queue: c_int, event: *const sigevent) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe { with_copy(event, |event| next!(mq_notify)(queue, event)) }
}

/// Exports functions as older versions of a name. `link/exports.map` gives the current ones.
macro_rules! versions {
    ($($name:literal $version:literal $function:ident;)*) => {$(
        core::arch::global_asm!(
            concat!(".globl polytope_version_", $name, $version),
            concat!(".type polytope_version_", $name, $version, ", @function"),
            concat!("polytope_version_", $name, $version, ": endbr64"),
            "jmp {}",
            concat!(".symver polytope_version_", $name, $version, ", ", $name, "@", $version),
            sym $function,
        );
    )*};
}
pub(super) use versions;

versions! {
    "timer_create" "GLIBC_2.2.5" timer_create_old;
    "timer_create" "GLIBC_2.3.3" timer_create;
}
