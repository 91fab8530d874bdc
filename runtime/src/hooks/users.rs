//! Changing user. libc has every other thread read the request from the caller's stack, so the
//! call is made from the shared one.

use core::ffi::c_char;
use core::ptr::NonNull;

use crate::base::{Pointer, sys};
use crate::gate;
use crate::model::regions;
use crate::objects::next;
use crate::objects::next::{Name, next};

unsafe fn from_shared_stack(name: Name, [first, second, third]: [usize; 3]) -> usize {
    // SAFETY: the caller passes the function's arguments.
    unsafe {
        match regions::stack_owner(sys::stack_pointer()) {
            Some(_) => gate::polytope_call_reset(first, second, third, next::require(name)),
            None => next::call(name, [first, second, third, 0, 0, 0]),
        }
    }
}

/// The same, with a copy of the `size` bytes that one argument points to, if they are a partition's.
unsafe fn with_shared(
    name: Name,
    mut arguments: [usize; 3],
    position: usize,
    size: usize,
) -> usize {
    let original = arguments[position];
    // SAFETY: the caller passes the function's arguments, and the copy has room.
    unsafe {
        if regions::find(original).is_none() || size > 1 << 20 {
            return from_shared_stack(name, arguments);
        }
        let Some(copy) = NonNull::new(next!(malloc)(size.max(1))) else { return usize::MAX };
        copy.as_ptr().copy_from_nonoverlapping(original as Pointer, size);
        arguments[position] = copy.addr().get();
        let result = from_shared_stack(name, arguments);
        next!(free)(copy.as_ptr());
        result
    }
}

macro_rules! setters {
    ($($name:ident),*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name(first: usize, second: usize, third: usize) -> usize {
            // SAFETY: the function takes only numbers.
            unsafe { from_shared_stack(Name::$name, [first, second, third]) }
        }
    )*};
}

setters!(setuid, setgid, seteuid, setegid, setreuid, setregid, setresuid, setresgid);

#[unsafe(no_mangle)]
unsafe extern "C" fn setgroups(count: usize, groups: usize) -> usize {
    // SAFETY: the program's own arguments.
    unsafe {
        with_shared(
            Name::setgroups,
            [count, groups, 0],
            1,
            count.saturating_mul(size_of::<libc::gid_t>()),
        )
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn initgroups(user: *const c_char, group: usize) -> usize {
    // SAFETY: the program's own arguments.
    unsafe { with_shared(Name::initgroups, [user as usize, group, 0], 0, libc::strlen(user) + 1) }
}
