//! Places each partition's blocks on pages of its own, after the input's last segment.

use std::ops::Range;

use anyhow::{Context, Result};

use super::{Layout, Move, PartitionPages};
use crate::input::elf::consts::*;
use crate::input::elf::{Elf, Section};
use crate::resolve::Resolved;
use crate::symbolize::{Analysis, Block};

/// An added section that holds blocks.
#[derive(Clone, Debug)]
pub(crate) struct DataSection {
    pub name: String,
    pub range: Range<u64>,
    pub align: u64,
    /// Whether it starts as zeros and so needs no file space.
    pub is_zero: bool,
}

/// The sections of a partition, in address order.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Constant,
    Initialised,
    Zero,
}

/// RELR can only name even places, and word alignment keeps its bitmaps dense.
const LEAST_ALIGN: u64 = 8;

impl Layout {
    /// Returns the first free page.
    pub(super) fn place_partitions(
        &mut self,
        elf: &Elf,
        resolved: &Resolved,
        analysis: &Analysis,
    ) -> Result<u64> {
        let blocks = &analysis.blocks;
        let origins = blocks.iter().map(|block| origin(elf, block)).collect::<Result<Vec<_>>>()?;
        self.block_addresses = vec![0; blocks.len()];
        let mut next = elf.loads().last().map_or(0, |last| last.range().end).next_multiple_of(PAGE);
        let most_zeros = elf.loads().map(|it| it.memory_size.saturating_sub(it.file_size)).max();
        // Small sections are padded in the file instead.
        let most_zeros = most_zeros.unwrap_or(0).max(16 * PAGE);
        for (id, partition) in resolved.partitions.iter().enumerate() {
            let mut pages = PartitionPages::default();
            let classes =
                [(Class::Constant, "rodata"), (Class::Initialised, "data"), (Class::Zero, "bss")];
            for (class, stem) in classes {
                let (mut start, mut align) = (next, 1);
                let section = |range: Range<u64>, align: u64| DataSection {
                    name: format!(".polytope.{stem}.{}", partition.name),
                    align: align.min(PAGE).min(1 << range.start.trailing_zeros()),
                    range,
                    is_zero: class == Class::Zero,
                };
                for (index, (block, origin)) in blocks.iter().zip(&origins).enumerate() {
                    if block.partition.index() == id && origin.0 == class {
                        let end = next;
                        next += 2 * analysis.margin;
                        // The compiler may rely on any alignment that the old address had.
                        next += block.range.start.wrapping_sub(next) % origin.1;
                        // No section of zeros outgrows the input's, which `offset_of_zeros` needs.
                        let size = next - start + (block.range.end - block.range.start);
                        if class == Class::Zero && (align == 1 || size > most_zeros) {
                            self.data_sections
                                .extend((align > 1).then(|| section(start..end, align)));
                            start = next;
                        }
                        self.block_addresses[index] = next;
                        next += block.range.end - block.range.start;
                        align = align.max(origin.1);
                    }
                }
                if class == Class::Constant {
                    next = next.next_multiple_of(PAGE);
                    pages.constants = start..next;
                }
                if next > start {
                    self.data_sections.push(section(start..next, align));
                }
            }
            next = next.next_multiple_of(PAGE);
            pages.variables = pages.constants.end..next;
            self.partitions.push(pages);
        }
        let moves = blocks.iter().zip(&self.block_addresses);
        self.blocks = moves.map(|(block, &to)| Move { from: block.range.clone(), to }).collect();
        Ok(next)
    }
}

/// The class and the alignment that a block takes from its section.
fn origin(elf: &Elf, block: &Block) -> Result<(Class, u64)> {
    let Range { start, end } = block.range;
    let section = elf.section_at(start).filter(|section| end <= section.range().end);
    let section = section.with_context(|| {
        format!("the data at {start:#x}..{end:#x} is not inside one section; leave it shared")
    })?;
    let class = match section {
        _ if is_constant(elf, section) => Class::Constant,
        _ if section.has_bytes() => Class::Initialised,
        _ => Class::Zero,
    };
    // Given a section's address, as its script does for large data, GNU ld lowers the stated
    // alignment to what that address has. The block's own addresses then bound the true one.
    let may_be_lowered = elf.loads().any(|it| it.address == section.address)
        && section.address.trailing_zeros() == section.align.trailing_zeros();
    let widest = 1 << (start.saturating_sub(1) ^ (end - 1)).max(1).ilog2().min(PAGE.ilog2());
    Ok((class, section.align.max(if may_be_lowered { widest } else { 0 }).max(LEAST_ALIGN)))
}

fn is_constant(elf: &Elf, section: &Section) -> bool {
    section.flags & SHF_WRITE == 0
        || section.name.starts_with(".data.rel.ro")
        || elf.segment(PT_GNU_RELRO).is_some_and(|relro| relro.range().contains(&section.address))
}
