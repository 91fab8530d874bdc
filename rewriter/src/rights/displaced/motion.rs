//! Accesses that moved: a load hoisted out of a loop, or a store sunk below it.
//!
//! They lose their source position, so DWARF counts them to whatever surrounds them. Their value
//! still tells where they belong: the copy uses what they load, or made what they store.

use std::collections::BTreeSet;

use polytope_abi::rights::{Effect, PartitionId};

use super::host::{Claim, Destination, Direction, Host};
use super::{inherits, same_rights};
use crate::arch::Operand;
use crate::input::program::InlineSite;
use crate::ir::cfg::Block;

impl Host<'_> {
    pub(super) fn moved_accesses(&self) -> Vec<Claim> {
        let may_have_moved = |&index: &usize| {
            self.access(index).is_some() && !self.setting.positions.is_stated(self.address(index))
        };
        let headers = self.function.cfg.loop_headers();
        let copies = self.sites.iter().map(|site| self.own_effect(site));
        let effects =
            BTreeSet::from_iter(self.rule.regions.iter().map(|it| it.effect).chain(copies));
        // Outer copies come first, so each instruction is left with its innermost.
        let mut sites = vec![None; self.lifted.len()];
        for site in self.sites {
            self.instructions_of(site).for_each(|index| sites[index] = Some(site));
        }
        let claims = |index| match self.destination(index) {
            Destination::Open => Vec::new(),
            Destination::Partition(id) => Vec::from_iter(self.home(index, id, &effects)),
            Destination::Unknown => (self.partners(index).into_iter())
                .filter(|&partner| self.has_moved(index, partner, &headers))
                .map(|partner| self.judge(index, partner, sites[partner]))
                .collect(),
        };
        (0..self.lifted.len()).filter(may_have_moved).flat_map(claims).collect()
    }

    /// Where an access to a variable of `partition` came from, if its place forbids it.
    fn home(
        &self,
        index: usize,
        partition: PartitionId,
        effects: &BTreeSet<Effect>,
    ) -> Option<Claim> {
        let allows = |effect: &Effect| self.allows(*effect, index, partition);
        if allows(&self.effect_at(index)) {
            return None;
        }
        let (positions, it) = (&self.setting.positions, &self.lifted[index]);
        let partners =
            Vec::from_iter(self.partners(index).into_iter().map(|it| self.effect_at(it)));
        // A whole loop may shrink to one addition in memory or one constant stored, and neither
        // has a partner.
        let is_sunk_constant = matches!(it.second, Operand::Immediate(_))
            && it.memory.is_some_and(|it| it.base.is_none() && it.index.is_none())
            && positions.is_unlisted(self.address(index));
        let is_orphan = positions.is_blank(self.address(index))
            || self.is_store(index) && (!self.is_move(index) || is_sunk_constant);
        let home = (partners.iter().copied().find(allows))
            .or_else(|| partners.iter().copied().find(|&effect| inherits(effect)))
            .or_else(|| effects.iter().copied().filter(|_| is_orphan).find(allows));
        home.map(|effect| Claim::Shown(index, effect))
    }

    /// Whether the instruction lies outside its partner's loop, or has no line and another block.
    fn has_moved(&self, index: usize, partner: usize, headers: &[Option<Block>]) -> bool {
        let cfg = &self.function.cfg;
        let loops = |index| {
            let block = cfg.block_of(index);
            let is_header = cfg.predecessors(block).iter().any(|&it| cfg.dominates(block, it));
            std::iter::successors(if is_header { Some(block) } else { headers[block] }, |&it| {
                headers[it]
            })
        };
        self.setting.positions.is_blank(self.address(index))
            && cfg.block_of(index) != cfg.block_of(partner)
            || loops(partner).next().is_some_and(|inner| loops(index).all(|it| it != inner))
    }

    /// An attacker may choose this address, and the value may be an argument that the host loads
    /// or a result that it stores. So the pointer must be the copy's, or the value cannot be those.
    fn judge(&self, index: usize, partner: usize, site: Option<&InlineSite>) -> Claim {
        let (effect, program) = (self.effect_at(partner), self.setting.ir.program);
        let is_held_by_partition = |&origin: &_| self.is_held_by_partition(origin, effect);
        let is_shown = site.is_none_or(|site| {
            let (function, origins) = (site.copy.function, self.origins(index));
            let can_be_handed_over = match self.is_store(index) {
                true => program.result_kind(function).is_some(),
                false => {
                    program.parameter_kinds(function).iter().any(|&it| self.can_carry(index, it))
                }
            };
            !can_be_handed_over
                || !self.is_argument(site, index)
                    && (self.is_through(&self.given_pointers(site), index)
                        || self.is_addressed_by_alone(site, index)
                        || !origins.is_empty() && origins.iter().all(is_held_by_partition))
        });
        (if is_shown { Claim::Shown } else { Claim::Doubtful })(index, effect)
    }

    /// The instructions with other rights that use what this one loads, or made what it stores.
    fn partners(&self, start: usize) -> BTreeSet<usize> {
        let direction = if self.is_store(start) { Direction::Makers } else { Direction::Users };
        let mut found = BTreeSet::new();
        self.follow(start, direction, |index, _| {
            let is_partner = !same_rights(self.effect_at(index), self.effect_at(start));
            found.extend(is_partner.then_some(index));
            let is_plain_move = self.is_move(index) && self.access(index).is_none();
            !is_partner && (is_plain_move || !self.setting.positions.is_stated(self.address(index)))
        });
        found
    }
}
