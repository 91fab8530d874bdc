//! What a library has outside its own pages: buffers that it borrows, thread-local variables, and
//! variables whose live copy lies elsewhere.

mod copies;
mod loans;
pub mod thread_locals;

use polytope_abi::extras::Extra;
use polytope_abi::libraries as tags;
use polytope_abi::rights::PartitionId;

use crate::objects::modules::{self, Module};
use crate::objects::object::Object;

const R_X86_64_64: u32 = 1;
const R_X86_64_GLOB_DAT: u32 = 6;
const R_X86_64_JUMP_SLOT: u32 = 7;

/// A module's settings with this tag.
fn settings(module: Module, wanted: u8) -> impl Iterator<Item = (PartitionId, &'static [u8])> {
    module.extras().filter_map(move |extra| match extra {
        Extra::Library(tag, id, bytes) if tag == wanted => Some((id, bytes)),
        _ => None,
    })
}

/// The settings with this tag that any module gives for `partition`.
fn settings_for(partition: PartitionId, tag: u8) -> impl Iterator<Item = &'static [u8]> {
    let all = modules::ALL.iter().flat_map(move |module| settings(module, tag));
    all.filter(move |it| it.0 == partition).map(|it| it.1)
}

/// The words of `object` that the loader has bound to the symbol `name`.
fn slots_of<'a>(object: &'a Object, name: &'a [u8]) -> impl Iterator<Item = usize> + 'a {
    let symbols = object.symbols();
    let bound = object.relocations().filter(move |it| {
        matches!(it.kind, R_X86_64_64 | R_X86_64_GLOB_DAT | R_X86_64_JUMP_SLOT)
            && symbols.name(symbols.get(it.symbol)) == name
    });
    bound.map(|it| object.bias.wrapping_add(it.offset))
}

fn word_at(place: usize) -> usize {
    // SAFETY: callers pass places that the loader has written, or that the program passed.
    unsafe { (place as *const usize).read_unaligned() }
}

/// Binds the objects that are `new`. Their libraries' functions have gates by now, and their data
/// is still open. `partition_of` tells which are in a partition.
pub fn bind(new: &[Object], partition_of: fn(&Object) -> Option<PartitionId>) {
    for object in new {
        if let Some(partition) = partition_of(object) {
            settings_for(partition, tags::SHARED_VARIABLE)
                .for_each(|name| copies::share(object, name, new));
            if settings_for(partition, tags::LIBRARY_THREAD_LOCALS).next().is_some() {
                thread_locals::claim(object, partition, new);
            }
        }
        let Some(module) = modules::at(object.extent().start) else { continue };
        settings(module, tags::LOAN)
            .for_each(|(partition, bytes)| loans::arrange(object, partition, bytes));
        settings(module, tags::OWN_THREAD_LOCALS)
            .for_each(|(id, _)| thread_locals::claim(object, id, new));
        settings(module, tags::LIVE_COPIES).for_each(|(id, _)| copies::check(object, module, id));
        if settings(module, tags::THREAD_PAGES).next().is_some() {
            thread_locals::close_programs(module);
        }
    }
    new.iter().for_each(thread_locals::rebind);
}
