//! Refuses to gate code that is written in Go.
//!
//! Go's runtime walks and moves a goroutine's stack by tables of its own, which know no gate, and
//! resumes the goroutine on any thread, while rights stay with the thread. The C code in a program
//! that uses cgo runs on a thread's own stack, and can be gated.

use std::collections::BTreeSet;
use std::ops::Range;

use super::{CodeRule, FunctionRules, Resolver};
use crate::input::elf::Elf;
use crate::input::program::FunctionId;
use crate::policy::{Diagnostic, Span};

impl Resolver<'_> {
    /// Reports each part of the policy that gives Go code an effect.
    pub(super) fn refuse_go(&mut self, functions: &FunctionRules, rules: &[CodeRule]) {
        let mut reported = BTreeSet::new();
        for (id, function) in self.program.all_functions() {
            let Some(span) = functions.cause(id) else { continue };
            if self.is_go_function(id) && reported.insert(span.start) {
                self.report_go(span, &function.name);
            }
        }
        let Some((_, rest)) = self.rest().filter(|it| !reported.contains(&it.1.start)) else {
            return;
        };
        let mut nameless = rules.iter().filter(|rule| rule.function.is_none());
        if let Some(rule) = nameless.find(|rule| self.go_text.contains(&rule.body.entry)) {
            self.report_go(&rest, &self.program.locate(rule.body.entry));
        }
    }

    pub(super) fn is_go_function(&self, id: FunctionId) -> bool {
        let function = self.program.function(id);
        match function.unit.filter(|_| function.details.is_described()) {
            Some(unit) => self.program.unit(unit).is_go,
            None => function.bodies.iter().any(|body| self.go_text.contains(&body.entry)),
        }
    }

    pub(super) fn report_go(&mut self, span: &Span, name: &str) {
        let message = format!(
            "`{name}` is Go code, which cannot have a gate: Go moves a goroutine's stack, and \
             resumes it on threads with other rights"
        );
        let help = "name only C functions, or list the C library under `libraries`";
        self.diagnostics.push(Diagnostic::new(span, message).help(help));
    }
}

/// The addresses that may hold what Go's own compiler made.
pub fn text(elf: &Elf) -> Range<u64> {
    if [".go.buildinfo", ".note.go.buildid"].iter().all(|name| elf.section(name).is_none()) {
        return 0..0;
    }
    let address = |name| Some(elf.symbols.iter().find(|symbol| symbol.name == name)?.address);
    address("runtime.text").unwrap_or(0)..address("runtime.etext").unwrap_or(u64::MAX)
}
