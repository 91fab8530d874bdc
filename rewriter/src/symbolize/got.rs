//! Variables that code reaches through a slot of the GOT.

use crate::input::elf::Elf;
use crate::input::elf::consts::{R_X86_64_GLOB_DAT, R_X86_64_RELATIVE};
use crate::ir::{AddressOperand, Code, Function, Ir, Op, Usage, Value};

/// Each operand that reads a GOT slot or counts to one, with the address in the input that the slot holds.
pub fn loads<'a>(elf: &'a Elf, code: &'a Code) -> impl Iterator<Item = (&'a AddressOperand, u64)> {
    let got = elf.section(".got").map(|it| it.range()).unwrap_or_default();
    let loads = code.operands.iter().filter(move |it| {
        got.contains(&it.target) && matches!(it.usage, Usage::Access | Usage::GotOffset)
    });
    loads.filter_map(|load| Some((load, address_in(elf, load.target)?)))
}

/// The values that such an operand, at `site`, fetches from its slot.
pub fn fetched(ir: Ir, function: &Function, site: u64) -> Vec<Value> {
    let field = function.find(site, |it| matches!(it.op, Op::Field(_)));
    let users = field.into_iter().flat_map(|it| ir.trace(function, it).uses).map(|it| it.user);
    users.filter(|&it| function.op(it) == Op::Load(8)).collect()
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
