//! The functions that the runtime's own definitions hide.

use core::ffi::{CStr, c_char, c_int, c_void};

use libc::{FILE, off_t, pthread_attr_t, pthread_t, sigaction, sigset_t, ucontext_t};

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
    timer_create(c_int, *mut libc::sigevent, *mut Pointer) -> c_int;
    __sigsetjmp();
    __longjmp_chk(Pointer, c_int) -> !;
    siglongjmp(Pointer, c_int) -> !;
    getcontext();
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
            None => $crate::next::resolve().$name.unwrap_or_else(|| {
                $crate::line::fatal(&["the C library lacks ", stringify!($name)])
            }),
        }
    };
}
pub(crate) use next;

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
        let mut symbol = libc::dlsym(libc::RTLD_NEXT, name.as_ptr());
        if symbol.is_null() {
            let flags = libc::RTLD_LAZY | if load { 0 } else { libc::RTLD_NOLOAD };
            let handle = libc::dlopen(library.as_ptr(), flags);
            if !handle.is_null() {
                symbol = libc::dlsym(handle, name.as_ptr());
            }
        }
        (!symbol.is_null()).then_some(symbol as usize)
    }
}
