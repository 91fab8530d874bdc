//! Finds the calls whose fresh memory is stored in a partition's variable.

use std::collections::HashMap;

use anyhow::{Result, bail};
use polytope_abi::rights::{Effect, Exchange, Heap, PartitionId, Steering};

use super::{Block, Input, StoredAllocation, got};
use crate::arch::{ARGUMENTS, Flow, Lifter, RESULTS, Target};
use crate::ir::libc::{self, Allocation};
use crate::ir::{Callee, Function, Location, Op, UseKind, Value};
use crate::resolve::AllocatorRole;

/// How many wrappers may stand between a call and the allocator.
const WRAPPER_LIMIT: u8 = 4;

/// `moved` are the operands that follow a block, each with that block.
pub fn find(
    input: &Input,
    moved: impl Iterator<Item = (u32, usize)>,
) -> Result<Vec<StoredAllocation>> {
    let Input { ir, storage, .. } = input;
    let owner = |block: usize| {
        let Block { ref range, partition, .. } = storage.blocks[block];
        let has_heap = input.resolved.partitions[partition.index()].private_heap;
        (has_heap && storage.cell_at(range.start)?.is_writable).then_some(partition)
    };
    let operands =
        moved.map(|(it, block)| (ir.code.operands[it as usize].site, Op::Field(it), block));
    let slots = got::loads(ir.elf, ir.code)
        .filter_map(|(load, address)| Some((load.site, Op::Load(8), storage.block_at(address)?)));
    let mut finder = Finder { input, wrappers: HashMap::new() };
    let mut found = Vec::new();
    for (site, op, block) in operands.chain(slots) {
        let Some(partition) = owner(block) else { continue };
        let Some(function) = ir.function_at(site) else { continue };
        let Some(source) = function.find(site, |it| it.op == op) else { continue };
        found
            .extend(finder.stored_through(&function, source).into_iter().map(|it| (it, partition)));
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
    Ok(allocations)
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
    wrappers: HashMap<(u64, u8), bool>,
}

impl Finder<'_> {
    /// The calls whose memory is stored at addresses that are computed from `source`.
    fn stored_through(&mut self, function: &Function, source: Value) -> Vec<u64> {
        let ir = self.input.ir;
        let mut calls = Vec::new();
        for usage in ir.trace(function, source).uses {
            match usage.kind {
                UseKind::Access { is_write: true, .. }
                    if matches!(function.op(usage.user), Op::Store(8..)) =>
                {
                    calls.extend(self.allocations_behind(
                        function,
                        function.input(usage.user, 1),
                        WRAPPER_LIMIT,
                    ));
                }
                UseKind::Argument(position)
                    if self.stores_through(function, function.index(usage.user))
                        == Some(position) =>
                {
                    calls.push(function.site(usage.user));
                }
                _ => {}
            }
        }
        calls
    }

    /// The allocating calls that `value` may come from.
    fn allocations_behind(&mut self, function: &Function, value: Value, wrappers: u8) -> Vec<u64> {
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
                                calls.extend(self.allocates(callee, wrappers).then_some(site))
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
            calls.extend(self.fillers_of(function, value));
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

    fn allocates(&mut self, callee: Callee, wrappers: u8) -> bool {
        let is_declared = |entry| {
            let mut allocators = self.input.resolved.allocators.iter();
            allocators
                .any(|it| it.body.entry == entry && !matches!(it.role, AllocatorRole::Free { .. }))
        };
        match callee {
            Callee::Import(name) => libc::allocation(name) == Some(Allocation::Returned),
            Callee::Local(entry) => {
                is_declared(entry) || wrappers > 0 && self.wraps(entry, wrappers - 1)
            }
            Callee::Unknown => false,
        }
    }

    /// Whether the function at `entry` returns what an allocator gave it.
    fn wraps(&mut self, entry: u64, wrappers: u8) -> bool {
        let ir = self.input.ir;
        if let Some(&known) = self.wrappers.get(&(entry, wrappers)) {
            return known;
        }
        let Some(function) = ir.function_at(entry) else { return false };
        let wraps = function.cfg.instructions.iter().enumerate().any(|(index, it)| {
            let is_return = function.cfg.flows[index] == Flow::Return;
            let callee = function.cfg.is_tail_call(index).then(|| ir.callee_at(&function, index));
            let register = match callee.filter(|_| !is_return) {
                Some(Callee::Import(name)) if libc::returns_first_argument(name) => ARGUMENTS[0],
                Some(callee) => return self.allocates(callee, wrappers),
                None if is_return => RESULTS[0],
                None => return false,
            };
            let value = function.passed(it.ip(), register);
            value.is_some_and(|it| !self.allocations_behind(&function, it, wrappers).is_empty())
        });
        self.wrappers.insert((entry, wrappers), wraps);
        wraps
    }
}
