//! Follows the objects that the loader brings in and takes away.
//!
//! Each batch of new objects is seen once, after relocation and before its constructors: at
//! start-up from the runtime's own constructor, and later from the objects' `_init`.

mod hooks;
mod libraries;
mod object;
mod patch;
mod rebind;
mod thunks;

use core::ffi::{CStr, c_char};
use core::ops::ControlFlow;

use polytope_abi::module::Header;
use polytope_abi::{ATTACH_SYMBOL, RUNTIME_SONAME};

use crate::attach::{self, Module};
use crate::gate::{self, address};
use crate::line::Line;
use crate::sealed::{self, List};
use crate::sys::Scratch;
use crate::{heap, local, lockdown, next, regions, state};

pub use hooks::dladdr;
pub use libraries::{claim, partition_of};
pub use object::{DT_INIT, Object, find_map, hash};
pub use patch::{Patcher, pages};
pub use thunks::{areas as thunk_areas, function_behind};

const MAX_OBJECTS: usize = 4096;

unsafe extern "C" {
    static program_invocation_name: *const c_char;
}

/// The loader's part of the sealed tables.
#[repr(C)]
pub struct Tables {
    claims: libraries::Claims,
    thunks: thunks::Areas,
    /// How many objects the process had unloaded when `known` was last checked.
    pub unloads: u64,
    known: List<Known, MAX_OBJECTS>,
}

impl Tables {
    /// Whether any partition has libraries.
    pub fn has_libraries(&self) -> bool {
        !self.claims.is_empty()
    }
}

/// An object that was seen.
#[derive(Clone, Copy)]
struct Known {
    object: Object,
    start: usize,
    end: usize,
    path_hash: u32,
    /// Set by its last destructor, to the number of unloads before its own.
    retired_at: Option<u64>,
}

impl Known {
    fn is(&self, object: &Object) -> bool {
        self.start == pages(&object.extent()).start
            && self.path_hash == hash(object.path().to_bytes())
            && self.retired_at.is_none_or(|unloads| unloads == object.unloads)
    }
}

/// The object that holds `address`. Under the process lock, only those that were seen count.
pub fn object_at(address: usize) -> Option<Object> {
    let mut known = sealed::get().loader.known.iter().filter(|known| known.retired_at.is_none());
    match known.find(|known| (known.start..known.end).contains(&address)) {
        Some(known) => Some(known.object),
        None if local::get().holds_process_lock.get() => None,
        None => find_map(|object| object.segment_at(address).map(|_| object)),
    }
}

/// The C library.
pub fn libc() -> Option<Object> {
    find_map(|object| (object.name() == b"libc.so.6").then_some(object))
}

/// Whether `object` is a copy of the runtime. Modules in different folders each load their own.
pub fn is_runtime(object: &Object) -> bool {
    [&b"libpolytope.so."[..], b"libpolytope-audit.so."]
        .iter()
        .any(|it| object.name().starts_with(it))
}

/// The attach function of the copy that serves the process, unless that is this one.
fn earlier_copy() -> Option<extern "C" fn(Option<&'static Header>)> {
    let first = find_map(|object| is_runtime(&object).then_some(object))?;
    if first.has_code_at(address!(earlier_copy)) {
        return None;
    }
    let Some(attach) = first.symbols().find(ATTACH_SYMBOL.as_bytes()) else {
        let mut line = Line::new();
        line.text(first.name())
            .text(" and ")
            .text(RUNTIME_SONAME)
            .text(" cannot share a process: ");
        line.text("protect all its modules with one release").refuse()
    };
    // SAFETY: the symbol's name carries the version of its signature.
    Some(unsafe { core::mem::transmute::<usize, extern "C" fn(Option<&'static Header>)>(attach) })
}

/// Whether the loader finds the runtime's definitions before libc's.
pub fn precedes_libc() -> bool {
    let decides = |object: &Object| is_runtime(object) || object.name() == b"libc.so.6";
    find_map(|object| decides(&object).then(|| is_runtime(&object))) == Some(true)
}

/// The last part of a path.
pub fn file_name(path: &CStr) -> &[u8] {
    path.to_bytes().rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}

/// Whether `object` is the C library or one that a compiler brings.
pub fn is_system_library(object: &Object) -> bool {
    polytope_abi::is_system_library(object.name())
        || object.path().to_bytes().windows(7).any(|part| part == b"/gconv/")
}

/// Whether no constructor has run yet, not even libc's, which sets the program's name.
pub fn is_starting() -> bool {
    // SAFETY: libc's variable is null or a C string.
    unsafe { program_invocation_name.as_ref() == Some(&0) }
}

fn unloads() -> u64 {
    find_map(|object| Some(object.unloads)).unwrap_or(0)
}

/// Whether the object that holds `address` was seen.
pub fn is_known(address: usize) -> bool {
    let tables = &sealed::get().loader;
    tables.unloads == unloads()
        && tables.known.iter().any(|known| (known.start..known.end).contains(&address))
}

/// Runs `work` on all objects, with the tables writable. The loader's lock is always taken
/// before the process lock, because its callbacks may cross gates.
fn with_objects(work: impl FnOnce(&[Object])) {
    let mut work = Some(work);
    object::each(|_| {
        // SAFETY: a zeroed list is empty.
        let mut objects = unsafe { Scratch::<List<Object, MAX_OBJECTS>>::zeroed(1) };
        object::each(|object| {
            objects[0].push(object, "shared objects");
            ControlFlow::<()>::Continue(())
        });
        sealed::update(|_| {
            forget_unloaded(&objects[0]);
            work.take().map(|work| work(&objects[0]))
        });
        ControlFlow::Break(())
    });
}

/// Takes in the objects that are new. `announced` is the header of one that may bear no mark.
pub fn refresh(announced: Option<&'static Header>) {
    next::resolve();
    let is_first = sealed::get().loader.known.is_empty();
    if is_first {
        if let Some(attach) = earlier_copy() {
            return attach(announced);
        }
        sealed::update(state::initialise);
        rebind::prepare();
        heap::respect_own_operators();
    }
    with_objects(|objects| {
        // SAFETY: takes no pointer.
        if objects[0].headers.as_ptr() as u64 != unsafe { libc::getauxval(libc::AT_PHDR) } {
            Line::new().text("a protected module cannot be loaded with dlmopen").refuse();
        }
        let is_new =
            |object: &&Object| !sealed::get().loader.known.iter().any(|known| known.is(object));
        // New objects are appended to the loader's list.
        let first_new = objects.iter().position(|object| is_new(&object)).unwrap_or(objects.len());
        let unattached = objects.iter().filter_map(|object| Module::of(object, announced));
        let modules = attach::register(unattached);

        // An object may have run already if it came before the one that brought the runtime in.
        let first_fresh = match is_first && !is_starting() {
            true => objects
                .iter()
                .position(|object| Module::of(object, announced).is_some())
                .unwrap_or(0),
            false => first_new,
        };
        for object in &objects[first_new..] {
            let extent = pages(&object.extent());
            if is_system_library(object) {
                heap::exempt(extent.clone());
            }
            if !is_first || sealed::get().next.rebinds {
                rebind::apply(object);
            }
            let path_hash = hash(object.path().to_bytes());
            let known = Known {
                object: *object,
                start: extent.start,
                end: extent.end,
                path_hash,
                retired_at: None,
            };
            sealed::update(|tables| tables.loader.known.push(known, "shared objects"));
        }
        let has_grown =
            libraries::adopt_claimed(objects, first_fresh, !is_first) || !modules.is_empty();
        attach::protect(modules);
        if !crate::IS_AUDIT {
            lockdown::update(objects, first_new, has_grown);
        }
        #[cfg(feature = "audit")]
        if has_grown {
            crate::audit::system_calls::watch();
        }
    });
    sealed::seal_once();
}

fn forget_unloaded(objects: &[Object]) {
    sealed::update(|tables| {
        if core::mem::replace(&mut tables.loader.unloads, objects[0].unloads) == objects[0].unloads
        {
            return;
        }
        for index in (0..tables.loader.known.len()).rev() {
            let known = tables.loader.known[index];
            if !objects.iter().any(|object| known.is(object)) {
                if known.retired_at.is_none() {
                    regions::remove(known.start..known.end);
                }
                attach::forget(known.start..known.end);
                heap::forget_code(known.start..known.end);
                thunks::forget(known.start);
                gate::arguments::forget(&mut tables.gate);
                if tables.partitions.iter().any(|partition| partition.settings.cfi) {
                    tables.branch_targets.fill(0);
                }
                tables.loader.known.swap_remove(index);
            }
        }
    });
}

/// Lets go of the pages of the object at `address`, which the loader is about to unmap.
fn retire(address: usize) {
    let unloads = unloads();
    sealed::update(|tables| {
        let mut all = tables.loader.known.iter_mut();
        if let Some(known) = all.find(|known| (known.start..known.end).contains(&address)) {
            known.retired_at = Some(unloads);
            regions::release(known.start..known.end);
        }
    });
}
