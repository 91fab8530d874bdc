//! The buffers of output streams stay shared, also when the program brings its own.
//!
//! `exit` flushes them with the default rights. From a partition's memory, the kernel would
//! refuse the write and the output would be lost without a word.

use core::ffi::{c_char, c_int};
use core::ptr::null_mut;

use libc::FILE;

use crate::model::regions;
use crate::objects::next::next;

unsafe extern "C" {
    fn __fwritable(file: *mut FILE) -> c_int;
}

#[unsafe(no_mangle)]
unsafe extern "C" fn setvbuf(
    file: *mut FILE,
    mut buffer: *mut c_char,
    mode: c_int,
    size: usize,
) -> c_int {
    // SAFETY: the program's own arguments, or a buffer of the same size that is never freed.
    unsafe {
        if regions::find(buffer as usize).is_some() && __fwritable(file) != 0 {
            // Other streams come and go, so they get libc's own buffer, which it frees.
            let is_standard = (0..=libc::STDERR_FILENO).contains(&libc::fileno(file));
            buffer = if is_standard { next!(malloc)(size).cast() } else { null_mut() };
        }
        next!(setvbuf)(file, buffer, mode, size)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn setbuffer(file: *mut FILE, buffer: *mut c_char, size: usize) {
    let mode = if buffer.is_null() { libc::_IONBF } else { libc::_IOFBF };
    // SAFETY: the program's own arguments.
    unsafe { setvbuf(file, buffer, mode, size) };
}

#[unsafe(no_mangle)]
unsafe extern "C" fn setbuf(file: *mut FILE, buffer: *mut c_char) {
    // SAFETY: the program's own arguments.
    unsafe { setbuffer(file, buffer, libc::BUFSIZ as usize) }
}
