//! Turns references and audit logs into additions to a policy.
//!
//! It adds grants, and never puts a function in a partition: that would move the function's
//! allocations, and the log would no longer describe the program under the new policy. It shares a
//! block only when it knows that the block holds no secret.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use polytope_abi::rights::{Access, Heap, PartitionId, Steering};

use super::charge::Charger;
use super::closing::{Closing, Terms};
use super::copies::Survey;
use super::frames::{Frame, Routine};
use super::log::{Accessed, Log, Memory};
use super::needs::{Evidence, Need};
use super::scope::{Grain, Proposal, Traffic};
use super::spelling::{Draft, Speller};
use super::trace::{Secret, is_separable};
use super::usage::Usage;
use super::{Study, assured};
use crate::advise::words::{access_name, counted, few};
use crate::input::program::{VariableId, names};
use crate::ir::Callee;
use crate::policy::Policy;
use crate::policy::amend::{self, Addition, scalar};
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
    /// The functions that it lets read a partition, each with whether all its lines may.
    pub(crate) readers: BTreeSet<(Routine, PartitionId, bool)>,
    /// What it makes of the code.
    pub(crate) resolved: Resolved,
}

/// What watching the secrets' values has shown.
#[derive(Default)]
pub(crate) struct Knowledge {
    /// The stacks of all allocations that were watched.
    pub watched: BTreeSet<Vec<u64>>,
    /// The lines and functions beneath which blocks with a secret are allocated.
    pub secret_frames: BTreeSet<Frame>,
    /// As [`Closing::scratch`].
    pub scratch: BTreeSet<Routine>,
    pub traffic: Traffic,
}

/// Completes the policy of `study`. `try_policy` runs every pass that could refuse the result.
pub fn suggest(
    study: &Study,
    log: &Log,
    has_lines: bool,
    try_policy: impl Fn(&Policy) -> Result<Resolved>,
) -> Result<Suggestion> {
    let (survey, mut draft) = (Survey::new(study, &log.trace), Draft::new(study));
    let home = |secret: &Secret| match secret {
        Secret::Name(name) => Some((study.home_of(name)?, name.clone())),
        Secret::Value(_) => None,
    };
    let terms = Terms {
        home: &home,
        refused: &BTreeMap::new(),
        escaped: &BTreeSet::new(),
        blames_callers: true,
    };
    let mut closing = Closing::default().extended(&survey, &terms);
    closing.remedies.retain(|remedy, purpose| !study.has_remedy(remedy, purpose.partition));
    closing.write(&survey, &mut draft)?;
    let mut notes = Vec::from_iter(closing.obstacles.iter().map(|(holder, obstacle)| {
        format!("a secret stays open in {}: {obstacle}", survey.words_for(holder))
    }));
    if !closing.remedies.is_empty() {
        notes.push(
            "more memory is closed now; audit again, to find the code that uses it".to_owned(),
        );
    }
    let mut suggestion = complete(study, draft, log, None, has_lines, try_policy)?;
    let unused = Usage::new(study, &study.static_needs(), log).unused_grants()?;
    let text = &mut suggestion.text;
    for remark in suggestion.notes.iter().chain(unused.iter().map(|it| &it.1)) {
        let comment = amend::comment(&format!("note: {remark}"));
        if !text.lines().any(|line| line == comment) {
            *text += &format!("{}{comment}\n", if text.ends_with('\n') { "" } else { "\n" });
        }
    }
    let unused = unused
        .iter()
        .map(|(span, remark)| format!("{}: {remark}", study.policy.source.position(span)));
    suggestion.notes.extend(notes.into_iter().chain(unused));
    Ok(suggestion)
}

/// Adds to `base` the rights that the code and the log call for.
pub(crate) fn complete(
    study: &Study,
    base: Draft,
    log: &Log,
    knowledge: Option<&Knowledge>,
    has_lines: bool,
    try_policy: impl Fn(&Policy) -> Result<Resolved>,
) -> Result<Suggestion> {
    let references = study.static_needs();
    let mut findings = Findings::default();
    findings.read_log(study, log, &references, knowledge);
    findings.needs.extend(study.unmet(references));
    findings.needs.sort_by_key(|need| need.site);
    let needs = study.lift_from_clones(std::mem::take(&mut findings.needs));

    let loans = study.loans_for(&findings.borrowers, &mut findings.notes);
    let writer = Writer { study, speller: Speller::new(study), shows_counts: knowledge.is_none() };
    let traffic = knowledge.map(|it| it.traffic.clone()).unwrap_or_default();
    let mut grain = Grain { has_lines, traffic, ..Grain::default() };
    loop {
        let (proposals, nameless) = study.propose(&needs, &grain);
        let mut draft = base.clone();
        draft.append(
            &["shared", "data"],
            findings.shared.iter().map(|it| writer.shared_variable(it)),
        )?;
        draft.append(&["grants"], proposals.iter().map(|it| writer.grant(it)))?;
        draft.append(&["loans"], loans.iter().cloned())?;
        let allocations = findings.allocations.iter();
        draft.append(
            &["allocations"],
            allocations.map(|it| writer.allocation(it, grain.has_lines)),
        )?;
        let resolved = match draft.policy().and_then(|it| try_policy(&it)) {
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
        notes.extend(findings.kept.iter().map(|it| writer.exposure(it)));
        if knowledge.is_none() {
            notes.extend(proposals.iter().filter_map(|proposal| writer.outgrowth(proposal)));
        }
        notes.extend(nameless.into_iter().chain(needs.iter().filter(is_unmet)).map(|need| {
            let function = study.describe(need.site).0;
            format!(
                "{function} {} {}, and no grant can name it; build it with -g",
                verb(need.access),
                need.memory
            )
        }));
        let readers = proposals.iter().map(|it| (it.function, it.partition, it.lines.is_empty()));
        let Draft { text, added, .. } = draft;
        return Ok(Suggestion {
            text,
            added,
            notes: Vec::from_iter(notes),
            readers: readers.collect(),
            resolved,
        });
    }
}

/// What the denied accesses of a log call for.
#[derive(Default)]
struct Findings {
    needs: Vec<Need>,
    /// The frames whose allocations can be shared, with who uses them.
    allocations: BTreeMap<Frame, BTreeSet<String>>,
    /// Those whose allocations stay private for want of knowledge, with who gets a grant instead.
    kept: BTreeMap<(Frame, PartitionId), BTreeSet<String>>,
    /// The variables that must leave their partition, with who uses them.
    shared: BTreeMap<VariableId, BTreeSet<String>>,
    /// The partitions whose libraries were denied, with what they wanted.
    borrowers: BTreeMap<PartitionId, BTreeSet<String>>,
    notes: BTreeSet<String>,
}

impl Findings {
    fn read_log(
        &mut self,
        study: &Study,
        log: &Log,
        references: &[Need],
        knowledge: Option<&Knowledge>,
    ) {
        let mut charger = Charger::new(study, references);
        let mut shareable = Vec::new();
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
            // A library in a partition gets none of its caller's rights, so no grant would help.
            if let Some(library) = study.confined(access) {
                self.borrowers
                    .entry(library)
                    .or_default()
                    .insert(study.memory_name(&access.memory));
                continue;
            }
            let owner = knowledge.and_then(|it| charger.allocator_among(access, &it.scratch));
            let need = charger.charge(access, partition, count, owner);
            let user = need.as_ref().map(|need| study.describe(need.site).0).or(access.via.clone());
            let user = user.unwrap_or_else(|| "other code".to_owned());
            if let Memory::Heap(logged) = &access.memory {
                let stack = charger.complete(logged, true, partition);
                if let Some(origin) = study.harmless_origin(&stack, knowledge) {
                    shareable.push((origin, user, need));
                    continue;
                }
                let origin =
                    study.unruled_origin(&stack).filter(|_| knowledge.is_none() && need.is_some());
                if let Some(origin) = origin {
                    self.kept.entry((origin, partition)).or_default().insert(user.clone());
                }
            }
            match need {
                Some(need) => self.needs.push(need),
                None => self.beyond_grants(study, access, user),
            }
        }
        // A block stays private if all who use it have rights anyway.
        let holder =
            |need: &Need| (study.own_frame(need.site).map(|it| it.function), need.partition);
        let holders = BTreeSet::from_iter(self.needs.iter().chain(references).map(holder));
        for (origin, user, need) in &shareable {
            if need.as_ref().is_none_or(|it| !holders.contains(&holder(it))) {
                self.allocations.entry(origin.clone()).or_default().insert(user.clone());
            }
        }
        shareable.retain(|it| !self.allocations.contains_key(&it.0));
        self.needs.extend(shareable.into_iter().filter_map(|it| it.2));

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
        // Only what `rest` swept up is no choice of the user's.
        let is_swept_up = |id: &VariableId| {
            let selectors = Selectors::new(study.program);
            let partitions = study.policy.partitions.iter();
            let mut owner = partitions.filter(|it| it.name.value == access.partition);
            owner.all(|it| {
                it.rest.is_some()
                    && it.secrets.is_empty()
                    && !it.data.iter().any(|it| selectors.variables(it).contains(id))
            })
        };
        match variable.filter(is_swept_up) {
            Some(id) => _ = self.shared.entry(id).or_default().insert(user),
            None => {
                let (memory, partition) = (study.memory_name(&access.memory), &access.partition);
                let verb = verb(access.access);
                self.notes.insert(match is_separable(&user) {
                    true => format!(
                        "{user} {verb} {memory} where no grant can reach; list it under the \
                         `libraries` of `{partition}`, or hand it a copy"
                    ),
                    false => format!(
                        "the C library {verb} {memory} where no grant can reach; if a global's \
                         destructor frees it, list that variable under the `data` of `{partition}`"
                    ),
                });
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
                let steering = |site: &u64| self.effect_at(*site).steering;
                let rule = frames.iter().map(steering).find(|it| matches!(it, Steering::Rule(_)));
                let first =
                    Vec::from_iter(frames.first().and_then(|it| self.instruction_around(*it)));
                let is_libraries = self.policy.partitions.iter().any(|it| !it.libraries.is_empty())
                    && matches!(first[..], [site] if matches!(self.callee_at(site), Callee::Import(_)))
                    && !self.allocates_itself(&first);
                is_libraries || rule != Some(Steering::Rule(Heap::Shared))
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
    speller: Speller<'a>,
    /// Whether a reason says how often the log has it, which differs from run to run.
    shows_counts: bool,
}

impl Writer<'_, '_> {
    fn grant(&self, proposal: &Proposal) -> Addition {
        let item = format!(
            "{{{}, partition: {}, rights: {}}}",
            self.speller.subject(proposal.function, &proposal.lines),
            scalar(self.study.partition_name(proposal.partition)),
            access_name(proposal.access)
        );
        let mut reason = reason(&proposal.needs, self.shows_counts);
        if !proposal.lines.is_empty() || matches!(proposal.function, Routine::Nameless(_)) {
            reason = format!("{} {reason}", self.study.name_of(proposal.function));
        }
        Addition { item, reason }
    }

    fn allocation(&self, (frame, users): (&Frame, &BTreeSet<String>), has_lines: bool) -> Addition {
        let subject = if has_lines { frame.clone() } else { frame.whole() };
        let name = self.study.name_of(frame.function);
        Addition {
            item: self.speller.allocation(&subject, "shared"),
            reason: format!(
                "what {name} allocates is the program's own, and is used by {}",
                few(users, 3)
            ),
        }
    }

    /// What a grant for the sake of some blocks exposes, and the other way.
    fn exposure(
        &self,
        ((frame, partition), users): (&(Frame, PartitionId), &BTreeSet<String>),
    ) -> String {
        format!(
            "{} can now reach all of `{}`, to use what {} allocates; if that holds no secret, add \
             {} to `allocations` instead",
            few(users, 3),
            self.study.partition_name(*partition),
            self.study.name_of(frame.function),
            self.speller.allocation(frame, "shared"),
        )
    }

    fn outgrowth(&self, proposal: &Proposal) -> Option<String> {
        let holders = Some(self.study.outgrown(proposal)).filter(|it| !it.is_empty())?;
        Some(format!(
            "what {} points to may be unprotected; if it is secret, add {{{}, partition: {}}} to \
             `allocations` and audit again",
            few(holders, 3),
            self.speller.subject(proposal.function, &proposal.lines),
            scalar(self.study.partition_name(proposal.partition))
        ))
    }

    fn shared_variable(&self, (id, users): (&VariableId, &BTreeSet<String>)) -> Addition {
        Addition {
            item: self.speller.variable(*id),
            reason: format!("used by {}, which no grant can reach", few(users, 3)),
        }
    }
}

/// Such as "writes key through memcpy; 3 accesses logged".
fn reason(needs: &[&Need], shows_counts: bool) -> String {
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
            "; a guess, which an audit would settle".to_owned()
        }
        0 => "; seen in the code only".to_owned(),
        _ if !shows_counts => String::new(),
        count => format!("; logged {}", counted(count, "time")),
    };
    format!("{}{through}{evidence}", Vec::from_iter(deeds).join(" and "))
}
