//! Puts the input's thread-local variables in partitions.
//!
//! A program's block ends at the thread pointer, and its code holds each variable's distance from
//! there. The block grows downwards by whole pages, which the runtime closes in each thread. If one
//! partition takes all the variables, they stay where they are. Otherwise the partitions' move
//! down, and so do the distances in the code.
//!
//! A shared object asks the loader for its block, so the runtime can give it one from the
//! partition's heap. That takes all its variables or none.

use std::collections::BTreeMap;
use std::ops::Range;

use polytope_abi::extras::Extra;
use polytope_abi::libraries as abi;
use polytope_abi::rights::PartitionId;
use rayon::prelude::*;

use super::claims::Claim;
use super::libraries::has_fixed_thread_locals;
use super::{Resolver, some_of};
use crate::arch::{self, Lifter};
use crate::input::elf::consts::{PAGE, PT_TLS, R_X86_64_DTPOFF64, R_X86_64_TPOFF64};
use crate::input::program::VariableId;
use crate::ir::{Function, Ir, Location, Op, Value};
use crate::policy::Diagnostic;
use crate::warning::Kind;

/// What becomes of the input's thread-local block.
#[derive(Clone, Debug, Default)]
pub struct ThreadLocals {
    /// The variables in partitions, sorted by their offsets in the old block.
    pub variables: Vec<ThreadLocal>,
    /// The partition of the whole block, if one has it.
    pub whole: Option<PartitionId>,
    /// The size of a program's new block, in whole pages; 0 if the block stays as it is.
    pub size: u64,
    /// How far the old block starts below the thread pointer.
    pub old_size: u64,
    /// The 32-bit fields of instructions that change, each with the amount.
    pub fixups: Vec<(u64, i64)>,
    /// What was decided without proof.
    pub assumption: Option<String>,
    /// Each partition's pages, as a distance below the thread pointer and a size.
    pages: Vec<(PartitionId, u64, u64)>,
}

/// One thread-local variable in a partition.
#[derive(Clone, Debug)]
pub struct ThreadLocal {
    /// The variable.
    pub id: VariableId,
    /// Its offsets in the old block.
    pub range: Range<u64>,
    /// Its partition.
    pub partition: PartitionId,
    /// How much further from the thread pointer it goes.
    pub drop: u64,
}

impl ThreadLocals {
    fn variable_at(&self, offset: u64) -> Option<&ThreadLocal> {
        let next = self.variables.get(self.variables.partition_point(|it| it.range.end <= offset));
        next.filter(|it| it.range.contains(&offset))
    }

    /// The partition of the byte that lay this far from a program's thread pointer.
    pub fn partition_at(&self, distance: i64) -> Option<PartitionId> {
        let offset = self.old_size.checked_add_signed(distance).filter(|_| distance < 0)?;
        self.whole.or(self.variable_at(offset).map(|it| it.partition))
    }

    /// Where the byte at this offset of the old block is in the new one.
    pub fn new_offset(&self, offset: u64) -> u64 {
        let growth = self.size.saturating_sub(self.old_size);
        offset.wrapping_add(growth).wrapping_sub(self.variable_at(offset).map_or(0, |it| it.drop))
    }

    /// The settings for the runtime, as [`polytope_abi::extras`] encodes them.
    pub(super) fn encode(&self, bytes: &mut Vec<u8>) {
        for &(id, start, size) in &self.pages {
            let numbers = [start, size].map(|it| (it as u32).to_le_bytes());
            Extra::Library(abi::THREAD_PAGES, id, numbers.as_flattened()).encode(bytes);
        }
        if let Some(id) = self.whole.filter(|_| self.size == 0) {
            Extra::Library(abi::OWN_THREAD_LOCALS, id, b"").encode(bytes);
        }
    }
}

impl Resolver<'_> {
    /// Takes the claims on thread-local variables out of `owners`.
    pub(super) fn thread_locals(&mut self, owners: &mut [Option<Claim>]) -> ThreadLocals {
        const LARGEST_BLOCK: u64 = 64 << 20;
        let program = self.program;
        let all = program.all_variables().filter(|(_, it)| it.is_thread_local);
        let all = Vec::from_iter(all.map(|(id, it)| {
            (id, it, owners[id.0 as usize].take().filter(|it| it.owner.is_some()))
        }));
        let Some(block) = self.elf.segment(PT_TLS).filter(|it| it.memory_size > 0) else {
            return ThreadLocals::default();
        };
        let claims = || all.iter().filter_map(|it| it.2.as_ref());
        // Without symbols the statics are unknown, and only `rest` can speak for them.
        let rest = self.rest().filter(|_| !program.has_local_symbols);
        let nameless = (!program.has_local_symbols).then(|| rest.as_ref().map(|it| it.0));
        let mut fates = all.iter().map(|it| it.2.as_ref().and_then(|it| it.owner)).chain(nameless);
        let first = fates.next().flatten();
        let whole = first.filter(|_| {
            fates.all(|it| it == first)
                && (self.own_malloc.is_absent() || claims().any(|it| !it.is_broad()))
        });

        let is_named = claims().any(|it| !it.is_broad());
        let uses_offsets = |it: &crate::input::elf::Relocation| {
            matches!(it.kind, R_X86_64_TPOFF64 | R_X86_64_DTPOFF64) && it.symbol == 0
        };
        let obstacle = match self.elf.is_executable {
            _ if block.align > PAGE || block.memory_size > LARGEST_BLOCK => Some((
                "the thread-local block is too large, or aligned to more than a page",
                "keep a pointer per thread instead",
            )),
            false if has_fixed_thread_locals(self.elf, None) => Some((
                "this shared object finds its thread-local variables without `__tls_get_addr`",
                "build it with -ftls-model=global-dynamic and -mtls-dialect=gnu",
            )),
            false if whole.is_none() => Some((
                "a shared object's thread-local variables move only all together",
                "put them all in one partition; `symbols` lists them",
            )),
            true if self.elf.relocations.iter().any(uses_offsets) => Some((
                "the loader computes where the program's thread-local variables are",
                "link it without --no-relax",
            )),
            true if whole.is_none()
                && (!is_named
                    || all.iter().any(|it| it.2.is_some() && it.1.thread_storage.is_none())) =>
            {
                Some((
                    "it shares the thread-local block with variables that stay",
                    "name it under `data`, in an input that has its symbols",
                ))
            }
            _ => None,
        };
        if let Some((cause, way_out)) = obstacle {
            let mut left: BTreeMap<usize, Vec<&str>> = BTreeMap::new();
            for (variable, claim) in all.iter().filter_map(|it| Some((it.1, it.2.as_ref()?))) {
                match claim.is_exact() {
                    true => {
                        let message = format!(
                            "`{}` cannot move: it is thread-local, and {cause}",
                            variable.name
                        );
                        self.diagnostics.push(Diagnostic::new(&claim.span, message).help(way_out));
                    }
                    false => left.entry(claim.span.start).or_default().push(&variable.name),
                }
            }
            if let Some((_, span)) = rest {
                left.entry(span.start).or_default().push(".tdata` and `.tbss");
            }
            for (start, names) in left {
                let message = format!(
                    "not protecting {}: it is thread-local, and {cause}; {way_out}",
                    some_of(names)
                );
                self.warn_of(Kind::OpenThreadLocal, &(start..start), message);
            }
            return ThreadLocals::default();
        }

        let variables = all.iter().filter_map(|(id, variable, claim)| {
            let (range, partition) = (variable.thread_storage.clone()?, claim.as_ref()?.owner?);
            (range.end <= block.memory_size).then_some(ThreadLocal {
                id: *id,
                range,
                partition,
                drop: 0,
            })
        });
        let mut found =
            ThreadLocals { variables: variables.collect(), whole, ..ThreadLocals::default() };
        found.variables.sort_by_key(|it| it.range.start);
        if !self.elf.is_executable || whole.is_none() && found.variables.is_empty() {
            return found;
        }
        let end = block.address + block.memory_size;
        found.old_size = block.memory_size + end.wrapping_neg() % block.align.max(1);
        found.size = found.old_size.next_multiple_of(PAGE);
        match whole {
            Some(id) => found.pages.push((id, found.size, found.size)),
            None => {
                self.policy.all_partitions().for_each(|(id, _)| found.add_pages(id));
                found.follow(self.ir());
            }
        }
        found
    }
}

impl ThreadLocals {
    /// Gives the partition a copy of the pages that its variables lie in, so each keeps its alignment.
    fn add_pages(&mut self, id: PartitionId) {
        let own = || self.variables.iter().filter(|it| it.partition == id);
        let Some((start, end)) =
            own().map(|it| it.range.start).min().zip(own().map(|it| it.range.end).max())
        else {
            return;
        };
        let (furthest, nearest) =
            ((self.old_size - start).next_multiple_of(PAGE), (self.old_size - end) / PAGE * PAGE);
        let drop = self.size - nearest;
        self.size += furthest - nearest;
        self.pages.push((id, self.size, furthest - nearest));
        self.variables.iter_mut().filter(|it| it.partition == id).for_each(|it| it.drop = drop);
    }

    /// Finds the distances that code adds to the thread pointer.
    fn follow(&mut self, ir: Ir) {
        let uses_thread_pointer = |part: &&Range<u64>| {
            let mut lifter = Lifter::default();
            ir.code.instructions(ir.elf, (*part).clone()).iter().any(|it| {
                // The stack protector's word is in every other function.
                let memory = lifter.lift(it).memory.filter(|it| it.is_thread_local);
                memory.is_some_and(|it| it.displacement <= 0 || it.base.or(it.index).is_some())
            })
        };
        let parts = ir.code.parts.par_iter().filter(uses_thread_pointer);
        let mut entries =
            Vec::from_iter(parts.filter_map(|part| ir.entry_of(part.start)).collect::<Vec<_>>());
        entries.sort_unstable();
        entries.dedup();
        let functions = entries.into_par_iter().filter_map(|entry| ir.function_at(entry));
        let found: BTreeMap<_, _> =
            functions.flat_map_iter(|function| distances(ir, &function)).collect();
        let mut unproved = Vec::new();
        for (place, (site, distance, is_direct)) in found {
            let Some(offset) = self.old_size.checked_add_signed(distance) else { continue };
            self.fixups.extend(self.variable_at(offset).map(|it| (place, -(it.drop as i64))));
            unproved.extend((!is_direct).then(|| ir.program.locate(site)));
        }
        self.assumption = (!unproved.is_empty()).then(|| {
            format!("the thread-local address at {} is taken to belong to the variable that it points into", some_of(unproved))
        });
    }
}

/// The linked distances that `function` adds to the thread pointer, by the address of their field:
/// the instruction, the distance, and whether the instruction accesses exactly there.
fn distances(ir: Ir, function: &Function) -> Vec<(u64, (u64, i64, bool))> {
    let mut lifter = Lifter::default();
    let (mut pending, mut found) = (Vec::new(), Vec::new());
    for (index, instruction) in function.cfg.instructions.iter().enumerate() {
        let Some(memory) = lifter.lift(instruction).memory.filter(|it| it.is_thread_local) else {
            continue;
        };
        let is_fixed = memory.base.or(memory.index).is_none();
        let is_wanted = |&it: &Value| match function.op(it) {
            // The first word of the thread's control block holds its own address.
            Op::Load(8) => is_fixed && memory.displacement == 0,
            Op::Other => {
                function.inputs(it).is_empty() && function.node(it).location == Location::Temporary
            }
            _ => false,
        };
        pending.extend(
            function.made_by(index).filter(is_wanted).map(|it| (it, is_fixed.then_some(index))),
        );
    }
    let mut seen = foldhash::HashSet::default();
    while let Some((value, fixed)) = pending.pop() {
        for &user in function.users(value).iter().filter(|&&it| seen.insert((it, value))) {
            let others = function.inputs(user).iter().map(|it| it.value).filter(|&it| it != value);
            match function.op(user) {
                Op::Copy | Op::Phi | Op::Select | Op::Spill => pending.push((user, None)),
                Op::Add => {
                    let terms = linked_terms(ir, function, others.collect());
                    pending.extend(terms.is_empty().then_some((user, None)));
                    let is_direct = |term| {
                        fixed == Some(function.index(term)) && function.op(value) == Op::Other
                    };
                    found.extend(terms.into_iter().map(|(term, place, it)| {
                        (place, (function.site(term), it, is_direct(term)))
                    }));
                }
                _ => {}
            }
        }
    }
    found
}

/// The negative constants among the terms of `values` that a linker could have filled in.
fn linked_terms(ir: Ir, function: &Function, mut values: Vec<Value>) -> Vec<(Value, u64, i64)> {
    let (mut found, mut seen) = (Vec::new(), foldhash::HashSet::default());
    while let Some(value) = values.pop() {
        let inputs = function.inputs(value).iter().map(|it| it.value);
        match function.op(value) {
            _ if !seen.insert(value) => {}
            Op::Constant(number @ ..0) => {
                let site = function.site(value);
                let bytes =
                    ir.elf.bytes(site..function.cfg.instructions[function.index(value)].next_ip());
                let field = arch::moves::field_holding(bytes.unwrap_or_default(), number);
                found.extend(field.map(|offset| (value, site + offset, number)));
                // The first such term is the variable's. Any other is an offset into it.
                if !found.is_empty()
                    && function.users(value).iter().all(|&it| function.op(it) == Op::Add)
                {
                    break;
                }
            }
            Op::Copy | Op::Phi | Op::Spill | Op::Add => values.extend(inputs),
            Op::Select => values.extend(inputs.take(2)),
            _ => {}
        }
    }
    found
}
