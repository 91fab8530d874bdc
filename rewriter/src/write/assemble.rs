//! Assembles the protected file from the image and the gates.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::bytes::{FileBytes, put};
use super::imports::Import;
use super::repack;
use super::sections::{SectionId, SectionTable, header};
use super::symbols::Addresses;
use super::unwind::FrameIndex;
use super::{Image, debug_info, evidence, imports, relocations, segments, thread_locals};
use crate::codegen::{Additions, Placed};
use crate::input::elf::consts::*;
use crate::input::elf::{Elf, RelocationTables, Section, Segment};
use crate::layout::headers::{Area, HEADER_SIZE};
use crate::layout::{Layout, text_relocations};

/// What the user chose, and where the debug info was found.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options<'a> {
    /// The absolute folder that will hold the runtime; by default, the output's own.
    pub runtime_dir: Option<&'a Path>,
    /// The input's separate debug file, if its DWARF is not inside it.
    pub debug_file: Option<DebugFile<'a>>,
}

/// A separate debug file that must be brought up to date.
#[derive(Clone, Copy, Debug)]
pub struct DebugFile<'a> {
    /// The content of the input's debug file.
    pub data: &'a [u8],
    /// The file name that the new one will have, beside the output.
    pub name: &'a OsStr,
}

/// The finished files.
#[derive(Debug)]
pub struct Protected<'a> {
    /// The protected program or shared object.
    pub program: FileBytes<'a>,
    /// Its debug file, if [`Options::debug_file`] was given.
    pub debug_file: Option<FileBytes<'a>>,
    /// Its new build id; empty if the input has none.
    pub build_id: Vec<u8>,
}

const DATA: u64 = SHF_ALLOC | SHF_WRITE;

/// Builds the output. It is a function of the arguments alone.
pub fn write<'a>(
    elf: &Elf<'a>,
    mut image: Image,
    layout: &Layout,
    additions: &Additions,
    options: &Options<'a>,
) -> Result<Protected<'a>> {
    text_relocations::check_patches(elf, additions.patches.iter().map(Placed::range))?;
    for patch in &additions.patches {
        let old = image
            .bytes_mut(patch.range())
            .context("internal error: a patch lies outside the file")?;
        old.copy_from_slice(&patch.bytes);
    }

    let mut sections = SectionTable::new(elf);
    let paths = layout.libraries.iter().map(|name| library_path(options.runtime_dir, name));
    let import = imports::add(elf, &mut sections, &paths.collect::<Result<Vec<_>>>()?)?;
    let thread_image = thread_locals::add(elf, &mut sections, &mut image, layout)?;
    let link_table =
        relocations::add_link_table(elf, &mut image.relocations, layout, additions, import.symbol)?;
    let tables = add_relocation_sections(elf, &mut sections, &image.relocations);
    let frame_index = reserve_frame_index(elf, &mut sections, additions)?;
    let rebuilt = sections.iter().filter(|(_, it)| it.is_allocated() && it.content.is_some());
    let rebuilt = Vec::from_iter(rebuilt.map(|(id, _)| id).filter(|&id| Some(id) != thread_image));
    let dynamic = add_moved_sections(elf, &mut sections, &mut image, layout, link_table)?;
    let mut read_only = add_gate_sections(&mut sections, layout, additions)?;
    read_only.end = evidence::add(elf, &mut sections, &image, layout, additions, read_only.end)?;

    let area = Area::find(elf, layout)?;
    let lacks_index = frame_index.is_some() && elf.segment(PT_GNU_EH_FRAME).is_none();
    let mut loads = segments::partition_loads(layout);
    let others = 3 + usize::from(lacks_index) + usize::from(layout.moves_headers);
    let header_count = |loads: &[Segment]| elf.segments.len() + loads.len() + others;
    if !layout.moves_headers && !area.holds_headers(header_count(&loads)) {
        segments::merge(&mut loads, &mut sections);
    }
    let in_area = if layout.moves_headers { elf.segments.len() } else { header_count(&loads) };
    let packed = repack::repack(elf, &mut sections, &area, in_area, &rebuilt, read_only.end);
    clear_vacated(elf, &sections, &area, &mut image);

    read_only.end = packed.spill_end;
    let table_size = header_count(&loads) as u64 * HEADER_SIZE;
    let moved_headers = (layout.moves_headers)
        .then(|| segments::for_moved_headers(&mut sections, &mut read_only, table_size));

    let linked =
        sections.iter().filter(|(_, it)| it.is_allocated()).map(|(_, it)| it.header.range());
    let link_end = linked.filter(|it| layout.sealed.contains(&it.start)).map(|it| it.end).max();
    for (flags, range) in [
        (PF_R | PF_W, layout.link_table..link_end.unwrap_or(layout.sealed.end)),
        (PF_R | PF_X, layout.text..layout.text + additions.text.len() as u64),
        (PF_R, read_only),
    ] {
        loads.push(segments::load(flags, range.clone(), range.end - range.start));
    }
    loads.extend(moved_headers.iter().map(|it| it.0.clone()));
    let mut segments = segments::combine(elf, loads, image.file.len() as u64);
    if layout.moves_headers && elf.is_executable {
        segments::pad_for_old_kernels(&mut segments);
    }
    if lacks_index {
        segments.push(Segment { kind: PT_GNU_EH_FRAME, align: 4, ..segments::load(PF_R, 0..0, 0) });
    }
    segments::extend_area(&mut segments, &area, packed.area_end);
    let headers = moved_headers.as_ref().map_or(area.range.start, |it| it.0.address);
    segments::follow_sections(elf, &mut segments, &mut sections, headers)?;
    segments::describe(&mut segments, PT_DYNAMIC, &sections[dynamic].header);
    if let Some(id) = thread_image {
        segments::describe(&mut segments, PT_TLS, &sections[id].header);
        segments.iter_mut().filter(|it| it.kind == PT_TLS).for_each(|it| it.align = PAGE);
    }
    if let Some((id, index)) = frame_index {
        sections.replace(id, index.encode(sections[id].header.address)?);
        segments::describe(&mut segments, PT_GNU_EH_FRAME, &sections[id].header);
    }
    match moved_headers {
        Some((_, id)) => {
            sections.replace(id, segments::encode(&segments));
            put(&mut image.file, 0x20, &sections[id].header.offset.to_le_bytes());
        }
        None => put(&mut image.file, elf.headers_offset() as usize, &segments::encode(&segments)),
    }
    put(&mut image.file, 0x38, &(segments.len() as u16).to_le_bytes());

    let mut values = table_values(elf, &mut sections, layout, &tables);
    values.push((DT_RELACOUNT, relocations::leading_relative(&image.relocations.general) as u64));
    values.push((DT_INIT, additions.init));
    sections.replace(dynamic, layout.dynamic.encode(&import.libraries, &values));
    if let Some(old) =
        image.bytes_mut(layout.dynamic.old.clone()).filter(|_| layout.dynamic.leaves_copy())
    {
        old.copy_from_slice(&layout.dynamic.encode_left_behind(elf, &values));
    }

    let mut hasher = blake3::Hasher::new();
    let describe = || -> Result<_> {
        let has_debug_file = options.debug_file.is_some();
        debug_info::update_sections(elf, &mut sections, layout, additions, has_debug_file)?;
        Ok(update_symbols(elf, &mut sections, layout, additions, &import))
    };
    let addresses = rayon::join(describe, || hasher.update(&image.file)).0?;
    let build_id = debug_info::renew_build_id(elf, &mut sections, hasher);
    let output =
        debug_info::Output { elf, segments: &segments, addresses: &addresses, layout, additions };
    debug_info::update_mini(&output, &mut sections)?;
    let debug_file = options.debug_file.map(|old| {
        debug_info::write_separate(&output, &mut sections, old)
            .context("the debug file cannot be brought up to date")
    });
    let debug_file = debug_file.transpose()?;

    let mut program = FileBytes::from(image.file);
    sections.write(&mut program, Some(elf));
    program.append(1, elf.trailing_payload().into());
    Ok(Protected { program, debug_file, build_id })
}

/// The `DT_NEEDED` string. A path there leaves the search for every other library as it was.
fn library_path(folder: Option<&Path>, name: &str) -> Result<Vec<u8>> {
    let Some(folder) = folder else {
        return Ok(Path::new("$ORIGIN").join(name).as_os_str().as_bytes().to_vec());
    };
    let path = folder.join(name).as_os_str().as_bytes().to_vec();
    ensure!(
        folder.is_absolute() && !path.contains(&b'$') && !path.contains(&0),
        "--runtime-dir {folder:?}: the loader would not take this literally; \
         give an absolute path without `$`"
    );
    Ok(path)
}

/// Fills one section for each relocation table, and returns them with the tags of their
/// address and size.
fn add_relocation_sections(
    elf: &Elf,
    sections: &mut SectionTable,
    tables: &RelocationTables,
) -> Vec<(SectionId, i64, i64)> {
    let symbols = sections.find(|it| it.kind == SHT_DYNSYM).unwrap_or(0) as u32;
    let mut found = Vec::new();
    for (name, kind, start, size, bytes) in [
        (
            ".rela.plt",
            SHT_RELA,
            DT_JMPREL,
            DT_PLTRELSZ,
            relocations::encode_explicit(&tables.jump_slots),
        ),
        (".rela.dyn", SHT_RELA, DT_RELA, DT_RELASZ, relocations::encode_explicit(&tables.general)),
        (".relr.dyn", SHT_RELR, DT_RELR, DT_RELRSZ, relocations::encode_packed(&tables.packed)),
    ] {
        if bytes.is_empty() {
            continue;
        }
        let is_table = |it: &Section| {
            it.kind == kind && it.is_loaded() && Some(it.address) == elf.dynamic_value(start)
        };
        let old =
            elf.sections.iter().position(is_table).filter(|&id| sections[id].content.is_none());
        let id = old.unwrap_or_else(|| {
            let (link, entry_size) = if kind == SHT_RELA { (symbols, 24) } else { (0, 8) };
            sections
                .add(Section { link, entry_size, ..header(name, kind, SHF_ALLOC, 0..0, 8) }, None)
        });
        sections.replace(id, bytes);
        found.push((id, start, size));
    }
    // With -z nocombreloc a table spans several sections, of which the first now holds it all.
    for (id, old) in elf.sections.iter().enumerate() {
        sections[id].is_removed |= id > 0 && old.kind == SHT_RELA && sections[id].content.is_none();
    }
    found
}

/// Sizes `.eh_frame_hdr`, if the gates have entries for it.
fn reserve_frame_index(
    elf: &Elf,
    sections: &mut SectionTable,
    additions: &Additions,
) -> Result<Option<(SectionId, FrameIndex)>> {
    if additions.frame_index.is_empty() {
        return Ok(None);
    }
    let index = FrameIndex::new(elf, additions)?;
    let old = sections.find(|it| it.name == ".eh_frame_hdr" && it.is_loaded() && it.has_bytes());
    let new = header(".eh_frame_hdr", SHT_PROGBITS, SHF_ALLOC, 0..0, 4);
    let id = old.unwrap_or_else(|| sections.add(new, None));
    sections.replace(id, vec![0; index.size()]);
    // patchelf would move a section of gold's type, SHT_X86_64_UNWIND, and break its offsets.
    sections[id].header.kind = SHT_PROGBITS;
    Ok(Some((id, index)))
}

/// Adds the partitions' sections and those of the link segment, and returns `.dynamic`.
fn add_moved_sections(
    elf: &Elf,
    sections: &mut SectionTable,
    image: &mut Image,
    layout: &Layout,
    link_table: Vec<u8>,
) -> Result<SectionId> {
    for (it, bytes) in layout.data_sections.iter().zip(image.data_sections.drain(..)) {
        let kind = if it.is_zero { SHT_NOBITS } else { SHT_PROGBITS };
        let header = header(&it.name, kind, DATA, it.range.clone(), it.align);
        sections.add(header, (!it.is_zero).then_some(bytes));
    }
    let start = layout.link_table;
    sections.add(header(".polytope.link", SHT_PROGBITS, DATA, start..start, 8), Some(link_table));
    for ((old, moved), bytes) in layout.got.iter().zip(image.got.drain(..)) {
        let name = format!(".polytope{}", elf.sections[*old].name);
        let new =
            sections.add(header(&name, SHT_PROGBITS, DATA, moved.destination(), 8), Some(bytes));
        // `.rela.plt` names the section that it fills.
        let fills_old = |it: &Section| it.kind == SHT_RELA && it.info as usize == *old;
        while let Some(table) = sections.find(fills_old).filter(|_| *old > 0) {
            sections[table].header.info = new as u32;
        }
    }

    let place = &layout.dynamic;
    let is_dynamic =
        |it: &Section| it.is_loaded() && it.kind == SHT_DYNAMIC && it.address == place.old.start;
    let id = sections.find(is_dynamic).context("PT_DYNAMIC has no section; link the file again")?;
    let dynamic = &mut sections[id].header;
    (dynamic.address, dynamic.size) = (place.new.start, place.new.end - place.new.start);
    let vacated = header(".polytope.vacated", SHT_PROGBITS, dynamic.flags, place.old.clone(), 8);
    if place.moves() {
        dynamic.flags |= SHF_WRITE;
    }
    if place.leaves_copy() {
        sections.add(vacated, None);
    }
    Ok(id)
}

/// Adds the gates' sections, and returns the addresses of the read-only ones.
fn add_gate_sections(
    sections: &mut SectionTable,
    layout: &Layout,
    additions: &Additions,
) -> Result<std::ops::Range<u64>> {
    let Additions { text, meta, frames, .. } = additions;
    let mut add = |name, flags, address: u64, bytes: &Vec<u8>| {
        let align = (1 << address.trailing_zeros().min(4)) as u64;
        sections
            .add(header(name, SHT_PROGBITS, flags, address..address, align), Some(bytes.clone()));
        address + bytes.len() as u64
    };
    let text_end = add(".polytope.text", SHF_ALLOC | SHF_EXECINSTR, layout.text, text);
    let mut end = add(".polytope.meta", SHF_ALLOC, meta.address, &meta.bytes);
    ensure!(
        !text.is_empty()
            && !meta.bytes.is_empty()
            && meta.address >= text_end.next_multiple_of(PAGE),
        "internal error: the gates' code or metadata is missing or misplaced"
    );
    if !frames.bytes.is_empty() {
        ensure!(frames.address >= end, "internal error: the gates' unwind data is misplaced");
        end = add(".polytope.eh_frame", SHF_ALLOC, frames.address, &frames.bytes);
    }
    Ok(meta.address..end)
}

/// Zeroes the old bytes of every section that will be written anew, or not at all.
fn clear_vacated(elf: &Elf, sections: &SectionTable, area: &Area, image: &mut Image) {
    for (id, old) in elf.sections.iter().enumerate().filter(|(_, old)| old.is_loaded()) {
        if sections[id].content.is_some() || sections[id].is_removed {
            image.bytes_mut(old.range()).unwrap_or_default().fill(0);
        }
    }
    let load = &elf.segments[area.segment];
    let offset = |address| (load.offset + (address - load.address)) as usize;
    image.file[offset(area.range.start)..offset(area.range.end)].fill(0);
}

/// The dynamic entries that describe tables.
fn table_values(
    elf: &Elf,
    sections: &mut SectionTable,
    layout: &Layout,
    relocation_tables: &[(SectionId, i64, i64)],
) -> Vec<(i64, u64)> {
    let mut values = vec![(DT_RELAENT, 24)];
    for &(id, start, size) in relocation_tables {
        values.extend([(start, sections[id].header.address), (size, sections[id].header.size)]);
    }
    for tag in [DT_HASH, DT_GNU_HASH, DT_SYMTAB, DT_STRTAB, DT_VERSYM, DT_VERDEF, DT_VERNEED] {
        let is_table = |it: &Section| it.is_loaded() && Some(it.address) == elf.dynamic_value(tag);
        let Some(id) = elf.sections.iter().position(is_table) else { continue };
        values.push((tag, sections[id].header.address));
        if tag == DT_STRTAB {
            values.push((DT_STRSZ, sections[id].header.size));
        }
    }
    for tag in [DT_PLTGOT, DT_TLSDESC_GOT] {
        let moved = elf.dynamic_value(tag).filter(|&old| layout.got_at(old).is_some());
        values.extend(moved.map(|old| (tag, layout.new_address(old))));
    }
    values
}

fn update_symbols<'r>(
    elf: &'r Elf,
    sections: &mut SectionTable,
    layout: &'r Layout,
    additions: &Additions,
    import: &Import,
) -> Addresses<'r> {
    let addresses = Addresses::new(elf, layout, sections);
    if let Some(table) = &mut sections[import.table].content {
        addresses.update_dynamic(table.to_mut(), import.symbol as usize);
    }
    addresses.update_static(elf, sections, &additions.symbols, |symbol, id| {
        addresses.follow(symbol, id)
    });
    addresses
}
