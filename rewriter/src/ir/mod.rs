//! The analysis core, which every later pass shares.
//!
//! [`Code`] is what one sweep over the executable sections finds. [`Ir`] answers the questions
//! that need more, and works each answer out on first use:
//!
//! | question | module |
//! |---|---|
//! | Which function holds an address? | [`bodies`] |
//! | What does a call reach, who calls a function, what does it clobber? | [`calls`], [`libc`] |
//! | How does control flow inside a function? | [`cfg`] |
//! | What defines a value, and what uses it? | [`function`], built by [`ssa`] |
//! | Where does a pointer go, and where does it come from? | [`trace`] |
//! | Which numbers can a value be? | [`ranges`] |
//!
//! An analysis that runs out of budget answers "unknown", and never with a part of the truth.

mod bodies;
mod calls;
pub mod cfg;
pub mod dataflow;
mod discovery;
mod frame;
mod frames;
mod function;
mod interval;
pub mod libc;
mod liveness;
mod parts;
mod ranges;
mod ssa;
mod sweep;
mod targets;
#[cfg(test)]
mod tests;
mod trace;
mod words;

use std::ops::Range;
use std::sync::OnceLock;

use anyhow::{Result, ensure};
use object::elf::{SHF_ALLOC, SHF_EXECINSTR, SHT_NOBITS};

pub use self::calls::{Call, Callee, ClobberSummary};
pub use self::frame::{Frame, Position, Slot};
pub use self::frames::{CallSite, FrameRow, FrameRule};
pub use self::function::{Function, Input, Location, Node, Op, Value};
pub use self::interval::Interval;
pub use self::ranges::Ranges;
pub use self::trace::{Nature, Trace, Use, UseKind};
use crate::arch::{self, Instruction};
use crate::input::elf::{Elf, Section};
use crate::input::program::Program;

/// The input as the analyses see it. Their results are kept in `code`, so copies share them.
#[derive(Clone, Copy)]
pub struct Ir<'a> {
    /// Its ELF structures.
    pub elf: &'a Elf<'a>,
    /// Its variables and functions.
    pub program: &'a Program,
    /// Its machine code.
    pub code: &'a Code,
}

impl<'a> Ir<'a> {
    /// `code` must have been scanned from `elf` and `program`.
    pub fn new(elf: &'a Elf<'a>, program: &'a Program, code: &'a Code) -> Self {
        Self { elf, program, code }
    }
}

/// What one sweep over the executable sections finds.
#[derive(Default)]
pub struct Code {
    /// Contiguous runs of code (a function, a cold part, a PLT), sorted and disjoint.
    /// Padding between functions is in none.
    pub parts: Vec<Range<u64>>,
    /// Every direct call, and every direct jump that leaves its part, sorted by site.
    pub branches: Vec<Branch>,
    /// Every operand that may be an address in the input, sorted by site.
    pub operands: Vec<AddressOperand>,
    /// The bytes of executable sections that are neither code nor padding, sorted.
    pub embedded_data: Vec<Range<u64>>,
    /// Where code may have been taken for data, or the reverse: that data, the parts that held it
    /// or did not decode, and the code that nothing describes. Sorted.
    pub mixed: Vec<Range<u64>>,
    /// What a [`Usage::GotOffset`] counts from.
    pub got_base: Option<u64>,
    /// The addresses from the input's first byte to one past its last.
    pub image: Range<u64>,
    plts: Vec<Range<u64>>,
    frames: frames::FrameIndex,
    bodies: bodies::Bodies,
    calls: calls::CallGraph,
    /// The code addresses that data holds, sorted. This and the rest are found on first use.
    stored_pointers: OnceLock<Vec<u64>>,
    address_taken: OnceLock<Vec<u64>>,
    fixed_words: OnceLock<Vec<(u64, u64)>>,
}

/// A direct call or jump.
#[derive(Clone, Copy, Debug)]
pub struct Branch {
    /// The instruction's address.
    pub site: u64,
    /// Where it leads.
    pub target: u64,
    /// The instruction's length. The displacement ends it: 1 byte if short, else 4.
    pub length: u8,
    /// Whether it is a call.
    pub is_call: bool,
    /// Whether the displacement is a single byte.
    pub is_short: bool,
}

/// An operand whose value is, or looks like, an address in the input.
#[derive(Clone, Copy, Debug)]
pub struct AddressOperand {
    /// The instruction's address.
    pub site: u64,
    /// The address it denotes.
    pub target: u64,
    /// The offset of the displacement or immediate inside the instruction.
    pub field_offset: u8,
    /// The field's size in bytes: 4 or 8.
    pub field_size: u8,
    /// How the instruction uses it.
    pub usage: Usage,
}

/// How an instruction uses an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    /// Reads or writes exactly there.
    Access,
    /// Calls or jumps through the word there.
    BranchSlot,
    /// Computes it with a RIP-relative `lea`.
    Materialise,
    /// Adds registers to it, in a memory operand or a `lea` (fixed-address code only).
    Indexed,
    /// Holds it as an immediate, which may be a plain integer (fixed-address code only).
    Immediate,
    /// Holds its distance from the GOT as an immediate (medium and large code models).
    GotOffset,
}

impl Code {
    /// Divides the executable sections into parts and decodes them all.
    pub fn scan(elf: &Elf, program: &Program) -> Result<Self> {
        ensure!(
            elf.sections.iter().any(is_executable),
            "the input has no executable section; rewrite a copy that still has its section headers"
        );
        let frames = frames::FrameIndex::read(elf, program.debug_frame())?;
        let parts::Division { parts, embedded_data, mixed } = parts::divide(elf, program, &frames);
        let (got_base, image) = (sweep::got_base(elf), sweep::image(elf));
        let plts = elf.sections.iter().filter(|it| is_plt(it)).map(span).collect();
        let mut code =
            Self { parts, embedded_data, mixed, got_base, image, plts, frames, ..Self::default() };
        code.discover(elf);
        code.bodies = bodies::Bodies::new(code.parts.len());
        code.calls = calls::CallGraph::new(code.parts.len());
        Ok(code)
    }

    /// The part that holds `address`.
    pub fn part_at(&self, address: u64) -> Option<Range<u64>> {
        self.part_index(address).map(|index| self.parts[index].clone())
    }

    /// The position in [`Self::parts`] of the part that holds `address`.
    pub fn part_index(&self, address: u64) -> Option<usize> {
        let index = self.parts.partition_point(|part| part.end <= address);
        self.parts.get(index)?.contains(&address).then_some(index)
    }

    /// The instructions of `range`, which starts on one. Embedded data is passed over.
    pub fn instructions(&self, elf: &Elf, range: Range<u64>) -> Vec<Instruction> {
        self.code_in(range).into_iter().flat_map(|run| decode(elf, run)).collect()
    }

    /// `range` without its embedded data.
    pub fn code_in(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let data =
            &self.embedded_data[self.embedded_data.partition_point(|it| it.end <= range.start)..];
        let (mut runs, mut start) = (Vec::new(), range.start);
        for hole in data.iter().take_while(|it| it.start < range.end) {
            runs.extend((start < hole.start).then_some(start..hole.start));
            start = hole.end;
        }
        runs.extend((start < range.end).then_some(start..range.end));
        runs
    }

    /// The position in [`Self::operands`] of the first one at or after `site`.
    pub fn first_operand_from(&self, site: u64) -> usize {
        self.operands.partition_point(|it| it.site < site)
    }

    /// The operands of the instructions in `range`.
    pub fn operands_in(&self, range: &Range<u64>) -> &[AddressOperand] {
        let rest = &self.operands[self.first_operand_from(range.start)..];
        &rest[..rest.partition_point(|op| op.site < range.end)]
    }

    /// Whether code in `ranges` may call a fixed function through a register: in the large code
    /// model, or for a retpoline after loading a GOT slot.
    fn has_far_calls(&self, elf: &Elf, ranges: &[Range<u64>]) -> bool {
        let is_slot =
            |address| elf.section_at(address).is_some_and(|it| it.name.starts_with(".got"));
        let mut operands = ranges.iter().flat_map(|range| self.operands_in(range));
        operands.any(|it| it.field_size == 8 || it.usage == Usage::Access && is_slot(it.target))
    }

    /// The branches of the instructions in `range`.
    pub fn branches_in(&self, range: &Range<u64>) -> &[Branch] {
        let rest = &self.branches[self.branches.partition_point(|it| it.site < range.start)..];
        &rest[..rest.partition_point(|it| it.site < range.end)]
    }

    /// Whether `address` lies in a PLT.
    pub fn is_in_plt(&self, address: u64) -> bool {
        self.plts.iter().any(|it| it.contains(&address))
    }

    /// The GOT slot that the PLT entry at `address` leads through, if its form is known.
    pub fn plt_slot(&self, elf: &Elf, address: u64) -> Option<u64> {
        arch::idioms::plt_slot(
            elf.bytes_from(address).filter(|_| self.is_in_plt(address))?,
            address,
        )
    }

    /// The initialised memory that may hold the program's own data, pointers included.
    pub fn data_ranges(&self, elf: &Elf) -> Vec<Range<u64>> {
        use object::elf::{SHT_FINI_ARRAY, SHT_INIT_ARRAY, SHT_PREINIT_ARRAY, SHT_PROGBITS};
        let kinds =
            [SHT_PROGBITS, SHT_INIT_ARRAY, SHT_FINI_ARRAY, SHT_PREINIT_ARRAY].map(|it| it.0);
        let encoded = [".interp", ".eh_frame", ".eh_frame_hdr", ".gcc_except_table", ".sframe"];
        let sections = elf.sections.iter().filter(|section| {
            section.flags & (SHF_ALLOC.0 | SHF_EXECINSTR.0) == SHF_ALLOC.0
                && kinds.contains(&section.kind)
                && !encoded.contains(&&*section.name)
        });
        sections.map(span).chain(self.embedded_data.iter().cloned()).collect()
    }
}

/// The addresses that a section occupies.
pub(crate) fn span(section: &Section) -> Range<u64> {
    section.address..section.address.saturating_add(section.size)
}

fn is_executable(section: &Section) -> bool {
    let flags = SHF_ALLOC.0 | SHF_EXECINSTR.0;
    section.flags & flags == flags && section.kind != SHT_NOBITS.0
}

fn is_plt(section: &Section) -> bool {
    matches!(&*section.name, ".plt" | ".plt.got" | ".plt.sec" | ".plt.bnd" | ".iplt")
}

/// The instructions of `range`; none if the file does not hold those bytes.
pub(crate) fn decode<'a>(
    elf: &Elf<'a>,
    range: Range<u64>,
) -> impl Iterator<Item = Instruction> + use<'a> {
    arch::decode(elf.bytes(range.clone()).unwrap_or_default(), range.start)
}
