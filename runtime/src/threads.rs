//! Threads start from the default rights, and leave nothing behind.

use core::arch::naked_asm;
use core::cell::UnsafeCell;
use core::ffi::{c_int, c_void};
use core::ptr::null_mut;
use core::sync::atomic::{AtomicBool, Ordering};

use libc::{pthread_attr_t, pthread_t};
use polytope_abi::module::Backend;

use crate::gate::{self, address};
use crate::lock::Exclusive;
use crate::next::{Pointer, next};
use crate::sealed::{self, Sealed};
use crate::state::StateId;
use crate::{backend, exit, heap, line, local, regions, signal, stacks, sys};

/// Per-thread objects that are valid when zeroed, and are reused instead of unmapped.
pub struct Pool<T>(UnsafeCell<*mut Pooled<T>>);

#[repr(C)]
struct Pooled<T> {
    item: T,
    next: *mut Pooled<T>,
}

// SAFETY: the list is only touched under the process lock.
unsafe impl<T> Sync for Pool<T> {}

impl<T> Pool<T> {
    /// An empty pool.
    pub const fn new() -> Self {
        Self(UnsafeCell::new(null_mut()))
    }

    /// An object for the calling thread, whose end must now be watched for.
    #[cold]
    pub fn take(&self) -> *mut T {
        let _exclusive = Exclusive::acquire();
        watch();
        // SAFETY: the lock is held, and pooled objects stay mapped.
        unsafe {
            let first = *self.0.get();
            if first.is_null() {
                let fresh = sys::map(size_of::<Pooled<T>>());
                return fresh.unwrap_or_else(|| line::fatal("out of memory in a gate")) as *mut T;
            }
            *self.0.get() = (*first).next;
            first.cast()
        }
    }

    /// Returns an object that [`Self::take`] gave out.
    pub fn give(&self, item: *mut T) {
        let _exclusive = Exclusive::acquire();
        let pooled = item.cast::<Pooled<T>>();
        // SAFETY: the lock is held, and `take` allocated room for the link.
        unsafe { (*pooled).next = self.0.get().replace(pooled) };
    }
}

unsafe extern "C" {
    /// What `pthread_atfork` calls. That wrapper needs the C start files.
    fn __register_atfork(
        before: extern "C" fn(),
        parent: extern "C" fn(),
        child: extern "C" fn(),
        module: Pointer,
    ) -> c_int;
}

/// Registers the handlers for the end of a thread and for `fork`.
pub fn initialise(tables: &mut Sealed) {
    // SAFETY: the key is written once, and the handlers are never unloaded.
    let failed = unsafe {
        next!(pthread_key_create)(&mut tables.thread_key, address!(end_thread)) != 0
            || __register_atfork(before_fork, after_fork, after_fork_in_child, null_mut()) != 0
    };
    if failed {
        line::Line::new().text("cannot register the runtime's thread handlers").refuse();
    }
}

/// Has [`end_thread`] called when the calling thread ends.
pub fn watch() {
    if backend::chosen() != Backend::Auto {
        // SAFETY: the key exists once a backend is chosen. The value is never followed.
        unsafe { libc::pthread_setspecific(sealed::get().thread_key, core::ptr::dangling()) };
    }
}

extern "C" fn end_thread(_: *mut c_void) {
    backend::set(StateId::DEFAULT);
    heap::retire_caches();
    gate::records::retire();
    stacks::replace(null_mut());
    signal::alternate::retire();
}

/// A lone thread takes no locks, as in libc: it may be in a signal handler, and hold one already.
extern "C" fn before_fork() {
    local::get().mask_before_fork.set((!sys::is_single_threaded()).then(heap::lock_all));
}

extern "C" fn after_fork() {
    if let Some(mask) = local::get().mask_before_fork.take() {
        heap::unlock_all(mask);
    }
}

extern "C" fn after_fork_in_child() {
    if backend::chosen() == Backend::Pages {
        backend::pages::after_fork();
    }
    heap::after_fork();
    crate::locking::renew();
    #[cfg(feature = "audit")]
    crate::audit::after_fork();
    after_fork();
}

#[repr(C)]
struct Start {
    function: usize,
    argument: Pointer,
}

struct Handover {
    start: Start,
    segv_masked: bool,
}

/// Starts a thread through `create`, which gets the start routine and its argument.
fn spawn(start: Start, failure: c_int, create: impl FnOnce(usize, Pointer) -> c_int) -> c_int {
    if backend::chosen() == Backend::Pages {
        backend::pages::start_counting();
    }
    // SAFETY: the block is checked and written before use, and freed by whoever has it last.
    unsafe {
        let handover = next!(malloc)(size_of::<Handover>()).cast::<Handover>();
        if handover.is_null() {
            return failure;
        }
        handover.write(Handover { start, segv_masked: local::get().segv_masked.get() });
        let result = create(address!(run_thread), handover.cast());
        if result != 0 {
            next!(free)(handover.cast());
        }
        signal::wrap_internal_handler(signal::SIGSETXID);
        result
    }
}

/// Leaves no frame behind, so the thread's backtraces look as they did.
#[unsafe(naked)]
unsafe extern "C" fn run_thread() {
    naked_asm!(
        ".cfi_startproc",
        "endbr64",
        "push rdi",
        ".cfi_adjust_cfa_offset 8",
        "call {begin}",
        "pop rdi",
        ".cfi_adjust_cfa_offset -8",
        "mov rdi, rdx",
        "jmp rax",
        ".cfi_endproc",
        begin = sym begin_thread,
    )
}

unsafe extern "C" fn begin_thread(handover: *mut Handover) -> Start {
    backend::set(StateId::DEFAULT);
    // SAFETY: `spawn` gave this thread the block.
    let Handover { start, segv_masked } = unsafe { handover.read() };
    // SAFETY: as above.
    unsafe { next!(free)(handover.cast()) };
    local::get().segv_masked.set(segv_masked);
    if backend::chosen() != Backend::Auto {
        signal::unblock_owned();
    }
    watch();
    exit::watch();
    start
}

/// A thread starts from the default rights and keeps its TLS on its stack, so it cannot use a
/// partition's memory for that. libc then provides a stack of the same size.
fn without_closed_stack(attributes: &pthread_attr_t) -> Option<pthread_attr_t> {
    /// Where glibc notes that the stack is the caller's. No function takes that back.
    const FLAGS_OFFSET: usize = 8;
    const HAS_STACK: c_int = 8;
    let (mut copy, mut start, mut size) = (*attributes, null_mut(), 0);
    // SAFETY: the flags lie inside the structure, and the copy is never destroyed.
    unsafe {
        let flags = (&raw mut copy).byte_add(FLAGS_OFFSET).cast::<c_int>();
        let is_closed = *flags & HAS_STACK != 0
            && libc::pthread_attr_getstack(attributes, &mut start, &mut size) == 0
            && regions::find(start as usize).is_some();
        *flags &= !HAS_STACK;
        is_closed.then_some(copy)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_create(
    thread: *mut pthread_t,
    attributes: *const pthread_attr_t,
    function: usize,
    argument: Pointer,
) -> c_int {
    // SAFETY: the program's own argument.
    let replaced = unsafe { attributes.as_ref() }.and_then(without_closed_stack);
    let attributes = replaced.as_ref().map_or(attributes, core::ptr::from_ref);
    spawn(Start { function, argument }, libc::EAGAIN, |function, argument| {
        // SAFETY: the program's own arguments.
        unsafe { next!(pthread_create)(thread, attributes, function, argument) }
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn thrd_create(
    thread: *mut pthread_t,
    function: usize,
    argument: Pointer,
) -> c_int {
    const THRD_NOMEM: c_int = 3;
    spawn(Start { function, argument }, THRD_NOMEM, |function, argument| {
        // SAFETY: the program's own arguments.
        unsafe { next!(thrd_create)(thread, function, argument) }
    })
}

/// Cancellation unwinds from a signal handler of libc's, which would start with no rights.
/// libc installs that handler on first use, so a thread of the runtime's is cancelled first.
#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_cancel(thread: pthread_t) -> c_int {
    static IS_WRAPPED: AtomicBool = AtomicBool::new(false);
    unsafe extern "C" {
        fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
    }
    const CANCEL_DISABLE: c_int = 1;
    extern "C" fn cancel_self(_: Pointer) -> Pointer {
        // SAFETY: with cancellation disabled the request only leaves a mark.
        unsafe {
            pthread_setcancelstate(CANCEL_DISABLE, null_mut());
            next!(pthread_cancel)(libc::pthread_self());
        }
        null_mut()
    }
    // SAFETY: the helper is joined, with this thread's own cancellation put off meanwhile.
    unsafe {
        if backend::chosen() == Backend::Keys && !IS_WRAPPED.load(Ordering::Acquire) {
            let (mut helper, mut state) = (0, 0);
            pthread_setcancelstate(CANCEL_DISABLE, &mut state);
            if next!(pthread_create)(&mut helper, null_mut(), address!(cancel_self), null_mut())
                == 0
            {
                libc::pthread_join(helper, null_mut());
                signal::wrap_internal_handler(signal::SIGCANCEL);
                IS_WRAPPED.store(true, Ordering::Release);
            }
            pthread_setcancelstate(state, null_mut());
        }
        next!(pthread_cancel)(thread)
    }
}
