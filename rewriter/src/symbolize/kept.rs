//! The static relocations that a file linked with `-Wl,-q` still holds.
//!
//! One against a variable's symbol names the owner. One against a section, as assemblers write for
//! statics, says only that the field is an address. A field without one is a number.

use std::ops::Range;

use object::elf::{STT_COMMON, STT_OBJECT};

use super::sites::Site;
use crate::input::elf::Elf;
use crate::input::elf::consts::{SHF_ALLOC, SHT_RELA};

/// The relocation types that put a symbol's own address, or its distance, in the field.
const DIRECT_TYPES: [object::elf::RelocationType; 6] = {
    use object::elf::*;
    [R_X86_64_64, R_X86_64_PC32, R_X86_64_32, R_X86_64_32S, R_X86_64_PC64, R_X86_64_GOTOFF64]
};

#[derive(Default)]
pub struct KeptRelocations {
    /// Each place, and the address of the variable that it names, sorted.
    places: Vec<(u64, Option<u64>)>,
    /// The sections that they apply to.
    covered: Vec<Range<u64>>,
}

impl KeptRelocations {
    pub fn read(elf: &Elf) -> Self {
        let mut kept = Self::default();
        for table in
            elf.sections.iter().filter(|it| it.kind == SHT_RELA && it.flags & SHF_ALLOC == 0)
        {
            let section = elf.sections.get(table.info as usize).filter(|it| it.is_loaded());
            let Some(section) = section.filter(|_| !elf.symbols.is_empty()) else { continue };
            kept.covered.push(section.range());
            for entry in elf.section_bytes(table).as_chunks::<8>().0.as_chunks::<3>().0 {
                let [place, info, _] = entry.map(u64::from_le_bytes);
                let symbol = elf.symbols.get((info >> 32) as usize).filter(|it| {
                    DIRECT_TYPES.iter().any(|kind| kind.0 == info as u32)
                        && [STT_OBJECT.0, STT_COMMON.0].contains(&it.kind)
                        && it.size > 0
                });
                kept.places.push((place, symbol.map(|it| it.address)));
            }
        }
        kept.places.sort_unstable();
        kept
    }

    fn find(&self, site: &Site) -> Option<Option<u64>> {
        let index = self.places.binary_search_by_key(&site.place, |it| it.0).ok()?;
        Some(self.places[index].1)
    }

    /// Whether the linker filled the field in.
    pub fn holds(&self, site: &Site) -> bool {
        self.find(site).is_some()
    }

    /// The address of the variable that the field was computed from.
    pub fn symbol_of(&self, site: &Site) -> Option<u64> {
        self.find(site)?
    }

    /// Whether a field that might have been an address is a number.
    pub fn rules_out(&self, site: &Site) -> bool {
        // A linker that relaxes an instruction may shift its field.
        let next = self.places.partition_point(|it| it.0 + 3 < site.place);
        site.may_be_number
            && self.covered.iter().any(|it| it.contains(&site.place))
            && self.places.get(next).is_none_or(|it| it.0 > site.place + 3)
    }
}
