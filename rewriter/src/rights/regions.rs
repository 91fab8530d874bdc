//! Finds the runs of instructions whose rights differ from those of the body around them.
//!
//! An instruction inside inlined code stands for a stack of calls that never happen. Its rights
//! are what those calls would have produced: the host's effect, any line rule on the line that
//! "calls" the first copy, that copy's effect, and so on inwards to the instruction's own line.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::Result;
use polytope_abi::rights::{Effect, Steering};

use super::Assigner;
use crate::input::program::{FunctionId, Program, coalesce};
use crate::resolve::{CodeRule, FunctionRules, LineRule, Region, function_around};

/// One effect over one run of instructions.
#[derive(Clone, Debug)]
pub struct Layer {
    pub range: Range<u64>,
    /// Lower levels apply first: `2 * depth` for a copy, one less for the line that calls it.
    pub level: u32,
    pub effect: Effect,
}

impl From<&LineRule> for Layer {
    fn from(LineRule { span, effect }: &LineRule) -> Self {
        let level = span.call_depth.map_or(u32::MAX, |depth| 2 * depth - 1);
        Self { range: span.range.clone(), level, effect: *effect }
    }
}

impl Assigner<'_> {
    /// A layer for each inlined copy of a function that has an effect.
    pub(super) fn inlined_layers(&self, functions: &FunctionRules) -> Result<Vec<Layer>> {
        let copies =
            self.program.inlined_copies(|id| functions.inlined_effect(id) != Effect::NONE)?;
        let layers = copies.into_iter().flat_map(|copy| {
            let (level, effect) = (2 * copy.depth, functions.inlined_effect(copy.function));
            let only_steers = Effect { steering: Steering::Keep, ..effect } == Effect::NONE;
            (copy.ranges.into_iter())
                .filter(move |range| !only_steers || self.may_allocate(range))
                .map(move |range| Layer { range, level, effect })
        });
        Ok(layers.collect())
    }

    /// Adds what the policy says of single instructions. An address is exact, so this comes last.
    pub(super) fn add_sites(&self, sites: &[Region], rules: &mut Vec<CodeRule>) {
        for site in sites {
            let Some(body) = function_around(self.ir, site.range.start) else { continue };
            let found = rules.binary_search_by_key(&body.entry, |rule| rule.body.entry);
            let index = found.unwrap_or_else(|index| {
                let function = self.program.function_at(body.entry);
                rules.insert(
                    index,
                    CodeRule {
                        function,
                        body: body.clone(),
                        effect: Effect::NONE,
                        regions: Vec::new(),
                    },
                );
                index
            });
            let rule = &mut rules[index];
            rule.body.ranges = coalesce([&rule.body.ranges[..], &body.ranges].concat());
            let effect = rule.effect_at(site.range.start).then(site.effect);
            overlay(&mut rule.regions, Region { range: site.range.clone(), effect });
        }
    }

    /// Whether the instructions can leave for another function. No heap matters to the others.
    fn may_allocate(&self, range: &Range<u64>) -> bool {
        !self.code.branches_in(range).is_empty() || !self.ir.calls_in(range).is_empty()
    }
}

/// Groups layers by the entry of the body that they lie in, cutting them at its edges.
pub fn by_host(program: &Program, layers: Vec<Layer>) -> BTreeMap<u64, (FunctionId, Vec<Layer>)> {
    let mut hosts: BTreeMap<_, (_, Vec<_>)> = BTreeMap::new();
    for layer in layers {
        for (range, function) in program.functions_in(&layer.range) {
            if let Some(body) = program.body_at(range.start) {
                let host = hosts.entry(body.entry).or_insert((function, Vec::new()));
                host.1.push(Layer { range, ..layer });
            }
        }
    }
    hosts
}

/// Composes overlapping layers into sorted, disjoint regions whose effect is not `base`.
pub fn flatten(base: Effect, layers: &mut [Layer]) -> Vec<Region> {
    layers.sort_by_key(|layer| layer.range.start);
    let mut edges: Vec<_> = layers.iter().flat_map(|it| [it.range.start, it.range.end]).collect();
    edges.sort_unstable();
    edges.dedup();
    let mut waiting = layers.iter().peekable();
    let mut active: Vec<&Layer> = Vec::new();
    let mut regions: Vec<Region> = Vec::new();
    for edge in edges.windows(2) {
        let range = edge[0]..edge[1];
        while let Some(layer) = waiting.next_if(|layer| layer.range.start <= range.start) {
            active.insert(active.partition_point(|it| it.level <= layer.level), layer);
        }
        active.retain(|layer| layer.range.end > range.start);
        let effect = active.iter().fold(base, |outer, layer| outer.then(layer.effect));
        match regions.last_mut() {
            _ if effect == base => {}
            Some(last) if last.effect == effect && last.range.end == range.start => {
                last.range.end = range.end
            }
            _ => regions.push(Region { range, effect }),
        }
    }
    regions
}

/// Puts `top` among sorted, disjoint regions, in place of what it covers.
pub fn overlay(regions: &mut Vec<Region>, top: Region) {
    let first = regions.partition_point(|it| it.range.end <= top.range.start);
    let last = regions.partition_point(|it| it.range.start < top.range.end);
    let rest = |region: Option<&Region>, cut: fn(&Range<u64>, &Range<u64>) -> Range<u64>| {
        let region = region.map(|it| Region { range: cut(&it.range, &top.range), ..*it });
        region.filter(|it| !it.range.is_empty())
    };
    let before = rest(regions[first..last].first(), |old, top| old.start..top.start);
    let after = rest(regions[first..last].last(), |old, top| top.end..old.end);
    regions.splice(first..last, before.into_iter().chain([top]).chain(after));
}

#[cfg(test)]
mod tests {
    use polytope_abi::rights::{Access, PartitionId, Rights};
    use proptest::prelude::*;

    use super::*;

    fn effect() -> impl Strategy<Value = Effect> {
        (0..3u8, any::<bool>()).prop_map(|(partition, enters)| match enters {
            true => Effect::enter(PartitionId(partition)),
            false => Effect {
                grants: Rights::only(PartitionId(partition), Access::Read),
                ..Effect::NONE
            },
        })
    }

    proptest! {
        #![proptest_config(crate::policy::tests::seeded())]

        #[test]
        fn every_address_gets_its_layers_from_the_outside_in(
            base in effect(),
            parts in prop::collection::vec((0..30u64, 0..12u64, effect()), 0..8),
        ) {
            let layer = |(level, (start, length, effect))| Layer { range: start..start + length, level, effect };
            let layers: Vec<_> = (0..).zip(parts).map(layer).collect();
            let regions = flatten(base, &mut layers.clone());
            prop_assert!(regions.windows(2).all(|pair| pair[0].range.end <= pair[1].range.start));
            for address in 0..45 {
                let covering = layers.iter().filter(|layer| layer.range.contains(&address));
                let expected = covering.fold(base, |outer, layer| outer.then(layer.effect));
                let found = regions.iter().find(|region| region.range.contains(&address));
                prop_assert_eq!(found.map(|it| it.effect), Some(expected).filter(|it| *it != base));
            }
        }

        #[test]
        fn the_last_overlay_holds(layers in prop::collection::vec((0..30u64, 1..9u64, effect()), 0..9)) {
            let (mut regions, mut model) = (Vec::new(), [None; 40]);
            for (start, length, effect) in layers {
                overlay(&mut regions, Region { range: start..start + length, effect });
                model[start as usize..][..length as usize].fill(Some(effect));
            }
            prop_assert!(regions.windows(2).all(|pair| pair[0].range.end <= pair[1].range.start));
            for (address, expected) in (0..).zip(model) {
                let found = regions.iter().find(|region| region.range.contains(&address));
                prop_assert_eq!(found.map(|it| it.effect), expected);
            }
        }
    }
}
