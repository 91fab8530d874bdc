//! Decides which rights each instruction runs with.
//!
//! [`crate::resolve`] gives an effect to whole bodies. Inside a body, other rights hold in the
//! inlined copies of other functions and on lines with a rule ([`regions`]), in the code that
//! constructs a partition's C++ globals ([`initialisers`]), and for single accesses that an
//! optimiser took out of their function ([`displaced`]).

mod displaced;
mod helpers;
mod initialisers;
mod inlining;
mod regions;

use std::collections::BTreeMap;

use anyhow::Result;
use polytope_abi::rights::Effect;

use self::regions::Layer;
use crate::input::elf::Elf;
use crate::input::program::Program;
use crate::ir::{Code, Ir};
use crate::policy::{Diagnostics, Policy, Span};
use crate::resolve::{CodeRule, Kind, Resolved, Toolchain, sized};
use crate::warning::{self, Warning};

/// Refines the rules of whole bodies in `resolved` down to single instructions.
pub fn assign(
    mut resolved: Resolved,
    policy: &Policy,
    elf: &Elf,
    program: &Program,
    code: &Code,
) -> Result<Resolved> {
    let mut assigner = Assigner {
        policy,
        ir: Ir::new(elf, program, code),
        program,
        code,
        toolchain: Toolchain::new(elf, program, code),
        diagnostics: Diagnostics::default(),
        warnings: std::mem::take(&mut resolved.warnings),
    };
    let mut rules = assigner.add_regions(std::mem::take(&mut resolved.code), &resolved)?;
    assigner.check_inlined_copies(&resolved.functions, &rules)?;
    let mut assumptions = assigner.place_displaced_accesses(&resolved, &mut rules)?;
    assumptions.append(&mut resolved.assumptions);
    assigner.add_sites(&resolved.sites, &mut rules);
    let ranges = rules
        .iter()
        .zip(0..)
        .flat_map(|(it, index)| it.body.ranges.iter().map(move |it| (it.clone(), index)));
    let mut fragments = Vec::from_iter(ranges);
    fragments.sort_unstable_by_key(|it| it.0.start);
    let Assigner { diagnostics, warnings, .. } = assigner;
    diagnostics.finish(&policy.source)?;
    Ok(Resolved { code: rules, fragments, warnings, assumptions, ..resolved })
}

/// The inputs, and what has gone wrong so far. Each step is a method in a file of its own.
struct Assigner<'a> {
    policy: &'a Policy,
    ir: Ir<'a>,
    program: &'a Program,
    code: &'a Code,
    toolchain: Toolchain<'a>,
    diagnostics: Diagnostics,
    warnings: Vec<Warning>,
}

impl Assigner<'_> {
    fn warn(&mut self, kind: warning::Kind, span: &Span, message: String) {
        let place = self.policy.source.position(span);
        self.warnings.push(Warning::new(kind, format!("{place}: {message}")));
    }

    /// A rule for every body that has an effect or holds a region, sorted by entry.
    fn add_regions(&self, bodies: Vec<CodeRule>, resolved: &Resolved) -> Result<Vec<CodeRule>> {
        let Resolved { functions, data, lines, .. } = resolved;
        let mut layers = self.inlined_layers(functions)?;
        layers.extend(self.initialiser_layers(data, functions)?);
        layers.extend(lines.iter().map(Layer::from));
        let mut hosts = regions::by_host(self.program, layers);

        let mut rules = BTreeMap::from_iter(bodies.into_iter().map(|it| (it.body.entry, it)));
        for (&entry, &(function, _)) in &hosts {
            let mut bodies = self.program.function(function).bodies.iter();
            if let Some(body) = bodies.find(|body| body.entry == entry)
                && !self.toolchain.is_plumbing(Kind::Code, function.0)
                && !self.toolchain.is_plumbing_at(entry)
            {
                let bare = || CodeRule::new(function, sized(self.code, body), Effect::NONE);
                rules.entry(entry).or_insert_with(bare);
            }
        }
        loop {
            for rule in rules.values_mut() {
                let layers =
                    hosts.get_mut(&rule.body.entry).map_or(&mut [][..], |host| &mut host.1);
                rule.regions = regions::flatten(rule.effect, layers);
            }
            if !self.release_shared_helpers(&mut rules, functions) {
                break;
            }
        }
        let has_work = |rule: &CodeRule| rule.effect != Effect::NONE || !rule.regions.is_empty();
        Ok(rules.into_values().filter(has_work).collect())
    }
}
