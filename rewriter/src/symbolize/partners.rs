//! Evidence from other sites: the pointers that a value is compared with, and those it travels with.

use std::ops::Range;

use super::facts::{Exit, Meeting, Relation, Role};
use super::judge::{Judge, Owner, Ranking, Study};
use super::sites::{Kind, Site};
use super::trace::Place;
use super::weigh::{Cost, HEARSAY_LIMIT, Shape};
use crate::ir::{Code, Usage};

/// The most that disagreeing with the pointers it is compared with can cost a site.
const PARTNER_LIMIT: Cost = 14;

/// A pointer's companion is at most this far from it, in code or in data.
const COMPANION_DISTANCE: u64 = 64;

/// How many sites elsewhere in the program are tried as partners, for each possible owner.
const STRANGER_LIMIT: usize = 12;

impl Judge<'_> {
    /// Adds what other sites say to the `ranking` that a site has by itself.
    pub(super) fn weigh_company(
        &mut self,
        site: &Site,
        study: &Study,
        is_deep: bool,
        ranking: &mut Ranking,
    ) {
        let others = self.others(site);
        self.weigh_meetings(site, study, &others, is_deep, ranking);
        // A test of an object's member, such as its type, needs no read to name a start.
        let tests_a_member = |it: &Meeting| it.kind == Relation::Equality && it.other.is_none();
        let is_unread = study.facts.accesses.is_empty()
            && !study.facts.meetings.iter().any(tests_a_member)
            && !study.facts.reaches_a_library();
        for (cost, owner) in ranking {
            let Owner::Cell(position) = *owner else { continue };
            let cell = &self.storage.cells[position];
            let names = |other: &&Site| {
                other.target != site.target
                    && (other.target == cell.range.start
                        || other.is_direct() && cell.range.contains(&other.target))
            };
            if cell.variable.is_none() || !others.iter().any(|other| names(&other)) {
                continue;
            }
            // Code that uses one variable often uses its neighbour's start too.
            let is_a_start =
                self.storage.cell_starting_at(site.target).is_some_and(|it| !it.is_padding);
            *cost -= match site.is_operand() {
                // Nothing reads through this value, so it is as likely to be the end.
                true if is_a_start && is_unread && site.target == cell.range.end => 4,
                true if is_a_start => 1,
                true => 3 + self.claim(site, position).scope().min(0),
                false => 0,
            };
            let mut starts = others.iter().filter(names);
            if site.target != cell.range.end || !self.is_array(site, position) {
                continue;
            }
            // Only by chance does a table name an array and also the literal that follows it.
            let is_nameless =
                self.storage.cell_at(site.target).is_some_and(|it| it.variable.is_none());
            if is_nameless && !site.is_operand() {
                *cost -= 10;
            } else if starts.any(|start| self.travel_together(site, study, start)) {
                *cost -= if site.is_operand() { 3 } else { 5 };
            }
        }
    }

    fn is_array(&self, site: &Site, position: usize) -> bool {
        let claim = self.claim(site, position);
        !claim.cell.is_padding
            && matches!(claim.shape(site.target), Shape::Array(_) | Shape::Opaque)
    }

    /// The other sites of the same function, or the data words just before a word.
    fn others(&self, site: &Site) -> Vec<Site> {
        if !site.is_operand() {
            let before = site.place.saturating_sub(COMPANION_DISTANCE)..site.place;
            return self.sites.words_in(self.input, before).collect();
        }
        (self.routines.function_ranges(site.at).iter())
            .flat_map(|range| self.input.code.operands_in(range))
            .map(Site::from)
            .filter(|other| other.place != site.place)
            .collect()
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
        let near = others.iter().filter(|it| !it.is_direct() && span.contains(&it.target));
        let mut witnesses: Vec<Site> = near.copied().collect();
        if is_deep {
            witnesses.extend(self.strangers(site, ranking));
        }
        let mut partners = Vec::new();
        for witness in &witnesses {
            let theirs = self.witness(witness, is_deep);
            if witness.target == site.target && are_subtracted(study, &theirs) {
                share_evidence(&theirs, ranking);
            }
            // A second copy of the same address knows nothing new, unless it has been moved.
            let is_news = |it: &&Meeting| {
                witness.target != site.target || it.value.offset != 0 && !it.value.varies()
            };
            let pairs = (study.facts.meetings.iter()).flat_map(|mine| {
                theirs.facts.meetings.iter().filter(is_news).map(move |it| (mine, it))
            });
            let limits = pairs
                .filter(|(mine, it)| implies_one_object(self.input.code, mine, it))
                .map(|(a, b)| {
                    if a.value.is_recalled || b.value.is_recalled {
                        HEARSAY_LIMIT
                    } else {
                        PARTNER_LIMIT
                    }
                });
            partners.extend(limits.max().map(|limit| (limit, witness.target, theirs.clone())));
        }
        let Some(limit) = partners.iter().map(|it| it.0).max() else { return };
        let mut regrets = vec![limit; ranking.len()];
        for (_, target, partner) in &partners {
            // What an indexed pointer is tested against is a limit, even if no step shows.
            let is_limit = site.kind == Kind::Operand(Usage::Indexed)
                && partner.facts.role() == Role::Pointer
                && partner.facts.accesses.is_empty();
            let ends_there = |owner| matches!(owner, Owner::Cell(it) if self.storage.cells[it].range.end == *target);
            let theirs = |owner| {
                let relief = if is_limit && ends_there(owner) { 4 } else { 0 };
                Some(partner.ranking.iter().find(|it| it.1 == owner)?.0 - relief)
            };
            // The two share an owner, so the partner's best counts only among those open to both.
            let shared = plausible(ranking, PARTNER_LIMIT).filter_map(|it| theirs(Owner::Cell(it)));
            let Some(best) = shared.min() else { continue };
            let best = best.min(partner.ranking[0].0 + PARTNER_LIMIT / 2);
            for (regret, &(_, owner)) in regrets.iter_mut().zip(ranking.iter()) {
                *regret = theirs(owner).map_or(limit, |it| (it - best).max(0) * 2).min(*regret);
            }
        }
        ranking.iter_mut().zip(regrets).for_each(|((cost, _), regret)| *cost += regret);
    }

    /// The sites nearest to this one, anywhere, that point into one of its plausible arrays.
    fn strangers(&self, site: &Site, ranking: &Ranking) -> Vec<Site> {
        let mut strangers = Vec::new();
        for position in plausible(ranking, PARTNER_LIMIT).take(3) {
            if !self.is_array(site, position) {
                continue;
            }
            let range = &self.storage.cells[position].range;
            let mut aiming = self.sites.aiming_at(self.input, range.start..range.end + 1).to_vec();
            aiming.retain(|other| other.target != site.target);
            aiming.sort_by_key(|other| (other.is_operand(), other.at.abs_diff(site.at)));
            strangers.extend(aiming.into_iter().take(STRANGER_LIMIT));
        }
        strangers
    }

    /// The addresses that a pointer into one of the plausible owners may have.
    fn span(&self, ranking: &Ranking) -> Range<u64> {
        const MARGIN: u64 = 4096;
        let cells = plausible(ranking, 2 * PARTNER_LIMIT);
        let ranges = cells.map(|position| self.storage.cells[position].range.clone());
        let all = ranges.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)).unwrap_or_default();
        all.start.saturating_sub(MARGIN)..all.end.saturating_add(MARGIN)
    }

    /// Whether two values go to one call or are stored side by side, as a start and an end do.
    fn travel_together(&mut self, site: &Site, study: &Study, start: &Site) -> bool {
        if !site.is_operand() {
            return self.share_a_record(site, start);
        }
        if start.is_direct() {
            return false;
        }
        let theirs = self.witness(start, false);
        let mut mine =
            study.facts.escapes.iter().filter(|it| it.depth == 0 && !it.value.is_recalled);
        let follows_theirs = |slot: &Place| match *slot {
            Place::Stack(base, offset) => {
                theirs.facts.slots.contains(&Place::Stack(base, offset.wrapping_sub(8)))
            }
            _ => false,
        };
        // A spilled pointer is used again, unlike the end of a range that is passed by address.
        let is_in_a_range =
            study.facts.accesses.is_empty() && study.facts.slots.iter().any(follows_theirs);
        is_in_a_range
            || mine.any(|mine| {
                theirs.facts.escapes.iter().any(|it| match (mine.exit, it.exit) {
                    (Exit::Call, Exit::Call) => mine.at == it.at,
                    (Exit::Store, Exit::Store) => mine.at.abs_diff(it.at) <= COMPANION_DISTANCE,
                    _ => false,
                })
            })
    }

    /// Whether two data words are members of one structure, and not rows of one table.
    fn share_a_record(&self, word: &Site, earlier: &Site) -> bool {
        let program = self.input.program;
        let holder = program.variable_at(word.place);
        let layout = holder.and_then(|it| program.layout_at(it, word.place)).unwrap_or_default();
        let is_same_row = |(array, stride): &(Range<u64>, u64)| {
            let is_pair = array.end - array.start == 16;
            let row = |place: u64| Some(place.checked_sub(array.start)? / stride);
            is_pair || row(word.place) == row(earlier.place)
        };
        holder == program.variable_at(earlier.place)
            && (holder.is_some() || word.place - earlier.place == 8)
            && layout.arrays.iter().all(is_same_row)
    }
}

/// The cells that are at most `margin` behind the best owner.
fn plausible(ranking: &Ranking, margin: Cost) -> impl Iterator<Item = usize> {
    let close = ranking.iter().take_while(move |it| it.0 <= ranking[0].0 + margin);
    close.filter_map(|&(_, owner)| match owner {
        Owner::Cell(position) => Some(position),
        Owner::Nothing => None,
    })
}

/// Whether one value is subtracted from the other, as a loop that may run no turn does.
fn are_subtracted(mine: &Study, theirs: &Study) -> bool {
    let is_plain = |it: &&Meeting| it.kind == Relation::Difference && it.value.is_origin();
    mine.facts.meetings.iter().filter(is_plain).any(|a| {
        theirs
            .facts
            .meetings
            .iter()
            .filter(is_plain)
            .any(|b| a.at == b.at && a.is_first != b.is_first)
    })
}

/// Two copies of an address that must have one owner are priced as one.
fn share_evidence(twin: &Study, ranking: &mut Ranking) {
    for (cost, owner) in ranking {
        let theirs = twin.ranking.iter().find(|it| it.1 == *owner);
        *cost += theirs.map_or(PARTNER_LIMIT, |it| (it.0 - twin.ranking[0].0).min(PARTNER_LIMIT));
    }
}

/// Whether these are the two sides of one instruction, in more than a test of identity, or the two
/// limits of one pointer.
fn implies_one_object(code: &Code, mine: &Meeting, theirs: &Meeting) -> bool {
    let ((here, my_call), (there, their_call)) = (mine.at, theirs.at);
    if my_call != their_call && my_call != 0 && their_call != 0 {
        return false;
    }
    if here == there {
        let varies = mine.value.varies() || theirs.value.varies();
        return mine.is_first != theirs.is_first && (mine.kind != Relation::Equality || varies);
    }
    [mine, theirs].iter().all(|it| it.kind == Relation::Order && !it.value.varies())
        && mine.other.is_some()
        && mine.other == theirs.other
        && here.abs_diff(there) <= COMPANION_DISTANCE
        && code.part_index(here) == code.part_index(there)
}
