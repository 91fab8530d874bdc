//! Checks the code that changes rights, and the records that it hands to the runtime.

use std::mem::offset_of;
use std::ops::Range;

use anyhow::Result;
use capstone::arch::x86::X86Insn::*;
use capstone::arch::x86::X86Reg::X86_REG_EAX;
use polytope_abi::module::{Gate, InlineCrossing, LinkTable, Trap};

use super::Check::Gates;
use super::Verification;
use super::decode::{Decoder, Instruction, Operand};
use super::file::File;
use super::module::Module;

const HLT: u8 = 0xf4;

/// Returns the addresses of the `WRPKRU` instructions that are properly checked, sorted.
pub fn check(file: &File, module: &Module, out: &mut Verification) -> Result<Vec<u64>> {
    check_records(file, module, out);
    let range = file.section(".polytope.text").map_or(0..0, |it| it.range.clone());
    let mut code = Vec::new();
    Decoder::new().sweep(file, &range, |instruction| code.push(instruction.clone()))?;
    let mut checked = Vec::new();
    for (index, write) in code.iter().enumerate().filter(|(_, it)| it.is(X86_INS_WRPKRU)) {
        if is_checked(module, &code, index) {
            checked.push(write.address);
        } else {
            out.fault(Gates, write.address, "no check of the value follows this WRPKRU");
        }
    }
    out.checked_writes = checked.len();
    Ok(checked)
}

fn is_checked(module: &Module, code: &[Instruction], index: usize) -> bool {
    let Some([compare, branch]) = code.get(index + 1..index + 3) else { return false };
    let values =
        link_offset(module, LinkTable::pkru_offset(module.effects.len(), 0))..module.link_table.end;
    compare.is(X86_INS_CMP)
        && matches!(compare.operands[..], [Operand::Register(X86_REG_EAX), Operand::Relative(slot, 4)] if is_slot(&values, slot))
        && branch.is(X86_INS_JNE)
}

fn link_offset(module: &Module, offset: usize) -> u64 {
    module.link_table.start + offset as u64
}

/// Whether `address` is one of the 32-bit words of `range`.
fn is_slot(range: &Range<u64>, address: u64) -> bool {
    range.contains(&address) && (address - range.start).is_multiple_of(4)
}

fn check_records(file: &File, module: &Module, out: &mut Verification) {
    let is_code = |address| file.section_at(address).is_some_and(|it| it.header.is_executable());
    let effects = module.effects.len();
    let rows = link_offset(module, LinkTable::row_offset(0))
        ..link_offset(module, LinkTable::row_offset(effects));
    out.gates = module.gates.len();
    for gate in &module.gates {
        if !is_code(gate.relative(offset_of!(Gate, target))) {
            out.fault(Gates, gate.address, "this gate's callee is not code");
        }
        if !is_slot(&rows, gate.relative(offset_of!(Gate, row))) {
            out.fault(
                Gates,
                gate.address,
                "this gate does not take its rights from the link table",
            );
        }
    }
    for crossing in &module.inline_crossings {
        let fields = [offset_of!(InlineCrossing, caller), offset_of!(InlineCrossing, callee)];
        if fields.iter().any(|&field| crossing.u32(field) as usize >= effects) {
            out.fault(Gates, crossing.address, "this crossing names an effect that does not exist");
        }
    }
    let mut previous = 0;
    for trap in &module.traps {
        let site = trap.u64(offset_of!(Trap, site));
        let is_sound = site > previous
            && file.bytes(site, 1) == Some(&[HLT])
            && is_code(trap.u64(offset_of!(Trap, target)));
        if !is_sound {
            out.fault(Gates, site, "the table of traps is wrong about this instruction");
        }
        previous = site;
    }
}
