//! All that the runs have shown, and the policy that follows from it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use polytope_abi::rights::{Access, Exchange, PartitionId};

use super::Lesson;
use super::bench::Run;
use crate::advise::charge::Charger;
use crate::advise::closing::{Closing, Remedy, Terms};
use crate::advise::copies::{Standing, Survey};
use crate::advise::frames::Routine;
use crate::advise::log::{Accessed, Log, Memory};
use crate::advise::spelling::Draft;
use crate::advise::trace::{Holder, Secret, Trace, is_separable};
use crate::advise::words::few;
use crate::advise::{Knowledge, Study, complete};
use crate::input::program::VariableId;
use crate::passes::Passes;
use crate::policy::Policy;
use crate::resolve::Resolved;

const LEAVES_COPY: &str = "may leave a secret on its stack";

pub struct Evidence<'a> {
    pub lesson: &'a Lesson<'a>,
    /// The input under the seed.
    pub study: &'a Study<'a>,
    pub trace: Trace,
    /// What the latest policy does about it.
    pub closing: Closing,
    /// That policy, and what it follows from: the same without grants, and the number of accesses.
    text: String,
    grounds: (String, usize),
    /// The accesses that it cannot allow, and the rights that it gives widely.
    undone: Vec<String>,
    exposures: BTreeSet<String>,
    /// The secrets that some run had, open or closed.
    seen: BTreeSet<Secret>,
    /// The partition for the secrets that are given by value.
    home: PartitionId,
    /// The accesses since the partitions last got other code.
    log: Log,
    /// The remedies that the accesses call for, and not the copies.
    further: Closing,
    refused: BTreeMap<Remedy, String>,
    /// As [`Terms::escaped`].
    escaped: BTreeSet<Routine>,
    /// The functions that the latest policy lets read a partition, and whether wholly.
    readers: BTreeSet<(Routine, PartitionId, bool)>,
    runs: usize,
    /// Whether the last audit had denials.
    is_denied: bool,
    /// As [`Terms::blames_callers`].
    blames_callers: bool,
}

impl<'a> Evidence<'a> {
    pub fn new(lesson: &'a Lesson<'a>, study: &'a Study<'a>) -> Result<Self> {
        let fitting = lesson
            .seed
            .all_partitions()
            .filter(|it| it.1.default == Access::None && it.1.rest.is_none());
        let home = fitting.min_by_key(|it| it.1.secrets.is_empty()).map(|it| it.0);
        let home = home.or(lesson.secrets.is_empty().then_some(PartitionId(0))).context(
            "the seed has no partition that could keep a secret; add an empty one, such as `vault: {}`",
        )?;
        let (text, grounds, undone, exposures) = Default::default();
        let (trace, closing, seen, log, further, refused, escaped, readers) = Default::default();
        Ok(Self {
            lesson,
            study,
            trace,
            closing,
            text,
            grounds,
            undone,
            exposures,
            seen,
            home,
            log,
            further,
            refused,
            escaped,
            readers,
            runs: 0,
            is_denied: false,
            blames_callers: false,
        })
    }

    /// Every secret that is to be closed.
    pub fn secrets(&self) -> impl Iterator<Item = Secret> {
        let names = self.lesson.seed.partitions.iter().flat_map(|it| &it.secrets);
        (0..self.lesson.secrets.len())
            .map(Secret::Value)
            .chain(names.map(|it| Secret::Name(it.to_string())))
    }

    pub fn name_of(&self, secret: &Secret) -> String {
        match secret {
            Secret::Name(name) => name.clone(),
            Secret::Value(index) => {
                let path = Path::new(self.lesson.secrets.name(*index));
                path.file_name().unwrap_or_default().to_string_lossy().into_owned()
            }
        }
    }

    pub fn add(&mut self, run: &Run) {
        let trace = &run.log.trace;
        self.seen.extend(trace.copies.keys().map(|it| it.secret.clone()));
        self.seen.extend(run.scans.closed.keys().map(|it| Secret::Value(*it)));
        self.trace.merge(trace);
        self.runs += 1;
        self.add_denials(run);
        self.is_denied = if run.is_audit { run.denials() > 0 } else { self.is_denied };
        self.join_libraries(run);
        self.join_owners(run);
        let places = Survey::new(self.study, &self.trace).places(&trace.copies);
        if !run.is_audit
            && places.iter().any(|it| is_leftover(it.0) && it.1.standing == Standing::Stored)
        {
            self.suspect_more();
        }
    }

    /// What a grant allowed is left out: the denial that led to the grant says more.
    fn add_denials(&mut self, run: &Run) {
        let (charger, scratch) = (Charger::new(self.study, &[]), &self.closing.scratch);
        for (access, count) in run.log.accesses.iter().filter(|it| !it.0.is_granted) {
            let mut access = access.clone();
            let gated = self
                .readers
                .iter()
                .filter(|it| it.2)
                .map(|it| it.0)
                .chain(self.closing.rules.values().map(|it| it.function));
            access.stack.extend(charger.jump_from(gated, &access.stack));
            let stack = charger.complete(&access.stack, access.via.is_some(), self.home);
            let rule = charger.allocator_among(&access, scratch);
            self.escaped.extend(rule.filter(|it| charger.depth_of(*it, &stack).is_none()));
            self.log.accesses.entry(access).or_insert(*count);
        }
        // A rule that no run has put to use is untried.
        let used = BTreeSet::from_iter(
            self.log.accesses.keys().filter_map(|it| charger.allocator_among(it, scratch)),
        );
        let is_idle = |it: &&Routine| {
            !used.contains(*it) && !self.closing.remedies.contains_key(&Remedy::Code(**it))
        };
        self.escaped.extend(scratch.iter().filter(is_idle).filter(|_| run.is_audit));
        let dropped = &self.escaped & scratch;
        self.log.accesses.retain(|it, _| charger.allocator_among(it, &dropped).is_none());
    }

    /// The readers that can have their own stack: those that are never inlined, and serve no requests.
    fn possible_members(&self, survey: &Survey) -> Vec<(Routine, PartitionId, bool)> {
        let (study, traffic) = (self.study, survey.traffic().lines);
        let is_inlined = |function| matches!(function, Routine::Named(id) if study.program.function(id).is_inlined);
        let is_possible = |function| {
            !traffic.contains_key(&function) && !study.is_main(function) && !is_inlined(function)
        };
        self.readers.iter().copied().filter(|it| is_possible(it.0)).collect()
    }

    /// Takes in the readers with locals near which a copy turned up on the stack. Whether such a copy
    /// lasts, and whether it is the client's or the program's own, depends on the workload.
    fn suspect_readers(&mut self) -> bool {
        let (survey, known) = (Survey::new(self.study, &self.trace), self.further.remedies.len());
        let unexplained = self.trace.copies.keys().filter_map(|it| match &it.holder {
            Holder::Stack(chain) if self.closing.obstacles.contains_key(&it.holder) => {
                Some((chain, &it.maker))
            }
            _ => None,
        });
        let near = BTreeSet::from_iter(
            unexplained.flat_map(|(chain, maker)| survey.functions_near(chain, maker)),
        );
        for (function, partition, is_whole) in self.possible_members(&survey) {
            if is_whole && near.contains(&function) && self.study.has_locals(function) {
                self.further.add(Remedy::Code(function), partition, LEAVES_COPY);
            }
        }
        self.further.remedies.len() > known
    }

    /// Widens the search for what leaves a copy on the stack. Only code that can read a secret
    /// can, but it may do so through the C library, which spills registers.
    fn suspect_more(&mut self) {
        let known = self.further.remedies.len();
        let members = self.possible_members(&Survey::new(self.study, &self.trace));
        for (is_whole, needs_locals) in [(true, true), (true, false), (false, true)] {
            let readers = members.iter().filter(|it| it.2 == is_whole);
            for &(function, partition, _) in
                readers.filter(|it| !needs_locals || self.study.has_locals(it.0))
            {
                self.further.add(Remedy::Code(function), partition, LEAVES_COPY);
            }
            if self.further.remedies.len() > known {
                return;
            }
        }
        self.blames_callers = true;
    }

    /// Whether none of the input's code was running, apart from its start-up code.
    fn is_frameless(&self, access: &Accessed) -> bool {
        access.stack.iter().all(|site| self.study.is_start_up(*site))
    }

    /// A destructor that runs at exit may leave no frame that a grant could name. It gets rights if
    /// its object is in the partition.
    fn join_owners(&mut self, run: &Run) {
        let (study, program) = (self.study, self.study.program);
        let is_release = |it: &&Accessed| {
            !it.is_granted && self.is_frameless(it) && matches!(it.memory, Memory::Heap(_))
        };
        let access = run.log.accesses.keys().find(is_release);
        let Some(partition) = access.and_then(|it| study.partition_named(&it.partition)) else {
            return;
        };
        for anchor in &run.log.trace.anchors {
            let owner =
                if let Holder::Data(word) = anchor { program.variable_at(*word) } else { None };
            let is_destroyed = |id: &VariableId| {
                program.variable(*id).pieces.iter().any(|it| study.is_destroyed_at_exit(it))
            };
            if let Some(id) = owner.filter(is_destroyed) {
                self.further.add(
                    Remedy::Data(id),
                    partition,
                    "its destructor frees a block of the partition",
                );
            }
        }
    }

    /// A library that writes the partition's memory works hand in hand with one that is in it. One
    /// that only reads makes do with a grant to its callers, as does the one that runs the program.
    fn join_libraries(&mut self, run: &Run) {
        let waiters = BTreeSet::from_iter(self.trace.rests.keys().filter_map(|it| it.library()));
        for access in run.log.accesses.keys() {
            let (Some(library), Some(partition)) =
                (&access.via, self.study.partition_named(&access.partition))
            else {
                continue;
            };
            let mut members = self.closing.remedies.iter().filter(|it| it.1.partition == partition);
            let has_library = members.any(|it| matches!(it.0, Remedy::Library(_)))
                || !self.study.policy.partitions[partition.index()].libraries.is_empty();
            let is_partner =
                has_library && access.access == Access::ReadWrite && !waiters.contains(&**library);
            let mut listed = self.study.policy.partitions.iter().flat_map(|it| &it.libraries);
            let is_listed = listed.any(|it| it.value == *library);
            if library.contains(".so")
                && is_separable(library)
                && !is_listed
                && (is_partner || self.is_frameless(access))
            {
                let reason = "works on the partition's memory";
                self.further.add(Remedy::Library(library.clone()), partition, reason);
            }
        }
    }

    pub fn expect_sightings(&self) -> Result<()> {
        let unseen = Vec::from_iter(self.secrets().filter(|it| !self.seen.contains(it)));
        ensure!(
            unseen.is_empty(),
            "{} was never seen in the program; have the workload give it the secret, or set what \
             `secrets` names, and then use it",
            few(unseen.iter().map(|it| self.name_of(it)), 5)
        );
        Ok(())
    }

    /// The text of the policy for all that is known.
    pub fn policy(&mut self) -> Result<String> {
        let survey = Survey::new(self.study, &self.trace);
        let (closing, placed) = loop {
            let closing = self.choose(&survey);
            // Brief copies that only a later run shows are not worth further runs.
            let late = &closing.scratch - &self.closing.scratch;
            if self.runs > 1 && !late.is_empty() {
                self.escaped.extend(late);
                continue;
            }
            match self.written(&survey, &closing) {
                Ok(placed) => break (closing, placed),
                Err(refusal) => {
                    self.refused.extend([self.culprit(&survey, &closing).ok_or(refusal)?])
                }
            }
        };
        // What a library did from outside says nothing once it is inside.
        let is_new = |it: &Remedy| {
            matches!(it, Remedy::Library(_)) && !self.closing.remedies.contains_key(it)
        };
        if closing.remedies.keys().any(is_new) {
            self.log.accesses.clear();
        }
        let grounds = (placed.source.text.clone(), self.log.accesses.len());
        if grounds == self.grounds {
            self.closing = closing;
            return Ok(self.text.clone());
        }
        // No rule in the program reaches what a library allocates through one of its functions.
        let own = self.trace.blocks.keys().filter(|it| survey.library_of(it) == it.library());
        let knowledge = Knowledge {
            watched: own.map(|it| survey.sites(it)).collect(),
            secret_frames: closing.secret_frames.clone(),
            scratch: closing.scratch.clone(),
            traffic: survey.traffic(),
        };
        let binary = self.lesson.binary;
        let passes = Passes::run(binary, &placed, &|_| {})?;
        let study = Study::new(&passes)?;
        let suggestion =
            complete(&study, Draft::new(&study), &self.log, Some(&knowledge), true, |policy| {
                let passes = Passes::run(binary, policy, &|_| {})?;
                passes.rehearse().map(|_| passes.resolved)
            })?;
        self.exposures = self.exposures(&survey, &suggestion.resolved);
        (self.closing, self.readers, self.grounds) = (closing, suggestion.readers, grounds);
        (self.undone, self.text) = (suggestion.notes, suggestion.text);
        if self.suspect_readers() { self.policy() } else { Ok(self.text.clone()) }
    }

    /// What the user should know of the latest policy.
    pub fn notes(&self) -> impl Iterator<Item = &String> {
        // A note on an access that has stopped is stale.
        self.undone.iter().filter(|_| self.is_denied).chain(&self.exposures)
    }

    /// A note on each place that has rights while most of the program's work goes on beneath it.
    fn exposures(&self, survey: &Survey, resolved: &Resolved) -> BTreeSet<String> {
        let (study, serving) = (self.study, survey.serving());
        let sites = self.trace.rests.keys().chain(self.trace.requests.keys()).flat_map(|it| {
            // Entering another partition drops the rights of all the callers.
            let is_inside = |site: &u64| {
                let exchange = resolved.effect_at(study.program, study.code, *site).exchange;
                !matches!(exchange, Exchange::Enter(id) if !self.is_home(id))
            };
            let mut sites = survey.sites(it);
            sites.truncate(sites.iter().take_while(|it| is_inside(it)).count() + 1);
            sites
        });
        let note = |site: u64| {
            let effect = resolved.effect_at(study.program, study.code, site);
            let frame = study.own_frame(site).filter(|it| serving.contains(it))?;
            let entered = if let Exchange::Enter(id) = effect.exchange { Some(id) } else { None };
            let partition =
                effect.grants.iter().map(|it| it.0).chain(entered).find(|it| self.is_home(*it))?;
            Some(format!(
                "the program reads and waits beneath {}, which needs rights on `{}`; a bug in what \
                 that calls can still reach the secret",
                study.words_for(&frame),
                study.partition_name(partition),
            ))
        };
        BTreeSet::from_iter(sites).into_iter().filter_map(note).collect()
    }

    fn is_home(&self, partition: PartitionId) -> bool {
        let seeded = self.study.policy.partitions.get(partition.index());
        partition == self.home || seeded.is_some_and(|it| !it.secrets.is_empty())
    }

    fn choose(&self, survey: &Survey) -> Closing {
        let home = |secret: &Secret| {
            let partition = match secret {
                Secret::Name(name) => self.study.home_of(name)?,
                Secret::Value(_) => self.home,
            };
            Some((partition, self.name_of(secret)))
        };
        let terms = Terms {
            home: &home,
            refused: &self.refused,
            escaped: &self.escaped,
            blames_callers: self.blames_callers,
        };
        let mut start = self.further.clone();
        start.remedies.retain(|remedy, _| !self.refused.contains_key(remedy));
        start.extended(survey, &terms)
    }

    /// The seed with the remedies, if the rewriter takes that.
    fn written(&self, survey: &Survey, closing: &Closing) -> Result<Policy> {
        let mut draft = Draft::new(self.study);
        closing.write(survey, &mut draft)?;
        let policy = draft.policy()?;
        if draft.text != self.grounds.0 {
            Passes::run(self.lesson.binary, &policy, &|_| {})?.rehearse()?;
        }
        Ok(policy)
    }

    /// The first remedy with which the policy is refused, and the refusal.
    fn culprit(&self, survey: &Survey, closing: &Closing) -> Option<(Remedy, String)> {
        let all = Vec::from_iter(closing.remedies.clone());
        let refusal = |count: usize| {
            let mut part = closing.clone();
            part.remedies = all[..count].iter().cloned().collect();
            self.written(survey, &part).err()
        };
        let counts = Vec::from_iter(0..=all.len());
        let first = counts.partition_point(|count| refusal(*count).is_none());
        let (remedy, _) =
            all.get(first.checked_sub(1)?).filter(|it| !self.refused.contains_key(&it.0))?;
        let words = format!("{:#}", refusal(first)?);
        let cause = words.lines().next().unwrap_or_default().trim_start_matches("error: ");
        Some((remedy.clone(), format!("the rewriter refuses the rule for it: {cause}")))
    }
}

/// Whether this may be what some function left on a stack.
fn is_leftover(holder: &Holder) -> bool {
    matches!(holder, Holder::Frame(_) | Holder::Stack(_) | Holder::Other)
}
