//! Looks up the `lines` of grants and allocation rules.

use std::collections::BTreeSet;

use anyhow::Result;
use polytope_abi::rights::{Effect, Steering};

use super::Resolver;
use super::paths::Paths;
use crate::input::program::{LineIndex, LineSpan};
use crate::policy::{Diagnostic, Lines, Spanned};

/// Instructions that a `lines` rule covers.
#[derive(Debug)]
pub struct LineRule {
    /// The instructions.
    pub span: LineSpan,
    /// What the rule adds there.
    pub effect: Effect,
}

/// One range of lines in the policy.
struct Request<'p> {
    lines: &'p Spanned<Lines>,
    effect: Effect,
    /// The source files that it fits.
    files: BTreeSet<String>,
}

impl Resolver<'_> {
    /// The line tables are read once, however many rules there are.
    pub(super) fn line_rules(&mut self) -> Result<Vec<LineRule>> {
        let mut rules = (self.subjects().into_iter())
            .flat_map(|(subject, effect)| subject.lines.iter().map(move |lines| (lines, effect)))
            .peekable();
        if rules.peek().is_none() {
            return Ok(Vec::new());
        }
        let all = self.program.source_files();
        let paths = Paths::new(all.iter().map(|path| (path.as_str(), path)));
        let requests = Vec::from_iter(rules.map(|(lines, effect)| {
            let files = paths.fitting(&lines.file).map(|(_, &path)| path.clone()).collect();
            Request { lines, effect, files }
        }));
        let wanted = BTreeSet::from_iter(requests.iter().flat_map(|it| &it.files).map(|it| &**it));
        let index = self.program.line_index(|path| wanted.contains(path))?;

        let mut found = Vec::new();
        for request in &requests {
            let spans = self.code_of(request, &index, &all).into_iter();
            found.extend(spans.map(|span| LineRule { span, effect: request.effect }));
        }
        self.check_steering(&requests);
        Ok(found)
    }

    fn code_of(
        &mut self,
        Request { lines, files, .. }: &Request,
        index: &LineIndex,
        all: &BTreeSet<String>,
    ) -> Vec<LineSpan> {
        let code = index.code_of(files.iter().map(|it| &**it), &lines.range);
        let noun = "source file with code";
        if self.check_files(&lines.file, &lines.span, &code.files, || all.clone(), noun)
            && code.spans.is_empty()
        {
            let help = match code.nearest_line {
                Some(line) => format!(
                    "the nearest line with code is {line}; the policy must fit this build's source"
                ),
                None => "no line of this file has code; name the lines that use it".to_owned(),
            };
            self.diagnostics
                .push(Diagnostic::new(&lines.span, "these lines have no code").help(help));
        }
        let mut hosts = code.spans.iter().filter_map(|it| self.program.function_at(it.range.start));
        if let Some(host) = hosts.find(|&host| self.is_go_function(host)) {
            self.report_go(&lines.span, &self.program.function(host).name);
        }
        code.spans
    }

    /// Sweeps over each file's allocation rules in the order of their first lines.
    fn check_steering(&mut self, requests: &[Request]) {
        let steering = requests.iter().filter(|it| it.effect.steering != Steering::Keep);
        let mut by_file =
            Vec::from_iter(steering.flat_map(|it| it.files.iter().map(move |file| (file, it))));
        by_file.sort_by_key(|&(file, it)| (file, *it.lines.range.start()));
        let mut open: Vec<(&String, &Request)> = Vec::new();
        let mut reported = BTreeSet::new();
        for (file, request @ Request { lines, effect, .. }) in by_file {
            open.retain(|it| it.0 == file && it.1.lines.range.end() >= lines.range.start());
            if let Some((_, rival)) = open.iter().find(|it| it.1.effect != *effect)
                && reported.insert(lines.span.start)
            {
                let message = "two rules send these lines' allocations to different heaps";
                let mistake = Diagnostic::new(&lines.span, message);
                self.diagnostics.push(
                    mistake.related(&rival.lines.span, "the other").help("keep the ranges apart"),
                );
            }
            open.push((file, request));
        }
    }
}
