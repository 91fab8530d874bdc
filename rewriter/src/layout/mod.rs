//! Chooses the addresses of everything that the output gains.
//!
//! New memory follows the input's last segment in this order: one segment for each partition,
//! the link segment, the gates' code, and read-only tables. Nothing of the input's code or data
//! changes its address, except what the policy moves.

pub(crate) mod dynamic;
mod got;
pub(crate) mod headers;
mod image;
mod partitions;
pub(crate) mod text_relocations;
mod waivers;

use std::ops::Range;

use anyhow::{Result, ensure};

pub use self::image::{Image, move_data};
use self::partitions::DataSection;
use crate::input::elf::Elf;
use crate::input::elf::consts::*;
use crate::ir::{AddressOperand, Code};
use crate::resolve::Resolved;
use crate::symbolize::{Analysis, Form, Tier};
use crate::warning::{Kind, Warning};

const MOVED_HEADERS: &str = "the program headers had no room to grow and moved to the end, where \
    Linux before 5.18 does not find them after binutils' strip; for such a kernel use eu-strip, \
    or strip the input and give --debug-file";

/// Where the added memory lies, as far as it is known before the gates are built.
#[derive(Debug, Default)]
pub struct Layout {
    /// Each partition's pages, indexed by partition.
    pub partitions: Vec<PartitionPages>,
    /// The new address of each of the analysis's blocks.
    pub block_addresses: Vec<u64>,
    /// The pages that the runtime makes read-only at start-up: the link table, and whatever
    /// else the loader fills in and nothing may change later.
    pub sealed: Range<u64>,
    /// The link table: zeroed, 8-aligned bytes inside `sealed`. The loader stores the address
    /// of the runtime's attach function in its first word.
    pub link_table: u64,
    /// Where the gates' code starts.
    pub text: u64,
    /// What the user should know although the rewrite goes ahead.
    pub warnings: Vec<Warning>,
    /// The added sections that hold moved data, in address order.
    pub(crate) data_sections: Vec<DataSection>,
    /// The size of the link table.
    pub(crate) link_table_size: u64,
    /// As in [`Needs`].
    pub(crate) libraries: Vec<String>,
    /// Where the blocks go, sorted by old address.
    pub(crate) blocks: Vec<Move>,
    /// The GOT sections that go into `sealed`, each with its section index.
    pub(crate) got: Vec<(usize, Move)>,
    /// Where the dynamic entries go.
    pub(crate) dynamic: dynamic::Place,
    /// How the thread-local block grows.
    pub(crate) thread_locals: crate::resolve::ThreadLocals,
    /// Where its initial bytes lie if it does, inside `sealed`.
    pub(crate) thread_image: u64,
    /// The notes that cannot make room for program headers.
    pub(crate) pinned_notes: Vec<usize>,
    /// Whether the program headers cannot grow in place, and go into the last segment.
    pub(crate) moves_headers: bool,
    /// Every value that changes because something moves, sorted by place.
    pub(crate) fixups: Vec<Fixup>,
    /// The input addresses of the references that rest on an assumption.
    pub(crate) assumed: Vec<u64>,
    /// The bytes of executable sections that are no code.
    pub(crate) embedded_data: Vec<Range<u64>>,
    /// The values that rightly point into vacated bytes.
    pub(crate) waivers: Vec<(u64, u64)>,
}

/// What the layout must leave room for besides the data.
#[derive(Debug)]
pub struct Needs {
    /// The size of the link table in bytes.
    pub link_table_size: u64,
    /// The libraries that are loaded before the input's own, the runtime first. Each is an
    /// absolute path, or a file name in the runtime's folder.
    pub libraries: Vec<String>,
}

impl From<u64> for Needs {
    fn from(link_table_size: u64) -> Self {
        Self { link_table_size, libraries: vec![polytope_abi::RUNTIME_SONAME.to_owned()] }
    }
}

/// One partition's static memory. Both ranges are page-aligned, may be empty, and are
/// writable until the runtime takes them over.
#[derive(Clone, Debug, Default)]
pub struct PartitionPages {
    /// What was read-only in the input, at once or after relocation.
    pub constants: Range<u64>,
    /// Everything else.
    pub variables: Range<u64>,
}

/// Bytes of the input, and where they go.
#[derive(Clone, Debug)]
pub(crate) struct Move {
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
pub(crate) struct Fixup {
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

impl Layout {
    /// Lays out the partitions, and what the gates and the runtime need.
    pub fn new(
        elf: &Elf,
        code: &Code,
        resolved: &Resolved,
        analysis: &Analysis,
        needs: impl Into<Needs>,
    ) -> Result<Self> {
        let Needs { link_table_size, libraries } = needs.into();
        let mut layout =
            Self { link_table_size: link_table_size.max(8), libraries, ..Self::default() };
        let end = layout.place_partitions(elf, resolved, analysis)?;
        layout.place_link_segment(elf, code, end);
        layout.thread_locals = resolved.thread_locals.clone();
        layout.thread_image = layout.sealed.end;
        layout.sealed.end += layout.thread_locals.size;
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
        let dynamic = elf.segment(PT_DYNAMIC).map(|it| it.address);
        let is_dynamic = |site: u64| {
            code.operands_in(&(site..site + 1)).iter().any(|it| Some(it.target) == dynamic)
        };
        let translated =
            analysis.tiers.iter().filter(|it| it.is_translated && !is_dynamic(it.site));
        attributed.extend(translated.map(|it| it.place));
        attributed.sort_unstable();
        fixups.retain(|fixup| attributed.binary_search(&fixup.place).is_err());
        fixups.extend(analysis.references.iter().map(|reference| Fixup {
            place: reference.place,
            form: reference.form,
            distance: layout.blocks[reference.block].distance(),
        }));
        let distances = resolved.thread_locals.fixups.iter();
        fixups.extend(distances.map(|&(place, distance)| Fixup {
            place,
            form: Form::Field32,
            distance,
        }));
        fixups.sort_by_key(|fixup| fixup.place);
        layout.fixups = fixups;
        layout.waivers = waivers::references(elf, code, &layout);
        layout.waivers.extend(waivers::distances(elf, analysis, &layout));
        let assumed = analysis.tiers.iter().filter(|it| it.tier == Tier::Assumed);
        layout.assumed = assumed.map(|it| layout.new_address(it.site)).collect();
        layout.embedded_data.clone_from(&code.embedded_data);
        layout.pinned_notes = headers::referenced_notes(elf, code);
        // The partitions can share one segment; the link table, code and tables take one each.
        let fewest = elf.segments.len()
            + usize::from(!layout.data_sections.is_empty())
            + 3
            + usize::from(elf.segment(PT_GNU_EH_FRAME).is_none());
        layout.moves_headers = !headers::Area::find(elf, &layout)?.holds_headers(fewest);
        if layout.moves_headers && elf.is_executable {
            layout.warnings.push(Warning::new(Kind::MovedHeaders, MOVED_HEADERS));
        }
        let payload = elf.trailing_payload();
        if payload.iter().any(|&byte| byte != 0) {
            let message = format!(
                "the {} bytes appended at offset {:#x} still end the file, but at another offset; \
                 if they are found by that offset, append them after the rewrite",
                payload.len(),
                elf.data.len() - payload.len()
            );
            layout.warnings.push(Warning::new(Kind::MovedPayload, message));
        }
        Ok(layout)
    }

    /// Where the byte at an input address lies in the output: in a partition, in the sealed
    /// copy of the GOT, or where it was.
    pub fn new_address(&self, address: u64) -> u64 {
        let moved = self.block_at(address).or_else(|| self.got_at(address));
        address.wrapping_add_signed(moved.map_or(0, Move::distance))
    }

    pub(crate) fn block_at(&self, address: u64) -> Option<&Move> {
        let index = self.blocks.partition_point(|block| block.from.end <= address);
        self.blocks.get(index).filter(|block| block.from.start <= address)
    }

    /// The old addresses from the first block to the last.
    pub(crate) fn vacated_span(&self) -> Range<u64> {
        let ends = self.blocks.first().zip(self.blocks.last());
        ends.map_or(0..0, |(first, last)| first.from.start..last.from.end)
    }

    pub(crate) fn got_at(&self, address: u64) -> Option<&Move> {
        self.got.iter().map(|(_, moved)| moved).find(|moved| moved.from.contains(&address))
    }

    fn place_link_segment(&mut self, elf: &Elf, code: &Code, start: u64) {
        let unprotected = got::writable_sections(elf);
        let round = |size: u64| size.next_multiple_of(16);
        self.dynamic = dynamic::Place::choose(elf, code, self.libraries.len());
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
