//! Keeps the log open while a daemon closes every descriptor. After a `chroot` or a change of
//! user it could not be opened again.

use core::ffi::{c_int, c_uint};

use crate::base::{local, sys};
use crate::objects::next::next;
use crate::report::file as log;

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
    let result = match log::descriptor()
        .map(|file| file as c_uint)
        .filter(|kept| (first..=last).contains(kept))
    {
        Some(kept) => {
            let below = if first < kept { close(first, kept - 1) } else { 0 };
            below.min(if kept < last { close(kept + 1, last) } else { 0 })
        }
        None => close(first, last),
    };
    sys::with_errno(result) as c_int
}

#[unsafe(no_mangle)]
extern "C" fn closefrom(first: c_int) {
    let kept = log::descriptor().map(|file| file as c_uint).map_or(-1, |kept| kept as c_int);
    (first.max(0)..kept).for_each(|file| _ = close(file));
    // SAFETY: takes no pointer.
    unsafe { next!(closefrom)(first.max(kept + 1)) };
}

fn vacate(file: c_int) {
    if log::is_descriptor(file) && !local::get().in_vfork.get() {
        log::vacate(file);
    }
}

#[unsafe(no_mangle)]
extern "C" fn dup2(old: c_int, new: c_int) -> c_int {
    vacate(new);
    // SAFETY: takes no pointer.
    unsafe { next!(dup2)(old, new) }
}

#[unsafe(no_mangle)]
extern "C" fn dup3(old: c_int, new: c_int, flags: c_int) -> c_int {
    vacate(new);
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
