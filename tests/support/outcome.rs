//! What a job did, and the judgements that tests pass on it.

use std::fmt;

use serde::{Deserialize, Serialize};

/// How a job ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum End {
    /// It exited with this status.
    Exit(i32),
    /// This signal killed it.
    Signal(i32),
    /// It ran past its limit.
    Hung,
    /// It could not be executed; `stderr` says why.
    NotStarted,
}

/// The result of a [`Job`](crate::Job).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outcome {
    /// The command line, for messages.
    pub command: String,
    /// How the job ended.
    pub end: End,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
}

impl Outcome {
    /// Whether the job exited with status 0.
    pub fn succeeded(&self) -> bool {
        self.end == End::Exit(0)
    }

    /// The runtime's report, if the job wrote exactly one and died of SIGSEGV.
    pub fn denial(&self) -> Option<&str> {
        let mut reports = self.stderr.lines().filter(|line| line.starts_with("polytope: denied "));
        let report = reports.next()?;
        (reports.next().is_none() && self.end == End::Signal(libc::SIGSEGV)).then_some(report)
    }

    /// Says where the ending or standard output first differs from `original`'s.
    pub fn difference(&self, original: &Self) -> Option<String> {
        if self.end != original.end {
            return Some(format!("the original ended with {:?}", original.end));
        }
        let (mut ours, mut theirs) = (self.stdout.split('\n'), original.stdout.split('\n'));
        (self.stdout != original.stdout).then(|| {
            let mut pairs = (1..).map(|number| (number, ours.next(), theirs.next()));
            let (number, ours, theirs) = pairs.find(|(_, a, b)| a != b).unwrap_or_default();
            format!("line {number} is {ours:?}, the original's is {theirs:?}")
        })
    }

    /// Panics unless the job exited with status 0.
    #[track_caller]
    pub fn expect_success(self) -> Self {
        assert!(self.succeeded(), "expected success\n{self}");
        self
    }

    /// Panics unless `original` succeeded, and this job did too with the same output.
    #[track_caller]
    pub fn expect_same(&self, original: &Self) {
        assert!(original.succeeded(), "the original itself fails\n{original}");
        if let Some(difference) = self.difference(original) {
            panic!("{difference}\n{self}");
        }
    }

    /// Panics unless an access was denied, and returns the report.
    #[track_caller]
    pub fn expect_denied(&self) -> &str {
        let Some(report) = self.denial() else { panic!("expected a denial\n{self}") };
        report
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        const LINES_SHOWN: usize = 25;
        writeln!(f, "  $ {}\n  ended with {:?}", self.command, self.end)?;
        for (name, text) in [("stdout", &self.stdout), ("stderr", &self.stderr)] {
            let skipped = text.lines().count().saturating_sub(LINES_SHOWN);
            if skipped > 0 {
                writeln!(f, "  {name}: ({skipped} earlier lines)")?;
            }
            text.lines().skip(skipped).try_for_each(|line| writeln!(f, "  {name}: {line}"))?;
        }
        Ok(())
    }
}
