//! Random bytes for a partition come straight from the kernel.
//!
//! Since 2.41, glibc makes them in the vDSO, from a state in open memory that holds the next bytes
//! and the key to all that follow.

use core::ffi::{c_int, c_uint};

use crate::base::{Pointer, sys};
use crate::model::regions;
use crate::model::state::StateId;
use crate::objects::next;
use crate::objects::next::{Name, next};
use crate::{IS_AUDIT, backend};

fn is_for_partition(buffer: Pointer) -> bool {
    backend::current() != StateId::DEFAULT || regions::find(buffer as usize).is_some()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: Pointer, size: usize, flags: c_uint) -> isize {
    // SAFETY: the program's own arguments. libc's `syscall` is one that an audit build watches.
    unsafe {
        match is_for_partition(buffer) {
            true => {
                next!(syscall)(libc::SYS_getrandom, buffer as usize, size, flags as usize, 0, 0, 0)
            }
            false => next!(getrandom)(buffer, size, flags),
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getentropy(buffer: Pointer, size: usize) -> c_int {
    /// libc refuses more, and the kernel gives this much in one piece.
    const MOST: usize = 256;
    // SAFETY: the program's own arguments.
    unsafe {
        if size <= MOST && is_for_partition(buffer) && getrandom(buffer, size, 0) == size as isize {
            return 0;
        }
        next!(getentropy)(buffer, size)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn arc4random_buf(buffer: Pointer, size: usize) {
    let mut done = 0;
    // SAFETY: the program's own arguments.
    unsafe {
        let asks_kernel = is_for_partition(buffer) || next::found(Name::arc4random_buf).is_none();
        while asks_kernel && done < size {
            match sys::call(libc::SYS_getrandom, [buffer as usize + done, size - done]) {
                count @ 1.. => done += count as usize,
                error if error == -libc::EINTR as isize => {}
                // An ordinary write is denied, or logged, in the usual way.
                error if error == -libc::EFAULT as isize && !IS_AUDIT => {
                    buffer.byte_add(done).write_bytes(0, size - done);
                }
                _ => break,
            }
        }
        if done < size {
            next!(arc4random_buf)(buffer.byte_add(done), size - done);
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn arc4random() -> u32 {
    let mut number = 0u32;
    // SAFETY: the buffer has that size.
    unsafe { arc4random_buf((&raw mut number).cast(), size_of::<u32>()) };
    number
}

#[unsafe(no_mangle)]
extern "C" fn arc4random_uniform(bound: u32) -> u32 {
    if bound < 2 {
        return 0;
    }
    // The lowest numbers would make some remainders more likely than others.
    let uneven = bound.wrapping_neg() % bound;
    core::iter::repeat_with(|| arc4random()).find(|&number| number >= uneven).unwrap_or(0) % bound
}
