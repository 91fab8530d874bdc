//! Settles what no test at run time could: whose an escaping pointer is when it lies on the border
//! of two variables, and whether a number that equals an address is one.

use std::ops::Range;

use super::Doubt;
use super::evidence::Evidence;
use super::owners::{Fates, Owners};
use super::storage::distance;
use crate::input::program::TypeLayout;
use crate::ir::Interval;

/// The cells that a pointer with one known value may belong to.
#[derive(Clone, Debug)]
pub struct Candidates {
    pub value: u64,
    /// The cell that holds it, and an array that ends there.
    pub usual: Vec<usize>,
    /// Those that it means only if a use says so: something else that ends there, an array that it
    /// is within one element of, and zeros that look like padding.
    pub unusual: Vec<usize>,
}

/// An owner, which is none for a value that lies in no variable.
#[derive(Clone, Copy, Debug)]
pub struct Choice {
    pub cell: Option<usize>,
    pub doubt: Option<Doubt>,
}

impl Candidates {
    pub fn all(&self) -> impl Iterator<Item = usize> {
        self.usual.iter().chain(&self.unusual).copied()
    }
}

impl Owners<'_> {
    pub fn candidates(&self, value: u64) -> Candidates {
        let cells = &self.input.storage.cells;
        let position = self.input.storage.position(value);
        let (mut usual, mut unusual) = (Vec::new(), Vec::new());
        // One element of an array can span several small neighbours.
        let is_close =
            |&it: &usize| distance(&cells[it].range, value) <= self.input.storage.widest_element;
        let below = (0..position).rev().take_while(is_close);
        for it in (position..cells.len()).take_while(is_close).chain(below) {
            let (cell, range) = (&cells[it], &cells[it].range);
            let edge = value.clamp(range.start, range.end - 1);
            let strides = || self.input.strides_at(cell, edge);
            match () {
                _ if cell.is_padding && range.contains(&value) && !cell.is_writable => {
                    unusual.push(it)
                }
                _ if cell.is_padding => {}
                _ if range.contains(&value) => usual.push(it),
                _ if cell.is_foreign || !self.can_name(it) => {}
                _ if range.end == value
                    && cell.variable.is_some()
                    && strides().map_or(range.end - range.start > 8, |it| !it.is_empty()) =>
                {
                    usual.push(it)
                }
                _ if range.end == value => unusual.push(it),
                _ if cell.variable.is_none() => {}
                _ => {
                    let reach = strides().and_then(|it| it.first().copied());
                    unusual
                        .extend(reach.filter(|&reach| distance(range, value) <= reach).map(|_| it));
                }
            }
        }
        // A linker may merge a constant with another unit's, but no writable variable.
        if let [upper, _] = usual[..]
            && cells[upper].is_writable
            && !self.can_name(upper)
        {
            unusual.push(usual.remove(0));
        }
        if usual.is_empty() {
            let ending = unusual.iter().position(|&it| cells[it].range.end == value);
            usual.extend(ending.map(|index| unusual.remove(index)));
        }
        Candidates { value, usual, unusual }
    }

    pub fn fates_of(&self, candidates: &Candidates) -> Fates {
        let nothing = candidates.usual.is_empty().then_some(None);
        Fates::of(candidates.all().map(|it| self.cell(it).block).chain(nothing))
    }

    /// Picks among `candidates`. `companions` are the addresses that are handed on with this one.
    pub fn choose(
        &self,
        candidates: &Candidates,
        evidence: &Evidence,
        companions: &[u64],
    ) -> Choice {
        let value = candidates.value;
        let range = |it: usize| &self.cell(it).range;
        let is_reached = |&it: &usize| {
            let (start, last) = (range(it).start as i64, range(it).end as i64 - 1);
            evidence.accessed.iter().all(|it| it.low <= last && start <= it.high)
        };
        let holds = |it: usize, address: &u64| {
            *address != value && (range(it).start..=range(it).end).contains(address)
        };
        let has_partner = |&it: &usize| {
            distance(range(it), value) == 0
                && evidence.partners.iter().any(|address| holds(it, address))
        };
        let fits_type = |&it: &usize| {
            let (cell, Some(size @ 2..)) = (self.cell(it), evidence.pointee_size) else {
                return false;
            };
            let strides =
                self.input.strides_at(cell, value.clamp(cell.range.start, cell.range.end - 1));
            strides
                .is_none_or(|it| it.contains(&size) || it.is_empty() && cell.range.start == value)
                || cell.range.end - cell.range.start == size
        };

        // A struct's end is seldom taken, unless its start goes along.
        let has_companion =
            |it: usize| range(it).end == value && companions.contains(&range(it).start);
        let is_usual = |it: &usize| {
            candidates.usual.contains(it)
                || has_companion(*it) && self.input.holds_array(self.cell(*it))
        };
        let is_hit = |&it: &usize| {
            evidence
                .accessed
                .iter()
                .any(|at| at.exact().is_some_and(|at| range(it).contains(&(at as u64))))
        };
        let mut all = Vec::from_iter(candidates.all());
        // Some accesses may never happen with this pointer, and then none fits them all.
        let tests: [&dyn Fn(&usize) -> bool; 5] =
            [&is_reached, &is_hit, &has_partner, &is_usual, &fits_type];
        for keeps in tests {
            if all.iter().any(keeps) {
                all.retain(keeps);
            }
        }

        let Some(&first) = all.first() else { return Choice { cell: None, doubt: None } };
        let differs = |it: &usize| self.cell(*it).block != self.cell(first).block;
        let guess = |cell, rival| Choice {
            cell,
            doubt: Some(Doubt { chosen: cell, rival, is_even: false }),
        };
        let sure = Choice { cell: Some(first), doubt: None };
        if !evidence.is_used && !evidence.is_open {
            return Choice {
                cell: Some(first).filter(|_| !candidates.usual.is_empty()),
                doubt: None,
            };
        }
        if candidates.usual.is_empty() && !is_hit(&first) {
            // It lies in no variable, and only an index could lead from there into one.
            return match all.iter().copied().find(|&it| self.cell(it).block.is_some()) {
                Some(moving) if evidence.accessed.is_empty() => guess(None, Some(moving)),
                Some(moving) => guess(Some(moving), None),
                None => sure,
            };
        }
        let Some(other) = all.iter().copied().find(differs) else {
            // Uses that were not seen may be the ones that count, and those that were may disagree.
            let is_holder = |it: &usize| {
                evidence.is_open && !has_partner(&first) && range(*it).contains(&value)
            };
            let is_contested = |it: &usize| has_partner(it) && !has_partner(&first);
            let mut rivals = candidates.usual.iter().copied().filter(differs);
            let rival = rivals.find(|it| is_holder(it) && !fits_type(&first) || is_contested(it));
            return rival.map_or(sure, |it| guess(Some(first), Some(it)));
        };
        let leans_down = |it: &Interval| it.low < value as i64 && it.high <= value as i64;
        let is_named_elsewhere =
            || self.input.targets.within(self.input.ir, range(first).clone()).len() > 1;
        let is_end = range(other).end == value
            && match &evidence.accessed[..] {
                [] => has_companion(other) && is_named_elsewhere(),
                accessed => !is_hit(&first) && accessed.iter().any(leans_down),
            };
        if is_end { guess(Some(other), Some(first)) } else { guess(Some(first), Some(other)) }
    }

    /// Whether a site that may be a number is an address, and whether that is certain.
    pub fn is_address(&self, evidence: &Evidence) -> (bool, bool) {
        let (storage, target) = (&self.input.storage, self.site.target);
        let cell = self.natural().map(|it| self.cell(it)).filter(|it| !it.is_foreign);
        let layout = cell.and_then(|it| self.input.ir.program.layout_at(it.variable?, target));
        let is_edge = |it: &Range<u64>| [it.start, it.end].contains(&target);
        let names_variable = cell.is_some_and(|it| it.variable.is_some() && is_edge(&it.range))
            || layout.as_ref().and_then(|it| it.arrays.first()).is_some_and(|it| is_edge(&it.0));
        let is_member = || {
            layout.as_ref().is_none_or(|it| it.leaf.as_ref().is_some_and(|it| it.start == target))
        };
        // Any number hits some element of a large array, but few hit a member outside one.
        let is_field = || {
            let is_outside = |it: &TypeLayout| it.arrays.iter().all(|it| it.0.start == target);
            is_member() && layout.as_ref().is_some_and(is_outside)
        };
        // Sizes and masks are far more often round than addresses are.
        let is_round = target.wrapping_add(1) % crate::input::elf::consts::PAGE <= 1;
        match () {
            _ if evidence.is_pointer => (true, true),
            _ if cell.is_none() && evidence.is_indexed && !evidence.is_number => {
                let image = &self.input.ir.code.image;
                let is_likely = (image.start / 2..image.end * 2).contains(&target) && !is_round;
                (is_likely, !is_likely && evidence.is_integer)
            }
            _ if cell.is_none() => (false, true),
            _ if !evidence.is_used && !evidence.is_open => (names_variable, true),
            _ if evidence.is_number => (false, !names_variable && (is_round || !is_field())),
            // Whether it is a number or this variable's address, it stays.
            _ if names_variable
                && storage.block_at(target).is_none()
                && storage.block_at(target - 1).is_none() =>
            {
                (true, true)
            }
            _ if names_variable => (true, false),
            _ if self.site.operand.is_none() => {
                (!evidence.is_integer && !is_round && is_field(), false)
            }
            _ => (!is_round && (is_field() || !evidence.is_integer && is_member()), false),
        }
    }
}
