//! Exit handlers start from the default rights.

use core::ffi::{c_int, c_void};

use crate::gate::{self, address};
use crate::next::next;
use crate::state::StateId;
use crate::{audit, backend, local};

unsafe extern "C" {
    fn __cxa_thread_atexit_impl(
        function: extern "C" fn(*mut c_void),
        argument: *mut c_void,
        module: usize,
    ) -> c_int;
}

/// Covers libc's own calls of `exit`, as in `err` and `error`, which no definition can intercept.
/// `exit` runs the thread's destructors before any exit handler.
pub fn watch() {
    extern "C" fn drop_rights(_: *mut c_void) {
        backend::set(StateId::DEFAULT);
    }
    // SAFETY: the function ignores its argument, and the runtime is never unloaded.
    unsafe { __cxa_thread_atexit_impl(drop_rights, core::ptr::null_mut(), address!(drop_rights)) };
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
#[unsafe(no_mangle)]
extern "C" fn _exit(status: c_int) -> ! {
    if !local::get().in_vfork.get() {
        audit::finish();
    }
    // SAFETY: the program's own argument.
    unsafe { next!(_exit)(status) }
}
