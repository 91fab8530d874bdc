//! Keeps debugging working: debug sections, the build id, and the separate debug file.

use std::borrow::Cow;
use std::collections::btree_map::{BTreeMap, Entry};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, ensure};
use object::{CompressedData, CompressionFormat};

use super::bytes::{FileBytes, edited, push, put, u32_at, u64_at};
use super::sections::{SectionId, SectionTable, header};
use super::symbols::Addresses;
use super::{Additions, DebugFile, Layout, dwarf, lines, segments, unwind};
use crate::input::elf::consts::*;
use crate::input::elf::{Elf, Section, Segment, mini_debug};
use crate::layout::headers::HEADER_SIZE;

const DEBUG_LINK: &str = ".gnu_debuglink";
/// The most that one debug section may hold after decompression.
const DECOMPRESSED_LIMIT: u64 = 4 << 30;

/// Updates the debug sections of the program itself.
pub(super) fn update_sections(
    elf: &Elf,
    sections: &mut SectionTable,
    layout: &Layout,
    additions: &Additions,
    has_debug_file: bool,
) -> Result<()> {
    update_dwarf(elf, sections, layout, (!has_debug_file).then_some(additions))?;
    match sections.find(|it| it.name == DEBUG_LINK && it.flags & SHF_ALLOC == 0) {
        None if has_debug_file => {
            sections.add(header(DEBUG_LINK, SHT_PROGBITS, 0, 0..0, 4), None);
        }
        // The old debug file would show moved variables as zeros.
        Some(id) if !has_debug_file && !layout.blocks.is_empty() => sections[id].is_removed = true,
        _ => {}
    }
    Ok(())
}

/// Points the DWARF of `owner` at the moved variables, and describes the `additions` in it.
fn update_dwarf(
    owner: &Elf,
    sections: &mut SectionTable,
    layout: &Layout,
    additions: Option<&Additions>,
) -> Result<()> {
    let find = |name: &str| {
        owner.sections.iter().position(|it| {
            let stem = it.name.strip_prefix(".debug_").or_else(|| it.name.strip_prefix(".zdebug_"));
            stem == Some(name) && it.flags & SHF_ALLOC == 0 && it.has_bytes()
        })
    };
    let read = |name: &str| {
        find(name).map_or(Ok(Cow::default()), |id| decompress(owner, &owner.sections[id]))
    };
    let has_moves = !layout.blocks.is_empty() || layout.thread_locals.size > 0;
    let changes = if has_moves { dwarf::follow_blocks(layout, &read)? } else { Vec::new() };
    let changes =
        changes.into_iter().map(|(name, bytes, edits)| (name, (bytes, edits, Vec::new())));
    let mut changes = BTreeMap::from_iter(changes);
    if let Some(additions) = additions.filter(|it| !it.line_tables.is_empty()) {
        const NAMES: [&str; 3] = ["info", "abbrev", "line"];
        for name in NAMES {
            if let Entry::Vacant(entry) = changes.entry(name) {
                entry.insert((read(name)?, Vec::new(), Vec::new()));
            }
        }
        let old = NAMES.map(|name| &*changes[name].0);
        let described =
            old.iter().all(|it| !it.is_empty()).then(|| lines::describe(additions, old));
        if let Some(lines::Described { tails, mut edits }) = described.flatten() {
            for (name, tail) in NAMES.into_iter().zip(tails) {
                changes.entry(name).and_modify(|it| it.2 = tail);
            }
            changes.entry("info").and_modify(|it| it.1.append(&mut edits));
        }
    }
    for (name, (bytes, mut edits, tail)) in changes {
        edits.sort_unstable();
        match (find(name), bytes) {
            _ if edits.is_empty() && tail.is_empty() => {}
            (Some(id), Cow::Borrowed(_)) => {
                sections[id].header.size += tail.len() as u64;
                (sections[id].edits, sections[id].tail) = (edits, tail);
            }
            (Some(id), decompressed) => {
                let mut bytes = edited(decompressed, &edits);
                bytes.extend(tail);
                store(sections, id, bytes)?;
            }
            (None, _) => {}
        }
    }
    if let Some(frames) = additions.map(|it| &it.debug_frames).filter(|it| !it.is_empty()) {
        let mut bytes = read("frame")?.into_owned();
        unwind::append_debug_frames(&mut bytes, frames);
        let new = || sections.add(header(".debug_frame", SHT_PROGBITS, 0, 0..0, 8), None);
        let id = find("frame").unwrap_or_else(new);
        store(sections, id, bytes)?;
    }
    Ok(())
}

fn decompress<'a>(owner: &Elf<'a>, section: &Section) -> Result<Cow<'a, [u8]>> {
    let bytes = owner.section_bytes(section);
    let (kind, size, data) = if section.flags & SHF_COMPRESSED != 0 {
        (u32_at(bytes, 0), u64_at(bytes, 8), bytes.get(24..))
    } else if section.name.starts_with(".z") && bytes.starts_with(b"ZLIB") {
        (Some(1), u64_at(bytes, 4).map(u64::swap_bytes), bytes.get(12..))
    } else {
        return Ok(bytes.into());
    };
    let damaged = || format!("{} cannot be decompressed; build the file again", section.name);
    let (Some(kind @ (1 | 2)), Some(uncompressed_size), Some(data)) = (kind, size, data) else {
        anyhow::bail!(damaged());
    };
    ensure!(uncompressed_size <= DECOMPRESSED_LIMIT, damaged());
    let format = if kind == 1 { CompressionFormat::Zlib } else { CompressionFormat::Zstandard };
    CompressedData { format, data, uncompressed_size }.decompress().with_context(damaged)
}

/// Replaces a section's content, compressing it if it was compressed.
fn store(sections: &mut SectionTable, id: SectionId, bytes: Vec<u8>) -> Result<()> {
    let (section, size) = (&sections[id].header, bytes.len() as u64);
    let mut prefix = Vec::new();
    if section.flags & SHF_COMPRESSED != 0 {
        let old_align = sections[id].content.as_ref().and_then(|old| u64_at(old, 16));
        push!(prefix, object::elf::ELFCOMPRESS_ZLIB.0, 0u32, size, old_align.unwrap_or(1));
    } else if section.name.starts_with(".z") {
        prefix = [&b"ZLIB"[..], &size.to_be_bytes()].concat();
    } else {
        sections.replace(id, bytes);
        return Ok(());
    }
    let mut encoder = flate2::write::ZlibEncoder::new(prefix, flate2::Compression::fast());
    encoder.write_all(&bytes)?;
    sections.replace(id, encoder.finish()?);
    Ok(())
}

/// Replaces the build id by a hash of everything that is loaded, and returns it.
///
/// `hasher` has seen the copied part of the file. The old id is among the hashed bytes, and stands
/// for the debug info.
pub(super) fn renew_build_id<'a>(
    elf: &Elf<'a>,
    sections: &mut SectionTable<'a>,
    mut hasher: blake3::Hasher,
) -> Vec<u8> {
    let notes = elf.sections.iter().enumerate().filter(|(_, it)| it.kind == SHT_NOTE);
    let mut found =
        notes.filter_map(|(id, it)| Some((id, find_build_id(elf.section_bytes(it), it.align)?)));
    let Some((id, range)) = found.next() else { return Vec::new() };
    for (_, entry) in sections.iter().filter(|(other, it)| it.is_allocated() || *other == id) {
        hasher.update(entry.content.as_deref().unwrap_or_default());
    }
    let notes = sections[id].content.get_or_insert(elf.section_bytes(&elf.sections[id]).into());
    let build_id = &mut notes.to_mut()[range];
    hasher.finalize_xof().fill(build_id);
    build_id.to_vec()
}

fn find_build_id(notes: &[u8], align: u64) -> Option<std::ops::Range<usize>> {
    let (mut at, align) = (0, if align == 8 { 8 } else { 4 });
    loop {
        let (name_size, size) = (u32_at(notes, at)? as usize, u32_at(notes, at + 4)? as usize);
        let start = (at + 12 + name_size).next_multiple_of(align);
        notes.get(start..start + size)?;
        if u32_at(notes, at + 8)? == 3 && &notes[at + 12..at + 12 + name_size] == b"GNU\0" {
            return Some(start..start + size);
        }
        at = (start + size).next_multiple_of(align);
    }
}

/// The finished program, as its debug file must mirror it.
pub(super) struct Output<'r> {
    pub elf: &'r Elf<'r>,
    pub segments: &'r [Segment],
    pub addresses: &'r Addresses<'r>,
    pub layout: &'r Layout,
    pub additions: &'r Additions,
}

/// Builds the new debug file, and links the program's `sections` to it.
pub(super) fn write_separate<'a>(
    output: &Output,
    program: &mut SectionTable<'a>,
    old: DebugFile<'a>,
) -> Result<FileBytes<'a>> {
    let file = successor(output, program, old.data, Some(output.additions))?;
    let mut checksum = flate2::CrcWriter::new(std::io::sink());
    file.write_to(&mut checksum)?;
    let mut link = old.name.as_bytes().to_vec();
    link.resize((link.len() + 1).next_multiple_of(4), 0);
    push!(link, checksum.crc().sum());
    let id = program.find(|it| it.name == DEBUG_LINK && it.flags & SHF_ALLOC == 0);
    program.replace(id.context("internal error: no debug link was reserved")?, link);
    Ok(file)
}

/// Brings the symbols in `.gnu_debugdata` up to date. What cannot be read is dropped, since it
/// would show moved variables at their old addresses.
pub(super) fn update_mini(output: &Output, program: &mut SectionTable) -> Result<()> {
    let id = program.find(|it| it.name == mini_debug::SECTION && it.flags & SHF_ALLOC == 0);
    let Some(id) = id else { return Ok(()) };
    let (old, mut new) = (mini_debug::unpack(output.elf).unwrap_or_default(), Vec::new());
    match successor(output, program, &old, None) {
        Ok(file) => {
            file.write_to(&mut new)?;
            program.replace(id, mini_debug::pack(&new)?);
        }
        Err(_) => program[id].is_removed = true,
    }
    Ok(())
}

/// What the debug file `old` becomes, with the `additions` described.
fn successor<'a>(
    output: &Output,
    program: &SectionTable,
    old: &'a [u8],
    additions: Option<&Additions>,
) -> Result<FileBytes<'a>> {
    let debug = Elf::parse_debug_file(old)?;
    let mut sections = SectionTable::new(&debug);
    for (id, section) in debug.sections.iter().enumerate().skip(1) {
        sections[id].is_removed |= section.flags & SHF_ALLOC != 0 || section.name == DEBUG_LINK;
    }
    let mut file = mirror_loaded_sections(output, program, &mut sections);
    update_dwarf(&debug, &mut sections, output.layout, additions)?;

    let numbers = sections.numbers();
    let in_input = |section: &Section| {
        let same = |it: &Section| it.name == section.name && it.address == section.address;
        output.elf.sections.iter().position(same).filter(|_| section.flags & SHF_ALLOC != 0)
    };
    let in_input: Vec<_> = debug.sections.iter().map(in_input).collect();
    output.addresses.update_static(
        &debug,
        &mut sections,
        &output.additions.symbols,
        |symbol, id| match in_input[id] {
            Some(id) => output.addresses.follow(symbol, id),
            None => (symbol.address, numbers[id].unwrap_or(SHN_ABS)),
        },
    );
    sections.write(&mut file, None);
    Ok(file)
}

/// Adds the program's loaded sections, empty except for the notes, as `objcopy
/// --only-keep-debug` would. Returns the start of the file: its headers and those notes.
fn mirror_loaded_sections<'a>(
    output: &Output,
    program: &SectionTable,
    sections: &mut SectionTable<'a>,
) -> FileBytes<'a> {
    let mut head = output.elf.data[..64].to_vec();
    put(&mut head, 0x20, &64u64.to_le_bytes());
    put(&mut head, 0x38, &(output.segments.len() as u16).to_le_bytes());
    head.resize(64 + output.segments.len() * HEADER_SIZE as usize, 0);
    let mut segments = output.segments.to_vec();
    for segment in &mut segments {
        (segment.offset, segment.file_size) = match segment.kind {
            PT_PHDR => (64, segment.file_size),
            _ => (segment.offset % PAGE, 0),
        };
    }

    for id in program.order().into_iter().filter(|&id| program[id].is_allocated()) {
        let it = &program[id].header;
        let flags = it.flags & !SHF_INFO_LINK;
        let mut mirror = Section {
            entry_size: it.entry_size,
            ..header(&it.name, it.kind, flags, it.range(), it.align)
        };
        if it.kind == SHT_NOTE {
            head.resize(head.len().next_multiple_of(it.align.clamp(1, 8) as usize), 0);
        } else {
            mirror.kind = SHT_NOBITS;
        }
        mirror.offset = head.len() as u64;
        if it.kind == SHT_NOTE {
            let old =
                || output.elf.sections.get(id).map_or(&[][..], |old| output.elf.section_bytes(old));
            head.extend_from_slice(program[id].content.as_deref().unwrap_or_else(old));
            for segment in segments.iter_mut().filter(|segment| segment.address == it.address) {
                if matches!(segment.kind, PT_NOTE | PT_GNU_PROPERTY) {
                    (segment.offset, segment.file_size) = (mirror.offset, segment.memory_size);
                }
            }
        }
        sections.add(mirror, None);
    }
    put(&mut head, 64, &segments::encode(&segments));
    head.into()
}
