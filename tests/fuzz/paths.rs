//! What the commands do with each kind of input, for the fuzz targets and the mutation tests.
//! An error is a fine result here. A panic is not.

use std::io::Write;
use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use fastrand::Rng;
use polytope_rewrite::advise::log::Log;
use polytope_rewrite::advise::{Study, suggest, symbols};
use polytope_rewrite::input::elf::Elf;
use polytope_rewrite::passes::{Binary, InputFile, Passes};
use polytope_rewrite::policy::Policy;
use polytope_rewrite::report::{Picture, Report};
use polytope_rewrite::write::Staging;
use polytope_rewrite::{Outcome, Rewrite};

const POLICY: &[u8] = include_bytes!("../../fixtures/fuzz/subject.yaml");

/// It names nothing, so it still applies when the names are damaged.
const NAMELESS_POLICY: &[u8] = b"{version: 1, partitions: {app: {rest: true}}}";

/// Lists the symbols of a program, rewrites it and reports on that.
pub fn program(bytes: &[u8]) -> Result<()> {
    let mut copy = tempfile::NamedTempFile::new()?;
    copy.write_all(bytes)?;
    let file = InputFile::open(copy.path())?;
    let binary = Binary::load(&file, None, &|_| {})?;
    let listed = symbols(&binary, "*").map(|it| it.to_string());
    policy(&binary, POLICY).or_else(|error| policy(&binary, NAMELESS_POLICY).and(Err(error)))?;
    listed.map(drop)
}

/// Rewrites a sound program with a policy, and reports on that.
pub fn policy(binary: &Binary, bytes: &[u8]) -> Result<()> {
    let policy = Policy::from_bytes("policy", bytes)?;
    let passes = Passes::run(binary, &policy, &|_| {})?;
    report(&passes, &Log::default())
}

/// Suggests a policy from a log, in which module 0 is the sound program, and reports its counts.
pub fn audit_log(binary: &Binary, bytes: &[u8]) -> Result<()> {
    let mut log = Log::default();
    log.add("log", bytes, 0)?;
    let policy = Policy::from_bytes("policy", POLICY)?;
    let passes = Passes::run(binary, &policy, &|_| {})?;
    let resolve = |policy: &Policy| Ok(Passes::run(binary, policy, &|_| {})?.resolved);
    let suggestion = suggest(&Study::new(&passes)?, &log, true, resolve)?;
    Policy::from_bytes("suggestion", suggestion.text.as_bytes()).expect("a valid suggestion");
    report(&passes, &log)
}

fn report(passes: &Passes, log: &Log) -> Result<()> {
    let report = Report::new(passes, &rehearse(passes)?, log)?;
    assert!(!report.to_string().is_empty() && Picture(&report).to_string().contains("</svg>"));
    Ok(())
}

/// Builds the output, but never commits it.
fn rehearse(passes: &Passes) -> Result<Outcome> {
    let rewrite = Rewrite::new(&passes.binary.file.path, "policy", Path::new("/dev/null"));
    rewrite.stage(passes, &mut Staging::default(), &|_| {})
}

/// A few bytes to damage, in the debug sections or else outside them. Each table is as likely as
/// any other, whatever its size.
pub fn window(program: &[u8], is_debug: bool, rng: &mut Rng) -> Range<usize> {
    let mut tables = Vec::new();
    if let Ok(elf) = Elf::parse(program) {
        let sections = elf.sections.iter().filter(|it| it.has_bytes() && it.size > 0);
        let sections = sections.filter(|it| it.name.starts_with(".debug") == is_debug);
        tables.extend(sections.map(|it| it.offset as usize..(it.offset + it.size) as usize));
        let headers = [
            0..64 + 56 * elf.segments.len(),
            program.len().saturating_sub(64 * elf.sections.len())..program.len(),
        ];
        // They describe all the rest, so they get a larger share.
        tables.extend(headers.into_iter().cycle().take(if is_debug { 0 } else { 12 }));
    }
    let table = rng.choice(tables).unwrap_or(0..program.len());
    let start = rng.usize(table.start..table.end.max(table.start + 1)).min(program.len());
    start..(start + rng.usize(1..=16)).min(program.len())
}
