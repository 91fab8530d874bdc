//! The benchmarks. `tests/benchmark` runs them, and `docs/performance.md` explains them.

mod cpu;
mod crossings;
mod divided;
mod learning;
mod measure;
mod overheads;
mod plot;
mod programs;
mod report;
mod rewriting;
mod row;
mod samples;
mod services;
mod stand_in;

use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use polytope_tests::{Backend, Job, Scratch, rewriter};

use report::{Basis, Report};

type Group = fn(&Bench, &mut Report);

const GROUPS: [(&str, Group); 13] = [
    // These come first because a child's peak memory is never below this process's own.
    ("heap", overheads::heap),
    ("memory", overheads::memory),
    ("rewriting", rewriting::speed),
    ("crossings", crossings::keys),
    ("shell", programs::never_crossing),
    ("speedtest1", programs::speedtest1),
    ("nginx", programs::nginx),
    ("services", services::learnt),
    ("divided", divided::programs),
    ("start-up", overheads::start_up),
    ("size", rewriting::size),
    ("pages", crossings::pages),
    ("learn", learning::speed),
];

static STAND_IN: LazyLock<PathBuf> = LazyLock::new(stand_in::build);

/// What every benchmark needs.
struct Bench {
    scratch: Scratch,
    /// The share of its usual time that each benchmark gets.
    pace: f64,
    /// What timings of the keys backend rest on.
    keys: Basis,
}

impl Bench {
    /// The time for a benchmark that usually gets so many seconds.
    fn budget(&self, seconds: f64) -> Duration {
        Duration::from_secs_f64(seconds * self.pace)
    }

    /// A copy of `input` for timing `backend` natively.
    fn protect(&self, input: &Path, policy: &str, backend: Backend) -> PathBuf {
        if backend.is_native() {
            self.rewrite(rewriter(), input, policy, backend)
        } else {
            self.stand_in(input, policy)
        }
    }

    /// A copy of `input` with the keys backend's gates and no protection.
    fn stand_in(&self, input: &Path, policy: &str) -> PathBuf {
        let output = self.rewrite(&STAND_IN, input, policy, Backend::Keys);
        stand_in::check(&output);
        output
    }

    /// Each output has a folder of its own, since the two tools' runtimes have the same name.
    /// It keeps the input's name, by which some programs choose what to be.
    fn rewrite(&self, tool: &Path, input: &Path, policy: &str, backend: Backend) -> PathBuf {
        let folder = tempfile::tempdir_in(&*self.scratch).unwrap().keep();
        let output = folder.join(input.file_name().unwrap());
        let job = Job::new(tool).arg(input).args(["--backend", backend.name(), "-o"]).arg(&output);
        job.arg("--policy").arg(self.scratch.write("policy.yaml", policy)).run().expect_success();
        output
    }
}

fn main() {
    let mut chosen: Vec<_> = std::env::args().skip(1).collect();
    let is_quick = chosen.extract_if(.., |word| word == "--quick").count() > 0;
    let names = GROUPS.map(|(name, _)| name);
    if let Some(word) = chosen.iter().find(|word| !names.contains(&word.as_str())) {
        eprintln!("`{word}` is neither --quick nor a group: {}", names.join(", "));
        std::process::exit(2);
    }
    let bench = Bench {
        scratch: Scratch::new("benchmarks"),
        pace: if is_quick { 0.1 } else { 1.0 },
        keys: if Backend::Keys.is_native() { Basis::Hardware } else { Basis::StandIn },
    };
    if chosen.is_empty() {
        // It also counts crossings. If it no longer builds, that should show before the long wait.
        eprintln!("building the stand-in");
        LazyLock::force(&STAND_IN);
    }
    let mut report = Report::new(bench.keys);
    for (name, group) in GROUPS {
        if chosen.is_empty() || chosen.iter().any(|word| word == name) {
            eprint!("measuring {name}: ");
            let start = Instant::now();
            group(&bench, &mut report);
            eprintln!("{} s", start.elapsed().as_secs());
        }
    }
    println!("{report}");
    if chosen.is_empty() && !is_quick {
        report.publish();
    }
}
