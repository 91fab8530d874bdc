//! Ranks the possible owners of each site, using its own uses and those of the sites around it.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use super::facts::{Access, Escape, Exit, Facts, Relation};
use super::routines::{Callee, Routines};
use super::sites::{Kind, Site, Sites};
use super::storage::{Cell, Storage};
use super::trace::Tracer;
use super::verdict::{Verdict, lead};
use super::weigh::{Claim, Cost, IMPOSSIBLE};
use super::{Input, library, numbers};
use crate::ir::Usage;

/// How many cells on each side of a value are considered as its owner.
const NEIGHBOURS: usize = 48;

/// How far before an array its references commonly point.
const EDGE: u64 = 32;

/// With a smaller lead than this, a value is followed through the whole program.
const SETTLED: Cost = 10;

/// A value whose own cell costs this much may belong to an array far away.
const ASTRAY: Cost = 12;

/// What a value was computed from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Owner {
    /// The cell in this position.
    Cell(usize),
    /// Nothing that moves: it is a number, or the edge of a section.
    Nothing,
}

impl Owner {
    /// The block that it moves with.
    pub fn block(self, storage: &Storage) -> Option<usize> {
        match self {
            Self::Cell(position) => storage.cells[position].block,
            Self::Nothing => None,
        }
    }
}

/// Possible owners, cheapest first.
pub type Ranking = Vec<(Cost, Owner)>;

/// What is known of a site by itself.
pub struct Study {
    pub facts: Facts,
    pub ranking: Ranking,
}

/// The studies of the sites that serve as evidence for others, by place and depth.
pub type Studies = Mutex<HashMap<(u64, bool), Arc<Study>>>;

/// Judges the sites of one function, or of one run of data.
pub struct Judge<'a> {
    pub(super) input: &'a Input<'a>,
    pub(super) storage: &'a Storage,
    pub(super) sites: &'a Sites,
    pub(super) routines: &'a Routines<'a>,
    tracer: Tracer<'a>,
    studies: &'a Studies,
}

impl<'a> Judge<'a> {
    pub fn new(
        input: &'a Input<'a>,
        storage: &'a Storage,
        sites: &'a Sites,
        routines: &'a Routines<'a>,
        studies: &'a Studies,
    ) -> Self {
        Self { input, storage, sites, routines, tracer: Tracer::new(routines), studies }
    }

    /// Decides what happens to a site that is not direct.
    pub fn decide(&mut self, site: &Site) -> Verdict {
        if self.is_got_base(site) {
            return Verdict::certain(None);
        }
        let facts = self.trace(site, false);
        let is_indexed = site.kind == Kind::Operand(Usage::Indexed);
        if !is_indexed && !self.sites.is_near(site.target) && !self.is_led_to_a_block(site, &facts)
        {
            return Verdict::certain(None);
        }
        let study = self.price(site, facts);
        let ranking = self.rank(site, &study);
        let alone = ranking.first().and_then(|best| study.ranking.iter().find(|it| it.1 == best.1));
        let probed = self.blocks_to_probe(site, &ranking, alone.map_or(IMPOSSIBLE, |it| it.0));
        Verdict::of(&ranking, probed, self.storage)
    }

    /// Code that counts from the GOT takes its address, which may be where some array ends.
    fn is_got_base(&self, site: &Site) -> bool {
        let code = self.input.code;
        let counts_from_it =
            |range| code.operands_in(range).iter().any(|it| it.usage == Usage::GotOffset);
        site.kind == Kind::Operand(Usage::Materialise)
            && code.got_base == Some(site.target)
            && self.routines.function_ranges(site.at).iter().any(counts_from_it)
    }

    /// Whether a known index takes the value into data that moves, or an unknown one must take it
    /// somewhere else than where it points.
    fn is_led_to_a_block(&self, site: &Site, facts: &Facts) -> bool {
        let mut landings = facts.accesses.iter().map(|it| it.value.landing(site.target));
        let is_astray = || {
            site.kind == Kind::Operand(Usage::Materialise)
                && facts.accesses.iter().any(|it| it.value.is_indexed())
                && !site.aims_at_its_own_code(self.input)
                && (self.storage.cell_at(site.target).is_none()
                    || self.claim(site, self.storage.position(site.target)).cost(facts) >= ASTRAY)
        };
        landings.any(|it| self.sites.is_near(it)) || is_astray()
    }

    /// Ranks the owners of a site, given what is known of it within its function.
    pub fn rank(&mut self, site: &Site, study: &Study) -> Ranking {
        let mut ranking = self.rank_in_company(site, study, false);
        if lead(&ranking, self.storage).is_none_or(|(lead, _)| lead >= SETTLED) {
            return ranking;
        }
        let study = self.study(site, true);
        ranking = self.rank_in_company(site, &study, true);
        for (cost, owner) in &mut ranking {
            if let Owner::Cell(position) = *owner {
                *cost += self.neglect(site, position);
            }
        }
        ranking.sort_unstable();
        ranking
    }

    fn rank_in_company(&mut self, site: &Site, study: &Study, is_deep: bool) -> Ranking {
        let mut ranking = study.ranking.clone();
        self.weigh_company(site, study, is_deep, &mut ranking);
        ranking.sort_unstable();
        ranking
    }

    /// Like [`Self::study`], but remembered.
    pub(super) fn witness(&mut self, site: &Site, is_deep: bool) -> Arc<Study> {
        let (key, studies) = ((site.place, is_deep), self.studies);
        let studies = || studies.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(study) = studies().get(&key) {
            return Arc::clone(study);
        }
        let site = match site.kind {
            Kind::Operand(_) => *site,
            _ => Site::of_word(self.input, site.place, site.target),
        };
        let study = Arc::new(self.study(&site, is_deep));
        studies().insert(key, Arc::clone(&study));
        study
    }

    pub(super) fn study(&mut self, site: &Site, is_deep: bool) -> Study {
        let facts = self.trace(site, is_deep);
        self.price(site, facts)
    }

    fn trace(&mut self, site: &Site, is_deep: bool) -> Facts {
        let is_immediate = site.kind == Kind::Operand(Usage::Immediate);
        let mut facts = match site.kind {
            Kind::Operand(Usage::GotOffset) => self.tracer.got_offset(site.at, is_deep),
            Kind::Operand(_) if is_deep => self.tracer.operand_anywhere(site.at, is_immediate),
            Kind::Operand(_) => self.tracer.operand(site.at, is_immediate, false),
            _ if is_deep => self.tracer.word_anywhere(site.place),
            _ => Facts::default(),
        };
        // Being measured against its own address says nothing of a value.
        facts.meetings.retain(|it| {
            it.kind == Relation::Equality
                || it.value.varies()
                || it.constant != Some(it.value.address(site.target))
        });
        let passed =
            facts.escapes.iter().filter(|it| it.value.is_indexed() && self.is_dereferenced(it));
        let access = |it: &Escape| Access { at: it.at, value: it.value, size: 0, is_write: false };
        facts.accesses.extend(passed.map(access));
        facts
    }

    fn is_dereferenced(&self, escape: &Escape) -> bool {
        let Exit::Library(position) = escape.exit else { return false };
        let call = self.routines.point(escape.at).map(|it| self.routines.instruction(it));
        matches!(call.map(|it| self.routines.callee(it)),
            Some(Callee::Import(name)) if library::dereferences(name, position))
    }

    fn price(&mut self, site: &Site, facts: Facts) -> Study {
        let mut ranking: Ranking = (self.candidates(site, &facts).into_iter())
            .map(|position| (self.claim(site, position).cost(&facts), Owner::Cell(position)))
            .collect();
        let nothing = [numbers::cost(self.input, site, &facts), self.section_edge(site, &facts)];
        ranking.extend(nothing.into_iter().flatten().min().map(|cost| (cost, Owner::Nothing)));
        ranking.sort_unstable();
        Study { facts, ranking }
    }

    pub(super) fn claim<'s>(&'s self, site: &'s Site, position: usize) -> Claim<'s> {
        Claim { input: self.input, site, cell: &self.storage.cells[position] }
    }

    fn candidates(&self, site: &Site, facts: &Facts) -> Vec<usize> {
        let cells = &self.storage.cells;
        let here = self.storage.position(site.target);
        let is_plain = facts.accesses.is_empty()
            && facts.meetings.is_empty()
            && facts.escapes.iter().all(|it| it.value.is_origin());
        // Nothing far away can compete with a variable that starts here and suits every use.
        let is_at_home = || {
            let starts_here = |it: &Cell| it.variable.is_some() && it.range.start == site.target;
            facts.meetings.is_empty()
                && cells.get(here).is_some_and(starts_here)
                && self.claim(site, here).cost(facts) <= 0
        };
        let width = if is_plain || is_at_home() { 4 } else { NEIGHBOURS };
        let mut positions: Vec<_> =
            (here.saturating_sub(width)..cells.len().min(here + width)).collect();
        for access in &facts.accesses {
            let there = self.storage.position(access.value.landing(site.target));
            positions.extend(there.saturating_sub(1)..cells.len().min(there + 2));
        }
        positions.sort_unstable();
        positions.dedup();
        positions
    }

    /// Linkers define symbols such as `_end` and `__bss_start` at the edges of sections.
    fn section_edge(&mut self, site: &Site, facts: &Facts) -> Option<Cost> {
        let mut sections = self.input.elf.sections.iter().filter(|it| it.is_loaded());
        let is_edge = sections.any(|it| {
            let end = it.range().end;
            [it.address, end, end.next_multiple_of(8)].contains(&site.target)
        });
        // A linker that drops an empty section leaves its symbols between the others.
        let is_between = || {
            self.input.elf.section_at(site.target).is_none()
                && self.input.elf.load_at(site.target).is_some()
        };
        let is_edge = (is_edge || is_between()) && facts.accesses.is_empty();
        is_edge.then(|| if self.measures_an_empty_section(site) { -IMPOSSIBLE } else { 11 })
    }

    /// Only for two symbols that the linker made equal does code compare an address with itself.
    fn measures_an_empty_section(&mut self, site: &Site) -> bool {
        let Some(part) = self.input.code.part_at(site.at) else { return false };
        let mut meetings = Vec::new();
        for twin in self.input.code.operands_in(&part).iter().filter(|it| it.target == site.target)
        {
            let facts = self.tracer.operand(twin.site, twin.usage == Usage::Immediate, false);
            if !facts.accesses.is_empty() {
                return false;
            }
            let certain = facts.meetings.iter().filter(|it| it.value.is_certain);
            meetings
                .extend(certain.filter(|it| it.value.is_origin()).map(|it| (it.at, it.is_first)));
        }
        meetings.iter().any(|&(at, is_first)| meetings.contains(&(at, !is_first)))
    }

    /// Compilers drop what nothing refers to, so a cell with no other reference has a claim.
    fn neglect(&self, site: &Site, position: usize) -> Cost {
        let cell = &self.storage.cells[position];
        if cell.is_padding
            || self.sites.landings(self.input, self.storage, position)
                > u32::from(cell.range.contains(&site.target))
        {
            return 0;
        }
        let Range { start, end } = cell.range;
        let edges = [start.saturating_sub(EDGE)..start, end..end + 1];
        let near = edges.into_iter().flat_map(|edge| self.sites.aiming_at(self.input, edge));
        let may_be_meant = near.into_iter().any(|other| other.target != site.target);
        match cell.variable.map(|id| self.input.program.variable(id)) {
            // Only unwind tables refer to a personality routine's slot.
            Some(variable) if variable.name.starts_with("DW.ref.") => IMPOSSIBLE,
            Some(_) if may_be_meant => -2,
            Some(variable) if variable.is_external || variable.unit.is_none() => -2,
            Some(_) => -5,
            None if cell.range.contains(&site.target) && !cell.is_foreign => -4,
            None => 0,
        }
    }
}
