//! The kernel, libc and the runtime. System calls are made directly, past every interposer.

use std::arch::asm;
use std::collections::HashMap;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::hash::{BuildHasherDefault, Hasher};
use std::ops::Range;
use std::time::{Duration, Instant};

pub const FSTAT: usize = 5;
pub const MMAP: usize = 9;
pub const MUNMAP: usize = 11;
pub const GETPID: usize = 39;
pub const PRCTL: usize = 157;
pub const GETTID: usize = 186;
const OPEN: usize = 2;
const CLOSE: usize = 3;
const FCNTL: usize = 72;

unsafe extern "C" {
    pub fn __errno_location() -> *mut c_int;
    fn dl_iterate_phdr(
        each: extern "C" fn(&Object, usize, &mut &mut dyn FnMut(&Object) -> bool) -> c_int,
        visit: &mut &mut dyn FnMut(&Object) -> bool,
    ) -> c_int;
    fn __polytope_place(address: usize, fingerprint: &mut u64) -> u64;
    fn __polytope_partition_at(address: usize, length: &mut usize) -> *const u8;
}

/// Makes a system call.
///
/// # Safety
/// As the call's manual page has it.
pub unsafe fn call<const N: usize>(number: usize, given: [usize; N]) -> isize {
    let argument = |index: usize| given.get(index).copied().unwrap_or(0);
    let mut result = number as isize;
    // SAFETY: the caller's contract.
    unsafe {
        asm!("syscall", inout("rax") result, in("rdi") argument(0), in("rsi") argument(1),
            in("rdx") argument(2), in("r10") argument(3), in("r8") argument(4),
            in("r9") argument(5), lateout("rcx") _, lateout("r11") _, options(nostack));
    }
    result
}

/// Fresh zeroed pages, or 0.
pub fn map(size: usize) -> usize {
    // SAFETY: a private anonymous mapping at an address of the kernel's choice.
    unsafe { call(MMAP, [0, size, 3, 0x22, usize::MAX, 0]) }.max(0) as usize
}

/// A whole file, mapped for good. Writes reach the file if `is_shared`.
pub fn map_file(path: &CStr, is_shared: bool) -> Option<Range<usize>> {
    let (mode, protection, flags) = if is_shared { (2, 3, 1) } else { (0, 1, 2) };
    // SAFETY: the path is a C string, and the descriptor is this function's own.
    unsafe {
        let file = usize::try_from(call(OPEN, [path.as_ptr() as usize, mode])).ok()?;
        let size = status(file as c_int)[6] as usize;
        let start = call(MMAP, [0, size, protection, flags, file, 0]);
        call(CLOSE, [file]);
        usize::try_from(start).ok().map(|start| start..start + size)
    }
}

/// A `struct stat`, or zeros.
fn status(file: c_int) -> [u64; 18] {
    let mut status = [0; 18];
    // SAFETY: the kernel writes 144 bytes.
    unsafe { call(FSTAT, [file as usize, status.as_mut_ptr() as usize]) };
    status
}

/// Whether a descriptor leads to a peer: a socket, a pipe or a standard stream.
pub fn is_stream(file: c_int) -> bool {
    (0..=2).contains(&file) || matches!(status(file)[3] & 0o170_000, 0o140_000 | 0o010_000)
}

/// Whether reading a descriptor can wait.
pub fn is_blocking(file: c_int) -> bool {
    // SAFETY: F_GETFL takes no pointer.
    unsafe { call(FCNTL, [file as usize, 3]) & 0o4000 == 0 }
}

/// The program's memory.
///
/// # Safety
/// It is mapped, and the thread may read it. Other threads may change it, which at worst hides a copy.
pub unsafe fn bytes(range: &Range<usize>) -> &'static [u8] {
    // SAFETY: the caller's contract.
    unsafe { std::slice::from_raw_parts(range.start as *const u8, range.len()) }
}

/// The fingerprint of the protected module that holds `address`, and the address in its input.
pub fn place(address: usize) -> Option<(u64, u64)> {
    let mut fingerprint = 0;
    // SAFETY: the runtime only looks the address up.
    let place = unsafe { __polytope_place(address, &mut fingerprint) };
    (place != 0).then_some((fingerprint, place))
}

/// The name of the partition that owns `address`.
pub fn partition_at(address: usize) -> Option<&'static [u8]> {
    let mut length = 0;
    // SAFETY: the runtime only looks the address up, and keeps its names for good.
    unsafe {
        let name = __polytope_partition_at(address, &mut length);
        (!name.is_null()).then(|| std::slice::from_raw_parts(name, length))
    }
}

/// Adds a line to the audit log.
pub fn append_to_log(line: &[u8]) {
    // SAFETY: only the runtime of audit builds has this function, which reads that many bytes.
    unsafe {
        let address: usize;
        asm!(".weak __polytope_audit_append", "mov {}, [rip + __polytope_audit_append@GOTPCREL]",
            out(reg) address, options(nostack, pure, readonly));
        let append: Option<unsafe extern "C" fn(*const u8, usize)> = std::mem::transmute(address);
        append.into_iter().for_each(|append| append(line.as_ptr(), line.len()));
    }
}

/// A `struct dl_phdr_info`.
#[repr(C)]
pub struct Object {
    pub bias: usize,
    path: *const c_char,
    headers: *const [usize; 7],
    count: u16,
    loads_and_unloads: [u64; 2],
    thread_module: usize,
    /// The calling thread's block of its thread-local variables, or 0.
    thread_block: usize,
}

impl Object {
    pub fn path(&self) -> &'static CStr {
        // SAFETY: the loader keeps the path while the object is loaded.
        unsafe { CStr::from_ptr(self.path) }
    }

    pub fn name(&self) -> &'static [u8] {
        self.path().to_bytes().rsplit(|byte| *byte == b'/').next().unwrap_or_default()
    }

    fn headers(&self) -> &'static [[usize; 7]] {
        // SAFETY: the loader gives that many program headers.
        unsafe { std::slice::from_raw_parts(self.headers, self.count.into()) }
    }

    /// The offset of `address` among the calling thread's variables of this object.
    pub fn thread_offset(&self, address: usize) -> Option<usize> {
        const PT_TLS: u32 = 7;
        let size = self.headers().iter().find(|it| it[0] as u32 == PT_TLS)?[5];
        Some(address.wrapping_sub(self.thread_block))
            .filter(|it| self.thread_block != 0 && *it < size)
    }

    /// Its readable segments, each with whether it is writable.
    pub fn segments(&self) -> impl Iterator<Item = (Range<usize>, bool)> {
        let loads = self.headers().iter().filter(|it| it[0] as u32 == 1 && it[0] >> 32 & 4 != 0);
        loads.map(|it| (self.bias + it[2]..self.bias + it[2] + it[5], it[0] >> 32 & 2 != 0))
    }
}

/// The first answer that `ask` has for a loaded object.
pub fn find_object<T>(mut ask: impl FnMut(&Object) -> Option<T>) -> Option<T> {
    extern "C" fn each(
        it: &Object,
        _: usize,
        visit: &mut &mut dyn FnMut(&Object) -> bool,
    ) -> c_int {
        visit(it).into()
    }
    let mut found = None;
    let mut visit: &mut dyn FnMut(&Object) -> bool = &mut |object| {
        found = ask(object);
        found.is_some()
    };
    // SAFETY: `each` gets the pointer that is passed here.
    unsafe { dl_iterate_phdr(each, &mut visit) };
    found
}

/// What `ask` says of the object that holds `address`.
pub fn object_at<T>(address: usize, ask: impl Fn(&Object) -> T) -> Option<T> {
    find_object(|it| it.segments().any(|(range, _)| range.contains(&address)).then(|| ask(it)))
}

/// A block of memory, as C passes it.
pub type Pointer = *mut c_void;

/// Keeps optional work to a share of the program's time.
pub struct Budget {
    start: Instant,
    spent: Duration,
}

impl Budget {
    /// What may be spent at once. Small workloads are thus watched at every step.
    const ADVANCE: Duration = Duration::from_secs(1);

    pub fn new() -> Self {
        Self { start: Instant::now(), spent: Duration::ZERO }
    }

    /// The time, if there is some to spend.
    pub fn begin(&self) -> Option<Instant> {
        Some(Instant::now()).filter(|now| self.spent < Self::ADVANCE + (*now - self.start) / 8)
    }

    pub fn end(&mut self, begun: Instant) {
        self.spent += begun.elapsed();
    }
}

/// A map that needs no random seed, and so no thread-local storage.
pub type Map<K, V> = HashMap<K, V, BuildHasherDefault<Mixer>>;

#[derive(Default)]
pub struct Mixer(u64);

impl Hasher for Mixer {
    fn finish(&self) -> u64 {
        self.0.rotate_left(26)
    }

    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|byte| self.write_u64((*byte).into()));
    }

    fn write_u64(&mut self, word: u64) {
        self.0 = (self.0.rotate_left(5) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    fn write_u32(&mut self, word: u32) {
        self.write_u64(word.into());
    }

    fn write_usize(&mut self, word: usize) {
        self.write_u64(word as u64);
    }
}
