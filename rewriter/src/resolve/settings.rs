//! The rest of the policy: partition settings, entries, libraries and references.

use std::collections::{BTreeMap, BTreeSet};

use polytope_abi::extras::{Extra, Strings};
use polytope_abi::rights::PartitionId;

use super::effects::FunctionRules;
use super::lookup::Kind;
use super::{Override, Partition, Resolver};
use crate::input::program::{FunctionId, VariableId};
use crate::policy::{Argument, Diagnostic, Selector, Site, Span, Spanned};

impl Resolver<'_> {
    /// Each partition's settings.
    pub(super) fn partitions(&mut self, functions: &FunctionRules) -> Vec<Partition> {
        let policy = self.policy;
        let partitions = policy.all_partitions().map(|(id, partition)| {
            partition.libraries.iter().for_each(|library| self.check_library(library));
            Partition {
                name: partition.name.value.clone(),
                default: partition.default,
                private_heap: partition.private_heap,
                private_stack: partition.private_stack,
                private_mappings: partition.private_mappings,
                core_dumps: partition.core_dumps,
                is_rest: partition.rest.is_some(),
                cfi: partition.cfi,
                entries: partition.entries.as_ref().map(|list| self.entries(id, list, functions)),
                libraries: partition.libraries.iter().map(|it| it.value.clone()).collect(),
            }
        });
        partitions.collect()
    }

    /// The settings that only the runtime acts on, as [`polytope_abi::extras`] encodes them.
    pub(super) fn extras(&mut self) -> Vec<u8> {
        let policy = self.policy;
        let mut extras = Vec::from_iter(policy.wipe_freed.then_some(Extra::WipeFreed));
        for (id, partition) in policy.all_partitions() {
            extras.extend(partition.locked.then_some(Extra::Locked(id)));
            let variables = partition.environment.iter();
            let variables = variables.map(|name| (Strings::Variable(name.as_bytes()), &name.span));
            let arguments = partition.arguments.iter().map(|argument| {
                let strings = match &argument.value {
                    Argument::Position(index) => Strings::Position(*index),
                    Argument::After(word) => Strings::After(word.as_bytes()),
                    Argument::Prefix(start) => Strings::Prefix(start.as_bytes()),
                };
                (strings, &argument.span)
            });
            for (strings, span) in variables.chain(arguments) {
                if !self.elf.is_executable {
                    let message = "a shared object may be loaded after the program has read this";
                    let mistake = Diagnostic::new(span, message);
                    self.diagnostics.push(mistake.help("name it in the program's own policy"));
                }
                extras.push(Extra::Takes(id, strings));
            }
        }
        let mut bytes = Vec::new();
        extras.into_iter().for_each(|extra| extra.encode(&mut bytes));
        bytes
    }

    /// A library may come in through another or through `dlopen`, but a slip in its name would
    /// leave it unprotected.
    fn check_library(&mut self, library: &Spanned<String>) {
        if polytope_abi::is_system_library(library.as_bytes()) {
            let message = format!("every partition's code depends on `{}`", library.value);
            let help = "remove it; it runs with the rights of whoever calls it";
            return self.diagnostics.push(Diagnostic::new(&library.span, message).help(help));
        }
        let needed = || self.elf.needed.iter().map(|name| &**name);
        if needed().any(|name| name == library.value) || self.installed.is_linked(library) {
            return;
        }
        let stem = |name: &str| {
            name.split(".so").next().unwrap_or_default().trim_start_matches("lib").to_owned()
        };
        let mut listed = self.policy.partitions.iter().flat_map(|partition| &partition.libraries);
        let meant = needed().find(|name| stem(name) == stem(library));
        let message = format!("the input does not link against `{}`", library.value);
        match meant.filter(|meant| !listed.any(|it| it.value == *meant)) {
            Some(meant) => self.diagnostics.push(Diagnostic::new(&library.span, message).suggest(Some(meant))),
            None => self.warn_of(
                crate::warning::Kind::UnlinkedLibrary,
                &library.span,
                format!("{message}; it is protected if another library or dlopen loads it under exactly that soname"),
            ),
        }
    }

    fn entries(
        &mut self,
        id: PartitionId,
        list: &[Spanned<Selector>],
        functions: &FunctionRules,
    ) -> Vec<u64> {
        let mut entries = BTreeSet::new();
        for selector in list {
            let found = self.select(Kind::Code, selector);
            let inside = || {
                found
                    .iter()
                    .map(|&it| FunctionId(it))
                    .filter(|&it| functions.partition(it) == Some(id))
            };
            if !found.is_empty() && inside().next().is_none() {
                let name = &self.policy.partitions[id.index()].name.value;
                let message = format!("`{}` is not in partition `{name}`", selector.value);
                self.diagnostics.push(
                    Diagnostic::new(&selector.span, message).help("list it under `code` too"),
                );
            }
            entries.extend(
                inside().flat_map(|it| &self.program.function(it).bodies).map(|body| body.entry),
            );
        }
        entries.into_iter().collect()
    }

    /// The policy's `references`, sorted by site.
    pub(super) fn overrides(&mut self) -> Vec<Override> {
        let mut overrides: BTreeMap<u64, (Option<VariableId>, &Span)> = BTreeMap::new();
        for reference in &self.policy.references {
            let site = self.site(&reference.at);
            let variable =
                reference.means.as_ref().map(|selector| self.select_one(Kind::Data, selector));
            let (Some(site), None | Some(Some(_))) = (site, variable) else { continue };
            let variable = variable.flatten().map(VariableId);
            if let Some((earlier, span)) = overrides.insert(site, (variable, &reference.at.span))
                && earlier != variable
            {
                let mistake =
                    Diagnostic::new(&reference.at.span, "this reference is given two meanings");
                self.diagnostics.push(mistake.related(span, "the other").help("keep one"));
            }
        }
        overrides.into_iter().map(|(site, (variable, _))| Override { site, variable }).collect()
    }

    fn select_one(&mut self, kind: Kind, selector: &Spanned<Selector>) -> Option<u32> {
        let found = self.select(kind, selector);
        if found.len() > 1 {
            let mistake = Diagnostic::new(
                &selector.span,
                format!("`{}` must match just one", selector.value),
            );
            self.diagnostics
                .push(mistake.help(format!("pick among {}", self.choices(kind, &found))));
            return None;
        }
        found.first().copied()
    }

    fn site(&mut self, site: &Spanned<Site>) -> Option<u64> {
        let start = match &site.base {
            None => Some(0),
            Some(base) => {
                let base = Spanned { value: base.clone(), span: site.span.clone() };
                self.start_of(&base)?
            }
        };
        let address = start.and_then(|start| start.checked_add(site.offset));
        let address = address.filter(|&address| self.elf.section_at(address).is_some());
        if address.is_none() {
            let mistake = Diagnostic::new(&site.span, "this is not one place in the input");
            self.diagnostics
                .push(mistake.help("give the address that the refusal for this very build prints"));
        }
        address
    }

    /// Where a function or variable starts; the inner none is for one with several starts.
    fn start_of(&mut self, base: &Spanned<Selector>) -> Option<Option<u64>> {
        if self.selectors.existing(Kind::Data, base).is_empty() {
            let function = self.program.function(FunctionId(self.select_one(Kind::Code, base)?));
            let originals =
                function.bodies.iter().filter(|it| !function.clones.contains(&it.entry));
            return Some(match (&function.bodies[..], &Vec::from_iter(originals)[..]) {
                ([only], _) | (_, &[only]) => Some(only.entry),
                _ => None,
            });
        }
        let variable = self.program.variable(VariableId(self.select_one(Kind::Data, base)?));
        Some(variable.pieces.first().map(|piece| piece.start))
    }
}
