//! Brings symbol tables up to date: moved variables, renumbered sections and the gates' names.

use std::ops::Range;

use super::bytes::{push, put};
use super::sections::{SectionId, SectionTable};
use crate::input::elf::consts::*;
use crate::input::elf::{Elf, Section, Symbol};
use crate::layout::Layout;

/// The size of an entry.
pub(super) const SYMBOL_SIZE: usize = 24;

/// Says where each symbol is in the output.
pub(super) struct Addresses<'r> {
    elf: &'r Elf<'r>,
    layout: &'r Layout,
    /// For each input section that is kept, its new address and index.
    kept: Vec<Option<(u64, u16)>>,
    /// The added sections' addresses and indices.
    added: Vec<(Range<u64>, u16)>,
}

impl<'r> Addresses<'r> {
    /// Every section must have its final address by now.
    pub fn new(elf: &'r Elf<'r>, layout: &'r Layout, sections: &SectionTable) -> Self {
        let numbers = sections.numbers();
        let kept = |id: SectionId| Some((sections[id].header.address, numbers[id]?));
        let added =
            sections.iter().filter(|(id, it)| *id >= elf.sections.len() && it.is_allocated());
        Self {
            elf,
            layout,
            kept: (0..elf.sections.len()).map(kept).collect(),
            added: added.filter_map(|(id, it)| Some((it.header.range(), numbers[id]?))).collect(),
        }
    }

    /// The new value and section index of a symbol that the input defines in `section`.
    pub fn follow(&self, symbol: &Symbol, section: SectionId) -> (u64, u16) {
        let block = &self.layout.thread_locals;
        if symbol.kind == STT_TLS && block.size > 0 {
            return (block.new_offset(symbol.address), self.in_added(self.layout.thread_image).1);
        }
        let Some((address, number)) = self.kept[section] else { return (symbol.address, SHN_ABS) };
        let old = &self.elf.sections[section];
        let is_inside = old.range().contains(&symbol.address) || symbol.address == old.address;
        if symbol.kind == STT_TLS || old.flags & SHF_ALLOC == 0 || !is_inside {
            return (symbol.address, number);
        }
        let block = self.layout.block_at(symbol.address).filter(|block| {
            symbol.address + symbol.size <= block.from.end && names_storage(symbol, old)
        });
        match block {
            Some(block) => self.in_added(symbol.address.wrapping_add_signed(block.distance())),
            None => (address + (symbol.address - old.address), number),
        }
    }

    fn in_added(&self, address: u64) -> (u64, u16) {
        let section = self.added.iter().find(|(range, _)| range.contains(&address));
        (address, section.map_or(SHN_ABS, |section| section.1))
    }

    /// Updates the content of `.dynsym`, into which the import was inserted at `import`.
    pub fn update_dynamic(&self, table: &mut [u8], import: usize) {
        for (index, symbol) in self.elf.dynamic_symbols.iter().enumerate() {
            if let Some(section) = defining_section(symbol) {
                set(table, index + usize::from(index >= import), self.follow(symbol, section));
            }
        }
    }

    /// Updates the `.symtab` of `owner`, the input or its debug file, and adds `functions`.
    ///
    /// `follow` is given each symbol with its section in `owner`.
    pub fn update_static(
        &self,
        owner: &Elf,
        sections: &mut SectionTable,
        functions: &[(String, Range<u64>)],
        follow: impl Fn(&Symbol, SectionId) -> (u64, u16),
    ) {
        let Some(id) = owner.sections.iter().position(|it| it.kind == SHT_SYMTAB) else { return };
        let (old, strings_id) = (&owner.sections[id], owner.sections[id].link as usize);
        if (old.flags | owner.sections[strings_id].flags) & SHF_ALLOC != 0 {
            return;
        }
        let mut table = owner.section_bytes(old).to_vec();
        for (index, symbol) in owner.symbols.iter().enumerate() {
            if let Some(section) = defining_section(symbol) {
                set(&mut table, index, follow(symbol, section));
            }
        }

        let mut strings = owner.section_bytes(&owner.sections[strings_id]).to_vec();
        let mut added = Vec::new();
        let mut add = |name: &str, kind: u8, section: u16, range: &Range<u64>| {
            push!(added, strings.len() as u32, STB_LOCAL << 4 | kind, STV_DEFAULT, section);
            push!(added, range.start, range.end - range.start);
            strings.extend(name.bytes().filter(|&byte| byte != 0).chain([0]));
        };
        // Without this, the new symbols would seem to come from the last source file.
        add("polytope", STT_FILE, SHN_ABS, &(0..0));
        for (name, range) in functions {
            add(name, STT_FUNC, self.in_added(range.start).1, range);
        }
        let first_global = old.info.max(1) as usize;
        sections[id].header.info = (first_global + added.len() / SYMBOL_SIZE) as u32;
        table.splice(first_global * SYMBOL_SIZE..first_global * SYMBOL_SIZE, added);
        sections.replace(id, table);
        sections.replace(strings_id, strings);
    }
}

fn defining_section(symbol: &Symbol) -> Option<SectionId> {
    (1..SHN_LORESERVE).contains(&symbol.section).then_some(symbol.section.into())
}

fn set(table: &mut [u8], index: usize, (value, section): (u64, u16)) {
    put(table, index * SYMBOL_SIZE + 6, &section.to_le_bytes());
    put(table, index * SYMBOL_SIZE + 8, &value.to_le_bytes());
}

/// Whether a symbol names what is stored at its address. The linker's markers, such as
/// `__bss_start`, name the place itself, and stay when the first variable leaves.
fn names_storage(symbol: &Symbol, section: &Section) -> bool {
    const MARKERS: [&str; 6] =
        ["bss_start", "edata", "end", "data_start", "TMC_END__", "TMC_LIST__"];
    let name = symbol.name.trim_start_matches('_');
    let is_marker = MARKERS.contains(&name) || name.strip_prefix("start_") == Some(&section.name);
    symbol.kind != STT_SECTION && (symbol.size > 0 || !is_marker)
}
