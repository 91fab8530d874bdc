//! System calls and block copies that touch neither `errno` nor vector registers.

use core::arch::{asm, global_asm};
use core::ffi::CStr;
use core::ops::Range;
use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::Relaxed;

/// The size of a page.
pub const PAGE: usize = 4096;
/// The size of a transparent huge page.
pub const HUGE_PAGE: usize = 2 << 20;
/// Readable and writable.
pub const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;
const PRIVATE_ANONYMOUS: i32 = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;

#[cfg(not(test))]
global_asm!(include_str!("intrinsics.s"));

/// The whole pages around a range.
pub fn pages(range: &Range<usize>) -> Range<usize> {
    range.start & !(PAGE - 1)..range.end.next_multiple_of(PAGE)
}

/// The addresses in a range that hold `byte`.
///
/// # Safety
/// The range is readable.
pub unsafe fn each_byte(range: Range<usize>, byte: u8) -> impl Iterator<Item = usize> {
    use core::arch::x86_64::{_mm_cmpeq_epi8, _mm_load_si128, _mm_movemask_epi8, _mm_set1_epi8};
    let (mut next, mut found) = (range.start & !15, 0);
    let end = range.end;
    let all = core::iter::from_fn(move || {
        while found == 0 && next < end {
            // SAFETY: an aligned block stays in its page, and every x86-64 processor has SSE2.
            found = unsafe {
                _mm_movemask_epi8(_mm_cmpeq_epi8(
                    _mm_load_si128(next as _),
                    _mm_set1_epi8(byte as i8),
                ))
            };
            next += 16;
        }
        let at = (found != 0).then(|| next - 16 + found.trailing_zeros() as usize);
        found &= found - 1;
        at
    });
    all.filter(move |at| range.contains(at))
}

/// Copies a value. One that fits a register changes in a single store.
///
/// # Safety
/// Both places have `size` bytes, and are aligned for the value.
#[inline(never)]
pub unsafe fn store(to: usize, from: usize, size: usize) {
    // SAFETY: the caller's contract. Assembly, since the value may have padding.
    unsafe {
        match size {
            2 => asm!("movsw", inout("rdi") to => _, inout("rsi") from => _),
            4 => asm!("movsd", inout("rdi") to => _, inout("rsi") from => _),
            8 => asm!("movsq", inout("rdi") to => _, inout("rsi") from => _),
            _ => {
                asm!("rep movsb", inout("rdi") to => _, inout("rsi") from => _, inout("rcx") size => _)
            }
        }
    }
}

/// Makes a system call. A result in -4095..0 is a negated error number.
///
/// # Safety
/// The call's own contract.
#[inline(always)]
pub unsafe fn call<const N: usize>(number: i64, arguments: [usize; N]) -> isize {
    let argument = |index: usize| arguments.get(index).copied().unwrap_or(0);
    let result;
    // SAFETY: the kernel clobbers only rcx and r11; the rest is the caller's contract.
    unsafe {
        asm!("syscall", inlateout("rax") number as isize => result,
            in("rdi") argument(0), in("rsi") argument(1), in("rdx") argument(2),
            in("r10") argument(3), in("r8") argument(4), in("r9") argument(5),
            lateout("rcx") _, lateout("r11") _, options(nostack));
    }
    result
}

/// The number and the arguments of the system call that raised SIGSYS with these registers.
pub fn call_in(registers: &[i64; 23]) -> (i64, [usize; 6]) {
    let arguments =
        [libc::REG_RDI, libc::REG_RSI, libc::REG_RDX, libc::REG_R10, libc::REG_R8, libc::REG_R9];
    (
        registers[libc::REG_RAX as usize],
        arguments.map(|register| registers[register as usize] as usize),
    )
}

/// Maps fresh zeroed memory anywhere.
pub fn map(size: usize) -> Option<usize> {
    map_with(size, 0)
}

/// Like [`map`], with more flags.
pub fn map_with(size: usize, flags: i32) -> Option<usize> {
    let flags = PRIVATE_ANONYMOUS | flags & !libc::MAP_FIXED;
    // SAFETY: without MAP_FIXED no existing memory changes.
    usize::try_from(unsafe {
        call(libc::SYS_mmap, [0, size, READ_WRITE as usize, flags as usize, usize::MAX])
    })
    .ok()
}

/// Maps a stack of whole pages above a guard page, and returns its end.
pub fn map_stack(size: usize) -> Option<usize> {
    let start = map_with(size.checked_add(PAGE)?, libc::MAP_STACK | libc::MAP_NORESERVE)?;
    protect(start, PAGE, libc::PROT_NONE).then_some(start + PAGE + size)
}

/// Maps fresh zeroed memory at `address`, unless something is there.
pub fn map_at(address: usize, size: usize, protection: i32) -> bool {
    let flags = PRIVATE_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
    let arguments = [address, size, protection as usize, flags as usize, usize::MAX];
    // SAFETY: MAP_FIXED_NOREPLACE changes no existing memory.
    unsafe { call(libc::SYS_mmap, arguments) as usize == address }
}

/// Whether nothing is mapped in a range. The kernel looks before it rejects the missing type of
/// mapping, so this maps nothing.
pub fn is_vacant(range: &Range<usize>) -> bool {
    let flags = libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
    let arguments = [range.start, range.len(), 0, flags as usize, usize::MAX];
    // SAFETY: the call always fails.
    unsafe { call(libc::SYS_mmap, arguments) != -libc::EEXIST as isize }
}

/// Replaces pages by an executable copy of the bytes at `source`. That works where no memory may
/// become executable, as under systemd's `MemoryDenyWriteExecute=`.
///
/// # Safety
/// The source is readable, and the copy can stand in for the pages.
pub unsafe fn map_code(pages: &Range<usize>, source: usize) -> bool {
    let (protection, flags) =
        (libc::PROT_READ | libc::PROT_EXEC, libc::MAP_PRIVATE | libc::MAP_FIXED);
    // SAFETY: the caller's contract.
    unsafe {
        let name = c"polytope".as_ptr() as usize;
        let file = call(libc::SYS_memfd_create, [name, libc::MFD_CLOEXEC as usize]);
        let arguments =
            [pages.start, pages.len(), protection as usize, flags as usize, file as usize];
        let is_mapped = file >= 0
            && write(file as i32, core::slice::from_raw_parts(source as *const u8, pages.len()))
            && call(libc::SYS_mmap, arguments) >= 0;
        close(file as i32);
        is_mapped
    }
}

/// Makes writable pages executable instead.
///
/// # Safety
/// The caller owns the pages.
pub unsafe fn make_code(pages: &Range<usize>) -> bool {
    protect(pages.start, pages.len(), libc::PROT_READ | libc::PROT_EXEC)
        // SAFETY: the pages get their own content.
        || unsafe { map_code(pages, pages.start) }
}

/// The first two numbers of the kernel's release.
pub fn kernel_version() -> [u64; 2] {
    let mut names = [[0u8; 65]; 6];
    // SAFETY: the kernel writes as many bytes.
    unsafe { call(libc::SYS_uname, [names.as_mut_ptr() as usize]) };
    let mut numbers = names[2].split(|&it| it == b'.').map(|it| number(it, 10));
    [(); 2].map(|()| numbers.next().unwrap_or(0))
}

/// The number at the start of the kernel's `text`.
pub fn number(text: &[u8], base: u32) -> u64 {
    let digits = text.iter().map_while(|&digit| char::from(digit).to_digit(base));
    digits.fold(0, |number, digit| number * u64::from(base) + u64::from(digit))
}

/// Gives the kernel advice that changes no content, and returns whether it was taken.
pub fn advise(range: &Range<usize>, advice: i32) -> bool {
    // SAFETY: callers pass no advice that discards pages.
    unsafe { call(libc::SYS_madvise, [range.start, range.len(), advice as usize]) == 0 }
}

/// Reads the start of a file.
pub fn read_file<'a>(folder: i32, path: &CStr, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    let file = open(folder, path, libc::O_RDONLY)?;
    // SAFETY: the kernel writes at most the buffer's length.
    let size = unsafe {
        call(libc::SYS_read, [file as usize, buffer.as_mut_ptr() as usize, buffer.len()])
    };
    close(file);
    buffer.get(..size as usize)
}

/// A system call's result as libc gives it: -1 with `errno` set, for an error.
pub fn with_errno(result: isize) -> isize {
    if result < 0 {
        set_errno(-result as i32);
    }
    result.max(-1)
}

/// Takes the page faults of writable memory in one go, where the kernel can.
pub fn populate(address: usize, size: usize) {
    const MADV_POPULATE_WRITE: usize = 23;
    // SAFETY: no content changes.
    unsafe { call(libc::SYS_madvise, [address, size, MADV_POPULATE_WRITE]) };
}

/// Unmaps memory.
///
/// # Safety
/// Nothing uses it any more.
pub unsafe fn unmap(address: usize, size: usize) {
    // SAFETY: the caller's contract.
    unsafe { call(libc::SYS_munmap, [address, size]) };
}

/// Changes the protection of whole pages.
#[must_use]
pub fn protect(address: usize, size: usize, protection: i32) -> bool {
    // SAFETY: no content changes; a wrong protection ends in a fault, not in corruption.
    unsafe { call(libc::SYS_mprotect, [address, size, protection as usize]) == 0 }
}

/// Zeroes bytes, which no optimisation may skip.
///
/// # Safety
/// The caller owns the bytes.
#[inline(always)]
pub unsafe fn erase(start: usize, size: usize) {
    // SAFETY: the caller's contract.
    unsafe {
        asm!("rep stosb", inout("rdi") start => _, inout("rcx") size => _, in("al") 0u8, options(nostack, preserves_flags))
    };
}

/// The same, but leaves alone the pages of a large block that hold only zeros: they may never
/// have been touched.
///
/// # Safety
/// The caller owns the bytes.
pub unsafe fn erase_used(start: usize, size: usize) {
    const LARGE: usize = 32 << 10;
    let (mut next, end) = (start, start + size);
    while next < end {
        let stop = if size < LARGE { end } else { end.min((next + 1).next_multiple_of(PAGE)) };
        // SAFETY: the caller's contract.
        unsafe {
            if size < LARGE || stop - next < PAGE || !is_zero_page(next) {
                erase(next, stop - next);
            }
        }
        next = stop;
    }
}

unsafe fn is_zero_page(page: usize) -> bool {
    let equal: u32;
    // SAFETY: the caller passes a readable page.
    unsafe {
        asm!("pxor {zero}, {zero}", "2: movdqa {all}, [{at}]",
            ".irp offset, 16, 32, 48, 64, 80, 96, 112", "por {all}, [{at} + \\offset]", ".endr",
            "pcmpeqb {all}, {zero}", "pmovmskb {equal:e}, {all}", "cmp {equal:e}, 0xffff", "jne 3f",
            "sub {at}, -128", "test {at}, 0xfff", "jnz 2b", "3:",
            at = inout(reg) page => _, equal = out(reg) equal, all = out(xmm_reg) _, zero = out(xmm_reg) _,
            options(nostack, readonly));
    }
    equal == 0xffff
}

/// Gives pages back to the kernel, after which they read as zeros. That fails for locked ones.
///
/// # Safety
/// The caller owns the pages, which are private and anonymous.
pub unsafe fn discard(pages: Range<usize>) -> bool {
    // SAFETY: the caller's contract.
    unsafe {
        call(libc::SYS_madvise, [pages.start, pages.len(), libc::MADV_DONTNEED as usize]) == 0
    }
}

/// The same, which from Linux 5.18 on also works for locked ones.
///
/// # Safety
/// As for [`discard`].
pub unsafe fn discard_even_if_locked(pages: Range<usize>) -> bool {
    const MADV_DONTNEED_LOCKED: usize = 24;
    // SAFETY: the caller's contract.
    unsafe {
        discard(pages.clone())
            || call(libc::SYS_madvise, [pages.start, pages.len(), MADV_DONTNEED_LOCKED]) == 0
    }
}

/// Writes bytes in one piece, and returns whether all were taken.
pub fn write(file: i32, bytes: &[u8]) -> bool {
    let arguments = [file as usize, bytes.as_ptr() as usize, bytes.len()];
    // SAFETY: the kernel only reads the bytes.
    unsafe { call(libc::SYS_write, arguments) == bytes.len() as isize }
}

/// Exits as the loader does when it cannot start a program.
pub fn refuse_to_run() -> ! {
    loop {
        // SAFETY: takes no pointer.
        unsafe { call(libc::SYS_exit_group, [127]) };
    }
}

/// Opens a file, which `exec` closes. A new one is its owner's alone.
pub fn open(folder: i32, path: &CStr, flags: i32) -> Option<i32> {
    let arguments =
        [folder as usize, path.as_ptr() as usize, (flags | libc::O_CLOEXEC) as usize, 0o600];
    // SAFETY: the path is a C string.
    let file = unsafe { call(libc::SYS_openat, arguments) };
    (file >= 0).then_some(file as i32)
}

/// Closes a file that the runtime opened.
pub fn close(file: i32) {
    // SAFETY: takes no pointer.
    unsafe { call(libc::SYS_close, [file as usize]) };
}

/// Visits the names in an open folder, but for `.` and `..`.
pub fn each_entry(folder: i32, visit: &mut dyn FnMut(&CStr)) {
    const LENGTH_OFFSET: usize = 16;
    const NAME_OFFSET: usize = 19;
    let mut buffer = [0u8; 2048];
    let arguments = [folder as usize, buffer.as_mut_ptr() as usize, buffer.len()];
    // SAFETY: the kernel writes at most the buffer's length.
    while let size @ 1.. = unsafe { call(libc::SYS_getdents64, arguments) } {
        let mut entries = &buffer[..size as usize];
        while let Some(Ok(name)) = entries.get(NAME_OFFSET..).map(CStr::from_bytes_until_nul) {
            if !matches!(name.to_bytes(), b"." | b"..") {
                visit(name);
            }
            let length = u16::from_le_bytes([entries[LENGTH_OFFSET], entries[LENGTH_OFFSET + 1]]);
            entries = &entries[length.into()..];
        }
    }
}

/// What `fstat` says of a file.
pub fn status(file: i32) -> Option<libc::stat> {
    let mut status = core::mem::MaybeUninit::<libc::stat>::uninit();
    // SAFETY: the kernel fills the structure if it succeeds.
    unsafe {
        (call(libc::SYS_fstat, [file as usize, status.as_mut_ptr() as usize]) == 0)
            .then(|| status.assume_init())
    }
}

/// Runs `work` on the stack that ends at `top`.
///
/// # Safety
/// The stack is aligned, large enough and unused.
pub unsafe fn on_stack(top: usize, mut work: &mut dyn FnMut()) {
    extern "C" fn run(work: &mut &mut dyn FnMut()) {
        work();
    }
    // SAFETY: the caller's contract; the callee preserves r12.
    unsafe {
        asm!("mov r12, rsp", "mov rsp, rax", "call {}", "mov rsp, r12", sym run,
            in("rax") top, in("rdi") &mut work, out("r12") _, clobber_abi("C"));
    }
}

/// The thread pointer, from its copy in open memory.
#[inline(always)]
pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: the ABI puts the copy there.
    unsafe {
        asm!("mov {}, fs:[0]", out(reg) pointer, options(pure, nomem, nostack, preserves_flags))
    };
    pointer
}

/// Whether libc has never started a thread. Its flag is open memory.
#[inline(always)]
pub fn is_single_threaded() -> bool {
    let (flag, multiple_threads): (*const AtomicU8, u32);
    // SAFETY: glibc has the flag since 2.32, and before that one in the thread's control block.
    unsafe {
        asm!(".weak __libc_single_threaded", "mov {}, [rip + __libc_single_threaded@GOTPCREL]",
            "mov {:e}, fs:[0x18]", out(reg) flag, out(reg) multiple_threads,
            options(readonly, nostack, preserves_flags));
        flag.as_ref().map_or(multiple_threads == 0, |flag| flag.load(Relaxed) != 0)
    }
}

/// Sets `errno`.
pub fn set_errno(number: i32) {
    // SAFETY: libc returns this thread's own variable.
    unsafe { *libc::__errno_location() = number };
}

/// The current stack pointer.
#[inline(always)]
pub fn stack_pointer() -> usize {
    let pointer;
    // SAFETY: reads a register.
    unsafe { asm!("mov {}, rsp", out(reg) pointer, options(nomem, nostack, preserves_flags)) };
    pointer
}

/// The soft value of a resource limit, unless there is none.
pub fn limit(resource: u32) -> Option<usize> {
    let mut limits = [usize::MAX; 2];
    // SAFETY: the kernel writes two words.
    unsafe { call(libc::SYS_getrlimit, [resource as usize, limits.as_mut_ptr() as usize]) };
    (limits[0] != usize::MAX).then_some(limits[0])
}

/// Raises the soft value of a resource limit to the hard one, and returns whether that is higher.
pub fn raise_limit(resource: u32) -> bool {
    let mut limits = [usize::MAX; 2];
    // SAFETY: the kernel writes two words, and then reads two.
    unsafe {
        call(libc::SYS_getrlimit, [resource as usize, limits.as_mut_ptr() as usize]);
        let raised = [limits[1]; 2];
        limits != raised
            && call(libc::SYS_prlimit64, [0, resource as usize, raised.as_ptr() as usize]) == 0
    }
}

/// Changes the thread's signal mask and returns the old one.
pub fn mask_signals(how: i32, set: u64) -> u64 {
    let mut old = 0u64;
    let arguments = [how as usize, &raw const set as usize, &raw mut old as usize, 8];
    // SAFETY: both pointers are to live words.
    unsafe { call(libc::SYS_rt_sigprocmask, arguments) };
    old
}

/// The kernel's `struct sigaction`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct KernelAction {
    pub handler: usize,
    pub flags: u64,
    pub restorer: usize,
    pub mask: u64,
}

/// Reads a signal's action and may replace it, also where libc would refuse.
pub fn kernel_action(signal: i32, new: Option<&KernelAction>) -> KernelAction {
    let mut old = KernelAction::default();
    let new = new.map_or(0, |action| core::ptr::from_ref(action) as usize);
    // SAFETY: both pointers are null or to live structures of the kernel's layout.
    unsafe { call(libc::SYS_rt_sigaction, [signal as usize, new, &raw mut old as usize, 8]) };
    old
}

/// Ends the process with `signal`, whatever handlers and masks are set.
pub fn die(signal: i32) -> ! {
    loop {
        kernel_action(signal, Some(&KernelAction::default()));
        mask_signals(libc::SIG_UNBLOCK, 1 << (signal - 1));
        // SAFETY: these calls take no pointers, and `hlt` only faults.
        unsafe {
            let thread = call(libc::SYS_gettid, []) as usize;
            call(libc::SYS_tkill, [thread, signal as usize]);
            // A namespace's first process ignores signals that it sends itself, but not faults.
            kernel_action(libc::SIGSEGV, Some(&KernelAction::default()));
            asm!("hlt", options(nomem, nostack));
        }
    }
}

/// Reads a word that may not be readable. The kernel reads a new signal mask before it looks at
/// `how`, so an invalid `how` tests an address and changes nothing.
pub fn read_word(address: usize) -> Option<usize> {
    // SAFETY: the call only reads, and the word is read only after the kernel could.
    unsafe {
        let result = call(libc::SYS_rt_sigprocmask, [usize::MAX, address, 0, 8]);
        (result == -libc::EINVAL as isize).then(|| (address as *const usize).read_unaligned())
    }
}
