//! Exit handlers start from the default rights, with two exceptions that no policy could spell.
//!
//! The destructor of an object gets the rights of the code that made the object. And a library
//! that is in no partition runs with its callers' rights, so its handlers and destructors get
//! those to the heaps that it has allocated from.

use core::ffi::c_int;
use core::ptr::null_mut;

use polytope_abi::module::Backend;
use polytope_abi::rights::{Access, Rights};

use crate::backend::{hardening, transitions};
use crate::base::lock::Exclusive;
use crate::base::{Pointer, address};
use crate::gate::callbacks;
use crate::model::regions;
use crate::model::regions::Kind;
use crate::model::state::{Row, StateId};
use crate::objects::known::Known;
use crate::objects::next::next;
use crate::objects::patch::Patcher;
use crate::objects::{known, modules, object, thunks};
use crate::{backend, gate};

/// Drops the rights ahead of the thread's destructors so far, which run before any exit handler.
/// That covers libc's own calls of `exit`, as in `err`, and a `pthread_exit` that skips the
/// outermost gate.
pub fn watch() {
    // SAFETY: the function ignores its argument, and the runtime is never unloaded.
    unsafe {
        next!(__cxa_thread_atexit_impl)(address!(before_ending), null_mut(), address!(watch))
    };
}

/// Prepares for an `exit` by a thread that was there before the runtime.
pub fn watch_process() {
    // SAFETY: as above.
    unsafe { next!(__cxa_atexit)(address!(before_ending), null_mut(), null_mut()) };
}

extern "C" fn before_ending(_: Pointer) {
    backend::set(StateId::DEFAULT);
    prepare_destructors();
}

/// The heaps that a library may have to free blocks of: those that it has allocated from, itself or
/// through a library that it links against.
fn heaps_of(library: &Known) -> Rights {
    if library.is_system
        || library.object.is_runtime()
        || modules::at(library.start).is_some()
        || thunks::area(library.object.extent().start).is_some()
    {
        return Rights::NONE;
    }
    let allocators =
        known::ALL.iter().filter(|it| it.heaps != Rights::NONE && it.retired_at.is_none());
    let used =
        allocators.filter(|it| it.start == library.start || library.object.needs(it.object.name()));
    used.fold(Rights::NONE, |heaps, it| heaps.union(it.heaps))
}

/// The row that adds `rights`. Those to a hardened partition come only with entering it.
fn regaining(rights: Rights) -> Row {
    match rights.iter().find(|&(id, _)| hardening::covers(Some(id))) {
        Some((partition, _)) => transitions::entering(partition),
        None => transitions::granting(rights),
    }
}

/// Calls a library's handler or destructor. The gate that leads here restores the rights.
unsafe extern "C" fn with_heaps(first: usize, second: usize, third: usize, function: usize) {
    let heaps = {
        let _exclusive = Exclusive::acquire();
        known::search(function).map_or(Rights::NONE, |(_, library)| heaps_of(&library))
    };
    let heaps = Rights(heaps.0 & !hardening::all().0);
    if heaps != Rights::NONE {
        backend::set(transitions::after(backend::current(), transitions::granting(heaps)));
    }
    // SAFETY: the program registered the function, for these arguments.
    unsafe { gate::polytope_call_fourth(first, second, third, function) };
}

/// Puts gates before the destructors of libraries that have allocated for partitions.
pub fn prepare_destructors() {
    if known::ALL.iter().all(|it| it.heaps == Rights::NONE) {
        return;
    }
    // The loader's list holds still meanwhile, so no library goes away.
    object::find_map(|object| {
        let _exclusive = Exclusive::acquire();
        let (_, library) = known::search(object.extent().start)
            .filter(|(_, it)| it.is(&object) && heaps_of(it) != Rights::NONE)?;
        let (mut patcher, row) =
            (Patcher::new(&object), regaining(Rights(heaps_of(&library).0 & hardening::all().0)));
        // SAFETY: the array holds functions, and each stub calls the one that it replaces.
        unsafe {
            let array =
                object.table::<usize>(object::FINI_ARRAY.0, object::FINI_ARRAY.1).as_ptr_range();
            for place in (array.start as usize..array.end as usize).step_by(8) {
                let function = *(place as *const usize);
                if (library.start..library.end).contains(&function)
                    && let Some(stub) = callbacks::bind(function, row, with_heaps)
                {
                    patcher.write(place, stub);
                }
            }
        }
        None::<()>
    });
}

/// `destructor`, with rights to the partition whose variable it destroys. One that no policy can
/// name, such as a library's `~basic_string` or `free`, gets all the rights in force.
fn with_own_rights(destructor: usize, object: Pointer) -> usize {
    let state = backend::current().get();
    let held = state.raised.union(state.granted);
    if destructor == 0
        || backend::chosen() == Backend::Auto
        || thunks::function_behind(destructor) != destructor
    {
        return destructor;
    }
    let home = known::search(destructor).map(|(_, known)| known);
    let is_nameable = modules::at(destructor).is_some()
        && !home.is_some_and(|it| it.object.imports_at(destructor));
    let owner = regions::find(object as usize).filter(|region| region.kind == Kind::Static);
    let bound = match owner.map(|region| Rights::only(region.partition, Access::ReadWrite)) {
        _ if !is_nameable && held != Rights::NONE => {
            callbacks::bind(destructor, regaining(held), with_heaps)
        }
        // The library may come to allocate for a partition later. It has a gate only while there
        // are plenty, and needs none for an object that its own destructors get to.
        _ if !is_nameable
            && object.is_null()
            && home.is_some_and(|it| !it.is_system)
            && callbacks::are_plenty() =>
        {
            callbacks::bind(destructor, transitions::granting(Rights::NONE), with_heaps)
        }
        Some(to_owner) if is_nameable && held.covers(to_owner) => {
            callbacks::bind(destructor, regaining(to_owner), gate::polytope_call_fourth)
        }
        _ => None,
    };
    bound.unwrap_or(destructor)
}

/// `atexit` comes here too, without an object.
#[unsafe(no_mangle)]
unsafe extern "C" fn __cxa_atexit(handler: usize, object: Pointer, module: Pointer) -> c_int {
    let is_the_programs = object.is_null() && modules::at(handler).is_some();
    let handler = if is_the_programs { handler } else { with_own_rights(handler, object) };
    // SAFETY: the program's own arguments.
    unsafe { next!(__cxa_atexit)(handler, object, module) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn on_exit(handler: usize, argument: Pointer) -> c_int {
    let handler =
        if modules::at(handler).is_some() { handler } else { with_own_rights(handler, null_mut()) };
    // SAFETY: the program's own arguments.
    unsafe { next!(on_exit)(handler, argument) }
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
    prepare_destructors();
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
    if !crate::base::local::get().in_vfork.get() {
        crate::report::audit::finish();
    }
    // SAFETY: the program's own argument.
    unsafe { next!(_exit)(status) }
}
