//! Keeps the log open while a daemon closes every descriptor. After a `chroot` or a change of
//! user it could not be opened again.

use core::ffi::{c_int, c_uint};

use super::log;
use crate::next::next;
use crate::sys;

#[unsafe(no_mangle)]
extern "C" fn close(file: c_int) -> c_int {
    if log::is_descriptor(file) {
        sys::set_errno(libc::EBADF);
        return -1;
    }
    // SAFETY: takes no pointer.
    unsafe { next!(close)(file) }
}

#[unsafe(no_mangle)]
extern "C" fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int {
    let close = |first: c_uint, last: c_uint| {
        // SAFETY: takes no pointer.
        unsafe { sys::call(libc::SYS_close_range, [first as usize, last as usize, flags as usize]) }
    };
    let result = match log::number().filter(|kept| (first..=last).contains(kept)) {
        Some(kept) => {
            let below = if first < kept { close(first, kept - 1) } else { 0 };
            below.min(if kept < last { close(kept + 1, last) } else { 0 })
        }
        None => close(first, last),
    };
    if result < 0 {
        sys::set_errno(-result as c_int);
    }
    result.max(-1) as c_int
}

#[unsafe(no_mangle)]
extern "C" fn closefrom(first: c_int) {
    let kept = log::number().map_or(-1, |kept| kept as c_int);
    (first.max(0)..kept).for_each(|file| _ = close(file));
    // SAFETY: takes no pointer.
    unsafe { next!(closefrom)(first.max(kept + 1)) };
}

#[unsafe(no_mangle)]
extern "C" fn dup2(old: c_int, new: c_int) -> c_int {
    log::vacate(new);
    // SAFETY: takes no pointer.
    unsafe { next!(dup2)(old, new) }
}

#[unsafe(no_mangle)]
extern "C" fn dup3(old: c_int, new: c_int, flags: c_int) -> c_int {
    log::vacate(new);
    // SAFETY: takes no pointer.
    unsafe { next!(dup3)(old, new, flags) }
}

/// Programs older than glibc's `close_range` make that call by number.
#[unsafe(no_mangle)]
unsafe extern "C" fn syscall(
    number: i64,
    a: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
) -> isize {
    match number {
        libc::SYS_close => close(a as c_int) as isize,
        libc::SYS_close_range => close_range(a as c_uint, b as c_uint, c as c_int) as isize,
        // SAFETY: the program's own arguments.
        _ => unsafe { next!(syscall)(number, a, b, c, d, e, f) },
    }
}
