//! Lists the addresses that will point into vacated bytes on purpose.
//!
//! One may be the end of the array before, be settled at run time, or be a plain number. The
//! verifier finds them all on its own, and accepts only the ones listed.

use super::{Fixup, Layout};
use crate::input::elf::Elf;
use crate::input::elf::consts::R_X86_64_RELATIVE;
use crate::ir::{Code, Usage};
use crate::symbolize::{Analysis, Form};

/// Each instruction or data word whose value will lie in vacated bytes once the layout's fixups,
/// which are sorted, apply, with that value.
pub(super) fn references(elf: &Elf, code: &Code, layout: &Layout) -> Vec<(u64, u64)> {
    let span = layout.vacated_span();
    if span.is_empty() {
        return Vec::new();
    }
    let distance_at = |field: u64| {
        let rest = &layout.fixups[layout.fixups.partition_point(|it| it.place < field)..];
        let here = rest.iter().take_while(|it| it.place == field);
        here.filter(|it| it.form != Form::Origin32).map(|it| it.distance).sum::<i64>()
    };
    let mut waivers = Vec::new();
    let mut consider = |site: u64, field: u64, target: u64| {
        let target = target.wrapping_add_signed(distance_at(field));
        if span.contains(&target) && layout.block_at(target).is_some() {
            waivers
                .push((layout.block_at(site).map_or(site, |_| layout.new_address(site)), target));
        }
    };
    for operand in
        code.operands.iter().filter(|it| !matches!(it.usage, Usage::Access | Usage::BranchSlot))
    {
        consider(operand.site, Fixup::of_operand(operand, 0).place, operand.target);
    }
    for entry in elf.relocations.iter().filter(|entry| entry.kind == R_X86_64_RELATIVE) {
        consider(entry.place, entry.place, entry.addend as u64);
    }
    for &(place, value) in code.fixed_words(elf).iter().filter(|it| it.0 % 8 == 0) {
        consider(place, place, value);
    }
    waivers
}

/// The same for the distances that conversions at run time add, which in a large fixed-address
/// file can look like addresses.
pub(super) fn distances(elf: &Elf, analysis: &Analysis, layout: &Layout) -> Vec<(u64, u64)> {
    let first = analysis.translations.first().filter(|_| !elf.is_position_independent);
    let distances = layout.blocks.iter().filter_map(|it| Some((first?.site, it.distance() as u64)));
    distances.filter(|it| layout.block_at(it.1).is_some()).collect()
}
