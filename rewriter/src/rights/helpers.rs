//! Library functions that `units` or `rest` swept up, but which serve other code too.

use std::collections::BTreeMap;

use polytope_abi::rights::{Effect, Exchange, Rights, Steering};

use super::Assigner;
use crate::resolve::{CodeRule, FunctionRules};

impl Assigner<'_> {
    /// Takes a library function that `units` or `rest` swept up out of its partition again if
    /// code with other rights calls it: `std::vector::push_back` must work for every partition.
    /// Returns whether any was.
    pub(super) fn release_shared_helpers(
        &self,
        rules: &mut BTreeMap<u64, CodeRule>,
        functions: &FunctionRules,
    ) -> bool {
        let is_borrowed = |rule: &CodeRule| {
            rule.effect.exchange != Exchange::Keep
                && rule.function.is_some_and(|id| functions.is_borrowed(id))
        };
        if !rules.values().any(is_borrowed) {
            return false;
        }
        let is_foreign = |site: u64, callee: Effect, rules: &BTreeMap<u64, CodeRule>| {
            let Some(caller) = self.program.body_at(site) else { return false };
            let Some(rule) = rules.get(&caller.entry) else { return true };
            rule.effect_at(site)
                != Effect { grants: Rights::NONE, steering: Steering::Keep, ..callee }
        };
        let mut pending: Vec<u64> = (self.code.branches.iter())
            .filter(|branch| {
                let callee = rules.get(&branch.target).filter(|rule| is_borrowed(rule));
                callee.is_some_and(|callee| is_foreign(branch.site, callee.effect, rules))
            })
            .map(|branch| branch.target)
            .collect();
        let has_released = !pending.is_empty();
        while let Some(entry) = pending.pop() {
            let Some(rule) = rules.get_mut(&entry).filter(|rule| is_borrowed(rule)) else {
                continue;
            };
            rule.effect.exchange = Exchange::Keep;
            let branches = rule.body.ranges.iter().flat_map(|range| self.code.branches_in(range));
            pending.extend(branches.map(|branch| branch.target));
        }
        has_released
    }
}
