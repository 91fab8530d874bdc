//! Decides where the rights change inside a host.
//!
//! Compilers interleave an inlined copy with its host, but only instructions that touch memory or
//! make calls care about rights. Each label is given the rights of the first such instruction
//! after it, so a loop inside one copy changes nothing on its way round.

use anyhow::{Result, bail};
use iced_x86::{FlowControl, Instruction, InstructionInfoFactory, OpKind};
use polytope_abi::rights::Exchange;

use super::Input;
use crate::ir::{FrameRow, FrameRule, falls_through};
use crate::plan::{Accesses, Context, Gated};

/// What each instruction of a host needs. `None` means that any rights will do.
pub struct HostRights {
    /// The rights that the instruction itself needs.
    pub needed: Vec<Option<Context>>,
    /// The rights that a jump to it must bring.
    pub on_arrival: Vec<Option<Context>>,
    /// The rights at the host's indirect jumps, if they all agree.
    pub at_dispatch: Option<Context>,
    /// The frame rules, if the rights depend on the host's caller.
    rows: Option<Vec<FrameRow>>,
}

impl HostRights {
    /// `instructions` are the host's, sorted by address.
    pub fn new(input: &Input, host: &Gated, instructions: &[Instruction]) -> Self {
        let ranges = crate::input::program::coalesce(host.body.ranges.clone());
        let rows: Vec<_> =
            ranges.into_iter().flat_map(|it| input.code.frame_rows(input.elf, it)).collect();
        let (accesses, mut factory) =
            (Accesses::new(input.analysis), InstructionInfoFactory::new());
        let index_of = |address| instructions.binary_search_by_key(&address, Instruction::ip).ok();
        let is_branch = |it: &Instruction| it.op0_kind() == OpKind::NearBranch64;

        let mut need = |it: &Instruction| {
            let leaves = is_branch(it) && index_of(it.near_branch_target()).is_none()
                || falls_through(it) && index_of(it.next_ip()).is_none();
            let frame = Accesses::rule_at(&rows, it.ip());
            (leaves || accesses.needs_rights(it, factory.info(it), frame))
                .then(|| host.context_at(it.ip()))
        };
        let needed: Vec<_> = instructions.iter().map(&mut need).collect();

        // Any assignment is correct. The second round only improves those before backward jumps.
        let mut on_arrival = needed.clone();
        for index in (0..instructions.len()).rev().cycle().take(2 * instructions.len()) {
            let it = &instructions[index];
            let next = match falls_through(it) {
                true => index_of(it.next_ip()),
                false => is_branch(it).then(|| index_of(it.near_branch_target())).flatten(),
            };
            on_arrival[index] = needed[index].or_else(|| on_arrival[next?]);
        }

        let dispatches = instructions.iter().zip(&needed);
        let mut dispatches =
            dispatches.filter(|(it, _)| it.flow_control() == FlowControl::IndirectBranch);
        let first = dispatches.next().and_then(|(_, context)| *context);
        let at_dispatch = first.filter(|_| dispatches.all(|(_, context)| *context == first));
        Self {
            needed,
            on_arrival,
            at_dispatch,
            rows: (host.effect.exchange == Exchange::Keep).then_some(rows),
        }
    }

    /// Where a change of rights at `address` finds the host's return address, if it needs to.
    pub fn frame_at(&self, input: &Input, address: u64) -> Result<Option<FrameRule>> {
        match self.rows.as_ref().map(|rows| Accesses::rule_at(rows, address)) {
            Some(FrameRule::Unknown) => bail!(
                "{}: inlined code or lines here have rights of their own, but this function has no \
                 unwind rules to tell its caller's; put the whole function in a partition, or give \
                 it the grant",
                input.program.locate(address)
            ),
            rule => Ok(rule),
        }
    }
}
