//! Decodes every part once, keeping only branches and operands that may be addresses.

use std::ops::Range;

use iced_x86::{Code as Opcode, Decoder, Instruction, Mnemonic, OpKind, Register};
use object::elf::{DT_PLTGOT, PT_LOAD};
use rayon::prelude::*;

use super::{AddressOperand, Branch, Usage, decoder};
use crate::input::elf::Elf;

const PARTS_PER_TASK: usize = 256;

/// How far outside the image a folded offset (`table[c - 0xAC00]`) may push an address.
const BIAS_LIMIT: u64 = 1 << 20;

/// The branches and operands of all parts, in address order.
pub(super) fn sweep(elf: &Elf, parts: &[Range<u64>]) -> (Vec<Branch>, Vec<AddressOperand>) {
    let loads = || elf.segments.iter().filter(|segment| segment.kind == PT_LOAD.0);
    let low = loads().map(|it| it.address).min().unwrap_or(0);
    let high = loads().map(|it| it.address.saturating_add(it.memory_size)).max().unwrap_or(0);
    let image = low - BIAS_LIMIT.min(low / 2)..high.saturating_add(BIAS_LIMIT);
    let absolute = if elf.is_position_independent { 0..0 } else { image.clone() };
    let got = got_base(elf);

    let (branches, operands): (Vec<_>, Vec<_>) = parts
        .par_chunks(PARTS_PER_TASK)
        .map(|parts| {
            let (image, absolute) = (image.clone(), absolute.clone());
            let mut sweep = Sweep { image, absolute, got, ..Sweep::default() };
            parts.iter().for_each(|part| sweep.part(elf, part));
            (sweep.branches, sweep.operands)
        })
        .unzip();
    (branches.concat(), operands.concat())
}

/// What `@GOTOFF` counts from.
pub(super) fn got_base(elf: &Elf) -> Option<u64> {
    let entry = elf.dynamic.iter().find(|(tag, _)| *tag == DT_PLTGOT.0);
    let section = || elf.section(".got.plt").or(elf.section(".got")).map(|it| it.address);
    entry.map(|&(_, address)| address).or_else(section)
}

#[derive(Default)]
struct Sweep {
    image: Range<u64>,
    /// The numbers that may be addresses: none in position-independent code.
    absolute: Range<u64>,
    got: Option<u64>,
    branches: Vec<Branch>,
    operands: Vec<AddressOperand>,
}

impl Sweep {
    fn part(&mut self, elf: &Elf, part: &Range<u64>) {
        let mut decoder = decoder(elf, part.clone());
        let (mut instruction, first) = (Instruction::default(), self.operands.len());
        while decoder.can_decode() {
            decoder.decode_out(&mut instruction);
            if instruction.op0_kind() == OpKind::NearBranch64 {
                self.branch(&instruction, part);
                continue;
            }
            let relative = instruction.memory_base() == Register::RIP;
            if relative || self.absolute.contains(&instruction.memory_displacement64()) {
                self.displacement(&decoder, &instruction);
            }
            if !self.absolute.is_empty() || instruction.code() == Opcode::Mov_r64_imm64 {
                self.immediate(&decoder, &instruction);
            }
        }
        if self.operands[first..].iter().any(|it| it.usage == Usage::GotOffset) {
            self.drop_distances_to_got(first, part);
        }
    }

    /// Large-model code finds the GOT by adding a constant to an address of its own.
    fn drop_distances_to_got(&mut self, first: usize, part: &Range<u64>) {
        let (got, mut own) = (self.got.unwrap_or(0), self.operands.split_off(first));
        let anchors =
            own.iter().filter(|it| it.usage == Usage::Materialise && part.contains(&it.target));
        let targets: Vec<_> =
            anchors.map(|it| got.wrapping_add(got).wrapping_sub(it.target)).collect();
        own.retain(|it| it.usage != Usage::GotOffset || !targets.contains(&it.target));
        self.operands.append(&mut own);
    }

    fn branch(&mut self, instruction: &Instruction, part: &Range<u64>) {
        let (target, is_call) = (instruction.near_branch_target(), instruction.is_call_near());
        if is_call || !part.contains(&target) {
            let is_short = instruction.is_jmp_short()
                || instruction.is_jcc_short()
                || instruction.is_jcx_short()
                || instruction.is_loop()
                || instruction.is_loopcc();
            let (site, length) = (instruction.ip(), instruction.len() as u8);
            self.branches.push(Branch { site, target, length, is_call, is_short });
        }
    }

    fn displacement(&mut self, decoder: &Decoder, instruction: &Instruction) {
        let offsets = decoder.get_constant_offsets(instruction);
        if offsets.displacement_size() < 4
            || instruction.mnemonic() == Mnemonic::Nop
            || matches!(instruction.segment_prefix(), Register::FS | Register::GS)
        {
            return;
        }
        let is_exact = matches!(instruction.memory_base(), Register::RIP | Register::None)
            && instruction.memory_index() == Register::None;
        let usage = match instruction.mnemonic() {
            _ if !is_exact => Usage::Indexed,
            Mnemonic::Lea => Usage::Materialise,
            Mnemonic::Call | Mnemonic::Jmp => Usage::BranchSlot,
            _ => Usage::Access,
        };
        let target = instruction.memory_displacement64();
        self.operands.push(AddressOperand {
            site: instruction.ip(),
            target,
            field_offset: offsets.displacement_offset() as u8,
            field_size: offsets.displacement_size() as u8,
            usage,
        });
    }

    fn immediate(&mut self, decoder: &Decoder, instruction: &Instruction) {
        let Some(last) = instruction.op_count().checked_sub(1) else { return };
        let value = match instruction.op_kind(last) {
            OpKind::Immediate32 => u64::from(instruction.immediate32()),
            OpKind::Immediate32to64 => instruction.immediate32to64() as u64,
            OpKind::Immediate64 => instruction.immediate64(),
            _ => return,
        };
        let (target, usage) = if self.absolute.contains(&value) {
            (value, Usage::Immediate)
        } else if let Some(target) = self.got_relative(instruction, value) {
            (target, Usage::GotOffset)
        } else {
            return;
        };
        let offsets = decoder.get_constant_offsets(instruction);
        self.operands.push(AddressOperand {
            site: instruction.ip(),
            target,
            field_offset: offsets.immediate_offset() as u8,
            field_size: offsets.immediate_size() as u8,
            usage,
        });
    }

    /// Compilers spend eight bytes on a number that fits in four only if the linker fills it in.
    fn got_relative(&self, instruction: &Instruction, value: u64) -> Option<u64> {
        let got = self.got?;
        let target = got.wrapping_add(value);
        (instruction.code() == Opcode::Mov_r64_imm64
            && i32::try_from(value as i64).is_ok()
            && self.image.contains(&target))
        .then_some(target)
    }
}
