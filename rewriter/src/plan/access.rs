//! Tells the instructions that rights matter to from those that they cannot affect.

use crate::arch::{Decoded, FRAME_POINTER, Flow, Instruction, Lifter, Memory, Operation};
use crate::arch::{STACK_POINTER, Target};
use crate::input::program::{Body, coalesce};
use crate::ir::{FrameRow, FrameRule, Ir};
use crate::resolve::Resolved;
use crate::symbolize::{Analysis, Block};

/// The frame rules of one body.
pub(crate) struct FrameRules(Vec<FrameRow>);

impl FrameRules {
    pub fn of(ir: Ir, body: &Body) -> Self {
        let ranges = coalesce(body.ranges.clone()).into_iter();
        Self(ranges.flat_map(|range| ir.code.frame_rows(ir.elf, range)).collect())
    }

    pub fn at(&self, address: u64) -> FrameRule {
        let row = self.0.get(self.0.partition_point(|row| row.range.end <= address));
        row.filter(|row| row.range.contains(&address)).map_or(FrameRule::Unknown, |row| row.rule)
    }

    pub fn has_frame_pointer(&self, address: u64) -> bool {
        use FrameRule::{Offset, Stored};
        matches!(self.at(address), Offset(FRAME_POINTER, _) | Stored(FRAME_POINTER, _))
    }
}

/// Judges instructions as the input has them, before any data has moved.
pub(crate) struct Accesses<'a> {
    blocks: &'a [Block],
    /// Whether some partition has thread-local variables.
    closes_thread_locals: bool,
    lifter: Lifter,
}

impl<'a> Accesses<'a> {
    pub fn new(resolved: &Resolved, analysis: &'a Analysis) -> Self {
        let closes_thread_locals = resolved.thread_locals.size > 0;
        Self { blocks: &analysis.blocks, closes_thread_locals, lifter: Lifter::default() }
    }

    /// Whether the instruction may touch a partition's memory, or run code that does.
    /// Direct jumps are not judged, since that depends on where they lead.
    pub fn needs_rights(&mut self, instruction: &Instruction, frames: &FrameRules) -> bool {
        match instruction.flow() {
            Flow::Branch(_) | Flow::Jump(Target::Direct(_)) | Flow::Return => false,
            Flow::Call(_) | Flow::Jump(_) => true,
            Flow::Next | Flow::Stop => {
                let it = self.lifter.lift(instruction);
                let is_closed = |memory: Memory| {
                    (memory.is_read || memory.is_written)
                        && !self.is_always_open(memory, frames.has_frame_pointer(instruction.ip()))
                };
                matches!(it.operation, Operation::Walk { .. })
                    || instruction.has_hidden_effects()
                    || crate::arch::stack::has_implicit_access(instruction)
                    || it.memory.is_some_and(is_closed)
            }
        }
    }

    /// Whether the body touches only memory that is always open, and never leaves but to return.
    pub fn is_inert(&mut self, ir: Ir, body: &Body) -> bool {
        let is_inside = |address| body.ranges.iter().any(|range| range.contains(&address));
        let mut branches = body.ranges.iter().flat_map(|range| ir.code.branches_in(range));
        if branches.any(|it| it.is_call || !is_inside(it.target)) {
            return false;
        }
        let frames = FrameRules::of(ir, body);
        body.ranges.iter().all(|range| {
            let all = ir.code.instructions(ir.elf, range.clone());
            let last = all.iter().rfind(|it| !it.is_nop());
            last.is_some_and(|it| !it.falls_through() || is_inside(range.end))
                && crate::arch::idioms::retpoline(&all).is_none()
                && !all.iter().any(|it| self.needs_rights(it, &frames))
        })
    }

    fn is_always_open(&self, memory: Memory, has_frame_pointer: bool) -> bool {
        match memory.base {
            _ if memory.index.is_some() => false,
            Some(STACK_POINTER) => true,
            Some(FRAME_POINTER) => has_frame_pointer,
            Some(_) => false,
            // The thread's control block lies above the thread pointer, and its variables below.
            None if memory.is_thread_local => {
                memory.displacement >= 0 || !self.closes_thread_locals
            }
            None => {
                let start = memory.displacement as u64;
                let end = start.saturating_add(memory.size.max(1).into());
                let next = self.blocks.partition_point(|block| block.range.end <= start);
                self.blocks.get(next).is_none_or(|block| block.range.start >= end)
            }
        }
    }
}
