//! Runs what the command line asks for.

mod advice;
mod arguments;
mod heap;
mod manual;
mod protect;
mod secrets;
mod terminal;

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use polytope_rewrite::passes::{Binary, InputFile};
use polytope_rewrite::policy::{Policy, PolicyError};
use polytope_rewrite::write::{Mode, Staging};
use polytope_rewrite::{policy, runtime, verify};
use serde::Serialize;

use self::arguments::{Arguments, Command, Verify};
use self::terminal::print;

/// Wrong usage never gets this far: the parser exits with 2.
pub fn main() -> ExitCode {
    let Arguments { protect, command } = Arguments::parse();
    let done = |result: Result<()>| result.map(|()| ExitCode::SUCCESS);
    let result = match command {
        None => done(protect::run(protect)),
        Some(Command::Symbols(arguments)) => done(advice::symbols(&arguments)),
        Some(Command::Check(arguments)) => advice::check(&arguments),
        Some(Command::Suggest(arguments)) => done(advice::suggest(&arguments)),
        Some(Command::Learn(arguments)) => secrets::learn(&arguments),
        Some(Command::Scan(arguments)) => secrets::scan(&arguments),
        Some(Command::Verify(arguments)) => verify(&arguments),
        Some(Command::Runtime { output, audit }) => done(write_runtime(&output, audit)),
        Some(Command::Schema) => done(print(policy::json_schema())),
        Some(Command::Completions { shell }) => done(manual::completions(shell).and_then(print)),
        Some(Command::Man) => done(manual::page().and_then(print)),
    };
    result.unwrap_or_else(|error| {
        terminal::refuse(&error);
        ExitCode::FAILURE
    })
}

/// Reads the policy. If that fails, the error has the names that `input` lacks as well.
fn load_policy(path: &Path, input: &Path, debug_file: Option<&Path>) -> Result<Policy> {
    Policy::load(path).map_err(|error| {
        let with_names = |draft| {
            let file = InputFile::open(input).ok()?;
            let binary = Binary::load(&file, debug_file, &|_| {}).ok()?;
            binary.resolve(draft).err().filter(|it| it.is::<PolicyError>())
        };
        error.downcast_ref().and_then(PolicyError::draft).and_then(with_names).unwrap_or(error)
    })
}

fn verify(Verify { output, json: as_json, strict }: &Verify) -> Result<ExitCode> {
    let file = InputFile::open(output)?;
    let found = verify::verify(file.bytes()).with_context(|| output.display().to_string())?;
    print(if *as_json { json(&found)? } else { found.to_string() })?;
    Ok(verdict(found.is_sound() && (!strict || found.warnings.is_empty())))
}

fn write_runtime(folder: &Path, is_audit: bool) -> Result<()> {
    std::fs::create_dir_all(folder)
        .with_context(|| format!("{}: cannot make the folder", folder.display()))?;
    let (name, bytes) = runtime::library(is_audit);
    write(&folder.join(name), bytes)
}

fn verdict(has_passed: bool) -> ExitCode {
    if has_passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn json(value: &impl Serialize) -> Result<String> {
    Ok(serde_json::to_string_pretty(value)? + "\n")
}

/// Writes a whole file, or nothing.
fn write(path: &Path, content: &[u8]) -> Result<()> {
    let mut staging = Staging::default();
    staging.stage(path, Mode::Masked(0o644), &content.into())?;
    staging.commit()
}

/// Refuses an output that would replace one of `inputs`.
fn protect_inputs<'a>(
    output: &Path,
    inputs: impl IntoIterator<Item = &'a std::path::PathBuf>,
) -> Result<()> {
    let Some(real) = output.canonicalize().ok().filter(|real| real.is_file()) else {
        return Ok(());
    };
    let is_input = inputs.into_iter().any(|input| input.canonicalize().is_ok_and(|it| it == real));
    ensure!(!is_input, "{}: this is one of the inputs; write to another file", output.display());
    Ok(())
}
