//! Finds tables of 32-bit distances to data, which clang makes of constant arrays of pointers.
//!
//! No relocation marks their entries, so the code that reads them has to: it loads an entry,
//! sign-extended, and adds the table's own address.

use super::{Form, Input, Reference};
use crate::ir::{Op, Usage, UseKind};

/// The entries that change because their target, or their table, moves.
pub fn references(input: &Input) -> Vec<Reference> {
    let Input { ir, storage, .. } = input;
    let mut users: Vec<_> = (ir.code.operands.iter())
        .filter(|it| it.usage == Usage::Materialise && it.target % 4 == 0)
        .filter(|it| entry_target(input, it.target, it.target).is_some())
        .map(|it| (it.target, it.site))
        .collect();
    users.sort_unstable();
    let mut references = Vec::new();
    for users in users.chunk_by(|a, b| a.0 == b.0) {
        let table = users[0].0;
        let Some(cell) = storage.cell_at(table) else { continue };
        let entries = |end: u64| {
            (table..end).step_by(4).map_while(|at| Some((at, entry_target(input, table, at)?)))
        };
        let origin = storage.block_at(table);
        let matters = origin.is_some()
            || entries(cell.range.end).any(|(_, target)| storage.block_at(target).is_some());
        if !matters || !users.iter().any(|&(_, site)| adds_its_entries(input, site)) {
            continue;
        }
        // A nameless table ends where the next thing that code refers to begins.
        let next = input.targets.within(*ir, table + 1..cell.range.end).first();
        let end = next.filter(|_| cell.variable.is_none()).map_or(cell.range.end, |it| it.0);
        for (place, target) in entries(end) {
            let block = storage.block_at(target);
            let forms = [(block, Form::Field32), (origin, Form::Origin32)];
            let forms = forms.into_iter().filter(|_| block != origin);
            references
                .extend(forms.filter_map(|(it, form)| Some(Reference { place, block: it?, form })));
        }
    }
    references
}

/// Where the entry at `place` leads, if it is read-only and could be a distance.
fn entry_target(input: &Input, table: u64, place: u64) -> Option<u64> {
    let Input { ir, storage, .. } = input;
    let entry = i32::from_le_bytes(*ir.elf.bytes_from(place)?.first_chunk()?);
    let target = table.checked_add_signed(entry.into())?;
    ir.elf.load_at(target)?;
    let is_constant = storage.cell_at(place).is_some_and(|it| !it.is_writable);
    let is_switch = storage.block_at(table).is_none() && ir.code.part_index(target).is_some();
    (entry != 0 && is_constant && !is_switch).then_some(target)
}

fn adds_its_entries(input: &Input, site: u64) -> bool {
    let Some(function) = input.ir.function_at(site) else { return false };
    let source = function.find(site, |it| matches!(it.op, Op::Field(_)));
    source.is_some_and(|it| {
        input.ir.trace(&function, it).uses.iter().any(|it| it.kind == UseKind::TableBase)
    })
}
