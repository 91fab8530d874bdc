//! The new dynamic entries, and where they go.
//!
//! GNU ld, gold and mold leave spare entries, so the array grows in place. lld leaves none, so it
//! moves into the link segment, and references to `_DYNAMIC` should follow. But that address is
//! often also the end of the section before it, such as `__init_array_end`, and taking an end for
//! `_DYNAMIC` would break a loop. So a file with such references first tries to stay in place by
//! giving up `DT_RELACOUNT`, which is only a hint. Failing that, a doubtful reference stays as it
//! is, and finds a copy of the old entries.

use std::ops::Range;

use super::Fixup;
use super::got::is_got;
use super::headers::HEADER_SIZE;
use crate::input::elf::Elf;
use crate::input::elf::consts::*;
use crate::ir::{Code, Usage};
use crate::symbolize::Form;
use crate::warning::{Kind, Warning};

const ENTRY_SIZE: u64 = 16;
/// The partitions merged into one, the link segment, code, tables and the unwinder's index.
const MOST_ADDED_HEADERS: u64 = 5;

/// Where the dynamic entries go, and which they are.
#[derive(Clone, Debug, Default)]
pub struct Place {
    /// The array's addresses in the input.
    pub old: Range<u64>,
    /// Its addresses in the output.
    pub new: Range<u64>,
    /// Whether the array gives way to program headers, as in a fixed-address file from patchelf.
    pub is_evicted: bool,
    /// How many `DT_NEEDED` entries it gains.
    libraries: usize,
    /// The entries after those, with their old values or 0.
    pub entries: Vec<(i64, u64)>,
}

impl Place {
    /// Decides on the entries. [`Self::settle`] must follow.
    pub fn choose(elf: &Elf, code: &Code, libraries: usize) -> Self {
        let old = elf.segment(PT_DYNAMIC).map_or(0..0, |it| it.address..it.address + it.file_size);
        let is_evicted = blocks_headers(elf) && !is_referenced(elf, code, &old);
        let with = |optional: &[i64]| {
            let mut entries = elf.dynamic.clone();
            let tags = [DT_INIT, DT_RELA, DT_RELASZ, DT_RELAENT].iter().chain(optional).copied();
            entries
                .extend(tags.filter(|&tag| elf.dynamic_value(tag).is_none()).map(|tag| (tag, 0)));
            Self { old: old.clone(), new: old.clone(), is_evicted, entries, libraries }
        };
        let full = with(&[DT_FLAGS, DT_FLAGS_1]);
        // Either of the two flag words is enough to bind at start-up.
        let mut lean =
            with(if elf.dynamic_value(DT_FLAGS_1).is_some() { &[] } else { &[DT_FLAGS] });
        if !lean.fits() && is_referenced(elf, code, &old) {
            lean.entries.retain(|entry| entry.0 != DT_RELACOUNT);
        }
        if !full.fits() && lean.fits() { lean } else { full }
    }

    /// Takes `address` if the array has to move.
    pub fn settle(&mut self, address: u64) {
        if !self.fits() {
            self.new = address..address + self.size();
        }
    }

    pub fn size_in_link_segment(&self) -> u64 {
        if self.fits() { 0 } else { self.size() }
    }

    pub fn moves(&self) -> bool {
        self.new != self.old
    }

    /// Whether a copy of the old entries stays at their address.
    pub fn leaves_copy(&self) -> bool {
        self.moves() && !self.is_evicted
    }

    /// With the added libraries and the terminator.
    fn size(&self) -> u64 {
        (self.libraries + self.entries.len() + 1) as u64 * ENTRY_SIZE
    }

    fn fits(&self) -> bool {
        !self.is_evicted && self.size() <= self.old.end - self.old.start
    }
}

/// Whether the array lies where the program headers must grow.
fn blocks_headers(elf: &Elf) -> bool {
    let table = elf.headers_offset();
    let grown = (elf.segments.len() as u64 + MOST_ADDED_HEADERS) * HEADER_SIZE;
    elf.segment(PT_DYNAMIC).is_some_and(|it| it.offset.wrapping_sub(table) < grown)
}

fn pointers<'e>(elf: &'e Elf) -> impl Iterator<Item = (u64, u64)> + 'e {
    let relative = elf.relocations.iter().filter(|entry| entry.kind == R_X86_64_RELATIVE);
    relative.map(|entry| (entry.place, entry.addend as u64))
}

fn is_referenced(elf: &Elf, code: &Code, array: &Range<u64>) -> bool {
    code.operands.iter().any(|operand| array.contains(&operand.target))
        || pointers(elf).any(|(_, target)| array.contains(&target))
}

/// The references to `_DYNAMIC` that must follow a moved array.
pub(super) fn fixups(
    elf: &Elf,
    code: &Code,
    place: &Place,
    warnings: &mut Vec<Warning>,
) -> Vec<Fixup> {
    if !place.moves() {
        return Vec::new();
    }
    let start = place.old.start;
    let distance = place.new.start.wrapping_sub(start) as i64;
    // A compiler may fold the step to the second entry into the address.
    let head = start..start + 2 * ENTRY_SIZE;
    let before = start.checked_sub(1).and_then(|address| elf.section_at(address));
    // Whether a reference is to `_DYNAMIC`, given what else is referenced near it.
    let mut follows = |site: u64, neighbours: &mut dyn Iterator<Item = u64>| {
        let Some(before) = before else { return true };
        if matches!(before.kind, SHT_INIT_ARRAY | SHT_FINI_ARRAY | SHT_PREINIT_ARRAY) {
            // Nothing can use the end of such an array without its start.
            return neighbours.filter(|target| before.range().contains(target)).count() == 0;
        }
        let message = format!(
            "{site:#x}: this address is taken for the end of {}; if it means _DYNAMIC, it finds \
             a copy that the loader does not fill in",
            before.name
        );
        warnings.push(Warning::new(Kind::MovedDynamic, message));
        false
    };

    let mut fixups = Vec::new();
    for operand in code.operands.iter().filter(|operand| place.old.contains(&operand.target)) {
        let part = code.part_at(operand.site).unwrap_or_default();
        let mut neighbours = code.operands_in(&part).iter().map(|other| other.target);
        if operand.usage == Usage::Access
            || (head.contains(&operand.target) && follows(operand.site, &mut neighbours))
        {
            fixups.push(Fixup::of_operand(operand, distance));
        }
    }
    // A hostile file could hold millions of these, and each costs a pass over all pointers.
    for (place, _) in pointers(elf).filter(|(_, target)| head.contains(target)).take(64) {
        if follows(place, &mut pointers(elf).map(|(_, target)| target)) {
            fixups.push(Fixup { place, form: Form::Relocation, distance });
        }
    }
    // By convention the GOT's first word holds the array's link-time address.
    let heads = elf.sections.iter().filter(|section| is_got(section)).map(|got| got.address);
    for place in heads.filter(|&at| elf.word(at) == Some(start) && elf.relocation_at(at).is_none())
    {
        fixups.push(Fixup { place, form: Form::Field64, distance });
    }
    fixups
}
