//! The calls that a piece of code makes, and the arguments that it passes on.

use std::ops::Range;

use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind, Register};

use super::Study;
use crate::symbolize::facts::{Escape, Exit};
use crate::symbolize::routines::Callee;
use crate::symbolize::trace::{ARGUMENTS, Place};

/// A call, or a jump that stands for one.
#[derive(Clone, Copy, Debug)]
pub struct Call<'a> {
    pub site: u64,
    pub callee: Callee<'a>,
    pub is_tail: bool,
}

impl<'a> Study<'a> {
    pub(super) fn instruction_at(&self, site: u64) -> Option<&Instruction> {
        Some(self.routines.instruction(self.routines.point(site)?))
    }

    pub(super) fn callee_at(&self, site: u64) -> Callee<'a> {
        self.instruction_at(site).map_or(Callee::Unknown, |it| self.routines.callee(it))
    }

    /// The instruction that holds the byte at `address`.
    pub(super) fn instruction_around(&self, address: u64) -> Option<&Instruction> {
        let all = &self.routines.get(self.code.part_index(address)? as u32).instructions;
        all[..all.partition_point(|it| it.ip() <= address)].last()
    }

    /// The calls in `ranges`. An indirect jump counts unless its function has a jump table.
    pub(super) fn calls_in(&self, ranges: &[Range<u64>]) -> Vec<Call<'a>> {
        let all = ranges.iter().flat_map(|range| self.code.instructions(self.elf, range.clone()));
        let call = |instruction: Instruction| {
            let site = instruction.ip();
            let is_tail = match instruction.flow_control() {
                _ if instruction.mnemonic() == Mnemonic::Call => false,
                FlowControl::UnconditionalBranch | FlowControl::ConditionalBranch => {
                    let target = instruction.near_branch_target();
                    self.routines.leaves_function(site, target).then_some(true)?
                }
                FlowControl::IndirectBranch => {
                    let has_no_table =
                        self.routines.cases(self.code.part_index(site)? as u32).is_empty();
                    (instruction.is_ip_rel_memory_operand() || has_no_table).then_some(true)?
                }
                _ => return None,
            };
            Some(Call { site, callee: self.routines.callee(&instruction), is_tail })
        };
        all.filter_map(call).collect()
    }

    /// The calls of the body that holds `address`.
    pub(super) fn calls_of(&self, address: u64) -> Vec<Call<'a>> {
        self.calls_in(&self.routines.function_ranges(address))
    }

    /// The position of the argument that a traced value escapes as.
    pub(super) fn argument_position(&self, escape: &Escape) -> Option<usize> {
        let Place::Register(register) = escape.place else { return None };
        let is_call = matches!(escape.exit, Exit::Call | Exit::Library(_)) && escape.depth == 0;
        let position = ARGUMENTS.iter().position(|it| *it == register).filter(|_| is_call)?;
        (position > 0 || !self.is_left_over(escape.at)).then_some(position)
    }

    /// Whether `rdi` was last set for an earlier call than the one at `site`.
    fn is_left_over(&self, site: u64) -> bool {
        let Some(point) = self.routines.point(site) else { return false };
        let routine = self.routines.get(point.part);
        for (index, earlier) in
            routine.instructions[..point.index as usize].iter().enumerate().rev()
        {
            let sets_it = earlier.op0_kind() == OpKind::Register
                && earlier.op0_register().full_register() == Register::RDI;
            if sets_it || routine.jumps_to(index + 1).next().is_some() {
                return false;
            }
            if earlier.mnemonic() == Mnemonic::Call {
                return true;
            }
        }
        false
    }
}
