//! What `rest` takes from a file without symbols: code known only by its unwind entries and
//! branches, and data known only by its section.

use std::collections::BTreeMap;
use std::ops::Range;

use polytope_abi::rights::Effect;

use super::{CodeRule, Resolver, unwind_slots};
use crate::input::program::coalesce;

/// The sections that hold ordinary variables.
const DATA_SECTIONS: [&str; 4] = [".data", ".bss", ".ldata", ".lbss"];

impl Resolver<'_> {
    /// Adds the code that belongs to no known function to the partition that takes the rest.
    pub(super) fn add_nameless_code(&self, rules: &mut BTreeMap<u64, CodeRule>) {
        let Some((rest, _)) = self.rest() else { return };
        let (ir, effect) = (self.ir(), Effect::enter(rest));
        let known = self.program.functions.iter().flat_map(|it| &it.bodies).map(|it| it.entry);
        let known = foldhash::HashSet::from_iter(known);
        let is_nameless = |start: &u64| {
            self.program.function_at(*start).is_none()
                && !known.contains(start)
                && !self.toolchain.is_plumbing_at(*start)
                && !self.own_malloc.runs(*start)
        };
        let starts = self.code.parts.iter().map(|part| part.start).filter(is_nameless);
        let bodies = starts.filter_map(|start| ir.body_at(start).filter(|it| it.entry == start));
        let (functions, fragments): (Vec<_>, Vec<_>) =
            bodies.partition(|body| self.code.can_start_a_function(self.elf, body.entry));
        for body in functions.into_iter().cloned() {
            rules
                .insert(body.entry, CodeRule { function: None, body, effect, regions: Vec::new() });
        }
        // Code that starts inside a frame is a cold fragment of whatever jumps there.
        for fragment in fragments {
            let jumper = ir.callers(fragment.entry).first().and_then(|&site| ir.entry_of(site));
            if let Some(rule) = jumper.and_then(|entry| rules.get_mut(&entry)) {
                rule.body.ranges.extend(fragment.ranges.iter().cloned());
                rule.body.ranges.sort_by_key(|range| range.start);
            }
        }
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
