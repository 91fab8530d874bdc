//! Exit handlers start from the default rights.
//!
//! The destructor of an object is the exception, where a policy could not give it rights without
//! giving them to every object of its type. It gets those of the code that made the object.

use core::ffi::{c_int, c_void};

use polytope_abi::rights::{Access, Rights};

use crate::gate::{self, address, callbacks};
use crate::next::{Pointer, next};
use crate::regions::{self, Kind};
use crate::state::{self, StateId};
use crate::{attach, backend, loader};

/// Drops the rights ahead of the thread's destructors so far, which run before any exit handler.
/// That covers libc's own calls of `exit`, as in `err`, and a `pthread_exit` that skips the
/// outermost gate.
pub fn watch() {
    extern "C" fn drop_rights(_: *mut c_void) {
        backend::set(StateId::DEFAULT);
    }
    // SAFETY: the function ignores its argument, and the runtime is never unloaded.
    unsafe {
        next!(__cxa_thread_atexit_impl)(
            address!(drop_rights),
            core::ptr::null_mut(),
            address!(watch),
        )
    };
}

/// `destructor`, with rights to the partition whose variable it destroys. One that no policy can
/// name, such as a library's `~basic_string` or `free`, gets all the rights in force.
fn with_own_rights(destructor: usize, object: Pointer) -> usize {
    let state = backend::current().get();
    let held = state.raised.union(state.granted);
    if held == Rights::NONE || destructor == 0 || loader::function_behind(destructor) != destructor
    {
        return destructor;
    }
    let is_nameable = attach::module_at(destructor).is_some()
        && !loader::object_at(destructor).is_some_and(|it| it.imports_at(destructor));
    let owner = regions::find(object as usize).filter(|region| region.kind == Kind::Static);
    let rights = match owner.map(|region| Rights::only(region.partition, Access::ReadWrite)) {
        _ if !is_nameable => held,
        Some(to_owner) if held.covers(to_owner) => to_owner,
        _ => return destructor,
    };
    callbacks::bind(destructor, state::granting(rights), gate::polytope_call_fourth)
        .unwrap_or(destructor)
}

/// `atexit` comes here too, without an object.
#[unsafe(no_mangle)]
unsafe extern "C" fn __cxa_atexit(handler: usize, object: Pointer, module: Pointer) -> c_int {
    let handler = if object.is_null() { handler } else { with_own_rights(handler, object) };
    // SAFETY: the program's own arguments.
    unsafe { next!(__cxa_atexit)(handler, object, module) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __cxa_thread_atexit_impl(
    destructor: usize,
    object: Pointer,
    module: usize,
) -> c_int {
    // SAFETY: the program's own arguments.
    let result = unsafe {
        next!(__cxa_thread_atexit_impl)(with_own_rights(destructor, object), object, module)
    };
    watch();
    result
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_key_create(key: *mut libc::pthread_key_t, destructor: usize) -> c_int {
    // SAFETY: the program's own arguments.
    unsafe { next!(pthread_key_create)(key, with_own_rights(destructor, core::ptr::null_mut())) }
}

fn leave(status: c_int, function: usize) -> ! {
    loop {
        // SAFETY: both functions take a status, and neither returns.
        unsafe { gate::polytope_call_reset(status as usize, 0, 0, function) };
    }
}

#[unsafe(no_mangle)]
extern "C" fn exit(status: c_int) -> ! {
    leave(status, address!(next!(exit)))
}

#[unsafe(no_mangle)]
extern "C" fn quick_exit(status: c_int) -> ! {
    leave(status, address!(next!(quick_exit)))
}

/// Forked children often end here, and an audit build still has counts to write.
#[cfg(feature = "audit")]
#[unsafe(no_mangle)]
extern "C" fn _exit(status: c_int) -> ! {
    if !crate::local::get().in_vfork.get() {
        crate::audit::finish();
    }
    // SAFETY: the program's own argument.
    unsafe { next!(_exit)(status) }
}
