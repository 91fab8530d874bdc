//! Loads that merged with the instruction that uses them, and took its source position.
//!
//! So the load of a copy's result may lie outside the copy, and that of an argument inside it.
//! gcc does this to every getter: the copy is left empty, with only a trace of where it stood.
//! Neither compiler folds across a call or a branch, which bounds the search to one *run*.

use std::collections::BTreeSet;

use polytope_abi::rights::{Access, Exchange};

use super::flow::{self, Direction};
use super::host::{Claim, Destination, Host};
use super::{added, inherits, reading};
use crate::input::program::{Seam, ValueKind};

impl Host<'_> {
    pub(super) fn folded_loads(&self) -> Vec<Claim> {
        let mut claims = Vec::new();
        let mut around: Vec<&Seam> = Vec::new();
        for seam in self.seams {
            around.retain(|outer| outer.copy.depth < seam.copy.depth);
            claims.extend(self.result_loads(seam));
            claims.extend(self.duplicated_loads(seam));
            claims.extend(self.argument_loads(seam, &around));
            around.push(seam);
        }
        claims
    }

    /// The loads outside a copy that may fetch its result.
    fn result_loads(&self, seam: &Seam) -> Vec<Claim> {
        let Some(result) = self.setting.program.result_kind(seam.copy.function) else {
            return Vec::new();
        };
        let reading = reading(added(self.own_effect(seam)));
        let (own, others): (Vec<_>, Vec<_>) =
            self.runs_at_ends(seam).into_iter().partition(|&index| self.is_in(seam, index));
        let loads = others.into_iter().filter(|&index| {
            self.can_carry(index, result) && !added(self.effect_at(index)).covers(reading.grants)
        });
        let loads = Vec::from_iter(loads.map(|index| (index, self.destination(index))));
        if loads.is_empty() {
            return Vec::new();
        }

        // A copy that hands over a value in a register has no plain load left to do.
        let has_delivered = own.iter().any(|&index| self.is_used_outside(seam, index));
        let is_likely = |&&(index, destination): &&(usize, Destination)| {
            (!has_delivered || !self.steps[index].is_move())
                && match destination {
                    Destination::Partition(id) => reading.grants.get(id) != Access::None,
                    Destination::Unknown => self.is_addressed_by(seam, index),
                    Destination::Open => false,
                }
        };
        let mut chosen = Vec::from_iter(loads.iter().filter(is_likely));
        if chosen.is_empty() && !has_delivered && self.is_getter(seam) {
            chosen.extend(loads.iter().filter(|load| load.1 == Destination::Unknown));
        }
        chosen.into_iter().map(|&(index, _)| (index, self.effect_at(index).then(reading))).collect()
    }

    /// The loads of a partition's variables that stand where the copy's result is used, but far
    /// from the copy: a loop's test is repeated before the loop, or each branch has its own load.
    fn duplicated_loads(&self, seam: &Seam) -> Vec<Claim> {
        let Some(result) = self.setting.program.result_kind(seam.copy.function) else {
            return Vec::new();
        };
        let position = |index| self.setting.positions.at(self.address(index));
        let mut users = Vec::from_iter(seam.traces.iter().map(|&at| self.index_from(at)));
        users.retain(|&index| index < self.steps.len());
        for own in self.instructions_of(seam) {
            flow::follow_value(&self.steps, own, Direction::ToUsers, |index, is_address| {
                users.extend((!is_address && !self.is_in(seam, index)).then_some(index));
                false
            });
        }
        let places = users.into_iter().filter_map(position).filter(|it| it.line == seam.call.line);
        let places = BTreeSet::from_iter(places);
        let reading = reading(added(self.own_effect(seam)));
        let is_duplicate = |&index: &usize| {
            self.can_carry(index, result)
                && !self.is_addressed_by(seam, index)
                && position(index).is_some_and(|it| {
                    places.contains(&it) || self.setting.positions.leads_up_to(it, seam.call)
                })
                && matches!(self.destination(index),
                    Destination::Partition(id) if reading.grants.get(id) != Access::None)
        };
        let loads = (0..self.steps.len()).filter(is_duplicate);
        loads.map(|index| (index, self.effect_at(index).then(reading))).collect()
    }

    /// The loads inside a copy that may fetch an argument with the rights of the code around it.
    fn argument_loads(&self, seam: &Seam, around: &[&Seam]) -> Vec<Claim> {
        let own = self.own_effect(seam);
        if inherits(own) || self.setting.has_one_partition {
            return Vec::new();
        }
        let parameters = self.setting.program.parameter_kinds(seam.copy.function);
        let takes_addresses = parameters.iter().any(|kind| *kind != ValueKind::Scalar);
        let claim = |index: usize| {
            let stated = self.effect_at(index);
            let enclosing = around.iter().filter(|outer| self.is_in(outer, index));
            let outer = enclosing.fold(self.rule.effect, |it, seam| it.then(self.own_effect(seam)));
            let could_be_argument = stated.exchange == own.exchange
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
            is_argument.then_some((index, outer))
        };
        self.instructions_of(seam).filter_map(claim).collect()
    }

    fn is_in(&self, seam: &Seam, index: usize) -> bool {
        seam.copy.ranges.iter().any(|range| range.contains(&self.address(index)))
    }

    fn instructions_of(&self, seam: &Seam) -> impl Iterator<Item = usize> {
        seam.copy.ranges.iter().flat_map(|it| self.index_from(it.start)..self.index_from(it.end))
    }

    /// The instructions of the runs in which a piece of the copy ends.
    fn runs_at_ends(&self, seam: &Seam) -> BTreeSet<usize> {
        let lasts = seam.copy.ranges.iter().filter_map(|it| self.index_from(it.end).checked_sub(1));
        let ends = lasts.chain(seam.traces.iter().map(|&address| self.index_from(address)));
        let runs = BTreeSet::from_iter(ends.filter_map(|index| Some(self.steps.get(index)?.run)));
        let first_of = |run: usize| self.steps.partition_point(|step| step.run < run);
        runs.into_iter().flat_map(|run| first_of(run)..first_of(run + 1)).collect()
    }

    /// Whether the instruction only loads, and what it loads could be a value of this kind.
    fn can_carry(&self, index: usize, kind: ValueKind) -> bool {
        let step = &self.steps[index];
        let fits = |size| kind != ValueKind::Pointer || size == size_of::<u64>();
        !step.is_store() && step.access.is_some_and(|memory| fits(memory.memory_size().size()))
    }

    /// Whether the copy neither touches memory nor calls.
    fn is_getter(&self, seam: &Seam) -> bool {
        let is_idle =
            |index: usize| self.steps[index].access.is_none() && !self.steps[index].is_call();
        self.instructions_of(seam).all(is_idle)
    }

    /// Whether other code uses the instruction's result as a value, and not only as an address.
    fn is_used_outside(&self, seam: &Seam, start: usize) -> bool {
        let mut is_used = false;
        flow::follow_value(&self.steps, start, Direction::ToUsers, |index, is_address| {
            is_used |= !is_address && !self.is_in(seam, index);
            false
        });
        is_used
    }

    /// Whether the copy made the address that the instruction reads.
    fn is_addressed_by(&self, seam: &Seam, load: usize) -> bool {
        let mut is_found = false;
        flow::follow_address(&self.steps, load, |maker| {
            is_found |= self.is_in(seam, maker);
            false
        });
        is_found
    }

    /// Whether code of one partition fetched the pointer that the instruction reads through.
    fn is_addressed_in(&self, partition: Exchange, load: usize) -> bool {
        let mut is_found = false;
        flow::follow_address(&self.steps, load, |maker| {
            let fetches = self.steps[maker].access.is_some() || self.steps[maker].is_call();
            is_found |= fetches && self.effect_at(maker).exchange == partition;
            !fetches
        });
        is_found
    }
}
