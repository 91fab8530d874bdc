//! Fills a [`Report`] from the passes' results.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use anyhow::Result;
use polytope_abi::rights::{Effect, Exchange, Heap, PartitionId};

use super::text::backend_name;
use super::*;
use crate::advise::Study;
use crate::advise::log::Log;
use crate::advise::needs::Need;
use crate::advise::trace;
use crate::advise::usage::Usage;
use crate::advise::words::{access_name, few};
use crate::passes::Passes;
use crate::resolve::Selectors;
use crate::resolve::secrets::NamedSecret;
use crate::symbolize::Attribution;
use crate::warning::{Kind, Warning};
use crate::{Outcome, Rewrite};

impl Report {
    /// Describes `passes`, with what a trial or real rewrite of them found and what `log` counts.
    pub fn new(passes: &Passes, outcome: &Outcome, log: &Log) -> Result<Self> {
        let study = &Study::new(passes)?;
        let needs = study.static_needs();
        let stored = passes.plan.steered.iter().filter_map(|it| {
            let Heap::Private(id) = it.heap else { return None };
            Some(StoredAllocation {
                site: site(study, it.site),
                partition: study.partition_name(id).into(),
            })
        });
        let missing_rights = MissingRight::list(study, study.unmet(needs.clone()));
        let mut warnings = [&*outcome.all_warnings, &log.warnings].concat();
        warnings.extend(study.helper_grants(&needs)?);
        let partitions =
            passes.policy.all_partitions().map(|(id, _)| partition(study, id, outcome));
        let mut partitions = Vec::from_iter(partitions);
        for named in passes.secrets()?.list {
            let secret = secret(study, &named, log);
            let position = passes.policy.source.position(&named.span);
            warnings.extend(secret.warning(&position));
            partitions[named.partition.index()].secrets.push(secret);
        }
        let accepted = |warning: Warning| {
            let reason = passes.policy.accepts(&warning)?.to_owned();
            Some(Accepted { warning: warning.to_string(), reason })
        };
        let all = warnings.iter().cloned().chain(missing_rights.iter().map(MissingRight::warning));
        let accepted_warnings = all.filter_map(accepted).collect();
        let crossings = crossings(study, passes, log);
        Ok(Self {
            version: VERSION,
            release: env!("CARGO_PKG_VERSION"),
            input: passes.binary.file.path.display().to_string(),
            policy: passes.policy.source.name.clone(),
            output: None,
            lockdown: passes.resolved.lockdown,
            partitions,
            grants: grants(study, &Usage::new(study, &needs, log), log)?,
            cost: review::cost(study, log, &crossings),
            crossings,
            open_routes: review::open_routes(study, &passes.plan),
            stored_allocations: stored.collect(),
            references: passes.analysis.tiers.iter().map(|it| reference(study, it)).collect(),
            missing_rights,
            warnings: passes.policy.unaccepted(&warnings),
            accepted_warnings,
            assumptions: outcome.assumptions.clone(),
        })
    }

    /// Adds the files that `rewrite` wrote.
    pub fn with_output(self, rewrite: &Rewrite, outcome: &Outcome) -> Self {
        let output = Output {
            path: rewrite.output.display().to_string(),
            size: outcome.size,
            build_id: outcome.build_id.iter().map(|byte| format!("{byte:02x}")).collect(),
            backend: backend_name(rewrite.backend),
            audit: rewrite.audit,
            runtime: outcome.runtime.as_ref().map(|path| path.display().to_string()),
            debug_file: outcome.debug_file.as_ref().map(|path| path.display().to_string()),
            stray_sequences: outcome.stray_sequences.clone(),
        };
        Self { output: Some(output), ..self }
    }
}

fn site(study: &Study, address: u64) -> Site {
    let (function, source) = study.describe(address);
    Site { address, function, source }
}

fn partition(study: &Study, id: PartitionId, outcome: &Outcome) -> Partition {
    let Study { program, resolved, analysis, .. } = *study;
    let settings = &resolved.partitions[id.index()];
    let privacy = |is_private| if is_private { "private" } else { "shared" };
    let moved = resolved.data.iter().filter(|it| it.partition == id).map(|placement| {
        let address = placement.range.start;
        let block = analysis.blocks.partition_point(|block| block.range.end <= address);
        let block = analysis.blocks.get(block).zip(outcome.block_addresses.get(block));
        Moved {
            name: placement
                .variable
                .map_or_else(|| format!("{address:#x}"), |it| program.variable(it).name.clone()),
            size: placement.range.end - address,
            address,
            new_address: block
                .map_or(address, |(block, new)| (new + address).wrapping_sub(block.range.start)),
        }
    });
    let bodies = resolved.code.iter().filter(|rule| rule.effect.exchange == Exchange::Enter(id));
    let inlined = program.all_functions().filter(|(function, it)| {
        it.bodies.is_empty()
            && resolved.partition_of(*function) == Some(id)
            && !study.is_library(*function)
    });
    let borrowers = study.borrowers_of(id);
    Partition {
        name: settings.name.clone(),
        default: access_name(settings.default),
        heap: privacy(settings.private_heap),
        stack: privacy(settings.private_stack),
        data: moved.collect(),
        secrets: Vec::new(),
        code: (bodies.map(|rule| program.locate(rule.body.entry)))
            .chain(inlined.map(|(_, it)| it.name.clone()))
            .collect(),
        libraries: settings.libraries.clone(),
        libraries_reach: review::reach(study, id),
        unassigned_code: UnassignedCode {
            functions: borrowers.entries.iter().map(|entry| program.locate(*entry)).collect(),
            imports: borrowers.imports,
            indirect_calls: borrowers.indirect_calls.len(),
        },
    }
}

fn reference(study: &Study, it: &Attribution) -> Reference {
    let block = it.block.and_then(|index| study.analysis.blocks.get(index));
    Reference {
        address: it.site,
        at: study.program.locate(it.site),
        tier: it.tier.name(),
        partition: block.map(|block| study.partition_name(block.partition).to_owned()),
        translated: it.is_translated,
    }
}

fn secret(study: &Study, named: &NamedSecret, log: &Log) -> Secret {
    let name = trace::Secret::Name(named.name.clone());
    Secret {
        name: named.name.clone(),
        takes_object: named.is_in_place,
        variables: named
            .variables
            .iter()
            .map(|id| study.program.variable(*id).name.clone())
            .collect(),
        seen: (log.files > 0).then(|| log.trace.copies.keys().any(|it| it.secret == name)),
        open_in: study.open_places(named, log),
    }
}

impl Secret {
    fn warning(&self, position: &str) -> Option<Warning> {
        let name = &self.name;
        if self.seen == Some(false) {
            let message = format!(
                "{position}: the logs never saw {name}; audit under this policy, with a workload \
                 that sets it"
            );
            return Some(Warning::new(Kind::IncompleteLog, message));
        }
        let message = format!(
            "{position}: {name} was seen in open memory: {}; `suggest` adds the rules that close it",
            few(&self.open_in, 3)
        );
        (!self.open_in.is_empty()).then(|| Warning::new(Kind::OpenSecret, message))
    }
}

fn grants(study: &Study, usage: &Usage, log: &Log) -> Result<Vec<Grant>> {
    let selectors = Selectors::new(study.program);
    let describe = |grant: &crate::policy::Grant| {
        let functions = grant.subject.code.iter().flat_map(|it| selectors.functions(it));
        let functions: BTreeSet<_> = functions.collect();
        let counts = log.crossings.iter().filter(|(crossing, _)| {
            crossing
                .callee
                .and_then(|it| study.program.function_at(it))
                .is_some_and(|it| functions.contains(&it))
        });
        let lines = |it: &crate::policy::Lines| match (it.range.start(), it.range.end()) {
            (first, last) if first == last => format!("{}:{first}", it.file),
            (first, last) => format!("{}:{first}-{last}", it.file),
        };
        let sites = grant.subject.sites.iter().map(|it| match (it.start(), it.end()) {
            (first, last) if first == last => format!("{first:#x}"),
            (first, last) => format!("{first:#x}-{last:#x}"),
        });
        Ok(Grant {
            code: grant.subject.code.iter().map(|it| it.value.to_string()).collect(),
            lines: grant.subject.lines.iter().map(|it| lines(it)).chain(sites).collect(),
            partition: study.partition_name(grant.partition).to_owned(),
            rights: access_name(grant.rights),
            count: counts.map(|(_, count)| *count).reduce(u64::saturating_add),
            accesses: usage.accesses(grant)?,
        })
    };
    study.policy.grants.iter().map(describe).collect()
}

/// Crossings by the callee's partition, the caller's, and the callee.
#[derive(Default)]
struct Edges(BTreeMap<(Option<String>, Option<String>, String), Crossing>);

impl Edges {
    fn get(&mut self, from: Option<String>, to: Option<String>, callee: String) -> &mut Crossing {
        let key = (to.clone(), from.clone(), callee.clone());
        self.0.entry(key).or_insert(Crossing { from, to, callee, ..Crossing::default() })
    }
}

fn crossings(study: &Study, passes: &Passes, log: &Log) -> Vec<Crossing> {
    let (program, plan) = (study.program, &passes.plan);
    let name = |effect: Effect| match effect.exchange {
        Exchange::Enter(id) => Some(study.partition_name(id).to_owned()),
        Exchange::Keep => None,
    };
    let mut edges = Edges::default();
    for call in plan.crossings().filter(|call| plan.functions[call.callee].effect != Effect::NONE) {
        let callee = &plan.functions[call.callee];
        let edge = edges.get(
            name(call.caller.effect),
            name(callee.effect),
            program.locate(callee.body.entry),
        );
        edge.calls.push(site(study, call.branch.site));
    }
    for gated in &plan.functions {
        if gated.is_address_taken && gated.effect != Effect::NONE {
            edges.get(None, name(gated.effect), program.locate(gated.body.entry)).by_pointer = true;
        }
        for region in &gated.regions {
            let (frames, host) =
                (study.map.frames(region.range.start), program.locate(gated.body.entry));
            let entered = frames
                .iter()
                .rev()
                .skip(1)
                .rfind(|it| study.resolved.partition_of(it.function).is_some());
            let callee = entered
                .or(frames.first())
                .map_or(host.clone(), |it| program.function(it.function).name.clone());
            let to =
                name(region.effect).filter(|_| region.effect.exchange != gated.effect.exchange);
            let source =
                frames.last().and_then(|frame| frame.line.as_ref()).map(|line| line.short());
            edges.get(name(gated.effect), to, callee).inlined.push(Site {
                address: region.range.start,
                function: host,
                source,
            });
        }
    }
    let libraries = |partition: Option<&str>| {
        let found = study.resolved.partitions.iter().find(|it| Some(&*it.name) == partition);
        found.map(|it| it.libraries.join(", ")).filter(|names| !names.is_empty())
    };
    let library_calls = study.library_calls();
    for (id, partition) in passes.policy.all_partitions() {
        let is_called = library_calls.iter().any(|call| call.1 == id);
        if let Some(callee) = libraries(Some(&partition.name)).filter(|_| !is_called) {
            edges.get(None, name(Effect::enter(id)), callee).by_pointer = true;
        }
    }
    for (address, id, callee) in library_calls {
        let (from, to) = (name(study.effect_at(address)), name(Effect::enter(id)));
        if from != to {
            edges.get(from, to, callee).calls.push(site(study, address));
        }
    }
    for (crossed, &count) in &log.crossings {
        let enters = crossed.callee.is_none_or(|it| study.effect_at(it).exchange != Exchange::Keep);
        let callee = crossed
            .callee
            .map(|it| program.locate(it))
            .or_else(|| libraries(crossed.to.as_deref()));
        if let Some(callee) =
            callee.filter(|_| crossed.callee.is_none_or(|it| study.effect_at(it) != Effect::NONE))
        {
            let total = &mut edges
                .get(crossed.from.clone(), crossed.to.clone().filter(|_| enters), callee)
                .count;
            *total = Some(total.unwrap_or(0).saturating_add(count));
        }
    }
    edges.0.into_values().collect()
}

impl MissingRight {
    /// The same as a warning.
    pub fn warning(&self) -> Warning {
        Warning::new(Kind::MissingRights, self.to_string())
    }

    /// The strongest of each function's `needs` of each variable, in address order.
    pub fn list(study: &Study, mut needs: Vec<Need>) -> Vec<Self> {
        let mut seen = HashSet::new();
        needs.sort_by_key(|need| std::cmp::Reverse(need.access));
        needs.retain(|need| seen.insert((study.describe(need.site).0, need.memory.clone())));
        needs.sort_by_key(|need| need.site);
        let missing = needs.into_iter().map(|need| Self {
            site: site(study, need.site),
            variable: need.memory,
            partition: study.partition_name(need.partition).to_owned(),
            rights: access_name(need.access),
        });
        missing.collect()
    }
}
