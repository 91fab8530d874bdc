//! Loads that merged with the instruction that uses them, and took its source position.
//!
//! So the load of a copy's result may lie outside the copy, and that of an argument inside it.
//! gcc does this to every getter: the copy is left empty, with only a trace of where it stood.
//! Neither compiler folds across a call or a branch, which bounds the search to one run.
//!
//! A copy that hands over no value in a register *owes* one load. A run's loads are the copies'
//! only if each could be, and if there are no more of them than are owed. Otherwise one of them
//! is the host's own, and none gets rights.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use polytope_abi::rights::{Access, Effect, Exchange};

use super::host::{Claim, Destination, Direction, Host};
use super::{added, inherits, reading};
use crate::input::program::{InlineSite, ValueKind};
use crate::ir::{Op, Value};

/// What the copies that end in one run may have left to it.
#[derive(Default)]
struct Debt {
    owed: usize,
    /// The loads that could be theirs, each with the rights that it would need.
    loads: Vec<(usize, Effect)>,
}

/// The loads of one run that lack a copy's rights and could carry its result. Each list is taken
/// by the first of the alike copies that has a use for it.
#[derive(Default)]
struct Candidates {
    /// Those from its partition, or through a pointer that it was given.
    linked: Vec<(usize, Effect)>,
    has_linked: bool,
    /// The same, without plain moves.
    folded: Vec<(usize, Effect)>,
    /// Those through other pointers.
    unlinked: Vec<(usize, Effect)>,
}

/// What makes copies alike: the run, their rights, result and pointers, and which of the run's
/// loads without those rights lie inside them.
type Likeness = (usize, Effect, ValueKind, Vec<Value>, Vec<usize>);

#[derive(Default)]
struct Ledger {
    claims: Vec<Claim>,
    /// By run.
    debts: BTreeMap<usize, Debt>,
    candidates: BTreeMap<Likeness, Candidates>,
}

impl Host<'_> {
    pub(super) fn folded_loads(&self) -> Vec<Claim> {
        let mut ledger = Ledger::default();
        let by_line = self.partition_loads_by_line();
        let mut around: Vec<&InlineSite> = Vec::new();
        for site in self.sites {
            around.retain(|outer| outer.copy.depth < site.copy.depth);
            if let Some(result) = self.setting.ir.program.result_kind(site.copy.function) {
                self.result_loads(site, result, &mut ledger);
                let loads = by_line.get(&site.call.line).map_or(&[][..], Vec::as_slice);
                ledger.claims.extend(self.duplicated_loads(site, result, loads));
            }
            ledger.claims.extend(self.argument_loads(site, &around));
            around.push(site);
        }
        let Ledger { mut claims, debts, .. } = ledger;
        for Debt { owed, loads } in debts.into_values() {
            let count = BTreeSet::from_iter(loads.iter().map(|it| it.0)).len();
            let claim = if count <= owed { Claim::Shown } else { Claim::Doubtful };
            claims.extend(loads.into_iter().map(|(index, effect)| claim(index, effect)));
        }
        claims
    }

    /// Looks at the loads outside a copy that may fetch its result.
    fn result_loads(&self, site: &InlineSite, result: ValueKind, ledger: &mut Ledger) {
        let Ledger { claims, debts, candidates } = ledger;
        let (reading, given) = (reading(added(self.own_effect(site))), self.given_pointers(site));
        let kinds = self.setting.ir.program.parameter_kinds(site.copy.function);
        let doubtful = |(index, effect)| Claim::Doubtful(index, effect);
        let lacks_rights = |&index: &usize| {
            self.can_carry(index, result) && !added(self.effect_at(index)).covers(reading.grants)
        };
        let mut addressed = BTreeSet::new();
        let mut delivering = BTreeSet::new();
        for own in self.instructions_of(site) {
            self.follow(own, Direction::Users, |user, is_address| {
                if !self.is_in(site, user) {
                    addressed.extend(self.is_addressed_by(site, user).then_some(user));
                    delivering.extend((!is_address).then_some(self.runs[own]));
                }
                false
            });
        }
        addressed.retain(|it| lacks_rights(it) && self.destination(*it) == Destination::Unknown);
        for (run, pieces) in self.runs_at_ends(site) {
            let (all, has_delivered) = (self.instructions_of_run(run), delivering.contains(&run));
            let inside =
                self.instructions_of(site).filter(|it| all.contains(it) && lacks_rights(it));
            let likeness = (run, reading, result, given.clone(), Vec::from_iter(inside));
            let alike = candidates.entry(likeness).or_insert_with(|| {
                let outside = all.clone().filter(|it| !self.is_in(site, *it) && lacks_rights(it));
                self.candidates(outside, reading, &given)
            });
            let mut own = Vec::new();
            for &index in addressed.range(all) {
                let load = (index, self.effect_at(index).then(reading));
                // A pointer that the copy fetched may be its result, and the read its host's.
                let is_own = result == ValueKind::Scalar && self.is_addressed_by_alone(site, index);
                match () {
                    _ if has_delivered && self.is_move(index) => {}
                    _ if is_own
                        || result != ValueKind::Pointer && self.is_through(&given, index) =>
                    {
                        own.push(load)
                    }
                    _ if self.is_through_hosts_own(site, index) => {}
                    _ => claims.push(doubtful(load)),
                }
            }
            if has_delivered {
                // Reassociation can take one term of the result out, with its address.
                claims.extend(own.into_iter().map(|(index, effect)| Claim::Shown(index, effect)));
                claims.extend(alike.folded.drain(..).map(doubtful));
            } else if alike.has_linked || !own.is_empty() {
                let debt = debts.entry(run).or_default();
                debt.owed += pieces;
                debt.loads.extend(alike.linked.drain(..).chain(own));
            } else if kinds.iter().any(|&it| it != ValueKind::Scalar) && self.is_getter(site) {
                claims.extend(alike.unlinked.drain(..).map(doubtful));
            }
        }
    }

    fn candidates(
        &self,
        loads: impl Iterator<Item = usize>,
        reading: Effect,
        given: &[Value],
    ) -> Candidates {
        let mut found = Candidates::default();
        for index in loads {
            let is_linked = match self.destination(index) {
                Destination::Partition(id) if reading.grants.get(id) != Access::None => true,
                Destination::Unknown => self.is_through(given, index),
                _ => continue,
            };
            let load = (index, self.effect_at(index).then(reading));
            found.has_linked |= is_linked;
            found.folded.extend((is_linked && !self.is_move(index)).then_some(load));
            if is_linked { &mut found.linked } else { &mut found.unlinked }.push(load);
        }
        found
    }

    fn instructions_of_run(&self, run: usize) -> Range<usize> {
        self.runs.partition_point(|&it| it < run)..self.runs.partition_point(|&it| it <= run)
    }

    fn partition_loads_by_line(&self) -> BTreeMap<u64, Vec<usize>> {
        let mut loads: BTreeMap<_, Vec<_>> = BTreeMap::new();
        let all = (0..self.lifted.len()).filter(|_| !self.sites.is_empty());
        for index in all.filter(|&it| self.can_carry(it, ValueKind::Scalar)) {
            if let Destination::Partition(_) = self.destination(index)
                && let Some(position) = self.setting.positions.at(self.address(index))
            {
                loads.entry(position.line).or_default().push(index);
            }
        }
        loads
    }

    /// Those of `loads` that stand where the copy's result is used, but far from the copy: a loop's
    /// test is repeated before the loop, or each branch has its own load.
    fn duplicated_loads(
        &self,
        site: &InlineSite,
        result: ValueKind,
        loads: &[usize],
    ) -> Vec<Claim> {
        let near = self.runs_at_ends(site);
        let loads = Vec::from_iter(loads.iter().filter(|&&it| !near.contains_key(&self.runs[it])));
        if loads.is_empty() {
            return Vec::new();
        }
        let position = |index| self.setting.positions.at(self.address(index));
        let mut users = Vec::from_iter(site.traces.iter().map(|&at| self.index_from(at)));
        users.retain(|&index| index < self.lifted.len());
        for own in self.instructions_of(site) {
            self.follow(own, Direction::Users, |index, is_address| {
                users.extend((!is_address && !self.is_in(site, index)).then_some(index));
                false
            });
        }
        let places = BTreeSet::from_iter(users.into_iter().filter_map(position));
        // A duplicate reads what the copy reads, or what was folded out of it.
        let beside = near.keys().flat_map(|&run| self.instructions_of_run(run));
        let read = Vec::from_iter(
            self.instructions_of(site).chain(beside).filter_map(|it| self.variable(it)),
        );
        let reading = reading(added(self.own_effect(site)));
        let is_duplicate = |&index: &usize| {
            self.can_carry(index, result)
                && !self.is_addressed_by(site, index)
                && position(index).is_some_and(|it| {
                    places.contains(&it) || self.setting.positions.leads_up_to(it, site.call)
                })
                && matches!(self.destination(index),
                    Destination::Partition(id) if reading.grants.get(id) != Access::None)
        };
        let claim = |index| {
            let is_shown =
                read.is_empty() || self.variable(index).is_some_and(|it| read.contains(&it));
            (if is_shown { Claim::Shown } else { Claim::Doubtful })(
                index,
                self.effect_at(index).then(reading),
            )
        };
        loads.into_iter().copied().filter(is_duplicate).map(claim).collect()
    }

    /// The start of the partition's variable that the instruction names or indexes.
    fn variable(&self, index: usize) -> Option<u64> {
        self.origins(index).into_iter().find_map(|origin| {
            let Op::Field(operand) = self.function.op(origin) else { return None };
            let target = self.setting.ir.code.operands[operand as usize].target;
            Some(crate::resolve::placement_at(self.setting.data, target)?.range.start)
        })
    }

    /// The loads inside a copy that must fetch an argument, with the rights of the code around it.
    fn argument_loads(&self, site: &InlineSite, around: &[&InlineSite]) -> Vec<Claim> {
        let own = self.own_effect(site);
        let parameters = self.setting.ir.program.parameter_kinds(site.copy.function);
        let takes_addresses = parameters.iter().any(|kind| *kind != ValueKind::Scalar);
        let claim = |index: usize| {
            let stated = self.effect_at(index);
            let enclosing = around.iter().filter(|outer| self.is_in(outer, index));
            let outer = enclosing.fold(self.rule.effect, |it, site| it.then(self.own_effect(site)));
            let is_hosts = !takes_addresses
                && stated == outer.then(own)
                && parameters.iter().any(|&kind| self.can_carry(index, kind))
                && self.destination(index) == Destination::Unknown
                && self.is_through_hosts_own(site, index);
            if is_hosts {
                return Some(Claim::Foreign(index, outer));
            }
            let could_be_argument = !inherits(own)
                && !self.setting.has_one_partition
                && stated.exchange == own.exchange
                && outer.exchange != own.exchange
                && parameters.iter().any(|&kind| self.can_carry(index, kind));
            let is_argument = could_be_argument
                && match self.destination(index) {
                    Destination::Partition(id) => {
                        !self.allows(stated, index, id)
                            && (inherits(outer) || self.allows(outer, index, id))
                    }
                    Destination::Unknown => {
                        !takes_addresses && !self.is_addressed_in(own.exchange, index)
                    }
                    Destination::Open => false,
                };
            is_argument.then_some(Claim::Shown(index, outer))
        };
        self.instructions_of(site).filter_map(claim).collect()
    }

    pub(super) fn instructions_of(&self, site: &InlineSite) -> impl Iterator<Item = usize> {
        site.copy.ranges.iter().flat_map(|it| self.index_from(it.start)..self.index_from(it.end))
    }

    /// The runs in which pieces of the copy end, each with the number of those pieces. An empty
    /// piece counts only where there is no other, since gcc marks each copy's entry with one.
    fn runs_at_ends(&self, site: &InlineSite) -> BTreeMap<usize, usize> {
        let count = |ends: &mut dyn Iterator<Item = usize>| {
            let mut runs = BTreeMap::new();
            ends.filter_map(|it| self.runs.get(it))
                .for_each(|&run| *runs.entry(run).or_default() += 1);
            runs
        };
        let traces = BTreeSet::from_iter(site.traces.iter().map(|&at| self.index_from(at)));
        let mut runs = count(&mut traces.into_iter());
        let lasts = site.copy.ranges.iter().map(|it| self.index_from(it.end).wrapping_sub(1));
        runs.extend(count(&mut { lasts }));
        runs
    }

    /// Whether the copy neither touches memory nor calls.
    fn is_getter(&self, site: &InlineSite) -> bool {
        self.instructions_of(site).all(|it| self.access(it).is_none() && !self.is_call(it))
    }

    /// Whether code of one partition fetched the pointer that the instruction reads through.
    fn is_addressed_in(&self, partition: Exchange, load: usize) -> bool {
        let mut is_found = false;
        self.follow(load, Direction::Address, |maker, _| {
            let fetches = self.access(maker).is_some() || self.is_call(maker);
            is_found |= fetches && self.effect_at(maker).exchange == partition;
            !fetches
        });
        is_found
    }
}
