//! The program's own allocators: those that the policy lists, and a `malloc` that the input defines.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::lookup::Kind;
use super::{Allocator, AllocatorRole, Resolver, sized, some_of};
use crate::input::program::{Function, FunctionId};
use crate::policy::{Diagnostic, Span};

/// The C library's allocator functions, with the role of those that a gate can stand in for.
const MALLOC_FAMILY: [(&str, Option<AllocatorRole>); 9] = [
    ("malloc", Some(AllocatorRole::Allocate { size: 0, count: None })),
    ("calloc", Some(AllocatorRole::Allocate { size: 1, count: Some(0) })),
    ("realloc", Some(AllocatorRole::Reallocate { pointer: 0, size: 1 })),
    ("free", Some(AllocatorRole::Free { pointer: 0 })),
    ("aligned_alloc", None),
    ("memalign", None),
    ("posix_memalign", None),
    ("valloc", None),
    ("pvalloc", None),
];

fn family_member(function: &Function) -> Option<Option<AllocatorRole>> {
    if !function.is_external || function.bodies.is_empty() {
        return None;
    }
    let is_called =
        |name: &str| function.name == name || function.aliases.iter().any(|it| it == name);
    MALLOC_FAMILY.iter().find(|(name, _)| is_called(name)).map(|(_, role)| *role)
}

/// Whether the function takes the place of one of the C library's allocator functions.
pub fn replaces_libc(function: &Function) -> bool {
    family_member(function).is_some()
}

/// A function's role, the part of the policy that gives it one, and the way to withdraw it.
type Choice<'a> = (AllocatorRole, &'a Span, &'static str);

impl<'a> Resolver<'a> {
    /// The program's own allocators. Every call must reach a body whose arguments are as declared.
    pub(super) fn allocators(&mut self) -> Result<Vec<Allocator>> {
        let program = self.program;
        let mut chosen = self.listed_allocators();
        self.add_malloc_family(&mut chosen);
        if chosen.is_empty() {
            return Ok(Vec::new());
        }
        let copies = program.inlined_copies(|id| chosen.contains_key(&id))?;
        let mut allocators = Vec::new();
        for (&id, &(role, span, withdrawal)) in &chosen {
            let function = program.function(id);
            let inlined =
                copies.iter().filter(|copy| copy.function == id).map(|copy| copy.ranges[0].start);
            let cloned =
                self.code.branches.iter().filter(|it| function.clones.contains(&it.target));
            let hosts = inlined
                .chain(cloned.map(|call| call.site))
                .filter_map(|site| program.function_at(site));
            let is_outside = |host: &FunctionId| {
                !chosen.contains_key(host) && !replaces_libc(program.function(*host))
            };
            let hosts: BTreeSet<_> = hosts.filter(is_outside).collect();
            if !hosts.is_empty() {
                let hosts = some_of(hosts.iter().map(|host| &program.function(*host).name));
                let message = format!(
                    "the allocator `{}` is inlined into or specialised for {hosts}",
                    function.name
                );
                self.diagnostics.push(Diagnostic::new(span, message).help(format!(
                    "build it with __attribute__((noipa)), or noinline and used with clang; \
                     {withdrawal}"
                )));
            }
            let bodies =
                function.bodies.iter().filter(|body| !function.clones.contains(&body.entry));
            allocators.extend(bodies.map(|body| Allocator { body: sized(self.code, body), role }));
        }
        allocators.sort_by_key(|allocator| allocator.body.entry);
        Ok(allocators)
    }

    fn listed_allocators(&mut self) -> BTreeMap<FunctionId, Choice<'a>> {
        const WITHDRAWAL: &str = "if it only wraps malloc, it need not be listed";
        let mut chosen = BTreeMap::new();
        for allocator in &self.policy.allocators {
            for index in self.select_by_name(Kind::Code, &allocator.function) {
                let (id, span) = (FunctionId(index), &allocator.function.span);
                if let Some((_, earlier, _)) = chosen.insert(id, (allocator.role, span, WITHDRAWAL))
                {
                    let name = &self.program.function(id).name;
                    let mistake =
                        Diagnostic::new(span, format!("`{name}` is listed as an allocator twice"));
                    self.diagnostics.push(mistake.related(earlier, "the other").help("keep one"));
                }
            }
        }
        chosen
    }

    /// Calls to a `malloc` inside the input never reach the runtime's, so it needs a gate.
    fn add_malloc_family(&mut self, chosen: &mut BTreeMap<FunctionId, Choice<'a>>) {
        const WITHDRAWAL: &str = "or do without private heaps, with `heap: shared`";
        let Some(span) = self.private_heap() else { return };
        let mut aligned = Vec::new();
        for (id, function) in self.program.all_functions() {
            match family_member(function) {
                Some(Some(role)) => _ = chosen.entry(id).or_insert((role, span, WITHDRAWAL)),
                Some(None) => aligned.push(&function.name),
                None => {}
            }
        }
        if !aligned.is_empty() {
            let names = some_of(aligned);
            self.warn_of(
                crate::warning::Kind::OwnAllocator,
                span,
                format!("blocks from the input's own {names} stay in no partition"),
            );
        }
    }
}
