//! Where rights flow: code in no partition runs with its caller's.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::Range;

use polytope_abi::rights::{Access, Exchange, PartitionId};

use super::Study;
use super::calls::Call;
use super::needs::Need;
use crate::analyse::routines::Callee;
use crate::code::Usage;
use crate::program::names;

/// The code that borrows some caller's rights.
#[derive(Debug, Default)]
pub struct Borrowers {
    /// The entries of the input's functions.
    pub entries: BTreeSet<u64>,
    /// The functions of other modules.
    pub imports: BTreeSet<String>,
    /// The calls through pointers, which can reach any function whose address is taken.
    pub indirect_calls: BTreeSet<u64>,
}

impl<'a> Study<'a> {
    /// The code in no partition that can run with more than the default rights to `partition`.
    pub fn borrowers_of(&self, partition: PartitionId) -> Borrowers {
        let default = self.resolved.partitions[partition.index()].default;
        let is_raised = |effect| super::assured(self.resolved, effect, partition) > default;
        let mut ranges = Vec::new();
        for rule in &self.resolved.code {
            let regions = rule.regions.iter().filter(|region| is_raised(region.effect));
            match is_raised(rule.effect) {
                true => ranges.extend_from_slice(&rule.body.ranges),
                false => ranges.extend(regions.map(|region| region.range.clone())),
            }
        }
        let has_rights = |site| self.assured(site, partition) > default;
        let mut calls = self.calls_in(&ranges);
        calls.extend(self.callbacks_in(&ranges));
        calls.retain(|call| has_rights(call.site));
        self.borrowers(calls)
    }

    /// What `calls` reach, through code that keeps its caller's rights.
    pub(super) fn borrowers(&self, mut calls: Vec<Call<'a>>) -> Borrowers {
        let mut found = Borrowers::default();
        while let Some(Call { site, callee, .. }) = calls.pop() {
            match callee {
                Callee::Import(name) => _ = found.imports.insert(names::source_name(name)),
                Callee::Unknown => _ = found.indirect_calls.insert(site),
                Callee::Local(target) => {
                    let Some(entry) = self.entry_of(target) else { continue };
                    if self.body_effect(entry).exchange == Exchange::Keep
                        && found.entries.insert(entry)
                    {
                        let ranges = self.routines.function_ranges(entry);
                        let inner =
                            self.calls_in(&ranges).into_iter().chain(self.callbacks_in(&ranges));
                        calls.extend(inner.filter(|call| self.inherits(call.site)));
                    }
                }
            }
        }
        found
    }

    /// Taking a function's address may be as good as calling it, as with `qsort`.
    fn callbacks_in(&self, ranges: &[Range<u64>]) -> impl Iterator<Item = Call<'a>> {
        (ranges.iter().flat_map(|range| self.code.operands_in(range)))
            .filter(|it| matches!(it.usage, Usage::Materialise | Usage::Immediate))
            .filter(|it| self.entry_of(it.target) == Some(it.target))
            .map(|it| Call { site: it.site, callee: Callee::Local(it.target), is_tail: false })
    }

    pub(super) fn body_effect(&self, entry: u64) -> polytope_abi::rights::Effect {
        let rules = &self.resolved.code;
        let index = rules.binary_search_by_key(&entry, |rule| rule.body.entry);
        index.map(|index| rules[index].effect).unwrap_or_default()
    }

    /// The needs that can arise without the rights that they take.
    pub fn unmet(&self, mut needs: Vec<Need>) -> Vec<Need> {
        let mut lacking = HashMap::new();
        needs.retain(|&Need { site, partition, access, .. }| {
            let mut may_lack = || {
                let entries = lacking.entry((partition, access));
                let entries = entries.or_insert_with(|| self.entered_without(partition, access));
                self.entry_of(site).is_none_or(|entry| entries.contains(&entry))
            };
            self.assured(site, partition) < access && (!self.inherits(site) || may_lack())
        });
        needs
    }

    /// The entries that a caller without `access` can arrive at. Whatever has its address taken,
    /// or no known caller, is among them.
    fn entered_without(&self, partition: PartitionId, access: Access) -> HashSet<u64> {
        let mut pending = self.code.address_taken(self.elf);
        let mut callees: HashMap<u64, Vec<u64>> = HashMap::new();
        let mut called = HashSet::new();
        for branch in &self.code.branches {
            let (from, to) = (self.entry_of(branch.site), self.entry_of(branch.target));
            let Some((from, to)) = from.zip(to).filter(|(from, to)| from != to) else { continue };
            called.insert(to);
            match self.assured(branch.site, partition) < access {
                true if self.inherits(branch.site) => callees.entry(from).or_default().push(to),
                true => pending.push(to),
                false => {}
            }
        }
        let all = self.code.parts.iter().filter_map(|part| self.entry_of(part.start));
        pending.extend(all.filter(|entry| !called.contains(entry)));
        let mut entered = HashSet::new();
        while let Some(entry) = pending.pop() {
            if entered.insert(entry) {
                pending.extend(callees.remove(&entry).unwrap_or_default());
            }
        }
        entered
    }
}
