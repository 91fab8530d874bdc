//! Chooses the addresses of moved data, of the link segment and of the gates.

use std::ops::Range;

use anyhow::{Context, Result, ensure};

use super::{Layout, PartitionPages, dynamic, got, repack, text_relocations, waivers};
use crate::input::elf::consts::*;
use crate::input::elf::{Elf, Section};
use crate::ir::{AddressOperand, Code};
use crate::resolve::Resolved;
use crate::symbolize::{Analysis, Block, Form};

/// Bytes of the input, and where they go.
#[derive(Clone, Debug)]
pub(super) struct Move {
    pub from: Range<u64>,
    pub to: u64,
}

impl Move {
    pub fn distance(&self) -> i64 {
        self.to.wrapping_sub(self.from.start) as i64
    }

    /// The addresses that the bytes will have.
    pub fn destination(&self) -> Range<u64> {
        self.to..self.to + (self.from.end - self.from.start)
    }
}

/// A stored value that must grow by `distance`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Fixup {
    pub place: u64,
    pub form: Form,
    pub distance: i64,
}

impl Fixup {
    pub fn of_operand(operand: &AddressOperand, distance: i64) -> Self {
        let form = if operand.field_size == 8 { Form::Field64 } else { Form::Field32 };
        Self { place: operand.site + u64::from(operand.field_offset), form, distance }
    }
}

/// An added section that holds blocks.
#[derive(Clone, Debug)]
pub(super) struct DataSection {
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

const MOVED_HEADERS: &str = "the program headers had no room to grow, and moved to where binutils' \
    strip and objcopy cannot keep them; use eu-strip, or strip the input and give --debug-file";

impl Layout {
    /// Lays out the partitions and a link table of `link_table_size` bytes.
    pub fn new(
        elf: &Elf,
        code: &Code,
        resolved: &Resolved,
        analysis: &Analysis,
        link_table_size: u64,
    ) -> Result<Self> {
        let mut layout = Self { link_table_size: link_table_size.max(8), ..Self::default() };
        let end = layout.place_partitions(elf, resolved, &analysis.blocks)?;
        layout.place_link_segment(elf, code, end);
        layout.text = layout.sealed.end.max(layout.relocated_reach(elf).next_multiple_of(PAGE));
        text_relocations::check(elf, code, &layout, resolved.lockdown)?;
        let start = elf.loads().next().map_or(0, |segment| segment.address);
        ensure!(
            layout.text - start < 1 << 31,
            "the program's memory spans more than 2 GiB, so its code cannot reach the gates; \
             allocate its largest arrays at run time"
        );

        let mut fixups = got::fixups(elf, code, &layout.got)?;
        layout.warnings.extend(got::check_left_behind(elf, code, &layout));
        fixups.extend(dynamic::fixups(elf, code, &layout.dynamic, &mut layout.warnings));
        // An address just outside a variable can lie in a table; the analysis knows better.
        let mut attributed: Vec<u64> = analysis.references.iter().map(|to| to.place).collect();
        attributed.sort_unstable();
        fixups.retain(|fixup| attributed.binary_search(&fixup.place).is_err());
        fixups.extend(analysis.references.iter().map(|reference| Fixup {
            place: reference.place,
            form: reference.form,
            distance: layout.blocks[reference.block].distance(),
        }));
        fixups.sort_by_key(|fixup| fixup.place);
        layout.fixups = fixups;
        layout.waivers = waivers::references(elf, code, &layout);
        layout.waivers.extend(waivers::probed(code, &analysis.probes, &layout));
        layout.pinned_notes = repack::referenced_notes(elf, code);
        // The partitions can share one segment; the link table, code and tables take one each.
        let fewest = elf.segments.len()
            + usize::from(!layout.data_sections.is_empty())
            + 3
            + usize::from(elf.segment(PT_GNU_EH_FRAME).is_none());
        layout.moves_headers = !repack::Area::find(elf, &layout)?.holds_headers(fewest);
        layout.warnings.extend(layout.moves_headers.then(|| MOVED_HEADERS.to_owned()));
        Ok(layout)
    }

    /// Where the byte at an input address lies in the output: in a partition, in the sealed
    /// copy of the GOT, or where it was.
    pub fn new_address(&self, address: u64) -> u64 {
        let moved = self.block_at(address).or_else(|| self.got_at(address));
        address.wrapping_add_signed(moved.map_or(0, Move::distance))
    }

    pub(super) fn block_at(&self, address: u64) -> Option<&Move> {
        let index = self.blocks.partition_point(|block| block.from.end <= address);
        self.blocks.get(index).filter(|block| block.from.start <= address)
    }

    /// The old addresses from the first block to the last.
    pub(super) fn vacated_span(&self) -> Range<u64> {
        let ends = self.blocks.first().zip(self.blocks.last());
        ends.map_or(0..0, |(first, last)| first.from.start..last.from.end)
    }

    pub(super) fn got_at(&self, address: u64) -> Option<&Move> {
        self.got.iter().map(|(_, moved)| moved).find(|moved| moved.from.contains(&address))
    }

    /// Returns the first free page.
    fn place_partitions(
        &mut self,
        elf: &Elf,
        resolved: &Resolved,
        blocks: &[Block],
    ) -> Result<u64> {
        let origins = blocks.iter().map(|block| origin(elf, block)).collect::<Result<Vec<_>>>()?;
        self.block_addresses = vec![0; blocks.len()];
        let mut next = elf.loads().last().map_or(0, |last| last.range().end).next_multiple_of(PAGE);
        for (id, partition) in resolved.partitions.iter().enumerate() {
            let mut pages = PartitionPages::default();
            let classes =
                [(Class::Constant, "rodata"), (Class::Initialised, "data"), (Class::Zero, "bss")];
            for (class, stem) in classes {
                let (mut start, mut align) = (next, 1);
                for (index, (block, origin)) in blocks.iter().zip(&origins).enumerate() {
                    if block.partition.index() == id && origin.0 == class {
                        // The compiler may rely on any alignment that the old address had.
                        next += block.range.start.wrapping_sub(next) % origin.1;
                        // Without padding in front, the zeros never outgrow the input's `.bss`,
                        // which `segments::offset_of_zeros` needs.
                        if class == Class::Zero && align == 1 {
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
                    self.data_sections.push(DataSection {
                        name: format!(".polytope.{stem}.{}", partition.name),
                        range: start..next,
                        align: align.min(PAGE).min(1 << start.trailing_zeros()),
                        is_zero: class == Class::Zero,
                    });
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

    fn place_link_segment(&mut self, elf: &Elf, code: &Code, start: u64) {
        let unprotected = got::writable_sections(elf);
        let round = |size: u64| size.next_multiple_of(16);
        self.dynamic = dynamic::Place::choose(elf, code);
        let size = round(self.link_table_size)
            + unprotected.iter().map(|&index| round(elf.sections[index].size)).sum::<u64>()
            + self.dynamic.size_in_link_segment();
        self.sealed = start..start + size.next_multiple_of(PAGE);

        // At the end of its page, the segment can share a page of the file with what precedes
        // it. That must not be a partition, whose initial bytes would show through here.
        let may_share = self.data_sections.iter().all(|section| section.is_zero);
        self.link_table = if may_share { self.sealed.end - size } else { start };
        let mut next = self.link_table + round(self.link_table_size);
        for index in unprotected {
            let section = &elf.sections[index];
            self.got.push((index, Move { from: section.range(), to: next }));
            next += round(section.size);
        }
        self.dynamic.settle(next);
    }

    /// eu-elflint takes a relocation to write as many bytes as its symbol has, and reports a text
    /// relocation if those reach code. A gap in the addresses costs no file space.
    fn relocated_reach(&self, elf: &Elf) -> u64 {
        const LARGEST_GAP: u64 = 16 << 20;
        let reach = elf.relocations.iter().filter(|it| it.symbol != 0).map(|it| {
            let size = elf.dynamic_symbols[it.symbol as usize].size;
            self.new_address(it.place) + size.min(LARGEST_GAP) + 1
        });
        reach.max().unwrap_or(0)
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
    Ok((class, section.align.max(LEAST_ALIGN)))
}

fn is_constant(elf: &Elf, section: &Section) -> bool {
    section.flags & SHF_WRITE == 0
        || section.name.starts_with(".data.rel.ro")
        || elf.segment(PT_GNU_RELRO).is_some_and(|relro| relro.range().contains(&section.address))
}
