//! A checksum of the code and of the tables that decide rights.
//!
//! Much damage leaves a file well-formed: another default in a partition's record, or a call that
//! skips its gate. The checksum lets the verifier see it. It covers nothing that `strip` or
//! `patchelf` changes, and no data, which a build may still fill in.

use super::Image;
use super::sections::SectionTable;
use crate::input::elf::consts::*;

const TABLES: [&str; 4] =
    [".polytope.meta", ".polytope.eh_frame", ".polytope.waivers", ".polytope.assumed"];

/// The content of `.polytope.checksum`: the CRC-32 of those sections, in address order.
pub(super) fn encode(sections: &SectionTable, image: &Image) -> Vec<u8> {
    let mut checksum = crc32fast::Hasher::new();
    for id in sections.order() {
        let (header, content) = (&sections[id].header, sections[id].content.as_deref());
        let is_covered = header.flags & SHF_EXECINSTR != 0 || TABLES.contains(&&*header.name);
        if is_covered && header.is_loaded() {
            checksum.update(content.or_else(|| image.bytes(header.range())).unwrap_or_default());
        }
    }
    checksum.finalize().to_le_bytes().into()
}
