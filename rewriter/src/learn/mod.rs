//! Goes from a throwaway secret and a workload to a policy that closes the secret.
//!
//! | step | module |
//! |---|---|
//! | Build the input under a policy, with the tracer in it. | [`bench`] |
//! | Run the workload, and scan the program whenever it waits. | [`workload`], [`watch`] |
//! | Write the policy for all that the runs have shown. | [`evidence`] |
//! | Say what is closed and what is not. | [`account`] |
//!
//! Audit builds run until one changes nothing. The enforcing build then has the last word.

mod account;
mod bench;
mod evidence;
mod watch;
mod workload;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::Path;

use anyhow::{Result, bail, ensure};

pub use self::account::Account;
use self::bench::{Bench, Run};
use self::evidence::Evidence;
pub use self::workload::PLACEHOLDER;
use crate::advise::Study;
use crate::advise::words::counted;
use crate::passes::{Binary, Passes};
use crate::policy::Policy;
use crate::scan::Secrets;

/// A policy that still changes after this many runs is not going to settle.
const RUN_LIMIT: usize = 14;

const EMPTY_SEED: &str = "\
# Written by `polytope-rewrite learn`. It covers what the workload did, and no more.
version: 1
partitions:
  vault:
";

/// What to learn from.
pub struct Lesson<'a> {
    /// The program.
    pub binary: &'a Binary<'a>,
    /// The policy to start from.
    pub seed: &'a Policy,
    /// The values to close.
    pub secrets: &'a Secrets,
    /// The workload's words.
    pub command: &'a [OsString],
    /// Called with a few words as each step starts.
    pub step: &'a dyn Fn(&str),
    /// Called with a line as each run ends.
    pub tell: &'a dyn Fn(&str),
}

/// The seed for a user who has none. Messages call it by the path that the result will have.
pub fn empty_seed(path: &Path) -> Result<Policy> {
    Policy::from_bytes(&path.display().to_string(), EMPTY_SEED.as_bytes())
}

/// The lines of a policy, without the reasons that follow them.
fn entries(text: &str) -> BTreeSet<&str> {
    text.lines().filter_map(|line| line.split("  # ").next()).collect()
}

impl Lesson<'_> {
    /// Runs the workload until there is a verdict. An error means that there is none.
    pub fn learn(&self) -> Result<Account> {
        let passes = Passes::run(self.binary, self.seed, self.step)?;
        let (study, named) = (Study::new(&passes)?, passes.secrets()?);
        ensure!(
            !self.secrets.is_empty() || !named.list.is_empty(),
            "there is nothing to close; give --secret, or a policy with `secrets`"
        );
        let mut bench = Bench::new(self, named.graph)?;
        let mut evidence = Evidence::new(self, &study)?;
        let (mut text, mut audit) = (evidence.policy()?, None::<Run>);
        for number in 1..=RUN_LIMIT {
            let is_audit = audit.is_none();
            let kind = if is_audit { "audit" } else { "enforcing" };
            let run =
                bench.run(&text, is_audit, &|it| (self.step)(&format!("run {number}: {it}")))?;
            (self.step)(&format!("run {number}: choosing rules"));
            // What an audit build lacks can only slow it down, and the next one lacks less.
            if let Some(failure) =
                run.failure.as_ref().filter(|_| !is_audit || run.denials() == 0 || number == 1)
            {
                let notes = String::from_iter(evidence.notes().map(|it| format!("\n  note: {it}")));
                bail!("{}{notes}", run.explain(failure, (number > 1).then_some(&text)));
            }
            evidence.add(&run);
            if number == 1 {
                evidence.expect_sightings()?;
            }
            let next = evidence.policy()?;
            let changes = entries(&next).symmetric_difference(&entries(&text)).count();
            text = next;
            (self.tell)(&format!(
                "run {number} ({kind} build, {:.1} s): {}; {}",
                run.time.as_secs_f32(),
                match number == 1 || !is_audit {
                    true => counted(run.log.trace.copies.len(), "open sighting"),
                    false => counted(run.denials(), "denial"),
                },
                if changes == 0 {
                    "no change".to_owned()
                } else {
                    counted(changes, "changed line")
                },
            ));
            match audit.take() {
                _ if changes > 0 => {}
                None => audit = Some(run),
                Some(audit) => return Account::new(&evidence, text, [&audit, &run], number),
            }
        }
        bail!(
            "the policy still changed after {RUN_LIMIT} runs; make the workload do the same each time"
        )
    }
}
