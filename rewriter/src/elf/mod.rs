//! The input file as the loader sees it: segments, dynamic entries, symbols and relocations.

use std::borrow::Cow;
use std::ops::Range;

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

impl<'a> Elf<'a> {
    /// The file's bytes from `address` to the end of the file-backed part of its segment.
    pub fn bytes_from(&self, address: u64) -> Option<&'a [u8]> {
        let segment = self.segments.iter().find(|segment| {
            segment.kind == 1 && address.wrapping_sub(segment.address) < segment.file_size
        })?;
        let start = segment.offset.checked_add(address - segment.address)?;
        let end = segment.offset.checked_add(segment.file_size)?;
        self.data.get(start as usize..end as usize)
    }

    /// The file's bytes for a range of addresses, if all of it is file-backed.
    pub fn bytes(&self, range: Range<u64>) -> Option<&'a [u8]> {
        self.bytes_from(range.start)?.get(..range.end.checked_sub(range.start)? as usize)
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
