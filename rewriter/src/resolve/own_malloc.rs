//! The code and data of a `malloc` that the input defines, which `units` and `rest` leave alone.
//!
//! The loader and libc call it with any rights, and use the blocks that it returns with any
//! rights. So it stays in no partition, and so do the functions that it calls, its state and its
//! pool.

use std::collections::BTreeSet;
use std::ops::Range;

use super::Toolchain;
use super::allocators::replaces_libc;
use crate::input::elf::consts::SHF_WRITE;
use crate::input::program::coalesce;
use crate::ir::{Callee, Ir};

/// All that the `malloc` family reaches.
#[derive(Default)]
pub struct OwnMalloc {
    /// The entries of its functions.
    code: BTreeSet<u64>,
    /// Its writable data, sorted and disjoint.
    pub data: Vec<Range<u64>>,
    /// The sections that are in `data` whole, since no symbol says where its variables end.
    pub sections: BTreeSet<String>,
}

impl OwnMalloc {
    pub fn find(ir: Ir, toolchain: &Toolchain) -> Self {
        let (Ir { elf, program, code }, mut found) = (ir, Self::default());
        let family = program.functions.iter().filter(|function| replaces_libc(function));
        let callees = |entry| {
            ir.calls_of(entry).into_iter().filter_map(|call| match call.callee {
                Callee::Local(address) => Some(address),
                _ => None,
            })
        };
        found
            .code
            .extend(ir.reachable(family.flat_map(|it| &it.bodies).map(|it| it.entry), callees));
        let ranges = found.code.iter().filter_map(|&it| ir.body_at(it)).flat_map(|it| &it.ranges);
        let mut targets =
            Vec::from_iter(ranges.flat_map(|it| code.operands_in(it)).map(|it| it.target));
        let mut seen = BTreeSet::new();
        while let Some(target) = targets.pop() {
            let Some(section) = elf.section_at(target).filter(|it| it.flags & SHF_WRITE != 0)
            else {
                continue;
            };
            let pieces = match program.variable_at(target) {
                Some(id) => program.variable(id).pieces.clone(),
                None if section.name.starts_with(".got") => {
                    targets.extend(toolchain.stored_at(target));
                    continue;
                }
                None if program.has_local_symbols || !toolchain.is_writable(&section.range()) => {
                    continue;
                }
                None => {
                    found.sections.insert(section.name.to_string());
                    vec![section.range()]
                }
            };
            // A variable's first value may point to the pool.
            for piece in pieces.into_iter().filter(|it| seen.insert((it.start, it.end))) {
                let relocated = elf.relocations.iter().filter(|it| piece.contains(&it.place));
                targets.extend(relocated.filter_map(|it| toolchain.stored_at(it.place)));
                let words = code.fixed_words(elf).iter().filter(|it| piece.contains(&it.0));
                targets.extend(words.map(|it| it.1));
                found.data.push(piece);
            }
        }
        Self { data: coalesce(found.data), ..found }
    }

    /// Whether the input has none.
    pub fn is_absent(&self) -> bool {
        self.code.is_empty()
    }

    /// Whether it runs the function that starts at `address`.
    pub fn runs(&self, address: u64) -> bool {
        self.code.contains(&address)
    }

    /// Whether it uses the byte at `address`.
    pub fn uses(&self, address: u64) -> bool {
        let next = self.data.get(self.data.partition_point(|range| range.end <= address));
        next.is_some_and(|range| range.contains(&address))
    }
}
