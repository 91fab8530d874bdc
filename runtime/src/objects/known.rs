//! The objects that the runtime has seen.

use core::ops::Range;

use polytope_abi::rights::Rights;

use super::object;
use crate::base::sealed::{Table, Word, Writer};
use crate::base::{lock, sealed_statics, sys};
use crate::objects::object::Object;

/// How many there can be.
pub const MAX_OBJECTS: usize = 4096;

/// An object that was seen.
#[derive(Clone, Copy)]
pub struct Known {
    pub object: Object,
    pub start: usize,
    pub end: usize,
    /// The kernel leaves the gap after the loader's code unmapped, so other objects may lie there.
    gap: (usize, usize),
    path_hash: u32,
    /// Set by its last destructor, to the number of unloads before its own.
    pub retired_at: Option<u64>,
    /// Whether it stays for as long as the process.
    pub is_pinned: bool,
    /// Whether its allocations are the system's own, and stay shared.
    pub is_system: bool,
    /// Read-write on each partition from whose heap its code has allocated.
    pub heaps: Rights,
}

sealed_statics! {
    /// How many objects the process had unloaded when the table was last checked.
    pub static UNLOADS: Word<u64> = Word::new(0);
}
sealed_statics! { large
    /// The objects, in no order.
    pub static ALL: Table<Known, MAX_OBJECTS> = Table::new();
}

impl Known {
    /// The entry for an object that is new.
    pub fn new(object: &Object, came_at_start: bool) -> Self {
        let Range { start, end } = sys::pages(&object.extent());
        let segments = || object.segments(libc::PT_LOAD).map(|(range, _)| sys::pages(&range));
        let gaps = segments().zip(segments().skip(1)).map(|(one, next)| (one.end, next.start));
        let gap = gaps.filter(|_| object.is_loader()).max_by_key(|gap| gap.1.saturating_sub(gap.0));
        Self {
            gap: gap.unwrap_or_default(),
            object: *object,
            start,
            end,
            path_hash: object::hash(object.path().to_bytes()),
            retired_at: None,
            is_pinned: came_at_start || object.is_program() || object.is_never_unloaded(),
            is_system: object.is_system_library(),
            heaps: Rights::NONE,
        }
    }

    /// Whether `address` is the object's.
    pub fn holds(&self, address: usize) -> bool {
        (self.start..self.end).contains(&address) && !(self.gap.0..self.gap.1).contains(&address)
    }

    /// Whether this is still the entry of `object`.
    pub fn is(&self, object: &Object) -> bool {
        self.start == sys::pages(&object.extent()).start
            && self.path_hash == object::hash(object.path().to_bytes())
            && self.retired_at.is_none_or(|unloads| unloads == object.unloads)
    }
}

/// The entry that holds `address`, and its index.
#[inline(never)]
pub fn search(address: usize) -> Option<(usize, Known)> {
    ALL.search(|known| known.holds(address))
}

/// The object that holds `address`. Under the process lock, only those that were seen count.
pub fn at(address: usize) -> Option<Object> {
    match search(address).filter(|(_, known)| known.retired_at.is_none()) {
        Some((_, known)) => Some(known.object),
        None if lock::is_held() => None,
        None => object::holding(address),
    }
}

/// Whether the object that holds `address` was seen.
pub fn is_current(address: usize) -> bool {
    UNLOADS.get() == object::unloads() && search(address).is_some()
}

/// Changes the entry that holds `address`.
pub fn change(address: usize, change: &dyn Fn(&mut Known)) {
    let writer = Writer::new();
    if let Some((index, mut known)) = search(address) {
        change(&mut known);
        ALL.set(&writer, index, known);
    }
}
