//! Refuses the text relocations that a rewrite cannot honour.
//!
//! Most are harmless: a table of addresses that hand-written assembly keeps among its code or
//! constants. One inside an instruction is not, if that instruction is copied or its variable
//! moves, since the passes decode the bytes in the file and not what the loader puts there.

use std::ops::Range;

use anyhow::{Result, bail};

use super::Layout;
use crate::input::elf::consts::*;
use crate::input::elf::{Elf, Relocation};
use crate::ir::Code;

const WAY_OUT: &str = "compile all of it with -fPIC";

fn in_code<'e>(elf: &'e Elf) -> impl Iterator<Item = &'e Relocation> {
    elf.loads().filter(|load| load.flags & PF_X != 0).flat_map(|load| {
        let index = |address| elf.relocations.partition_point(|it| it.place < address);
        &elf.relocations[index(load.address)..index(load.range().end)]
    })
}

/// Checks what is known before the gates are built.
pub(super) fn check(elf: &Elf, code: &Code, layout: &Layout, lockdown: bool) -> Result<()> {
    for &Relocation { place, kind, addend, .. } in in_code(elf) {
        let is_data = || elf.load_at(addend as u64).is_none_or(|load| load.flags & PF_W != 0);
        let moves_constants = || layout.partitions.iter().any(|it| !it.constants.is_empty());
        let problem = match kind {
            _ if lockdown => "could spell WRPKRU, which `lockdown` rules out",
            _ if code.part_at(place).is_none() => continue,
            R_X86_64_RELATIVE if !layout.blocks.is_empty() && (is_data() || moves_constants()) => {
                "hide which variable an instruction means, so no data can move"
            }
            R_X86_64_RELATIVE | R_X86_64_64 => continue,
            _ => "hide where an instruction leads",
        };
        bail!("{place:#x}: text relocations {problem}; {WAY_OUT}");
    }
    Ok(())
}

/// Checks that the loader will not write over a patch.
pub fn check_patches(elf: &Elf, patches: impl Iterator<Item = Range<u64>>) -> Result<()> {
    let places: Vec<u64> = in_code(elf).map(|it| it.place).collect();
    for patch in patches {
        let first = places.get(places.partition_point(|place| place + 8 <= patch.start));
        if let Some(place) = first.filter(|&&it| it < patch.end) {
            bail!(
                "{place:#x}: text relocations lie in code that a gate must replace; \
                 list that function under `shared`, or {WAY_OUT}"
            );
        }
    }
    Ok(())
}
