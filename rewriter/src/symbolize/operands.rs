//! Decides the address operands, one function at a time.

use foldhash::{HashMap, HashSet};
use rayon::prelude::*;

use super::demands::{Kind, Study};
use super::owners::{Fate, Fates, Owners};
use super::sites::Site;
use super::translation::{Translations, Translator};
use super::{Decision, Doubt, Input, Tier};
use crate::input::program::Body;
use crate::ir::{Op, Usage, UseKind};

/// The decisions, and the instructions that convert addresses at run time, sorted.
pub fn decide(input: &Input) -> (Vec<Decision>, Translations) {
    let ir = input.ir;
    let mut bodies = Vec::from_iter(ir.code.parts.iter().filter_map(|it| ir.body_at(it.start)));
    bodies.sort_by_key(|it| it.entry);
    bodies.dedup_by_key(|it| it.entry);
    let (decisions, translations): (Vec<_>, Vec<_>) =
        bodies.into_par_iter().map(|body| in_body(input, body)).unzip();
    let mut all = Translations::default();
    for Translations { sites, loops } in translations {
        all.sites.extend(sites);
        all.loops.extend(loops);
    }
    all.sites.sort_by_key(|it| it.site);
    (decisions.into_iter().flatten().collect(), all)
}

fn in_body(input: &Input, body: &Body) -> (Vec<Decision>, Translations) {
    let (ir, code) = (input.ir, input.ir.code);
    let is_own = |it: &&std::ops::Range<u64>| ir.entry_of(it.start) == Some(body.entry);
    let indices = body.ranges.iter().filter(is_own);
    let indices =
        indices.flat_map(|it| code.first_operand_from(it.start)..code.first_operand_from(it.end));
    let (mut decisions, mut sites) = (Vec::new(), Vec::new());
    for site in indices.map(|index| Site::of_operand(ir, index)) {
        match input.given(site) {
            Some(decision) if decision.fate.is_none() && site.is_direct() => {}
            Some(decision) => decisions.push(decision),
            None => sites.push(site),
        }
    }
    // The larger code models work out the GOT's address, and add distances to that.
    if sites
        .iter()
        .chain(decisions.iter().map(|it| &it.site))
        .any(|it| it.usage == Some(Usage::GotOffset))
    {
        let is_base = |it: &Site| {
            code.got_base == Some(it.target)
                || body.ranges.iter().any(|range| range.contains(&it.target))
        };
        sites.retain(|it| it.usage != Some(Usage::Materialise) || !is_base(it));
    }
    if sites.is_empty() {
        return (decisions, Translations::default());
    }
    let nameable = input.nameable_at(body.entry);
    if !nameable.has_moving_array && !sites.iter().any(|it| input.storage.is_near(it.target)) {
        return (decisions, Translations::default());
    }

    let function = ir.function_for_now(body);
    let mut studies = Vec::new();
    for site in &sites {
        let owners = Owners { input, nameable: &nameable, site };
        let field = site
            .operand
            .and_then(|it| Some((function.find(site.at, |node| node.op == Op::Field(it))?, it)));
        match field {
            Some((source, operand)) => studies.push(Study::new(owners, &function, source, operand)),
            // It is prefetched, or never reached.
            None => decisions.push(Decision::new(
                *site,
                input.storage.block_at(site.target),
                Tier::Proved,
                None,
            )),
        }
    }
    // Two constants in one variable that meet at run time are addresses: numbers would be folded.
    let mut addresses = HashSet::default();
    for study in &studies {
        let cell = study.owners.natural().map(|it| study.owners.cell(it));
        let Some(range) = cell.filter(|it| it.variable.is_some()).map(|it| &it.range) else {
            continue;
        };
        let is_inside = |&&it: &&u32| {
            Some(it) != study.owners.site.operand
                && (range.start..=range.end).contains(&code.operands[it as usize].target)
        };
        addresses.extend(
            study
                .links
                .iter()
                .filter(is_inside)
                .flat_map(|&it| [Some(it), study.owners.site.operand]),
        );
    }
    for study in studies.iter_mut().filter(|it| !it.fates().stay()) {
        study.narrow();
        if !addresses.contains(&study.owners.site.operand) {
            study.read_as_number_or_address();
        }
    }
    let given = Vec::from_iter(
        decisions.iter().filter(|it| !it.site.is_direct()).map(|it| (it.site.operand, it.fate)),
    );
    let mut translator = Translator::new(input, &function);
    for mut group in linked(studies) {
        let links = group.iter().flat_map(|it| &it.links);
        let pinned = Fates::of(
            links.filter_map(|&it| Some(given.iter().find(|given| given.0 == Some(it))?.1)),
        );
        decisions.extend(settle(&mut group, pinned, &mut translator));
    }
    (decisions, translator.finish())
}

/// Sorts the studies into groups that are compared with each other.
fn linked(studies: Vec<Study>) -> Vec<Vec<Study>> {
    let mut leaders = Vec::from_iter(0..studies.len());
    let positions = HashMap::from_iter(studies.iter().map(|it| it.owners.site.operand).zip(0..));
    let root = |leaders: &[usize], mut it: usize| {
        while leaders[it] != it {
            it = leaders[it];
        }
        it
    };
    for (index, study) in studies.iter().enumerate() {
        for &link in &study.links {
            if let Some(&other) = positions.get(&Some(link)) {
                let (a, b) = (root(&leaders, index), root(&leaders, other));
                leaders[a.max(b)] = a.min(b);
            }
        }
    }
    let mut groups = Vec::from_iter(studies.iter().map(|_| Vec::new()));
    studies.into_iter().enumerate().for_each(|(index, it)| groups[root(&leaders, index)].push(it));
    groups.retain(|it| !it.is_empty());
    groups
}

/// Gives one group one fate, or leaves it to run time. `pinned` is the fate of the operands that
/// it is linked to and that were decided beforehand.
fn settle(group: &mut [Study], pinned: Fates, translator: &mut Translator) -> Vec<Decision> {
    let all = |group: &[Study]| group.iter().fold(pinned, |all, it| all.or(it.fates()));
    if is_empty_range(group) {
        return Vec::new();
    }
    if all(group) == Fates::Many {
        let demands = group.iter().flat_map(|it| &it.demands);
        let sure = demands.filter(|it| it.kind == Kind::Access && it.fates != Fates::Many);
        let known = sure.fold(pinned, |all, it| all.or(it.fates));
        group.iter_mut().for_each(|it| it.settle_escapes(known));
    }
    let fates = all(group);
    let natural = |study: &Study| study.owners.fate(study.owners.natural());
    let decision =
        |it: &Study, fate, tier, doubt| Decision::new(*it.owners.site, fate, tier, doubt);
    let decide_all = |fate: &dyn Fn(&Study) -> Fate| {
        Vec::from_iter(
            group
                .iter()
                .map(|it| decision(it, fate(it), Tier::Proved, it.doubt_if(fate(it).is_some()))),
        )
    };
    match (fates, pinned) {
        (Fates::One(fate), _) | (_, Fates::One(fate @ Some(_))) => decide_all(&|_| fate),
        // Nothing sees the difference, so long as linked operands keep theirs.
        (Fates::None, _) if group.len() > 1 => {
            let lowest = group.iter().min_by_key(|it| it.owners.site.target).and_then(natural);
            decide_all(&|_| lowest)
        }
        (Fates::None, _) => decide_all(&|it| {
            let is_dead = it.demands.is_empty() && !it.trace.uses.is_empty();
            natural(it).filter(|_| is_start(it) || !is_dead && !it.owners.site.may_be_number)
        }),
        _ if pinned.stay() && translator.add(group) => {
            let likely = |it: &Study| match it.fates() {
                Fates::One(fate) => fate,
                _ => natural(it),
            };
            let tested = |it| Decision {
                is_translated: true,
                ..decision(it, likely(it), Tier::Tested, it.doubt_if(true))
            };
            group.iter().map(tested).collect()
        }
        _ => group.iter().map(|it| guess(it, group)).collect(),
    }
}

/// Whether these are the two ends of an empty table that the linker made, as in the start-up code:
/// equal addresses that are only compared with each other, and perhaps left in a register.
fn is_empty_range(group: &[Study]) -> bool {
    let [first, second] = group else { return false };
    let is_idle = |study: &Study| {
        study.demands.iter().all(|it| {
            let (user, value) = (it.usage.user, it.usage.input.value);
            let is_leftover =
                it.usage.kind == UseKind::Return && !study.function.is_only_for(user, value);
            is_leftover
                || it.kind == Kind::Link
                    && study.owners.input.ir.constant(study.function, value).is_some()
        })
    };
    first.owners.site.target == second.owners.site.target && is_idle(first) && is_idle(second)
}

fn is_start(study: &Study) -> bool {
    let owners = study.owners;
    owners.natural().is_some_and(|it| owners.cell(it).range.start == owners.site.target)
}

/// For a site whose uses cannot all be converted: the fate that they show most clearly.
fn guess(study: &Study, group: &[Study]) -> Decision {
    let owners = study.owners;
    let shown = |it: &Study| {
        let accesses = it.demands.iter().filter(|it| it.kind == Kind::Access);
        accesses
            .filter_map(|it| it.bounds.range.exact())
            .map(|it| owners.input.storage.position(it as u64))
            .next()
    };
    let shown = shown(study).or_else(|| group.iter().find_map(shown));
    // An address inside one variable, and within an element of the next, is taken to lead that one.
    let target = owners.site.target;
    let led = owners
        .candidates(target)
        .unusual
        .into_iter()
        .find(|&it| owners.cell(it).range.start > target);
    let chosen = shown.filter(|&it| it < owners.input.storage.cells.len());
    let chosen = chosen.or(led.filter(|_| !is_start(study))).or(owners.natural());
    let fate = owners.fate(chosen);
    let bounds = study.demands.iter().map(|it| &it.bounds);
    let rivals = bounds.flat_map(|it| owners.moving(it).take(2).chain(owners.staying(it)));
    let rival = { rivals }.find(|&it| owners.cell(it).block != fate);
    let doubt =
        (rival.is_some() || fate.is_some()).then_some(Doubt { chosen, rival, is_even: false });
    Decision::new(*owners.site, fate, Tier::Proved, doubt)
}
