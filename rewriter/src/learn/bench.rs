//! The builds under trial, and the folder that they run from.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use polytope_abi::rights::Access;
use polytope_tracer::matcher::Matcher;
use polytope_tracer::setup::{Graph, Setup};
use tempfile::TempDir;

use super::Lesson;
use super::watch::{Scans, Watch};
use super::workload::Workload;
use crate::Rewrite;
use crate::advise::log::Log;
use crate::passes::Passes;
use crate::policy::Policy;
use crate::write::Staging;

/// How many of the folders above the input are mirrored.
const MIRROR_DEPTH: usize = 3;
/// A run may take this many times as long as the first, and [`SLACK`] more.
const PATIENCE: u32 = 30;
const SLACK: Duration = Duration::from_secs(120);

/// What one run of the workload showed.
pub struct Run {
    pub is_audit: bool,
    /// The audit log, with the tracer's records.
    pub log: Log,
    pub scans: Scans,
    pub time: Duration,
    /// How it went wrong, if it did.
    pub failure: Option<String>,
    /// The warnings of the rewrite.
    pub warnings: Vec<String>,
    /// The end of what the workload printed, without any line that holds a secret.
    output: String,
}

impl Run {
    /// How many distinct accesses an enforcing build would have denied.
    pub fn denials(&self) -> usize {
        self.log.accesses.keys().filter(|it| !it.is_granted).count()
    }

    /// The message for a `failure`, under `policy` unless that is the seed.
    pub fn explain(&self, failure: &str, policy: Option<&str>) -> String {
        let indented = |text: &str| String::from_iter(text.lines().map(|it| format!("\n    {it}")));
        let (build, help) = match (self.is_audit, policy) {
            (true, None) => {
                ("a build that only watches", "check that it passes with INPUT in place of {}")
            }
            (true, _) => (
                "an audit build, which denies nothing but is slow",
                "check that it can run twice in a row, and allow it more time",
            ),
            (false, _) => (
                "the enforcing build",
                "make it take the same paths each time; without protection keys, an audit can miss what a second thread does",
            ),
        };
        let mut message = format!("the workload failed on {build}: {failure}; {help}");
        if !self.output.is_empty() {
            message += &format!("\n  its last output:{}", indented(&self.output));
        }
        message
            + &policy
                .map(|it| format!("\n  the policy so far:{}", indented(it)))
                .unwrap_or_default()
    }
}

pub struct Bench<'a> {
    lesson: &'a Lesson<'a>,
    graph: Graph,
    folder: TempDir,
    /// Where each build goes.
    build: PathBuf,
    /// How long a run may take, once that is known.
    limit: Option<Duration>,
}

impl<'a> Bench<'a> {
    pub fn new(lesson: &'a Lesson<'a>, graph: Graph) -> Result<Self> {
        let parent = std::env::temp_dir().canonicalize().unwrap_or_else(|_| "/tmp".into());
        let folder = tempfile::Builder::new().prefix("polytope-").tempdir_in(parent);
        let folder = folder.context("cannot make a temporary folder; set TMPDIR")?;
        let build = mirror(&lesson.binary.file.path, &folder.path().join("build"))
            .context("cannot make room for the builds; set TMPDIR")?;
        Ok(Self { lesson, graph, folder, build, limit: None })
    }

    /// Builds the input under the policy `text`, and runs the workload on that.
    pub fn run(&mut self, text: &str, is_audit: bool, step: &dyn Fn(&str)) -> Result<Run> {
        let Lesson { binary, seed, secrets, command, .. } = *self.lesson;
        let policy = Policy::from_bytes(&seed.source.name, text.as_bytes())?;
        let [channel, log] = ["channel", "log"].map(|name| self.folder.path().join(name));
        let closed = policy.partitions.iter().filter(|it| it.default == Access::None);
        let closed = closed.map(|it| it.name.value.clone()).collect();
        let mut watch = Watch::new(&channel, &self.build, secrets, closed)?;
        fs::write(&log, "").context("cannot write to the temporary folder")?;

        step("building");
        let setup = Setup {
            fingerprint: binary.fingerprint(),
            channel: channel.as_os_str().as_bytes().to_vec(),
            wipes: is_audit,
            // The audits between the first and the enforcing build are about accesses alone.
            matcher: if is_audit && self.limit.is_some() {
                Matcher::default()
            } else {
                secrets.matcher.clone()
            },
            graph: if is_audit { self.graph.clone() } else { Graph::default() },
        };
        let mut rewrite = Rewrite::new(&binary.file.path, &seed.source.name, &self.build);
        rewrite.audit = is_audit;
        rewrite.runtime_dir = self.build.parent().map(Path::to_owned);
        rewrite.tracer = Some(polytope_tracer::library(&setup, log.as_os_str().as_bytes()));
        let mut staging = Staging::default();
        let outcome =
            rewrite.stage(&Passes::run(binary, &policy, &|_| {})?, &mut staging, &|_| {})?;
        staging.commit()?;

        step("running the workload");
        let ended = Workload::start(command, &self.build, &log)?.attend(&mut watch, self.limit)?;
        self.limit.get_or_insert(ended.time * PATIENCE + SLACK);
        let (records, scans) = watch.finish()?;
        let logged = fs::read(&log).context("the workload removed the audit log")?;
        let mut log = Log::default();
        // An enforcing build carries no fingerprint.
        log.add("the trace", &*records, if is_audit { binary.fingerprint() } else { 0 })?;
        let is_cut =
            memchr::memmem::find(&ended.output, b"polytope: the audit log cannot be written");
        ensure!(is_cut.is_none(), "the program could not write its audit log; make room in TMPDIR");
        let mut failure = ended.failure;
        match is_audit {
            true => log.add("the audit log", &*logged, binary.fingerprint())?,
            // A worker may be denied and replaced without the workload's noticing.
            false => {
                let denial = String::from_utf8_lossy(&logged).lines().next().map(str::to_owned);
                failure = denial.or(failure);
            }
        }
        ensure!(
            scans.processes > 0 || failure.is_some(),
            "the workload never started the build under trial; have it run the path that {{}} stands for"
        );
        let (time, output) = (ended.time, secrets.censored(&ended.output));
        Ok(Run { is_audit, log, scans, time, failure, warnings: outcome.warnings, output })
    }
}

/// Makes a place under `root` for a build of `input`, among links to the input's surroundings: a
/// program may look for its libraries and files relative to itself.
fn mirror(input: &Path, root: &Path) -> std::io::Result<PathBuf> {
    let name = input.file_name().unwrap_or_default();
    let real = input.canonicalize()?;
    let mut folders = Vec::from_iter(real.ancestors().skip(1).take(MIRROR_DEPTH));
    let mut copy = root.to_owned();
    while let Some(folder) = folders.pop() {
        fs::create_dir(&copy)?;
        let inner = folders.last().and_then(|it| it.file_name());
        // What a build writes must never go through a link.
        let is_written = |entry: &[u8]| match inner {
            Some(inner) => entry == inner.as_bytes(),
            None => {
                entry.strip_suffix(b".debug").unwrap_or(entry) == name.as_bytes()
                    || entry == name.as_bytes()
                    || entry.starts_with(b"libpolytope")
            }
        };
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            if !is_written(entry.file_name().as_bytes()) {
                symlink(entry.path(), copy.join(entry.file_name()))?;
            }
        }
        copy.push(inner.unwrap_or(name));
    }
    Ok(copy)
}
