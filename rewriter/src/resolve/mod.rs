//! Turns the policy's selectors into addresses.

mod allocators;
mod claims;
mod data;
mod displaced;
mod effects;
mod initialisers;
mod inlining;
mod lookup;
mod nameless;
mod regions;
mod runtimes;
mod settings;
mod toolchain;
mod unmatched;
mod unwind_slots;

use std::ops::Range;

use anyhow::Result;
use polytope_abi::rights::{Access, Effect, Heap, PartitionId};

use crate::input::elf::Elf;
use crate::input::program::{Body, FunctionId, Program, VariableId};
use crate::ir::Code;
use crate::policy::{Diagnostic, Diagnostics, Policy, Span};

pub use lookup::{Kind, Selectors};
pub(crate) use toolchain::Toolchain;

/// Looks up every name in `policy`. Its mistakes come as one [`crate::policy::PolicyError`].
pub fn resolve(policy: &Policy, elf: &Elf, program: &Program, code: &Code) -> Result<Resolved> {
    let mut resolver = Resolver {
        policy,
        elf,
        program,
        code,
        selectors: Selectors::new(program),
        toolchain: Toolchain::new(elf, program, code),
        diagnostics: policy.mistakes.clone(),
        warnings: Vec::new(),
    };
    if let (Some(problem), Some(span)) = (&program.debug_problem, policy.first_source_name()) {
        let mistake = Diagnostic::new(&span, "looking up names needs the input's debug info");
        resolver.diagnostics.push(mistake.help(problem));
        std::mem::take(&mut resolver.diagnostics).finish(&policy.source)?;
    }
    let units = resolver.unit_claims();
    let functions = resolver.function_rules(&units);
    let data = resolver.placements(&units, &functions);
    let mut code = resolver.code_rules(&functions, &data)?;
    let partitions = resolver.partitions(&functions);
    resolver.check_inlined_copies(&functions, &code)?;
    let assumptions = resolver.place_displaced_accesses(&functions, &data, &mut code)?;
    let allocators = resolver.allocators()?;
    let overrides = resolver.overrides();
    let Resolver { diagnostics, warnings, .. } = resolver;
    diagnostics.finish(&policy.source)?;
    Ok(Resolved {
        partitions,
        data,
        code,
        function_owners: program.all_functions().map(|(id, _)| functions.partition(id)).collect(),
        allocators,
        overrides,
        lockdown: policy.lockdown,
        warnings,
        assumptions,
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
    diagnostics: Diagnostics,
    warnings: Vec<String>,
}

impl<'a> Resolver<'a> {
    fn warn(&mut self, span: &Span, message: String) {
        self.warnings.push(format!("{}: {message}", self.policy.source.position(span)));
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
fn some_of(names: impl IntoIterator<Item = impl std::fmt::Display>) -> String {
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
    /// Every body that has an effect or holds a region, sorted by entry.
    pub code: Vec<CodeRule>,
    /// The partition of each function, by [`FunctionId`].
    pub function_owners: Vec<Option<PartitionId>>,
    /// The program's own allocators.
    pub allocators: Vec<Allocator>,
    /// The policy's answers for references that analysis cannot attribute.
    pub overrides: Vec<Override>,
    /// Whether the policy closes the kernel's side doors.
    pub lockdown: bool,
    /// What the user should know although the rewrite goes ahead.
    pub warnings: Vec<String>,
    /// What was decided without proof, one sentence each.
    pub assumptions: Vec<String>,
}

impl Resolved {
    /// The partition that a function is in.
    pub fn partition_of(&self, id: FunctionId) -> Option<PartitionId> {
        *self.function_owners.get(id.0 as usize)?
    }

    /// What holds at the instruction at `address`, relative to its function's caller.
    pub fn effect_at(&self, program: &Program, code: &Code, address: u64) -> Effect {
        rule_at(&self.code, program, code, address).map_or(Effect::NONE, |it| it.effect_at(address))
    }
}

fn rule_at<'r>(
    rules: &'r [CodeRule],
    program: &Program,
    code: &Code,
    address: u64,
) -> Option<&'r CodeRule> {
    let entry = program.body_at(address).map(|body| body.entry);
    let entry = entry.or_else(|| Some(code.part_at(address)?.start))?;
    Some(&rules[rules.binary_search_by_key(&entry, |rule| rule.body.entry).ok()?])
}

impl CodeRule {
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

/// What an allocator function does. Arguments count from 0 and are among the first six.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "each field is the position of the argument it names")]
pub enum AllocatorRole {
    /// Returns a new block of `size` bytes, times `count` if there is one.
    Allocate { size: u8, count: Option<u8> },
    /// Resizes `pointer` to `size` bytes.
    Reallocate { pointer: u8, size: u8 },
    /// Releases `pointer`.
    Free { pointer: u8 },
}

/// The policy's word on what one reference means.
#[derive(Clone, Debug)]
pub struct Override {
    /// The address of the instruction or of the data word.
    pub site: u64,
    /// The variable it was computed from, or none if it must stay as it is.
    pub variable: Option<VariableId>,
}
