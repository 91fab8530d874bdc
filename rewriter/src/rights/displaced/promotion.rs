//! Loads that moved out of a function and into its callers.
//!
//! An optimiser that sees all callers may replace a pointer parameter by the values behind it, as
//! gcc's `.isra` clones do. DWARF then has no place for the pointer, and no parameter for the
//! registers that bring those values.

use std::collections::BTreeMap;

use polytope_abi::rights::{Effect, Rights};
use rayon::prelude::*;

use super::host::{Claim, Destination, Direction, Host};
use super::{added, inherits, reading};
use crate::arch::{Flow, Operation, Register, Registers, Target};
use crate::ir::{Location, Op};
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
            let calls = found.keys().flat_map(|&entry| self.ir.arrivals(&(entry..entry + 1)));
            for &(entry, site) in calls {
                let rights = &found[&entry].rights;
                let rule = rule_at(rules, self.program, self.code, site);
                let effect = rule.map_or(Effect::NONE, |it| it.effect_at(site));
                let caller = self.program.body_at(site).map(|body| body.entry);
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
        let function = crate::ir::Function::new(self.ir, self.ir.body_at(entry)?.clone());
        let mut lifter = crate::arch::Lifter::default();
        // A push may only align the stack, and a call may only find a leftover.
        let mut is_read = |register| {
            let users = function.parameter(register).map_or(&[][..], |it| function.users(it));
            users.iter().any(|&user| match function.op(user) {
                Op::Call | Op::Return => false,
                Op::Phi => true,
                _ => {
                    let instruction = &function.cfg.instructions[function.index(user)];
                    lifter.lift(instruction).operation != Operation::Push
                }
            })
        };
        Some((Registers::ARGUMENTS - described).iter().map(|it| (it, is_read(it))).collect())
    }
}

impl Host<'_> {
    pub(super) fn promoted_loads(&self) -> Vec<Claim> {
        let (function, mut claims) = (&self.function, Vec::new());
        for (call, flow) in function.cfg.flows.iter().enumerate() {
            let (Flow::Branch(target)
            | Flow::Call(Target::Direct(target))
            | Flow::Jump(Target::Direct(target))) = *flow
            else {
                continue;
            };
            let Some(promotion) = self.setting.promotions.get(&target) else { continue };
            for &(register, is_read) in &promotion.registers {
                let mut pending = Vec::from_iter(function.passed(self.address(call), register));
                let mut seen = foldhash::HashSet::default();
                while let Some(value) = pending.pop() {
                    let (index, inputs) = (function.index(value), function.inputs(value).iter());
                    match function.op(value) {
                        Op::Entry | Op::Undefined => {}
                        _ if !seen.insert(value) => {}
                        Op::Phi => pending.extend(inputs.map(|it| it.value)),
                        _ if !self.is_move(index) => {}
                        _ if self.access(index).is_none() => {
                            let sources = inputs.filter(|it| is_read && it.from != Location::Flags);
                            pending.extend(sources.map(|it| it.value));
                        }
                        _ => {
                            // The callee may hand it on unread. Then nothing else has a use for it.
                            let is_argument = is_read
                                || self.runs[index] == self.runs[call]
                                    && !self
                                        .any_linked(index, Direction::Users, |it, _| it != call);
                            if is_argument && self.destination(index) != Destination::Open {
                                let effect = self.effect_at(index).then(reading(promotion.rights));
                                claims.push(Claim::Shown(index, effect));
                            }
                        }
                    }
                }
            }
        }
        claims
    }
}
