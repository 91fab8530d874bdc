//! The sections that only the verifier reads.

use anyhow::Result;

use super::sections::{SectionTable, header};
use super::{Image, waivers};
use crate::arch::encode::assembler::displacement;
use crate::codegen::Additions;
use crate::input::elf::Elf;
use crate::input::elf::consts::*;
use crate::layout::Layout;

/// The added sections that the checksum covers besides code.
const TABLES: [&str; 5] = ["meta", "eh_frame", "waivers", "assumed", "embedded"];

/// Adds them, from the address `start` on, and returns its end.
pub(super) fn add(
    elf: &Elf,
    sections: &mut SectionTable,
    image: &Image,
    layout: &Layout,
    additions: &Additions,
    start: u64,
) -> Result<u64> {
    let add = |sections: &mut SectionTable, name, at: u64, content| {
        let id = sections.add(header(name, SHT_PROGBITS, SHF_ALLOC, at..at, 4), Some(content));
        sections[id].header.range().end
    };
    let mut next = start.next_multiple_of(4);
    let mut waived = waivers::sequences(elf, &image.file, layout, additions);
    waived.extend(&layout.waivers);
    if !waived.is_empty() {
        next = add(sections, ".polytope.waivers", next, waivers::encode(waived, next)?);
    }
    next = add(sections, ".polytope.assumed", next, assumed(layout, next)?);
    if !layout.embedded_data.is_empty() {
        let edges = layout.embedded_data.iter().flat_map(|range| [range.start, range.end]);
        next = add(sections, ".polytope.embedded", next, distances(next, edges)?);
    }
    let checksum = checksum(sections, image);
    Ok(add(sections, ".polytope.checksum", next, checksum))
}

/// The content of `.polytope.assumed` at `address`: a 32-bit count, then the distance from there
/// to each reference whose meaning is not known for sure.
fn assumed(layout: &Layout, address: u64) -> Result<Vec<u8>> {
    let sites = layout.assumed.iter().map(|&site| layout.new_address(site));
    Ok([&(layout.assumed.len() as u32).to_le_bytes()[..], &distances(address, sites)?].concat())
}

/// Signed 32-bit distances from `address`.
fn distances(address: u64, targets: impl Iterator<Item = u64>) -> Result<Vec<u8>> {
    Ok(targets.map(|to| displacement(address, to, 4)).collect::<Result<Vec<_>>>()?.concat())
}

/// The content of `.polytope.checksum`: the CRC-32 of the code and the [`TABLES`], in address order.
///
/// Much damage leaves a file well-formed: another default in a partition's record, or a call that
/// skips its gate. The checksum lets the verifier see it. It covers nothing that `strip` or
/// `patchelf` changes, and no data, which a build may still fill in.
fn checksum(sections: &SectionTable, image: &Image) -> Vec<u8> {
    let mut checksum = crc32fast::Hasher::new();
    for id in sections.order() {
        let (header, content) = (&sections[id].header, sections[id].content.as_deref());
        let is_covered = header.flags & SHF_EXECINSTR != 0
            || header.name.strip_prefix(".polytope.").is_some_and(|it| TABLES.contains(&it));
        if is_covered && header.is_loaded() {
            checksum.update(content.or_else(|| image.bytes(header.range())).unwrap_or_default());
        }
    }
    checksum.finalize().to_le_bytes().into()
}
