//! Spells the things that a policy names, as YAML.

use std::collections::BTreeSet;

use anyhow::{Context, Result};

use super::Study;
use super::frames::{Frame, Line, Routine};
use crate::input::program::VariableId;
use crate::policy::amend::{self, Addition, scalar};
use crate::policy::{Pattern, Policy};
use crate::resolve::Selectors;

/// A run of lines: its first, and the number of its last if they are lines of the source.
pub type Lines = (Line, u32);

/// Spells what an input has.
pub struct Speller<'a> {
    selectors: Selectors<'a>,
    files: BTreeSet<String>,
}

impl<'a> Speller<'a> {
    pub fn new(study: &Study<'a>) -> Self {
        Self { selectors: Selectors::new(study.program), files: study.program.source_files() }
    }

    pub fn variable(&self, id: VariableId) -> String {
        scalar(&self.selectors.variable(id))
    }

    pub fn function(&self, function: Routine) -> String {
        scalar(&match function {
            Routine::Named(id) => self.selectors.function(id),
            Routine::Nameless(entry) => format!("{entry:#x}"),
        })
    }

    /// The `code` or the `lines` of a rule.
    pub fn subject(&self, function: Routine, lines: &[Lines]) -> String {
        let range = |(first, last): &Lines| match first {
            Line::Source(first) => {
                let end = if *last <= first.line { String::new() } else { format!("-{last}") };
                scalar(&format!("{}:{}{end}", Pattern::escape(self.file(&first.path)), first.line))
            }
            Line::Address(site) => scalar(&format!("{site:#x}")),
        };
        match lines {
            [] => format!("code: [{}]", self.function(function)),
            _ => format!("lines: [{}]", Vec::from_iter(lines.iter().map(range)).join(", ")),
        }
    }

    /// An entry of `allocations`.
    pub fn allocation(&self, frame: &Frame, partition: &str) -> String {
        let lines = Vec::from_iter(frame.line.clone().map(|line| (line, 0)));
        format!("{{{}, partition: {}}}", self.subject(frame.function, &lines), scalar(partition))
    }

    /// The shortest end of `path` that no other source file has.
    fn file<'p>(&self, path: &'p str) -> &'p str {
        let is_unique = |end: &&str| self.files.iter().all(|it| it == path || !it.ends_with(*end));
        let mut ends = path.rmatch_indices('/').map(|(slash, _)| &path[slash..]);
        ends.find(is_unique).map_or(path, |end| &end[1..])
    }
}

/// A policy's text, on its way to a better one.
#[derive(Clone)]
pub struct Draft {
    pub text: String,
    /// The added entries, each with its reason.
    pub added: Vec<String>,
    name: String,
    /// The input's build id, until the text has it.
    build_id: Option<String>,
}

impl Draft {
    pub fn new(study: &Study) -> Self {
        let source = &study.policy.source;
        let build_id = study.elf.build_id().map(crate::input::elf::hex);
        Self { text: source.text.clone(), added: Vec::new(), name: source.name.clone(), build_id }
    }

    /// Adds items to the list that `path` leads to.
    pub fn append(
        &mut self,
        path: &[&str],
        additions: impl IntoIterator<Item = Addition>,
    ) -> Result<()> {
        let mut additions = Vec::from_iter(additions);
        additions.dedup_by(|a, b| a.item == b.item);
        let has_address = |it: &Addition| it.item.contains("\"0x");
        if let Some(id) = self.build_id.take_if(|_| additions.iter().any(has_address)) {
            self.set(&["build_id"], &scalar(&id), "the addresses hold for this build only");
        }
        self.text =
            amend::append(&self.text, path, &additions).with_context(|| self.name.clone())?;
        additions.iter().for_each(|it| self.note(path, it));
        Ok(())
    }

    /// Adds a key, unless the policy has it: what the user wrote stays.
    pub fn set(&mut self, path: &[&str], value: &str, reason: &str) {
        let addition = Addition { item: value.to_owned(), reason: reason.to_owned() };
        if let Some(text) = amend::set(&self.text, path, &addition) {
            self.text = text;
            self.note(path, &addition);
        }
    }

    fn note(&mut self, path: &[&str], addition: &Addition) {
        self.added.push(format!("{}: {}  # {}", path.join("."), addition.item, addition.reason));
    }

    pub fn policy(&self) -> Result<Policy> {
        Policy::from_bytes(&self.name, self.text.as_bytes())
    }
}
