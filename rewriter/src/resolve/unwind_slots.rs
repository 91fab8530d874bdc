//! Finds the words of `.data` that the unwinder reads, which a symbol table calls `DW.ref.*`.
//!
//! Position-independent exception tables cannot hold the address of a personality routine or of a
//! caught type, so they point at a word that does. The type table has no length: its entries are
//! found through the action records that index it.

use std::collections::BTreeSet;

use gimli::{
    BaseAddresses, CieOrFde, DwEhPe, EhFrame, LittleEndian, Pointer, Reader, UnwindSection,
};

use crate::input::elf::Elf;

type Bytes<'a> = gimli::EndianSlice<'a, LittleEndian>;

/// The addresses of the words.
pub fn find(elf: &Elf) -> BTreeSet<u64> {
    let mut slots = BTreeSet::new();
    let Some(section) = elf.section(".eh_frame") else { return slots };
    let bases = BaseAddresses::default().set_eh_frame(section.address);
    let frames = EhFrame::new(elf.section_bytes(section), LittleEndian);
    let mut entries = frames.entries(&bases);
    while let Ok(Some(entry)) = entries.next() {
        let CieOrFde::Fde(partial) = entry else { continue };
        let Ok(frame) = partial.parse(EhFrame::cie_from_offset) else { continue };
        if let Some(Pointer::Indirect(slot)) = frame.personality() {
            slots.insert(slot);
        }
        if let Some(Pointer::Direct(table)) = frame.lsda() {
            // What cannot be read is no table that the C++ runtime could use either.
            slots.extend(type_slots(elf, table).unwrap_or_default());
        }
    }
    slots
}

fn type_slots(elf: &Elf, table: u64) -> Option<Vec<u64>> {
    let whole = Bytes::new(elf.bytes_from(table)?, LittleEndian);
    let mut bytes = whole;
    let pads = DwEhPe(bytes.read_u8().ok()?);
    if !pads.is_absent() {
        number(&mut bytes, pads)?;
    }
    let types = DwEhPe(bytes.read_u8().ok()?);
    if types.is_absent() || !types.is_indirect() {
        return None;
    }
    let distance = usize::try_from(bytes.read_uleb128().ok()?).ok()?;
    let types_end = bytes.offset_from(whole).checked_add(distance)?;
    let sites = DwEhPe(bytes.read_u8().ok()?);
    let length = bytes.read_uleb128().ok()?;
    let mut rows = bytes.split(length.try_into().ok()?).ok()?;
    let actions = bytes.offset_from(whole);

    let mut pending = Vec::new();
    while !rows.is_empty() {
        (0..3).try_for_each(|_| number(&mut rows, sites).map(drop))?;
        let action = rows.read_uleb128().ok()? as usize;
        pending.extend(action.checked_sub(1).and_then(|offset| actions.checked_add(offset)));
    }
    let at = |offset: usize| Some(Bytes::new(whole.slice().get(offset..)?, LittleEndian));
    let (mut seen, mut indices) = (BTreeSet::new(), BTreeSet::new());
    while let Some(offset) = pending.pop() {
        if !seen.insert(offset) {
            continue;
        }
        let mut record = at(offset)?;
        let filter = record.read_sleb128().ok()?;
        let link = record.offset_from(whole);
        let next = record.read_sleb128().ok()?;
        pending.extend(link.checked_add_signed(next as isize).filter(|_| next != 0));
        if filter >= 0 {
            indices.insert(filter as u64);
            continue;
        }
        // An exception specification: a list of indices after the table, ended by 0.
        let mut list = at(types_end.checked_add(!filter as usize)?)?;
        indices.extend(std::iter::from_fn(|| list.read_uleb128().ok().filter(|index| *index != 0)));
    }

    let width = if [gimli::DW_EH_PE_sdata4, gimli::DW_EH_PE_udata4].contains(&types.format()) {
        4
    } else {
        8
    };
    let slot = |index: u64| {
        let offset = types_end.checked_sub(usize::try_from(index).ok()?.checked_mul(width)?)?;
        let value = number(&mut at(offset)?, types).filter(|value| *value != 0)?;
        let is_relative = types.application() == gimli::DW_EH_PE_pcrel;
        Some(value.wrapping_add(if is_relative { table + offset as u64 } else { 0 }))
    };
    Some(indices.into_iter().filter(|index| *index != 0).filter_map(slot).collect())
}

fn number(bytes: &mut Bytes, encoding: DwEhPe) -> Option<u64> {
    match encoding.format() {
        gimli::DW_EH_PE_uleb128 => bytes.read_uleb128().ok(),
        gimli::DW_EH_PE_udata4 => bytes.read_u32().ok().map(u64::from),
        gimli::DW_EH_PE_sdata4 => bytes.read_i32().ok().map(|value| value as u64),
        gimli::DW_EH_PE_absptr | gimli::DW_EH_PE_udata8 | gimli::DW_EH_PE_sdata8 => {
            bytes.read_u64().ok()
        }
        _ => None,
    }
}
