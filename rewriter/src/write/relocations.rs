//! Adds the link table's relocations, and encodes the relocation tables.

use anyhow::{Context, Result};

use super::bytes::{push, put};
use super::{Additions, Layout};
use crate::input::elf::consts::*;
use crate::input::elf::{Elf, Relocation, RelocationTables};

/// Makes the loader fill in the link table, and returns the table's initial bytes.
///
/// The import gets the symbol index `import`, and later symbols move up by one.
pub(super) fn add_link_table(
    elf: &Elf,
    tables: &mut RelocationTables,
    layout: &Layout,
    additions: &Additions,
    import: u32,
) -> Result<Vec<u8>> {
    for entry in tables.general.iter_mut().chain(&mut tables.jump_slots) {
        entry.symbol += u32::from(entry.symbol >= import);
    }
    let mut link_table = vec![0; layout.link_table_size as usize];
    let mut added = Vec::new();
    for &(place, target) in &additions.pointers {
        let offset = place.checked_sub(layout.link_table);
        let offset = offset.filter(|offset| offset + 8 <= layout.link_table_size);
        let offset = offset.context("internal error: a pointer lies outside the link table")?;
        put(&mut link_table, offset as usize, &target.to_le_bytes());
        if elf.is_position_independent {
            added.push(Relocation {
                place,
                kind: R_X86_64_RELATIVE,
                symbol: 0,
                addend: target as i64,
            });
        }
    }
    let place = layout.link_table;
    added.push(Relocation { place, kind: R_X86_64_GLOB_DAT, symbol: import, addend: 0 });
    // Here they extend the run that DT_RELACOUNT counts, and precede every IFUNC resolver,
    // which may already cross a gate.
    let run = leading_relative(&tables.general);
    tables.general.splice(run..run, added);
    Ok(link_table)
}

/// The value of `DT_RELACOUNT`.
pub(super) fn leading_relative(table: &[Relocation]) -> usize {
    table.iter().take_while(|entry| entry.kind == R_X86_64_RELATIVE).count()
}

/// Encodes a RELA table.
pub(super) fn encode_explicit(table: &[Relocation]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(table.len() * 24);
    for entry in table {
        push!(bytes, entry.place, entry.kind, entry.symbol, entry.addend);
    }
    bytes
}

/// Encodes a RELR table: each place is followed by bitmaps of the 63 words after it.
pub(super) fn encode_packed(table: &[Relocation]) -> Vec<u8> {
    let mut places: Vec<u64> = table.iter().map(|entry| entry.place).collect();
    places.sort_unstable();
    let mut places = places.into_iter().peekable();
    let mut bytes = Vec::new();
    while let Some(first) = places.next() {
        push!(bytes, first);
        for base in (first + 8..).step_by(63 * 8) {
            let is_covered = |place: &u64| {
                place.checked_sub(base).is_some_and(|offset| offset < 63 * 8 && offset % 8 == 0)
            };
            let mut bitmap = 0u64;
            while let Some(place) = places.next_if(is_covered) {
                bitmap |= 1 << ((place - base) / 8);
            }
            if bitmap == 0 {
                break;
            }
            push!(bytes, (bitmap << 1 | 1));
        }
    }
    bytes
}
