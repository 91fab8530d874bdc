//! The commands that help to write a policy.

mod check;
mod suggest;
mod symbols;

use std::path::{Path, PathBuf};

use polytope_tests::{Build, Job, Scratch, fixture, rewriter};

/// The job that runs a subcommand on `input`.
fn command(name: &str, input: &Path) -> Job {
    Job::new(rewriter()).arg(name).arg(input).hung_after(600)
}

fn compile(scratch: &Scratch, build: &str, sources: &[&str]) -> PathBuf {
    let program = scratch.join(build);
    let sources = Vec::from_iter(sources.iter().map(|source| fixture(source)));
    Build::named(build).compile(&sources, &program, &[]);
    program
}

#[track_caller]
fn expect_all(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "`{part}` is not in:\n{text}");
    }
}
