//! Turns the policy's selectors into addresses.

mod addresses;
mod allocators;
mod claims;
mod clashes;
mod code;
mod data;
mod go;
mod libraries;
mod lines;
mod loans;
mod lookup;
mod nameless;
mod outlined;
mod own_malloc;
mod paths;
mod runtimes;
pub mod secrets;
mod settings;
mod shortlists;
mod thread_locals;
mod toolchain;
mod unmatched;
mod unwind_slots;

use std::ops::Range;

use anyhow::Result;
use polytope_abi::rights::{Access, Effect, Heap, PartitionId};

use crate::input::elf::Elf;
use crate::input::program::{Body, FunctionId, Program, VariableId};
use crate::ir::{Code, Ir};
use crate::policy::{Diagnostic, Diagnostics, Policy, Span};
use crate::warning::{self, Warning};

use self::code as effects;
use self::own_malloc::OwnMalloc;
pub use crate::policy::AllocatorRole;
pub use addresses::{code_selector, describe_function, function_around};
pub use code::FunctionRules;
pub use lines::LineRule;
pub use loans::{Borrower, propose_loans};
pub use lookup::{Kind, Selectors};
pub use thread_locals::{ThreadLocal, ThreadLocals};
pub(crate) use toolchain::Toolchain;

/// Looks up every name in `policy`. Its mistakes come as one [`crate::policy::PolicyError`].
pub fn resolve(policy: &Policy, elf: &Elf, program: &Program, code: &Code) -> Result<Resolved> {
    let toolchain = Toolchain::new(elf, program, code);
    let mut resolver = Resolver {
        policy,
        elf,
        program,
        code,
        selectors: Selectors::new(program).prepared_for(policy),
        own_malloc: OwnMalloc::find(Ir::new(elf, program, code), &toolchain),
        toolchain,
        outlined: outlined::Outlined::find(program, code)?,
        go_text: go::text(elf),
        installed: libraries::Installed::find(policy, elf, program),
        diagnostics: policy.mistakes.clone(),
        warnings: Vec::new(),
    };
    if !resolver.check_build_id() || !resolver.check_debug_info() {
        std::mem::take(&mut resolver.diagnostics).finish(&policy.source)?;
    }
    let units = resolver.unit_claims();
    let functions = resolver.function_rules(&units);
    let (data, thread_locals) = resolver.placements(&units, &functions);
    let rules = resolver.body_rules(&functions);
    let lines = resolver.line_rules()?;
    resolver.refuse_go(&functions, &rules);
    let mut partitions = resolver.partitions(&functions);
    let mut allocators = resolver.allocators()?;
    resolver.add_addressed_roles(&rules, &mut partitions, &mut allocators);
    let sites = resolver.sites();
    let overrides = resolver.overrides();
    let borrowers = resolver.borrowers();
    let mut extras = [resolver.extras(), resolver.library_extras(&data, &borrowers)].concat();
    thread_locals.encode(&mut extras);
    resolver.warnings.extend(clashes::warnings(elf, policy));
    let Resolver { diagnostics, warnings, .. } = resolver;
    diagnostics.finish(&policy.source)?;
    Ok(Resolved {
        partitions,
        data,
        code: rules,
        functions,
        lines,
        sites,
        fragments: Vec::new(),
        allocators,
        overrides,
        lockdown: policy.lockdown,
        extras,
        warnings,
        assumptions: Vec::from_iter(thread_locals.assumption.clone()),
        thread_locals,
        borrowers,
    })
}

/// The inputs, and what has gone wrong so far. Each step is a method in a file of its own.
struct Resolver<'a> {
    policy: &'a Policy,
    elf: &'a Elf<'a>,
    program: &'a Program,
    code: &'a Code,
    selectors: Selectors<'a>,
    toolchain: Toolchain<'a>,
    outlined: outlined::Outlined,
    own_malloc: OwnMalloc,
    go_text: Range<u64>,
    installed: libraries::Installed<'a>,
    diagnostics: Diagnostics,
    warnings: Vec<Warning>,
}

impl<'a> Resolver<'a> {
    fn warn_of(&mut self, kind: warning::Kind, span: &Span, message: String) {
        let place = self.policy.source.position(span);
        self.warnings.push(Warning::new(kind, format!("{place}: {message}")));
    }

    fn ir(&self) -> Ir<'a> {
        Ir::new(self.elf, self.program, self.code)
    }

    /// Whether the input can answer for all that the policy names.
    fn check_debug_info(&mut self) -> bool {
        let (policy, program) = (self.policy, self.program);
        let Some(problem) = &program.debug_problem else { return true };
        if let Some(span) = policy.first_source_name(!program.has_only_symbols) {
            let mistake = Diagnostic::new(&span, "looking up names needs the input's debug info");
            self.diagnostics.push(mistake.help(problem));
            return false;
        }
        if let Some(selector) = policy.code_selectors().find(|it| it.address().is_none()) {
            let message = format!(
                "functions are found by their symbols, so their inlined copies are unseen and keep \
                 the rights of their hosts: {problem}"
            );
            self.warn_of(warning::Kind::SymbolsOnly, &selector.span, message);
        }
        true
    }

    /// Where the policy first lets an allocation go to a private heap.
    fn private_heap(&self) -> Option<&'a Span> {
        let partitions = self.policy.partitions.iter().filter(|it| it.private_heap);
        let rules = self.policy.allocations.iter().filter(|rule| rule.heap != Heap::Shared);
        partitions.map(|it| &it.name.span).chain(rules.map(|rule| &rule.span)).next()
    }

    /// The partition that takes the rest, with the place where it says so.
    fn rest(&self) -> Option<(PartitionId, Span)> {
        self.policy.all_partitions().find_map(|(id, partition)| Some((id, partition.rest.clone()?)))
    }
}

/// A few of `names`, quoted, for a message.
pub(crate) fn some_of(names: impl IntoIterator<Item = impl std::fmt::Display>) -> String {
    const SHOWN: usize = 5;
    let mut names = names.into_iter();
    let shown = Vec::from_iter(names.by_ref().take(SHOWN).map(|name| format!("`{name}`")));
    match names.count() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// A policy with every name looked up and every precedence settled.
#[derive(Debug, Default)]
pub struct Resolved {
    /// The partitions, indexed by [`PartitionId`].
    pub partitions: Vec<Partition>,
    /// The storage that goes into partitions, sorted by address and disjoint.
    pub data: Vec<Placement>,
    /// The thread-local variables that do.
    pub thread_locals: ThreadLocals,
    /// The imports that borrow buffers.
    pub borrowers: Vec<Borrower>,
    /// Every body that has an effect, sorted by entry. [`crate::rights::assign`] adds the regions,
    /// and the bodies that only hold some.
    pub code: Vec<CodeRule>,
    /// What the policy says of each function, wherever its code is.
    pub functions: FunctionRules,
    /// The instructions that `lines` name.
    pub lines: Vec<LineRule>,
    /// The instructions that `lines` name by address, each with what its rule adds.
    pub sites: Vec<Region>,
    /// The ranges of the bodies in `code`, sorted, each with its rule's index.
    pub fragments: Vec<(Range<u64>, usize)>,
    /// The program's own allocators.
    pub allocators: Vec<Allocator>,
    /// The policy's answers for references that analysis cannot attribute.
    pub overrides: Vec<Override>,
    /// Whether the policy closes the kernel's ways round the keys.
    pub lockdown: bool,
    /// The settings that only the runtime acts on, as [`polytope_abi::extras`] encodes them.
    pub extras: Vec<u8>,
    /// What the user should know although the rewrite goes ahead.
    pub warnings: Vec<Warning>,
    /// What was decided without proof, one sentence each.
    pub assumptions: Vec<String>,
}

impl Resolved {
    /// The partition that a function is in.
    pub fn partition_of(&self, id: FunctionId) -> Option<PartitionId> {
        self.functions.partition(id)
    }

    /// What holds at the instruction at `address`, relative to its function's caller.
    pub fn effect_at(&self, program: &Program, code: &Code, address: u64) -> Effect {
        let before = &self.fragments[..self.fragments.partition_point(|it| it.0.start <= address)];
        let around = before.last().filter(|it| it.0.contains(&address)).map(|it| &self.code[it.1]);
        let rule = rule_at(&self.code, program, code, address).or(around);
        rule.map_or(Effect::NONE, |it| it.effect_at(address))
    }
}

/// The rule, among sorted ones, of the body that holds `address`.
pub(crate) fn rule_at<'r>(
    rules: &'r [CodeRule],
    program: &Program,
    code: &Code,
    address: u64,
) -> Option<&'r CodeRule> {
    let entry = program.body_at(address).map(|body| body.entry);
    let entry = entry.or_else(|| Some(code.part_at(address)?.start))?;
    Some(&rules[rules.binary_search_by_key(&entry, |rule| rule.body.entry).ok()?])
}

/// The placement, among sorted ones, that holds `address`.
pub(crate) fn placement_at(data: &[Placement], address: u64) -> Option<&Placement> {
    let next = data.get(data.partition_point(|it| it.range.end <= address));
    next.filter(|it| it.range.contains(&address))
}

/// `body` with its extent filled in, which a symbol written in assembly may leave out.
pub(crate) fn sized(code: &Code, body: &Body) -> Body {
    let mut body = body.clone();
    if body.ranges.is_empty() {
        body.ranges.extend(code.part_at(body.entry).map(|part| body.entry..part.end));
    }
    body
}

impl CodeRule {
    /// A rule for a body of `function`, as yet without regions.
    pub(crate) fn new(function: FunctionId, body: Body, effect: Effect) -> Self {
        Self { function: Some(function), body, effect, regions: Vec::new() }
    }

    /// What holds at one of its instructions.
    pub fn effect_at(&self, address: u64) -> Effect {
        let next = self.regions.get(self.regions.partition_point(|it| it.range.end <= address));
        next.filter(|it| it.range.contains(&address)).map_or(self.effect, |region| region.effect)
    }
}

/// A partition's settings.
#[derive(Clone, Debug, Default)]
pub struct Partition {
    /// Its name in the policy.
    pub name: String,
    /// Everyone else's rights.
    pub default: Access,
    /// Whether its code allocates from its own heap.
    pub private_heap: bool,
    /// Whether its code runs on its own stack.
    pub private_stack: bool,
    /// Whether it owns the anonymous memory that its code maps.
    pub private_mappings: bool,
    /// Whether its memory may appear in core dumps.
    pub core_dumps: bool,
    /// Whether indirect branches made with its rights are checked.
    pub cfi: bool,
    /// Whether it takes what nothing else names.
    pub is_rest: bool,
    /// The only entry addresses that other code may call, if the policy lists any.
    pub entries: Option<Vec<u64>>,
    /// The sonames of its shared libraries.
    pub libraries: Vec<String>,
}

/// Storage that goes into a partition.
#[derive(Clone, Debug)]
pub struct Placement {
    /// Its addresses in the input.
    pub range: Range<u64>,
    /// Where it goes.
    pub partition: PartitionId,
    /// The variable, or none for nameless bytes that `rest` takes from a file without symbols.
    pub variable: Option<VariableId>,
}

/// What the policy says about one out-of-line body.
#[derive(Clone, Debug)]
pub struct CodeRule {
    /// The function, or none for nameless code that `rest` takes.
    pub function: Option<FunctionId>,
    /// Its code.
    pub body: Body,
    /// What holds while it runs; [`Effect::NONE`] for a body that only hosts regions.
    pub effect: Effect,
    /// Inlined copies and line ranges where something else holds, sorted and disjoint.
    pub regions: Vec<Region>,
}

/// A run of instructions with rights or a heap of its own.
#[derive(Clone, Debug)]
pub struct Region {
    /// The instructions.
    pub range: Range<u64>,
    /// All that holds here, relative to the body's caller: the body's effect, then each
    /// enclosing inlined copy's from the outside in, with line rules at their own depth.
    pub effect: Effect,
}

/// One of the program's own allocator functions.
#[derive(Clone, Debug)]
pub struct Allocator {
    /// Its body.
    pub body: Body,
    /// What it does.
    pub role: AllocatorRole,
}

/// The policy's word on what one reference means.
#[derive(Clone, Debug)]
pub struct Override {
    /// The address of the instruction or of the data word.
    pub site: u64,
    /// The variable it was computed from, or none if it must stay as it is.
    pub variable: Option<VariableId>,
}
