//! The code that builds a partition's C++ globals before `main`.
//!
//! `std::string token = read_token();` is one declaration to its author, but the compiler puts its
//! second half in a function that serves the whole unit. That function has no rights, and giving it
//! any would hand them to every other global's constructor. So only the declaration's own lines get
//! them, with the partition's heap for what the object allocates.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use anyhow::Result;
use polytope_abi::rights::{Access, Effect, Exchange, Heap, PartitionId, Rights, Steering};

use super::Assigner;
use super::regions::Layer;
use crate::input::program::{Body, Function, SourceLine, SourceMap};
use crate::resolve::{FunctionRules, Placement, placement_at};

/// What the names of the functions start with that construct a unit's globals.
const CONSTRUCTING: [&str; 3] =
    ["_GLOBAL__sub_I_", "__static_initialization_and_destruction_", "__cxx_global_var_init"];
/// The same for those that destroy one global array.
const DESTROYING: [&str; 2] = ["__tcf_", "__cxx_global_array_dtor"];

fn is_among(function: &Function, prefixes: &[&str]) -> bool {
    prefixes.iter().any(|prefix| function.name.starts_with(prefix))
}

/// An instruction of a constructing function.
struct Step {
    range: Range<u64>,
    /// The line of the declaration that it serves.
    line: SourceLine,
    /// How deep that function is inlined here.
    depth: u32,
}

impl Assigner<'_> {
    /// A layer for each instruction that constructs or destroys a variable in `data`.
    pub(super) fn initialiser_layers(
        &self,
        data: &[Placement],
        functions: &FunctionRules,
    ) -> Result<Vec<Layer>> {
        let mut layers = Vec::new();
        let mut hosts = Vec::new();
        for (id, function) in self.program.all_functions() {
            let is_constructing = is_among(function, &CONSTRUCTING);
            if !is_constructing && !is_among(function, &DESTROYING) || functions.is_named(id) {
                continue;
            }
            for body in &function.bodies {
                let mut used = body.ranges.iter().flat_map(|range| self.used_in(range, data));
                let Some(closed) = used.find(|it| {
                    functions.partition(id) != Some(it.partition)
                        && self.policy.partitions[it.partition.index()].default < Access::ReadWrite
                }) else {
                    continue;
                };
                if is_constructing {
                    hosts.push(body);
                } else {
                    let effect = self.initialising(closed.partition);
                    let layer = |range| Layer { range, level: 1, effect };
                    layers.extend(body.ranges.iter().cloned().map(layer));
                }
            }
        }
        if !hosts.is_empty() {
            let (map, declarations) = (self.program.source_map()?, self.declarations(data));
            for host in hosts {
                layers.extend(self.layers_in(&self.steps(host, &map), data, &declarations));
            }
        }
        Ok(layers)
    }

    fn initialising(&self, partition: PartitionId) -> Effect {
        let steering = match self.policy.partitions[partition.index()].private_heap {
            true => Steering::Rule(Heap::Private(partition)),
            false => Steering::Keep,
        };
        let grants = Rights::only(partition, Access::ReadWrite);
        Effect { grants, steering, exchange: Exchange::Keep }
    }

    /// The placements whose addresses the instructions in `range` take, perhaps from the GOT.
    fn used_in<'d>(
        &self,
        range: &Range<u64>,
        data: &'d [Placement],
    ) -> impl Iterator<Item = &'d Placement> {
        self.code.operands_in(range).iter().filter_map(move |operand| {
            placement_at(data, operand.target)
                .or_else(|| placement_at(data, self.toolchain.in_got_slot(operand.target)?))
        })
    }

    /// The lines on which something is declared, each with the partition of all that is, if any.
    fn declarations(&self, data: &[Placement]) -> BTreeMap<SourceLine, Option<PartitionId>> {
        let program = self.program;
        let mut lines = BTreeMap::new();
        for variable in program.variables.iter().filter(|it| it.function.is_none()) {
            let placement = variable.pieces.first().and_then(|it| placement_at(data, it.start));
            let owner = placement.map(|it| it.partition);
            if let Some(line) = program.source_line(&variable.details) {
                let known = lines.entry(line).or_insert(owner);
                *known = known.filter(|_| *known == owner);
            }
        }
        lines
    }

    fn steps(&self, host: &Body, map: &SourceMap) -> Vec<Step> {
        let mut steps: Vec<Step> = Vec::new();
        for instruction in
            host.ranges.iter().flat_map(|it| self.code.instructions(self.ir.elf, it.clone()))
        {
            let frames = map.frames(instruction.ip());
            let is_constructing = |id| is_among(self.program.function(id), &CONSTRUCTING);
            let Some(index) = frames.iter().position(|it| is_constructing(it.function)) else {
                continue;
            };
            let before = || steps.last().map(|it| it.line.clone());
            if let Some(line) = frames[index].line.clone().or_else(before) {
                let depth = (frames.len() - 1 - index) as u32;
                steps.push(Step { range: instruction.ip()..instruction.next_ip(), line, depth });
            }
        }
        steps
    }

    /// A declaration runs from its first line to the last one, before the next declaration, that
    /// takes its variable's address.
    fn layers_in(
        &self,
        steps: &[Step],
        data: &[Placement],
        declarations: &BTreeMap<SourceLine, Option<PartitionId>>,
    ) -> Vec<Layer> {
        let declaration = |step: &Step| {
            let (first, owner) = declarations.range(..=&step.line).next_back()?;
            Some((first, owner.filter(|_| first.path == step.line.path)?))
        };
        let mut last_lines = HashMap::new();
        for step in steps {
            let Some((first, _)) = declaration(step) else { continue };
            let is_declared_here = |placement: &Placement| {
                let variable = placement.variable.map(|id| self.program.variable(id));
                variable.and_then(|it| self.program.source_line(&it.details)).as_ref()
                    == Some(first)
            };
            if self.used_in(&step.range, data).any(is_declared_here) {
                let last = last_lines.entry(first).or_default();
                *last = step.line.line.max(*last);
            }
        }
        let layer = |step: &Step| {
            let (first, partition) = declaration(step)?;
            let (range, effect) = (step.range.clone(), self.initialising(partition));
            let level = 2 * step.depth + 1;
            (step.line.line <= *last_lines.get(first)?).then_some(Layer { range, level, effect })
        };
        steps.iter().filter_map(layer).collect()
    }
}
