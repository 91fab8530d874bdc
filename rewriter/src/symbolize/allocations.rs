//! Finds the calls whose fresh memory is stored in a partition's variable.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Result, bail, ensure};
use iced_x86::{Mnemonic, OpKind};
use polytope_abi::rights::{Effect, Exchange, Heap, PartitionId, Steering};

use super::facts::Exit;
use super::fresh::{is_allocator, stores_memory_through};
use super::routines::{Callee, Routines};
use super::sites::{Kind, Site};
use super::storage::Storage;
use super::trace::Tracer;
use super::{Block, Input, StoredAllocation, got};
use crate::ir::Usage;
use crate::resolve::AllocatorRole;

/// How many wrappers may stand between a call and the allocator.
const WRAPPER_LIMIT: u8 = 4;

/// An instruction that names a writable variable of a partition with a private heap.
struct Use {
    at: u64,
    how: Naming,
    partition: PartitionId,
}

enum Naming {
    Operand(Usage),
    /// It reads the variable's address from this GOT slot.
    Slot(u64),
}

/// The uses among the sites that follow a block, and those that go through the GOT.
fn uses(input: &Input, storage: &Storage, moved: impl Iterator<Item = (Site, usize)>) -> Vec<Use> {
    let operands = moved.filter_map(|(site, block)| match site.kind {
        Kind::Operand(usage) => Some((site.at, Naming::Operand(usage), block)),
        _ => None,
    });
    let loads = got::loads(input.elf, input.code).filter_map(|(load, address)| {
        Some((load.site, Naming::Slot(load.target), storage.block_at(address)?))
    });
    let uses = operands.chain(loads).filter_map(|(at, how, block)| {
        let Block { ref range, partition } = storage.blocks[block];
        let has_heap = input.resolved.partitions[partition.index()].private_heap;
        (has_heap && storage.cell_at(range.start)?.is_writable).then_some(Use {
            at,
            how,
            partition,
        })
    });
    uses.collect()
}

/// `moved` are the sites that follow a block, each with that block.
pub fn find(
    input: &Input,
    storage: &Storage,
    routines: &Routines,
    moved: impl Iterator<Item = (Site, usize)>,
) -> Result<Vec<StoredAllocation>> {
    let mut finder =
        Finder { input, routines, tracer: Tracer::new(routines), wrappers: HashMap::new() };
    let mut by_function: BTreeMap<u64, Vec<_>> = BTreeMap::new();
    for it in uses(input, storage, moved) {
        let start = routines.function_ranges(it.at).first().map_or(0, |range| range.start);
        by_function.entry(start).or_default().push(it);
    }
    let mut found: Vec<_> =
        by_function.values().flat_map(|uses| finder.in_function(uses)).collect();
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
                input.program.function_at(site).map(|it| &input.program.function(it).name);
            let function = function.map_or("FUNCTION", String::as_str);
            format!("allocations: [{{code: [{function:?}], partition: {}}}]", name(partition))
        };
        if let Some(&(_, other)) = stores.get(1) {
            bail!(
                "{}: the memory allocated here is stored in variables of both `{}` and `{}`; choose \
                 with `{}`",
                input.program.locate(site),
                name(partition),
                name(other),
                rule(),
            );
        }
        if effect.exchange != Exchange::Enter(partition) {
            ensure!(
                finder.callee(site) != Callee::Unknown,
                "{}: the memory allocated here is stored in a variable of `{}`, but a call through \
                 a register cannot be steered by itself; add `{}`",
                input.program.locate(site),
                name(partition),
                rule(),
            );
            allocations.push(StoredAllocation { site, heap: Heap::Private(partition) });
        }
    }
    Ok(allocations)
}

/// What the policy makes hold at an instruction, relative to its function's caller.
fn effect_at(input: &Input, site: u64) -> Effect {
    let rules = &input.resolved.code;
    let entry = input.program.body_at(site).map(|body| body.entry);
    let entry = entry.or_else(|| Some(input.code.part_at(site)?.start));
    let Ok(index) = rules.binary_search_by_key(&entry, |rule| Some(rule.body.entry)) else {
        return Effect::NONE;
    };
    let region = rules[index].regions.iter().find(|region| region.range.contains(&site));
    region.map_or(rules[index].effect, |region| region.effect)
}

struct Finder<'a> {
    input: &'a Input<'a>,
    routines: &'a Routines<'a>,
    tracer: Tracer<'a>,
    /// Whether the function at each entry returns fresh memory within so many wrappers.
    wrappers: HashMap<(u64, u8), bool>,
}

impl<'a> Finder<'a> {
    /// The (call, partition) pairs of one function.
    fn in_function(&mut self, uses: &[Use]) -> Vec<(u64, PartitionId)> {
        let mut found = Vec::new();
        let mut stores = Vec::new();
        for &Use { at, ref how, partition } in uses {
            let facts = match *how {
                Naming::Operand(Usage::Access | Usage::BranchSlot) => {
                    let writes =
                        |point| self.routines.instruction(point).op0_kind() == OpKind::Memory;
                    stores.extend(
                        self.routines.point(at).is_some_and(writes).then_some((at, partition)),
                    );
                    continue;
                }
                Naming::Operand(Usage::GotOffset) => self.tracer.got_offset(at, false),
                Naming::Operand(usage) => self.tracer.operand(at, usage == Usage::Immediate, false),
                Naming::Slot(slot) => self.tracer.load_within_function(at, slot),
            };
            stores.extend(
                facts.accesses.iter().filter(|it| it.is_write).map(|it| (it.at, partition)),
            );
            for escape in &facts.escapes {
                if let (Exit::Library(position), Callee::Import(name)) =
                    (escape.exit, self.callee(escape.at))
                    && stores_memory_through(name) == Some(position)
                {
                    found.push((escape.at, partition));
                }
            }
        }
        if stores.is_empty() {
            return found;
        }
        stores.sort_unstable();
        let far = self.far_allocator_calls(uses[0].at);
        let near = self.calls(uses[0].at).into_iter().filter(|(_, is_tail)| !is_tail);
        for call in near.map(|it| it.0).chain(far.iter().copied()) {
            let homes: Vec<_> = (self.tracer.fate_of_block(call).stores.iter())
                .filter_map(|at| stores.binary_search_by_key(at, |store| store.0).ok())
                .map(|index| (call, stores[index].1))
                .collect();
            if !homes.is_empty() && (far.contains(&call) || self.allocates(call, WRAPPER_LIMIT)) {
                found.extend(homes);
            }
        }
        found
    }

    /// The calls with a known callee in the function around `address`, and which are tail calls.
    fn calls(&self, address: u64) -> Vec<(u64, bool)> {
        let code = self.input.code;
        let mut calls = Vec::new();
        for range in self.routines.function_ranges(address) {
            let direct = code.branches_in(&range).iter();
            let direct =
                direct.filter(|it| it.is_call || self.routines.leaves_function(it.site, it.target));
            calls.extend(direct.map(|it| (it.site, !it.is_call)));
            for slot in code.operands_in(&range).iter().filter(|it| it.usage == Usage::BranchSlot) {
                let is_jump = |point| self.routines.instruction(point).mnemonic() == Mnemonic::Jmp;
                calls.push((slot.site, self.routines.point(slot.site).is_some_and(is_jump)));
            }
        }
        calls
    }

    /// Large-model code calls through registers. These are all such calls of the function around
    /// `address`, if it takes an allocator's address.
    fn far_allocator_calls(&self, address: u64) -> Vec<u64> {
        let Input { elf, code, .. } = *self.input;
        let ranges = self.routines.function_ranges(address);
        let mut operands = ranges.iter().flat_map(|range| code.operands_in(range));
        let takes_allocator = operands.any(|it| {
            let slot = || code.plt_slot(elf, it.target).unwrap_or(it.target);
            it.field_size == 8
                && matches!(self.routines.callee_in(slot()), Callee::Import(name) if is_allocator(name))
        });
        let ranges = ranges.into_iter().filter(|_| takes_allocator);
        let instructions = ranges.flat_map(|range| code.instructions(elf, range));
        let calls =
            instructions.filter(|it| it.is_call_near_indirect() && !it.is_ip_rel_memory_operand());
        calls.map(|it| it.ip()).collect()
    }

    fn callee(&self, call: u64) -> Callee<'a> {
        let routines = self.routines;
        routines.point(call).map_or(Callee::Unknown, |it| routines.callee(routines.instruction(it)))
    }

    fn allocates(&mut self, call: u64, wrappers: u8) -> bool {
        match self.callee(call) {
            Callee::Import(name) => is_allocator(name) || stores_memory_through(name).is_some(),
            Callee::Local(entry) => {
                self.is_declared(entry) || wrappers > 0 && self.wraps(entry, wrappers - 1)
            }
            Callee::Unknown => false,
        }
    }

    fn is_declared(&self, entry: u64) -> bool {
        let mut allocators = self.input.resolved.allocators.iter();
        allocators
            .any(|it| it.body.entry == entry && !matches!(it.role, AllocatorRole::Free { .. }))
    }

    /// Whether the function at `entry` returns what an allocator gave it.
    fn wraps(&mut self, entry: u64, wrappers: u8) -> bool {
        if let Some(&known) = self.wrappers.get(&(entry, wrappers)) {
            return known;
        }
        let wraps = self.calls(entry).into_iter().any(|(call, is_tail)| {
            let is_returned = match (is_tail, self.callee(call)) {
                (true, Callee::Import(name)) => is_allocator(name),
                (true, _) => true,
                (false, _) => self.tracer.fate_of_block(call).is_returned,
            };
            is_returned && self.allocates(call, wrappers)
        });
        self.wrappers.insert((entry, wrappers), wraps);
        wraps
    }
}
