//! Decodes instructions with `capstone`.

use std::ops::Range;

use anyhow::{Result, anyhow};
use capstone::InsnGroupType::CS_GRP_BRANCH_RELATIVE;
use capstone::arch::ArchDetail;
use capstone::arch::x86::{ArchMode, X86Insn, X86OperandType, X86Reg};
use capstone::prelude::*;
use rayon::prelude::*;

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
    /// Memory at a RIP-relative address.
    Relative(u64),
    /// Memory at an absolute address.
    Absolute(u64),
    /// Memory at a displacement from registers.
    Indexed(i64),
    /// Memory in the thread's segment, or anything else.
    Other,
}

impl Instruction {
    pub fn is(&self, kind: X86Insn) -> bool {
        self.kind == kind as u32
    }
}

/// A decoder for one thread. A failure to make it shows at its first use.
struct Decoder(CsResult<Capstone>);

impl Decoder {
    fn new() -> Self {
        Self(Capstone::new().x86().mode(ArchMode::Mode64).detail(true).build())
    }

    /// Visits the instructions of `range` in order. Bytes that are none are skipped one at a time.
    fn sweep(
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
                    kind => operand(kind, end),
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

fn operand(kind: X86OperandType, end: u64) -> Operand {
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
        [_, X86_REG_RIP, _] => Operand::Relative(end.wrapping_add_signed(displacement)),
        [_, X86_REG_INVALID, X86_REG_INVALID] => Operand::Absolute(displacement as u64),
        _ => Operand::Indexed(displacement),
    }
}

/// Decodes all the code but the sorted `data`. Returns how many instructions there are, and those that are `wanted`.
pub fn select(
    file: &File,
    data: &[Range<u64>],
    wanted: impl Fn(&Instruction) -> bool + Sync,
) -> Result<(usize, Vec<Instruction>)> {
    let swept = code_pieces(file, data).into_par_iter().map_init(Decoder::new, |decoder, piece| {
        let (mut count, mut found) = (0, Vec::new());
        decoder.sweep(file, &piece, |instruction| {
            count += 1;
            found.extend(wanted(instruction).then(|| instruction.clone()));
        })?;
        Ok((count, found))
    });
    let (counts, found): (Vec<usize>, Vec<_>) = swept.collect::<Result<_>>()?;
    Ok((counts.iter().sum(), found.into_iter().flatten().collect()))
}

/// The executable sections, cut wherever an instruction is known to start, so that data or
/// padding between functions cannot put the decoder out of step.
fn code_pieces(file: &File, data: &[Range<u64>]) -> Vec<Range<u64>> {
    let symbols = file.dynamic_symbols.iter().chain(&file.symbols);
    let mut starts = file.unwind_starts();
    starts.extend(symbols.filter(|symbol| symbol.is_function()).map(|symbol| symbol.st_value));
    starts.extend(data.iter().flat_map(|range| [range.start, range.end]));
    let mut code: Vec<_> = file.sections.iter().filter(|it| it.header.is_executable()).collect();
    code.dedup_by(|next, kept| next.range.start < kept.range.end);
    starts.sort_unstable();
    starts.dedup();
    let mut pieces = Vec::new();
    for Range { start, end } in code.into_iter().map(|section| section.range.clone()) {
        let later = &starts[starts.partition_point(|&at| at <= start)..];
        let cuts = || later.iter().copied().take_while(|&at| at < end);
        pieces
            .extend([start].into_iter().chain(cuts()).zip(cuts().chain([end])).map(|(a, b)| a..b));
    }
    pieces.retain(|piece| {
        let next = data.get(data.partition_point(|range| range.end <= piece.start));
        next.is_none_or(|range| !range.contains(&piece.start))
    });
    pieces
}
