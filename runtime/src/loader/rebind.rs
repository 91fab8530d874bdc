//! Points other objects' imports at the runtime, where the loader found another definition first.
//!
//! That happens when an unprotected program loads a protected module, with `RTLD_DEEPBIND`, and
//! under a preloaded allocator.
//! The definition that the loader chose then becomes the one that the runtime hides.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::patch::Patcher;
use super::{Object, find_map, is_runtime, precedes_libc};
use crate::gate::address;
use crate::next::{self, Pointer};
use crate::sealed;

pub const R_X86_64_64: u32 = 1;
pub const R_X86_64_GLOB_DAT: u32 = 6;
pub const R_X86_64_JUMP_SLOT: u32 = 7;

/// Finds out whether imports need rebinding.
pub fn prepare() {
    if let Some(malloc) = find_map(|program| Some(program.symbols().find(b"malloc"))).flatten() {
        // SAFETY: that is the function's signature.
        let malloc =
            unsafe { core::mem::transmute::<usize, extern "C" fn(usize) -> Pointer>(malloc) };
        sealed::update(|tables| tables.heap.program_malloc = Some(malloc));
    }
    if !precedes_libc() {
        sealed::update(|tables| tables.next.rebinds = true);
        // Later objects find `__gmon_start__` only in the global scope.
        if !super::is_starting()
            && let Some(runtime) = object_holding(address!(prepare))
        {
            let flags = libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_GLOBAL;
            // SAFETY: the path is a C string, and nothing is loaded.
            unsafe { libc::dlopen(runtime.path().as_ptr(), flags) };
        }
    } else if let Some(allocator) = foreign_allocator() {
        next::prefer(&allocator);
        sealed::update(|tables| tables.next.rebinds = true);
    }
}

/// A preloaded library whose `malloc` does not call on to the runtime's, as a profiler's would.
fn foreign_allocator() -> Option<Object> {
    static WAS_REACHED: AtomicBool = AtomicBool::new(false);
    extern "C" fn probe(_: usize) -> Pointer {
        WAS_REACHED.store(true, Relaxed);
        core::ptr::null_mut()
    }
    let (object, malloc) = find_map(|object| Some((object, object.symbols().find(b"malloc")?)))?;
    if is_runtime(&object) || is_program(&object) {
        return None;
    }
    let free = object.symbols().find(b"free")?;
    let hidden = sealed::update(|tables| tables.next.malloc.replace(probe));
    // SAFETY: these are an allocator's `malloc` and `free`.
    unsafe {
        let block = core::mem::transmute::<usize, extern "C" fn(usize) -> Pointer>(malloc)(1);
        core::mem::transmute::<usize, extern "C" fn(Pointer)>(free)(block);
    }
    sealed::update(|tables| tables.next.malloc = hidden);
    (!WAS_REACHED.load(Relaxed)).then_some(object)
}

fn object_holding(address: usize) -> Option<Object> {
    find_map(|object| object.segment_at(address).map(|_| object))
}

fn is_program(object: &Object) -> bool {
    object.path().is_empty()
}

/// Rebinds one object's imports, if any need it.
pub fn apply(object: &Object) {
    if is_runtime(object) {
        return;
    }
    let (Some(runtime), Some(program)) = (object_holding(address!(apply)), find_map(Some)) else {
        return;
    };
    let (ours, programs, symbols) = (runtime.symbols(), program.symbols(), object.symbols());
    // An allocator's calls of its own functions, and of the system's, stay as they are.
    if symbols.find(b"malloc").is_some() && !is_program(object) && object.name() != b"libc.so.6" {
        return;
    }
    let mut patcher = Patcher::new(object);
    for relocation in object.relocations() {
        let is_import =
            matches!(relocation.kind, R_X86_64_64 | R_X86_64_GLOB_DAT | R_X86_64_JUMP_SLOT);
        if !is_import || relocation.addend != 0 {
            continue;
        }
        let name = symbols.name(symbols.get(relocation.symbol));
        // The program calls its own definitions directly, so everyone must keep using those.
        let Some(replacement) = ours.find(name).filter(|_| programs.find(name).is_none()) else {
            continue;
        };
        let comes_first = || find_map(|object| object.symbols().find(name)) == Some(replacement);
        if !sealed::get().next.rebinds && !comes_first() {
            continue;
        }
        let place = object.bias.wrapping_add(relocation.offset);
        // SAFETY: the loader wrote this word.
        let bound = unsafe { (place as *const usize).read_unaligned() };
        let is_bound_as_usual = match relocation.kind {
            R_X86_64_JUMP_SLOT => true,
            // Otherwise it is null, a variable that has changed, or the program's own PLT entry.
            _ => object_holding(bound)
                .is_some_and(|object| object.symbols().find(name) == Some(bound)),
        };
        if is_bound_as_usual && bound != replacement {
            // SAFETY: the word is data, and both functions do the same job.
            unsafe { patcher.write(place, replacement) };
        }
    }
}
