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
        let is_shared = |rule: &&CodeRule| {
            let callers = self.ir.arrivals(&(rule.body.entry..rule.body.entry + 1));
            is_borrowed(rule) && callers.iter().any(|it| is_foreign(it.1, rule.effect, rules))
        };
        let shared = Vec::from_iter(rules.values().filter(is_shared).map(|rule| rule.body.entry));
        let release = |entry| match rules.get_mut(&entry).filter(|rule| is_borrowed(rule)) {
            Some(rule) => {
                rule.effect.exchange = Exchange::Keep;
                let branches = rule.body.ranges.iter().flat_map(|it| self.code.branches_in(it));
                branches.map(|branch| branch.target).collect()
            }
            None => Vec::new(),
        };
        self.ir.reachable(shared, release).count() > 0
    }
}
