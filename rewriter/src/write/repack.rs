//! Makes room for more program headers, and finds a place for each table that grew.
//!
//! The tables that follow the program headers are packed again into what is left of their
//! [`Area`], with any slack before the next segment. The cheapest choice of what does not fit goes
//! where another table was, or into the new read-only segment.

use std::ops::Range;

use super::sections::{SectionId, SectionTable};
use crate::input::elf::consts::*;
use crate::input::elf::{Elf, Section};
use crate::layout::headers::{Area, HEADER_SIZE, is_interpreter, is_movable, note_group};

/// Room is left for so many more headers, where it can be. patchelf 0.14 adds up to this many,
/// and makes room for only one.
const SPARE_HEADERS: u64 = 3;

/// Sections that move as one: a table, or the notes of one `PT_NOTE`.
struct Item {
    /// Each section, with its offset in the item.
    sections: Vec<(SectionId, u64)>,
    size: u64,
    align: u64,
    /// Core dumps keep only a file's first page, and are matched to it by the notes there.
    prefers_first_page: bool,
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
