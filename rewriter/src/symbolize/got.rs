//! Variables that code reaches by way of the GOT: through a slot, or at a distance from its base.

use iced_x86::{Instruction, Mnemonic, Register};

use crate::input::elf::Elf;
use crate::input::elf::consts::{R_X86_64_GLOB_DAT, R_X86_64_RELATIVE};
use crate::ir::{AddressOperand, Code, Usage, decode};

/// How many instructions after the one that takes an address are searched for its use.
const WINDOW: usize = 8;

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

/// The instructions that access a fixed address so obtained, as (address, instruction) pairs.
pub fn accesses<'a>(elf: &'a Elf, code: &'a Code) -> impl Iterator<Item = (u64, u64)> {
    let offsets = code.operands.iter().filter(|it| it.usage == Usage::GotOffset);
    let sources = loads(elf, code).chain(offsets.map(|it| (it, it.target)));
    sources.flat_map(|(operand, address)| {
        let end = code.part_at(operand.site).map_or(operand.site, |it| it.end);
        let mut following = decode(elf, operand.site..end).take(WINDOW);
        let source = following.next().filter(|it| it.mnemonic() == Mnemonic::Mov);
        let holder = source.map(|it| it.op0_register()).filter(|it| it.is_gpr64());
        let mut found = Vec::new();
        for instruction in following {
            let Some(holder) = holder else { break };
            if adds_no_index(&instruction, holder, operand.usage) {
                let address = address.wrapping_add(instruction.memory_displacement64());
                found.push((address, instruction.ip()));
            }
            if instruction.op0_register().full_register() == holder {
                break;
            }
        }
        found
    })
}

/// A distance is added to the GOT's base, and a slot's content to nothing.
fn adds_no_index(access: &Instruction, holder: Register, usage: Usage) -> bool {
    let registers = [access.memory_base(), access.memory_index()];
    access.mnemonic() != Mnemonic::Lea
        && registers.contains(&holder)
        && access.memory_index_scale() == 1
        && registers.contains(&Register::None) != (usage == Usage::GotOffset)
}
