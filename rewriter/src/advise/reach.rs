//! Where rights flow: code in no partition runs with its caller's.

use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

use foldhash::HashMap;
use polytope_abi::rights::{Access, Exchange, PartitionId};

use super::Study;
use super::needs::Need;
use crate::input::program::names;
use crate::ir::{Call, Callee, Usage};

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

/// The callees that take on the rights of some code.
#[derive(Default)]
pub struct Loans<'a> {
    entries: Vec<u64>,
    /// Each with the site of its call.
    imports: Vec<(u64, &'a str)>,
    indirect_calls: Vec<u64>,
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
    pub(super) fn borrowers(&self, calls: Vec<Call<'a>>) -> Borrowers {
        let own = Rc::new(self.rights_lent_by(calls));
        let entries = BTreeSet::from_iter(self.reached(&own));
        let all = Vec::from_iter(entries.iter().map(|entry| self.loans_of(*entry)).chain([own]));
        let imports =
            BTreeSet::from_iter(all.iter().flat_map(|loans| &loans.imports).map(|it| it.1));
        Borrowers {
            imports: imports.into_iter().map(names::source_name).collect(),
            indirect_calls: all.iter().flat_map(|it| it.indirect_calls.clone()).collect(),
            entries,
        }
    }

    /// The entries among [`Self::borrowers`], found only as far as they are asked for.
    pub(super) fn borrowing_entries(&self, calls: Vec<Call<'a>>) -> impl Iterator<Item = u64> {
        self.reached(&self.rights_lent_by(calls))
    }

    /// Whether `calls` reach a call of another module's function that `is_wanted` accepts.
    pub(super) fn reaches_import(
        &self,
        calls: Vec<Call<'a>>,
        is_wanted: impl Fn(u64, &str) -> bool,
    ) -> bool {
        let own = self.rights_lent_by(calls);
        let has_one = |loans: &Loans| loans.imports.iter().any(|it| is_wanted(it.0, it.1));
        has_one(&own) || self.reached(&own).any(|entry| has_one(&self.loans_of(entry)))
    }

    fn reached<'s>(&'s self, first: &Loans) -> impl Iterator<Item = u64> + use<'s, 'a> {
        self.ir().reachable(first.entries.clone(), |entry| self.loans_of(entry).entries.clone())
    }

    /// The calls in `ranges`, each of which lies in one function.
    pub(crate) fn calls_in(&self, ranges: &[Range<u64>]) -> Vec<Call<'a>> {
        ranges.iter().flat_map(|range| self.ir().calls_in(range)).collect()
    }

    /// Whom the function at `entry` lends its caller's rights to.
    fn loans_of(&self, entry: u64) -> Rc<Loans<'a>> {
        let find = || {
            let ranges = self.ir().body_at(entry).map_or(&[][..], |body| &body.ranges);
            let calls = self.calls_in(ranges).into_iter().chain(self.callbacks_in(ranges));
            Rc::new(self.rights_lent_by(calls.filter(|call| self.inherits(call.site)).collect()))
        };
        Rc::clone(self.loans.borrow_mut().entry(entry).or_insert_with(find))
    }

    fn rights_lent_by(&self, calls: Vec<Call<'a>>) -> Loans<'a> {
        let mut loans = Loans::default();
        for Call { site, callee, .. } in calls {
            match callee {
                Callee::Import(name) if self.imports.contains_key(name) => {}
                Callee::Import(name) => loans.imports.push((site, name)),
                Callee::Unknown => loans.indirect_calls.push(site),
                Callee::Local(target) => loans.entries.extend(self.entry_of(target)),
            }
        }
        loans.entries.sort_unstable();
        loans.entries.dedup();
        loans.entries.retain(|entry| self.body_effect(*entry).exchange == Exchange::Keep);
        loans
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
        let call = |(site, slot)| match self.ir().callee_in(slot) {
            Callee::Import(name) => {
                Some((site, *self.imports.get(name)?, names::source_name(name)))
            }
            _ => None,
        };
        direct.chain(through_got).filter_map(call).collect()
    }

    /// The needs that can arise without the rights that they take.
    pub fn unmet(&self, mut needs: Vec<Need>) -> Vec<Need> {
        let mut known = HashMap::default();
        needs.retain(|&Need { site, partition, access, .. }| {
            self.assured(site, partition) < access
                && (!self.inherits(site)
                    || self.may_lack(
                        site,
                        partition,
                        access,
                        known.entry((partition, access)).or_default(),
                    ))
        });
        needs
    }

    /// Whether the function at `site` can be entered without `access`. Whatever has its address
    /// taken, or no known caller, can. `known` holds the answers so far, by entry.
    fn may_lack(
        &self,
        site: u64,
        partition: PartitionId,
        access: Access,
        known: &mut HashMap<u64, bool>,
    ) -> bool {
        let ir = self.ir();
        let Some(start) = ir.entry_of(site) else { return true };
        let lacking = |entry| {
            let mut sites = ir.callers(entry);
            sites.retain(|site| self.assured(*site, partition) < access);
            sites
        };
        let is_open = |entry| {
            ir.has_unknown_callers(entry)
                || ir.callers(entry).is_empty()
                || lacking(entry).iter().any(|site| !self.inherits(*site))
        };
        let next = |entry| if known.contains_key(&entry) { Vec::new() } else { lacking(entry) };
        let mut seen = Vec::new();
        let may_lack = ir.reachable([start], next).any(|entry| {
            seen.push(entry);
            known.get(&entry).copied().unwrap_or_else(|| is_open(entry))
        });
        seen.truncate(if may_lack { 1 } else { usize::MAX });
        known.extend(seen.into_iter().map(|entry| (entry, may_lack)));
        may_lack
    }
}
