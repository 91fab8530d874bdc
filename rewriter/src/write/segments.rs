//! The output's program headers, and the file offsets that follow from them.

use std::ops::Range;

use anyhow::{Result, ensure};

use super::bytes::push;
use super::sections::{SectionId, SectionTable, header};
use crate::input::elf::consts::*;
use crate::input::elf::{Elf, Section, Segment};
use crate::layout::Layout;
use crate::layout::headers::{Area, HEADER_SIZE};

/// The most file space that is spent on one segment to satisfy a checker. `strip` takes it back.
const PADDING_LIMIT: u64 = 256 << 10;

/// A loadable segment whose first `stored` bytes come from the file. Its offset is set later.
pub(super) fn load(flags: u32, range: Range<u64>, stored: u64) -> Segment {
    let (address, memory_size) = (range.start, range.end - range.start);
    Segment {
        kind: PT_LOAD,
        flags,
        offset: 0,
        address,
        file_size: stored,
        memory_size,
        align: PAGE,
    }
}

/// One segment for each partition that has data. One of zeros alone joins the segment before it.
pub(super) fn partition_loads(layout: &Layout) -> Vec<Segment> {
    let load = |pages: Range<u64>| {
        let inside = || layout.data_sections.iter().filter(|it| pages.contains(&it.range.start));
        let end = inside().next_back()?.range.end;
        let stored_end = inside().rfind(|it| !it.is_zero).map_or(pages.start, |it| it.range.end);
        Some(load(PF_R | PF_W, pages.start..end, stored_end - pages.start))
    };
    let pages = layout.partitions.iter().map(|it| it.constants.start..it.variables.end);
    let mut loads: Vec<_> = pages.filter_map(load).collect();
    loads.dedup_by(|next, kept| absorb(kept, next));
    loads
}

/// Extends `load` over `zeros`, if that stores nothing. eu-elflint objects to such a segment.
fn absorb(load: &mut Segment, zeros: &Segment) -> bool {
    let can = zeros.file_size == 0 && load.flags == zeros.flags;
    if can {
        load.memory_size = zeros.range().end - load.address;
    }
    can
}

/// Joins the partitions' segments into one, at the cost of storing the zeros between them.
pub(super) fn merge(loads: &mut Vec<Segment>, sections: &mut SectionTable) {
    let (Some(first), Some(last)) = (loads.first(), loads.last()) else { return };
    let stored = loads.iter().rfind(|load| load.file_size > 0);
    let stored = first.address..stored.map_or(first.address, |it| it.address + it.file_size);
    while let Some(id) = sections.find(|it| it.kind == SHT_NOBITS && stored.contains(&it.address)) {
        sections[id].header.kind = SHT_PROGBITS;
    }
    *loads = vec![load(PF_R | PF_W, first.address..last.range().end, stored.end - stored.start)];
}

/// The input's program headers with `added` loads among them, at offsets from `file_end` on.
pub(super) fn combine(elf: &Elf, mut added: Vec<Segment>, mut file_end: u64) -> Vec<Segment> {
    let mut segments = elf.segments.clone();
    let last = segments.iter().rposition(|it| it.kind == PT_LOAD).unwrap_or(0);
    if absorb(&mut segments[last], &added[0]) {
        added.remove(0);
    }
    let notional_end = |it: &Segment| it.offset + it.memory_size;
    let mut ends: Vec<_> =
        segments.iter().filter(|it| it.kind == PT_LOAD).map(notional_end).collect();
    for segment in &mut added {
        segment.offset = file_end + segment.address.wrapping_sub(file_end) % PAGE;
        // eu-elflint looks for a section of zeros by its file offset, though it stores nothing,
        // and complains if it straddles the offset at which an earlier `.bss` would end.
        let limit = segment.offset + PADDING_LIMIT;
        while let Some(end) = ends.iter().find(|&&end| {
            segment.offset + segment.file_size < end && end < notional_end(segment).min(limit)
        }) {
            segment.offset += (end - segment.offset - segment.file_size).next_multiple_of(PAGE);
            file_end = segment.offset;
        }
        ends.push(notional_end(segment));
        if segment.file_size > 0 {
            file_end = segment.offset + segment.file_size;
        }
    }
    segments.splice(last + 1..last + 1, added);
    segments
}

/// A last segment for program headers of `size` bytes, after `previous`, which grows. Returns it
/// with the section that must hold the headers.
///
/// binutils lays a file out anew. It puts such headers straight after the bytes of the segment
/// before, and its sections after them. So that segment must end on a page boundary, and this one
/// needs a section beyond the headers to keep its address. `eu-strip` zeroes what no section
/// covers, so the headers have one too, of a type that binutils ignores.
pub(super) fn for_moved_headers(
    sections: &mut SectionTable,
    previous: &mut Range<u64>,
    size: u64,
) -> (Segment, SectionId) {
    let mut add = |name, kind, range: Range<u64>| {
        let zeros = vec![0; (range.end - range.start) as usize];
        sections.add(header(name, kind, SHF_ALLOC, range, 1), Some(zeros))
    };
    let start = (previous.end + 1).next_multiple_of(PAGE);
    let end = start + size + 8;
    add(".polytope.padding", SHT_PROGBITS, previous.end..start);
    let table = add(".polytope.headers", object::elf::SHT_SHLIB.0, start..start + size);
    add(".polytope.end", SHT_PROGBITS, start + size..end);
    previous.end = start;
    (load(PF_R, start..end, end - start), table)
}

/// Before Linux 5.18, program headers are found only if they lie as far into the file as into
/// memory. They are in the last segment.
pub(super) fn pad_for_old_kernels(segments: &mut [Segment]) {
    let mut loads = segments.iter_mut().filter(|it| it.kind == PT_LOAD);
    if let (Some(first), Some(last)) = (loads.next(), loads.next_back()) {
        last.offset = last.offset.max(last.address - first.address + first.offset);
    }
}

/// Lets the segment that holds the program headers grow into its slack.
pub(super) fn extend_area(segments: &mut [Segment], area: &Area, used_end: u64) {
    let load = &mut segments[area.segment];
    load.file_size = load.file_size.max(used_end - load.address);
    load.memory_size = load.memory_size.max(load.file_size);
    if area.sheds_write {
        load.flags &= !PF_W;
    }
}

/// Gives each added or moved section its file offset, and points the program headers that
/// describe sections at their new places. The table itself will be at the address `table`.
pub(super) fn follow_sections(
    elf: &Elf,
    segments: &mut [Segment],
    sections: &mut SectionTable,
    table: u64,
) -> Result<()> {
    let loads: Vec<_> = segments.iter().filter(|it| it.kind == PT_LOAD).cloned().collect();
    let offset_of = |address: u64| {
        let load = loads.iter().rfind(|load| load.address <= address).unwrap_or(&loads[0]);
        load.offset.wrapping_add(address.wrapping_sub(load.address))
    };
    let has_moved =
        |id: SectionId, address| elf.sections.get(id).is_none_or(|old| old.address != address);
    let moved =
        sections.iter().filter(|(id, it)| it.is_allocated() && has_moved(*id, it.header.address));
    for id in moved.map(|(id, _)| id).collect::<Vec<_>>() {
        let header = &mut sections[id].header;
        header.offset = offset_of(header.address);
        if !header.has_bytes() {
            header.offset = offset_of_zeros(&loads, header);
        }
        let load = loads.iter().rfind(|load| load.address <= header.address);
        ensure!(
            load.is_some_and(|load| header.range().end <= load.range().end),
            "internal error: section {} lies outside its segment",
            header.name
        );
    }

    let table_size = segments.len() as u64 * HEADER_SIZE;
    for segment in segments.iter_mut() {
        if segment.kind == PT_PHDR {
            cover(segment, table..table + table_size, offset_of(table));
        } else if matches!(segment.kind, PT_INTERP | PT_NOTE | PT_GNU_PROPERTY) {
            let holds = |old: &Section| old.is_loaded() && old.range().contains(&segment.address);
            let holder = elf.sections.iter().position(holds);
            // Older patchelf moves this note and forgets its header.
            let property = sections.find(|it| it.name == ".note.gnu.property" && it.is_loaded());
            segment.address = match (property.filter(|_| segment.kind == PT_GNU_PROPERTY), holder) {
                (Some(id), _) => sections[id].header.address,
                (None, Some(id)) => {
                    sections[id].header.address + (segment.address - elf.sections[id].address)
                }
                (None, None) => continue,
            };
            segment.offset = offset_of(segment.address);
        }
    }
    Ok(())
}

/// Where padding was too dear (see [`combine`]), an offset at which the section does not straddle.
fn offset_of_zeros(loads: &[Segment], section: &Section) -> u64 {
    let found = loads.iter().find(|it| section.offset.wrapping_sub(it.offset) < it.memory_size);
    let straddled = found.filter(|it| section.offset + section.size > it.offset + it.memory_size);
    let roomy = straddled.filter(|it| section.size <= it.memory_size - it.file_size);
    roomy.map_or(section.offset, |it| it.offset + it.file_size)
}

/// Makes the program headers of one type describe a section.
pub(super) fn describe(segments: &mut [Segment], kind: u32, section: &Section) {
    for segment in segments.iter_mut().filter(|segment| segment.kind == kind) {
        cover(segment, section.range(), section.offset);
        if section.flags & SHF_WRITE != 0 {
            segment.flags |= PF_W;
        }
    }
}

fn cover(segment: &mut Segment, range: Range<u64>, offset: u64) {
    let size = range.end - range.start;
    *segment =
        Segment { offset, address: range.start, file_size: size, memory_size: size, ..*segment };
}

/// Encodes the program header table.
pub(super) fn encode(segments: &[Segment]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for it in segments {
        push!(bytes, it.kind, it.flags, it.offset, it.address, it.address);
        push!(bytes, it.file_size, it.memory_size, it.align);
    }
    bytes
}
