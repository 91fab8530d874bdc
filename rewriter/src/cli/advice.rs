//! The commands that help to write a policy.

use std::process::ExitCode;

use anyhow::{Result, ensure};
use polytope_rewrite::advise::log::Log;
use polytope_rewrite::advise::words::{Printable, counted};
use polytope_rewrite::advise::{self, Study};
use polytope_rewrite::passes::{Binary, InputFile, Passes};
use polytope_rewrite::report::{MissingRight, Picture, Report};

use super::arguments::{Check, Suggest, Symbols};
use super::terminal::{self, Progress, print};
use super::{json, load_policy, protect_inputs, verdict, write};

pub fn symbols(arguments: &Symbols) -> Result<()> {
    let progress = Progress::start();
    let file = InputFile::open(&arguments.input.input)?;
    let binary =
        Binary::load(&file, arguments.input.debug_file.as_deref(), &|it| progress.step(it))?;
    let pattern = arguments.pattern.as_deref().unwrap_or("*");
    progress.step("finding references");
    let symbols = advise::symbols(&binary, pattern)?;
    drop(progress);
    terminal::list("warning", &binary.program.debug_problem);
    ensure!(
        !symbols.0.is_empty(),
        "no variable or function matches `{pattern}`; try part of its name"
    );
    print(if arguments.json { json(&symbols)? } else { symbols.to_string() })
}

pub fn check(arguments: &Check) -> Result<ExitCode> {
    let Check { input, policy, log, svg, .. } = arguments;
    if let Some(svg) = svg {
        protect_inputs(svg, log.iter().chain(&input.debug_file).chain([&input.input, policy]))?;
    }
    let progress = Progress::start();
    let step = |name: &str| progress.step(name);
    let policy = load_policy(policy, &input.input, input.debug_file.as_deref())?;
    let file = InputFile::open(&input.input)?;
    let binary = Binary::load(&file, input.debug_file.as_deref(), &step)?;
    let log = Log::load(log, binary.fingerprint())?;
    let passes = Passes::run(&binary, &policy, &step)?;
    step("trying the rewrite");
    let outcome = passes.rehearse()?;
    step("following rights");
    let report = Report::new(&passes, &outcome, &log)?;
    drop(progress);

    if let Some(svg) = svg {
        write(svg, Picture(&report).to_string().as_bytes())?;
    }
    match arguments.json {
        true => print(json(&report)?)?,
        false => terminal::summarise(&report, svg),
    }
    terminal::list("warning", &report.warnings);
    let missing = Vec::from_iter(report.missing_rights.iter().map(MissingRight::warning));
    let missing = policy.unaccepted(&missing);
    terminal::list("warning", &missing);
    if !missing.is_empty() {
        terminal::tell("help: `polytope-rewrite suggest` adds the rights that this code lacks");
    }
    Ok(verdict(!arguments.strict || report.warnings.is_empty() && missing.is_empty()))
}

pub fn suggest(arguments: &Suggest) -> Result<()> {
    let Suggest { input, policy, log, output, no_lines } = arguments;
    protect_inputs(output, log.iter().chain(&input.debug_file).chain([&input.input]))?;
    let progress = Progress::start();
    let step = |name: &str| progress.step(name);
    let policy = load_policy(policy, &input.input, input.debug_file.as_deref())?;
    let file = InputFile::open(&input.input)?;
    let binary = Binary::load(&file, input.debug_file.as_deref(), &step)?;
    let log = Log::load(log, binary.fingerprint())?;
    let passes = Passes::run(&binary, &policy, &step)?;
    step("finding the least rights");
    let suggestion = advise::suggest(&Study::new(&passes)?, &log, !no_lines, |policy| {
        let passes = Passes::run(&binary, policy, &|_| {})?;
        passes.rehearse()?;
        Ok(passes.resolved)
    })?;
    write(output, suggestion.text.as_bytes())?;
    drop(progress);

    terminal::list("warning", policy.unaccepted(&log.warnings));
    let (path, count) = (output.to_string_lossy(), counted(suggestion.added.len(), "addition"));
    let lines = [format!("wrote {path} with {count}")].into_iter();
    let lines = lines.chain(suggestion.added.iter().map(|it| format!("  {it}")));
    let lines = lines.chain(suggestion.notes.iter().map(|it| format!("note: {it}")));
    let blind = "note: without --log, accesses through stored pointers and to the heap go unseen";
    let lines = lines.chain((log.files == 0).then(|| blind.to_owned()));
    terminal::summarise(
        String::from_iter(lines.map(|it| format!("{}\n", Printable(&it)))),
        [output],
    );
    Ok(())
}
