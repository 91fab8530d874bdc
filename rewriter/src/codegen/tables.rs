//! Writes `.polytope.meta`, which tells the runtime about the module.

use std::borrow::Cow;
use std::collections::HashSet;
use std::ops::Range;

use anyhow::Result;
use polytope_abi::module::{Gate, Header, MARK, Move, Partition, Settings, Span, Table, Trap};
use polytope_abi::{EXTENDED_VERSION, VERSION, names};

use super::assembler::displacement;
use super::record::Record;
use super::{Builder, Input};
use crate::layout::Layout;

/// The section's bytes so far.
struct Meta(Vec<u8>);

impl Meta {
    /// Where the next array of `T` will start.
    fn align<T>(&mut self) -> usize {
        self.0.resize(self.0.len().next_multiple_of(align_of::<T>()), 0);
        self.0.len()
    }

    fn array<T: Record>(&mut self, items: &[T]) -> Table {
        let offset = self.align::<T>();
        self.0.resize(offset + size_of_val(items), 0);
        for (item, bytes) in items.iter().zip(self.0[offset..].chunks_mut(size_of::<T>())) {
            item.store(bytes);
        }
        Table { offset: offset as u32, count: items.len() as u32 }
    }
}

fn span(range: &Range<u64>) -> Span {
    Span { start: range.start, end: range.end }
}

impl Builder<'_> {
    /// The section's content at `address`. It binds the labels of the tables that code refers to.
    pub(super) fn meta(
        &mut self,
        layout: &Layout,
        address: u64,
        traps: &[Trap],
    ) -> Result<Vec<u8>> {
        let input = self.input;
        let mut meta = Meta(vec![0; size_of::<Header>()]);
        let extras = &[&input.resolved.extras[..], &self.gate_settings(layout)].concat();
        if !extras.is_empty() {
            let offset = (size_of::<Header>() + size_of::<Table>()) as u32;
            meta.array(&[Table { offset, count: extras.len() as u32 }]);
            meta.array(extras);
        }
        let partitions = partitions(input, layout, &mut meta);

        let first_gate = address + meta.align::<Gate>() as u64;
        let mut gates = Vec::new();
        for (record, place) in self.records.iter().zip((first_gate..).step_by(size_of::<Gate>())) {
            let relative = |target| displacement(place, target, 4).map(i32::from_le_bytes);
            let (target, row) =
                (relative(self.out.resolve(record.target)?)?, relative(record.row)?);
            gates.push(Gate { target, row, ..record.details });
            self.out.bind_to(record.label, place);
        }
        let gates = meta.array(&gates);
        if let Some(checker) = &self.checker {
            let table = meta.array(&checker.targets);
            self.out.bind_to(checker.table, address + u64::from(table.offset));
        }

        let blocks = input.analysis.blocks.iter().zip(&layout.block_addresses);
        let mut moves = Vec::from_iter(blocks.map(|(block, &start)| Move {
            new: Span { start, end: start + (block.range.end - block.range.start) },
            old: span(&block.range),
        }));
        moves.extend(&self.moves);
        moves.sort_by_key(|moved| moved.new.start);

        let header = Header {
            mark: MARK,
            version: if extras.is_empty() { VERSION } else { EXTENDED_VERSION },
            backend: input.backend,
            audit: input.audit.is_some(),
            fingerprint: input.audit.unwrap_or(0),
            lockdown: input.resolved.lockdown,
            reserved: 0,
            address,
            link_table: layout.link_table,
            sealed: span(&layout.sealed),
            gates,
            partitions: meta.array(&partitions),
            effects: meta.array(&self.links.effects),
            inline_crossings: meta.array(&self.links.crossings),
            traps: meta.array(traps),
            moves: meta.array(&moves),
            names: meta.array(&name_table(input)),
            policy: meta.array(input.policy_text.as_bytes()),
        };
        header.store(&mut meta.0);
        Ok(meta.0)
    }
}

fn partitions(input: &Input, layout: &Layout, meta: &mut Meta) -> Vec<Partition> {
    use polytope_abi::rights::{Heap, PartitionId, Steering};
    let rules = input.resolved.code.iter();
    let effects =
        rules.flat_map(|rule| rule.regions.iter().map(|it| it.effect).chain([rule.effect]));
    let steered: HashSet<_> = effects.map(|effect| effect.steering).collect();
    let described =
        input.resolved.partitions.iter().zip(&layout.partitions).zip((0..).map(PartitionId));
    let describe = |((partition, pages), id): (
        (&crate::resolve::Partition, &crate::layout::PartitionPages),
        _,
    )| {
        let libraries = partition.libraries.iter().flat_map(|name| name.bytes().chain([0]));
        Partition {
            constants: span(&pages.constants),
            variables: span(&pages.variables),
            name: meta.array(partition.name.as_bytes()),
            libraries: meta.array(&Vec::from_iter(libraries)),
            settings: Settings {
                default: partition.default,
                private_heap: partition.private_heap,
                private_stack: partition.private_stack,
                private_mappings: partition.private_mappings,
                core_dumps: partition.core_dumps,
                cfi: partition.cfi,
            },
            owns_memory: !(pages.constants.is_empty()
                && pages.variables.is_empty()
                && partition.libraries.is_empty())
                || partition.private_heap
                || partition.private_stack
                || partition.private_mappings
                || steered.contains(&Steering::Rule(Heap::Private(id))),
            ..Partition::default()
        }
    };
    described.map(describe).collect()
}

/// The moved variables and the functions, at the input's addresses.
fn name_table(input: &Input) -> Vec<u8> {
    let Input { elf, program, resolved, .. } = *input;
    let mut entries: Vec<(Range<u64>, Cow<str>)> = Vec::new();
    for placement in &resolved.data {
        let name = placement.variable.map(|id| program.variable(id).name.as_str().into());
        entries.extend(name.map(|name| (placement.range.clone(), name)));
    }
    // The runtime can ask the loader for these.
    let exported: HashSet<_> =
        elf.dynamic_symbols.iter().map(|it| (it.address, &*it.name)).collect();
    for function in &program.functions {
        for body in &function.bodies {
            for range in &body.ranges {
                if range.start != body.entry {
                    entries.push((range.clone(), format!("{}.cold", function.name).into()));
                } else if !exported.contains(&(body.entry, function.name.as_str())) {
                    entries.push((range.clone(), function.name.as_str().into()));
                }
            }
        }
    }
    entries.sort_by_key(|(range, _)| range.start);
    entries.dedup_by_key(|(range, _)| range.start);
    let mut table = Vec::new();
    names::encode(
        entries.iter().map(|(range, name)| (range.start, range.end - range.start, &**name)),
        &mut table,
    );
    table
}
