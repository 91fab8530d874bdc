//! Makes source breakpoints work in code that was copied.
//!
//! A new unit gives the copies their functions' names and their lines. The old rows stay, because
//! a copy's unwind rules lead to the original. But a breakpoint inside a jump that was left behind
//! would damage it, so a table with such a row is written again without it.

use std::collections::BTreeMap;

use gimli::constants as dw;
use gimli::{EndianSlice, LittleEndian};

use super::Additions;
use super::bytes::{Edit, push, u32_at, u64_at};
use crate::arch::encode::patch::JUMP_SIZE;
use crate::input::program::{LineRow, LineTable};

/// What `.debug_info`, `.debug_abbrev` and `.debug_line` gain.
pub(super) struct Described {
    /// The new ends of the three.
    pub tails: [Vec<u8>; 3],
    /// The changes to `.debug_info`.
    pub edits: Vec<Edit>,
}

/// Describes the copies, given the content of the three sections.
pub(super) fn describe(
    additions: &Additions,
    [info, abbrev, line]: [&[u8]; 3],
) -> Option<Described> {
    let copies =
        additions.symbols.iter().filter_map(|it| Some((it.0.strip_suffix(".moved")?, &it.1)));
    let copies = Vec::from_iter(copies);
    let code = copies.first()?.1.start..copies.last()?.1.end;
    let (files, rows) = old_rows(&additions.line_tables);

    let mut program = Vec::new();
    for (_, range) in &copies {
        let moves =
            &additions.moves[additions.moves.partition_point(|it| it.new.start < range.start)..];
        let mut sequence = Vec::new();
        for moved in moves.iter().take_while(|it| it.new.start < range.end) {
            let (before, rest) =
                rows.split_at(rows.partition_point(|it| it.address < moved.old.start));
            let inside = &rest[..rest.partition_point(|it| it.address < moved.old.end)];
            let covering = before
                .last()
                .filter(|_| inside.first().is_none_or(|it| it.address != moved.old.start));
            let covering =
                covering.map(|it| LineRow { is_statement: false, ends_prologue: false, ..*it });
            let all =
                covering.into_iter().chain(inside.iter().copied()).filter(|it| !it.ends_sequence);
            let place = |address: u64| moved.new.start + address.saturating_sub(moved.old.start);
            sequence.extend(all.map(|it| LineRow { address: place(it.address), ..it }));
        }
        let Some(&first) = sequence.first() else { continue };
        let start =
            LineRow { address: range.start, is_statement: false, ends_prologue: false, ..first };
        let end = LineRow { address: range.end, ends_sequence: true, ..start };
        encode([start].into_iter().chain(sequence).chain([end]), true, &mut program);
    }

    let mut new_line = with_length([header(&files), program].concat());
    let mut replaced = BTreeMap::new();
    for table in &additions.line_tables {
        if let Some(bytes) = without_rows_in_jumps(table, additions, line) {
            replaced.insert(table.offset, u32::try_from(line.len() + new_line.len()).ok()?);
            new_line.extend(bytes);
        }
    }

    let mut unit = Vec::new();
    push!(unit, 4u16, u32::try_from(abbrev.len()).ok()?, 8u8, 1u8);
    unit.extend(b"<copied code>\0");
    push!(unit, code.start, code.end - code.start, u32::try_from(line.len()).ok()?);
    for (name, range) in copies {
        unit.extend([&[2], name.as_bytes(), b"\0"].concat());
        push!(unit, range.start, range.end - range.start);
    }
    unit.push(0);
    let edits = if replaced.is_empty() { Vec::new() } else { redirect(info, abbrev, &replaced) };
    Some(Described { tails: [with_length(unit), abbreviations(), new_line], edits })
}

/// All rows by address, with indices from 1 into one list of paths.
fn old_rows(tables: &[LineTable]) -> (Vec<&str>, Vec<LineRow>) {
    let mut files = Vec::from_iter(tables.iter().flat_map(|it| it.files.values()).map(|it| &**it));
    files.sort_unstable();
    files.dedup();
    files.retain(|it| !it.is_empty());
    let mut rows = Vec::new();
    for table in tables {
        let renumber = |row: &LineRow| {
            let index = files.binary_search(&&**table.files.get(&row.file)?).ok()?;
            Some(LineRow { file: index as u64 + 1, ..*row })
        };
        // The sequence of a discarded function starts at 0 and may run on into live addresses.
        let sequences = table.rows.split_inclusive(|it| it.ends_sequence);
        rows.extend(sequences.filter(|it| it[0].address != 0).flatten().filter_map(renumber));
    }
    rows.sort_by_key(|it| (it.address, !it.ends_sequence));
    (files, rows)
}

/// A copy of a table, if any of its rows lies inside a jump.
fn without_rows_in_jumps(table: &LineTable, additions: &Additions, line: &[u8]) -> Option<Vec<u8>> {
    let jumps = additions.patches.iter().filter(|it| it.bytes.len() as u64 <= JUMP_SIZE);
    let mut inside = Vec::from_iter(jumps.flat_map(|it| it.range().skip(1)));
    inside.sort_unstable();
    let stays = |row: &LineRow| row.ends_sequence || inside.binary_search(&row.address).is_err();
    let old = line.get(table.offset as usize..).filter(|_| !table.rows.iter().all(stays))?;
    // Version 5 has two more bytes before the header's length. The 64-bit format is left alone.
    let fields = if *old.get(4)? >= 5 { 12 } else { 10 };
    let end =
        fields + u32_at(old, fields - 4).filter(|_| u32_at(old, 0) != Some(u32::MAX))? as usize;
    let default_is_statement = *old.get(fields + if old[4] >= 4 { 2 } else { 1 })? != 0;
    let mut bytes = old.get(4..end).filter(|_| old[4] >= 3)?.to_vec();
    encode(table.rows.iter().copied().filter(stays), default_is_statement, &mut bytes);
    Some(with_length(bytes))
}

/// Points each unit whose table was `replaced` at the new one.
fn redirect(info: &[u8], abbrev: &[u8], replaced: &BTreeMap<u64, u32>) -> Vec<Edit> {
    let edit = |unit: gimli::UnitHeader<EndianSlice<LittleEndian>>| {
        let abbreviations =
            unit.abbreviations(&gimli::DebugAbbrev::new(abbrev, LittleEndian)).ok()?;
        let mut entries = unit.entries_raw(&abbreviations, None).ok()?;
        for &attribute in entries.read_abbreviation().ok()??.attributes() {
            let place = unit.offset().0 + entries.next_offset().0;
            if attribute.name() == dw::DW_AT_stmt_list {
                let new = replaced.get(&u32_at(info, place)?.into())?;
                return Some((place, u64_at(info, place)? >> 32 << 32 | u64::from(*new)));
            }
            entries.read_attribute(attribute).ok()?;
        }
        None
    };
    let mut units = gimli::DebugInfo::new(info, LittleEndian).units();
    std::iter::from_fn(|| units.next().ok()?).filter_map(edit).collect()
}

/// Entry 1 is the unit, and entry 2 a function.
fn abbreviations() -> Vec<u8> {
    let named_range = [
        (dw::DW_AT_name, dw::DW_FORM_string),
        (dw::DW_AT_low_pc, dw::DW_FORM_addr),
        (dw::DW_AT_high_pc, dw::DW_FORM_data8),
    ];
    let named_range = named_range.map(|(name, form)| [name.0 as u8, form.0 as u8]).concat();
    let unit = [1, dw::DW_TAG_compile_unit.0 as u8, dw::DW_CHILDREN_yes.0];
    let table = [dw::DW_AT_stmt_list.0 as u8, dw::DW_FORM_sec_offset.0 as u8, 0, 0];
    let function = [2, dw::DW_TAG_subprogram.0 as u8, dw::DW_CHILDREN_no.0];
    [&unit[..], &named_range, &table, &function, &named_range, &[0; 3]].concat()
}

/// The header of a version 4 table, without its length.
fn header(files: &[&str]) -> Vec<u8> {
    const OPERAND_COUNTS: [u8; 12] = [0, 1, 1, 1, 1, 0, 0, 0, 1, 0, 0, 1];
    // Instructions of one byte and one operation, statements by default, and no folders.
    let mut fields =
        [&[1, 1, 1, 0, 1, OPERAND_COUNTS.len() as u8 + 1][..], &OPERAND_COUNTS, &[0]].concat();
    files.iter().for_each(|path| fields.extend(path.bytes().chain([0; 4])));
    fields.push(0);
    [&4u16.to_le_bytes()[..], &with_length(fields)].concat()
}

fn with_length(bytes: Vec<u8>) -> Vec<u8> {
    [&(bytes.len() as u32).to_le_bytes()[..], &bytes].concat()
}

/// Appends a line number program of standard opcodes, which suits any header.
fn encode(rows: impl Iterator<Item = LineRow>, is_statement: bool, out: &mut Vec<u8>) {
    use gimli::leb128::write::Leb128;
    let initial =
        LineRow { file: 1, line: 1, is_statement, ends_sequence: true, ..LineRow::default() };
    let mut state = initial;
    for row in rows {
        match row.address.checked_sub(state.address).filter(|_| !state.ends_sequence) {
            Some(0) => {}
            Some(step) => {
                out.extend([&[dw::DW_LNS_advance_pc.0], Leb128::unsigned(step).bytes()].concat())
            }
            None => push!(out, 0u8, 9u8, dw::DW_LNE_set_address.0, row.address),
        }
        let changes = [
            (row.file != state.file, dw::DW_LNS_set_file, Leb128::unsigned(row.file)),
            (row.column != state.column, dw::DW_LNS_set_column, Leb128::unsigned(row.column)),
            (
                row.line != state.line,
                dw::DW_LNS_advance_line,
                Leb128::signed(row.line.wrapping_sub(state.line) as i64),
            ),
        ];
        for (_, opcode, operand) in changes.iter().filter(|it| it.0) {
            out.push(opcode.0);
            out.extend(operand.bytes());
        }
        out.extend((row.is_statement != state.is_statement).then_some(dw::DW_LNS_negate_stmt.0));
        out.extend(row.ends_prologue.then_some(dw::DW_LNS_set_prologue_end.0));
        match row.ends_sequence {
            true => out.extend([0, 1, dw::DW_LNE_end_sequence.0]),
            false => out.push(dw::DW_LNS_copy.0),
        }
        state = if row.ends_sequence { initial } else { row };
    }
}
