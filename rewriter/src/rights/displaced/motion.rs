//! Accesses that moved: a load hoisted out of a loop, or a store sunk below it.
//!
//! They lose their source position, so DWARF counts them to whatever surrounds them. Their value
//! still tells where they belong: the copy uses what they load, or made what they store.

use iced_x86::Register;

use super::flow::{self, Direction};
use super::host::{Claim, Destination, Host};
use super::{inherits, same_rights};

impl Host<'_> {
    pub(super) fn moved_accesses(&self) -> impl Iterator<Item = Claim> {
        let may_have_moved = |&index: &usize| {
            self.steps[index].access.is_some()
                && !self.setting.positions.is_stated(self.address(index))
        };
        (0..self.steps.len()).filter(may_have_moved).flat_map(|index| self.homes(index))
    }

    /// Where the instruction may have come from.
    fn homes(&self, index: usize) -> Vec<Claim> {
        let stated = self.effect_at(index);
        let is_blank = self.setting.positions.is_blank(self.address(index));
        let claim = |partner| (index, self.effect_at(partner));
        match self.destination(index) {
            Destination::Open => Vec::new(),
            Destination::Partition(id) if self.allows(stated, index, id) => Vec::new(),
            Destination::Partition(id) => {
                let partners = Vec::from_iter(self.partners(index).into_iter().map(claim));
                let allows = |(_, effect): &Claim| self.allows(*effect, index, id);
                // A whole loop may shrink to one addition in memory or one constant stored, and
                // neither has a partner.
                let step = &self.steps[index];
                let is_sunk_constant = step.instruction.try_immediate(1).is_ok()
                    && step.access.is_some_and(|it| {
                        it.base() == Register::None && it.index() == Register::None
                    })
                    && self.setting.positions.is_unlisted(self.address(index));
                let is_orphan =
                    is_blank || step.is_store() && (!step.is_move() || is_sunk_constant);
                let copies = self.seams.iter().map(|seam| self.own_effect(seam));
                let regions = self.rule.regions.iter().map(|region| region.effect).chain(copies);
                let regions = regions.map(|effect| (index, effect));
                let home = (partners.iter().copied().find(allows))
                    .or_else(|| partners.iter().copied().find(|(_, effect)| inherits(*effect)))
                    .or_else(|| regions.filter(|_| is_orphan).find(allows));
                Vec::from_iter(home)
            }
            // The attacker may choose this address, so sharing a row is not evidence enough.
            Destination::Unknown => {
                let has_moved = |&partner: &usize| {
                    is_blank && self.steps[partner].block != self.steps[index].block
                        || flow::repeats_without(&self.steps, partner, index)
                };
                self.partners(index).into_iter().filter(has_moved).map(claim).collect()
            }
        }
    }

    /// The instructions with other rights that use what this one loads, or made what it stores.
    fn partners(&self, start: usize) -> Vec<usize> {
        let is_store = self.steps[start].is_store();
        let direction = if is_store { Direction::ToMakers } else { Direction::ToUsers };
        let mut found = Vec::new();
        flow::follow_value(&self.steps, start, direction, |index, _| {
            let is_partner = !same_rights(self.effect_at(index), self.effect_at(start));
            found.extend(is_partner.then_some(index));
            let is_plain_move = self.steps[index].is_move() && self.steps[index].access.is_none();
            !is_partner && (is_plain_move || !self.setting.positions.is_stated(self.address(index)))
        });
        found.sort_unstable();
        found.dedup();
        found
    }
}
