//! Functions that libc runs on threads of its own (`SIGEV_THREAD`) start from the default rights.
//! Those threads inherit the rights of whoever made the request.

use core::ffi::c_int;

use libc::{aiocb, sigevent};
use polytope_abi::module::Backend;

use crate::gate::{self, callbacks};
use crate::next::{Pointer, alias, next};
use crate::state::Row;
use crate::{backend, line, signal};

/// Where a `sigevent` holds the function, in a union that the `libc` crate leaves out.
const FUNCTION_OFFSET: usize = 16;

fn expect_threads() {
    if backend::chosen() == Backend::Pages {
        backend::pages::start_counting();
    }
}

/// A timer's thread starts with every signal blocked, and would be denied without a word.
unsafe extern "C" fn notify(value: usize, _: usize, _: usize, function: usize) {
    signal::unblock_owned();
    // SAFETY: the program's function takes the value.
    unsafe { gate::polytope_call_fourth(value, 0, 0, function) };
}

/// Has the event's function, if it has one, called through a gate.
fn redirect(event: &mut sigevent) {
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

/// Runs `call` with a redirected copy of an event that may be null.
unsafe fn with_copy(event: *const sigevent, call: impl FnOnce(*const sigevent) -> c_int) -> c_int {
    // SAFETY: the caller passes the program's own argument.
    let mut copy = unsafe { event.as_ref() }.copied();
    copy.iter_mut().for_each(redirect);
    call(copy.as_ref().map_or(event, core::ptr::from_ref))
}

/// libc reads a request's event only when it is done, so that one is changed in place.
unsafe fn submit(request: *mut aiocb) -> *mut aiocb {
    // SAFETY: the caller passes the program's own argument.
    if let Some(request) = unsafe { request.as_mut() } {
        expect_threads();
        redirect(&mut request.aio_sigevent);
    }
    request
}

#[unsafe(no_mangle)]
unsafe extern "C" fn timer_create(
    clock: c_int,
    event: *const sigevent,
    timer: *mut Pointer,
) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe { with_copy(event, |event| next!(timer_create)(clock, event, timer)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mq_notify(queue: c_int, event: *const sigevent) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe { with_copy(event, |event| next!(mq_notify)(queue, event)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getaddrinfo_a(
    mode: c_int,
    list: Pointer,
    count: c_int,
    event: *const sigevent,
) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe { with_copy(event, |event| next!(getaddrinfo_a)(mode, list, count, event)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn lio_listio(
    mode: c_int,
    list: *const *mut aiocb,
    count: c_int,
    event: *const sigevent,
) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe {
        (0..count).for_each(|index| _ = submit(*list.add(index as usize)));
        with_copy(event, |event| next!(lio_listio)(mode, list, count, event))
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aio_read(request: *mut aiocb) -> c_int {
    // SAFETY: the program's own argument.
    unsafe { next!(aio_read)(submit(request)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aio_write(request: *mut aiocb) -> c_int {
    // SAFETY: the program's own argument.
    unsafe { next!(aio_write)(submit(request)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aio_fsync(operation: c_int, request: *mut aiocb) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe { next!(aio_fsync)(operation, submit(request)) }
}

alias! {
    lio_listio64 => lio_listio;
    aio_read64 => aio_read;
    aio_write64 => aio_write;
    aio_fsync64 => aio_fsync;
}
