//! Chooses which instructions leave their place.
//!
//! A function keeps its address, so a pointer to it must find a jump to the gate there. Usually
//! only the instructions under that jump move. The whole body is copied if something branches in
//! among them, or if rights change inside it. An instruction whose operands are converted at run
//! time leaves in the same way, with as few others as make room for the jump.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use anyhow::{Context, Result};
use rayon::prelude::*;

use super::Input;
use super::patches::JUMP_SIZE;
use crate::arch::{Decoded, Instruction};
use crate::input::program::{Body, coalesce};
use crate::ir::Branch;

/// Instructions that are copied into the gates' section.
pub struct Extent {
    /// An index into the plan's functions, if this one has a gate.
    pub gated: Option<usize>,
    pub entry: u64,
    /// Sorted.
    pub ranges: Vec<Range<u64>>,
    /// The other addresses where control can still arrive in the original, sorted.
    pub pins: Vec<Pin>,
    /// Whether its indirect branches are checked.
    pub is_checked: bool,
    pub is_whole: bool,
}

impl Extent {
    /// A piece of a function, without a gate or checked branches.
    pub fn plain(ranges: Vec<Range<u64>>) -> Self {
        let (entry, pins) = (ranges[0].start, Vec::new());
        Self { gated: None, entry, ranges, pins, is_checked: false, is_whole: false }
    }
}

/// An address that must keep working.
#[derive(Clone, Copy)]
pub struct Pin {
    pub address: u64,
    /// Whether only the function's own indirect jumps lead there.
    pub is_case: bool,
}

/// The extents, sorted by entry. The bodies around `forced` are copied whole.
pub fn choose(input: &Input, forced: &[u64]) -> Result<Vec<Extent>> {
    let Input { code, plan, analysis, .. } = *input;
    let checked = BTreeSet::from_iter(plan.checked.iter().map(|body| body.entry));
    let gated_at = |entry| plan.functions.binary_search_by_key(&entry, |it| it.body.entry).ok();
    let mut whole: BTreeMap<u64, Body> =
        plan.checked.iter().map(|it| (it.entry, it.clone())).collect();
    let ranges =
        plan.functions.iter().flat_map(|it| it.body.ranges.iter().map(move |range| (range, it)));
    let by_start = BTreeMap::from_iter(ranges.map(|(range, it)| (range.start, it)));
    let body_around = |address| {
        let own = input.ir().entry_of(address).and_then(gated_at).map(|it| &plan.functions[it]);
        let before = by_start.range(..=address).next_back().map(|it| *it.1);
        let gated = own.into_iter().chain(before).find(|it| it.contains(address));
        gated.map(|it| &it.body).or_else(|| input.ir().body_at(address))
    };
    whole.extend(forced.iter().filter_map(|&it| body_around(it)).map(|it| (it.entry, it.clone())));
    let mut translated: BTreeMap<u64, (&Body, Vec<_>)> = BTreeMap::new();
    for translation in &analysis.translations {
        let body =
            body_around(translation.site).context("internal error: a site is in no function")?;
        translated
            .entry(body.entry)
            .or_insert((body, Vec::new()))
            .1
            .push(translation.window.clone());
    }
    let hosts = plan.functions.iter().filter(|function| function.is_host());
    whole.extend(hosts.map(|host| (host.body.entry, host.body.clone())));

    // A short jump cannot be pointed at a gate, so it must find one at the entry.
    let mut patched =
        BTreeSet::from_iter(plan.crossings().filter(|it| it.branch.is_short).map(|it| it.callee));
    patched
        .extend((0..plan.functions.len()).filter(|&index| plan.functions[index].is_address_taken));
    let patched = patched.into_iter().map(|index| &plan.functions[index].body);
    let patched = BTreeMap::from_iter(patched.map(|body| (body.entry, body)));
    let mut bodies = patched.clone();
    bodies.extend(translated.iter().map(|(&entry, it)| (entry, it.0)));
    bodies.extend(whole.iter().map(|(&entry, body)| (entry, body)));
    if bodies.is_empty() {
        return Ok(Vec::new());
    }

    let mut arrivals: Vec<&Branch> =
        code.branches.iter().filter(|it| !it.is_call || gated_at(it.target).is_none()).collect();
    arrivals.par_sort_unstable_by_key(|branch| (branch.target, branch.site));
    let taken = code.address_taken(input.elf);
    let extents_of = |body: &Body| -> Result<Vec<Extent>> {
        let (entry, ranges) = (body.entry, coalesce(body.ranges.clone()));
        let pins = pins(input, entry, &ranges, &arrivals, &taken)?;
        let (gated, is_checked) = (gated_at(entry), checked.contains(&entry));
        let all = Extent { gated, entry, ranges, pins, is_checked, is_whole: true };
        if whole.contains_key(&entry) {
            return Ok(vec![all]);
        }
        let prologue = patched.contains_key(&entry).then(|| prologue(input, &all)).transpose()?;
        let windows = translated.get(&entry).map_or(&[][..], |it| &it.1);
        Ok(pieces(&all, prologue, windows).unwrap_or_else(|| vec![all]))
    };
    let extents: Vec<_> = bodies.into_par_iter().map(|it| extents_of(it.1)).collect();
    let mut extents =
        Vec::from_iter(extents.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten());
    extents.sort_by_key(|extent| extent.entry);
    Ok(extents)
}

fn pins(
    input: &Input,
    entry: u64,
    ranges: &[Range<u64>],
    arrivals: &[&Branch],
    taken: &[u64],
) -> Result<Vec<Pin>> {
    let Input { elf, program, code, .. } = *input;
    let is_inside = |address: &u64| ranges.iter().any(|range| range.contains(address));
    let into = |range: &Range<u64>| {
        let rest = &arrivals[arrivals.partition_point(|it| it.target < range.start)..];
        &rest[..rest.partition_point(|it| it.target < range.end)]
    };
    let foreign: Vec<&Branch> =
        ranges.iter().flat_map(into).copied().filter(|it| !is_inside(&it.site)).collect();

    // Without names, a function's other parts are known only by the jumps between them, and
    // their jump tables and exception tables may lead here.
    let leaving = ranges.iter().flat_map(|range| code.branches_in(range));
    let jumps = foreign.iter().filter(|it| !it.is_call).map(|it| it.site);
    let neighbours = jumps.chain(leaving.filter(|it| !it.is_call).map(|it| it.target));
    let neighbours = neighbours
        .filter(|&it| program.function_at(it).is_none() && code.plt_slot(elf, it).is_none());
    let family = coalesce(
        neighbours.filter_map(|it| code.part_at(it)).chain(ranges.iter().cloned()).collect(),
    );

    let mut pins = BTreeMap::new();
    let is_alone = family == ranges;
    for range in ranges {
        let rest = &taken[taken.partition_point(|&it| it < range.start)..];
        let named = &rest[..rest.partition_point(|&it| it < range.end)];
        if named.iter().any(|&it| it != entry) {
            let starts = code.instructions(elf, range.clone()).into_iter().map(|it| it.ip());
            pins.extend(starts.filter(|it| named.binary_search(it).is_ok()).map(|it| (it, false)));
        }
    }
    pins.extend(code.indirect_targets(elf, &family).into_iter().map(|it| (it, is_alone)));
    pins.extend(code.landing_pads(elf, &family)?.into_iter().map(|it| (it, false)));
    pins.extend(foreign.iter().map(|branch| (branch.target, false)));
    // Another symbol inside the body is another way in.
    let parts = ranges.iter().flat_map(|range| {
        let rest = &code.parts[code.parts.partition_point(|it| it.start <= range.start)..];
        rest.iter().take_while(|part| part.start < range.end)
    });
    pins.extend(parts.map(|part| (part.start, false)));
    pins.retain(|address, _| *address != entry && is_inside(address));
    Ok(pins.into_iter().map(|(address, is_case)| Pin { address, is_case }).collect())
}

/// The prologue, if it must leave, and the windows, as extents. None if one of them is missing, or
/// if they get in each other's way.
fn pieces(
    all: &Extent,
    prologue: Option<Option<Range<u64>>>,
    windows: &[Option<Range<u64>>],
) -> Option<Vec<Extent>> {
    let mut merged: Vec<Range<u64>> = Vec::new();
    let mut windows = windows.iter().cloned().collect::<Option<Vec<_>>>()?;
    windows.sort_by_key(|it| it.start);
    for window in windows {
        match merged.last_mut().filter(|last| window.start < last.end) {
            Some(last) => last.end = last.end.max(window.end),
            None => merged.push(window),
        }
    }
    let prologue = prologue.map_or(Some(None), |it| it.map(Some))?;
    let is_clear = |window: &Range<u64>| {
        prologue.as_ref().is_none_or(|it| it.end <= window.start || window.end <= it.start)
            && !all.pins.iter().any(|pin| (window.start + 1..window.end).contains(&pin.address))
    };
    let piece = |range: Range<u64>, gated| Extent { gated, ..Extent::plain(vec![range]) };
    merged.iter().all(is_clear).then(|| {
        let windows = merged.iter().map(|it| piece(it.clone(), None));
        prologue.clone().map(|it| piece(it, all.gated)).into_iter().chain(windows).collect()
    })
}

/// The instructions under the entry's jump, unless something branches in among them.
fn prologue(input: &Input, whole: &Extent) -> Result<Option<Range<u64>>> {
    let Input { elf, program, code, .. } = *input;
    let entry = whole.entry;
    let part = code.part_at(entry).with_context(|| {
        format!(
            "{}: this is not code, so it cannot have a gate; list it under `shared`",
            program.locate(entry)
        )
    })?;
    let instructions = |range: &Range<u64>| code.instructions(elf, range.clone());
    let head = instructions(&(entry..part.end));
    let jump = head.first().filter(|it| it.is_landing()).map_or(entry, Instruction::next_ip);
    let end = head.iter().map(Instruction::next_ip).find(|&end| end >= jump + JUMP_SIZE);
    let prologue = entry..end.unwrap_or(part.end);

    let jumps_back = |it: &Instruction| {
        it.direct_target()
            .is_some_and(|to| prologue.contains(&to) && !(it.is_call() && to == entry))
    };
    let is_entered = whole.pins.iter().any(|pin| prologue.contains(&pin.address))
        || whole.ranges.iter().any(|range| instructions(range).iter().any(jumps_back));
    Ok((!is_entered).then_some(prologue))
}
