//! One function under examination, and what both kinds of evidence ask about it.

use std::collections::BTreeMap;

use iced_x86::{Instruction, Mnemonic, OpKind, Register};
use polytope_abi::rights::{Access, Effect, PartitionId, Rights};

use super::flow::{self, Step};
use super::promotion::Promotions;
use super::{added, both, same_rights};
use crate::input::elf::Elf;
use crate::input::program::{Positions, Program, Seam, coalesce};
use crate::ir::Code;
use crate::plan::{Accesses, has_frame_pointer};
use crate::resolve::FunctionRules;
use crate::resolve::{CodeRule, Placement, Region};

/// What all hosts share.
pub struct Setting<'a> {
    pub elf: &'a Elf<'a>,
    pub program: &'a Program,
    pub code: &'a Code,
    pub functions: &'a FunctionRules,
    pub data: &'a [Placement],
    pub promotions: Promotions,
    pub positions: Positions,
    pub defaults: Rights,
    pub has_one_partition: bool,
}

pub struct Host<'a> {
    pub setting: &'a Setting<'a>,
    pub rule: &'a CodeRule,
    pub seams: &'a [Seam],
    pub steps: Vec<Step>,
}

/// Where an access goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Destination {
    /// To a variable of this partition.
    Partition(PartitionId),
    /// To the stack, or to a variable in no partition.
    Open,
    /// Through a pointer from elsewhere.
    Unknown,
}

/// An instruction's index, with rights that it must have besides those of its place.
pub type Claim = (usize, Effect);

impl<'a> Host<'a> {
    pub fn new(setting: &'a Setting<'a>, rule: &'a CodeRule, seams: &'a [Seam]) -> Self {
        let Setting { elf, code, .. } = *setting;
        let ranges = coalesce(rule.body.ranges.clone());
        let rows = Vec::from_iter(ranges.iter().flat_map(|it| code.frame_rows(elf, it.clone())));
        let all = Vec::from_iter(ranges.into_iter().flat_map(|it| code.instructions(elf, it)));
        let steps = flow::steps(&all, |at| has_frame_pointer(Accesses::rule_at(&rows, at)));
        Self { setting, rule, seams, steps }
    }

    /// The instructions that need more rights than DWARF gives them, in order.
    pub fn displaced_accesses(&self) -> Vec<Region> {
        let mut effects = BTreeMap::new();
        for (index, other) in
            self.moved_accesses().chain(self.folded_loads()).chain(self.promoted_loads())
        {
            let effect = effects.entry(index).or_insert_with(|| self.effect_at(index));
            *effect = both(*effect, other);
        }
        effects.retain(|&index, effect| !same_rights(*effect, self.effect_at(index)));
        let region = |(index, effect): (usize, Effect)| {
            let instruction = &self.steps[index].instruction;
            Region { range: instruction.ip()..instruction.next_ip(), effect }
        };
        effects.into_iter().map(region).collect()
    }

    pub fn address(&self, index: usize) -> u64 {
        self.steps[index].instruction.ip()
    }

    /// The first instruction at or after `address`.
    pub fn index_from(&self, address: u64) -> usize {
        self.steps.partition_point(|step| step.instruction.ip() < address)
    }

    /// What DWARF says holds at an instruction.
    pub fn effect_at(&self, index: usize) -> Effect {
        self.rule.effect_at(self.address(index))
    }

    /// What the policy says of the function that was inlined.
    pub fn own_effect(&self, seam: &Seam) -> Effect {
        self.setting.functions.inlined_effect(seam.copy.function)
    }

    /// Whether `effect` surely allows what the instruction does to `partition`.
    pub fn allows(&self, effect: Effect, index: usize, partition: PartitionId) -> bool {
        let needed = if self.steps[index].is_store() { Access::ReadWrite } else { Access::Read };
        added(effect).union(self.setting.defaults).get(partition) >= needed
    }

    pub fn destination(&self, index: usize) -> Destination {
        let Some(memory) = self.steps[index].access else { return Destination::Open };
        let mut found = match self.partition_at(memory.displacement()) {
            Some(partition) => return Destination::Partition(partition),
            None if memory.base() == Register::None => return Destination::Open,
            None => Destination::Unknown,
        };
        flow::follow_address(&self.steps, index, |maker| {
            let Step { instruction, access, .. } = &self.steps[maker];
            let origin = self.origin(instruction, memory.displacement());
            if !matches!(found, Destination::Partition(_)) {
                found = origin.unwrap_or(found);
            }
            origin.is_none() && access.is_none() && instruction.mnemonic() != Mnemonic::Call
        });
        found
    }

    /// Where the address leads that `instruction` makes from nothing, if it does.
    fn origin(&self, instruction: &Instruction, offset: u64) -> Option<Destination> {
        let is_lea = instruction.mnemonic() == Mnemonic::Lea;
        let address = match instruction.op1_kind() {
            OpKind::Memory if is_lea && instruction.memory_base() == Register::RSP => 0,
            OpKind::Register if instruction.op1_register() == Register::RSP => 0,
            OpKind::Memory if is_lea && instruction.is_ip_rel_memory_operand() => {
                instruction.ip_rel_memory_address()
            }
            OpKind::Immediate32 | OpKind::Immediate32to64
                if instruction.mnemonic() == Mnemonic::Mov =>
            {
                Some(instruction.immediate(1)).filter(|&it| self.partition_at(it).is_some())?
            }
            _ => return None,
        };
        let partition = self.partition_at(address.wrapping_add(offset));
        Some(partition.map_or(Destination::Open, Destination::Partition))
    }

    fn partition_at(&self, address: u64) -> Option<PartitionId> {
        let data = self.setting.data;
        let next = data.get(data.partition_point(|it| it.range.end <= address))?;
        next.range.contains(&address).then_some(next.partition)
    }
}
