//! What `learn` reports: the copies closed, those still open and why, and the crossings.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use anyhow::{Result, ensure};

use super::bench::Run;
use super::evidence::Evidence;
use crate::advise::copies::{Place, Standing, Survey};
use crate::advise::trace::{Holder, Secret};
use crate::advise::words::{Printable, counted, few};

/// The outcome of learning. It holds no part of a secret.
pub struct Account {
    /// The policy.
    pub text: String,
    /// What the user should know of it.
    pub warnings: Vec<String>,
    /// How often the workload ran.
    pub runs: usize,
    /// The places by what became of them, and by their description.
    places: BTreeMap<Fate, BTreeMap<String, Entry>>,
    /// The crossings of the last audit, the most frequent first.
    crossings: Vec<(u64, String)>,
    scans: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fate {
    Closed,
    Open(Standing),
}

#[derive(Default)]
struct Entry {
    secrets: BTreeSet<String>,
    makers: BTreeSet<String>,
    reason: Option<String>,
}

impl Account {
    /// Judges by the last audit build, which alone follows `secrets`, and by the enforcing build.
    pub(super) fn new(
        evidence: &Evidence,
        text: String,
        [audit, last]: [&Run; 2],
        runs: usize,
    ) -> Result<Self> {
        ensure!(
            last.scans.count > 0 || evidence.lesson.secrets.is_empty(),
            "the enforcing build never waited or exited, and so was never scanned; have the \
             workload leave it idle for a moment"
        );
        let survey = Survey::new(evidence.study, &evidence.trace);
        let mut left = audit.log.trace.copies.clone();
        left.retain(|it, _| matches!(it.secret, Secret::Name(_)));
        left.extend(last.log.trace.copies.clone());
        let open = survey.places(&left);

        let mut places: BTreeMap<Fate, BTreeMap<String, Entry>> = BTreeMap::new();
        let mut add = |fate, holder: &Holder, place: &Place, reason| {
            let rule = evidence.closing.rules.get(holder).filter(|_| fate == Fate::Closed);
            let words = rule.map(|it| format!("blocks from {}", evidence.study.words_for(it)));
            let words = words.unwrap_or_else(|| survey.words_for(holder));
            let entry = places.entry(fate).or_default().entry(words.clone()).or_default();
            entry.secrets.extend(place.secrets.iter().map(|it| evidence.name_of(it)));
            if fate != Fate::Closed {
                let by = |it| survey.author(it).or(it.library().map(str::to_owned));
                entry
                    .makers
                    .extend(place.makers.iter().filter_map(by).filter(|it| !words.ends_with(it)));
                entry.reason = reason;
            }
        };
        let obstacles = &evidence.closing.obstacles;
        for (holder, place) in survey.places(&evidence.trace.copies) {
            if !open.contains_key(&holder) && !obstacles.contains_key(&holder) {
                add(Fate::Closed, &holder, &place, None);
            }
        }
        for (holder, place) in &open {
            let unreached = || "what the policy says of it does not reach this copy".to_owned();
            let reason = obstacles.get(holder).cloned().unwrap_or_else(unreached);
            add(
                Fate::Open(place.standing),
                holder,
                place,
                Some(reason).filter(|_| place.standing != Standing::Traffic),
            );
        }
        let by_seed = audit.log.trace.copies.keys().filter_map(|it| match &it.holder {
            Holder::Partition(name) => Some((format!("the partition {name}"), it.secret.clone())),
            _ => None,
        });
        let by_scan = last
            .scans
            .closed
            .keys()
            .map(|it| ("the seed's partitions".to_owned(), Secret::Value(*it)));
        for (words, secret) in by_seed.chain(by_scan) {
            let (closed, name) =
                (places.entry(Fate::Closed).or_default(), evidence.name_of(&secret));
            if !closed.values().any(|it| it.secrets.contains(&name)) {
                closed.entry(words).or_default().secrets.insert(name);
            }
        }

        let mut crossings = BTreeMap::new();
        for (crossed, count) in &audit.log.crossings {
            let callee = crossed.callee.and_then(|it| evidence.study.routine_at(it));
            let callee = callee.map(|it| evidence.study.name_of(it)).unwrap_or_else(|| {
                if crossed.from == crossed.to { "lines with a rule" } else { "the libraries" }
                    .to_owned()
            });
            let sum: &mut u64 = crossings.entry(callee).or_default();
            *sum = sum.saturating_add(*count);
        }
        let mut crossings = Vec::from_iter(crossings.into_iter().map(|it| (it.1, it.0)));
        crossings.sort_by(|a, b| b.cmp(a));
        let closed = BTreeSet::from_iter(
            places.get(&Fate::Closed).into_iter().flatten().flat_map(|it| &it.1.secrets),
        );
        let unkept = Vec::from_iter(
            evidence.secrets().map(|it| evidence.name_of(&it)).filter(|it| !closed.contains(it)),
        );
        let unkept = (!unkept.is_empty() && !places.contains_key(&Fate::Open(Standing::Stored))).then(|| format!(
            "no copy of {} is closed, since the program keeps none; if it keeps a hash or an \
             encrypted form, give that as a secret too, or name it in `secrets`",
            few(unkept, 3)
        ));
        let log_warnings = audit.log.warnings.iter().map(ToString::to_string);
        let warnings = last
            .warnings
            .iter()
            .chain(evidence.notes())
            .cloned()
            .chain(log_warnings)
            .chain(unkept)
            .collect();
        Ok(Self { text, warnings, runs, places, crossings, scans: last.scans.count })
    }

    /// How many places hold an open copy while the program waits.
    pub fn open_at_rest(&self) -> usize {
        self.places.get(&Fate::Open(Standing::Stored)).map_or(0, BTreeMap::len)
    }
}

impl fmt::Display for Account {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for (fate, entries) in self.places.iter().filter(|it| !it.1.is_empty()) {
            f.write_str(match fate {
                Fate::Closed => "closed:\n",
                Fate::Open(Standing::Traffic) => "open, among ordinary traffic (closing these would take in the code for all requests):\n",
                Fate::Open(Standing::Brief) => "open briefly, and gone before the program waits:\n",
                Fate::Open(Standing::Stored) => "OPEN AT REST:\n",
            })?;
            for (words, Entry { secrets, makers, reason }) in entries {
                let mut line = format!("{} in {words}", few(secrets, 3));
                if !makers.is_empty() {
                    line += &format!(", put there by {}", few(makers, 2));
                }
                line.extend(reason.iter().map(|it| format!(": {it}")));
                writeln!(f, "  {}", Printable(&line))?;
            }
        }
        let total = self.crossings.iter().fold(0u64, |sum, it| sum.saturating_add(it.0));
        write!(f, "crossings: {total}")?;
        if total > 0 {
            let each =
                self.crossings.iter().map(|(count, callee)| format!("{count} into {callee}"));
            write!(f, " ({})", Printable(&few(each, 4)))?;
        }
        match self.scans {
            0 => writeln!(f, "\nthe enforcing build passed the workload"),
            count => writeln!(
                f,
                "\nthe enforcing build passed the workload, and was scanned {}",
                counted(count, "time")
            ),
        }
    }
}
