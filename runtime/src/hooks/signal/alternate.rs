//! Handlers start from the default rights, so an alternate stack in a partition gets a stand-in.

use core::ffi::c_int;
use core::ptr::null_mut;

use libc::{SS_DISABLE, stack_t};

use super::relay;
use crate::backend::pool;
use crate::base::sealed::{Table, Writer};
use crate::base::sys::PAGE;
use crate::base::{Pointer, cpu, local, sealed_statics, sys};
use crate::model::regions;
use crate::objects::next::next;

/// A thread's stand-in.
#[derive(Clone, Copy)]
struct Substitute {
    thread: usize,
    /// The start of the program's stack.
    believed: usize,
    start: usize,
    size: usize,
}

sealed_statics! { large
    static SUBSTITUTES: Table<Substitute, 2048> = Table::new();
}

impl Substitute {
    fn new(stack: &stack_t) -> Option<Self> {
        let size = stack.ss_size.checked_next_multiple_of(PAGE)?;
        pool::watch();
        let (thread, believed) = (cpu::thread_pointer(), stack.ss_sp as usize);
        Some(Self { thread, believed, start: sys::map_stack(size)? - size, size })
    }

    fn own() -> Option<Self> {
        SUBSTITUTES.find(|it| it.thread == cpu::thread_pointer())
    }

    fn unmap(self) {
        // SAFETY: the kernel no longer knows the stack, and would not let go of one in use.
        unsafe { sys::unmap(self.start - PAGE, self.size + PAGE) };
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sigaltstack(new: *const stack_t, old: *mut stack_t) -> c_int {
    let (before, mut substitute) = (Substitute::own(), None);
    // SAFETY: the program's own arguments, each null or valid.
    unsafe {
        let mut copy = new.as_ref().copied();
        if let Some(stack) = &mut copy
            && stack.ss_flags & SS_DISABLE == 0
            && regions::find(stack.ss_sp as usize).is_some()
        {
            let Some(mapped) = Substitute::new(stack) else {
                return sys::with_errno(-libc::ENOMEM as isize) as c_int;
            };
            (substitute, stack.ss_sp) = (Some(mapped), mapped.start as Pointer);
        }
        let real = if relay::is_on() { relay::set_stack } else { next!(sigaltstack) };
        let result = real(copy.as_ref().map_or(new, core::ptr::from_ref), old);
        if let Some((old, before)) =
            old.as_mut().zip(before).filter(|(old, it)| old.ss_sp as usize == it.start)
        {
            old.ss_sp = before.believed as Pointer;
        }
        if result == 0
            && !new.is_null()
            && !local::get().in_vfork.get()
            && before.or(substitute).is_some()
        {
            let writer = Writer::new();
            SUBSTITUTES.retain(&writer, |it| it.thread != cpu::thread_pointer());
            substitute
                .inspect(|&it| _ = SUBSTITUTES.push(&writer, it, "alternate stacks in partitions"));
            substitute = before;
        }
        substitute.into_iter().for_each(Substitute::unmap);
        result
    }
}

/// Unmaps an ending thread's stand-in.
pub fn retire() {
    if Substitute::own().is_some() {
        let none = stack_t { ss_sp: null_mut(), ss_flags: SS_DISABLE, ss_size: 0 };
        // SAFETY: the argument is complete.
        unsafe { sigaltstack(&none, null_mut()) };
    }
}
