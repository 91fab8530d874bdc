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
                Callee::Import(name) if self.imports.contains_key(name) => {}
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

    /// The calls into the partitions' libraries: the site, the partition and the function.
    pub fn library_calls(&self) -> Vec<(u64, PartitionId, String)> {
        if self.imports.is_empty() {
            return Vec::new();
        }
        let (elf, code) = (self.elf, self.code);
        let direct =
            (code.branches.iter()).filter_map(|it| Some((it.site, code.plt_slot(elf, it.target)?)));
        let through_got = (code.operands.iter())
            .filter(|it| it.usage == Usage::BranchSlot && !self.toolchain.is_plumbing_at(it.site))
            .map(|it| (it.site, it.target));
        let call = |(site, slot)| match self.routines.callee_in(slot) {
            Callee::Import(name) => {
                Some((site, *self.imports.get(name)?, names::source_name(name)))
            }
            _ => None,
        };
        direct.chain(through_got).filter_map(call).collect()
    }

    /// The needs that can arise without the rights that they take.
    pub fn unmet(&self, mut needs: Vec<Need>) -> Vec<Need> {
        let mut callers = None;
        needs.retain(|&Need { site, partition, access, .. }| {
            self.assured(site, partition) < access
                && (!self.inherits(site)
                    || (callers.get_or_insert_with(|| Callers::new(self)))
                        .may_lack(site, partition, access))
        });
        needs
    }
}

/// Searches the call graph backwards for a caller without some rights.
struct Callers<'s, 'a> {
    study: &'s Study<'a>,
    /// Each direct branch as its target and its site, sorted.
    branches: Vec<(u64, u64)>,
    address_taken: Vec<u64>,
    /// The answers so far, by entry.
    known: HashMap<(u64, PartitionId, Access), bool>,
}

impl<'s, 'a> Callers<'s, 'a> {
    fn new(study: &'s Study<'a>) -> Self {
        let (branches, address_taken) = rayon::join(
            || {
                let branches = study.code.branches.iter().map(|it| (it.target, it.site));
                let mut branches = Vec::from_iter(branches);
                branches.sort_unstable_by_key(|it| it.0);
                branches
            },
            || study.code.address_taken(study.elf),
        );
        Self { study, branches, address_taken, known: HashMap::new() }
    }

    /// Whether the function at `site` can be entered without `access`. Whatever has its address
    /// taken, or no known caller, can.
    fn may_lack(&mut self, site: u64, partition: PartitionId, access: Access) -> bool {
        let study = self.study;
        let Some(start) = study.entry_of(site) else { return true };
        let (mut pending, mut seen) = (vec![start], HashSet::from([start]));
        while let Some(entry) = pending.pop() {
            let known = self.known.get(&(entry, partition, access)).copied();
            if known == Some(false) {
                continue;
            }
            let mut sites = self.sites_into(entry);
            let is_open = sites.is_empty() || self.address_taken.binary_search(&entry).is_ok();
            sites.retain(|site| study.assured(*site, partition) < access);
            if known.is_some() || is_open || sites.iter().any(|site| !study.inherits(*site)) {
                self.known.insert((start, partition, access), true);
                return true;
            }
            let callers = sites.into_iter().filter_map(|site| study.entry_of(site));
            pending.extend(callers.filter(|caller| seen.insert(*caller)));
        }
        self.known.extend(seen.into_iter().map(|entry| ((entry, partition, access), false)));
        false
    }

    /// The branches of other functions into the one at `entry`.
    fn sites_into(&self, entry: u64) -> Vec<u64> {
        let ranges = self.study.routines.function_ranges(entry);
        let into = |range: &Range<u64>| {
            let [first, end] = [range.start, range.end]
                .map(|address| self.branches.partition_point(|it| it.0 < address));
            self.branches[first..end].iter().map(|it| it.1)
        };
        let is_foreign = |site: &u64| !ranges.iter().any(|range| range.contains(site));
        ranges.iter().flat_map(into).filter(is_foreign).collect()
    }
}
