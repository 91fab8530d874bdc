//! Functions that libc runs on threads of its own (`SIGEV_THREAD`) start from the default rights.

use core::ffi::c_int;

use libc::{pthread_attr_t, sigevent};
use polytope_abi::module::Backend;

use crate::backend::pages;
use crate::base::{address, line, local, sealed};
use crate::gate::callbacks;
use crate::hooks::signal::mask;
use crate::model::regions;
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

/// Runs `call` with a redirected copy, in the ordinary heap, of an event that may be null. Its
/// thread attributes can be copied too, for a call that keeps no pointer to them.
///
/// # Safety
/// `event` is the program's own argument.
pub unsafe fn with_copy(
    event: *const sigevent,
    copies_attributes: bool,
    call: impl FnOnce(*const sigevent) -> c_int,
) -> c_int {
    // SAFETY: the caller's contract. The block has room, and libc keeps no pointer to it.
    unsafe {
        let Some(mut event) = event.as_ref().copied() else { return call(event) };
        redirect(&mut event);
        let size = size_of::<pthread_attr_t>() + size_of::<sigevent>();
        let block = next!(malloc)(size).cast::<pthread_attr_t>();
        if block.is_null() {
            return -1;
        }
        let attributes =
            (&raw mut event).byte_add(FUNCTION_OFFSET + 8).cast::<*const pthread_attr_t>();
        if copies_attributes
            && event.sigev_notify == libc::SIGEV_THREAD
            && regions::find(*attributes as usize).is_some()
        {
            block.write(attributes.replace(block).read());
        }
        let copy = block.add(1).cast::<sigevent>();
        copy.write(event);
        let result = call(copy);
        next!(free)(block.cast());
        result
    }
}

/// Calls a hidden function in the default state, so that a thread which it starts has no rights.
///
/// # Safety
/// The arguments are the function's.
pub unsafe fn without_rights(name: Name, arguments: [usize; 4]) -> c_int {
    /// The gate passes three arguments, and the caller's stack may be closed behind it.
    type Call = (Name, [usize; 4]);
    unsafe extern "C" fn make(call: *const Call) -> usize {
        // SAFETY: the block holds the call.
        let (name, [a, b, c, d]) = unsafe { call.read() };
        // SAFETY: the caller's contract.
        unsafe { next::call(name, [a, b, c, d, 0, 0]) }
    }
    // SAFETY: the block has room, and is freed only after the call.
    unsafe {
        let call = next!(malloc)(size_of::<Call>()).cast::<Call>();
        if call.is_null() {
            return -1;
        }
        call.write((name, arguments));
        let result = gate::polytope_call_reset(call as usize, 0, 0, address!(make));
        next!(free)(call.cast());
        result as c_int
    }
}

/// libc starts a thread for the first timer that needs one. The timer's id, of `size` bytes, comes
/// back through the padding at the end of the event's copy.
unsafe fn create_timer(
    name: Name,
    clock: usize,
    event: *const sigevent,
    timer: *mut u8,
    size: usize,
) -> c_int {
    // SAFETY: the program's own arguments, and the copy, which is writable.
    unsafe {
        if event.as_ref().is_none_or(|event| event.sigev_notify != libc::SIGEV_THREAD) {
            return next::call(name, [clock, event as usize, timer as usize, 0, 0, 0]) as c_int;
        }
        with_copy(event, true, |copy| {
            let id = copy.add(1).cast::<u8>().sub(size_of::<usize>());
            let result = without_rights(name, [clock, copy as usize, id as usize, 0]);
            if result == 0 {
                timer.copy_from_nonoverlapping(id, size);
            }
            result
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn timer_create(clock: usize, event: *const sigevent, timer: *mut u8) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe { create_timer(Name::timer_create, clock, event, timer, size_of::<libc::timer_t>()) }
}

unsafe extern "C" fn timer_create_old(
    clock: usize,
    event: *const sigevent,
    timer: *mut u8,
) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe { create_timer(Name::timer_create_old, clock, event, timer, size_of::<c_int>()) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mq_notify(queue: usize, event: *const sigevent) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe {
        with_copy(event, true, |event| {
            without_rights(Name::mq_notify, [queue, event as usize, 0, 0])
        })
    }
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
