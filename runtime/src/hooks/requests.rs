//! Asynchronous I/O and name lookups, which libc hands to threads that it keeps for everyone.
//!
//! Those workers start with the default rights, whoever asks. A request that has any part in a
//! partition never reaches them: it is served with its caller's own rights.

use core::ffi::{c_char, c_int};
use core::ptr::null_mut;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicI32, AtomicUsize};

use libc::{aiocb, sigevent};
use polytope_abi::module::Backend;

use super::notifications::{expect_threads, redirect, with_copy, without_rights};
use crate::backend::pages;
use crate::base::{Pointer, address, alias, local, sys};
use crate::hooks::signal::mask;
use crate::model::regions;
use crate::model::state::StateId;
use crate::objects::next::{Name, next};
use crate::{backend, lockdown};

/// Where glibc keeps a request's error and result.
const ERROR_OFFSET: usize = 112;
const RESULT_OFFSET: usize = 120;
/// `aio_fsync`, beside `LIO_READ` and `LIO_WRITE`.
const SYNCHRONISE: c_int = -1;

/// How many requests wait on threads of their own.
static WAITING: AtomicUsize = AtomicUsize::new(0);

fn is_in_partition(start: usize, size: usize) -> bool {
    regions::overlaps(&(start..start.saturating_add(size.max(1))))
}

/// A worker also blocks the signal by which lockdown checks some offsets.
fn is_private(request: &aiocb) -> bool {
    lockdown::files::may_trap(request.aio_offset as usize)
        || is_in_partition(core::ptr::from_ref(request) as usize, size_of::<aiocb>())
        || is_in_partition(request.aio_buf as usize, request.aio_nbytes)
}

/// Has libc deliver an event, as it does for a list with nothing to do.
unsafe fn notify(event: *const sigevent) {
    // SAFETY: the caller passes null or an event.
    unsafe {
        with_copy(event, false, |event| {
            without_rights(Name::lio_listio, [libc::LIO_NOWAIT as usize, 0, 0, event as usize])
        });
    }
}

unsafe fn error_of<'a>(request: *const aiocb) -> &'a AtomicI32 {
    // SAFETY: the caller passes a request.
    unsafe { AtomicI32::from_ptr(request.byte_add(ERROR_OFFSET).cast_mut().cast()) }
}

/// Serves a request at once, and returns whether it succeeded.
unsafe fn perform(request: *mut aiocb, operation: c_int) -> bool {
    // SAFETY: the program's own request. libc's `syscall` is one that an audit build watches.
    unsafe {
        let aiocb { aio_fildes, aio_buf, aio_nbytes, aio_offset, aio_sigevent, .. } = *request;
        let numbers = match operation {
            libc::LIO_READ => [libc::SYS_pread64, libc::SYS_read],
            libc::LIO_WRITE => [libc::SYS_pwrite64, libc::SYS_write],
            _ => [libc::SYS_fsync; 2],
        };
        let (saved, mut number) = (*libc::__errno_location(), numbers[0]);
        let (result, error) = loop {
            let (file, buffer) = (aio_fildes as usize, aio_buf as usize);
            match (
                next!(syscall)(number, file, buffer, aio_nbytes, aio_offset as usize, 0, 0),
                *libc::__errno_location(),
            ) {
                (-1, libc::ESPIPE) if number != numbers[1] => number = numbers[1],
                (-1, libc::EINTR) => {}
                (-1, error) => break (-1, error),
                (result, _) => break (result, 0),
            }
        };
        sys::set_errno(saved);
        request.byte_add(RESULT_OFFSET).cast::<isize>().write(result);
        error_of(request).store(error, Release);
        notify(&aio_sigevent);
        error == 0
    }
}

/// Serves a request at once, or on a new thread, which inherits the rights, if a pipe or a socket
/// would make it wait.
unsafe fn serve(request: *mut aiocb, operation: c_int) {
    unsafe extern "C" fn wait_and_perform(request: *mut aiocb) -> Pointer {
        local::reset();
        super::jumps::adopt_stack();
        if backend::chosen() == Backend::Pages {
            pages::synchronise();
        }
        mask::adopt();
        // SAFETY: `serve` passes the request, which names its operation.
        unsafe { perform(request, (*request).aio_lio_opcode) };
        WAITING.fetch_sub(1, Release);
        backend::set(StateId::DEFAULT);
        null_mut()
    }
    // SAFETY: the program's own request; the kernel fills in one `pollfd`.
    unsafe {
        let events = if operation == libc::LIO_READ { libc::POLLIN } else { libc::POLLOUT };
        let mut ready = libc::pollfd { fd: (*request).aio_fildes, events, revents: 0 };
        if operation != SYNCHRONISE
            && ready.fd >= 0
            && sys::call(libc::SYS_poll, [&raw mut ready as usize, 1, 0]) == 0
        {
            expect_threads();
            (*request).aio_lio_opcode = operation;
            error_of(request).store(libc::EINPROGRESS, Relaxed);
            WAITING.fetch_add(1, Relaxed);
            let (mut thread, mask) = (0, sys::mask_signals(libc::SIG_BLOCK, !mask::owned()));
            let error = next!(pthread_create)(
                &mut thread,
                null_mut(),
                address!(wait_and_perform),
                request.cast(),
            );
            sys::mask_signals(libc::SIG_SETMASK, mask);
            if error == 0 {
                next!(pthread_detach)(thread);
                return;
            }
            WAITING.fetch_sub(1, Relaxed);
        }
        perform(request, operation);
    }
}

unsafe fn submit(
    request: *mut aiocb,
    operation: c_int,
    name: Name,
    arguments: [usize; 4],
) -> c_int {
    // SAFETY: the program's own request. libc reads its event only when it is done, so that is
    // changed in place.
    unsafe {
        if is_private(&*request) {
            serve(request, operation);
            return 0;
        }
        expect_threads();
        redirect(&mut (*request).aio_sigevent);
        without_rights(name, arguments)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aio_read(request: *mut aiocb) -> c_int {
    // SAFETY: the program's own argument.
    unsafe { submit(request, libc::LIO_READ, Name::aio_read, [request as usize, 0, 0, 0]) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aio_write(request: *mut aiocb) -> c_int {
    // SAFETY: the program's own argument.
    unsafe { submit(request, libc::LIO_WRITE, Name::aio_write, [request as usize, 0, 0, 0]) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aio_fsync(kind: c_int, request: *mut aiocb) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe {
        submit(request, SYNCHRONISE, Name::aio_fsync, [kind as usize, request as usize, 0, 0])
    }
}

unsafe fn submit_list(
    name: Name,
    mode: c_int,
    list: *const *mut aiocb,
    count: c_int,
    event: *const sigevent,
) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe {
        let requests = || (0..count).filter_map(|index| (*list.add(index as usize)).as_mut());
        if !is_in_partition(list as usize, 1) && !requests().any(|request| is_private(request)) {
            expect_threads();
            requests().for_each(|request| redirect(&mut request.aio_sigevent));
            let arguments = |event| [mode as usize, list as usize, count as usize, event as usize];
            return with_copy(event, false, |event| without_rights(name, arguments(event)));
        }
        let wanted = requests().filter(|request| request.aio_lio_opcode != libc::LIO_NOP);
        let failures = wanted
            .map(|request| perform(request, request.aio_lio_opcode))
            .filter(|is_done| !is_done)
            .count();
        if mode == libc::LIO_NOWAIT {
            notify(event);
        } else if failures != 0 {
            return sys::with_errno(-libc::EIO as isize) as c_int;
        }
        0
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn lio_listio(
    mode: c_int,
    list: *const *mut aiocb,
    count: c_int,
    event: *const sigevent,
) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe { submit_list(Name::lio_listio, mode, list, count, event) }
}

unsafe extern "C" fn lio_listio_old(
    mode: c_int,
    list: *const *mut aiocb,
    count: c_int,
    event: *const sigevent,
) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe { submit_list(Name::lio_listio_old, mode, list, count, event) }
}

/// libc cannot wait for a request that it does not know, so while there are any this polls.
#[unsafe(no_mangle)]
unsafe extern "C" fn aio_suspend(
    list: *const *const aiocb,
    count: c_int,
    timeout: *const libc::timespec,
) -> c_int {
    const PAUSE: i64 = 500_000;
    // SAFETY: the program's own arguments.
    unsafe {
        let requests = || (0..count).filter_map(|index| (*list.add(index as usize)).as_ref());
        let mut left = timeout.as_ref().map_or(i64::MAX, |it| {
            it.tv_sec.saturating_mul(1_000_000_000).saturating_add(it.tv_nsec)
        });
        while WAITING.load(Acquire) != 0
            && requests().any(is_private)
            && requests().all(|request| error_of(request).load(Acquire) == libc::EINPROGRESS)
        {
            let pause = [0, PAUSE];
            let slept = if left <= 0 {
                -libc::EAGAIN as isize
            } else {
                sys::call(libc::SYS_nanosleep, [pause.as_ptr() as usize])
            };
            if slept != 0 {
                return sys::with_errno(slept) as c_int;
            }
            left -= PAUSE;
        }
        next!(aio_suspend)(list, count, timeout)
    }
}

/// glibc's `struct gaicb`.
#[repr(C)]
struct Lookup {
    name: *const c_char,
    service: *const c_char,
    hints: *const libc::addrinfo,
    result: *mut libc::addrinfo,
    error: c_int,
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getaddrinfo_a(
    mode: c_int,
    list: *const *mut Lookup,
    count: c_int,
    event: *const sigevent,
) -> c_int {
    const GAI_NOWAIT: c_int = 1;
    // SAFETY: the program's own arguments.
    unsafe {
        let lookups = || (0..count).filter_map(|index| (*list.add(index as usize)).as_mut());
        let parts = lookups().flat_map(|it| {
            [it.name as usize, it.service as usize, it.hints as usize, &raw const *it as usize]
        });
        let (mut list, mut count) = (list, count);
        if parts.chain([list as usize]).any(|part| is_in_partition(part, 1)) {
            lookups().for_each(|it| {
                it.error = libc::getaddrinfo(it.name, it.service, it.hints, &mut it.result)
            });
            if mode != GAI_NOWAIT {
                return 0;
            }
            (list, count) = (core::ptr::null(), 0);
        }
        expect_threads();
        let arguments = |event| [mode as usize, list as usize, count as usize, event as usize];
        with_copy(event, false, |event| without_rights(Name::getaddrinfo_a, arguments(event)))
    }
}

alias! {
    lio_listio64 => lio_listio;
    aio_read64 => aio_read;
    aio_write64 => aio_write;
    aio_fsync64 => aio_fsync;
    aio_suspend64 => aio_suspend;
}

super::notifications::versions! {
    "lio_listio" "GLIBC_2.2.5" lio_listio_old;
    "lio_listio64" "GLIBC_2.2.5" lio_listio_old;
    "lio_listio" "GLIBC_2.4" lio_listio;
    "lio_listio64" "GLIBC_2.4" lio_listio;
}
