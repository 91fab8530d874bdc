//! Decides which functions need a gate and which edges cross into them.
//!
//! The plan is plain data and names no backend: reports print it, and [`crate::codegen`] lowers it.

mod access;
mod branches;
mod callers;
mod convention;
mod hardening;
mod owners;
mod switches;

use std::collections::BTreeSet;
use std::ops::Range;

use anyhow::{Result, ensure};
use polytope_abi::rights::{Effect, Exchange};
use rayon::prelude::*;

pub(crate) use self::access::{Accesses, FrameRules};
pub(crate) use self::branches::unchecked_branches;
pub use self::convention::Convention;
pub use self::hardening::Obstacle;
use self::owners::Owners;
use crate::arch::Decoded;
use crate::input::elf::Elf;
use crate::input::program::{Body, FunctionId, Program};
use crate::ir::{Branch, Code, Ir};
use crate::resolve::{AllocatorRole, CodeRule, Region, Resolved};
use crate::symbolize::{Analysis, StoredAllocation};
use crate::warning::{Kind, Warning};

/// Where rights change.
#[derive(Debug, Default)]
pub struct Plan {
    /// The functions that have a gate, sorted by entry.
    pub functions: Vec<Gated>,
    /// Every direct call of or jump to one of them, sorted by site.
    pub calls: Vec<Call>,
    /// The calls that allocate for a partition's variable, sorted by site.
    pub steered: Vec<StoredAllocation>,
    /// The tail calls, from behind a gate, to imports that ask who called them. Sorted.
    pub caller_queries: Vec<u64>,
    /// The bodies whose indirect branches are checked, sorted by entry.
    pub checked: Vec<Body>,
    /// What was decided without proof, one sentence each.
    pub assumptions: Vec<String>,
    /// What the user should know although the rewrite goes ahead.
    pub warnings: Vec<Warning>,
}

/// An out-of-line body with a gate.
#[derive(Clone, Debug)]
pub struct Gated {
    /// The function, if it has a name.
    pub function: Option<FunctionId>,
    /// Its code.
    pub body: Body,
    /// What holds while it runs.
    pub effect: Effect,
    /// Inlined copies and lines where something else holds. A body with any is a *host*.
    pub regions: Vec<Region>,
    /// What it does, if it is one of the program's own allocators.
    pub allocator: Option<AllocatorRole>,
    /// Whether its partition's `entries` leave it out.
    pub is_internal: bool,
    /// Whether control can reach its entry other than by a direct branch.
    pub is_address_taken: bool,
    /// What its callers may rely on.
    pub convention: Convention,
    /// The instructions that read its return address.
    pub return_address_loads: Vec<u64>,
}

/// A direct edge to a gated function.
#[derive(Clone, Copy, Debug)]
pub struct Call {
    /// The instruction.
    pub branch: Branch,
    /// An index into [`Plan::functions`].
    pub callee: usize,
    /// What holds at the instruction.
    pub caller: Context,
    /// Whether it goes through the gate. If not, it provably changes nothing.
    pub crosses: bool,
}

/// What the policy makes hold at an instruction, relative to its function's caller.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Context {
    /// The rights and the heap.
    pub effect: Effect,
    /// Whose stack it runs on: an inlined copy stays on its host's.
    pub stack: Exchange,
}

impl Gated {
    fn new(function: Option<FunctionId>, body: &Body, effect: Effect) -> Self {
        Self {
            function,
            body: body.clone(),
            effect,
            regions: Vec::new(),
            allocator: None,
            is_internal: false,
            is_address_taken: false,
            convention: Convention::default(),
            return_address_loads: Vec::new(),
        }
    }

    /// Whether it holds inlined copies or lines with rights of their own.
    pub fn is_host(&self) -> bool {
        !self.regions.is_empty()
    }

    /// What holds at its entry.
    pub fn context(&self) -> Context {
        Context { effect: self.effect, stack: self.effect.exchange }
    }

    /// Everything that holds somewhere in it.
    pub fn contexts(&self) -> BTreeSet<Context> {
        let inside = self.regions.iter().map(|it| Context { effect: it.effect, ..self.context() });
        inside.chain([self.context()]).collect()
    }

    /// What holds at `address`, which lies in the body.
    pub fn context_at(&self, address: u64) -> Context {
        let index = self.regions.partition_point(|region| region.range.end <= address);
        let region = self.regions.get(index).filter(|region| region.range.contains(&address));
        Context { effect: region.map_or(self.effect, |it| it.effect), stack: self.effect.exchange }
    }

    /// Whether `address` lies in the body.
    pub fn contains(&self, address: u64) -> bool {
        self.body.ranges.iter().any(|range| range.contains(&address))
    }
}

impl Plan {
    /// The edges that go through a gate.
    pub fn crossings(&self) -> impl Iterator<Item = &Call> {
        self.calls.iter().filter(|call| call.crosses)
    }
}

/// Finds every way into the code that the policy speaks of.
pub fn plan(
    elf: &Elf,
    program: &Program,
    code: &Code,
    resolved: &Resolved,
    analysis: &Analysis,
) -> Result<Plan> {
    let mut plan = Plan { steered: analysis.stored_allocations.clone(), ..Plan::default() };
    plan.steered.sort_by_key(|allocation| allocation.site);
    let ir = Ir::new(elf, program, code);
    plan.warnings.extend(unknown_imports(ir, resolved));
    let mut functions = candidates(resolved);
    if functions.is_empty() {
        return Ok(plan);
    }
    plan.warnings.extend(switches::cover(ir, resolved, &mut functions)?);
    let owners = Owners::new(&functions);
    let taken = code.address_taken(elf);
    let is_taken = |function: &Gated| {
        taken.binary_search(&function.body.entry).is_ok()
            || fallen_from(elf, code, function.body.entry).is_some_and(|last| {
                changes_something(resolved, owners.context_at(&functions, last), function)
            })
    };
    let are_taken: Vec<bool> = functions.par_iter().map(is_taken).collect();

    let mut calls = Vec::new();
    for &branch in &code.branches {
        let Some(callee) = owners.at(branch.target) else { continue };
        let (function, caller) = (&functions[callee], owners.context_at(&functions, branch.site));
        let is_own = function.contains(branch.site);
        if branch.target == function.body.entry && (branch.is_call || !is_own) {
            let crosses = changes_something(resolved, caller, function);
            calls.push(Call { branch, callee, caller, crosses });
        } else if !is_own && changes_something(resolved, caller, function) {
            plan.warnings.extend(side_entry(program, function, &branch)?);
        }
    }

    let mut arrivals = vec![Arrivals::default(); functions.len()];
    for call in &calls {
        arrivals[call.callee].is_called = true;
        arrivals[call.callee].is_crossed |= call.crosses;
    }
    let bodies = program.all_functions().flat_map(|it| &it.1.bodies);
    let mut entries = Vec::from_iter(bodies.map(|it| it.entry));
    entries.sort_unstable();
    let folded = Vec::from_iter(entries.windows(2).filter(|it| it[0] == it[1]).map(|it| it[0]));
    let keeps_gate = |(function, (arrivals, is_taken)): (&mut Gated, (&Arrivals, &bool))| {
        function.is_address_taken = *is_taken;
        let is_needed = function.is_host()
            || (arrivals.is_crossed || *is_taken) && !is_inert(ir, resolved, analysis, function);
        if is_needed {
            // One signature does not speak for all the functions that were folded into a body.
            let id =
                function.function.filter(|_| folded.binary_search(&function.body.entry).is_err());
            function.convention = Convention::of(ir, function, id, arrivals.is_called);
            function.return_address_loads = callers::return_address_loads(ir, function);
        }
        is_needed
    };
    let paired = functions.par_iter_mut().zip(arrivals.par_iter().zip(&are_taken));
    let kept: Vec<bool> = paired.map(keeps_gate).collect();

    plan.checked = branches::bodies_to_check(ir, resolved, &functions, &owners, &taken)?;

    let mut new_indices = Vec::new();
    for (function, is_kept) in functions.into_iter().zip(kept) {
        new_indices.push(is_kept.then_some(plan.functions.len()));
        plan.functions.extend(is_kept.then_some(function));
    }
    let renumber = |call: Call| {
        let callee = new_indices[call.callee]?;
        let crosses = call.crosses || !plan.functions[callee].return_address_loads.is_empty();
        Some(Call { callee, crosses, ..call })
    };
    plan.calls = calls.into_iter().filter_map(renumber).collect();
    plan.caller_queries = callers::queries(ir, &plan.functions);
    plan.check_stack_arguments(program, resolved)?;
    plan.check_entries(program, resolved);
    Ok(plan)
}

#[derive(Clone, Default)]
struct Arrivals {
    is_called: bool,
    is_crossed: bool,
}

/// A PLT entry of an unknown form may lead to `malloc`, whose result would then stay open.
fn unknown_imports(ir: Ir, resolved: &Resolved) -> Option<Warning> {
    let Ir { elf, program, code } = ir;
    let is_unknown = |it: &&Branch| {
        code.is_in_plt(it.target)
            && !code.is_in_plt(it.site)
            && code.plt_slot(elf, it.target).is_none()
    };
    let branches = if resolved.data.is_empty() { &[][..] } else { &code.branches };
    let mut sites = branches.iter().filter(is_unknown).map(|it| program.locate(it.site)).peekable();
    sites.peek()?;
    let message = format!(
        "{}: this calls an import through a PLT entry of an unknown form, so memory that it \
         allocates for a partition's variable stays open; add an `allocations` rule for the caller",
        crate::resolve::some_of(sites)
    );
    Some(Warning::new(Kind::UnknownCallee, message))
}

/// Every body with a rule or an allocator's role, sorted by entry.
fn candidates(resolved: &Resolved) -> Vec<Gated> {
    let from_rule = |rule: &CodeRule| Gated {
        regions: rule.regions.clone(),
        is_internal: match rule.effect.exchange {
            Exchange::Enter(id) => (resolved.partitions[id.index()].entries.as_ref())
                .is_some_and(|entries| !entries.contains(&rule.body.entry)),
            Exchange::Keep => false,
        },
        ..Gated::new(rule.function, &rule.body, rule.effect)
    };
    let mut all: Vec<_> = resolved.code.iter().map(from_rule).collect();
    for allocator in &resolved.allocators {
        let found = all.binary_search_by_key(&allocator.body.entry, |it| it.body.entry);
        let index = found.unwrap_or_else(|index| {
            all.insert(index, Gated::new(None, &allocator.body, Effect::NONE));
            index
        });
        all[index].allocator = Some(allocator.role);
    }
    all
}

/// Whether entering `callee` from `caller` can change the rights, the heap or the stack.
fn changes_something(resolved: &Resolved, caller: Context, callee: &Gated) -> bool {
    let is_shared =
        |id: polytope_abi::rights::PartitionId| !resolved.partitions[id.index()].private_stack;
    let keeps_stack = match (caller.stack, callee.effect.exchange) {
        (_, Exchange::Keep) => true,
        (Exchange::Enter(from), Exchange::Enter(to)) => {
            from == to || is_shared(from) && is_shared(to)
        }
        (Exchange::Keep, Exchange::Enter(_)) => false,
    };
    callee.is_host()
        || callee.allocator.is_some()
        || !keeps_stack
        || caller.effect.then(callee.effect) != caller.effect
}

/// Whether no rights could make any difference to the function.
fn is_inert(ir: Ir, resolved: &Resolved, analysis: &Analysis, function: &Gated) -> bool {
    let has_private_stack = matches!(function.effect.exchange,
        Exchange::Enter(id) if resolved.partitions[id.index()].private_stack);
    function.allocator.is_none()
        && !function.is_internal
        && !has_private_stack
        && Accesses::new(resolved, analysis).is_inert(ir, &function.body)
}

/// The instruction that runs straight into `entry`, as hand-written code may.
fn fallen_from(elf: &Elf, code: &Code, entry: u64) -> Option<u64> {
    let before: &Range<u64> =
        code.parts[..code.parts.partition_point(|it| it.start < entry)].last()?;
    let run = code.instructions(elf, before.start..entry);
    let last = run.iter().rfind(|it| !it.is_nop())?;
    // A call there does not return, and int3 is padding.
    let stops = last.is_call() || last.is_padding();
    (last.falls_through() && !stops && last.ip() < before.end).then(|| last.ip())
}

/// A branch into the middle of `function` from code with other rights, where no gate can stand.
fn side_entry(program: &Program, function: &Gated, branch: &Branch) -> Result<Option<Warning>> {
    // A jump from code without a name comes from the function's own cold part.
    if !branch.is_call && program.function_at(branch.site).is_none() {
        return Ok(None);
    }
    let (from, to) = (program.locate(branch.site), program.locate(branch.target));
    ensure!(
        !function.is_host(),
        "{from}: this branches to {to}, past the entry of a function whose inlined code or lines \
         have rights of their own; give those rights to the whole function instead"
    );
    Ok(Some(Warning::new(
        Kind::MissingRights,
        format!(
            "{from}: this branches to {to}, past the function's gate, so that code runs with the \
         rights of the first; treat both functions alike"
        ),
    )))
}

impl Plan {
    /// A change of stacks copies the stack arguments, so it needs to know how many there are.
    fn check_stack_arguments(&mut self, program: &Program, resolved: &Resolved) -> Result<()> {
        if !resolved.partitions.iter().any(|partition| partition.private_stack) {
            return Ok(());
        }
        for function in self.functions.iter().filter(|it| it.effect.exchange != Exchange::Keep) {
            let name = || program.locate(function.body.entry);
            match function.convention.stack_argument_bytes {
                Some(bytes) => ensure!(
                    bytes <= u16::MAX.into(),
                    "{}: it takes up to {bytes} bytes of arguments by value, too many to carry to \
                     another stack; use `stack: shared`, or list it under `shared`",
                    name()
                ),
                None => self.assumptions.push(format!(
                    "{} takes at most {} bytes of arguments on the stack",
                    name(),
                    polytope_abi::module::UNKNOWN_ARGUMENT_BYTES
                )),
            }
        }
        Ok(())
    }

    /// Points out the calls that `entries` is certain to deny.
    fn check_entries(&mut self, program: &Program, resolved: &Resolved) {
        for call in self.calls.iter().filter(|call| call.crosses) {
            let callee = &self.functions[call.callee];
            let Exchange::Enter(id) = callee.effect.exchange else { continue };
            let is_foreign =
                ![Exchange::Keep, Exchange::Enter(id)].contains(&call.caller.effect.exchange);
            if callee.is_internal && is_foreign {
                self.warnings.push(Warning::new(
                    Kind::ForbiddenEntry,
                    format!(
                        "{}: this calls {}, which is not among the `entries` of `{}`",
                        program.locate(call.branch.site),
                        program.locate(callee.body.entry),
                        resolved.partitions[id.index()].name
                    ),
                ));
            }
        }
    }
}
