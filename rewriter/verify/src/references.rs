//! Checks that nothing leads to vacated bytes, or through a GOT slot that stays writable.
//!
//! An instruction that reads or writes there is always wrong. One that only computes such an
//! address may mean a neighbour or a number, and passes if the rewriter listed it as a waiver.

use capstone::arch::x86::X86Insn::{X86_INS_CALL, X86_INS_JMP, X86_INS_LEA, X86_INS_NOP};
use goblin::elf::reloc::{R_X86_64_NONE, R_X86_64_RELATIVE};
use goblin::elf::section_header::{SHN_LORESERVE, SHT_PROGBITS};
use goblin::elf::sym::STT_OBJECT;
use polytope_abi::names;

use super::Check::References;
use super::Verification;
use super::decode::{Instruction, Operand};
use super::file::{File, encloses};
use super::module::Module;

/// Something that holds the address of vacated bytes or of a writable GOT slot.
struct Reference {
    site: u64,
    target: u64,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Access,
    Address,
    Pointer,
    WritableSlot,
}

/// Whether [`check`] needs to see this instruction.
pub fn concerns(file: &File, module: &Module, instruction: &Instruction) -> bool {
    !operand_references(file, module, instruction).is_empty()
}

pub fn check(file: &File, module: &Module, code: &[Instruction], out: &mut Verification) {
    check_vacated(file, module, out);
    for &site in module.assumed.iter().flatten() {
        let what = "the rewriter assumed which variable this means; settle it under `references`";
        out.warn(References, site, what);
    }
    let operands = code.iter().flat_map(|it| operand_references(file, module, it));
    let mut waived_targets: Vec<_> = module.waivers.iter().map(|waiver| waiver.1).collect();
    waived_targets.sort_unstable();
    for Reference { site, target, kind } in operands.chain(pointers(file, module)) {
        // Copied code and copied GOT slots share the waivers of their originals.
        let is_copy = file.section_at(site).is_some_and(|it| is_copied(&it.name));
        let is_waived = module.is_waived(site, target)
            || (is_copy && waived_targets.binary_search(&target).is_ok());
        let verb = match kind {
            Kind::WritableSlot => {
                let what =
                    format!("branches through the GOT slot at {target:#x}, which stays writable");
                out.fault(References, site, what);
                continue;
            }
            Kind::Address | Kind::Pointer if is_waived => {
                out.waived_references += 1;
                continue;
            }
            Kind::Access => "reads or writes",
            Kind::Address => "takes the address of",
            Kind::Pointer => "points to",
        };
        let place = if out.faults.len() < 100 { describe(module, target) } else { String::new() };
        out.fault(References, site, format!("{verb} the vacated bytes at {target:#x}{place}"));
    }
}

fn is_copied(section: &str) -> bool {
    section == ".polytope.text" || (section.starts_with(".polytope.") && is_got(&section[9..]))
}

fn is_got(section: &str) -> bool {
    matches!(section, ".got" | ".got.plt" | ".igot" | ".igot.plt")
}

/// Names the variable that used to be at `address`.
fn describe(module: &Module, address: u64) -> String {
    let mut buffer = [0; names::MAX_NAME];
    let name = names::find(module.names, address, &mut buffer);
    name.map_or(String::new(), |(name, _)| format!(", once {}", String::from_utf8_lossy(name)))
}

fn check_vacated(file: &File, module: &Module, out: &mut Verification) {
    let mut end = 0;
    for moved in &module.data_moves {
        if moved.old.start < end {
            out.fault(References, moved.old.start, "these bytes moved twice");
            continue;
        }
        end = moved.old.end;
        out.vacated_bytes += moved.old.end - moved.old.start;
        if let Some(offset) = file.stored(&moved.old).iter().position(|&byte| byte != 0) {
            out.fault(References, moved.old.start + offset as u64, "vacated bytes are not cleared");
        }
    }
    for entry in file.relocations.iter().filter(|entry| entry.r_type != R_X86_64_NONE) {
        if module.vacating(entry.r_offset, 1).is_some() {
            out.fault(References, entry.r_offset, "a relocation fills vacated bytes");
        }
    }
    for symbol in file.dynamic_symbols.iter().chain(&file.symbols) {
        let range = symbol.st_value..symbol.st_value.saturating_add(symbol.st_size);
        if symbol.st_type() == STT_OBJECT
            && (1..SHN_LORESERVE as usize).contains(&symbol.st_shndx)
            && !range.is_empty()
            && module.vacating(range.start, 1).is_some_and(|it| encloses(&it.old, &range))
        {
            let what = format!("a symbol names vacated bytes{}", describe(module, range.start));
            out.fault(References, range.start, what);
        }
    }
}

fn operand_references(file: &File, module: &Module, instruction: &Instruction) -> Vec<Reference> {
    let is_writable_slot = |slot| {
        (instruction.is(X86_INS_CALL) || instruction.is(X86_INS_JMP))
            && file.section_at(slot).is_some_and(|it| is_got(&it.name))
            && !file.relro().contains(&slot)
    };
    let exact = |target| match instruction.is(X86_INS_LEA) {
        true => (target, Kind::Address),
        false if is_writable_slot(target) => (target, Kind::WritableSlot),
        false => (target, Kind::Access),
    };
    let reference = |operand: &Operand| {
        let (target, kind) = match *operand {
            _ if instruction.is(X86_INS_NOP) => return None,
            Operand::Relative(target) => exact(target),
            _ if !file.has_fixed_address => return None,
            Operand::Absolute(target) => exact(target),
            Operand::Immediate(value) | Operand::Indexed(value) => (value as u64, Kind::Address),
            _ => return None,
        };
        let counts = kind == Kind::WritableSlot || module.vacating(target, 1).is_some();
        counts.then_some(Reference { site: instruction.address, target, kind })
    };
    instruction.operands.iter().filter_map(reference).collect()
}

/// The relocations and, in a fixed-address file, the aligned words that point to vacated bytes.
fn pointers(file: &File, module: &Module) -> Vec<Reference> {
    let mut found = Vec::new();
    let mut consider = |site, target| {
        if module.vacating(target, 1).is_some() {
            found.push(Reference { site, target, kind: Kind::Pointer });
        }
    };
    for entry in file.relocations.iter().filter(|entry| entry.r_type == R_X86_64_RELATIVE) {
        consider(entry.r_offset, entry.r_addend.unwrap_or(0) as u64);
    }
    if !file.has_fixed_address {
        return found;
    }
    let holds_data = |name: &str| match name.starts_with(".polytope.") {
        true => is_copied(name),
        false => name != ".eh_frame_hdr",
    };
    let sections = file.sections.iter().filter(|it| {
        it.header.sh_type == SHT_PROGBITS && !it.header.is_executable() && holds_data(&it.name)
    });
    let mut ranges: Vec<_> = sections.map(|it| &it.range).collect();
    ranges.extend(module.data_moves.iter().map(|it| &it.new));
    ranges.sort_by_key(|range| range.start);
    let mut end = 0;
    for range in ranges {
        let start = range.start.max(end).next_multiple_of(8);
        end = end.max(range.end);
        for (site, word) in (start..).step_by(8).zip(file.stored(&(start..end)).as_chunks().0) {
            // A word that is partly vacated was two variables, and no pointer.
            if module.vacating(site, 8).is_none() {
                consider(site, u64::from_le_bytes(*word));
            }
        }
    }
    found
}
