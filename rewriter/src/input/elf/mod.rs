//! The input file as the loader sees it: segments, dynamic entries, symbols and relocations.

pub mod consts;
mod loading;
pub mod mini_debug;
mod parse;
mod versions;

use std::borrow::Cow;
use std::ops::Range;

use anyhow::Result;

use consts::*;
pub use loading::RelocationTables;

/// No segment or section reaches past this address, the end of user space.
pub const ADDRESS_LIMIT: u64 = 1 << 47;
/// The largest file that is read.
pub const FILE_SIZE_LIMIT: u64 = 16 << 30;

/// A dynamically linked x86-64 ELF file, checked and decoded.
pub struct Elf<'a> {
    /// The whole file.
    pub data: &'a [u8],
    /// Whether the loader chooses its address (PIE or shared object).
    pub is_position_independent: bool,
    /// Whether it is a program, not a shared object.
    pub is_executable: bool,
    /// The entry point.
    pub entry: u64,
    /// The program headers.
    pub segments: Vec<Segment>,
    /// The section headers, by index.
    pub sections: Vec<Section<'a>>,
    /// The index of the section that holds the section names.
    pub section_names: usize,
    /// The `DT_NEEDED` names, in order.
    pub needed: Vec<Cow<'a, str>>,
    /// The dynamic entries as (tag, value), without the terminator.
    pub dynamic: Vec<(i64, u64)>,
    /// `.dynsym`, by index.
    pub dynamic_symbols: Vec<Symbol<'a>>,
    /// `.symtab`, by index; empty in a stripped file.
    pub symbols: Vec<Symbol<'a>>,
    /// Every dynamic relocation (RELA, JMPREL and RELR), sorted by place.
    pub relocations: Vec<Relocation>,
}

/// A program header.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "the fields are ELF's")]
pub struct Segment {
    pub kind: u32,
    pub flags: u32,
    pub offset: u64,
    pub address: u64,
    pub file_size: u64,
    pub memory_size: u64,
    pub align: u64,
}

/// A section header.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "the fields are ELF's")]
pub struct Section<'a> {
    pub name: Cow<'a, str>,
    pub kind: u32,
    pub flags: u64,
    pub address: u64,
    pub offset: u64,
    pub size: u64,
    pub link: u32,
    pub info: u32,
    pub align: u64,
    pub entry_size: u64,
}

/// A symbol table entry.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "the fields are ELF's")]
pub struct Symbol<'a> {
    pub name: Cow<'a, str>,
    pub address: u64,
    pub size: u64,
    pub kind: u8,
    pub binding: u8,
    pub visibility: u8,
    pub section: u16,
}

/// A dynamic relocation.
#[derive(Clone, Copy, Debug)]
pub struct Relocation {
    /// The address that the loader writes.
    pub place: u64,
    /// An `R_X86_64_*` value.
    pub kind: u32,
    /// An index into [`Elf::dynamic_symbols`], or 0.
    pub symbol: u32,
    /// The addend; for RELR, the word stored at `place`.
    pub addend: i64,
}

impl Segment {
    /// Its addresses.
    pub fn range(&self) -> Range<u64> {
        self.address..self.address + self.memory_size
    }
}

impl Section<'_> {
    /// Its addresses.
    pub fn range(&self) -> Range<u64> {
        self.address..self.address + self.size
    }

    /// Whether the file stores its content.
    pub fn has_bytes(&self) -> bool {
        self.kind != SHT_NOBITS && self.kind != SHT_NULL
    }

    /// Whether it occupies addresses. Empty sections and `.tbss` do not.
    pub fn is_loaded(&self) -> bool {
        self.flags & SHF_ALLOC != 0
            && self.size > 0
            && (self.has_bytes() || self.flags & SHF_TLS == 0)
    }
}

impl<'a> Elf<'a> {
    /// Decodes a program or shared object, or says why it cannot be protected.
    ///
    /// Loaded sections are disjoint and agree with the segments.
    pub fn parse(data: &'a [u8]) -> Result<Self> {
        parse::check_is_linked(data)?;
        let mut elf = parse::headers(data)?;
        loading::decode(&mut elf)?;
        Ok(elf)
    }

    /// Decodes only the headers and `.symtab`, as a separate debug file (or a `.dwo`, `.dwp` or
    /// dwz file) needs. Its segments may describe bytes that it does not hold.
    pub fn parse_debug_file(data: &'a [u8]) -> Result<Self> {
        parse::headers(data)
    }

    /// The GNU build id.
    pub fn build_id(&self) -> Option<&'a [u8]> {
        use object::Object;
        let file = object::read::elf::ElfFile64::<object::LittleEndian>::parse(self.data).ok()?;
        file.build_id().ok().flatten()
    }

    /// The first program header of this type.
    pub fn segment(&self, kind: u32) -> Option<&Segment> {
        self.segments.iter().find(|segment| segment.kind == kind)
    }

    /// The loadable segments, in address order.
    pub fn loads(&self) -> impl Iterator<Item = &Segment> {
        self.segments.iter().filter(|segment| segment.kind == PT_LOAD)
    }

    /// The loadable segment that holds `address`.
    pub fn load_at(&self, address: u64) -> Option<&Segment> {
        self.loads().find(|segment| segment.range().contains(&address))
    }

    /// The pages that the loader makes read-only after relocation.
    pub fn relro(&self) -> Range<u64> {
        // glibc honours the last such header, and rounds both ends down.
        let last = self.segments.iter().rfind(|segment| segment.kind == PT_GNU_RELRO);
        last.map_or(0..0, |relro| relro.address / PAGE * PAGE..relro.range().end / PAGE * PAGE)
    }

    /// The first section of this type.
    pub fn section_of_kind(&self, kind: u32) -> Option<&Section<'a>> {
        self.sections.iter().find(|section| section.kind == kind)
    }

    /// The loaded section that holds `address`.
    pub fn section_at(&self, address: u64) -> Option<&Section<'a>> {
        self.sections
            .iter()
            .find(|section| section.is_loaded() && section.range().contains(&address))
    }

    /// A section's content as stored: empty for `SHT_NOBITS`, and not decompressed.
    pub fn section_bytes(&self, section: &Section) -> &'a [u8] {
        let size = if section.has_bytes() { section.size } else { 0 };
        self.data.get(section.offset as usize..(section.offset + size) as usize).unwrap_or_default()
    }

    /// The value of a dynamic entry. If a tag repeats, the last one counts, as in the loader.
    pub fn dynamic_value(&self, tag: i64) -> Option<u64> {
        self.dynamic.iter().rfind(|entry| entry.0 == tag).map(|entry| entry.1)
    }

    /// The eight file-backed bytes at `address`.
    pub fn word(&self, address: u64) -> Option<u64> {
        Some(u64::from_le_bytes(*self.bytes_from(address)?.first_chunk()?))
    }

    /// The file's bytes from `address` to the end of the file-backed part of its segment.
    pub fn bytes_from(&self, address: u64) -> Option<&'a [u8]> {
        let segment = self.segments.iter().find(|segment| {
            segment.kind == PT_LOAD && address.wrapping_sub(segment.address) < segment.file_size
        })?;
        let start = segment.offset.checked_add(address - segment.address)?;
        let end = segment.offset.checked_add(segment.file_size)?;
        self.data.get(start as usize..end as usize)
    }

    /// The file's bytes for a range of addresses, if all of it is file-backed.
    pub fn bytes(&self, range: Range<u64>) -> Option<&'a [u8]> {
        self.bytes_from(range.start)?.get(..range.end.checked_sub(range.start)? as usize)
    }

    /// The file offset of the program headers.
    pub fn headers_offset(&self) -> u64 {
        self.header_word(0x20)
    }

    /// What follows everything that the headers describe, such as an appended archive.
    pub fn trailing_payload(&self) -> &'a [u8] {
        let sections =
            self.sections.iter().filter(|it| it.has_bytes()).map(|it| it.offset + it.size);
        let segments =
            self.segments.iter().filter(|it| it.file_size > 0).map(|it| it.offset + it.file_size);
        let table = self.header_word(0x28) + 64 * self.sections.len() as u64;
        self.data.get(sections.chain(segments).fold(table, u64::max) as usize..).unwrap_or_default()
    }

    fn header_word(&self, offset: usize) -> u64 {
        let bytes = self.data.get(offset..).and_then(<[u8]>::first_chunk);
        bytes.map_or(0, |bytes| u64::from_le_bytes(*bytes))
    }

    /// The first section of this name.
    pub fn section(&self, name: &str) -> Option<&Section<'a>> {
        self.sections.iter().find(|section| section.name == name)
    }

    /// The relocation that writes `place`.
    pub fn relocation_at(&self, place: u64) -> Option<&Relocation> {
        let index = self.relocations.binary_search_by_key(&place, |entry| entry.place).ok()?;
        Some(&self.relocations[index])
    }
}

/// `bytes` as tools print a build id.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
