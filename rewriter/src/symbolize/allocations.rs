//! Finds the calls whose fresh memory is stored in a partition's variable.

use std::collections::HashMap;

use anyhow::{Result, bail};
use polytope_abi::rights::{Effect, Exchange, Heap, PartitionId, Steering};

use super::{Block, Input, StoredAllocation, got};
use crate::arch::{ARGUMENTS, Flow, Lifter, RESULTS, Target};
use crate::input::elf::Relocation;
use crate::input::elf::consts::R_X86_64_JUMP_SLOT;
use crate::input::program::WordKind;
use crate::ir::libc::{self, Allocation};
use crate::ir::{Callee, Function, Ir, Location, Op, UseKind, Value};
use crate::resolve::{AllocatorRole, some_of};
use crate::warning::{Kind, Warning};

/// How many wrappers may stand between a call and the allocator.
const WRAPPER_LIMIT: u8 = 4;

/// Whether a call returns fresh memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fresh {
    No,
    /// It leads where it cannot be followed.
    Maybe,
    Yes,
}

/// `moved` are the operands that follow a block, each with that block. The warning names the calls
/// that may be such allocations too.
pub fn find(
    input: &Input,
    moved: impl Iterator<Item = (u32, usize)>,
) -> Result<(Vec<StoredAllocation>, Option<Warning>)> {
    let Input { ir, storage, .. } = input;
    let owner = |block: usize| {
        let Block { ref range, partition, .. } = storage.blocks[block];
        let has_heap = input.resolved.partitions[partition.index()].private_heap;
        (has_heap && storage.cell_at(range.start)?.is_writable).then_some(partition)
    };
    let operands = moved.map(|(it, block)| (ir.code.operands[it as usize].site, Some(it), block));
    let slots = got::loads(ir.elf, ir.code)
        .filter_map(|(load, address)| Some((load.site, None, storage.block_at(address)?)));
    let mut finder = Finder { input, wrappers: HashMap::new() };
    let (mut found, mut unknown) = (Vec::new(), Vec::new());
    for (site, operand, block) in operands.chain(slots) {
        let Some(partition) = owner(block) else { continue };
        let Some(function) = ir.function_at(site) else { continue };
        let sources = match operand {
            Some(operand) => Vec::from_iter(function.find(site, |it| it.op == Op::Field(operand))),
            None => got::fetched(*ir, &function, site),
        };
        for (call, fresh) in sources.into_iter().flat_map(|it| finder.stored_through(&function, it))
        {
            if fresh == Fresh::Yes { &mut found } else { &mut unknown }.push((call, partition));
        }
    }
    found.sort_unstable();
    found.dedup();

    let mut allocations = Vec::new();
    for stores in found.chunk_by(|a, b| a.0 == b.0) {
        let (site, partition) = stores[0];
        let effect = effect_at(input, site);
        if matches!(effect.steering, Steering::Rule(_)) {
            continue;
        }
        let name = |id: PartitionId| &input.resolved.partitions[id.index()].name;
        let rule = || {
            let function =
                input.ir.program.function_at(site).map(|it| &input.ir.program.function(it).name);
            let function = function.map_or("FUNCTION", String::as_str);
            format!("allocations: [{{code: [{function:?}], partition: {}}}]", name(partition))
        };
        if let Some(&(_, other)) = stores.get(1) {
            bail!(
                "{}: the memory allocated here is stored in variables of both `{}` and `{}`; choose \
                 with `{}`",
                input.ir.program.locate(site),
                name(partition),
                name(other),
                rule(),
            );
        }
        if effect.exchange != Exchange::Enter(partition) {
            let target =
                ir.function_at(site).and_then(|it| ir.target_at(&it, it.cfg.index_of(site)?));
            let Some(target @ (Target::Direct(_) | Target::Slot(_))) = target else {
                bail!("internal error: the allocation at {site:#x} has no known callee");
            };
            allocations.push(StoredAllocation { site, target, heap: Heap::Private(partition) });
        }
    }
    Ok((allocations, unknown_callees(input, unknown)))
}

fn unknown_callees(input: &Input, mut calls: Vec<(u64, PartitionId)>) -> Option<Warning> {
    let Ir { elf, program, .. } = input.ir;
    calls.retain(|&(site, partition)| {
        let effect = effect_at(input, site);
        !matches!(effect.steering, Steering::Rule(_))
            && effect.exchange != Exchange::Enter(partition)
    });
    calls.sort_unstable();
    calls.dedup_by_key(|it| it.0);
    // A pointer can lead to an allocator only if the input has its address, and not just calls it.
    let has_address = |it: &Relocation| {
        elf.dynamic_symbols.get(it.symbol as usize).is_some_and(|symbol| {
            (it.kind != R_X86_64_JUMP_SLOT || symbol.address != 0)
                && libc::allocation(&symbol.name).is_some()
        })
    };
    (!calls.is_empty() && elf.relocations.iter().any(has_address)).then(|| {
        let message = format!(
            "{}: the result of this call is stored in a partition's variable, but the callee is not \
             known, so any memory that it allocates stays open; add an `allocations` rule for the caller",
            some_of(calls.iter().map(|it| program.locate(it.0)))
        );
        Warning::new(Kind::UnknownCallee, message)
    })
}

/// What the policy makes hold at an instruction, relative to its function's caller.
fn effect_at(input: &Input, site: u64) -> Effect {
    let rules = &input.resolved.code;
    let entry = input.ir.program.body_at(site).map(|body| body.entry);
    let entry = entry.or_else(|| Some(input.ir.code.part_at(site)?.start));
    let Ok(index) = rules.binary_search_by_key(&entry, |rule| Some(rule.body.entry)) else {
        return Effect::NONE;
    };
    let region = rules[index].regions.iter().find(|region| region.range.contains(&site));
    region.map_or(rules[index].effect, |region| region.effect)
}

struct Finder<'a> {
    input: &'a Input<'a>,
    /// Whether the function at each entry returns fresh memory within so many wrappers.
    wrappers: HashMap<(u64, u8), Fresh>,
}

impl Finder<'_> {
    /// The calls whose memory is stored at addresses that are computed from `source`.
    fn stored_through(&mut self, function: &Function, source: Value) -> Vec<(u64, Fresh)> {
        let ir = self.input.ir;
        let mut calls = Vec::new();
        for usage in ir.trace(function, source).uses {
            match usage.kind {
                UseKind::Access { is_write: true, .. }
                    if matches!(function.op(usage.user), Op::Store(8..)) =>
                {
                    let value = function.input(usage.user, 1);
                    let behind =
                        self.allocations_behind(function, value, WRAPPER_LIMIT).into_iter();
                    let may_be_pointer = || {
                        let kind = |at| Some(ir.program.word_kind(ir.program.variable_at(at)?, at));
                        let kind = ir.constant(function, usage.input.value).and_then(kind);
                        !matches!(kind, Some(WordKind::Integer | WordKind::NotPointer))
                    };
                    calls.extend(behind.filter(|it| it.1 == Fresh::Yes || may_be_pointer()));
                }
                UseKind::Argument(position)
                    if self.stores_through(function, function.index(usage.user))
                        == Some(position) =>
                {
                    calls.push((function.site(usage.user), Fresh::Yes));
                }
                _ => {}
            }
        }
        calls
    }

    /// The calls that `value` may come from, if they may allocate.
    fn allocations_behind(
        &mut self,
        function: &Function,
        value: Value,
        wrappers: u8,
    ) -> Vec<(u64, Fresh)> {
        let ir = self.input.ir;
        let (mut pending, mut seen, mut calls) = (vec![value], Vec::new(), Vec::new());
        while let Some(value) = pending.pop() {
            for origin in ir.origins(function, value) {
                if seen.contains(&origin) {
                    continue;
                }
                seen.push(origin);
                let (site, index) = (function.site(origin), function.index(origin));
                match (function.op(origin), function.node(origin).location) {
                    (Op::Result, location) if location == Location::Register(RESULTS[0]) => {
                        match ir.callee_at(function, index) {
                            Callee::Import(name) if libc::returns_first_argument(name) => {
                                pending.extend(function.passed(site, ARGUMENTS[0]));
                            }
                            callee => {
                                let fresh = self.allocates(callee, wrappers);
                                calls.extend((fresh != Fresh::No).then_some((site, fresh)))
                            }
                        }
                    }
                    // Pointers are aligned by masks, and paired in vector registers.
                    (Op::And | Op::Other, Location::Register(_) | Location::Temporary) => {
                        let inputs =
                            function.inputs(origin).iter().filter(|it| it.from != Location::Flags);
                        pending.extend(inputs.map(|it| it.value));
                    }
                    _ => {}
                }
            }
            calls.extend(self.fillers_of(function, value).into_iter().map(|it| (it, Fresh::Yes)));
        }
        calls
    }

    /// The calls like `posix_memalign` that are given the address of a slot which `value` was read from.
    fn fillers_of(&self, function: &Function, value: Value) -> Vec<u64> {
        let (mut pending, mut seen, mut slots) = (vec![value], Vec::new(), Vec::new());
        while let Some(value) = pending.pop() {
            if matches!(function.op(value), Op::Copy | Op::Phi | Op::Select | Op::Spill)
                && !seen.contains(&value)
            {
                seen.push(value);
                for it in function.inputs(value) {
                    if let Location::Slot(slot) = it.from {
                        slots.push(function.frame.slots[slot as usize].position);
                    }
                    pending.push(it.value);
                }
            }
        }
        let fills = |index: usize| {
            let site = function.cfg.instructions[index].ip();
            let passed = function.passed(site, ARGUMENTS[self.stores_through(function, index)?])?;
            let copies = std::iter::successors(Some(passed), |&it| {
                (function.op(it) == Op::Copy).then(|| function.input(it, 0))
            });
            let addressed = |it| {
                let index = function.index(it);
                function
                    .frame
                    .addressed(index, &Lifter::default().lift(&function.cfg.instructions[index]))
            };
            copies.filter_map(addressed).any(|it| slots.contains(&it)).then_some(site)
        };
        let calls = (0..function.cfg.flows.len())
            .filter(|&it| matches!(function.cfg.flows[it], Flow::Call(_)));
        calls.filter(|_| !slots.is_empty()).filter_map(fills).collect()
    }

    /// The argument through which the call at `index` stores fresh memory.
    fn stores_through(&self, function: &Function, index: usize) -> Option<usize> {
        let Callee::Import(name) = self.input.ir.callee_at(function, index) else { return None };
        let Allocation::StoredThrough(position) = libc::allocation(name)? else { return None };
        Some(position)
    }

    fn allocates(&mut self, callee: Callee, wrappers: u8) -> Fresh {
        let is_declared = |entry| {
            let mut allocators = self.input.resolved.allocators.iter();
            allocators
                .any(|it| it.body.entry == entry && !matches!(it.role, AllocatorRole::Free { .. }))
        };
        match callee {
            Callee::Import(name) if libc::allocation(name) == Some(Allocation::Returned) => {
                Fresh::Yes
            }
            Callee::Local(entry) if is_declared(entry) => Fresh::Yes,
            // Such as a retpoline's stub inside its caller.
            Callee::Local(entry) if self.input.ir.entry_of(entry) != Some(entry) => Fresh::Maybe,
            Callee::Local(entry) if wrappers > 0 => self.wraps(entry, wrappers - 1),
            Callee::Import(_) | Callee::Local(_) => Fresh::No,
            Callee::Unknown => Fresh::Maybe,
        }
    }

    /// Whether the function at `entry` returns what an allocator gave it.
    fn wraps(&mut self, entry: u64, wrappers: u8) -> Fresh {
        let ir = self.input.ir;
        if let Some(&known) = self.wrappers.get(&(entry, wrappers)) {
            return known;
        }
        let Some(function) = ir.function_at(entry) else { return Fresh::No };
        let is_hidden = ir.hides_a_branch(&function.cfg.instructions);
        let exits = function.cfg.instructions.iter().enumerate().map(|(index, it)| {
            let is_return = function.cfg.flows[index] == Flow::Return;
            let callee = function.cfg.is_tail_call(index).then(|| ir.callee_at(&function, index));
            let register = match callee.filter(|_| !is_return) {
                Some(Callee::Import(name)) if libc::returns_first_argument(name) => ARGUMENTS[0],
                Some(callee) => return self.allocates(callee, wrappers),
                None if is_return => RESULTS[0],
                None => return Fresh::No,
            };
            let value = function.passed(it.ip(), register);
            let calls =
                value.into_iter().flat_map(|it| self.allocations_behind(&function, it, wrappers));
            calls.fold(Fresh::No, |all, it| all.max(it.1))
        });
        let wraps = exits.fold(if is_hidden { Fresh::Maybe } else { Fresh::No }, Fresh::max);
        self.wrappers.insert((entry, wrappers), wraps);
        wraps
    }
}
