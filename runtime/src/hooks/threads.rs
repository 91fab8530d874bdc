//! Threads start from the default rights, and leave nothing behind.

use core::arch::naked_asm;
use core::ffi::{c_int, c_void};
use core::ptr::{NonNull, null_mut};
use core::sync::atomic::{AtomicBool, Ordering};

use libc::{pthread_attr_t, pthread_t};
use polytope_abi::module::Backend;
use polytope_abi::rights::Rights;

use super::{exit, signal};
use crate::backend::{hardening, locking, pages, pool, strands};
use crate::base::line::Line;
use crate::base::sealed::Writer;
use crate::base::{Pointer, address, local, lock, sealed, sys, with_caller};
use crate::hooks::signal::mask;
use crate::libraries::thread_locals;
use crate::model::state::StateId;
use crate::model::{partitions, regions};
use crate::objects::next::{Name, next};
use crate::objects::{known, next};
use crate::{backend, gate, heap};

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
pub fn initialise() {
    // SAFETY: the handlers are never unloaded.
    if unsafe { __register_atfork(before_fork, after_fork, after_fork_in_child, null_mut()) } != 0 {
        Line::new().text("cannot register the runtime's thread handlers").refuse();
    }
    create_key();
}

/// Before glibc 2.34, keys and threads come with a library that may be loaded late, or never.
fn create_key() {
    if pool::THREAD_KEY.get() == 0 && next::found(Name::pthread_key_create).is_some() {
        let (writer, mut key) = (Writer::new(), 0);
        // SAFETY: the destructor is never unloaded.
        if unsafe { next!(pthread_key_create)(&mut key, address!(end_thread)) } != 0 {
            Line::new().text("cannot register the runtime's thread handlers").refuse();
        }
        pool::THREAD_KEY.set(&writer, key + 1);
    }
}

extern "C" fn end_thread(_: *mut c_void) {
    backend::set(StateId::DEFAULT);
    heap::retire_caches();
    gate::records::retire();
    strands::current().give_up(true);
    signal::cancel::retire();
    signal::alternate::retire();
    signal::relay::retire();
}

/// A lone thread takes no locks, as in libc: it may be in a signal handler, and hold one already.
extern "C" fn before_fork() {
    let mask = (!sys::is_single_threaded()).then(heap::lock_all);
    local::get().mask_before_fork.set(mask.inspect(|_| lock::begin_fork()));
}

extern "C" fn after_fork() {
    if let Some(mask) = local::get().mask_before_fork.take() {
        lock::end_fork(false);
        heap::unlock_all(mask);
    }
}

extern "C" fn after_fork_in_child() {
    let mask = local::get().mask_before_fork.take().inspect(|_| lock::end_fork(true));
    if backend::chosen() == Backend::Pages {
        pages::after_fork();
    }
    heap::after_fork_in_child();
    thread_locals::after_fork();
    locking::renew();
    #[cfg(feature = "audit")]
    crate::report::audit::after_fork();
    mask.into_iter().for_each(heap::unlock_all);
    sealed::after_fork();
}

#[repr(C)]
struct Start {
    function: usize,
    argument: Pointer,
}

struct Handover {
    start: Start,
    /// What the thread believes of the runtime's signals.
    blocked: u64,
    stack_size: usize,
}

/// Starts a thread through `create`, which gets the start routine and its argument.
fn spawn(
    start: Start,
    (blocked, stack_size): (u64, usize),
    failure: c_int,
    create: impl FnOnce(usize, Pointer) -> c_int,
) -> c_int {
    super::notifications::expect_threads();
    create_key();
    // SAFETY: the block is checked and written before use, and freed by whoever has it last.
    unsafe {
        let handover = next!(malloc)(size_of::<Handover>()).cast::<Handover>();
        if handover.is_null() {
            return failure;
        }
        handover.write(Handover { start, blocked, stack_size });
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
    local::reset();
    backend::set(StateId::DEFAULT);
    // SAFETY: `spawn` gave this thread the block.
    let Handover { start, blocked, stack_size } = unsafe { handover.read() };
    // SAFETY: as above.
    unsafe { next!(free)(handover.cast()) };
    local::get().blocked.set(blocked);
    local::get().stack_size.set(stack_size);
    if hardening::all() != Rights::NONE {
        signal::relay::open_porch();
    }
    mask::adopt();
    pool::watch();
    exit::watch();
    thread_locals::begin_thread();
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
            && next!(pthread_attr_getstack)(attributes, &mut start, &mut size) == 0
            && regions::find(start as usize).is_some();
        *flags &= !HAS_STACK;
        is_closed.then_some(copy)
    }
}

/// What a `std::thread` runs. libstdc++ would read that from a block of its creator's heap, with
/// no rights, so the creator reads it instead. The two functions bring their own gates.
#[repr(C)]
struct Task {
    object: Pointer,
    run: extern "C" fn(Pointer),
    delete: extern "C" fn(Pointer),
}

/// A start that needs no rights, if `caller` is libstdc++ and its task lies in a partition.
unsafe fn without_closed_task(start: &Start, caller: usize) -> Option<Start> {
    const STARTER: &[u8] =
        b"_ZNSt6thread15_M_start_threadESt10unique_ptrINS_6_StateESt14default_deleteIS1_EEPFvvE";
    unsafe extern "C" fn run_task(task: *mut Task) -> Pointer {
        // SAFETY: this thread was given the block.
        let Task { object, run, delete } = unsafe { task.read() };
        // SAFETY: as above.
        unsafe { next!(free)(task.cast()) };
        run(object);
        delete(object);
        null_mut()
    }
    regions::in_home(start.argument as usize)?;
    let symbols = known::at(caller)?.symbols();
    symbols
        .lookup(STARTER)
        .filter(|it| caller.wrapping_sub(symbols.address(it)) < it.st_size as usize)?;
    // SAFETY: that function passes a `_State`, whose virtual functions are two destructors and `_M_run`.
    unsafe {
        let [_, delete, run] = **start.argument.cast::<*const [extern "C" fn(Pointer); 3]>();
        let task = NonNull::new(next!(malloc)(size_of::<Task>()).cast::<Task>())?;
        task.write(Task { object: start.argument, run, delete });
        Some(Start { function: address!(run_task), argument: task.as_ptr().cast() })
    }
}

with_caller! {
    pthread_create => pthread_create_for, "r8";
}

unsafe extern "C" fn pthread_create_for(
    thread: *mut pthread_t,
    attributes: *const pthread_attr_t,
    function: usize,
    argument: Pointer,
    caller: usize,
) -> c_int {
    // SAFETY: the program's own arguments; all zeros are an empty set.
    unsafe {
        let has_own_mask = !attributes.is_null()
            && next::found(Name::pthread_attr_getsigmask_np).is_some()
            && next!(pthread_attr_getsigmask_np)(attributes, &mut core::mem::zeroed()) == 0;
        let blocked = if has_own_mask { 0 } else { local::get().blocked.get() };
        let replaced = attributes.as_ref().and_then(without_closed_stack);
        let attributes = replaced.as_ref().map_or(attributes, core::ptr::from_ref);
        let start = Start { function, argument };
        let start = without_closed_task(&start, caller).unwrap_or(start);
        let mut stack_size = 0;
        if !attributes.is_null() {
            next!(pthread_attr_getstacksize)(attributes, &mut stack_size);
        }
        spawn(start, (blocked, stack_size), libc::EAGAIN, |function, argument| {
            next!(pthread_create)(thread, attributes, function, argument)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn thrd_create(
    thread: *mut pthread_t,
    function: usize,
    argument: Pointer,
) -> c_int {
    const THRD_NOMEM: c_int = 3;
    spawn(
        Start { function, argument },
        (local::get().blocked.get(), 0),
        THRD_NOMEM,
        |function, argument| {
            // SAFETY: the program's own arguments.
            unsafe { next!(thrd_create)(thread, function, argument) }
        },
    )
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
        if (backend::chosen() == Backend::Keys || partitions::WITH_STACKS.get() != Rights::NONE)
            && !IS_WRAPPED.load(Ordering::Acquire)
        {
            let (mut helper, mut state) = (0, 0);
            pthread_setcancelstate(CANCEL_DISABLE, &mut state);
            if next!(pthread_create)(&mut helper, null_mut(), address!(cancel_self), null_mut())
                == 0
            {
                next!(pthread_join)(helper, null_mut());
                signal::wrap_internal_handler(signal::SIGCANCEL);
                IS_WRAPPED.store(true, Ordering::Release);
            }
            pthread_setcancelstate(state, null_mut());
        }
        next!(pthread_cancel)(thread)
    }
}
