//! Decides where the rights change inside a host.
//!
//! Compilers interleave an inlined copy with its host, but only instructions that touch memory or
//! make calls care about rights. Each label is given the rights of the first such instruction
//! after it, so a loop inside one copy changes nothing on its way round.

use anyhow::{Result, bail};
use polytope_abi::rights::Exchange;

use super::Input;
use crate::arch::{Decoded, Flow, Instruction, Target};
use crate::ir::FrameRule;
use crate::plan::{Accesses, Context, FrameRules, Gated};

/// What each instruction of a host needs. `None` means that any rights will do.
pub struct HostRights {
    /// The rights that the instruction itself needs.
    pub needed: Vec<Option<Context>>,
    /// The rights that a jump to it must bring.
    pub on_arrival: Vec<Option<Context>>,
    /// The rights at the host's indirect jumps, if they all agree.
    pub at_dispatch: Option<Context>,
    /// The frame rules, if the rights depend on the host's caller.
    rows: Option<FrameRules>,
}

impl HostRights {
    /// `instructions` are the host's, sorted by address.
    pub fn new(
        input: &Input,
        host: &Gated,
        instructions: &[Instruction],
        has_inline_gate: bool,
    ) -> Self {
        let (rows, mut accesses) =
            (FrameRules::of(input.ir(), &host.body), Accesses::new(input.resolved, input.analysis));
        let index_of = |address| instructions.binary_search_by_key(&address, Instruction::ip).ok();

        let mut need = |it: &Instruction| {
            // An inline gate expects the rights back that it gave.
            if has_inline_gate && it.flow() == Flow::Return {
                return Some(host.context());
            }
            let leaves = it.direct_target().is_some_and(|it| index_of(it).is_none())
                || it.falls_through() && index_of(it.next_ip()).is_none();
            (leaves || accesses.needs_rights(it, &rows)).then(|| host.context_at(it.ip()))
        };
        let needed: Vec<_> = instructions.iter().map(&mut need).collect();

        // Any assignment is correct. The second round only improves those before backward jumps.
        let mut on_arrival = needed.clone();
        for index in (0..instructions.len()).rev().cycle().take(2 * instructions.len()) {
            let it = &instructions[index];
            let next = match it.falls_through() {
                true => index_of(it.next_ip()),
                false => it.direct_target().and_then(index_of),
            };
            on_arrival[index] = needed[index].or_else(|| on_arrival[next?]);
        }

        let dispatches = instructions.iter().zip(&needed);
        let mut dispatches = dispatches.filter(
            |(it, _)| matches!(it.flow(), Flow::Jump(to) if !matches!(to, Target::Direct(_))),
        );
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
        match self.rows.as_ref().map(|rows| rows.at(address)) {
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
