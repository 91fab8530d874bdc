//! A private copy of the input's loaded bytes, in which the data has moved.

use std::collections::HashMap;
use std::ops::Range;

use anyhow::{Context, Result};

use super::{Fixup, Layout, Move};
use crate::input::elf::consts::*;
use crate::input::elf::{Elf, Relocation, RelocationTables, Segment};
use crate::ir::Code;
use crate::symbolize::{Analysis, Form};

/// The input after its data has moved, and before the gates are added.
pub struct Image {
    /// The file up to the end of its segments.
    pub(crate) file: Vec<u8>,
    /// The content of each of the layout's data sections; empty for one of zeros.
    pub(crate) data_sections: Vec<Vec<u8>>,
    /// The content of each GOT section that moved.
    pub(crate) got: Vec<Vec<u8>>,
    /// The relocations, at their new places.
    pub(crate) relocations: RelocationTables,
    loads: Vec<Segment>,
}

/// Applies every reference, copies the blocks into their partitions and clears the old bytes.
///
/// `layout` must have been made from the same `elf`, `code` and `analysis`.
pub fn move_data(elf: &Elf, _code: &Code, analysis: &Analysis, layout: &Layout) -> Result<Image> {
    debug_assert_eq!(analysis.blocks.len(), layout.blocks.len());
    let stored = elf.segments.iter().filter(|segment| segment.file_size > 0);
    let end = stored.map(|segment| segment.offset + segment.file_size).max().unwrap_or(0);
    let mut image = Image {
        file: elf.data[..end.max(64) as usize].to_vec(),
        data_sections: Vec::new(),
        got: Vec::new(),
        relocations: elf.relocation_tables()?,
        loads: elf.loads().cloned().collect(),
    };
    // References come first, because a reference may itself lie in a block.
    let mut addends = HashMap::new();
    for fixup in &layout.fixups {
        match fixup.form {
            Form::Relocation => drop(addends.insert(fixup.place, fixup.distance)),
            Form::Field32 | Form::Field64 => image.adjust_field(fixup)?,
            Form::Origin32 => image.adjust_field(&Fixup { distance: -fixup.distance, ..*fixup })?,
        }
    }
    image.adjust_addends(addends)?;
    image.move_blocks(layout);
    let copy = |moved: &Move| image.bytes(moved.from.clone()).unwrap_or_default().to_vec();
    image.got = layout.got.iter().map(|(_, moved)| copy(moved)).collect();
    image.move_relocations(layout);
    Ok(image)
}

impl Image {
    /// The patched bytes at a range of input addresses, if the file stores all of them.
    pub fn bytes(&self, range: Range<u64>) -> Option<&[u8]> {
        self.file.get(self.offsets(range)?)
    }

    pub(crate) fn bytes_mut(&mut self, range: Range<u64>) -> Option<&mut [u8]> {
        let offsets = self.offsets(range)?;
        self.file.get_mut(offsets)
    }

    fn offsets(&self, range: Range<u64>) -> Option<Range<usize>> {
        let holds = |load: &&Segment| {
            load.address <= range.start && range.end <= load.address + load.file_size
        };
        let load = self.loads.iter().find(holds).filter(|_| range.start <= range.end)?;
        let offset = |address| (address - load.address + load.offset) as usize;
        Some(offset(range.start)..offset(range.end))
    }

    fn field<const SIZE: usize>(&mut self, place: u64) -> Option<&mut [u8; SIZE]> {
        self.bytes_mut(place..place.checked_add(SIZE as u64)?)?.try_into().ok()
    }

    fn adjust_field(&mut self, &Fixup { place, form, distance }: &Fixup) -> Result<()> {
        let missing = || format!("{place:#x}: a reference lies outside the file's bytes");
        if form == Form::Field64 {
            let field = self.field(place).with_context(missing)?;
            *field = i64::from_le_bytes(*field).wrapping_add(distance).to_le_bytes();
            return Ok(());
        }
        let field = self.field(place).with_context(missing)?;
        let value = i32::try_from(i64::from(i32::from_le_bytes(*field)) + distance).ok();
        let value = value.with_context(|| {
            format!(
                "{place:#x}: a 32-bit reference cannot reach its variable's new address; \
                 leave the largest variables shared"
            )
        })?;
        *field = value.to_le_bytes();
        Ok(())
    }

    fn adjust_addends(&mut self, mut distances: HashMap<u64, i64>) -> Result<()> {
        if distances.is_empty() {
            return Ok(());
        }
        let mut changes = Vec::new();
        let RelocationTables { general, packed, .. } = &mut self.relocations;
        for entry in general.iter_mut().chain(packed).filter(|entry| entry.kind != R_X86_64_NONE) {
            if let Some(distance) = distances.remove(&entry.place) {
                let old = entry.addend;
                entry.addend = old.wrapping_add(distance);
                changes.push((entry.place, old, entry.addend));
            }
        }
        // RELR keeps the addend in place. So do most linkers for RELA, and debuggers read it.
        for (place, old, new) in changes {
            if let Some(word) = self.field(place).filter(|word| **word == old.to_le_bytes()) {
                *word = new.to_le_bytes();
            }
        }
        match distances.into_keys().min() {
            Some(place) => anyhow::bail!("internal error: no relocation to adjust at {place:#x}"),
            None => Ok(()),
        }
    }

    fn move_blocks(&mut self, layout: &Layout) {
        let sections = &layout.data_sections;
        let sizes =
            sections.iter().map(|it| if it.is_zero { 0 } else { it.range.end - it.range.start });
        let mut contents: Vec<_> = sizes.map(|size| vec![0; size as usize]).collect();
        for block in layout.blocks.iter().filter(|block| !block.from.is_empty()) {
            let Some(old) = self.bytes_mut(block.from.clone()) else { continue };
            let index = sections.partition_point(|section| section.range.end <= block.to);
            if !sections[index].is_zero {
                let offset = (block.to - sections[index].range.start) as usize;
                contents[index][offset..offset + old.len()].copy_from_slice(old);
            }
            old.fill(0);
        }
        self.data_sections = contents;
    }

    fn move_relocations(&mut self, layout: &Layout) {
        let follow =
            |entry: &Relocation| Relocation { place: layout.new_address(entry.place), ..*entry };
        let RelocationTables { general, jump_slots, packed } = &mut self.relocations;
        // Only the PLT reads these slots.
        *jump_slots = jump_slots.iter().map(follow).collect();
        // Large-model code and relative tables reach other slots by offsets that no operand
        // shows, so the old slots are still filled in.
        for table in [general, packed] {
            let both = |entry: &Relocation| {
                layout.got_at(entry.place).map(|_| *entry).into_iter().chain([follow(entry)])
            };
            *table = table.iter().flat_map(both).collect();
        }
    }
}
