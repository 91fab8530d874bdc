//! Variables that code reaches through a slot of the GOT.

use crate::input::elf::Elf;
use crate::input::elf::consts::{R_X86_64_GLOB_DAT, R_X86_64_RELATIVE};
use crate::ir::{AddressOperand, Code, Usage};

/// Each operand that reads a GOT slot, with the address in the input that the slot holds.
pub fn loads<'a>(elf: &'a Elf, code: &'a Code) -> impl Iterator<Item = (&'a AddressOperand, u64)> {
    let got = elf.section(".got").map(|it| it.range()).unwrap_or_default();
    let loads = code.operands.iter();
    let loads = loads.filter(move |it| got.contains(&it.target) && it.usage == Usage::Access);
    loads.filter_map(|load| Some((load, address_in(elf, load.target)?)))
}

fn address_in(elf: &Elf, slot: u64) -> Option<u64> {
    let Some(relocation) = elf.relocation_at(slot) else { return elf.word(slot) };
    let symbol = elf.dynamic_symbols.get(relocation.symbol as usize);
    match relocation.kind {
        R_X86_64_RELATIVE => Some(relocation.addend as u64),
        R_X86_64_GLOB_DAT => symbol.filter(|it| it.section != 0).map(|it| it.address),
        _ => None,
    }
}
