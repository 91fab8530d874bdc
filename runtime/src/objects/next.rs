//! The functions that the runtime's own definitions hide.

use core::ffi::{CStr, c_char, c_int, c_uint};
use core::ops::Range;

use libc::{FILE, off_t, pthread_attr_t, pthread_t, sigaction, sigset_t, ucontext_t};

use super::object;
use crate::base::line::Line;
use crate::base::sealed::{Word, Writer};
use crate::base::{Pointer, sealed_statics};
use crate::objects::object::Object;

macro_rules! functions {
    ($($name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        /// A hidden function. A name that ends in `_old` stands for its version of glibc 2.2.5.
        #[allow(non_camel_case_types)]
        #[derive(Clone, Copy)]
        pub enum Name { $($name,)* }

        const NAMES: &str = concat!($(stringify!($name), " "),*);
        const COUNT: usize = [$(Name::$name),*].len();

        /// Each hidden definition, with its type.
        #[allow(dead_code, reason = "some are only jumped to")]
        pub mod typed {
            use super::*;
            $(
                #[inline(always)]
                pub fn $name() -> unsafe extern "C" fn($($argument),*) $(-> $result)? {
                    // SAFETY: that is the function's signature.
                    unsafe { core::mem::transmute(require(Name::$name)) }
                }
            )*
        }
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
    malloc_trim(usize) -> c_int;
    mallinfo() -> libc::mallinfo;
    mallinfo2() -> libc::mallinfo2;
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
    on_exit(usize, Pointer) -> c_int;
    sigprocmask(c_int, *const sigset_t, *mut sigset_t) -> c_int;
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
    dlvsym(Pointer, *const c_char, *const c_char) -> Pointer;
    dlopen(*const c_char, c_int) -> Pointer;
    __libc_dlopen_mode();
    posix_spawn();
    posix_spawnp();
    system();
    popen();
    execve();
    execveat();
    fexecve();
    execvpe();
    execv();
    execvp();
    pthread_join(pthread_t, *mut Pointer) -> c_int;
    pthread_exit(usize) -> !;
    pthread_detach(pthread_t) -> c_int;
    pthread_setspecific(libc::pthread_key_t, Pointer) -> c_int;
    pthread_attr_getstack(*const pthread_attr_t, *mut Pointer, *mut usize) -> c_int;
    pthread_attr_getsigmask_np(*const pthread_attr_t, *mut sigset_t) -> c_int;
    timer_create_old(c_int, *const libc::sigevent, *mut Pointer) -> c_int;
    aio_suspend(*const *const libc::aiocb, c_int, *const libc::timespec) -> c_int;
    lio_listio_old();
    sigsuspend();
    clone(usize, usize, c_int, usize, usize, usize, usize) -> c_int;
    jump_fcontext();
    ontop_fcontext();
    mlockall(c_int) -> c_int;
    pthread_attr_getstacksize(*const pthread_attr_t, *mut usize) -> c_int;
    setuid();
    setgid();
    seteuid();
    setegid();
    setreuid();
    setregid();
    setresuid();
    setresgid();
    setgroups();
    initgroups();
    ppoll();
    __ppoll_chk();
    pselect();
    epoll_pwait();
    epoll_pwait2();
    sigwait();
    sigwaitinfo();
    sigtimedwait();
    getrandom(Pointer, usize, c_uint) -> isize;
    getentropy(Pointer, usize) -> c_int;
    arc4random_buf(Pointer, usize);
    setcontext(*const ucontext_t) -> c_int;
    exit(c_int) -> !;
    _exit(c_int) -> !;
    quick_exit(c_int) -> !;
    __cxa_finalize(Pointer);
    dlclose(Pointer) -> c_int;
    dladdr(Pointer, *mut libc::Dl_info) -> c_int;
}

sealed_statics! {
    /// The definitions by [`Name`], or 0.
    pub static FUNCTIONS: [Word<usize>; COUNT] = [const { Word::new(0) }; _];
    /// Whether `free` belongs to an allocator that has no `malloc_usable_size`.
    pub static CANNOT_MEASURE: Word<bool> = Word::new(false);
}

/// The hidden definition of a function. Without one the process ends.
macro_rules! next {
    ($name:ident) => {
        $crate::objects::next::typed::$name()
    };
}
pub(crate) use next;

/// The address of a hidden definition, if one was found.
#[inline(always)]
pub fn found(name: Name) -> Option<usize> {
    match FUNCTIONS[name as usize].get() {
        0 => None,
        address => Some(address),
    }
}

/// The same, but without one the process ends.
#[inline(always)]
pub fn require(name: Name) -> usize {
    match FUNCTIONS[name as usize].get() {
        0 => look_again(name),
        address => address,
    }
}

/// Calls a hidden function that takes and returns integers or pointers.
///
/// # Safety
/// The arguments are the function's.
pub unsafe fn call(name: Name, [a, b, c, d, e, f]: [usize; 6]) -> usize {
    type Function = unsafe extern "C" fn(usize, usize, usize, usize, usize, usize) -> usize;
    // SAFETY: the caller's contract. A function ignores the registers that it does not take.
    unsafe { core::mem::transmute::<usize, Function>(require(name))(a, b, c, d, e, f) }
}

fn names() -> impl Iterator<Item = &'static [u8]> {
    NAMES.as_bytes().split(|&byte| byte == b' ')
}

#[cold]
#[inline(never)]
fn look_again(name: Name) -> usize {
    resolve();
    found(name).unwrap_or_else(|| {
        let name = names().nth(name as usize).unwrap_or_default();
        Line::new().text("the C library lacks ").text(name).refuse()
    })
}

/// Looks up the functions that are still missing. The loader may call `malloc` before the
/// runtime's constructor, and before glibc 2.34 some of them come in later libraries.
///
/// `dlsym` would not do: it answers with the program's PLT entry, which leads back here.
#[cold]
pub fn resolve() {
    let mut is_hidden = !object::runtime_precedes_libc();
    object::find_map(|object| {
        if object.is_runtime() {
            is_hidden = true;
        } else if is_hidden && !object.is_program() {
            take(&object, false);
        }
        None::<()>
    });
}

/// Takes the definitions that `object` has, where none is known or if it `overrides` those.
pub fn take(object: &Object, overrides: bool) {
    let symbols = object.symbols();
    let mut writer = None;
    for (index, (slot, name)) in FUNCTIONS.iter().zip(names()).enumerate() {
        let definition = || match name.strip_suffix(b"_old") {
            Some(name) => symbols.find_version(name, Some(b"GLIBC_2.2.5")),
            None => symbols.find(name),
        };
        if (overrides || slot.get() == 0)
            && let Some(address) = definition()
        {
            let writer = writer.get_or_insert_with(Writer::new);
            slot.set(writer, address);
            if index == Name::free as usize {
                CANNOT_MEASURE.set(writer, symbols.find(b"malloc_usable_size").is_none());
            }
        }
    }
}

/// Forgets the definitions in code that is gone.
pub fn forget(writer: &Writer, code: &Range<usize>) {
    FUNCTIONS.iter().filter(|slot| code.contains(&slot.get())).for_each(|slot| slot.set(writer, 0));
}

/// A symbol of `library`, which is loaded first if `loads`, or else of any other library.
pub fn in_library(library: &CStr, name: &[u8], loads: bool) -> Option<usize> {
    let in_named = || object::named(library.to_bytes())?.symbols().find(name);
    let in_other = |object: Object| {
        (!object.is_program() && !object.is_runtime()).then(|| object.symbols().find(name))?
    };
    in_named().or_else(|| object::find_map(in_other)).or_else(|| {
        let mut openers = [Name::dlopen, Name::__libc_dlopen_mode].into_iter();
        let opener = openers.find(|&name| loads && found(name).is_some())?;
        // SAFETY: the name is a C string. The handle is kept, so the address stays valid.
        unsafe { call(opener, [library.as_ptr() as usize, libc::RTLD_LAZY as usize, 0, 0, 0, 0]) };
        in_named()
    })
}
