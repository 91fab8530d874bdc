//! Words what the user must hear of, in the policy's own terms.

use std::fmt::Write;

use super::sites::Site;
use super::{Doubt, Input};
use crate::resolve::Selectors;
use crate::warning::{Kind, Warning};

/// How many assumptions get a warning each.
const WARNINGS_SHOWN: usize = 8;

pub fn warnings(assumptions: &[String]) -> Vec<Warning> {
    let (shown, rest) = assumptions.split_at(assumptions.len().min(WARNINGS_SHOWN));
    let more = format!(
        "{} more references rest on an assumption; `check` and `--report` list them",
        rest.len()
    );
    let messages = shown.iter().cloned().chain((!rest.is_empty()).then_some(more));
    messages.map(|it| Warning::new(Kind::Assumption, it)).collect()
}

pub struct Wording<'a> {
    input: &'a Input<'a>,
    selectors: Selectors<'a>,
}

impl<'a> Wording<'a> {
    pub fn new(input: &'a Input<'a>) -> Self {
        Self { input, selectors: Selectors::new(input.ir.program) }
    }

    pub fn assumptions(&self, doubts: &[(Site, Doubt)]) -> Vec<String> {
        let sentence = |(site, doubt): &(Site, Doubt)| {
            format!(
                "{}: taken to mean {}, not {}; if that is wrong, add `references: [{}]`, and if it \
                 is right, `{}`",
                self.input.ir.program.locate(site.at),
                self.meaning(site, doubt.chosen),
                self.meaning(site, doubt.rival),
                self.rule(site, doubt.rival),
                self.rule(site, doubt.chosen),
            )
        };
        doubts.iter().map(sentence).collect()
    }

    pub fn refusal(&self, undecided: &[(Site, Doubt)]) -> String {
        let mut text = String::new();
        for (site, doubt) in undecided {
            let _ = writeln!(
                text,
                "{}: cannot tell whether {:#x} means {} or {}",
                self.input.ir.program.locate(site.at),
                site.target,
                self.meaning(site, doubt.chosen),
                self.meaning(site, doubt.rival),
            );
        }
        text += "Check the source, and add the right line for each to the policy. Putting both \
                 variables in one partition also settles it.\nreferences:";
        for (site, doubt) in undecided {
            let (chosen, rival) = (self.rule(site, doubt.chosen), self.rule(site, doubt.rival));
            let _ = write!(text, "\n  - {chosen}\n  # or: {rival}");
        }
        text
    }

    fn meaning(&self, site: &Site, owner: Option<usize>) -> String {
        let Some(position) = owner else { return "a plain number".into() };
        let cell = &self.input.storage.cells[position];
        let name = match cell.variable {
            Some(id) => format!("`{}`", self.input.ir.program.variable(id).name),
            None => format!("the nameless data at {:#x}", cell.range.start),
        };
        match site.target.wrapping_sub(cell.range.start) as i64 {
            0 => name,
            _ if site.target == cell.range.end => format!("the end of {name}"),
            offset => format!("{name}{offset:+}"),
        }
    }

    /// The entry under `references` that gives the site to `owner`.
    fn rule(&self, site: &Site, owner: Option<usize>) -> String {
        let cell = owner.map(|it| &self.input.storage.cells[it]);
        // Nameless data that moves has the fate of any variable in its block.
        let mate = |block: usize| {
            let storage = &self.input.storage;
            storage.cells_of(&storage.blocks[block].range).find_map(|(_, it)| it.variable)
        };
        // What only a symbol table knows may be the toolchain's, which a policy cannot name.
        let is_described = |&id: &_| self.input.ir.program.variable(id).details.is_described();
        let variable = cell.and_then(|it| match it.block {
            Some(block) => it.variable.or_else(|| mate(block)),
            None => it.variable.filter(is_described),
        });
        let means = variable.map_or("none".into(), |id| quote(&self.selectors.variable(id)));
        format!("{{at: {}, means: {means}}}", quote(&self.address(site.at)))
    }

    /// An offset from a name where that is unambiguous, since it survives more rebuilds.
    fn address(&self, at: u64) -> String {
        let program = self.input.ir.program;
        let in_code = || {
            let id = program.function_at(at)?;
            let [body] = &program.function(id).bodies[..] else { return None };
            let is_hot = body.ranges.iter().any(|it| it.contains(&at) && it.contains(&body.entry));
            let offset = at.checked_sub(body.entry).filter(|_| is_hot)?;
            Some((self.selectors.function(id), offset))
        };
        let in_data = || {
            let id = program.variable_at(at)?;
            let [piece] = &program.variable(id).pieces[..] else { return None };
            Some((self.selectors.variable(id), at - piece.start))
        };
        match in_code().or_else(in_data) {
            Some((name, offset)) => format!("{name}+{offset:#x}"),
            None => format!("{at:#x}"),
        }
    }
}

/// A JSON string, which is also a YAML one.
fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}
