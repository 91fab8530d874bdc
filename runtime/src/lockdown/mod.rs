//! Closes the ways around a partition that the kernel and libc offer.

mod calls;
mod code;
mod files;

use core::ops::Range;

use libc::{PF_X, PT_LOAD};

use crate::attach;
use crate::gate::address;
use crate::loader::{self, Object};
use crate::regions::{self, Kind};
use crate::sealed::{self, List};
use crate::sys::{self, Scratch};

pub use code::make_executable;

/// Code ranges this close are merged, which keeps the filter short.
const SMALL_GAP: usize = 1 << 20;

/// Sorted ranges that do not touch.
type Ranges = List<(usize, usize), 1024>;

/// Lockdown's part of the sealed tables.
pub struct Tables {
    is_on: bool,
    /// The code whose system calls a filter watches.
    watched: Ranges,
}

/// Whether lockdown is in force.
#[inline]
pub fn is_on() -> bool {
    sealed::get().lockdown.is_on
}

/// Starts lockdown if a module asks for it, and extends it to the objects from `first_new` on.
/// `has_grown` tells that partitions gained memory.
///
/// Filters only add up, and the kernel has room for a few dozen. So one is added only for new
/// memory, or for new code that can make system calls.
pub fn update(objects: &[Object], first_new: usize, has_grown: bool) {
    if is_on() {
        let is_trusted = |object: &&Object| {
            loader::is_runtime(object)
                || loader::partition_of(object).is_some()
                || attach::module_at(object.extent().start).is_some()
        };
        objects[first_new..].iter().filter(|object| !is_trusted(object)).for_each(code::vet);
    } else if attach::modules().iter().any(|module| module.header.lockdown) {
        code::disable_pkey_set();
        // SAFETY: takes no pointer.
        unsafe { sys::call(libc::SYS_prctl, [libc::PR_SET_DUMPABLE as usize, 0]) };
        calls::close_side_doors();
        files::close_memory_files();
        sealed::update(|tables| tables.lockdown.is_on = true);
    } else {
        return;
    }

    // SAFETY: a zeroed list is empty.
    let mut lists = unsafe { Scratch::<Ranges>::zeroed(2) };
    let [code, guarded] = &mut *lists else { return };
    let (mut runtime, mut dynamic_loader) = (0..0, 0..0);
    for (index, object) in objects.iter().enumerate() {
        let extent = loader::pages(&object.extent());
        if extent.contains(&address!(update)) {
            runtime = extent.clone();
        } else if object.name().starts_with(b"ld-linux") {
            dynamic_loader = extent.clone();
        }
        if extent == runtime || attach::module_at(extent.start).is_some() {
            insert(guarded, extent.clone(), 0);
        }
        for (range, _) in object.segments(PT_LOAD).filter(|(_, flags)| flags & PF_X != 0) {
            let mut watched = sealed::get().lockdown.watched.iter();
            let is_watched = watched.any(|&(start, end)| start <= range.start && range.end <= end);
            if has_grown || (index >= first_new && !is_watched && code::has_system_call(&range)) {
                insert(code, loader::pages(&range), SMALL_GAP);
            }
        }
    }
    if code.is_empty() {
        return;
    }
    sealed::update(|tables| {
        let watched = &mut tables.lockdown.watched;
        if has_grown {
            watched.retain(|_| false);
        }
        code.iter().for_each(|&(start, end)| insert(watched, start..end, 0));
    });
    let statics = regions::all().iter().filter(|region| region.kind == Kind::Static);
    let others = statics.map(|region| region.start..region.end).chain(loader::thunk_areas());
    others.chain([regions::all_homes()]).for_each(|range| insert(guarded, range, 0));
    calls::guard_memory(code, guarded, &runtime, &dynamic_loader);
    for module in attach::modules() {
        let range = module.range(module.header.sealed);
        // SAFETY: no content changes. Older kernels lack the call, and the filter stands alone.
        unsafe { sys::call(libc::SYS_mseal, [range.start, range.len()]) };
    }
}

/// Adds a range, merged with those that are at most `gap` away.
fn insert(ranges: &mut Ranges, Range { mut start, mut end }: Range<usize>, gap: usize) {
    while let Some(index) = ranges.iter().position(|old| old.0 <= end + gap && start <= old.1 + gap)
    {
        (index + 1..ranges.len()).for_each(|next| ranges.swap(next - 1, next));
        let old = ranges.swap_remove(ranges.len() - 1);
        (start, end) = (start.min(old.0), end.max(old.1));
    }
    let mut index = ranges.push((start, end), "shared objects");
    while index > 0 && ranges[index - 1].0 > start {
        ranges.swap(index - 1, index);
        index -= 1;
    }
}
