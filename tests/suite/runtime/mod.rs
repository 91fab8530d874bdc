//! The runtime: how it meets programs, what it logs, what it closes and how it fails.

mod audit;
mod defences;
mod failures;
mod hardening;
mod heap;
mod loading;
mod lockdown;
mod programs;
mod released;
mod settings;
mod soak;
mod stacks;
mod systems;

use std::path::{Path, PathBuf};

use polytope_tests::{Backend, Build, Scratch, fixture, protect};

/// The policy that most fixtures here take, with more `settings` for the vault.
fn policy(settings: &str) -> String {
    format!("version: 1\npartitions:\n  vault: {{data: [key], code: ['in_*'], {settings}}}\n")
}

/// Compiles a program in `fixtures/runtime`.
fn compile(scratch: &Scratch, source: &str) -> PathBuf {
    compile_with(scratch, source, &[])
}

/// The same, with more flags.
fn compile_with(scratch: &Scratch, source: &str, flags: &[&str]) -> PathBuf {
    let program = scratch.join(source).with_extension("");
    let sources = [fixture("runtime").join(source)];
    Build::named("gcc-O2").compile(&sources, &program, &[&["-Wl,-rpath,$ORIGIN"], flags].concat());
    program
}

/// Compiles `fixtures/runtime/NAME.c` as `libNAME.so`.
fn compile_library(scratch: &Scratch, name: &str, flags: &[&str]) -> PathBuf {
    let library = scratch.join(format!("lib{name}.so"));
    let sources = [fixture("runtime").join(name).with_extension("c")];
    Build::named("gcc-O2").compile_library(&sources, &library, flags);
    library
}

/// Protects `original` as a file whose name starts with `label`.
#[track_caller]
fn protected(
    scratch: &Scratch,
    original: &Path,
    label: &str,
    policy: &str,
    backend: Backend,
) -> PathBuf {
    let output = scratch.join(format!("{label}.{backend}"));
    protect(original, &scratch.write(&format!("{label}.yaml"), policy), &output, backend);
    output
}
