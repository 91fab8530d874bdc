//! The manual page and the shell completions, both made from the command line's definition.

use std::io::{self, Write};

use anyhow::Result;
use clap::{Command, CommandFactory};
use clap_mangen::Man;

use super::arguments::Arguments;

/// The definition that every rendered section starts with.
const APOSTROPHE: &str = ".ie \\n(.g .ds Aq \\(aq\n.el .ds Aq '\n";
const ENVIRONMENT: &str = "\
.SH ENVIRONMENT
.TP
POLYTOPE_AUDIT_LOG
The file that a program rewritten with \\fB\\-\\-audit\\fR appends to. An enforcing build ignores it.
";
const EXAMPLES: &str = r"
.SH EXAMPLES
A policy that lets only two functions at a key:
.PP
.EX
version: 1
partitions:
  vault:
    data: [private_key]
    code: [load_key, sign]
.EE
.PP
From a policy that names only the data to a protected program:
.PP
.EX
polytope\-rewrite app \-p seed.yaml \-\-audit \-o app.audit
POLYTOPE_AUDIT_LOG=audit.log ./app.audit
polytope\-rewrite suggest app \-p seed.yaml \-\-log audit.log \-o app.yaml
polytope\-rewrite app \-p app.yaml \-o app.protected
.EE
";

/// One page for the command and all its subcommands.
pub fn page() -> Result<String> {
    let mut command = Arguments::command().disable_help_subcommand(true);
    command.build();
    let man = Man::new(command.clone());
    let mut page = render(&man, Man::render_title)? + &render(&man, Man::render_name_section)?;
    page += &format!(".SH SYNOPSIS\n{}", synopsis(&command));
    page += &render(&man, Man::render_description_section)?;
    page += &render(&man, Man::render_options_section)?;
    page += ".SH COMMANDS\n";
    for subcommand in command.get_subcommands() {
        let man = Man::new(subcommand.clone());
        let text = render(&man, Man::render_description_section)?
            + &render(&man, Man::render_options_section)?;
        page += &format!(".SS {}\n{}.PP\n", subcommand.get_name(), synopsis(subcommand));
        page.extend(text.split_inclusive('\n').filter(|line| !line.starts_with(".SH")));
    }
    let status = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let status = status.trim_start_matches("Exit status: ");
    let page = page.replace(APOSTROPHE, "");
    Ok(format!("{APOSTROPHE}{page}{ENVIRONMENT}.SH \"EXIT STATUS\"\n{status}{EXAMPLES}"))
}

fn render(man: &Man, section: fn(&Man, &mut dyn Write) -> io::Result<()>) -> Result<String> {
    let mut text = Vec::new();
    section(man, &mut text)?;
    Ok(String::from_utf8(text)?)
}

/// The usage lines of `--help`, which unlike the generated synopsis name each option's value.
fn synopsis(command: &Command) -> String {
    let usage = command.clone().render_usage().to_string().replace('-', "\\-");
    let lines = usage.trim_start_matches("Usage:").lines().map(|line| format!("{}\n", line.trim()));
    format!(".nf\n{}.fi\n", String::from_iter(lines))
}

pub fn completions(shell: clap_complete::Shell) -> Result<String> {
    let (mut command, mut script) = (Arguments::command(), Vec::new());
    let name = command.get_name().to_owned();
    clap_complete::generate(shell, &mut command, &name, &mut script);
    // For Bash, the generator spells the name's hyphen in two ways, and so finds no subcommand.
    let [wrong, right] = ["__subcmd__", "__"].map(|hyphen| name.replace('-', hyphen));
    Ok(String::from_utf8(script)?.replace(&wrong, &right))
}
