//! The ways in which the runtime hears from the loader.

use core::ffi::{c_char, c_int};

use super::{is_known, refresh, retire, thunks, with_objects};
use crate::heap::with_caller;
use crate::next::{Pointer, next};
use crate::{local, sealed};

/// The runtime is linked with `-z initfirst`, so this runs before any other constructor.
#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn(c_int, Pointer, *const *const c_char) = construct;

extern "C" fn construct(_: c_int, _: Pointer, environment: *const *const c_char) {
    refresh(None);
    // SAFETY: the loader passes the environment, which libc may not know yet.
    unsafe { crate::audit::start(environment) };
}

// Every object's `_init` calls this profiling hook if anything defines it. Wrapping `dlopen`
// would come too late for constructors, and would change whose search path it uses.
with_caller! {
    __gmon_start__ => initialising, "rdi";
}

extern "C" fn initialising(caller: usize) {
    if !is_known(caller) {
        refresh(None);
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dlclose(handle: Pointer) -> c_int {
    let was_unloading = local::get().is_unloading.replace(true);
    // SAFETY: the program's own argument.
    let result = unsafe { next!(dlclose)(handle) };
    local::get().is_unloading.set(was_unloading);
    if sealed::get().loader.unloads != super::unloads() {
        with_objects(|_| ());
    }
    result
}

/// An object's last destructor calls this, with an address inside the object.
#[unsafe(no_mangle)]
unsafe extern "C" fn __cxa_finalize(object: Pointer) {
    // SAFETY: the program's own argument.
    unsafe { next!(__cxa_finalize)(object) };
    if local::get().is_unloading.get() {
        retire(object as usize);
    }
}

/// Libraries find their own files by the addresses of their functions, which may be thunks.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn dladdr(address: Pointer, info: *mut libc::Dl_info) -> c_int {
    let function = thunks::function_behind(address as usize);
    // SAFETY: the program's own arguments, which libc fills in if it succeeds.
    unsafe {
        let result = next!(dladdr)(function as Pointer, info);
        if result != 0
            && (*info).dli_sname.is_null()
            && let Some((name, thunk)) = thunks::symbol_at(function)
        {
            let start =
                if function == address as usize { thunks::function_behind(thunk) } else { thunk };
            ((*info).dli_sname, (*info).dli_saddr) = (name.as_ptr().cast(), start as Pointer);
        }
        result
    }
}
