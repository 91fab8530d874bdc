//! Makes room for more program headers, and finds a place for each table that grew.
//!
//! Older kernels, qemu-user and `strip` expect the program headers right after the ELF header,
//! so they grow in place. What follows them (the loader's name, notes, and the symbol, hash,
//! version and relocation tables) is found only through program headers and dynamic entries, and
//! may go anywhere. It is packed again into what is left of that area, with any slack before the
//! next segment. The cheapest choice of what does not fit goes where another table was, or into
//! the new read-only segment. Only if code follows the headers at once do they move there too.

use std::ops::Range;

use anyhow::{Context, Result};

use super::Layout;
use super::bytes::u64_at;
use super::sections::{SectionId, SectionTable};
use crate::input::elf::consts::*;
use crate::input::elf::{Elf, Section};
use crate::ir::{Code, Usage};

/// The size of a program header.
pub(super) const HEADER_SIZE: u64 = 56;

/// Room is left for so many more headers, where it can be. patchelf 0.14 adds up to this many,
/// and makes room for only one.
const SPARE_HEADERS: u64 = 3;

/// The stretch of memory that starts with the program headers and may be rearranged.
pub(super) struct Area {
    /// The index of the segment that holds it.
    pub segment: usize,
    pub range: Range<u64>,
    /// Whether the segment was writable only for the dynamic entries, which leave it.
    pub sheds_write: bool,
}

/// Sections that move as one: a table, or the notes of one `PT_NOTE`.
struct Item {
    /// Each section, with its offset in the item.
    sections: Vec<(SectionId, u64)>,
    size: u64,
    align: u64,
    /// Core dumps keep only a file's first page, and are matched to it by the notes there.
    prefers_first_page: bool,
}

/// The notes that the program itself refers to, and which therefore cannot move.
pub(super) fn referenced_notes(elf: &Elf, code: &Code) -> Vec<SectionId> {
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

fn is_interpreter(elf: &Elf, section: &Section) -> bool {
    elf.segment(PT_INTERP).is_some_and(|interpreter| interpreter.address == section.address)
}

fn is_movable(elf: &Elf, section: &Section) -> bool {
    let is_table = matches!(
        section.kind,
        SHT_HASH | SHT_GNU_HASH | SHT_DYNSYM | SHT_STRTAB | SHT_RELA | SHT_RELR
    ) || matches!(section.kind, SHT_GNU_VERSYM | SHT_GNU_VERDEF | SHT_GNU_VERNEED);
    is_table || section.kind == SHT_NOTE || is_interpreter(elf, section)
}

impl Area {
    pub fn find(elf: &Elf, layout: &Layout) -> Result<Self> {
        let pinned = &layout.pinned_notes;
        let offset = u64_at(elf.data, 0x20).unwrap_or(0);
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
fn note_group(elf: &Elf, note: &Section) -> Range<u64> {
    let groups =
        elf.segments.iter().filter(|it| it.kind == PT_NOTE && it.range().contains(&note.address));
    groups.max_by_key(|it| it.memory_size).map_or(note.range(), |it| it.range())
}

/// Where the repacked sections ended up.
pub(super) struct Packed {
    /// The end of what the area now holds.
    pub area_end: u64,
    /// The end of what went into the new read-only segment.
    pub spill_end: u64,
}

/// Gives every section of the area, and each of the `rebuilt` tables, an address and a content.
pub(super) fn repack<'a>(
    elf: &Elf<'a>,
    sections: &mut SectionTable<'a>,
    area: &Area,
    header_count: usize,
    rebuilt: &[SectionId],
    spill: u64,
) -> Packed {
    let mut items: Vec<Item> = Vec::new();
    let mut holes = Vec::new();
    let mut group = 0..0;
    for id in sections.order() {
        let old = elf.sections.get(id).filter(|old| old.flags & SHF_ALLOC != 0);
        let in_area = old.filter(|old| area.range.contains(&old.address) && is_movable(elf, old));
        let Section { size, align, kind, .. } = sections[id].header;
        if let Some(old) = in_area {
            sections[id].content.get_or_insert(elf.section_bytes(old).into());
        } else if !rebuilt.contains(&id) || old.is_some_and(|old| size <= old.size) {
            continue;
        } else if let Some(old) = old.filter(|old| is_read_only(elf, old)) {
            holes.push(old.range());
        }
        match (in_area, items.last_mut()) {
            (Some(old), Some(item)) if kind == SHT_NOTE && group.contains(&old.address) => {
                item.sections.push((id, old.address - group.start));
                item.size = item.size.max(old.range().end - group.start);
                item.align = item.align.max(align);
            }
            _ => {
                let note = in_area.filter(|_| kind == SHT_NOTE);
                group = note.map_or(0..0, |note| note.address..note_group(elf, note).end);
                let prefers_first_page =
                    note.is_some() || in_area.is_some_and(|old| is_interpreter(elf, old));
                items.push(Item {
                    sections: vec![(id, 0)],
                    size,
                    align: align.max(1),
                    prefers_first_page,
                });
            }
        }
    }
    // `objcopy --only-keep-debug` misplaces a note that follows both a gap and another section.
    let is_note = |item: &Item| sections[item.sections[0].0].header.kind == SHT_NOTE;
    items.sort_by_key(|item| (!item.prefers_first_page, !is_note(item)));

    let headers_end = area.range.start + header_count as u64 * HEADER_SIZE;
    let mut room = (headers_end + SPARE_HEADERS * HEADER_SIZE).min(area.range.end)..area.range.end;
    // Whoever can write the unwinder's index or the symbol tables can redirect code.
    if elf.segments[area.segment].flags & PF_W != 0 && !area.sheds_write {
        room.end = room.start;
    }
    let (addresses, packed) = best_arrangement(&items, &room, &holes, spill);
    for (item, address) in items.iter().zip(addresses) {
        for &(id, offset) in &item.sections {
            sections[id].header.address = address + offset;
        }
    }
    packed
}

fn is_read_only(elf: &Elf, section: &Section) -> bool {
    section.is_loaded() && elf.load_at(section.address).is_some_and(|load| load.flags & PF_W == 0)
}

/// Tries each set of tables to leave out of `room`, and keeps the one that spills least.
fn best_arrangement(
    items: &[Item],
    room: &Range<u64>,
    holes: &[Range<u64>],
    spill: u64,
) -> (Vec<u64>, Packed) {
    /// No linker makes more tables than this; further ones are simply placed first-fit.
    const SEARCHED: usize = 11;
    let first_table = items.iter().take_while(|item| item.prefers_first_page).count();
    let arrange = |left_out: u32| {
        let mut free: Vec<_> = [room].into_iter().chain(holes).cloned().collect();
        free.push(spill..u64::MAX);
        let place = |(index, item): (usize, &Item)| {
            let bit = index.checked_sub(first_table).filter(|&bit| bit < SEARCHED);
            let skipped = bit.map_or(0, |bit| left_out as usize >> bit & 1);
            let taken = free[skipped..].iter_mut().find_map(|range| take(range, item));
            taken.expect("the last range has no end")
        };
        let addresses: Vec<_> = items.iter().enumerate().map(place).collect();
        (addresses, Packed { area_end: free[0].start, spill_end: free[free.len() - 1].start })
    };
    let mut best = arrange(0);
    for left_out in 1..1 << (items.len() - first_table).min(SEARCHED) {
        if best.1.spill_end == spill {
            break;
        }
        best = std::cmp::min_by_key(best, arrange(left_out), |tried| tried.1.spill_end);
    }
    best
}

fn take(free: &mut Range<u64>, item: &Item) -> Option<u64> {
    let address = free.start.next_multiple_of(item.align);
    (address + item.size <= free.end).then(|| {
        free.start = address + item.size;
        address
    })
}
