//! The commands that start from a secret's value.

use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::CommandFactory;
use clap::error::ErrorKind;
use polytope_rewrite::advise::words::counted;
use polytope_rewrite::learn::{self, Lesson, PLACEHOLDER};
use polytope_rewrite::passes::{Binary, InputFile};
use polytope_rewrite::scan::{self, Secrets};

use super::arguments::{Arguments, Learn, Scan};
use super::terminal::{self, Progress, print};
use super::{json, load_policy, protect_inputs, verdict, write};

pub fn learn(arguments: &Learn) -> Result<ExitCode> {
    let Learn { input, secret, policy, output, command } = arguments;
    if !command.iter().any(|word| word.to_string_lossy().contains(PLACEHOLDER)) {
        let message = "the workload must start the build under trial: put {} where its path goes\n";
        clap::Error::raw(ErrorKind::InvalidValue, message).with_cmd(&Arguments::command()).exit();
    }
    protect_inputs(output, secret.iter().chain(&input.debug_file).chain([&input.input]))?;
    let progress = Progress::start();
    let step = &|name: &str| progress.step(name);
    let secrets = &Secrets::load(secret)?;
    let seed = &match policy {
        Some(path) => load_policy(path, &input.input, input.debug_file.as_deref())?,
        None => learn::empty_seed(output)?,
    };
    let file = InputFile::open(&input.input)?;
    let binary = &Binary::load(&file, input.debug_file.as_deref(), step)?;
    let tell = &|line: &str| progress.tell(line);
    let account = Lesson { binary, seed, secrets, command, step, tell }.learn()?;
    drop(progress);

    terminal::summarise(&account, [output]);
    terminal::list("warning", &account.warnings);
    if let open @ 1.. = account.open_at_rest() {
        let draft = String::from_iter(account.text.lines().map(|line| format!("\n    {line}")));
        bail!(
            "a secret stays open at rest in {}, so nothing is written\n  the policy so far:{draft}",
            counted(open, "place")
        );
    }
    write(output, account.text.as_bytes())?;
    let (path, runs) = (output.display(), counted(account.runs, "run"));
    let summary =
        format!("wrote {path} after {runs}; code that the workload left out may be denied\n");
    terminal::summarise(summary, [output]);
    Ok(ExitCode::SUCCESS)
}

pub fn scan(arguments: &Scan) -> Result<ExitCode> {
    let found = scan::scan(arguments.pid, &Secrets::load(&arguments.secret)?)?;
    print(if arguments.json { json(&found)? } else { found.to_string() })?;
    Ok(verdict(found.is_closed()))
}
