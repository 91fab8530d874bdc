//! Tells the instructions that rights matter to from those that they cannot affect.

use iced_x86::{FlowControl, Instruction, InstructionInfo, Register, UsedMemory};

use crate::ir::{FrameRow, FrameRule};
use crate::symbolize::{Analysis, Block};

/// Judges instructions as the input has them, before any data has moved.
#[derive(Clone, Copy)]
pub(crate) struct Accesses<'a> {
    blocks: &'a [Block],
}

impl<'a> Accesses<'a> {
    pub fn new(analysis: &'a Analysis) -> Self {
        Self { blocks: &analysis.blocks }
    }

    /// Whether the instruction may touch a partition's memory, or run code that does.
    /// Direct jumps are not judged, since that depends on where they lead.
    pub fn needs_rights(
        &self,
        instruction: &Instruction,
        info: &InstructionInfo,
        frame: FrameRule,
    ) -> bool {
        use FlowControl::{Call, IndirectBranch, IndirectCall, Interrupt};
        matches!(instruction.flow_control(), Call | IndirectCall | IndirectBranch | Interrupt)
            || info.used_memory().iter().any(|memory| !self.is_always_open(memory, frame))
    }

    fn is_always_open(&self, memory: &UsedMemory, frame: FrameRule) -> bool {
        let start = memory.displacement();
        match memory.base() {
            _ if memory.index() != Register::None => false,
            Register::RSP => true,
            Register::RBP => has_frame_pointer(frame),
            Register::None if memory.segment() == Register::FS => true,
            Register::None => {
                let end = start.saturating_add(memory.memory_size().size().max(1) as u64);
                let next = self.blocks.partition_point(|block| block.range.end <= start);
                self.blocks.get(next).is_none_or(|block| block.range.start >= end)
            }
            _ => false,
        }
    }

    /// The frame rule at `address`, among sorted rows.
    pub fn rule_at(rows: &[FrameRow], address: u64) -> FrameRule {
        let row = rows.get(rows.partition_point(|row| row.range.end <= address));
        row.filter(|row| row.range.contains(&address)).map_or(FrameRule::Unknown, |row| row.rule)
    }
}

pub(crate) fn has_frame_pointer(frame: FrameRule) -> bool {
    matches!(frame, FrameRule::Offset(Register::RBP, _) | FrameRule::Stored(Register::RBP, _))
}
