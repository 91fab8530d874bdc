//! Closes the ways around a partition that the kernel and libc offer.

mod calls;
mod code;
pub mod files;
mod lengths;
mod resolver;
mod strays;

use core::ops::Range;

use polytope_abi::module::Backend;

use crate::backend::hardening;
use crate::base::filter::Filter;
use crate::base::line::Line;
use crate::base::ranges::Ranges;
use crate::base::sealed::{Table, Word, Writer};
use crate::base::sys::PAGE;
use crate::base::{address, probe, sealed_statics, sys};
use crate::model::regions;
use crate::model::regions::Kind;
use crate::objects::object::Object;
use crate::objects::{known, modules, thunks};
use crate::{IS_AUDIT, backend};

pub use code::make_executable;

/// The kernel has room for about this many call sites in a filter, beside its rules.
const MAX_SITES: usize = 1500;
/// Searching more code than this for call sites would delay the start.
const MAX_SEARCHED: usize = 8 << 20;

sealed_statics! {
    static IS_ON: Word<bool> = Word::new(false);
    /// The pages to which instructions of the loader and of libraries have moved.
    static MOVED_CODE: Table<usize, 32> = Table::new();
}
sealed_statics! { large
    /// The code whose system calls a filter watches: its start, its end and a hash of its call sites.
    static WATCHED: Table<(usize, usize, usize), 2048> = Table::new();
}

/// Whether lockdown is in force.
#[inline]
pub fn is_on() -> bool {
    IS_ON.get()
}

/// Whether a module asks for lockdown.
pub fn is_wanted() -> bool {
    !IS_AUDIT && modules::ALL.iter().any(|module| module.header.lockdown)
}

/// Starts lockdown if a module asks for it, and extends it to the objects from `first_new` on.
/// `has_grown` tells that partitions gained memory that will stay.
///
/// Filters only add up, and the kernel has room for a few dozen. So they guard only what is never
/// unloaded, and one is added only for more of that, or for new code that can make system calls.
pub fn update(writer: &Writer, objects: &[Object], first_new: usize, mut has_grown: bool) {
    if is_on() {
        let is_trusted = |object: &&Object| {
            let start = object.extent().start;
            object.is_runtime() || thunks::area(start).is_some() || modules::at(start).is_some()
        };
        objects[first_new..].iter().filter(|object| !is_trusted(object)).for_each(code::vet);
        let is_named = |object: &&Object| thunks::area(object.extent().start).is_some();
        objects[first_new..].iter().filter(is_named).for_each(|it| _ = remove_strays(it));
    } else if is_wanted() {
        code::disable_pkey_set();
        if backend::chosen() == Backend::Keys && sys::is_single_threaded() {
            let copies = objects.iter().find(|it| it.is_loader()).and_then(resolver::guard);
            let libraries = objects
                .iter()
                .filter(|it| !it.is_runtime() && modules::at(it.extent().start).is_none());
            for page in copies.into_iter().chain(libraries.filter_map(remove_strays)) {
                MOVED_CODE.try_push(writer, page.start);
            }
        }
        // SAFETY: takes no pointer.
        unsafe { sys::call(libc::SYS_prctl, [libc::PR_SET_DUMPABLE as usize, 0]) };
        install(calls::side_doors());
        files::prepare(writer);
        IS_ON.set(writer, true);
        has_grown = true;
    } else {
        return;
    }

    let (mut callers, mut guarded) = (Ranges::new(), Ranges::new());
    let (callers, guarded, mut loader) = (&mut callers[0], &mut guarded[0], 0..0);
    let mut runtime = 0..0;
    if has_grown {
        WATCHED.retain(writer, |_| false);
    }
    for (index, object) in objects.iter().enumerate() {
        let extent = sys::pages(&object.extent());
        let is_this_runtime = extent.contains(&address!(update));
        if is_this_runtime {
            runtime = extent.clone();
        } else if object.is_loader() {
            loader = object.code().next().map_or(0..0, |code| code.start..code.end + 1);
        }
        if is_this_runtime || known::search(extent.start).is_some_and(|(_, it)| it.is_pinned) {
            let statics = regions::ALL.iter().filter(|it| {
                it.kind == Kind::Static && extent.contains(&it.start) && !object.is_loader()
            });
            statics
                .map(|it| it.start..it.end)
                .chain(thunks::area(object.extent().start))
                .for_each(|it| guarded.insert(it));
            if is_this_runtime || modules::at(extent.start).is_some() {
                guarded.insert(extent);
            }
        }
        // Without random addresses, a child's loader lies where this one does.
        let is_exempt = is_this_runtime || (object.is_loader() && !has_random_addresses());
        if !is_exempt && (has_grown || index >= first_new) {
            object.code().for_each(|segment| watch(writer, segment, callers));
        }
    }
    if callers.all().is_empty() {
        return;
    }
    guarded.insert(regions::all_homes());
    MOVED_CODE.iter().for_each(|page| guarded.insert(page..page + PAGE));
    let relay = hardening::RELAYS_SIGNALS.get().then_some(&runtime);
    install(calls::own_rules(callers, guarded, &loader, relay));
    let pinned = modules::ALL
        .iter()
        .filter(|it| known::search(it.start).is_some_and(|(_, it)| it.is_pinned));
    let seal = |range: Range<usize>| {
        // SAFETY: no content changes. Older kernels lack the call, and the filter stands alone.
        unsafe { sys::call(libc::SYS_mseal, [range.start, range.len()]) };
    };
    if has_grown && probe::survives(&|| seal(0..0)) {
        pinned.for_each(|module| seal(module.range(module.header.sealed)));
        // A partition runs the code of libraries, and the filter has no room to guard them all.
        let stays =
            |it: &&Object| known::search(it.extent().start).is_some_and(|(_, it)| it.is_pinned);
        objects
            .iter()
            .filter(stays)
            .flat_map(Object::code)
            .for_each(|code| seal(sys::pages(&code)));
    }
}

fn remove_strays(object: &Object) -> Option<Range<usize>> {
    (backend::chosen() == Backend::Keys).then(|| strays::remove(object))?
}

/// Adds the places in a segment from which a system call can come, unless a filter has them.
///
/// A filter outlives `exec`, and the next program's code may lie at the same addresses. It will
/// hardly have a `syscall` instruction at the very same one.
fn watch(writer: &Writer, segment: Range<usize>, callers: &mut Ranges) {
    let room = MAX_SITES.saturating_sub(callers.all().len());
    let sites = || code::system_calls(&segment);
    let summary = (segment.len() <= MAX_SEARCHED)
        .then(|| {
            sites().fold((0, 1usize), |(count, hash), site| (count + 1, hash.rotate_left(7) ^ site))
        })
        .filter(|&(count, _)| count <= room);
    let entry = (segment.start, segment.end, summary.map_or(0, |(_, hash)| hash));
    if summary.is_some_and(|(count, _)| count == 0) || WATCHED.find(|old| *old == entry).is_some() {
        return;
    }
    WATCHED.try_push(writer, entry);
    match summary {
        Some(_) => sites().for_each(|site| callers.insert(site..site + 1)),
        None => callers.insert(segment.start..segment.end + 1),
    }
}

/// Whether a program that this one starts will have its code at other addresses.
pub fn has_random_addresses() -> bool {
    let mut setting = [0; 1];
    let setting =
        sys::read_file(libc::AT_FDCWD, c"/proc/sys/kernel/randomize_va_space", &mut setting);
    // SAFETY: this only asks.
    let personality = unsafe { sys::call(libc::SYS_personality, [u32::MAX as usize]) };
    setting != Some(b"0")
        && (personality < 0 || personality & libc::ADDR_NO_RANDOMIZE as isize == 0)
}

fn install(filter: Filter) {
    if let Err(error) = filter.install() {
        let mut line = Line::new();
        line.text("the kernel refused the seccomp filter that lockdown needs (error ")
            .decimal(error);
        line.text("); under systemd, add SystemCallFilter=seccomp").refuse();
    }
}
