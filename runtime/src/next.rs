//! The functions that the runtime's own definitions hide.

use core::ffi::{CStr, c_char, c_int, c_void};

use libc::{FILE, off_t, pthread_attr_t, pthread_t, sigaction, sigset_t, ucontext_t};

use crate::line::Line;
use crate::loader::{self, Object};
use crate::sealed;

const COUNT: usize = size_of::<Functions>() / 8 - 1;

/// A block of memory, as C passes it.
pub type Pointer = *mut c_void;

macro_rules! functions {
    ($($name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        /// The hidden definitions. libc has them all.
        #[repr(C)]
        pub struct Functions {
            is_resolved: bool,
            /// Whether other objects' imports must be pointed at the runtime.
            pub rebinds: bool,
            /// Whether `free` belongs to an allocator that has no `malloc_usable_size`.
            pub cannot_measure: bool,
            $(pub $name: Option<unsafe extern "C" fn($($argument),*) $(-> $result)?>,)*
        }

        const NAMES: &str = concat!($(stringify!($name), " "),*);
    };
}

functions! {
    malloc(usize) -> Pointer;
    free(Pointer);
    calloc(usize, usize) -> Pointer;
    realloc(Pointer, usize) -> Pointer;
    memalign(usize, usize) -> Pointer;
    aligned_alloc(usize, usize) -> Pointer;
    posix_memalign(*mut Pointer, usize, usize) -> c_int;
    malloc_usable_size(Pointer) -> usize;
    getdelim(*mut *mut c_char, *mut usize, c_int, *mut FILE) -> isize;
    __vasprintf_chk(*mut *mut c_char, c_int, *const c_char, Pointer) -> c_int;
    realpath(*const c_char, *mut c_char) -> *mut c_char;
    getcwd(*mut c_char, usize) -> *mut c_char;
    get_current_dir_name() -> *mut c_char;
    tempnam(*const c_char, *const c_char) -> *mut c_char;
    scandirat(c_int, *const c_char, *mut *mut Pointer, Pointer, Pointer) -> c_int;
    mmap(Pointer, usize, c_int, c_int, c_int, off_t) -> Pointer;
    mremap(Pointer, usize, usize, c_int, Pointer) -> Pointer;
    madvise(Pointer, usize, c_int) -> c_int;
    munmap(Pointer, usize) -> c_int;
    mprotect(Pointer, usize, c_int) -> c_int;
    sigaction(c_int, *const sigaction, *mut sigaction) -> c_int;
    signal(c_int, usize) -> usize;
    sysv_signal(c_int, usize) -> usize;
    sigset(c_int, usize) -> usize;
    pthread_sigmask(c_int, *const sigset_t, *mut sigset_t) -> c_int;
    pthread_create(*mut pthread_t, *const pthread_attr_t, usize, Pointer) -> c_int;
    thrd_create(*mut pthread_t, usize, Pointer) -> c_int;
    pthread_cancel(pthread_t) -> c_int;
    timer_create(c_int, *const libc::sigevent, *mut Pointer) -> c_int;
    __sigsetjmp();
    __longjmp_chk(Pointer, c_int) -> !;
    siglongjmp(Pointer, c_int) -> !;
    getcontext();
    makecontext();
    sigaltstack(*const libc::stack_t, *mut libc::stack_t) -> c_int;
    setvbuf(*mut FILE, *mut c_char, c_int, usize) -> c_int;
    __cxa_atexit(usize, Pointer, Pointer) -> c_int;
    __cxa_thread_atexit_impl(usize, Pointer, usize) -> c_int;
    pthread_key_create(*mut libc::pthread_key_t, usize) -> c_int;
    mq_notify(c_int, *const libc::sigevent) -> c_int;
    getaddrinfo_a(c_int, Pointer, c_int, *const libc::sigevent) -> c_int;
    lio_listio(c_int, *const *mut libc::aiocb, c_int, *const libc::sigevent) -> c_int;
    aio_read(*mut libc::aiocb) -> c_int;
    aio_write(*mut libc::aiocb) -> c_int;
    aio_fsync(c_int, *mut libc::aiocb) -> c_int;
    dlsym(Pointer, *const c_char) -> Pointer;
    dlmopen();
    munlock(Pointer, usize) -> c_int;
    munlockall() -> c_int;
    close(c_int) -> c_int;
    closefrom(c_int);
    dup2(c_int, c_int) -> c_int;
    dup3(c_int, c_int, c_int) -> c_int;
    syscall(i64, usize, usize, usize, usize, usize, usize) -> isize;
    posix_spawn();
    posix_spawnp();
    system();
    popen();
    execve();
    execvpe();
    execv();
    execvp();
    execl();
    execlp();
    setcontext(*const ucontext_t) -> c_int;
    exit(c_int) -> !;
    _exit(c_int) -> !;
    quick_exit(c_int) -> !;
    __cxa_finalize(Pointer);
    dlclose(Pointer) -> c_int;
    dladdr(Pointer, *mut libc::Dl_info) -> c_int;
}

/// The hidden definition of a function.
macro_rules! next {
    ($name:ident) => {
        match $crate::sealed::get().next.$name {
            Some(function) => function,
            None => $crate::next::look_up_late(&$crate::sealed::get().next.$name),
        }
    };
}
pub(crate) use next;

/// Exports functions under further names.
macro_rules! alias {
    ($($name:ident => $target:path;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            core::arch::naked_asm!(".cfi_startproc", "endbr64", "jmp {}", ".cfi_endproc", sym $target)
        }
    )*};
}
pub(crate) use alias;

/// The function in a field of [`Functions`] that may still be empty. Without one the process ends.
#[inline(always)]
pub fn look_up_late<F: Copy>(field: *const Option<F>) -> F {
    // SAFETY: each field is a nullable function pointer, and this one is not null.
    unsafe { core::mem::transmute_copy(&require(field.cast())) }
}

#[cold]
#[inline(never)]
fn require(field: *const usize) -> usize {
    let index = (field as usize - core::ptr::from_ref(resolve()) as usize) / 8 - 1;
    // SAFETY: the field lies in the sealed tables.
    let function = unsafe { field.read_volatile() };
    if function == 0 {
        let name = NAMES.as_bytes().split(|&byte| byte == b' ').nth(index);
        Line::new().text("the C library lacks ").text(name.unwrap_or_default()).refuse();
    }
    function
}

/// Looks the functions up. The loader may call `malloc` before the runtime's constructor.
///
/// `dlsym` would not do: it answers with the program's PLT entry, which leads back here.
#[cold]
pub fn resolve() -> &'static Functions {
    if !sealed::get().next.is_resolved {
        let mut is_hidden = !loader::precedes_libc();
        let mut found = [0; COUNT];
        loader::find_map(|object| {
            if loader::is_runtime(&object) {
                is_hidden = true;
            } else if is_hidden && !object.path().is_empty() {
                look_up(&object, &mut found);
            }
            (!found.contains(&0)).then_some(())
        });
        store(&found);
    }
    &sealed::get().next
}

/// Uses the definitions that `object` has in place of libc's.
pub fn prefer(object: &Object) {
    let mut found = [0; COUNT];
    look_up(object, &mut found);
    store(&found);
}

fn look_up(object: &Object, found: &mut [usize; COUNT]) {
    let symbols = object.symbols();
    if symbols.find(b"free").is_some() && symbols.find(b"malloc_usable_size").is_none() {
        sealed::update(|tables| tables.next.cannot_measure = true);
    }
    let names = NAMES.as_bytes().split(|&byte| byte == b' ');
    for (slot, name) in found.iter_mut().zip(names).filter(|(slot, _)| **slot == 0) {
        *slot = symbols.find(name).unwrap_or(0);
    }
}

fn store(found: &[usize; COUNT]) {
    sealed::update(|tables| {
        // SAFETY: after its flags, `Functions` is one nullable pointer for each name.
        let slots = unsafe { &mut *(&raw mut tables.next).byte_add(8).cast::<[usize; COUNT]>() };
        slots
            .iter_mut()
            .zip(found)
            .filter(|(_, new)| **new != 0)
            .for_each(|(slot, new)| *slot = *new);
        tables.next.is_resolved = true;
    });
}

/// A symbol of `library`, which may have been loaded privately or, if `load`, not at all.
pub fn in_library(library: &CStr, name: &CStr, load: bool) -> Option<usize> {
    // SAFETY: both names are C strings. The handle is kept, so the address stays valid.
    unsafe {
        let mut symbol = next!(dlsym)(libc::RTLD_NEXT, name.as_ptr());
        if symbol.is_null() {
            let flags = libc::RTLD_LAZY | if load { 0 } else { libc::RTLD_NOLOAD };
            let handle = libc::dlopen(library.as_ptr(), flags);
            if !handle.is_null() {
                symbol = next!(dlsym)(handle, name.as_ptr());
            }
        }
        (!symbol.is_null()).then_some(symbol as usize)
    }
}
