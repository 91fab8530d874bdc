//! Loads that moved out of a function and into its callers.
//!
//! An optimiser that sees all callers may replace a pointer parameter by the values behind it, as
//! gcc's `.isra` clones do. DWARF then has no place for the pointer, and no parameter for the
//! registers that bring those values.

use std::collections::BTreeMap;

use iced_x86::{OpKind, Register};
use polytope_abi::rights::{Effect, Rights};
use rayon::prelude::*;

use super::flow::Direction;
use super::host::{Claim, Destination, Host};
use super::{added, flow, inherits, reading};
use crate::resolve::{CodeRule, rule_at};
use crate::rights::Assigner;

/// The values that callers load for a function.
pub struct Promotion {
    /// The argument registers in which no parameter arrives, each with whether the body reads it.
    registers: Vec<(Register, bool)>,
    /// What the function would have loaded them with.
    rights: Rights,
}

/// By the function's entry.
pub type Promotions = BTreeMap<u64, Promotion>;

impl Assigner<'_> {
    /// The promotions of the functions with rules, and the entries of their callers.
    pub(super) fn promotions(&self, rules: &[CodeRule]) -> (Promotions, Vec<u64>) {
        let promotion = |(entry, rights): (u64, Rights)| {
            Some((entry, Promotion { registers: self.promoted_registers(entry)?, rights }))
        };
        let with_rights = rules.iter().map(|rule| (rule.body.entry, added(rule.effect)));
        let mut pending = Vec::from_iter(with_rights.filter(|it| it.1 != Rights::NONE));
        let (mut all, mut callers) = (Promotions::new(), Vec::new());
        while !pending.is_empty() {
            let found: Promotions = pending.par_drain(..).filter_map(promotion).collect();
            let mut handing_on = BTreeMap::new();
            for branch in self.code.branches.iter().take_while(|_| !found.is_empty()) {
                let Some(Promotion { rights, .. }) = found.get(&branch.target) else { continue };
                let rule = rule_at(rules, self.program, self.code, branch.site);
                let effect = rule.map_or(Effect::NONE, |it| it.effect_at(branch.site));
                let caller = self.program.body_at(branch.site).map(|body| body.entry);
                let Some(caller) = caller.filter(|_| !added(effect).covers(*rights)) else {
                    continue;
                };
                callers.push(caller);
                // A caller that only handed the pointer on may have lost it too.
                if inherits(effect) && !all.contains_key(&caller) && !found.contains_key(&caller) {
                    let sum = handing_on.entry(caller).or_insert(Rights::NONE);
                    *sum = sum.union(*rights);
                }
            }
            all.extend(found);
            pending.extend(handing_on);
        }
        callers.sort_unstable();
        callers.dedup();
        (all, callers)
    }

    fn promoted_registers(&self, entry: u64) -> Option<Vec<(Register, bool)>> {
        let described = self.program.registers_beside_lost_pointer(entry)?;
        let ranges = self.program.body_at(entry)?.ranges.iter();
        let all =
            Vec::from_iter(ranges.flat_map(|it| self.code.instructions(self.elf, it.clone())));
        let steps = flow::steps(&all, |_| false);
        let start = all.iter().position(|it| it.ip() == entry)?;
        let spare = ARGUMENT_REGISTERS.into_iter().filter(|it| !described.contains(it));
        Some(spare.map(|it| (it, flow::is_live(&steps, start, it))).collect())
    }
}

const ARGUMENT_REGISTERS: [Register; 14] = {
    use Register::*;
    [RDI, RSI, RDX, RCX, R8, R9, ZMM0, ZMM1, ZMM2, ZMM3, ZMM4, ZMM5, ZMM6, ZMM7]
};

impl Host<'_> {
    pub(super) fn promoted_loads(&self) -> Vec<Claim> {
        let mut claims = Vec::new();
        for (call, step) in self.steps.iter().enumerate() {
            let is_direct = step.instruction.op0_kind() == OpKind::NearBranch64;
            let found = self.setting.promotions.get(&step.instruction.near_branch_target());
            let Some(promotion) = found.filter(|_| is_direct) else { continue };
            for &(register, is_read) in &promotion.registers {
                flow::follow_argument(&self.steps, call, register, |index| {
                    let maker = &self.steps[index];
                    let is_load = maker.is_move() && maker.access.is_some();
                    // The callee may hand it on unread. Then nothing else has a use for the load.
                    let is_argument = is_read || maker.run == step.run && !self.has_user(index);
                    if is_load && is_argument && self.destination(index) != Destination::Open {
                        claims.push((index, self.effect_at(index).then(reading(promotion.rights))));
                    }
                    is_read && maker.is_move() && !is_load
                });
            }
        }
        claims
    }

    fn has_user(&self, start: usize) -> bool {
        let mut is_found = false;
        flow::follow_value(&self.steps, start, Direction::ToUsers, |_, _| {
            is_found = true;
            false
        });
        is_found
    }
}
