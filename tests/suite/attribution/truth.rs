//! What the linker knew: the symbol behind every relocated field of a program.
//!
//! The link map places each input section, the object files list its relocations, and the linked
//! field less the addend is the symbol's address. With `-fdata-sections` that names one variable.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::Path;

use object::elf::*;
use object::read::archive::ArchiveFile;
use object::{
    Object, ObjectSection, ObjectSymbol, RelocationFlags, RelocationTarget, SectionFlags,
};
use polytope_rewrite::input::elf::Elf;

/// For each field's address, the address of the symbol that it was computed from.
pub fn read(folder: &Path, elf: &Elf) -> BTreeMap<u64, u64> {
    let map = fs::read_to_string(folder.join("link.map")).unwrap();
    let mut truth = BTreeMap::new();
    for (path, addresses) in placements(&map) {
        let data = object_file(folder, path);
        let file = object::File::parse(&*data).unwrap();
        for section in file.sections() {
            let name = section.name().unwrap();
            let Some(&start) = addresses.get(name) else { continue };
            if name == ".eh_frame" || !has_flag(&section, SHF_ALLOC.0) {
                continue;
            }
            for (offset, relocation) in section.relocations() {
                let RelocationFlags::Elf { r_type } = relocation.flags() else { continue };
                let RelocationTarget::Symbol(symbol) = relocation.target() else { continue };
                let symbol = file.symbol_by_index(symbol).unwrap();
                // In a merged section, the addend of the section's symbol picks the constant.
                let is_merged = symbol.kind() == object::SymbolKind::Section
                    && has_flag(
                        &file.section_by_index(symbol.section_index().unwrap()).unwrap(),
                        SHF_MERGE.0,
                    );
                let addend = if is_merged { 0 } else { relocation.addend() };
                truth.extend(resolve(elf, start + offset, r_type, addend));
            }
        }
    }
    truth
}

/// Reads `file.o` or `archive(member.o)`.
fn object_file(folder: &Path, name: &str) -> Vec<u8> {
    let Some((archive, name)) = name.strip_suffix(')').and_then(|it| it.split_once('(')) else {
        return fs::read(folder.join(name)).unwrap();
    };
    let data = fs::read(folder.join(archive)).unwrap();
    let mut members = ArchiveFile::parse(&*data).unwrap().members().map(Result::unwrap);
    members.find(|it| it.name() == name.as_bytes()).unwrap().data(&*data).unwrap().to_vec()
}

fn has_flag(section: &object::Section, flag: u64) -> bool {
    matches!(section.flags(), SectionFlags::Elf { sh_flags, .. } if sh_flags.0 & flag != 0)
}

/// The field that holds the symbol's address in the linked program, and that address.
fn resolve(elf: &Elf, place: u64, kind: RelocationType, addend: i64) -> Option<(u64, u64)> {
    let field = i64::from(i32::from_le_bytes(*elf.bytes_from(place)?.first_chunk()?));
    let pointer = |place| match elf.relocation_at(place) {
        Some(it) => (it.kind == R_X86_64_RELATIVE.0).then_some(it.addend as u64),
        None => elf.word(place),
    };
    let relative = place.wrapping_add_signed(field - addend);
    Some(match kind {
        R_X86_64_64 => (place, pointer(place)?.wrapping_add_signed(-addend)),
        R_X86_64_32 | R_X86_64_32S => (place, (field - addend) as u64),
        R_X86_64_PC32 => (place, relative),
        R_X86_64_GOTOFF64 => {
            (place, elf.dynamic_value(DT_PLTGOT.0)?.wrapping_add_signed(field - addend))
        }
        R_X86_64_GOTPCREL | R_X86_64_GOTPCRELX | R_X86_64_REX_GOTPCRELX => {
            let is_rip_relative = elf.bytes_from(place - 1)?[0] & 0xc7 == 5;
            match elf.section_at(relative) {
                _ if !is_rip_relative => (place, field as u64),
                Some(section) if section.name == ".got" => (relative, pointer(relative)?),
                _ => (place, relative),
            }
        }
        _ => return None,
    })
}

/// Where GNU ld's map says that each section of each object file went.
fn placements(map: &str) -> HashMap<&str, HashMap<&str, u64>> {
    let (_, layout) = map.split_once("Linker script and memory map").unwrap();
    let words: Vec<&str> = layout.split_whitespace().collect();
    let mut objects: HashMap<_, HashMap<_, _>> = HashMap::new();
    for entry in words.windows(4) {
        let number = |text: &str| u64::from_str_radix(text.strip_prefix("0x")?, 16).ok();
        if let (Some(address), Some(1..)) = (number(entry[1]), number(entry[2]))
            && entry[3].trim_end_matches(')').ends_with(".o")
        {
            objects.entry(entry[3]).or_default().insert(entry[0], address);
        }
    }
    objects
}
