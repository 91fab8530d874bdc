//! Turns references and audit logs into additions to a policy.
//!
//! It adds grants, and never puts a function in a partition: that would move the function's
//! allocations, and the log would no longer describe the program under the new policy.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use polytope_abi::rights::{Access, PartitionId};

use super::charge::Charger;
use super::log::{Accessed, Log, Memory};
use super::needs::{Evidence, Need};
use super::scope::{Grain, Proposal};
use super::usage::Usage;
use super::{Study, assured};
use crate::input::program::{Frame, FunctionId, SourceLine, VariableId, names};
use crate::policy::amend::{self, Addition, scalar};
use crate::policy::{Pattern, Policy};
use crate::report::text::{access_name, counted, few};
use crate::resolve::{Resolved, Selectors};

/// A policy with what it lacked.
#[derive(Debug)]
pub struct Suggestion {
    /// The new policy.
    pub text: String,
    /// The added entries, each with its reason.
    pub added: Vec<String>,
    /// Grants that were not used, and accesses that no addition can allow.
    pub notes: Vec<String>,
}

/// Completes the policy of `study`. `try_policy` runs every pass that could refuse the result.
pub fn suggest(
    study: &Study,
    log: &Log,
    has_lines: bool,
    try_policy: impl Fn(&Policy) -> Result<Resolved>,
) -> Result<Suggestion> {
    let references = study.static_needs();
    let mut findings = Findings::default();
    findings.read_log(study, log, &references);
    let unused = Usage::new(study, &references, log).unused_grants()?;
    findings.needs.extend(study.unmet(references));
    findings.needs.sort_by_key(|need| need.site);
    let needs = study.lift_from_clones(std::mem::take(&mut findings.needs));

    let writer = Writer {
        study,
        selectors: Selectors::new(study.program),
        files: study.program.source_files(),
    };
    let mut grain = Grain { has_lines, ..Grain::default() };
    loop {
        let (proposals, nameless) = study.propose(&needs, &grain);
        let sections: [(&[&str], Vec<_>); 3] = [
            (
                &["shared", "data"],
                findings.shared.iter().map(|it| writer.shared_variable(it)).collect(),
            ),
            (&["grants"], proposals.iter().map(|it| writer.grant(it)).collect()),
            (
                &["allocations"],
                findings
                    .allocations
                    .iter()
                    .map(|it| writer.allocation(it, grain.has_lines))
                    .collect(),
            ),
        ];
        let (mut text, mut added) = (study.policy.source.text.clone(), Vec::new());
        for (path, mut additions) in sections {
            additions.dedup_by(|a, b| a.item == b.item);
            text = amend::append(&text, path, &additions)
                .with_context(|| study.policy.source.name.clone())?;
            added.extend(
                additions
                    .iter()
                    .map(|it| format!("{}: {}  # {}", path.join("."), it.item, it.reason)),
            );
        }
        let resolved = match Policy::from_bytes("the suggested policy", text.as_bytes())
            .and_then(|it| try_policy(&it))
        {
            Ok(resolved) => resolved,
            Err(_) if std::mem::take(&mut grain.has_lines) => continue,
            Err(refusal) => {
                return Err(refusal.context("the rights that the program needs cannot be given"));
            }
        };
        let is_unmet = |need: &&Need| {
            let effect = resolved.effect_at(study.program, study.code, need.site);
            assured(&resolved, effect, need.partition) < need.access
        };
        let known = grain.coarse.len();
        grain.coarse.extend(needs.iter().filter(is_unmet).map(|need| need.site));
        if grain.coarse.len() > known {
            continue;
        }

        let mut notes = findings.notes;
        notes.extend(proposals.iter().filter_map(|proposal| writer.outgrowth(proposal)));
        notes.extend(nameless.into_iter().chain(needs.iter().filter(is_unmet)).map(|need| {
            let function = study.describe(need.site).0;
            format!(
                "{function} {} {}, and no grant can name it; build it with -g",
                verb(need.access),
                need.memory
            )
        }));
        let remarks = notes.iter().chain(unused.iter().map(|it| &it.1));
        let comments: Vec<_> = remarks.map(|it| amend::comment(&format!("note: {it}"))).collect();
        for comment in comments {
            if !text.lines().any(|line| line == comment) {
                text += &format!("{}{comment}\n", if text.ends_with('\n') { "" } else { "\n" });
            }
        }
        let unused = unused
            .iter()
            .map(|(span, remark)| format!("{}: {remark}", study.policy.source.position(span)));
        return Ok(Suggestion { text, added, notes: notes.into_iter().chain(unused).collect() });
    }
}

/// What the denied accesses of a log call for.
#[derive(Default)]
struct Findings {
    needs: Vec<Need>,
    /// The frames whose allocations must be shared, with who uses them.
    allocations: BTreeMap<(FunctionId, Option<SourceLine>), BTreeSet<String>>,
    /// The variables that must leave their partition, with who uses them.
    shared: BTreeMap<VariableId, BTreeSet<String>>,
    notes: BTreeSet<String>,
}

impl Findings {
    fn read_log(&mut self, study: &Study, log: &Log, references: &[Need]) {
        let mut charger = Charger::new(study, references);
        let mut candidates = Vec::new();
        for (access, &count) in &log.accesses {
            let Some(partition) = study.partition_named(&access.partition) else {
                self.notes.insert(format!(
                    "the log speaks of a partition `{}`, which this policy lacks",
                    access.partition
                ));
                continue;
            };
            let stack = charger.complete(&access.stack, access.via.is_some(), partition);
            if study.allows(access, &stack, partition) {
                continue;
            }
            let need = charger.charge(access, partition, count);
            let origin = match &access.memory {
                Memory::Heap(stack) => {
                    study.shareable(&charger.complete(stack, true, partition), references)
                }
                _ => None,
            };
            let origin = origin.map(|Frame { function, line }| (function, line));
            let user = need.as_ref().map(|need| study.describe(need.site).0).or(access.via.clone());
            let user = user.unwrap_or_else(|| "other code".to_owned());
            match (&origin, &need) {
                (Some(origin), _)
                    if need.as_ref().is_none_or(|it| !charger.is_in_user(it.site, partition)) =>
                {
                    self.allocations.entry(origin.clone()).or_default().insert(user);
                }
                (_, Some(need)) => candidates.push((origin, need.clone())),
                (_, None) => self.beyond_grants(study, access, user),
            }
        }
        candidates.retain(|(origin, _)| {
            origin.as_ref().is_none_or(|it| !self.allocations.contains_key(it))
        });
        self.needs.extend(candidates.into_iter().map(|(_, need)| need));

        for crossing in log.crossings.keys().filter(|it| it.is_forbidden) {
            let callee =
                crossing.callee.map_or("a function".to_owned(), |it| study.program.locate(it));
            self.notes.insert(format!(
                "{callee} was called from outside its partition, but is not among the `entries`"
            ));
        }
    }

    /// Handles an access that a library made with none of the input's code above it.
    fn beyond_grants(&mut self, study: &Study, access: &Accessed, user: String) {
        let variable = match access.memory {
            Memory::Data(address) => study.program.variable_at(address),
            _ => None,
        };
        let selectors = Selectors::new(study.program);
        let mut listed = study.policy.partitions.iter().flat_map(|partition| &partition.data);
        match variable.filter(|id| !listed.any(|it| selectors.variables(it).contains(id))) {
            Some(id) => _ = self.shared.entry(id).or_default().insert(user),
            None => {
                let (memory, partition) = (study.memory_name(&access.memory), &access.partition);
                self.notes.insert(format!(
                    "{user} {} {memory} where no grant can reach; list it under the `libraries` of \
                     `{partition}`, or hand it a copy",
                    verb(access.access)
                ));
            }
        }
    }
}

impl Study<'_> {
    /// Whether this policy, which need not be the audited one, allows a logged access.
    fn allows(&self, access: &Accessed, stack: &[u64], partition: PartitionId) -> bool {
        let is_protected = match access.memory {
            Memory::Data(address) => {
                self.resolved.data.iter().any(|it| it.range.contains(&address))
            }
            Memory::Heap(ref frames) => {
                use polytope_abi::rights::{Heap, Steering};
                !frames
                    .iter()
                    .any(|it| self.effect_at(*it).steering == Steering::Rule(Heap::Shared))
            }
            Memory::Other(_) => true,
        };
        let running =
            stack.iter().position(|site| !self.inherits(*site)).map_or(stack.len(), |it| it + 1);
        let is_assured =
            stack[..running].iter().any(|site| self.assured(*site, partition) >= access.access);
        // The grant may lie beyond the gate at which the stack ends.
        let is_granted = access.is_granted
            && self.policy.grants.iter().any(|it| it.partition == partition)
            && stack.last().is_some_and(|site| {
                self.inherits(*site) && self.effect_at(*site) != Default::default()
            });
        // An object's destructor gets rights without a grant. After a tail call it has no frame.
        let is_destructor = |site: &u64| {
            let function = self.program.function_at(*site).map(|id| self.program.function(id));
            function.is_some_and(|it| names::is_destructor(&it.name))
        };
        !is_protected
            || access.is_granted && stack.last().is_none_or(is_destructor)
            || is_assured
            || is_granted
            || self.resolved.partitions[partition.index()].default >= access.access
    }
}

fn verb(access: Access) -> &'static str {
    if access == Access::ReadWrite { "writes" } else { "reads" }
}

/// Spells additions as YAML.
struct Writer<'s, 'a> {
    study: &'s Study<'a>,
    selectors: Selectors<'a>,
    files: BTreeSet<String>,
}

impl Writer<'_, '_> {
    fn grant(&self, proposal: &Proposal) -> Addition {
        let item = format!(
            "{{{}, partition: {}, rights: {}}}",
            self.subject(proposal.function, &proposal.lines),
            scalar(self.study.partition_name(proposal.partition)),
            access_name(proposal.access)
        );
        let mut reason = reason(&proposal.needs);
        if !proposal.lines.is_empty() {
            reason = format!("{} {reason}", self.study.program.function(proposal.function).name);
        }
        Addition { item, reason }
    }

    fn allocation(
        &self,
        ((function, line), users): (&(FunctionId, Option<SourceLine>), &BTreeSet<String>),
        has_lines: bool,
    ) -> Addition {
        let frame = Frame { function: *function, line: line.clone() };
        let line = line.iter().filter(|_| has_lines && !self.study.allocates_only_at(&frame));
        let subject =
            self.subject(*function, &Vec::from_iter(line.map(|it| (it.clone(), it.line))));
        let name = &self.study.program.function(*function).name;
        Addition {
            item: format!("{{{subject}, partition: shared}}"),
            reason: format!(
                "what {name} allocates is used by {}; it must hold no secret",
                few(users, 3)
            ),
        }
    }

    fn outgrowth(&self, proposal: &Proposal) -> Option<String> {
        let holders = Some(self.study.outgrown(proposal)).filter(|it| !it.is_empty())?;
        Some(format!(
            "what {} points to may be unprotected; if it is secret, add {{{}, partition: {}}} to \
             `allocations` and audit again",
            few(holders, 3),
            self.subject(proposal.function, &proposal.lines),
            scalar(self.study.partition_name(proposal.partition))
        ))
    }

    fn shared_variable(&self, (id, users): (&VariableId, &BTreeSet<String>)) -> Addition {
        Addition {
            item: scalar(&self.selectors.variable(*id)),
            reason: format!("used by {}, which no grant can reach", few(users, 3)),
        }
    }

    fn subject(&self, function: FunctionId, lines: &[(SourceLine, u32)]) -> String {
        let range = |(first, last): &(SourceLine, u32)| {
            let end = if *last == first.line { String::new() } else { format!("-{last}") };
            scalar(&format!("{}:{}{end}", Pattern::escape(self.file(&first.path)), first.line))
        };
        match lines {
            [] => format!("code: [{}]", scalar(&self.selectors.function(function))),
            _ => format!("lines: [{}]", Vec::from_iter(lines.iter().map(range)).join(", ")),
        }
    }

    /// The shortest end of `path` that no other source file has.
    fn file<'p>(&self, path: &'p str) -> &'p str {
        let is_unique = |end: &&str| self.files.iter().all(|it| it == path || !it.ends_with(*end));
        let mut ends = path.rmatch_indices('/').map(|(slash, _)| &path[slash..]);
        ends.find(is_unique).map_or(path, |end| &end[1..])
    }
}

/// Such as "writes key through memcpy; 3 accesses logged".
fn reason(needs: &[&Need]) -> String {
    let mut strongest: BTreeMap<&str, Access> = BTreeMap::new();
    for need in needs {
        let access = strongest.entry(&need.memory).or_default();
        *access = need.access.max(*access);
    }
    let deeds = [Access::ReadWrite, Access::Read].into_iter().filter_map(|access| {
        let names: Vec<_> = strongest.iter().filter(|it| *it.1 == access).map(|it| it.0).collect();
        (!names.is_empty()).then(|| format!("{} {}", verb(access), few(&names, 3)))
    });
    let helpers = needs.iter().filter_map(|need| need.through.as_deref());
    let helpers = BTreeSet::from_iter(helpers.map(names::without_template_arguments));
    let through =
        if helpers.is_empty() { String::new() } else { format!(" through {}", few(&helpers, 2)) };
    let count = needs.iter().fold(0, |sum: u64, need| match need.evidence {
        Evidence::Log(count) => sum.saturating_add(count),
        _ => sum,
    });
    let evidence = match count {
        0 if needs.iter().all(|need| need.evidence == Evidence::Guess) => {
            "a guess, which an audit would settle".to_owned()
        }
        0 => "seen in the code only".to_owned(),
        count => format!("logged {}", counted(count, "time")),
    };
    format!("{}{through}; {evidence}", Vec::from_iter(deeds).join(" and "))
}
