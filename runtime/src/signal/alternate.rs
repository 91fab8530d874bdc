//! Handlers start from the default rights, so an alternate stack in a partition gets a stand-in.

use core::ffi::c_int;
use core::ptr::null_mut;

use libc::{SS_DISABLE, stack_t};

use crate::next::{Pointer, next};
use crate::sys::{self, PAGE};
use crate::{local, regions, threads};

/// A thread's stand-in, or none when zeroed.
#[derive(Clone, Copy, Default)]
pub struct Substitute {
    /// The start of the program's stack.
    believed: usize,
    start: usize,
    size: usize,
}

impl Substitute {
    fn new(stack: &stack_t) -> Option<Self> {
        let size = stack.ss_size.checked_next_multiple_of(PAGE)?;
        threads::watch();
        Some(Self { believed: stack.ss_sp as usize, start: sys::map_stack(size)? - size, size })
    }

    fn unmap(self) {
        if self.start != 0 {
            // SAFETY: the kernel no longer knows the stack, and would not let go of one in use.
            unsafe { sys::unmap(self.start - PAGE, self.size + PAGE) };
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sigaltstack(new: *const stack_t, old: *mut stack_t) -> c_int {
    let (local, mut substitute) = (local::get(), Substitute::default());
    // SAFETY: the program's own arguments, each null or valid.
    unsafe {
        let mut copy = new.as_ref().copied();
        if let Some(stack) = &mut copy
            && stack.ss_flags & SS_DISABLE == 0
            && regions::find(stack.ss_sp as usize).is_some()
        {
            let Some(mapped) = Substitute::new(stack) else {
                sys::set_errno(libc::ENOMEM);
                return -1;
            };
            (substitute, stack.ss_sp) = (mapped, mapped.start as Pointer);
        }
        let result = next!(sigaltstack)(copy.as_ref().map_or(new, core::ptr::from_ref), old);
        let before = local.substitute.get();
        if let Some(old) = old.as_mut().filter(|old| old.ss_sp as usize == before.start) {
            old.ss_sp = before.believed as Pointer;
        }
        if result == 0 && !new.is_null() && !local.in_vfork.get() {
            substitute = local.substitute.replace(substitute);
        }
        substitute.unmap();
        result
    }
}

/// Unmaps an ending thread's stand-in.
pub fn retire() {
    if local::get().substitute.get().start != 0 {
        let none = stack_t { ss_sp: null_mut(), ss_flags: SS_DISABLE, ss_size: 0 };
        // SAFETY: the argument is complete.
        unsafe { sigaltstack(&none, null_mut()) };
    }
}
