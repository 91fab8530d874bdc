//! Decodes instructions with `capstone`.

use std::ops::Range;

use anyhow::{Result, anyhow};
use capstone::InsnGroupType::CS_GRP_BRANCH_RELATIVE;
use capstone::arch::ArchDetail;
use capstone::arch::x86::{ArchMode, X86Insn, X86OperandType, X86Reg};
use capstone::prelude::*;

use super::file::File;

/// One instruction, with operands in Intel's order.
#[derive(Clone, Debug)]
pub struct Instruction {
    pub address: u64,
    /// The address of the next one.
    pub end: u64,
    kind: u32,
    pub operands: Vec<Operand>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operand {
    Register(X86Reg::Type),
    Immediate(i64),
    /// Where a direct call or jump leads.
    Target(u64),
    /// So many bytes at a RIP-relative address.
    Relative(u64, u8),
    /// So many bytes at an absolute address.
    Absolute(u64, u8),
    /// Memory at a displacement from registers.
    Indexed {
        base: X86Reg::Type,
        index: X86Reg::Type,
        displacement: i64,
    },
    /// Memory in the thread's segment, or anything else.
    Other,
}

impl Instruction {
    pub fn is(&self, kind: X86Insn) -> bool {
        self.kind == kind as u32
    }
}

/// A decoder for one thread. A failure to make it shows at its first use.
pub struct Decoder(CsResult<Capstone>);

impl Decoder {
    pub fn new() -> Self {
        Self(Capstone::new().x86().mode(ArchMode::Mode64).detail(true).build())
    }

    /// Visits the instructions of `range` in order. Bytes that are none are skipped one at a time.
    pub fn sweep(
        &self,
        file: &File,
        range: &Range<u64>,
        mut visit: impl FnMut(&Instruction),
    ) -> Result<()> {
        let failed = |error| anyhow!("capstone: {error}");
        let decoder = self.0.as_ref().map_err(|error| failed(*error))?;
        let bytes = file.stored(range);
        let mut decoded = decoder.disasm_iter(bytes, range.start).map_err(failed)?;
        let mut current =
            Instruction { address: 0, end: range.start, kind: 0, operands: Vec::new() };
        loop {
            while let Some(raw) = decoded.next() {
                (current.address, current.kind) = (raw.address(), raw.id().0);
                current.end = raw.address() + raw.len() as u64;
                let detail = decoder.insn_detail(&raw).map_err(failed)?;
                let is_branch =
                    detail.groups().contains(&InsnGroupId(CS_GRP_BRANCH_RELATIVE as u8));
                current.operands.clear();
                let ArchDetail::X86Detail(x86) = detail.arch_detail();
                let end = current.end;
                current.operands.extend(x86.operands().map(|it| match it.op_type {
                    X86OperandType::Imm(target) if is_branch => Operand::Target(target as u64),
                    kind => operand(kind, it.size, end),
                }));
                visit(&current);
            }
            current.end += 1;
            match bytes.get((current.end - range.start) as usize..) {
                Some(rest) if !rest.is_empty() => decoded.reset(rest, current.end),
                _ => return Ok(()),
            }
        }
    }
}

fn operand(kind: X86OperandType, size: u8, end: u64) -> Operand {
    use X86Reg::{X86_REG_FS, X86_REG_GS, X86_REG_INVALID, X86_REG_RIP};
    let memory = match kind {
        X86OperandType::Reg(register) => return Operand::Register(register.0.into()),
        X86OperandType::Imm(value) => return Operand::Immediate(value),
        X86OperandType::Invalid => return Operand::Other,
        X86OperandType::Mem(memory) => memory,
    };
    let displacement = memory.disp();
    match [memory.segment(), memory.base(), memory.index()].map(|it| u32::from(it.0)) {
        [X86_REG_FS | X86_REG_GS, ..] => Operand::Other,
        [_, X86_REG_RIP, _] => Operand::Relative(end.wrapping_add_signed(displacement), size),
        [_, X86_REG_INVALID, X86_REG_INVALID] => Operand::Absolute(displacement as u64, size),
        [_, base, index] => Operand::Indexed { base, index, displacement },
    }
}
