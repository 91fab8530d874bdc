//! The main job.

use std::path::absolute;

use anyhow::{Result, bail, ensure};
use polytope_rewrite::advise::Study;
use polytope_rewrite::advise::log::Log;
use polytope_rewrite::passes::{Binary, InputFile, Passes};
use polytope_rewrite::report::{MissingRight, Report, Summary};
use polytope_rewrite::write::{Mode, Staging};
use polytope_rewrite::{Backend, Rewrite};

use super::arguments::{self, Protect};
use super::terminal::{self, Progress};
use super::{heap, json, load_policy, protect_inputs};

pub fn run(arguments: Protect) -> Result<()> {
    let (Some(input), Some(policy), Some(output)) =
        (arguments.input, arguments.policy, arguments.output)
    else {
        bail!("INPUT, --policy and --output are required");
    };
    let mut rewrite = Rewrite::new(input, policy, output);
    rewrite.backend = match arguments.backend {
        arguments::Backend::Auto => Backend::Auto,
        arguments::Backend::Keys => Backend::Keys,
        arguments::Backend::Pages => Backend::Pages,
    };
    rewrite.writes_runtime = !arguments.no_runtime;
    rewrite.runtime_dir = arguments.runtime_dir;
    rewrite.debug_file = arguments.debug_file;
    rewrite.audit = arguments.audit;
    let sources = || rewrite.debug_file.iter().chain([&rewrite.policy]);
    protect_inputs(&rewrite.output, sources().filter(|it| **it != rewrite.input))?;
    if let Some(report) = &arguments.report {
        protect_inputs(report, sources().chain([&rewrite.input]))?;
        ensure!(
            absolute(report).ok() != absolute(&rewrite.output).ok() || report.starts_with("/dev"),
            "{}: the output goes here; write the report to another file",
            report.display()
        );
    }

    let progress = if arguments.quiet { Progress::hidden() } else { Progress::start() };
    let step = |name: &str| progress.step(name);
    let policy = load_policy(&rewrite.policy, &rewrite.input, rewrite.debug_file.as_deref())?;
    heap::prepare_for(&rewrite.input);
    let file = InputFile::open(&rewrite.input)?;
    let binary = Binary::load(&file, rewrite.debug_file.as_deref(), &step)?;
    let passes = Passes::run(&binary, &policy, &step)?;
    let mut staging = Staging::default();
    // Writing leaves a core idle.
    let mut missing_rights = Vec::new();
    let outcome = rayon::in_place_scope(|scope| {
        if !rewrite.audit {
            scope.spawn(|_| {
                let study = Study::quick(&passes);
                missing_rights = MissingRight::list(&study, study.plain_denials());
            });
        }
        rewrite.stage(&passes, &mut staging, &step)
    })?;
    if let Some(path) = &arguments.report {
        step("writing the report");
        let report =
            Report::new(&passes, &outcome, &Log::default())?.with_output(&rewrite, &outcome);
        staging.stage(path, Mode::Masked(0o644), &json(&report)?.as_bytes().into())?;
    }
    staging.commit()?;
    drop(progress);

    terminal::list("warning", policy.unaccepted(&outcome.all_warnings));
    warn_of_denials(
        &policy.unaccepted(&Vec::from_iter(missing_rights.iter().map(MissingRight::warning))),
    );
    if !arguments.quiet {
        terminal::summarise(
            Summary(&rewrite, &passes, &outcome),
            arguments.report.iter().chain([&rewrite.output]),
        );
    }
    // The process is about to end, and freeing a large program's tables takes a while.
    std::mem::forget(passes);
    std::mem::forget(binary);
    Ok(())
}

/// Points out the first few accesses that the output is certain to deny.
fn warn_of_denials(missing: &[String]) {
    const SHOWN: usize = 3;
    terminal::list("warning", missing.iter().take(SHOWN));
    match missing.len() {
        0 => {}
        1..=SHOWN => terminal::tell("help: if that is no bug, add a grant; `suggest` writes it"),
        all => {
            terminal::tell(format_args!("help: `check` lists all {all}; `suggest` writes grants"))
        }
    }
}
