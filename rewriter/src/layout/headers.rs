//! Finds how far the program headers can grow where they are.
//!
//! Older kernels and qemu-user expect them right after the ELF header. What follows them (the
//! loader's name, notes, and the symbol, hash, version and relocation tables) is found only through
//! program headers and dynamic entries, and may make way. Only if code or constants follow the
//! headers too closely do those move, into a segment of their own.

use std::ops::Range;

use anyhow::{Context, Result};

use super::Layout;
use crate::input::elf::consts::*;
use crate::input::elf::{Elf, Section};
use crate::ir::{Code, Usage};

/// The size of a program header.
pub const HEADER_SIZE: u64 = 56;

/// The stretch of memory that starts with the program headers and may be rearranged.
pub struct Area {
    /// The index of the segment that holds it.
    pub segment: usize,
    pub range: Range<u64>,
    /// Whether the segment was writable only for the dynamic entries, which leave it.
    pub sheds_write: bool,
}

/// The notes that the program itself refers to, and which therefore cannot move.
pub fn referenced_notes(elf: &Elf, code: &Code) -> Vec<usize> {
    let is_referenced = |note: &Section| {
        let is_target = |address| note.range().contains(&address);
        // These hold offsets relative to themselves.
        matches!(&*note.name, ".note.crashpad.info" | ".note.hwasan.globals")
            || code.operands.iter().any(|operand| {
                matches!(operand.usage, Usage::Access | Usage::Materialise)
                    && is_target(operand.target)
            })
            || elf
                .relocations
                .iter()
                .any(|entry| entry.kind == R_X86_64_RELATIVE && is_target(entry.addend as u64))
    };
    let notes =
        elf.sections.iter().enumerate().filter(|(_, it)| it.kind == SHT_NOTE && it.is_loaded());
    notes.take(64).filter(|(_, note)| is_referenced(note)).map(|(id, _)| id).collect()
}

/// Whether the section holds the loader's name.
pub fn is_interpreter(elf: &Elf, section: &Section) -> bool {
    elf.segment(PT_INTERP).is_some_and(|interpreter| interpreter.address == section.address)
}

/// Whether only program headers and dynamic entries lead to the section.
pub fn is_movable(elf: &Elf, section: &Section) -> bool {
    let is_table = matches!(
        section.kind,
        SHT_HASH | SHT_GNU_HASH | SHT_DYNSYM | SHT_STRTAB | SHT_RELA | SHT_RELR
    ) || matches!(section.kind, SHT_GNU_VERSYM | SHT_GNU_VERDEF | SHT_GNU_VERNEED);
    is_table || section.kind == SHT_NOTE || is_interpreter(elf, section)
}

impl Area {
    pub fn find(elf: &Elf, layout: &Layout) -> Result<Self> {
        let pinned = &layout.pinned_notes;
        let offset = elf.headers_offset();
        let segment = elf.segments.iter().position(|segment| {
            segment.kind == PT_LOAD
                && offset >= 64
                && offset.wrapping_sub(segment.offset) < segment.file_size
        });
        let segment = segment.context(
            "the program headers are not in a loaded segment; link with the usual script",
        )?;
        let load = &elf.segments[segment];
        let (start, stored_end) =
            (load.address + (offset - load.offset), load.address + load.file_size);

        // A note shares the fate of the others in its PT_NOTE.
        let is_pinned = |section: &Section| {
            pinned.iter().any(|&id| note_group(elf, &elf.sections[id]).contains(&section.address))
        };
        let fixed = elf.sections.iter().filter(|section| {
            section.is_loaded()
                && (start..load.range().end).contains(&section.address)
                && (!is_movable(elf, section) || is_pinned(section))
                && !(section.kind == SHT_DYNAMIC && layout.dynamic.is_evicted)
        });
        let first_fixed = fixed.map(|section| section.address).min();
        let end = match first_fixed {
            Some(address) => address.min(stored_end),
            None if load.memory_size > load.file_size => stored_end,
            None => stored_end + slack(elf, segment),
        };
        let sheds_write = layout.dynamic.is_evicted && first_fixed.is_none();
        Ok(Self { segment, range: start..end, sheds_write })
    }

    pub fn holds_headers(&self, count: usize) -> bool {
        count as u64 * HEADER_SIZE <= self.range.end - self.range.start
    }
}

/// How far a segment can grow before it meets anything, in memory or in the file.
fn slack(elf: &Elf, segment: usize) -> u64 {
    let load = &elf.segments[segment];
    let (end, file_end) = (load.range().end, load.offset + load.file_size);
    let next_page = elf.loads().filter(|it| it.address >= end).map(|it| it.address / PAGE * PAGE);
    let in_memory = next_page.fold(end.next_multiple_of(PAGE), u64::min).saturating_sub(end);
    // Only the file up to its last segment is copied, so that bounds the slack too.
    let later = elf.loads().filter(|it| it.file_size > 0 && it.offset + it.file_size > file_end);
    let Some(next_load) = later.map(|it| it.offset).min() else { return 0 };
    let sections = elf.sections.iter().filter(|it| it.has_bytes() && it.size > 0);
    let next = sections.map(|it| it.offset).filter(|&at| at >= file_end).fold(next_load, u64::min);
    in_memory.min(next.saturating_sub(file_end))
}

/// The addresses of the notes that must stay together with this one.
pub fn note_group(elf: &Elf, note: &Section) -> Range<u64> {
    let groups =
        elf.segments.iter().filter(|it| it.kind == PT_NOTE && it.range().contains(&note.address));
    groups.max_by_key(|it| it.memory_size).map_or(note.range(), |it| it.range())
}
