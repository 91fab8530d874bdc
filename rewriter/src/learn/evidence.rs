//! All that the runs have shown, and the policy that follows from it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use polytope_abi::rights::{Access, PartitionId};

use super::Lesson;
use super::bench::Run;
use crate::advise::charge::Charger;
use crate::advise::closing::{Closing, Remedy, Terms};
use crate::advise::copies::{Standing, Survey};
use crate::advise::frames::Routine;
use crate::advise::log::Log;
use crate::advise::spelling::Draft;
use crate::advise::trace::{Holder, Secret, Trace, is_separable};
use crate::advise::{Knowledge, Study, complete};
use crate::passes::Passes;
use crate::policy::Policy;
use crate::report::text::few;

pub struct Evidence<'a> {
    pub lesson: &'a Lesson<'a>,
    /// The input under the seed.
    pub study: &'a Study<'a>,
    pub trace: Trace,
    /// What the latest policy does about it.
    pub closing: Closing,
    /// What that policy leaves undone.
    pub notes: Vec<String>,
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
    /// The functions that the latest policy lets read a partition.
    readers: BTreeSet<(Routine, PartitionId)>,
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
        let (trace, closing, notes, seen, log, further, refused, escaped, readers) =
            Default::default();
        Ok(Self {
            lesson,
            study,
            trace,
            closing,
            notes,
            seen,
            home,
            log,
            further,
            refused,
            escaped,
            readers,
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
        let mut trace = run.log.trace.clone();
        // An audit steps through signal handlers, whose frames hold what the registers did.
        if !run.log.accesses.is_empty() {
            trace.copies.retain(|it, _| {
                !is_leftover(&it.holder)
                    || !it.maker.stack.is_empty() && matches!(it.holder, Holder::Frame(_))
            });
        }
        self.seen.extend(trace.copies.keys().map(|it| it.secret.clone()));
        self.seen.extend(run.scans.closed.keys().map(|it| Secret::Value(*it)));
        self.trace.merge(&trace);
        self.add_denials(run);
        self.join_libraries(run);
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
                .map(|it| it.0)
                .chain(self.closing.rules.values().map(|it| it.function));
            access.stack.extend(charger.jump_from(gated, &access.stack));
            let stack = charger.complete(&access.stack, access.via.is_some(), self.home);
            let rule = charger.allocator_among(&access, scratch);
            self.escaped.extend(rule.filter(|it| charger.depth_of(*it, &stack).is_none()));
            self.log.accesses.entry(access).or_insert(*count);
        }
        let dropped = &self.escaped & scratch;
        self.log.accesses.retain(|it, _| charger.allocator_among(it, &dropped).is_none());
    }

    /// Widens the search for what leaves a copy on the stack. Only code that can read a secret
    /// can, but it may do so through the C library, which spills registers.
    fn suspect_more(&mut self) {
        let known = self.further.remedies.len();
        for needs_locals in [true, false] {
            let suspects =
                self.readers.iter().filter(|it| !needs_locals || self.study.has_locals(it.0));
            for &(function, partition) in suspects {
                self.further.add(
                    Remedy::Code(function),
                    partition,
                    "may leave a secret on its stack",
                );
            }
            if self.further.remedies.len() > known {
                return;
            }
        }
        self.blames_callers = true;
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
                && (is_partner || access.stack.is_empty())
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
            match self.written(&survey, &closing) {
                Ok(placed) => break (closing, placed),
                Err(refusal) => {
                    self.refused.extend([self.culprit(&survey, &closing).ok_or(refusal)?])
                }
            }
        };
        let code = |closing: &Closing| {
            let all = closing.remedies.keys().cloned();
            Vec::from_iter(all.filter(|it| {
                matches!(it, Remedy::Library(_) | Remedy::Code(_) | Remedy::Mapper(_))
            }))
        };
        if code(&closing) != code(&self.closing) {
            self.log.accesses.clear();
        }
        let knowledge = Knowledge {
            watched: self.trace.blocks.keys().map(|it| survey.sites(it)).collect(),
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
        (self.closing, self.notes, self.readers) = (closing, suggestion.notes, suggestion.readers);
        Ok(suggestion.text)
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
        Passes::run(self.lesson.binary, &policy, &|_| {})?.rehearse()?;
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
