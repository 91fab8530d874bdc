//! Writes the image of a program's thread-local block after that has grown.

use anyhow::{Context, Result};

use super::Image;
use super::bytes::put;
use super::sections::{SectionId, SectionTable, header};
use crate::input::elf::Elf;
use crate::input::elf::consts::*;
use crate::layout::Layout;

/// Replaces `.tdata` and `.tbss` by one section, which is returned, and moves their relocations.
pub(super) fn add(
    elf: &Elf,
    sections: &mut SectionTable,
    image: &mut Image,
    layout: &Layout,
) -> Result<Option<SectionId>> {
    let (block, start) = (&layout.thread_locals, layout.thread_image);
    let Some(old) = elf.segment(PT_TLS).filter(|_| block.size > 0) else { return Ok(None) };
    let stored = old.address..old.address + old.file_size;
    let mut bytes = vec![0; block.size as usize];
    if !stored.is_empty() {
        let initial = image
            .bytes_mut(stored.clone())
            .context("PT_TLS lies outside the file; link it again")?;
        for (offset, byte) in (0..).zip(initial) {
            put(&mut bytes, block.new_offset(offset) as usize, &[std::mem::take(byte)]);
        }
    }
    let tables = &mut image.relocations;
    for entry in
        tables.general.iter_mut().chain(&mut tables.packed).filter(|it| stored.contains(&it.place))
    {
        entry.place = start + block.new_offset(entry.place - stored.start);
    }
    for (id, section) in elf.sections.iter().enumerate().filter(|(_, it)| it.flags & SHF_TLS != 0) {
        sections[id].is_removed = !section.has_bytes();
        sections[id].header.name = ".polytope.vacated".into();
        sections[id].header.flags &= !SHF_TLS;
    }
    let new = header(".tdata", SHT_PROGBITS, SHF_ALLOC | SHF_WRITE | SHF_TLS, start..start, PAGE);
    Ok(Some(sections.add(new, Some(bytes))))
}
