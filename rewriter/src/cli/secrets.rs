//! The commands that start from a secret's value.

use std::process::ExitCode;

use anyhow::Result;
use polytope_rewrite::scan::{self, Secrets};

use super::arguments::Scan;
use super::terminal::print;
use super::{json, verdict};

pub fn scan(arguments: &Scan) -> Result<ExitCode> {
    let found = scan::scan(arguments.pid, &Secrets::load(&arguments.secret)?)?;
    print(if arguments.json { json(&found)? } else { found.to_string() })?;
    Ok(verdict(found.is_closed()))
}
