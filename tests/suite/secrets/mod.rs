//! `scan`, `learn` and `secrets`.

mod learn;
mod named;
mod scan;
mod studies;

use std::path::{Path, PathBuf};

use polytope_tests::{Build, Job, Outcome, Scratch, fixture, rewriter};

const PASSWORD: &str = "Zq7-throwaway-Kx92mfLp-0aa81";

fn hex(text: &str) -> String {
    text.bytes().map(|byte| format!("{byte:02x}")).collect()
}

/// Builds the tests' own scanner, which shares no code with `scan`.
fn scanner(scratch: &Scratch) -> PathBuf {
    let path = scratch.join("copies");
    Build::named("gcc-O2").compile(&[fixture("secrets/copies.c")], &path, &[]);
    path
}

/// How many open and closed copies that scanner has printed, and the other lines.
fn tally(outcome: &Outcome) -> (usize, usize, Vec<&str>) {
    let count = |state| outcome.stdout.lines().filter(|it| it.starts_with(state)).count();
    let is_copy = |line: &&str| line.starts_with("open ") || line.starts_with("closed ");
    (count("open "), count("closed "), outcome.stdout.lines().filter(|it| !is_copy(it)).collect())
}

/// The job that learns `learnt.yaml` in `folder`. Options and the workload follow.
fn learning(folder: &Path, input: &Path) -> Job {
    let job = Job::new(rewriter()).arg("learn").arg(input).args(["-o", "learnt.yaml"]);
    job.in_folder(folder).hung_after(1200)
}

#[track_caller]
fn expect_all(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "`{part}` is not in:\n{text}");
    }
}

/// The program `fixtures/secrets/warden.c`, in a folder with its password.
struct Warden {
    scratch: Scratch,
    program: PathBuf,
    scanner: PathBuf,
}

impl Warden {
    fn new(build: &str, flags: &[&str]) -> Self {
        let scratch = Scratch::new("warden");
        let program = scratch.join("warden");
        Build::named(build).compile(&[fixture("secrets/warden.c")], &program, flags);
        scratch.write("password", format!("{PASSWORD}\n"));
        Self { program, scanner: scanner(&scratch), scratch }
    }

    fn session(&self, program: &Path, way: &str) -> Job {
        Job::new(fixture("secrets/warden-session")).arg(program).arg(way).in_folder(&self.scratch)
    }

    fn learn(&self, options: &[&str], way: &str) -> Outcome {
        let job = learning(&self.scratch, &self.program).args(options).arg("--");
        job.arg(fixture("secrets/warden-session")).args(["{}", way]).run()
    }

    fn learnt(&self) -> String {
        std::fs::read_to_string(self.scratch.join("learnt.yaml")).unwrap()
    }
}
