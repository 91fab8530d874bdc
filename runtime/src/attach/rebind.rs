//! Sees to it that every route to the allocator, and to libc's other hidden functions, leads here.
//!
//! The loader finds another definition first when an unprotected program loads a protected module,
//! with `RTLD_DEEPBIND`, and under a preloaded allocator. That definition then becomes the one that
//! the runtime hides, and the words that hold its address are changed.

use core::ptr::null_mut;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use libc::{PF_W, PT_LOAD};

use crate::base::line::Line;
use crate::base::sealed::{Word, Writer};
use crate::base::sys::PAGE;
use crate::base::{Pointer, address, line, sealed_statics, sys};
use crate::heap;
use crate::heap::extensions;
use crate::objects::next::{Name, next};
use crate::objects::object::{Object, Symbols};
use crate::objects::patch::Patcher;
use crate::objects::{known, next, object};

pub const R_X86_64_64: u32 = 1;
pub const R_X86_64_GLOB_DAT: u32 = 6;
pub const R_X86_64_JUMP_SLOT: u32 = 7;
/// Relocations in code, which may not reach the runtime: PC32, 32 and 32S.
const NARROW: [u32; 3] = [2, 10, 11];
/// The functions that take and give blocks.
const ALLOCATORS: [&str; 18] = [
    "malloc",
    "free",
    "calloc",
    "realloc",
    "reallocarray",
    "memalign",
    "aligned_alloc",
    "posix_memalign",
    "valloc",
    "pvalloc",
    "malloc_usable_size",
    "free_sized",
    "strdup",
    "strndup",
    "_Znwm",
    "_Znam",
    "_ZdlPv",
    "_ZdaPv",
];

sealed_statics! {
    /// Whether the loader binds imports to other definitions than the runtime's.
    static IS_BYPASSED: Word<bool> = Word::new(false);
}

fn runtime() -> Object {
    known::at(address!(runtime))
        .unwrap_or_else(|| line::fatal("the loader does not list the runtime"))
}

/// Finds out whether imports need rebinding.
pub fn prepare() {
    let ours = runtime().symbols();
    if !reaches_runtime(&ours) {
        let mut line = Line::new();
        line.text("a tool has replaced the runtime's malloc, so partitions' heaps would be open; ");
        line.text("under valgrind, pass --soname-synonyms=somalloc=nouserintercepts").refuse();
    }
    if let Some(malloc) =
        object::find_map(|program| Some(program.symbols().find(b"malloc"))).flatten()
    {
        // SAFETY: that is the function's signature.
        let malloc =
            unsafe { core::mem::transmute::<usize, extern "C" fn(usize) -> Pointer>(malloc) };
        heap::PROGRAM_MALLOC.set(&Writer::new(), Some(malloc));
    }
    if !object::runtime_precedes_libc() {
        IS_BYPASSED.set(&Writer::new(), true);
        // Later objects find `__gmon_start__` only in the global scope.
        if !object::is_starting() && next::found(Name::dlopen).is_some() {
            let flags = libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_GLOBAL;
            // SAFETY: the path is a C string, and nothing is loaded.
            unsafe { next!(dlopen)(runtime().path().as_ptr(), flags) };
        }
    } else if let Some(allocator) = foreign_allocator() {
        next::take(&allocator, true);
        IS_BYPASSED.set(&Writer::new(), true);
    }
}

/// A preloaded library whose `malloc` does not call on to the runtime's, as a profiler's would.
fn foreign_allocator() -> Option<Object> {
    let first = object::find_map(|object| object.symbols().find(b"malloc").map(|_| object))?;
    (!first.is_runtime() && !first.is_program() && !reaches_runtime(&first.symbols()))
        .then_some(first)
}

/// Whether a call of this `malloc` ends up in the runtime's code.
fn reaches_runtime(symbols: &Symbols) -> bool {
    static WAS_REACHED: AtomicBool = AtomicBool::new(false);
    extern "C" fn witness(_: usize) -> Pointer {
        WAS_REACHED.store(true, Relaxed);
        null_mut()
    }
    let (Some(malloc), Some(free)) = (symbols.find(b"malloc"), symbols.find(b"free")) else {
        return true;
    };
    let slot = &next::FUNCTIONS[Name::malloc as usize];
    let hidden = slot.get();
    slot.set(&Writer::new(), address!(witness));
    // SAFETY: these are an allocator's `malloc` and `free`.
    unsafe {
        let block = core::mem::transmute::<usize, extern "C" fn(usize) -> Pointer>(malloc)(1);
        slot.set(&Writer::new(), hidden);
        core::mem::transmute::<usize, extern "C" fn(Pointer)>(free)(block);
    }
    WAS_REACHED.swap(false, Relaxed)
}

/// An allocator's calls of its own functions, and of the system's, stay as they are.
pub fn is_allocator(object: &Object) -> bool {
    let symbols = object.symbols();
    let names = [&b"malloc"[..], b"mi_malloc", b"je_mallocx", b"tc_malloc"];
    object.is_runtime()
        || (!object.is_program() && names.iter().any(|name| symbols.find(name).is_some()))
}

/// What must stand in for the function `name` at `real`, if it takes or gives blocks.
pub fn stand_in(name: &[u8], real: usize) -> Option<usize> {
    if let Some(line) = extensions::describe(name) {
        return Some(extensions::stub(line, real));
    }
    let is_hidden = || {
        let first = object::find_map(|it| it.symbols().find(name).filter(|_| !it.is_runtime()));
        first == Some(real) && heap::PROGRAM_MALLOC.get().is_none()
    };
    (ALLOCATORS.iter().any(|it| it.as_bytes() == name) && is_hidden())
        .then(|| runtime().symbols().find(name))?
}

/// Whether [`stand_in`] may have an answer for this name.
pub fn concerns_blocks(name: &[u8]) -> bool {
    ALLOCATORS.iter().any(|it| it.as_bytes() == name) || extensions::describe(name).is_some()
}

/// Rebinds one of `all` objects, if it needs that. One that `is_late` may have its own scope, and
/// one that `has_run` may have copied addresses.
pub fn apply(object: &Object, all: &[Object], is_late: bool, has_run: bool) {
    let is_libc = object.name() == b"libc.so.6";
    let symbols = object.symbols();
    let ours = runtime().symbols();
    // Programs test weak imports to see what libc has, and the runtime must not fool them.
    let is_phantom = |symbol: &libc::Elf64_Sym| {
        const STB_WEAK: u8 = 2;
        let is_wrapper = |name: &[u8]| {
            !name.starts_with(b"_") && !name.starts_with(b"polytope") && ours.find(name).is_some()
        };
        let is_real =
            |name| all.iter().any(|it| !it.is_runtime() && it.symbols().find(name).is_some());
        symbol.st_info >> 4 == STB_WEAK
            && is_wrapper(symbols.name(symbol))
            && !is_real(symbols.name(symbol))
    };
    let has_extensions = || {
        symbols
            .imports()
            .any(|it| is_phantom(it) || extensions::describe(symbols.name(it)).is_some())
    };
    if !(IS_BYPASSED.get() || is_late || has_extensions()) || (is_allocator(object) && !is_libc) {
        return;
    }
    let programs = all[0].symbols();
    let first = |name| all.iter().find_map(|object| object.symbols().find(name));
    let mut patcher = Patcher::new(object);
    for relocation in object.relocations().filter(|it| it.symbol != 0) {
        let place = object.bias.wrapping_add(relocation.offset);
        let name = symbols.name(symbols.get(relocation.symbol));
        if relocation.kind == R_X86_64_GLOB_DAT && is_phantom(symbols.get(relocation.symbol)) {
            // SAFETY: the word is data, and was null without the runtime.
            unsafe { patcher.write(place, 0usize) };
            continue;
        }
        let replacement = match extensions::describe(name).filter(|_| !object.is_system_library()) {
            Some(line) => first(name).map(|real| extensions::stub(line, real)),
            None => ours.find(name).and_then(|current| {
                let applies = IS_BYPASSED.get() || first(name) == Some(current);
                ours.find_version(name, symbols.version(relocation.symbol)).filter(|_| applies)
            }),
        };
        // The program calls its own definitions directly, so everyone must keep using those.
        let Some(replacement) = replacement.filter(|_| programs.find(name).is_none()) else {
            continue;
        };
        // SAFETY: the loader wrote the word, or four bytes of code that more bytes follow.
        let bound = unsafe { (place as *const usize).read_unaligned() };
        let is_bound_as_usual = match relocation.kind {
            // The loader ignores the addend, in which `-z mark-plt` keeps the PLT entry's address.
            R_X86_64_JUMP_SLOT => true,
            // Otherwise it is null, a variable that has changed, or the program's own PLT entry.
            R_X86_64_64 | R_X86_64_GLOB_DAT => {
                let version = symbols.version(relocation.symbol);
                let holder = all.iter().find(|object| object.has_code_at(bound));
                holder.is_some_and(|object| {
                    object.symbols().find_version(name, version) == Some(bound)
                })
            }
            kind if NARROW.contains(&kind)
                && concerns_blocks(name)
                && first(name) != Some(replacement) =>
            {
                let mut line = Line::new();
                line.text(object.name())
                    .text(" reaches ")
                    .text(name)
                    .text(" through a relocation in its code");
                line.text(", which cannot be redirected: build it with -fPIC").refuse()
            }
            _ => false,
        };
        if is_bound_as_usual && bound != replacement {
            // SAFETY: the word is data, and both functions do the same job.
            unsafe { patcher.write(place, replacement) };
        }
    }
    if IS_BYPASSED.get()
        && !is_late
        && !is_libc
        && !object.is_loader()
        && (has_run || object.is_program())
    {
        replace_copies(object, &mut patcher);
    }
}

/// Redirects the allocator's addresses that lie in an object's variables: the loader copies some
/// tables into the program, and libraries set up hooks when they start.
fn replace_copies(object: &Object, patcher: &mut Patcher) {
    let pairs = ALLOCATORS.map(|name| {
        let hidden =
            object::find_map(|it| it.symbols().find(name.as_bytes()).filter(|_| !it.is_runtime()))?;
        Some((hidden, stand_in(name.as_bytes(), hidden)?))
    });
    let hidden = || pairs.iter().flatten().map(|pair| pair.0);
    let (Some(lowest), Some(highest)) = (hidden().min(), hidden().max()) else { return };
    for (segment, _) in object.segments(PT_LOAD).filter(|(_, flags)| flags & PF_W != 0) {
        for page in
            sys::pages(&segment).step_by(PAGE).filter(|&page| sys::read_word(page).is_some())
        {
            for place in (page..page + PAGE).step_by(8) {
                // SAFETY: the page is readable. The word is data, and both functions do the same job.
                unsafe {
                    let word = (place as *const usize).read_volatile();
                    if (lowest..=highest).contains(&word)
                        && segment.contains(&place)
                        && let Some(pair) = pairs.iter().flatten().find(|pair| pair.0 == word)
                    {
                        patcher.write(place, pair.1);
                    }
                }
            }
        }
    }
}
