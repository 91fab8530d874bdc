//! The ways in which the runtime hears from the loader.

use core::ffi::{c_char, c_int};

use polytope_abi::extras::Extra;

use super::{DT_INIT, is_known, libraries, object_at, refresh, retire, thunks, with_objects};
use crate::gate::address;
use crate::line::Line;
use crate::next::{Pointer, next};
use crate::{local, sealed};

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
        crate::audit::start(environment.cast());
        if crate::attach::modules()
            .iter()
            .flat_map(|it| it.extras())
            .any(|it| matches!(it, Extra::Takes(..)))
        {
            crate::attach::strings::take(arguments, environment);
            #[cfg(feature = "audit")]
            crate::audit::system_calls::watch();
        }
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
    if is_known(caller) {
        return 0;
    }
    refresh(None);
    let gate = object_at(caller).and_then(|object| object.address(DT_INIT)).unwrap_or(0);
    let (init, opening) = (thunks::function_behind(gate), caller - OPENING_TO_RETURN);
    // SAFETY: the bytes lie in `_init`, which may start with `endbr64`.
    let is_usual = init != gate
        && [init, init + 4].contains(&opening)
        && unsafe { *(opening as *const [u8; 7]) } == OPENING;
    if is_usual { gate } else { 0 }
}

/// Defines functions that pass their first argument to `$check`, which returns where to go on.
/// The loader tells its caller by the return address, so that must stay.
macro_rules! checked {
    ($($name:ident => $check:ident;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            core::arch::naked_asm!(
                ".cfi_startproc",
                "endbr64",
                ".irp register, rdi, rsi, rdx",
                "push \\register",
                ".cfi_adjust_cfa_offset 8",
                ".endr",
                "call {}",
                ".irp register, rdx, rsi, rdi",
                "pop \\register",
                ".cfi_adjust_cfa_offset -8",
                ".endr",
                "jmp rax",
                ".cfi_endproc",
                sym $check,
            )
        }
    )*};
}

checked! {
    dlsym => before_dlsym;
    dlmopen => before_dlmopen;
}

/// A library without the usual `_init` comes in unheard, and must not be used unprotected.
extern "C" fn before_dlsym(handle: Pointer) -> usize {
    if sealed::get().loader.has_libraries()
        && ![libc::RTLD_DEFAULT, libc::RTLD_NEXT].contains(&handle)
    {
        libraries::refuse_unheard();
    }
    address!(next!(dlsym))
}

extern "C" fn before_dlmopen(namespace: libc::Lmid_t) -> usize {
    if namespace != libc::LM_ID_BASE && sealed::get().loader.has_libraries() {
        let mut line = Line::new();
        line.text("dlmopen could load a partition's library where the runtime cannot see it: ");
        line.text("leave `libraries` out of the policy").refuse();
    }
    address!(next!(dlmopen))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dlclose(handle: Pointer) -> c_int {
    let was_unloading = local::get().is_unloading.replace(true);
    // SAFETY: the program's own argument.
    let result = unsafe { next!(dlclose)(handle) };
    local::get().is_unloading.set(was_unloading);
    if sealed::get().loader.unloads != super::unloads() {
        with_objects(|_| ());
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
pub unsafe extern "C" fn dladdr(address: Pointer, info: *mut libc::Dl_info) -> c_int {
    let function = thunks::function_behind(address as usize);
    // SAFETY: the program's own arguments, which libc fills in if it succeeds.
    unsafe {
        let result = next!(dladdr)(function as Pointer, info);
        if result != 0
            && (*info).dli_sname.is_null()
            && let Some((name, thunk)) = thunks::symbol_at(function)
        {
            let start =
                if function == address as usize { thunks::function_behind(thunk) } else { thunk };
            ((*info).dli_sname, (*info).dli_saddr) = (name.as_ptr().cast(), start as Pointer);
        }
        result
    }
}
