//! Ranks the possible owners of each site, using its own uses and those of the sites around it.

use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;

use super::facts::{Exit, Facts, Meeting, Relation};
use super::routines::Routines;
use super::sites::{Kind, Site, Sites};
use super::storage::Storage;
use super::trace::Tracer;
use super::weigh::{Claim, Cost, Shape};
use super::{Input, numbers};
use crate::code::Usage;

/// How many cells on each side of a value are considered as its owner.
const NEIGHBOURS: usize = 48;

/// The most that disagreeing with the pointers it is compared with can cost a site.
const PARTNER_LIMIT: Cost = 14;

/// A pointer's companion is stored at most this far from it, in code or in data.
const COMPANION_DISTANCE: u64 = 64;

/// What a value was computed from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Owner {
    /// The cell in this position.
    Cell(usize),
    /// Nothing that moves: it is a number, or the edge of a section.
    Nothing,
}

/// Possible owners, cheapest first.
pub type Ranking = Vec<(Cost, Owner)>;

/// What is known of a site by itself.
pub struct Study {
    pub facts: Facts,
    ranking: Ranking,
}

/// Judges the sites of one function, or of one run of data.
pub struct Judge<'a> {
    input: &'a Input<'a>,
    storage: &'a Storage,
    sites: &'a Sites,
    routines: &'a Routines<'a>,
    tracer: Tracer<'a>,
    studies: HashMap<(u64, bool), Rc<Study>>,
}

impl<'a> Judge<'a> {
    pub fn new(
        input: &'a Input<'a>,
        storage: &'a Storage,
        sites: &'a Sites,
        routines: &'a Routines<'a>,
    ) -> Self {
        Self {
            input,
            storage,
            sites,
            routines,
            tracer: Tracer::new(routines),
            studies: HashMap::new(),
        }
    }

    /// Ranks the owners of a site that is not direct.
    pub fn rank(&mut self, site: &Site) -> Ranking {
        let is_end = self.may_be_an_end(site);
        let study = self.study(site, is_end);
        let mut ranking = study.ranking.clone();
        let others = self.others(site);
        self.weigh_meetings(site, &study, &others, is_end, &mut ranking);
        for (cost, owner) in &mut ranking {
            let Owner::Cell(position) = *owner else { continue };
            let cell = &self.storage.cells[position];
            if cell.is_padding {
                continue;
            }
            *cost += self.neglect(site, position);
            let names = |other: &&Site| {
                other.target != site.target
                    && (other.target == cell.range.start
                        || other.is_direct() && cell.range.contains(&other.target))
            };
            if cell.variable.is_some() && others.iter().any(|other| names(&other)) {
                *cost -= 1;
                if is_end && site.target == cell.range.end {
                    let mut starts = others.iter().filter(names);
                    if starts.any(|start| self.travel_together(site, &study, start)) {
                        *cost -= 3;
                    }
                }
            }
        }
        ranking.sort_unstable();
        ranking
    }

    /// Whether the site points just past an array that it could name. That is the one doubt worth
    /// following a value into other functions for.
    fn may_be_an_end(&self, site: &Site) -> bool {
        let Some(cell) = self.storage.cell_at(site.target.wrapping_sub(1)) else { return false };
        let shape = || Claim { input: self.input, site, cell }.shape(site.target);
        cell.range.end == site.target
            && !cell.is_padding
            && matches!(shape(), Shape::Array(_) | Shape::Opaque)
    }

    fn study(&mut self, site: &Site, is_deep: bool) -> Rc<Study> {
        if let Some(study) = self.studies.get(&(site.place, is_deep)) {
            return Rc::clone(study);
        }
        let facts = match site.kind {
            Kind::Operand(Usage::GotOffset) => Facts::default(),
            Kind::Operand(usage) => {
                self.tracer.operand(site.at, usage == Usage::Immediate, is_deep)
            }
            _ if is_deep => self.loads(site.place),
            _ => Facts::default(),
        };
        let mut ranking: Ranking = (self.candidates(site, &facts).into_iter())
            .map(|position| {
                let claim = Claim { input: self.input, site, cell: &self.storage.cells[position] };
                (claim.cost(&facts), Owner::Cell(position))
            })
            .collect();
        let nothing = [numbers::cost(self.input, site, &facts), self.section_edge(site, &facts)];
        ranking.extend(nothing.into_iter().flatten().min().map(|cost| (cost, Owner::Nothing)));
        ranking.sort_unstable();
        let study = Rc::new(Study { facts, ranking });
        self.studies.insert((site.place, is_deep), Rc::clone(&study));
        study
    }

    /// What the code that reads a data word by name does with it.
    fn loads(&mut self, place: u64) -> Facts {
        const READER_LIMIT: usize = 16;
        let mut facts = Facts::default();
        for reader in self.input.accesses_to(place).take(READER_LIMIT) {
            facts.absorb(self.tracer.load(reader, place));
        }
        facts
    }

    fn candidates(&self, site: &Site, facts: &Facts) -> Vec<usize> {
        let cells = &self.storage.cells;
        let here = self.storage.position(site.target);
        let is_plain = facts.accesses.is_empty()
            && facts.meetings.is_empty()
            && facts.escapes.iter().all(|it| it.value.offset == 0 && !it.value.varies());
        let width = if is_plain { 4 } else { NEIGHBOURS };
        let mut positions: Vec<_> =
            (here.saturating_sub(width)..cells.len().min(here + width)).collect();
        for access in &facts.accesses {
            let index = access.value.index.unwrap_or_default();
            let shift = index.first.or(index.bound).unwrap_or(0);
            let there = self.storage.position(access.value.plus(shift).address(site.target));
            positions.extend(there.saturating_sub(1)..cells.len().min(there + 2));
        }
        positions.sort_unstable();
        positions.dedup();
        positions
    }

    /// Linkers define symbols such as `_end` and `__bss_start` at the edges of sections.
    fn section_edge(&self, site: &Site, facts: &Facts) -> Option<Cost> {
        let mut sections = self.input.elf.sections.iter().filter(|it| it.is_loaded());
        let is_edge = sections.any(|it| [it.address, it.range().end].contains(&site.target));
        let program = self.input.program;
        let is_start_up_code = matches!(site.kind, Kind::Operand(_))
            && program.function_at(site.at).is_none_or(|it| program.function(it).unit.is_none())
            && !facts.meetings.is_empty();
        (is_edge && facts.accesses.is_empty()).then_some(if is_start_up_code { -8 } else { 11 })
    }

    /// The other sites of the same function, or the data words around a word.
    fn others(&self, site: &Site) -> Vec<Site> {
        let mut others: Vec<Site> = match site.kind {
            Kind::Operand(_) => (self.routines.function_ranges(site.at).iter())
                .flat_map(|range| self.input.code.operands_in(range))
                .map(Site::from)
                .collect(),
            _ => {
                let words = &self.sites.words;
                let first = words.partition_point(|it| it.place + COMPANION_DISTANCE < site.place);
                let near = |it: &&Site| it.place <= site.place + COMPANION_DISTANCE;
                words[first..].iter().take_while(near).copied().collect()
            }
        };
        others.retain(|other| other.place != site.place);
        others
    }

    /// C compares and subtracts only pointers into the same object.
    fn weigh_meetings(
        &mut self,
        site: &Site,
        study: &Study,
        others: &[Site],
        is_deep: bool,
        ranking: &mut Ranking,
    ) {
        if study.facts.meetings.is_empty() {
            return;
        }
        let span = self.span(ranking);
        let mut partners = Vec::new();
        for other in others.iter().filter(|it| !it.is_direct() && span.contains(&it.target)) {
            let theirs = self.study(other, is_deep);
            let meets = |mine: &Meeting| {
                theirs.facts.meetings.iter().any(|it| implies_one_object(mine, it))
            };
            // A second copy of the same address knows nothing new.
            if other.target != site.target && study.facts.meetings.iter().any(meets) {
                partners.push(theirs);
            }
        }
        for (cost, owner) in ranking {
            let regret = |partner: &Rc<Study>| {
                let theirs = partner.ranking.iter().find(|(_, it)| it == owner);
                theirs
                    .map_or(PARTNER_LIMIT, |it| (it.0 - partner.ranking[0].0) * 2)
                    .min(PARTNER_LIMIT)
            };
            *cost += partners.iter().map(regret).min().unwrap_or(0);
        }
    }

    /// The addresses that a pointer into one of the plausible owners may have.
    fn span(&self, ranking: &Ranking) -> Range<u64> {
        const MARGIN: u64 = 4096;
        let plausible = ranking.iter().take_while(|it| it.0 <= ranking[0].0 + 2 * PARTNER_LIMIT);
        let cells = plausible.filter_map(|&(_, owner)| match owner {
            Owner::Cell(position) => Some(self.storage.cells[position].range.clone()),
            Owner::Nothing => None,
        });
        let all = cells.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)).unwrap_or_default();
        all.start.saturating_sub(MARGIN)..all.end + MARGIN
    }

    /// Compilers drop what nothing refers to, so a cell with no other reference has a claim.
    fn neglect(&self, site: &Site, position: usize) -> Cost {
        let cell = &self.storage.cells[position];
        if self.sites.landings[position] > u32::from(cell.range.contains(&site.target)) {
            return 0;
        }
        match cell.variable.map(|id| self.input.program.variable(id)) {
            Some(variable) if variable.is_external || variable.unit.is_none() => -2,
            Some(_) => -5,
            None if cell.range.contains(&site.target) => -4,
            None => 0,
        }
    }

    /// Whether two values go to one call or are stored side by side, as a start and an end do.
    fn travel_together(&mut self, site: &Site, study: &Study, start: &Site) -> bool {
        if !matches!(site.kind, Kind::Operand(_)) {
            return true;
        }
        if start.is_direct() {
            return false;
        }
        let theirs = self.study(start, false);
        study.facts.escapes.iter().filter(|it| it.depth == 0).any(|mine| {
            theirs.facts.escapes.iter().any(|it| match (mine.exit, it.exit) {
                (Exit::Call, Exit::Call) => mine.at == it.at,
                (Exit::Store, Exit::Store) => mine.at.abs_diff(it.at) <= COMPANION_DISTANCE,
                _ => false,
            })
        })
    }
}

/// Whether these are the two sides of one instruction, and more than a test of identity.
fn implies_one_object(mine: &Meeting, theirs: &Meeting) -> bool {
    mine.at == theirs.at
        && mine.is_first != theirs.is_first
        && (mine.kind != Relation::Equality || mine.value.varies() || theirs.value.varies())
}
