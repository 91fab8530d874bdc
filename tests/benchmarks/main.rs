//! The benchmarks. `tests/benchmark` runs them, and `docs/performance.md` explains them.

mod crossings;
mod measure;
mod overheads;
mod plot;
mod programs;
mod report;
mod rewriting;
mod stand_in;

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use polytope_tests::{Backend, Job, Scratch, rewriter};

use report::{Basis, Report};

type Group = fn(&Bench, &mut Report);

const GROUPS: [(&str, Group); 7] = [
    ("crossings", crossings::keys),
    ("programs", programs::run),
    ("heap", overheads::heap),
    ("start-up", overheads::start_up),
    ("size", rewriting::size),
    ("rewriting", rewriting::speed),
    ("pages", crossings::pages),
];

/// What every benchmark needs.
struct Bench {
    scratch: Scratch,
    /// How many times each contender runs.
    rounds: usize,
    /// What timings of the keys backend rest on.
    keys: Basis,
}

impl Bench {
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
        static TOOL: LazyLock<PathBuf> = LazyLock::new(stand_in::build);
        self.rewrite(&TOOL, input, policy, Backend::Keys)
    }

    /// Each output has a folder of its own, since the two tools' runtimes have the same name.
    fn rewrite(&self, tool: &Path, input: &Path, policy: &str, backend: Backend) -> PathBuf {
        let output = tempfile::tempdir_in(&*self.scratch).unwrap().keep().join("protected");
        let job = Job::new(tool).arg(input).args(["--backend", backend.name(), "-o"]).arg(&output);
        job.arg("--policy").arg(self.scratch.write("policy.yaml", policy)).run().expect_success();
        output
    }
}

fn main() {
    let (options, chosen): (Vec<_>, Vec<_>) =
        std::env::args().skip(1).partition(|word| word.starts_with("--"));
    for name in &chosen {
        assert!(GROUPS.iter().any(|(group, _)| group == name), "no group is named `{name}`");
    }
    let is_quick = options.iter().any(|option| option == "--quick");
    let bench = Bench {
        scratch: Scratch::new("benchmarks"),
        rounds: if is_quick { 3 } else { 15 },
        keys: if Backend::Keys.is_native() { Basis::Hardware } else { Basis::StandIn },
    };
    let mut report = Report::new(bench.rounds, bench.keys);
    for (name, group) in GROUPS {
        if chosen.is_empty() || chosen.iter().any(|word| word == name) {
            eprintln!("measuring {name}");
            group(&bench, &mut report);
        }
    }
    println!("{report}");
    if chosen.is_empty() && !is_quick {
        report.publish();
    }
}
