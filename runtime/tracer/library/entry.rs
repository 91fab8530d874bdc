//! Starting up, and the way from a hook into the tracker.

use std::arch::{asm, global_asm, naked_asm};
use std::cell::{Cell, UnsafeCell};
use std::ffi::{CString, c_char, c_int};
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::time::Duration;

use crate::channel::{self, Channel};
use crate::matcher::Matcher;
use crate::setup::{LOG_MARK, LOG_ROOM, Setup};
use crate::sys;
use crate::tracker::{Thread, Tracker};

const STACK_SIZE: usize = 1 << 20;

/// The start of the tracer's stack, once it runs.
static STACK: AtomicUsize = AtomicUsize::new(0);
/// 1 if held, and 2 if somebody may be waiting.
static LOCK: AtomicU32 = AtomicU32::new(0);
/// The tracker's matcher, which never changes and so needs no lock.
static MATCHER: OnceLock<Matcher> = OnceLock::new();
/// Whether there is no secret to look for.
static IS_IDLE: AtomicBool = AtomicBool::new(false);
static HAS_AVX512: AtomicBool = AtomicBool::new(false);
static TRACKER: Guarded = Guarded(UnsafeCell::new(None));

#[unsafe(export_name = "__polytope_trial_log")]
static TRIAL_LOG: [u8; LOG_ROOM] = {
    let mut room = [0; LOG_ROOM];
    room.split_at_mut(LOG_MARK.len()).0.copy_from_slice(LOG_MARK);
    room
};

struct Guarded(UnsafeCell<Option<Tracker>>);
// SAFETY: only the holder of `LOCK` looks inside.
unsafe impl Sync for Guarded {}

/// A thread's state. It starts as zeros.
#[repr(C)]
struct Local {
    /// Whether the thread is in the tracer, whose own calls of libc are not traced.
    is_inside: Cell<bool>,
    thread: UnsafeCell<Thread>,
}

// Rust's own thread-local variables go through `__tls_get_addr`, which may allocate.
global_asm!(
    ".pushsection .tbss, \"awT\", @nobits",
    ".balign 16",
    ".globl polytope_tracer_local",
    ".hidden polytope_tracer_local",
    "polytope_tracer_local: .zero {}",
    ".popsection",
    const size_of::<Local>(),
);

#[inline(always)]
fn local() -> &'static Local {
    let address: *const Local;
    // SAFETY: this is the thread's own copy of the variable above, and zeros are a valid `Local`.
    unsafe {
        asm!("mov {0}, fs:0", "add {0}, [rip + polytope_tracer_local@GOTTPOFF]", out(reg) address,
            options(nostack, pure, readonly));
        &*address
    }
}

unsafe extern "C" {
    fn __register_atfork(
        before: extern "C" fn(),
        parent: extern "C" fn(),
        child: extern "C" fn(),
        module: usize,
    ) -> c_int;
}

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn(c_int, *const *const c_char, *const *const c_char) = start;

extern "C" fn start(_: c_int, arguments: *const *const c_char, environment: *const *const c_char) {
    let Some((setup, channel)) = configuration() else { return };
    IS_IDLE.store(setup.matcher.is_empty() && setup.graph.names.is_empty(), Relaxed);
    HAS_AVX512.store(is_x86_feature_detected!("avx512f"), Relaxed);
    _ = MATCHER.set(setup.matcher.clone());
    let stack @ 1.. = sys::map(STACK_SIZE) else { return };
    // SAFETY: nothing reads the tracker before `STACK` is set. The handlers take no arguments.
    unsafe {
        *TRACKER.0.get() = Some(Tracker::new(setup, channel));
        __register_atfork(before_fork, after_fork, in_child, 0);
    }
    STACK.store(stack, Release);
    // SAFETY: the loader passes both lists as `main` gets them.
    enter(|tracker| unsafe { tracker.start(arguments, environment) });
}

fn configuration() -> Option<(Setup, Option<&'static Channel>)> {
    let path = sys::object_at(&raw const STACK as usize, sys::Object::path)?;
    // SAFETY: the file stays mapped.
    let setup = Setup::at_end_of(unsafe { sys::bytes(&sys::map_file(path, false)?) })?;
    if setup.channel.is_empty() {
        return Some((setup, None));
    }
    let file = sys::map_file(&CString::new(setup.channel.clone()).ok()?, true)?;
    // SAFETY: a channel is all atomics, and `learn` made the file as large as one.
    let channel = unsafe { &*(file.start as *const Channel) };
    channel.processes.fetch_add(1, Relaxed);
    Some((setup, Some(channel)))
}

/// The tracer's stack.
pub fn own_stack() -> Range<usize> {
    STACK.load(Relaxed)..STACK.load(Relaxed) + STACK_SIZE
}

/// Whether a call is the program's, and the tracer is ready for it.
#[inline(always)]
pub fn is_tracing() -> bool {
    !IS_IDLE.load(Relaxed) && STACK.load(Acquire) != 0 && !local().is_inside.get()
}

/// Runs `work`, for a call that is traced, with the hooks passing everything on.
#[inline(always)]
pub fn untraced<R>(work: impl FnOnce() -> R) -> R {
    local().is_inside.set(true);
    let result = work();
    local().is_inside.set(false);
    result
}

/// Ends idleness, for what is recorded when the process ends.
pub fn wake_up() {
    IS_IDLE.store(false, Relaxed);
}

/// Whether the tracker can do without hearing of the bytes that libc copies or fills at `range`.
#[inline(always)]
pub fn can_skip(range: &Range<usize>) -> bool {
    // SAFETY: the state is this thread's own, and the program has just used these bytes.
    unsafe {
        let thread = &mut *local().thread.get();
        let Some(matcher) = MATCHER.get().filter(|it| !it.is_empty()) else { return true };
        let Some(left) = thread.skips.checked_sub(1) else { return false };
        thread.skips = left;
        !matcher.may_find(sys::bytes(range))
    }
}

/// The `FILE` that the thread read last, and whether that is a stream.
#[inline(always)]
pub fn last_stream() -> Option<(usize, bool)> {
    // SAFETY: the state is this thread's own.
    Some(unsafe { (*local().thread.get()).last_stream }).filter(|it| it.0 != 0)
}

/// Whether the tracker can do without hearing of the request that has been read to `range`.
#[inline(always)]
pub fn can_skip_request(range: &Range<usize>) -> bool {
    // SAFETY: the state is this thread's own, and the program has just used these bytes.
    unsafe {
        let thread = &mut *local().thread.get();
        let is_spare = thread.skipped_requests < thread.spare_requests
            && (range.is_empty()
                || MATCHER.get().is_some_and(|it| !it.may_find(sys::bytes(range))));
        thread.skipped_requests += u64::from(is_spare);
        is_spare
    }
}

/// Runs `work` on the tracker, if the call is traced.
#[inline(always)]
pub fn enter<R>(work: impl FnOnce(&mut Tracker) -> R) -> Option<R> {
    if !is_tracing() {
        return None;
    }
    let (mut work, mut result) = (Some(work), None);
    run(&mut |tracker| result = work.take().map(|work| work(tracker)));
    result
}

type Work<'a> = &'a mut dyn FnMut(&mut Tracker);

#[inline(never)]
fn run(mut work: Work) {
    extern "C" fn inside(work: &mut Work, slot: usize) {
        // SAFETY: this thread holds the lock, and the others are its own.
        let (tracker, thread, errno) = unsafe {
            (&mut *TRACKER.0.get(), &mut *local().thread.get(), &mut *sys::__errno_location())
        };
        let (Some(tracker), saved) = (tracker, *errno) else { return };
        tracker.serve(thread, slot, work);
        // SAFETY: as above. It is looked up again, since libc may have written it meanwhile.
        unsafe { *sys::__errno_location() = saved };
    }
    lock();
    // SAFETY: the lock keeps the stack to one user.
    unsafe { on_stack(&mut work, inside, own_stack().end) };
    unlock();
}

/// Calls `function` on another stack, with `work` and the place of the return address.
///
/// The vector registers come back as they were. A secret lingers in them, and a signal's frame then
/// puts it on the stack, in a trial as in the real build. The tracer's own searches must leave
/// none of it in the other registers.
#[unsafe(naked)]
unsafe extern "C" fn on_stack(
    work: &mut Work,
    function: extern "C" fn(&mut Work, usize),
    top: usize,
) {
    naked_asm!(
        ".cfi_startproc",
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "mov rax, rsi",
        "lea rsi, [rbp + 8]",
        "lea rsp, [rdx - 1280]",
        ".irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
        "movaps [rsp + 1024 + 16 * \\n], xmm\\n",
        ".endr",
        "cmp byte ptr [rip + {wide}], 0",
        "je 2f",
        ".irp n, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31",
        "vmovdqa64 [rsp + 64 * (\\n - 16)], zmm\\n",
        ".endr",
        "2: call rax",
        ".irp register, eax, ecx, edx, esi, edi, r8d, r9d, r10d, r11d",
        "xor \\register, \\register",
        ".endr",
        "cmp byte ptr [rip + {wide}], 0",
        "je 3f",
        ".irp n, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31",
        "vmovdqa64 zmm\\n, [rsp + 64 * (\\n - 16)]",
        ".endr",
        "3:",
        ".irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
        "movaps xmm\\n, [rsp + 1024 + 16 * \\n]",
        ".endr",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
        wide = sym HAS_AVX512,
    )
}

fn lock() {
    local().is_inside.set(true);
    if LOCK.compare_exchange(0, 1, Acquire, Relaxed).is_err() {
        while LOCK.swap(2, Acquire) != 0 {
            channel::wait(&LOCK, 2, Duration::from_secs(1));
        }
    }
}

fn unlock() {
    if LOCK.swap(0, Release) == 2 {
        channel::wake(&LOCK);
    }
    local().is_inside.set(false);
}

extern "C" fn before_fork() {
    if !local().is_inside.get() {
        lock();
    }
}

extern "C" fn after_fork() {
    unlock();
}

extern "C" fn in_child() {
    unlock();
    enter(Tracker::after_fork);
}
