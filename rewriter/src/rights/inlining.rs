//! Inlined copies that cross into a partition without a call, which `entries` and a private stack
//! both count on.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use polytope_abi::rights::{Exchange, PartitionId};

use super::Assigner;
use crate::input::program::{FunctionId, InlinedCopy};
use crate::policy::Diagnostic;
use crate::resolve::FunctionRules;
use crate::resolve::{CodeRule, Selectors, rule_at, some_of};

/// A function that is inlined into a host.
type Inlining = (FunctionId, FunctionId);

impl Assigner<'_> {
    /// Refuses copies that get round `entries`, and warns of those that stay on a shared stack.
    pub(super) fn check_inlined_copies(
        &mut self,
        functions: &FunctionRules,
        rules: &[CodeRule],
    ) -> Result<()> {
        let (policy, program) = (self.policy, self.program);
        if !policy.partitions.iter().any(|it| it.private_stack || it.entries.is_some()) {
            return Ok(());
        }
        let selectors = Selectors::new(program).prepared_for(policy);
        let name = |id| &program.function(id).name;
        for (id, inlinings) in self.crossing_copies(functions, rules)? {
            let partition = &policy.partitions[id.index()];
            if let Some(entries) = &partition.entries {
                let listed = entries.iter().flat_map(|selector| selectors.functions(selector));
                let listed: BTreeSet<_> = listed.collect();
                for &(function, host) in inlinings.iter().filter(|it| !listed.contains(&it.0)) {
                    let (function, host) = (name(function), name(host));
                    let message = format!("`{function}` is no entry, but is inlined into `{host}`");
                    let help = format!("list it under `entries`, or put `{host}` in the partition");
                    self.diagnostics
                        .push(Diagnostic::new(&partition.name.span, message).help(help));
                }
            }
            if partition.private_stack {
                let shown =
                    inlinings.iter().map(|it| format!("{}` into `{}", name(it.0), name(it.1)));
                let message = format!(
                    "inlined copies keep their locals on their host's stack: {}; build them with \
                     __attribute__((noinline))",
                    some_of(shown)
                );
                self.warn(crate::warning::Kind::InlinedStack, &partition.name.span, message);
            }
        }
        Ok(())
    }

    /// For each partition, its functions that are inlined straight into code outside it.
    fn crossing_copies(
        &self,
        functions: &FunctionRules,
        rules: &[CodeRule],
    ) -> Result<BTreeMap<PartitionId, BTreeSet<Inlining>>> {
        let exchange = |id| functions.inlined_effect(id).exchange;
        let copies = self.program.inlined_copies(|id| exchange(id) != Exchange::Keep)?;
        let mut crossing: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
        // Each copy comes before those inside it.
        let mut around: Vec<&InlinedCopy> = Vec::new();
        for copy in &copies {
            let start = copy.ranges[0].start;
            around.retain(|outer| {
                outer.depth < copy.depth && outer.ranges.iter().any(|it| it.contains(&start))
            });
            let host = rule_at(rules, self.program, self.code, start).map(|it| it.effect.exchange);
            let outside = around.last().map(|outer| exchange(outer.function)).or(host);
            if let (own @ Exchange::Enter(partition), Some(host)) =
                (exchange(copy.function), self.program.function_at(start))
                && outside != Some(own)
            {
                crossing.entry(partition).or_default().insert((copy.function, host));
            }
            around.push(copy);
        }
        Ok(crossing)
    }
}
