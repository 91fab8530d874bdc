//! Follows the objects that the loader brings in and takes away.
//!
//! Each batch of new objects is seen once, after relocation and before its constructors: at
//! start-up from the runtime's own constructor, and later from the objects' `_init`.

mod binding;
mod inspect;
mod libraries;
mod link;
mod loader;
mod rebind;
mod register;
mod strings;

use core::ops::ControlFlow;

use polytope_abi::module::Header;
use polytope_abi::{ATTACH_SYMBOL, RUNTIME_SONAME};

use crate::backend::{hardening, keys, memory, transitions};
use crate::base::line::Line;
use crate::base::list::{List, Scratch};
use crate::base::sealed::Writer;
use crate::base::{address, cpu, local, sealed};
use crate::hooks::signal;
use crate::hooks::signal::mask;
use crate::model::regions;
use crate::objects::known::Known;
use crate::objects::modules::Module;
use crate::objects::object::Object;
use crate::objects::{known, modules, next, object, thunks};
use crate::{gate, heap, lockdown};

type Attach = extern "C" fn(Option<&'static Header>);

/// The attach function of the copy that serves the process, unless that is this one.
fn earlier_copy() -> Option<Attach> {
    let first = object::find_map(|object| object.is_runtime().then_some(object))?;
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
    Some(unsafe { core::mem::transmute::<usize, Attach>(attach) })
}

/// Runs `work` on all objects. The loader's lock is always taken before the process lock, because
/// its callbacks may cross gates.
fn with_objects(work: &mut dyn FnMut(&Writer, &[Object])) {
    object::each(|_| {
        // SAFETY: a zeroed list is empty.
        let mut objects = unsafe { Scratch::<List<Object, { known::MAX_OBJECTS }>>::zeroed(1) };
        object::each(|object| {
            objects[0].push(object, "shared objects");
            ControlFlow::<()>::Continue(())
        });
        let writer = Writer::new();
        forget_unloaded(&writer, &objects[0]);
        work(&writer, &objects[0]);
        ControlFlow::Break(())
    });
}

fn begin() {
    if !local::is_unused() {
        let mut line = Line::new();
        line.text("something else uses the spare bytes of glibc's thread control block, ");
        line.text("which the runtime needs").refuse();
    }
    next::resolve();
    let writer = Writer::new();
    cpu::initialise(&writer);
    transitions::initialise(&writer);
    drop(writer);
    rebind::prepare();
    heap::cxx::respect_own_operators();
}

/// Takes in the objects that are new. `announced` is the header of one that may bear no mark.
fn refresh(announced: Option<&'static Header>) {
    let is_first = known::ALL.len() == 0;
    if is_first {
        if let Some(attach) = earlier_copy() {
            // This copy's gates must not open anything for code that jumps into them.
            if keys::MASK.get() == 0 {
                keys::MASK.set(&Writer::new(), u32::MAX);
                keys::BARRED.set(&Writer::new(), u32::MAX << 2);
                gate::lanes::renew();
                sealed::seal_once();
            }
            return attach(announced);
        }
        begin();
    }
    let is_at_start = is_first && (object::is_starting() || object::runtime_precedes_libc());
    let (owned, mut has_new_keys) = (mask::OWNED.get(), false);
    with_objects(&mut |writer, objects| {
        // SAFETY: takes no pointer.
        if objects[0].headers.as_ptr() as u64 != unsafe { libc::getauxval(libc::AT_PHDR) } {
            Line::new().text("a protected module cannot be loaded with dlmopen").refuse();
        }
        let is_new = |object: &Object| {
            !known::search(object.extent().start).is_some_and(|(_, it)| it.is(object))
        };
        // New objects are appended to the loader's list.
        let first_new = objects.iter().position(is_new).unwrap_or(objects.len());
        for object in &objects[first_new..] {
            let known = Known::new(object, is_at_start);
            if known.is_system {
                object.code().for_each(|code| heap::exempt(writer, code));
                if !is_first {
                    next::take(object, false);
                }
            }
            known::ALL.push(writer, known, "shared objects");
        }
        let first_module = modules::ALL.len();
        has_new_keys =
            register::register(writer, objects.iter().filter_map(|it| Module::of(it, announced)));
        let new_modules = || modules::ALL.iter().skip(first_module);

        // An object may have run already if it came before the one that brought the runtime in.
        let first_fresh = match is_first && !is_at_start {
            true => objects.iter().position(|it| Module::of(it, announced).is_some()).unwrap_or(0),
            false => first_new,
        };
        for (index, object) in objects.iter().enumerate().skip(first_new) {
            rebind::apply(object, objects, !is_first, index < first_fresh);
        }
        libraries::adopt_claimed(objects, first_fresh, !is_first);
        new_modules().for_each(register::protect);
        if is_at_start {
            register::harden(writer);
        }
        hardening::check_effects();
        if first_module == 0 && modules::ALL.len() > 0 {
            objects.iter().filter(|it| it.is_loader()).for_each(binding::erase_saved_registers);
        }

        let has_memory = |object: &&Object| {
            regions::overlaps(&object.extent())
                || new_modules().any(|it| it.start == object.extent().start)
        };
        let mut grown = objects[first_new..].iter().filter(has_memory).peekable();
        #[cfg(feature = "audit")]
        if grown.peek().is_some() {
            crate::hooks::audit::system_calls::watch();
        }
        let has_grown =
            grown.any(|it| known::search(it.extent().start).is_some_and(|(_, it)| it.is_pinned));
        lockdown::update(writer, objects, first_new, has_grown);
        if lockdown::files::is_watching() {
            signal::take_over(libc::SIGSYS);
        }
    });
    gate::lanes::renew();
    sealed::seal_once();
    // The process lock blocks every signal and then restores the mask, so this waits until now.
    if mask::OWNED.get() != owned || has_new_keys {
        mask::adopt();
        signal::announce(has_new_keys);
    }
}

fn forget_unloaded(writer: &Writer, objects: &[Object]) {
    if known::UNLOADS.get() == objects[0].unloads {
        return;
    }
    known::UNLOADS.set(writer, objects[0].unloads);
    let is_loaded = |known: &Known| objects.iter().any(|object| known.is(object));
    for gone in known::ALL.iter().filter(|known| !is_loaded(known)) {
        let range = gone.start..gone.end;
        if gone.retired_at.is_none() {
            memory::remove(range.clone());
        }
        modules::ALL.retain(writer, |module| !range.contains(&module.start));
        next::forget(writer, &range);
        thunks::forget(writer, gone.start);
        gate::forget_code(writer, &range);
        crate::hooks::forget_landings(writer, &range);
        crate::libraries::thread_locals::forget(range.clone());
        heap::forget_code(writer, range);
    }
    known::ALL.retain(writer, is_loaded);
}

/// Lets go of the pages of the object at `address`, which the loader is about to unmap.
fn retire(address: usize) {
    let unloads = object::unloads();
    let _writer = Writer::new();
    if let Some((_, known)) = known::search(address) {
        known::change(address, &|known| known.retired_at = Some(unloads));
        memory::release(known.start..known.end);
    }
}
