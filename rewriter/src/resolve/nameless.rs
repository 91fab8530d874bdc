//! What `rest` takes from a file without symbols: code known only by its unwind entries and
//! branches, and data known only by its section.

use std::collections::BTreeMap;
use std::ops::Range;

use iced_x86::Register;
use polytope_abi::rights::Effect;

use super::{CodeRule, Resolver, unwind_slots};
use crate::input::program::{Body, coalesce};
use crate::ir::FrameRule;

/// The sections that hold ordinary variables.
const DATA_SECTIONS: [&str; 4] = [".data", ".bss", ".ldata", ".lbss"];

/// How control reaches one part of the code.
#[derive(Clone, Default)]
struct Arrivals {
    /// Whether its start is called or has its address taken.
    is_entered: bool,
    /// The first other part that jumps into it.
    jumper: Option<usize>,
    /// Whether further parts do.
    has_other_jumpers: bool,
}

impl Resolver<'_> {
    /// Adds the code that belongs to no known function to the partition that takes the rest.
    pub(super) fn add_nameless_code(&self, rules: &mut BTreeMap<u64, CodeRule>) {
        let Some((rest, _)) = self.rest() else { return };
        let parts = &self.code.parts;
        let mut known: Vec<_> =
            self.program.functions.iter().flat_map(|it| &it.bodies).map(|it| it.entry).collect();
        known.sort_unstable();
        // The entry of the body that each part belongs to.
        let mut owners: Vec<Option<u64>> = (parts.iter())
            .map(|part| {
                let is_own = known.binary_search(&part.start).is_ok()
                    || self.toolchain.is_plumbing_at(part.start)
                    || self.own_malloc.runs(part.start);
                self.program
                    .body_at(part.start)
                    .map(|body| body.entry)
                    .or(is_own.then_some(part.start))
            })
            .collect();
        let mut pending: Vec<_> =
            (0..parts.len()).filter(|&index| owners[index].is_none()).collect();
        if pending.is_empty() {
            return;
        }

        let mut arrivals = self.arrivals();
        // Even if nothing calls it, a function and its cold part, which lies lower, jump to each other.
        for index in 0..parts.len() {
            let partner = arrivals[index].jumper.filter(|&it| arrivals[it].jumper == Some(index));
            arrivals[index].is_entered |= partner
                .is_some_and(|it| it < index && owners[it].is_none() && !arrivals[it].is_entered);
        }
        let effect = Effect::enter(rest);
        pending.retain(|&index| {
            let Arrivals { is_entered, jumper, has_other_jumpers } = arrivals[index];
            let is_foreign =
                |entry| rules.get(&entry).is_some_and(|rule: &CodeRule| rule.effect != effect);
            let is_function = (is_entered
                || jumper.is_none()
                || has_other_jumpers
                || jumper.and_then(|it| owners[it]).is_some_and(is_foreign))
                && self.can_start_a_function(&parts[index]);
            if is_function {
                let body = Body { entry: parts[index].start, ranges: vec![parts[index].clone()] };
                owners[index] = Some(body.entry);
                rules.insert(
                    body.entry,
                    CodeRule { function: None, body, effect, regions: Vec::new() },
                );
            }
            !is_function
        });
        // What is left is only jumped to, so it is a cold part of whatever jumps there.
        for index in pending {
            let chain = std::iter::successors(Some(index), |&part| arrivals[part].jumper);
            owners[index] = chain.take(CHAIN_LIMIT).find_map(|part| owners[part]);
            if let Some(rule) = owners[index].and_then(|entry| rules.get_mut(&entry)) {
                let position = rule.body.ranges.partition_point(|it| it.start < parts[index].start);
                rule.body.ranges.insert(position, parts[index].clone());
            }
        }
    }

    fn arrivals(&self) -> Vec<Arrivals> {
        let code = self.code;
        let mut arrivals = vec![Arrivals::default(); code.parts.len()];
        let calls = code.branches.iter().filter(|branch| branch.is_call).map(|call| call.target);
        for target in calls.chain(code.address_taken(self.elf)) {
            if let Ok(index) = code.parts.binary_search_by_key(&target, |part| part.start) {
                arrivals[index].is_entered = true;
            }
        }
        for jump in code.branches.iter().filter(|branch| !branch.is_call) {
            if let Some((from, to)) = code.part_index(jump.site).zip(code.part_index(jump.target)) {
                arrivals[to].has_other_jumpers |= *arrivals[to].jumper.get_or_insert(from) != from;
            }
        }
        arrivals
    }

    /// A jump table can lead into a cold part, but there the function's frame already exists.
    fn can_start_a_function(&self, part: &Range<u64>) -> bool {
        let rows = self.code.frame_rows(self.elf, part.start..part.start + 1);
        rows.iter()
            .all(|row| matches!(row.rule, FrameRule::Offset(Register::RSP, 8) | FrameRule::Unknown))
    }

    /// Whether `range` is in one of the sections that [`Self::nameless_data`] draws on.
    pub(super) fn is_plain_data(&self, range: &Range<u64>) -> bool {
        self.elf
            .section_at(range.start)
            .is_some_and(|section| DATA_SECTIONS.contains(&&*section.name))
    }

    /// The ordinary writable data, less `staying` and what the loader and the unwinder use.
    pub(super) fn nameless_data(&self, mut staying: Vec<Range<u64>>) -> Vec<Range<u64>> {
        staying.extend(self.copied());
        staying.extend(
            unwind_slots::find(self.elf).into_iter().map(|slot| slot..slot.saturating_add(8)),
        );
        let staying = coalesce(staying);
        let sections = self.elf.sections.iter().filter(|section| {
            DATA_SECTIONS.contains(&&*section.name) && self.toolchain.is_writable(&section.range())
        });
        let mut runs = Vec::new();
        for section in sections {
            let Range { mut start, end } = section.range();
            for hole in staying.iter().filter(|hole| hole.start < end) {
                runs.push(start..hole.start);
                start = start.max(hole.end);
            }
            runs.push(start..end);
        }
        runs.retain(|run| !run.is_empty());
        runs
    }
}

/// How many cold parts or tail calls in a row are followed back to their function.
const CHAIN_LIMIT: usize = 64;
