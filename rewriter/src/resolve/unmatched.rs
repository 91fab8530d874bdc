//! Looks up a policy's selectors and files, and explains those that match nothing or too much.

use std::collections::BTreeSet;

use super::lookup::Kind;
use super::{Resolver, some_of};
use crate::input::program::{Absence, names};
use crate::policy::{Diagnostic, PathPattern, Pattern, Selector, Span, Spanned, closest};

impl Resolver<'_> {
    /// The items that `selector` picks. If the selector is at fault, none, and a report.
    pub(super) fn select(&mut self, kind: Kind, selector: &Spanned<Selector>) -> Vec<u32> {
        let mut found = self.select_by_name(kind, selector);
        if kind == Kind::Code {
            self.outlined.follow_sources(&mut found, selector.exact_name().is_some());
        }
        found
    }

    /// The same without the helpers that a compiler cut out of the functions.
    pub(super) fn select_by_name(&mut self, kind: Kind, selector: &Spanned<Selector>) -> Vec<u32> {
        if let Some(address) = selector.address().filter(|_| kind == Kind::Code) {
            return Vec::from_iter(self.select_at(selector, address));
        }
        let mut found = self.selectors.existing(kind, selector);
        let mistake = if selector.exact_name().is_none() {
            found.retain(|&index| !self.toolchain.hides_from_wildcards(kind, index));
            None
        } else if let Some(&index) = found.iter().find(|&&it| self.toolchain.is_plumbing(kind, it))
        {
            let name = self.selectors.item(kind, index).name;
            let message = format!("`{name}` is toolchain plumbing, which must work without rights");
            Some(Diagnostic::new(&selector.span, message).help("remove it from the policy"))
        } else if selector.file.as_ref().is_none_or(PathPattern::is_exact)
            && self.selectors.are_unrelated(kind, &found)
        {
            let message = format!("`{}` fits unrelated statics in several units", selector.value);
            let help = format!("pick among {}", self.choices(kind, &found));
            Some(Diagnostic::new(&selector.span, message).help(help))
        } else {
            None
        };
        match mistake.or_else(|| found.is_empty().then(|| self.explain_no_match(kind, selector))) {
            Some(mistake) => self.diagnostics.push(mistake),
            None => return found,
        }
        Vec::new()
    }

    /// The selectors of a few of `items`, for a message.
    pub(super) fn choices(&self, kind: Kind, items: &[u32]) -> String {
        let selector = |(position, &index)| match position {
            0..8 => self.selectors.selector(kind, index),
            _ => String::new(),
        };
        some_of(items.iter().enumerate().map(selector))
    }

    fn explain_no_match(&self, kind: Kind, selector: &Spanned<Selector>) -> Diagnostic {
        let (noun, other, other_help) = match kind {
            Kind::Data => ("variable", Kind::Code, "it is a function; list it under `code`"),
            Kind::Code => ("function", Kind::Data, "it is a variable; list it under `data`"),
        };
        let plain =
            Diagnostic::new(&selector.span, format!("`{}` matches no {noun}", selector.value))
                .help("`polytope-rewrite symbols INPUT` lists what can be named");
        if self.diagnostics.is_full() {
            return plain;
        }
        if let Some(problem) =
            self.program.debug_problem.as_ref().filter(|_| !self.program.has_local_symbols)
        {
            return plain.help(problem);
        }
        if !self.selectors.existing(other, selector).is_empty() {
            return plain.help(other_help);
        }
        let Some(name) = selector.exact_name() else { return plain };
        let existing = |index: &u32| self.selectors.item(kind, *index).exists;
        let namesakes =
            Vec::from_iter(self.selectors.named(kind, name).into_iter().filter(existing));
        if !namesakes.is_empty() {
            return plain.help(format!("did you mean {}?", self.choices(kind, &namesakes)));
        }
        if !self.selectors.matching(kind, selector).is_empty() {
            return plain.help(
                "the compiler or linker left no code of it; remove it from the policy, or keep it \
                 with __attribute__((used, noinline))",
            );
        }
        let is_imported = |symbol: &crate::input::elf::Symbol| {
            symbol.section == 0 && (symbol.name == name || names::source_name(&symbol.name) == name)
        };
        if self.elf.dynamic_symbols.iter().any(is_imported) {
            return plain.help(IN_A_LIBRARY);
        }

        let all = || (0..self.selectors.count(kind)).filter(existing);
        let name_of = |index| self.selectors.item(kind, index).name;
        let own_name = name.rsplit([':', '.', '>']).next().unwrap_or(name);
        let suffix = format!("::{name}");
        let scoped: Vec<_> =
            all().filter(|&it| Selector::key(name_of(it)).ends_with(&suffix)).collect();
        if !scoped.is_empty() {
            return plain.help(format!("did you mean {}?", self.choices(kind, &scoped)));
        }
        let fits = |found: &str| found == name || found.ends_with(&suffix);
        let absence = (kind == Kind::Data).then(|| self.program.absence(own_name, fits)).flatten();
        let spelling = closest(name, all().map(name_of)).map(Pattern::escape);
        match (absence, spelling) {
            // A bare word is a member of some struct or other by chance.
            (Some(Absence::Member), Some(spelling)) if own_name == name => {
                plain.suggest(Some(spelling))
            }
            (Some(absence), _) => plain.help(way_out(absence)),
            (None, spelling) => plain.suggest(spelling),
        }
    }

    /// Checks that a file pattern fits something, and that an exact one fits just one file.
    pub(super) fn check_files(
        &mut self,
        pattern: &PathPattern,
        span: &Span,
        fitting: &BTreeSet<String>,
        all: impl FnOnce() -> BTreeSet<String>,
        noun: &str,
    ) -> bool {
        let mistake = if fitting.is_empty() {
            let all = all();
            let (text, file_name) =
                (pattern.to_string(), |path: &'_ str| path.rfind('/').map_or(0, |it| it + 1));
            let names = all.iter().map(|path| &path[file_name(path)..]);
            Diagnostic::new(span, format!("`{pattern}` matches no {noun}"))
                .help("name it by the end of the path that it was compiled under, and compile it with -g")
                .suggest(closest(&text[file_name(&text)..], names))
        } else if fitting.len() > 1 && pattern.is_exact() {
            Diagnostic::new(span, format!("`{pattern}` fits several files"))
                .help(format!("give more of the path: {}", some_of(fitting)))
        } else {
            return true;
        };
        self.diagnostics.push(mistake);
        false
    }
}

const IN_A_LIBRARY: &str =
    "a shared library defines it; list that library under `libraries`, or rewrite the library";

fn way_out(absence: Absence) -> &'static str {
    match absence {
        Absence::OptimisedOut => {
            "it was optimised out and has no storage; remove it from the policy, or keep it with \
             `volatile` or __attribute__((used))"
        }
        Absence::Local => {
            "it is a local, or a static that was optimised out; to protect locals, list its \
             function under `code` and set `stack: private`"
        }
        Absence::Member => {
            "it is a struct member, which cannot move alone; name the whole variable, or put the \
             code that allocates the struct in the partition"
        }
        Absence::DefinedElsewhere => {
            "it is only declared here; if a shared library defines it, list that under `libraries`"
        }
    }
}
