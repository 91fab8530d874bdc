//! Decodes the headers and symbol tables, and checks every range once.
//!
//! After this, every file range lies inside the file and every address is below
//! [`ADDRESS_LIMIT`], so later passes can add addresses and sizes without overflow.

use std::borrow::Cow;
use std::ffi::CStr;

use anyhow::{Context, Result, bail, ensure};
use object::LittleEndian as LE;
use object::elf::{ELFCLASS64, ELFDATA2LSB, ELFMAG, EM_X86_64, ET_CORE, ET_DYN, ET_EXEC, ET_REL};
use object::elf::{FileHeader64, Sym64};
use object::read::elf::FileHeader;

use super::consts::*;
use super::{ADDRESS_LIMIT, Elf, FILE_SIZE_LIMIT, Section, Segment, Symbol};

/// The way out of every structural fault.
pub(super) const DAMAGED: &str = "the file is truncated or damaged; copy or build it again";

/// Reads what a program and its separate debug file have in common.
pub(super) fn headers(data: &[u8]) -> Result<Elf<'_>> {
    let header = file_header(data)?;
    let mut elf = Elf {
        data,
        is_position_independent: header.e_type(LE) == ET_DYN,
        is_executable: header.e_type(LE) == ET_EXEC,
        entry: header.e_entry(LE),
        segments: segments(header, data)?,
        sections: sections(header, data)?,
        section_names: header.shstrndx(LE, data).map_or(0, |index| index as usize),
        needed: Vec::new(),
        dynamic: Vec::new(),
        dynamic_symbols: Vec::new(),
        symbols: Vec::new(),
        relocations: Vec::new(),
    };
    let names = elf.sections.get(elf.section_names).filter(|_| elf.section_names > 0);
    ensure!(
        names.is_some_and(|names| names.kind == SHT_STRTAB && names.flags & SHF_ALLOC == 0),
        "no section names: {DAMAGED}"
    );
    elf.symbols = symbols(&elf, SHT_SYMTAB)?;
    Ok(elf)
}

fn file_header(data: &[u8]) -> Result<&FileHeader64<LE>> {
    ensure!(
        !data.starts_with(b"#!"),
        "not an ELF file but a script; name the program that the script starts"
    );
    ensure!(data.starts_with(&ELFMAG), "not an ELF file; name a linked program or shared object");
    ensure!(
        data.len() as u64 <= FILE_SIZE_LIMIT,
        "the file is larger than the limit of {} GiB; move its debug info to a separate file",
        FILE_SIZE_LIMIT >> 30
    );
    let Ok((header, _)) = object::from_bytes::<FileHeader64<LE>>(data) else {
        bail!("the ELF header is incomplete: {DAMAGED}");
    };
    let (identity, machine) = (header.e_ident, header.e_machine(LE));
    ensure!(identity.class == ELFCLASS64, "a 32-bit ELF file; only x86-64 is supported");
    ensure!(identity.data == ELFDATA2LSB, "a big-endian ELF file; only x86-64 is supported");
    ensure!(machine == EM_X86_64, "built for {}; only x86-64 is supported", architecture(machine));
    Ok(header)
}

fn architecture(machine: object::elf::Machine) -> String {
    use object::elf::{EM_AARCH64, EM_LOONGARCH, EM_MIPS, EM_PPC64, EM_RISCV};
    let name = match machine {
        EM_AARCH64 => "AArch64",
        EM_LOONGARCH => "LoongArch",
        EM_MIPS => "MIPS",
        EM_PPC64 => "PowerPC",
        EM_RISCV => "RISC-V",
        other => return format!("another architecture (ELF machine {})", other.0),
    };
    format!("another architecture ({name})")
}

/// Refuses ELF files that the loader would not run.
pub(super) fn check_is_linked(data: &[u8]) -> Result<()> {
    match file_header(data)?.e_type(LE) {
        ET_EXEC | ET_DYN => Ok(()),
        ET_REL => bail!("an object file, not a linked program; link it and protect the result"),
        ET_CORE => bail!("a core dump; name the program that it came from"),
        other => bail!("unknown ELF type {:#x}; name a linked program or shared object", other.0),
    }
}

fn fits(start: u64, size: u64, limit: u64) -> bool {
    start.checked_add(size).is_some_and(|end| end <= limit)
}

fn segments(header: &FileHeader64<LE>, data: &[u8]) -> Result<Vec<Segment>> {
    let Ok(headers) = header.program_headers(LE, data) else {
        bail!("the program headers cannot be read: {DAMAGED}");
    };
    ensure!(headers.len() <= 1024, "{} program headers: {DAMAGED}", headers.len());
    let decoded = headers.iter().enumerate().map(|(index, raw)| {
        let segment = Segment {
            kind: raw.p_type.get(LE).0,
            flags: raw.p_flags.get(LE).0,
            offset: raw.p_offset.get(LE),
            address: raw.p_vaddr.get(LE),
            file_size: raw.p_filesz.get(LE),
            memory_size: raw.p_memsz.get(LE),
            align: raw.p_align.get(LE),
        };
        ensure!(
            fits(segment.address, segment.memory_size.max(segment.file_size), ADDRESS_LIMIT)
                && fits(segment.offset, segment.file_size, ADDRESS_LIMIT),
            "segment {index} lies outside the address space: {DAMAGED}"
        );
        Ok(segment)
    });
    decoded.collect()
}

fn sections<'a>(header: &FileHeader64<LE>, data: &'a [u8]) -> Result<Vec<Section<'a>>> {
    let Ok(headers) = header.section_headers(LE, data) else {
        bail!("the section headers cannot be read: {DAMAGED}");
    };
    ensure!(
        !headers.is_empty(),
        "no section headers, so code cannot be told from data; \
         protect the file before sstrip or a packer removes them"
    );
    ensure!(
        headers.len() < usize::from(SHN_LORESERVE) - 256,
        "{} sections are more than the limit; link without --unique",
        headers.len()
    );
    let names = header.section_strings_index(LE, data).ok().and_then(|index| {
        let (offset, size) =
            object::read::elf::SectionHeader::file_range(headers.get(index.0)?, LE)?;
        data.get(offset as usize..offset.checked_add(size)? as usize)
    });
    let mut names = Names::new(names.with_context(|| format!("no section names: {DAMAGED}"))?);
    let decoded = headers.iter().enumerate().map(|(index, raw)| {
        let name = names.get(raw.sh_name.get(LE));
        let section = Section {
            name: name.with_context(|| format!("section {index} has a bad name: {DAMAGED}"))?,
            kind: raw.sh_type.get(LE).0,
            flags: raw.sh_flags.get(LE).0,
            address: raw.sh_addr.get(LE),
            offset: raw.sh_offset.get(LE),
            size: raw.sh_size.get(LE),
            link: raw.sh_link.get(LE),
            info: raw.sh_info.get(LE),
            align: raw.sh_addralign.get(LE),
            entry_size: raw.sh_entsize.get(LE),
        };
        let file_limit = if section.has_bytes() { data.len() as u64 } else { u64::MAX };
        ensure!(
            fits(section.offset, section.size, file_limit.min(ADDRESS_LIMIT))
                && fits(section.address, section.size, ADDRESS_LIMIT),
            "section {index} ({:?}) ends past the end of the file: {DAMAGED}",
            section.name
        );
        ensure!(
            section.align <= 1 << 30 && (section.align == 0 || section.align.is_power_of_two()),
            "section {index} ({:?}) has a bad alignment: {DAMAGED}",
            section.name
        );
        Ok(section)
    });
    decoded.collect()
}

/// Decodes the symbol table of this section type, if the file has one.
pub(super) fn symbols<'a>(elf: &Elf<'a>, kind: u32) -> Result<Vec<Symbol<'a>>> {
    let Some(table) = elf.section_of_kind(kind) else { return Ok(Vec::new()) };
    let strings = elf.sections.get(table.link as usize).filter(|names| names.kind == SHT_STRTAB);
    let entries = object::slice_from_all_bytes::<Sym64<LE>>(elf.section_bytes(table));
    let (Some(strings), Ok(entries)) = (strings, entries) else {
        bail!("the symbol table {:?} cannot be read: {DAMAGED}", table.name);
    };
    ensure!(
        !entries.is_empty() && table.info as usize <= entries.len(),
        "the symbol table {:?} is too short: {DAMAGED}",
        table.name
    );
    let mut names = Names::new(elf.section_bytes(strings));
    let mut symbols = Vec::with_capacity(entries.len());
    for (index, raw) in entries.iter().enumerate() {
        let (address, size) = (raw.st_value.get(LE), raw.st_size.get(LE));
        let section = raw.st_shndx.get(LE).0;
        let is_sound = address.checked_add(size).is_some()
            && (section >= SHN_LORESERVE || usize::from(section) < elf.sections.len());
        let Some(name) = names.get(raw.st_name.get(LE)).filter(|_| is_sound) else {
            bail!("symbol {index} of {:?} is out of range: {DAMAGED}", table.name);
        };
        symbols.push(Symbol {
            name,
            address,
            size,
            kind: raw.st_info.0 & 0xf,
            binding: raw.st_info.0 >> 4,
            visibility: raw.st_other.0 & 3,
            section,
        });
    }
    Ok(symbols)
}

/// A string table that hands out a bounded number of bytes, since a hostile file could give
/// a million entries the same megabyte-long name.
pub(super) struct Names<'a> {
    table: &'a [u8],
    budget: usize,
}

impl<'a> Names<'a> {
    pub(super) fn new(table: &'a [u8]) -> Self {
        Self { table, budget: table.len() * 16 + (64 << 20) }
    }

    pub(super) fn get(&mut self, offset: u32) -> Option<Cow<'a, str>> {
        let name = CStr::from_bytes_until_nul(self.table.get(offset as usize..)?).ok()?;
        self.budget = self.budget.checked_sub(name.count_bytes())?;
        Some(name.to_string_lossy())
    }
}
