//! Finds tables of 32-bit distances to data, which clang makes of constant arrays of pointers.
//!
//! No relocation marks their entries, so the code that reads them has to: it loads an entry,
//! sign-extended, and adds the table's own address.

use iced_x86::Mnemonic;

use super::routines::Routines;
use super::storage::Storage;
use super::trace::Tracer;
use super::{Form, Input, Reference};
use crate::ir::Usage;

/// The entries that change because their target, or their table, moves.
pub fn references(input: &Input, storage: &Storage, routines: &Routines) -> Vec<Reference> {
    let mut users: Vec<_> = (input.code.operands.iter())
        .filter(|it| it.usage == Usage::Materialise && it.target % 4 == 0)
        .filter(|it| entry_target(input, storage, it.target, it.target).is_some())
        .map(|it| (it.target, it.site))
        .collect();
    users.sort_unstable();
    let mut tracer = Tracer::new(routines);
    let mut references = Vec::new();
    for users in users.chunk_by(|a, b| a.0 == b.0) {
        let table = users[0].0;
        let Some(cell) = storage.cell_at(table) else { continue };
        let entries = |end: u64| {
            (table..end)
                .step_by(4)
                .map_while(|at| Some((at, entry_target(input, storage, table, at)?)))
        };
        let origin = storage.block_at(table);
        let matters = origin.is_some()
            || entries(cell.range.end).any(|(_, target)| storage.block_at(target).is_some());
        if !matters || !users.iter().any(|&(_, site)| adds_its_entries(&mut tracer, routines, site))
        {
            continue;
        }
        // A nameless table ends where the next thing that code refers to begins.
        let starts = input.code.operands.iter().map(|it| it.target).filter(|&it| it > table);
        let next = starts.min().filter(|_| cell.variable.is_none());
        for (place, target) in entries(next.unwrap_or(u64::MAX).min(cell.range.end)) {
            let block = storage.block_at(target);
            if block != origin {
                references.extend(block.map(|block| Reference {
                    place,
                    block,
                    form: Form::Field32,
                }));
                references.extend(origin.map(|block| Reference {
                    place,
                    block,
                    form: Form::Origin32,
                }));
            }
        }
    }
    references
}

/// Where the entry at `place` leads, if it is read-only and could be a distance.
fn entry_target(input: &Input, storage: &Storage, table: u64, place: u64) -> Option<u64> {
    let entry = i32::from_le_bytes(*input.elf.bytes_from(place)?.first_chunk()?);
    let target = table.checked_add_signed(entry.into())?;
    input.elf.load_at(target)?;
    let is_constant = storage.cell_at(place).is_some_and(|it| !it.is_writable);
    let is_switch = storage.block_at(table).is_none() && input.code.part_index(target).is_some();
    (entry != 0 && is_constant && !is_switch).then_some(target)
}

/// Whether the address taken at `site` is indexed for a signed word that is then added to it.
fn adds_its_entries(tracer: &mut Tracer, routines: &Routines, site: u64) -> bool {
    const WINDOW: usize = 12;
    let facts = tracer.operand(site, false, false);
    facts.accesses.iter().filter(|it| it.size == 4).any(|access| {
        let Some(point) = routines.point(access.at) else { return false };
        let following = &routines.get(point.part).instructions[point.index as usize..];
        let entry = following[0].op0_register().full_register();
        following[0].mnemonic() == Mnemonic::Movsxd
            && following.iter().take(WINDOW).any(|it| {
                let operands =
                    [it.op0_register(), it.op1_register(), it.memory_base(), it.memory_index()];
                it.ip() != access.at && facts.sums.contains(&it.ip()) && operands.contains(&entry)
            })
    })
}
