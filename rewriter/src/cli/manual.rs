//! The manual page and the shell completions, both made from the command line's definition.

use anyhow::Result;
use clap::CommandFactory;
use clap_mangen::Man;

use super::arguments::Arguments;

const ENVIRONMENT: &str = "\
.SH ENVIRONMENT
.TP
POLYTOPE_AUDIT_LOG
The file that a program rewritten with \\fB\\-\\-audit\\fR appends to. An enforcing build ignores it.
";

/// One page for the command and all its subcommands.
pub fn page() -> Result<String> {
    let mut command = Arguments::command().disable_help_subcommand(true);
    command.build();
    let man = Man::new(command.clone());
    let mut page = Vec::new();
    for section in [
        Man::render_title,
        Man::render_name_section,
        Man::render_synopsis_section,
        Man::render_description_section,
        Man::render_options_section,
    ] {
        section(&man, &mut page)?;
    }
    let mut page = String::from_utf8(page)? + ".SH COMMANDS\n";
    for subcommand in command.get_subcommands() {
        let (man, mut text) = (Man::new(subcommand.clone()), Vec::new());
        for section in [
            Man::render_synopsis_section,
            Man::render_description_section,
            Man::render_options_section,
        ] {
            section(&man, &mut text)?;
        }
        page += &format!(".SS {}\n", subcommand.get_name());
        for line in String::from_utf8(text)?.lines() {
            page += if line.starts_with(".SH") { ".PP" } else { line };
            page += "\n";
        }
    }
    let status = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    Ok(format!(
        "{page}{ENVIRONMENT}.SH \"EXIT STATUS\"\n{}\n",
        status.trim_start_matches("Exit status: ")
    ))
}

pub fn completions(shell: clap_complete::Shell) -> Result<String> {
    let (mut command, mut script) = (Arguments::command(), Vec::new());
    let name = command.get_name().to_owned();
    clap_complete::generate(shell, &mut command, name, &mut script);
    Ok(String::from_utf8(script)?)
}
