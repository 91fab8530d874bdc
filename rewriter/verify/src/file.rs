//! The file as `goblin` reads it.
//!
//! Its piecewise parsers are used, since the one for a whole file rejects names that are not UTF-8.

use std::borrow::Cow;
use std::ffi::CStr;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use goblin::container::{Container, Ctx, Endian};
use goblin::elf::dynamic::*;
use goblin::elf::header::{EM_X86_64, ET_EXEC};
use goblin::elf::program_header::{PT_GNU_EH_FRAME, PT_GNU_RELRO, PT_LOAD};
use goblin::elf::reloc::R_X86_64_RELATIVE;
use goblin::elf::section_header::{SHF_TLS, SHT_DYNSYM, SHT_NOBITS, SHT_SYMTAB};
use goblin::elf::{Elf, ProgramHeader, Reloc, RelocSection, SectionHeader, Sym, Symtab};

pub const PAGE: u64 = 4096;
const ADDRESS_LIMIT: u64 = 1 << 47;
const X86_64: Ctx = Ctx { container: Container::Big, le: Endian::Little };
const DT_RELRSZ: u64 = 35;
const DT_RELR: u64 = 36;

/// An ELF file whose segments and sections are known to lie inside it.
pub struct File<'a> {
    pub content: &'a [u8],
    pub has_fixed_address: bool,
    pub segments: Vec<ProgramHeader>,
    /// The sections that occupy addresses.
    pub sections: Vec<Section<'a>>,
    pub dynamic: Vec<Dyn>,
    pub dynamic_symbols: Vec<Sym>,
    /// `.symtab`; empty in a stripped file.
    pub symbols: Vec<Sym>,
    /// All three tables' entries.
    pub relocations: Vec<Reloc>,
}

/// A section that occupies addresses.
pub struct Section<'a> {
    pub name: Cow<'a, str>,
    pub range: Range<u64>,
    pub header: SectionHeader,
}

/// The addresses of a segment.
pub fn span(segment: &ProgramHeader) -> Range<u64> {
    segment.p_vaddr..segment.p_vaddr + segment.p_memsz
}

/// The pages that a range touches.
pub fn pages(range: &Range<u64>) -> Range<u64> {
    range.start / PAGE * PAGE..range.end.next_multiple_of(PAGE)
}

pub fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}

pub fn encloses(outer: &Range<u64>, inner: &Range<u64>) -> bool {
    outer.start <= inner.start && inner.end <= outer.end
}

fn text(bytes: Option<&[u8]>) -> Cow<'_, str> {
    let name =
        bytes.and_then(|bytes| CStr::from_bytes_until_nul(&bytes[..bytes.len().min(4096)]).ok());
    name.map_or(Cow::Borrowed(""), CStr::to_string_lossy)
}

impl<'a> File<'a> {
    pub fn parse(content: &'a [u8]) -> Result<Self> {
        let header = Elf::parse_header(content).ok();
        let header = header.context("not an ELF file; name the output of polytope-rewrite")?;
        ensure!(
            header.e_machine == EM_X86_64
                && header.container().is_ok_and(|it| it == Container::Big),
            "not an x86-64 file; name the output of polytope-rewrite"
        );
        Self::parse_tables(content, &header).context("the file is truncated or damaged")
    }

    fn parse_tables(content: &'a [u8], header: &goblin::elf::Header) -> Result<Self> {
        let fits =
            |start: u64, size: u64, limit| start.checked_add(size).is_some_and(|end| end <= limit);
        let size = content.len() as u64;
        ensure!(header.e_phnum <= 2048, "it has {} program headers", header.e_phnum);
        let segments =
            ProgramHeader::parse(content, header.e_phoff as usize, header.e_phnum.into(), X86_64)?;
        for (index, it) in segments.iter().enumerate() {
            ensure!(
                fits(it.p_vaddr, it.p_memsz.max(it.p_filesz), ADDRESS_LIMIT)
                    && fits(
                        it.p_offset,
                        it.p_filesz,
                        if it.p_filesz > 0 { size } else { ADDRESS_LIMIT }
                    ),
                "segment {index} lies outside it"
            );
        }
        ensure!(header.e_shnum > 0, "it has no section headers");
        let all =
            SectionHeader::parse(content, header.e_shoff as usize, header.e_shnum.into(), X86_64)?;
        for (index, it) in all.iter().enumerate() {
            ensure!(
                fits(it.sh_addr, it.sh_size, ADDRESS_LIMIT)
                    && (it.sh_type == SHT_NOBITS || fits(it.sh_offset, it.sh_size, size)),
                "section {index} lies outside it"
            );
        }
        let names = all.get(usize::from(header.e_shstrndx)).context("it has no section names")?;
        let names = content.get(names.sh_offset as usize..).unwrap_or_default();
        let is_tbss =
            |it: &SectionHeader| it.sh_flags & u64::from(SHF_TLS) != 0 && it.sh_type == SHT_NOBITS;
        let loaded = all.iter().filter(|it| it.is_alloc() && it.sh_size > 0 && !is_tbss(it));
        let section = |it: &SectionHeader| Section {
            name: text(names.get(it.sh_name..)),
            range: it.sh_addr..it.sh_addr + it.sh_size,
            header: it.clone(),
        };
        let symbols = |kind| match all.iter().find(|it| it.sh_type == kind) {
            Some(it) => {
                Symtab::parse(content, it.sh_offset as usize, it.sh_size as usize / 24, X86_64)
                    .map(|table| table.to_vec())
            }
            None => Ok(Vec::new()),
        };
        let dynamic = Dynamic::parse(content, &segments, X86_64)?;
        let mut file = Self {
            content,
            has_fixed_address: header.e_type == ET_EXEC,
            sections: loaded.map(section).collect(),
            dynamic: dynamic.map_or(Vec::new(), |it| it.dyns),
            dynamic_symbols: symbols(SHT_DYNSYM)?,
            symbols: symbols(SHT_SYMTAB)?,
            relocations: Vec::new(),
            segments,
        };
        file.sections.sort_by_key(|it| it.range.start);
        file.relocations = file.read_relocations()?;
        Ok(file)
    }

    fn read_relocations(&self) -> Result<Vec<Reloc>> {
        let table = |start, size| match (self.value(start), self.value(size)) {
            (Some(start), Some(size @ 1..)) => {
                self.bytes(start, size).context("a relocation table lies outside it")
            }
            _ => Ok(&[][..]),
        };
        let mut all = Vec::new();
        for bytes in [table(DT_RELA, DT_RELASZ)?, table(DT_JMPREL, DT_PLTRELSZ)?] {
            all.extend(RelocSection::parse(bytes, 0, bytes.len(), true, X86_64)?.iter());
        }
        let mut base = 0u64;
        for entry in table(DT_RELR, DT_RELRSZ)?.as_chunks().0 {
            let entry = u64::from_le_bytes(*entry);
            let (mut bits, mut place, words) =
                if entry % 2 == 0 { (1, entry, 1) } else { (entry >> 1, base, 63) };
            base = place.saturating_add(8 * words);
            while bits != 0 {
                if bits % 2 == 1 {
                    let stored = self.word(place).filter(|_| all.len() < self.content.len() / 8);
                    let stored = stored.context("a packed relocation lies outside it")?;
                    let (r_addend, r_type) = (Some(stored as i64), R_X86_64_RELATIVE);
                    all.push(Reloc { r_offset: place, r_addend, r_sym: 0, r_type });
                }
                (bits, place) = (bits >> 1, place.saturating_add(8));
            }
        }
        Ok(all)
    }

    pub fn loads(&self) -> impl Iterator<Item = &ProgramHeader> {
        self.segments.iter().filter(|it| it.p_type == PT_LOAD)
    }

    /// The loadable segment whose pages hold all of `range`.
    pub fn load_of(&self, range: &Range<u64>) -> Option<&ProgramHeader> {
        self.loads().find(|it| encloses(&pages(&span(it)), range))
    }

    /// The last program header of a type, which is the one that the loader honours.
    pub fn segment(&self, kind: u32) -> Option<&ProgramHeader> {
        self.segments.iter().rfind(|it| it.p_type == kind)
    }

    pub fn section(&self, name: &str) -> Option<&Section<'a>> {
        self.sections.iter().find(|it| it.name == name)
    }

    pub fn section_at(&self, address: u64) -> Option<&Section<'a>> {
        let after = self.sections.partition_point(|it| it.range.start <= address);
        self.sections[..after].last().filter(|it| it.range.contains(&address))
    }

    /// The pages that the loader makes read-only once it has filled them.
    pub fn relro(&self) -> Range<u64> {
        let range = self.segment(PT_GNU_RELRO).map_or(0..0, span);
        range.start / PAGE * PAGE..range.end / PAGE * PAGE
    }

    pub fn value(&self, tag: u64) -> Option<u64> {
        self.dynamic.iter().rfind(|it| it.d_tag == tag).map(|it| it.d_val)
    }

    /// The string at an offset in the dynamic string table.
    pub fn string(&self, offset: u64) -> Cow<'a, str> {
        text(self.value(DT_STRTAB).and_then(|table| self.bytes_from(table.checked_add(offset)?)))
    }

    /// What the loader maps from `address` to the end of the stored part of its segment.
    pub fn bytes_from(&self, address: u64) -> Option<&'a [u8]> {
        let load = self.loads().find(|it| address.wrapping_sub(it.p_vaddr) < it.p_filesz)?;
        self.content.get(load.file_range())?.get((address - load.p_vaddr) as usize..)
    }

    pub fn bytes(&self, address: u64, size: u64) -> Option<&'a [u8]> {
        self.bytes_from(address)?.get(..size as usize)
    }

    /// The stored bytes of a range; none if it is zero-filled or unmapped.
    pub fn stored(&self, range: &Range<u64>) -> &'a [u8] {
        let bytes = self.bytes_from(range.start).unwrap_or_default();
        &bytes[..bytes.len().min(range.end.saturating_sub(range.start) as usize)]
    }

    pub fn word(&self, address: u64) -> Option<u64> {
        Some(u64::from_le_bytes(*self.bytes_from(address)?.first_chunk()?))
    }

    /// The address that lies a signed 32-bit distance, stored at `address`, from `base`.
    pub fn relative(&self, address: u64, base: u64) -> Option<u64> {
        let distance = i32::from_le_bytes(*self.bytes_from(address)?.first_chunk()?);
        base.checked_add_signed(distance.into())
    }

    /// The code addresses in the unwinder's search table, in its order.
    pub fn unwind_starts(&self) -> Vec<u64> {
        let Some(base) = self.segment(PT_GNU_EH_FRAME).map(|it| it.p_vaddr) else {
            return Vec::new();
        };
        match self.bytes_from(base).and_then(|bytes| bytes.first_chunk::<12>()) {
            Some(&[1, _, 0x03, 0x3b, _, _, _, _, a, b, c, d]) => {
                let entries = 0..u64::from(u32::from_le_bytes([a, b, c, d]));
                entries.map_while(|index| self.relative(base + 12 + 8 * index, base)).collect()
            }
            _ => Vec::new(),
        }
    }
}
