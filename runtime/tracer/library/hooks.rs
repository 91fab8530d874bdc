//! The functions of libc that the tracer stands in for. Each passes its arguments on unchanged.

use std::arch::naked_asm;
use std::ffi::{CStr, c_char, c_int};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::entry::{can_skip, can_skip_request, enter, is_tracing, last_stream, untraced};
use crate::records::{Flow, Kind};
use crate::rest::{before_ending, before_waiting};
use crate::sys::{self, Pointer};
use crate::tracker::{Block, FIRST_REQUESTS};

const RTLD_NEXT: isize = -1;
const MAP_ANONYMOUS: usize = 0x20;

unsafe extern "C" {
    fn dlsym(handle: isize, name: *const c_char) -> usize;
    static __start_hidden_definitions: usize;
    static __stop_hidden_definitions: usize;
    fn fileno(stream: Pointer) -> c_int;
}

/// All these functions take and return integers and pointers, so one signature serves.
type Function = unsafe extern "C" fn(usize, usize, usize, usize, usize, usize, usize) -> usize;

/// A definition that the tracer's hides.
struct Hidden {
    /// It ends in a zero.
    name: &'static str,
    address: AtomicUsize,
}

/// The address of one.
macro_rules! hidden {
    ($name:ident) => {{
        #[used]
        #[unsafe(link_section = "hidden_definitions")]
        static IT: Hidden =
            Hidden { name: concat!(stringify!($name), "\0"), address: AtomicUsize::new(0) };
        match IT.address.load(Relaxed) {
            0 => look_up_all(&IT),
            known => known,
        }
    }};
}

/// Finds them all at once. A later `dlsym` would cost the program its pending `dlerror`, and would
/// call `free` before that is found.
///
/// Those that a C library may lack wait until they are called. A `dlsym` that fails allocates, which
/// would start an allocator such as jemalloc from inside one of its own calls.
#[cold]
fn look_up_all(wanted: &Hidden) -> usize {
    // SAFETY: the linker bounds the section, which holds only these, and each name ends in a zero.
    unsafe {
        let (start, end) =
            (&raw const __start_hidden_definitions, &raw const __stop_hidden_definitions);
        let all = std::slice::from_raw_parts(
            start.cast::<Hidden>(),
            (end as usize - start as usize) / size_of::<Hidden>(),
        );
        let is_needed_first = |it: &&Hidden| {
            matches!(it.name.as_bytes(), [b'm', b'a', b'l', ..] | [b'f', b'r', b'e', b'e', 0])
        };
        let is_certain = |it: &&Hidden| {
            !["epoll_pwait2", "__isoc23_", "pthread_", "thrd_", "mq_"]
                .iter()
                .any(|start| it.name.starts_with(start))
        };
        let certain = all.iter().filter(is_certain);
        for it in all.iter().filter(is_needed_first).chain(certain).chain([wanted]) {
            it.address.store(dlsym(RTLD_NEXT, it.name.as_ptr().cast()), Relaxed);
        }
    }
    wanted.address.load(Relaxed)
}

/// A call of a hidden definition.
#[derive(Clone, Copy)]
struct Call(usize, [usize; 6]);

impl Call {
    #[inline(always)]
    fn make(self) -> usize {
        let [a, b, c, d, e, f] = self.1;
        // SAFETY: this is the program's own call.
        unsafe { std::mem::transmute::<usize, Function>(self.0)(a, b, c, d, e, f, 0) }
    }

    /// The same for a call of the allocator, which maps, copies and waits under its own locks.
    #[inline(always)]
    fn make_unseen(self) -> usize {
        untraced(|| self.make())
    }
}

/// Defines functions that hand their call to `$body`, if it is traced.
macro_rules! hooks {
    ($($($name:ident)+ => $body:expr;)*) => {$($(
        #[unsafe(no_mangle)]
        #[allow(clashing_extern_declarations, reason = "the registers are passed on as they are")]
        unsafe extern "C" fn $name(a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> usize {
            let (call, body): (_, fn(Call) -> usize) = (Call(hidden!($name), [a, b, c, d, e, f]), $body);
            if is_tracing() { body(call) } else { call.make() }
        }
    )+)*};
}

hooks! {
    malloc => |call| allocated(call.make_unseen(), call.1[0]);
    calloc => |call| allocated(call.make_unseen(), call.1[0].wrapping_mul(call.1[1]));
    memalign aligned_alloc => |call| allocated(call.make_unseen(), call.1[1]);
    posix_memalign => aligned;
    realloc => resize;
    free => release;
    malloc_usable_size => measure;
    mmap mmap64 => map;
    munmap => release;

    memcpy memmove mempcpy strncpy __memcpy_chk __memmove_chk __mempcpy_chk __strncpy_chk =>
        |call| copy(call, || call.1[2]);
    strcpy stpcpy strcat __strcpy_chk __stpcpy_chk __strcat_chk =>
        |call| copy(call, || length(call.1[0]));
    memset __memset_chk => |call| fill(call, call.1[2]);
    bzero explicit_bzero __explicit_bzero_chk => |call| fill(call, call.1[1]);

    read pread pread64 recv recvfrom __read_chk __pread_chk __pread64_chk __recv_chk __recvfrom_chk =>
        |call| transfer(call, Flow::In, &[[call.1[1], call.1[2]]]);
    write send sendto => |call| transfer(call, Flow::Out, &[[call.1[1], call.1[2]]]);
    readv => |call| transfer(call, Flow::In, vectors(call.1[1], call.1[2]));
    writev => |call| transfer(call, Flow::Out, vectors(call.1[1], call.1[2]));
    recvmsg => |call| transfer(call, Flow::In, vectors(word(call.1[1] + 16), word(call.1[1] + 24)));
    sendmsg => |call| transfer(call, Flow::Out, vectors(word(call.1[1] + 16), word(call.1[1] + 24)));

    fgets fgets_unlocked => |call| take(call, call.1[2], |line| line..line + length(line));
    __fgets_chk __fgets_unlocked_chk => |call| take(call, call.1[3], |line| line..line + length(line));
    fread fread_unlocked => |call| take(call, call.1[3], |count| call.1[0]..call.1[0] + count * call.1[1]);
    __fread_chk => |call| take(call, call.1[4], |count| call.1[0]..call.1[0] + count * call.1[2]);
    getdelim __getdelim => |call| take(call, call.1[3], |count| line(call, count));
    getline => |call| take(call, call.1[2], |count| line(call, count));
    getc fgetc getc_unlocked __uflow => |call| take_letter(call, call.1[0]);
}

fn word(address: usize) -> usize {
    // SAFETY: the program passes this for libc to read.
    if address < 4096 { 0 } else { unsafe { *(address as *const usize) } }
}

fn length(string: usize) -> usize {
    // SAFETY: libc has just written a C string there.
    if string == 0 { 0 } else { unsafe { CStr::from_ptr(string as *const c_char) }.count_bytes() }
}

fn vectors(start: usize, count: usize) -> &'static [[usize; 2]] {
    match (start, count as c_int) {
        // SAFETY: the program passes this many for the kernel to read.
        (1.., count @ 1..=1024) => unsafe {
            std::slice::from_raw_parts(start as _, count as usize)
        },
        _ => &[],
    }
}

fn line(call: Call, count: usize) -> Range<usize> {
    word(call.1[0])..word(call.1[0]) + (count as isize).max(0) as usize
}

fn allocated(block: usize, size: usize) -> usize {
    if block != 0 {
        enter(|tracker| tracker.allocated(block..block + size, Kind::Heap));
    }
    block
}

fn aligned(call: Call) -> usize {
    let error = call.make_unseen();
    if error as c_int == 0 {
        allocated(word(call.1[0]), call.1[2]);
    }
    error
}

fn measure(call: Call) -> usize {
    let (start, size) = (call.1[0], call.make_unseen());
    enter(|tracker| tracker.blocks.get_mut(&start).map(|it| it.room = it.end.max(start + size)));
    size
}

fn map(call: Call) -> usize {
    let ([_, size, _, flags, ..], start) = (call.1, call.make());
    if flags & MAP_ANONYMOUS != 0 && start != usize::MAX {
        enter(|tracker| tracker.allocated(start..start + size, Kind::Mapping));
    }
    start
}

/// Forgets the block that `call` is about. Returns it, and whether to wipe it.
fn releasing(call: Call) -> Option<(Block, bool)> {
    if call.1[0] == 0 { None } else { enter(|tracker| tracker.releasing(call.1[0]))? }
}

fn wipe(block: Range<usize>) {
    // SAFETY: the program has given the block up.
    block.for_each(|byte| unsafe { (byte as *mut u8).write_volatile(0) });
}

fn release(call: Call) -> usize {
    if let Some((block, true)) = releasing(call) {
        wipe(call.1[0]..block.room);
    }
    call.make_unseen()
}

fn resize(call: Call) -> usize {
    let [old, size, ..] = call.1;
    let Some((block, must_wipe)) = releasing(call) else {
        return allocated(call.make_unseen(), size);
    };
    let new = if must_wipe { Call(hidden!(malloc), [size; 6]) } else { call }.make_unseen();
    if must_wipe && new != 0 {
        Call(hidden!(memcpy), [new, old, size.min(block.room - old), 0, 0, 0]).make();
        wipe(old..block.room);
        Call(hidden!(free), [old; 6]).make_unseen();
    }
    match (new, size) {
        (0, 0) => None,
        (0, _) => enter(|tracker| tracker.resized(block, old..block.room)),
        _ => enter(|tracker| tracker.resized(block, new..new + size)),
    };
    new
}

#[inline(always)]
fn copy(call: Call, size: impl Fn() -> usize) -> usize {
    let result = call.make();
    let range = call.1[0]..call.1[0] + size();
    if !can_skip(&range) {
        enter(|tracker| tracker.copied(range, call.1[1]));
    }
    result
}

fn fill(call: Call, size: usize) -> usize {
    // Fresh pages are large and hold nothing.
    let range = call.1[0]..call.1[0] + size.min(1 << 16);
    if !can_skip(&range) {
        enter(|tracker| tracker.filling(range));
    }
    call.make()
}

/// Whether a descriptor is a stream. If the thread may wait for it, the process is scanned.
fn before_input(file: c_int, may_wait: bool) -> bool {
    let kind = enter(|_| (sys::is_stream(file), may_wait && sys::is_blocking(file)));
    if kind == Some((true, true)) {
        before_waiting();
    }
    kind.is_some_and(|it| it.0)
}

fn transfer(call: Call, flow: Flow, parts: &[[usize; 2]]) -> usize {
    let is_stream = before_input(call.1[0] as c_int, flow == Flow::In);
    let result = call.make();
    enter(|tracker| {
        let mut left = (result as isize).max(0) as usize;
        for &[start, size] in parts {
            tracker.transferred(start..start + size.min(left), flow, is_stream);
            left -= size.min(left);
        }
    });
    result
}

/// The buffer of a `FILE`, whose bounds are part of glibc's interface.
///
/// # Safety
/// The stream is open.
pub unsafe fn stream_buffer(stream: Pointer) -> Range<usize> {
    word(stream as usize + 56)..word(stream as usize + 64)
}

/// Reads from a `FILE`. `taken` says where the bytes went, given the result.
fn take(call: Call, stream: usize, taken: impl Fn(usize) -> Range<usize>) -> usize {
    // A read that the buffer serves is no wait, and the kernel need not be asked again.
    let known = last_stream().filter(|it| it.0 == stream && !unread(stream).is_empty());
    // SAFETY: the program passes an open stream.
    let file = || enter(|_| unsafe { fileno(stream as Pointer) });
    let ask = || file().is_some_and(|it| before_input(it, unread(stream).is_empty()));
    let is_stream = known.map_or_else(ask, |it| it.1);
    let result = call.make();
    let range = taken(result);
    if known.is_some() && can_skip_request(&range) {
        return result;
    }
    enter(|tracker| {
        tracker.thread.last_stream = (stream, is_stream);
        if is_stream && (known.is_none() || tracker.requests < FIRST_REQUESTS) {
            // A stream that brings nothing but the secret carries no traffic.
            let is_open = !range.is_empty() && sys::partition_at(range.start).is_none();
            let is_ordinary = is_open && tracker.search(range.clone()).is_empty();
            // SAFETY: as above.
            tracker.note_buffer(unsafe { stream_buffer(stream as Pointer) }, Flow::In, is_ordinary);
        }
        tracker.transferred(range, Flow::In, is_stream);
    });
    result
}

/// What is left in the buffer of a `FILE`, as two of its words say.
fn unread(stream: usize) -> Range<usize> {
    word(stream + 8)..word(stream + 16)
}

/// Reading one letter matters only if the buffer is empty.
fn take_letter(call: Call, stream: usize) -> usize {
    match unread(stream).is_empty() {
        true => {
            take(call, stream, |letter| if letter as c_int == -1 { 0..0 } else { unread(stream) })
        }
        false => call.make(),
    }
}

/// Defines functions that call `$before` and then jump on, leaving no frame. The saved registers
/// are kept apart, since two that hold pieces of a secret would make a copy that the real build lacks.
macro_rules! announced {
    ($($before:ident: $($name:ident)+;)*) => {$($(
        const _: () = {
            extern "C" fn announce() -> usize {
                $before();
                hidden!($name)
            }
            #[unsafe(naked)]
            #[unsafe(no_mangle)]
            unsafe extern "C" fn $name() {
                naked_asm!(
                    ".cfi_startproc",
                    "push rax",
                    ".cfi_adjust_cfa_offset 8",
                    ".irp register, rdi, rsi, rdx, rcx, r8, r9",
                    "push 0",
                    ".cfi_adjust_cfa_offset 8",
                    "push \\register",
                    ".cfi_adjust_cfa_offset 8",
                    ".endr",
                    "call {}",
                    "mov r11, rax",
                    ".irp register, r9, r8, rcx, rdx, rsi, rdi",
                    "pop \\register",
                    ".cfi_adjust_cfa_offset -8",
                    "pop rax",
                    ".cfi_adjust_cfa_offset -8",
                    ".endr",
                    "pop rax",
                    ".cfi_adjust_cfa_offset -8",
                    "jmp r11",
                    ".cfi_endproc",
                    sym announce,
                )
            }
        };
    )+)*};
}

announced! {
    before_waiting: poll ppoll __poll_chk __ppoll_chk select pselect epoll_wait epoll_pwait
        epoll_pwait2 accept accept4 pause sigsuspend sigwait sigwaitinfo sigtimedwait sleep usleep
        nanosleep clock_nanosleep wait waitpid waitid wait4 pthread_join system getchar scanf
        __isoc99_scanf __isoc23_scanf getchar_unlocked thrd_sleep thrd_join msgrcv mq_receive
        mq_timedreceive;
    before_ending: exit _exit;
}

static MAIN: AtomicUsize = AtomicUsize::new(0);

/// Returning from `main` calls `exit` inside libc, where no hook reaches.
#[unsafe(no_mangle)]
unsafe extern "C" fn __libc_start_main(
    main: usize,
    b: usize,
    c: usize,
    d: usize,
    e: usize,
    f: usize,
    top: usize,
) -> usize {
    extern "C" fn around_main(a: usize, b: usize, c: usize) -> usize {
        let status = Call(MAIN.load(Relaxed), [a, b, c, 0, 0, 0]).make();
        before_ending();
        status
    }
    MAIN.store(main, Relaxed);
    // SAFETY: the start-up code's own call, with a `main` that calls the program's.
    unsafe {
        let start = std::mem::transmute::<usize, Function>(hidden!(__libc_start_main));
        start(around_main as *const () as usize, b, c, d, e, f, top)
    }
}
