//! Tells unwinders about the gates.
//!
//! The unwinder of a running program finds frame descriptions through the sorted table in
//! `.eh_frame_hdr`, whose entries may point anywhere. So the gates' descriptions get a section of
//! their own, and `.eh_frame` stays as it is. Debuggers ignore that table and read sections by
//! name, which is why the same rules also go into `.debug_frame`.

use anyhow::{Context, Result};
use gimli::{BaseAddresses, CieOrFde, EhFrame, LittleEndian, UnwindSection};

use super::Additions;
use super::bytes::{push, put, u32_at};
use crate::input::elf::Elf;
use crate::input::elf::consts::*;

/// Version 1; a PC-relative pointer to `.eh_frame`; a 32-bit count; table-relative 32-bit pairs.
const HEADER: [u8; 4] = [1, 0x1b, 0x03, 0x3b];

/// The content of the new `.eh_frame_hdr`, whose bytes depend on where it goes.
pub(super) struct FrameIndex {
    frames: u64,
    /// (code address, FDE address), sorted.
    entries: Vec<(u64, u64)>,
}

impl FrameIndex {
    /// Merges the input's entries with the gates'.
    pub fn new(elf: &Elf, additions: &Additions) -> Result<Self> {
        let (frames, old) = match read_index(elf) {
            Some(index) => index,
            None => index_frames(elf)
                .context(".eh_frame cannot be read; link the file again with --eh-frame-hdr")?
                .unwrap_or((additions.frames.address, Vec::new())),
        };
        let mut entries = [old, additions.frame_index.clone()].concat();
        entries.sort_by_key(|entry| entry.0);
        Ok(Self { frames, entries })
    }

    pub fn size(&self) -> usize {
        12 + 8 * self.entries.len()
    }

    pub fn encode(&self, address: u64) -> Result<Vec<u8>> {
        let relative = |target: u64, base: u64| {
            i32::try_from(target.wrapping_sub(base) as i64)
                .context("unwind data lies more than 2 GiB from its index; link the file again")
        };
        let mut bytes = HEADER.to_vec();
        push!(bytes, relative(self.frames, address + 4)?, self.entries.len() as u32);
        for &(code, description) in &self.entries {
            push!(bytes, relative(code, address)?, relative(description, address)?);
        }
        Ok(bytes)
    }
}

type Index = (u64, Vec<(u64, u64)>);

/// Reads the table in the one form that linkers write.
fn read_index(elf: &Elf) -> Option<Index> {
    let address = elf.segment(PT_GNU_EH_FRAME)?.address;
    let bytes = elf.bytes_from(address).filter(|bytes| bytes.starts_with(&HEADER))?;
    let target = |base: u64, at| Some(base.wrapping_add_signed((u32_at(bytes, at)? as i32).into()));
    let entry = |index| Some((target(address, 12 + 8 * index)?, target(address, 16 + 8 * index)?));
    let entries = (0..u32_at(bytes, 8)? as usize).map(entry).collect::<Option<_>>()?;
    Some((target(address + 4, 4)?, entries))
}

/// Builds the table that the linker left out.
fn index_frames(elf: &Elf) -> gimli::Result<Option<Index>> {
    let Some(section) = elf.section(".eh_frame").filter(|it| it.is_loaded()) else {
        return Ok(None);
    };
    let frames = EhFrame::new(elf.section_bytes(section), LittleEndian);
    let bases = BaseAddresses::default().set_eh_frame(section.address);
    let (mut records, mut entries) = (frames.entries(&bases), Vec::new());
    while let Some(record) = records.next()? {
        if let CieOrFde::Fde(partial) = record {
            let description = partial.parse(EhFrame::cie_from_offset)?;
            if description.len() > 0 {
                entries.push((
                    description.initial_address(),
                    section.address + description.offset() as u64,
                ));
            }
        }
    }
    Ok(Some((section.address, entries)))
}

/// Appends `.debug_frame` entries that were written for offset 0.
pub(super) fn append_debug_frames(section: &mut Vec<u8>, entries: &[u8]) {
    let base = section.len();
    section.extend_from_slice(entries);
    let mut at = base;
    while let (Some(length), Some(parent)) = (u32_at(section, at), u32_at(section, at + 4)) {
        // An FDE names its CIE by section offset; a CIE has all ones there.
        if parent != u32::MAX {
            put(section, at + 4, &parent.wrapping_add(base as u32).to_le_bytes());
        }
        at += 4 + length as usize;
    }
}
