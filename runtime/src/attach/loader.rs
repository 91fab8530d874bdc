//! The ways in which the runtime hears from the loader.

use core::arch::naked_asm;
use core::ffi::{CStr, c_char, c_int};
use core::ptr::NonNull;

use polytope_abi::extras::Extra;
use polytope_abi::module::Header;

use super::{libraries, rebind, refresh, retire, strings, with_objects};
use crate::base::line::Line;
use crate::base::{Pointer, local, sys};
use crate::hooks::exit;
use crate::model::partitions;
use crate::objects::next::{Name, next};
use crate::objects::object::DT_INIT;
use crate::objects::{known, modules, next, object, thunks};

/// The runtime is linked with `-z initfirst`, so this runs before any other constructor.
#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn(c_int, Strings, Strings) = construct;

type Strings = *mut *mut c_char;

extern "C" fn construct(_: c_int, arguments: Strings, environment: Strings) {
    refresh(None);
    // SAFETY: the loader passes both arrays, which libc may not know yet. Only a program's own
    // policy takes strings, so no thread runs then.
    unsafe {
        #[cfg(feature = "audit")]
        crate::report::audit::start(environment.cast());
        if modules::ALL.iter().flat_map(|it| it.extras()).any(|it| matches!(it, Extra::Takes(..))) {
            strings::take(arguments, environment);
            #[cfg(feature = "audit")]
            crate::hooks::audit::system_calls::watch();
        }
    }
}

/// Every module's `DT_INIT` calls this. Usually the runtime has found the module by then.
/// Another copy of the runtime calls it too, with or without a header.
#[unsafe(no_mangle)]
extern "C" fn polytope_attach_v1(header: Option<&'static Header>) {
    let address = header.map_or(0, |header| core::ptr::from_ref(header) as usize);
    if !known::is_current(address) || modules::at(address).is_none() {
        refresh(header);
    }
    #[cfg(feature = "audit")]
    {
        unsafe extern "C" {
            static environ: *const *const c_char;
        }
        // SAFETY: this is libc's environment.
        unsafe { crate::report::audit::start(environ) };
    }
}

/// Every object's `_init` calls this profiling hook if anything defines it. Wrapping `dlopen`
/// would come too late for constructors, and would change whose search path it uses.
#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn __gmon_start__() {
    core::arch::naked_asm!(
        ".cfi_startproc",
        "endbr64",
        ".irp register, rdi, rsi, rdx",
        "push \\register",
        ".cfi_adjust_cfa_offset 8",
        ".endr",
        "mov rdi, [rsp + 24]",
        "call {}",
        ".irp register, rdx, rsi, rdi",
        "pop \\register",
        ".cfi_adjust_cfa_offset -8",
        ".endr",
        "test rax, rax",
        "jnz 2f",
        "ret",
        // Drop this call and the frame of `_init`, from the shadow stack too.
        "2: add rsp, 16",
        "xor ecx, ecx",
        "rdsspq rcx",
        "jrcxz 3f",
        "mov ecx, 1",
        "incsspq rcx",
        "3: jmp rax",
        ".cfi_endproc",
        sym initialising,
    )
}

/// Returns the gate through which to start `_init` again, or 0. If its library has just joined a
/// partition, the rest of it needs those rights: OpenSSL's has code of its own.
extern "C" fn initialising(caller: usize) -> usize {
    /// `sub rsp, 8`, and the start of the load of the hook. The call ends 18 bytes after it.
    const OPENING: [u8; 7] = [0x48, 0x83, 0xec, 0x08, 0x48, 0x8b, 0x05];
    const OPENING_TO_RETURN: usize = 18;
    if known::is_current(caller) {
        return 0;
    }
    refresh(None);
    let gate = known::at(caller).and_then(|object| object.address(DT_INIT)).unwrap_or(0);
    let (init, opening) = (thunks::function_behind(gate), caller - OPENING_TO_RETURN);
    // SAFETY: the bytes lie in `_init`, which may start with `endbr64`.
    let is_usual = init != gate
        && [init, init + 4].contains(&opening)
        && unsafe { *(opening as *const [u8; 7]) } == OPENING;
    if is_usual { gate } else { 0 }
}

/// Where a call goes on, or 0 and its result.
#[repr(C)]
struct Answer(usize, usize);

/// Defines functions that pass their arguments and their return address to `$check`. The loader
/// tells its caller by that address, so it must stay.
macro_rules! checked {
    ($($name:ident => $check:ident;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            naked_asm!(
                ".cfi_startproc",
                "endbr64",
                "mov rcx, [rsp]",
                ".irp register, rdi, rsi, rdx",
                "push \\register",
                ".cfi_adjust_cfa_offset 8",
                ".endr",
                "call {}",
                "mov r11, rax",
                "mov rax, rdx",
                ".irp register, rdx, rsi, rdi",
                "pop \\register",
                ".cfi_adjust_cfa_offset -8",
                ".endr",
                "test r11, r11",
                "jz 2f",
                "jmp r11",
                "2: ret",
                ".cfi_endproc",
                sym $check,
            )
        }
    )*};
}

checked! {
    dlsym => before_dlsym;
    dlvsym => before_dlvsym;
    dlmopen => before_dlmopen;
}

unsafe extern "C" fn before_dlsym(
    handle: Pointer,
    name: *const c_char,
    _: usize,
    caller: usize,
) -> Answer {
    // SAFETY: the program's own arguments.
    unsafe { look_up(handle, name, caller, Name::dlsym, &|handle| next!(dlsym)(handle, name)) }
}

unsafe extern "C" fn before_dlvsym(
    handle: Pointer,
    name: *const c_char,
    version: *const c_char,
    caller: usize,
) -> Answer {
    // SAFETY: the program's own arguments.
    unsafe {
        look_up(handle, name, caller, Name::dlvsym, &|handle| next!(dlvsym)(handle, name, version))
    }
}

/// Answers with the runtime's function where the loader would lead past it to the allocator.
unsafe fn look_up(
    handle: Pointer,
    name: *const c_char,
    caller: usize,
    real: Name,
    ask: &dyn Fn(Pointer) -> Pointer,
) -> Answer {
    // A library without the usual `_init` comes in unheard, and must not be used unprotected.
    if ![libc::RTLD_DEFAULT, libc::RTLD_NEXT].contains(&handle) && known::ALL.len() != 0 {
        libraries::refuse_unheard();
        // With threads, another may be loading an object that is not relocated yet.
        let mut count = 0;
        let is_unheard = |_| {
            count += 1;
            (count > known::ALL.len()).then_some(())
        };
        if sys::is_single_threaded() && object::find_map(is_unheard).is_some() {
            refresh(None);
        }
    }
    let replaced = || {
        // SAFETY: the caller passes the program's own argument.
        let name = unsafe { CStr::from_ptr(name.as_ref()?) }.to_bytes();
        let asker = (known::ALL.len() != 0 && rebind::concerns_blocks(name))
            .then(|| known::at(caller))??;
        // Whoever stands in for the function is asking for the one that it hides.
        if rebind::is_allocator(&asker) || asker.symbols().find(name).is_some() {
            return None;
        }
        let mut is_past = false;
        let found = match handle {
            libc::RTLD_NEXT => object::find_map(|it| {
                let found = is_past.then(|| it.symbols().find(name)).flatten();
                is_past |= it.bias == asker.bias;
                found
            })?,
            _ => ask(handle) as usize,
        };
        rebind::stand_in(name, NonNull::new(found as Pointer)?.addr().get())
    };
    replaced().map_or_else(|| Answer(next::require(real), 0), |function| Answer(0, function))
}

extern "C" fn before_dlmopen(namespace: libc::Lmid_t) -> Answer {
    if namespace != libc::LM_ID_BASE && partitions::have_libraries() {
        let mut line = Line::new();
        line.text("dlmopen could load a partition's library where the runtime cannot see it: ");
        line.text("leave `libraries` out of the policy").refuse();
    }
    Answer(next::require(Name::dlmopen), 0)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dlclose(handle: Pointer) -> c_int {
    exit::prepare_destructors();
    let was_unloading = local::get().is_unloading.replace(true);
    // SAFETY: the program's own argument.
    let result = unsafe { next!(dlclose)(handle) };
    local::get().is_unloading.set(was_unloading);
    if known::UNLOADS.get() != object::unloads() {
        with_objects(&mut |_, _| ());
    }
    result
}

/// An object's last destructor calls this, with an address inside the object.
#[unsafe(no_mangle)]
unsafe extern "C" fn __cxa_finalize(object: Pointer) {
    // SAFETY: the program's own argument.
    unsafe { next!(__cxa_finalize)(object) };
    if local::get().is_unloading.get() {
        retire(object as usize);
    }
}

/// Libraries find their own files by the addresses of their functions, which may be thunks.
#[unsafe(no_mangle)]
unsafe extern "C" fn dladdr(address: Pointer, info: *mut libc::Dl_info) -> c_int {
    let function = thunks::function_behind(address as usize);
    // SAFETY: the program's own arguments, which libc fills in if it succeeds.
    unsafe {
        let result = next!(dladdr)(function as Pointer, info);
        if result != 0
            && (*info).dli_sname.is_null()
            && let Some(library) =
                known::at(function).filter(|it| thunks::area(it.extent().start).is_some())
            && let Some((name, thunk)) = thunks::symbol_at(&library, function)
        {
            let start =
                if function == address as usize { thunks::function_behind(thunk) } else { thunk };
            ((*info).dli_sname, (*info).dli_saddr) = (name.as_ptr().cast(), start as Pointer);
        }
        result
    }
}
