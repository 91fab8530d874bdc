//! The input's machine code, decoded once for every later pass.

mod frames;
mod parts;
mod sweep;
mod targets;
mod words;

use std::ops::Range;
use std::sync::OnceLock;

use anyhow::{Result, ensure};
use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction};
use object::elf::{SHF_ALLOC, SHF_EXECINSTR, SHT_NOBITS};

pub use self::frames::{CallSite, FrameRow, FrameRule};
pub(crate) use self::parts::falls_through;
use crate::input::elf::{Elf, Section};
use crate::input::program::Program;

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
    /// What a [`Usage::GotOffset`] counts from.
    pub got_base: Option<u64>,
    frames: frames::FrameIndex,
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
        let (parts, embedded_data) = parts::divide(elf, program, &frames);
        let (branches, operands) = sweep::sweep(elf, &parts);
        let got_base = sweep::got_base(elf);
        Ok(Self { parts, branches, operands, embedded_data, got_base, frames, ..Self::default() })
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

    /// The instructions of `range`, which starts on one. Undecodable bytes give invalid ones.
    pub fn instructions(&self, elf: &Elf, range: Range<u64>) -> Vec<Instruction> {
        decoder(elf, range).into_iter().collect()
    }

    /// The operands of the instructions in `range`.
    pub fn operands_in(&self, range: &Range<u64>) -> &[AddressOperand] {
        let rest = &self.operands[self.operands.partition_point(|op| op.site < range.start)..];
        &rest[..rest.partition_point(|op| op.site < range.end)]
    }

    /// The branches of the instructions in `range`.
    pub fn branches_in(&self, range: &Range<u64>) -> &[Branch] {
        let rest = &self.branches[self.branches.partition_point(|it| it.site < range.start)..];
        &rest[..rest.partition_point(|it| it.site < range.end)]
    }

    /// The GOT slot that the PLT entry at `address` jumps through, for every form of PLT.
    pub fn plt_slot(&self, elf: &Elf, address: u64) -> Option<u64> {
        let table = elf.sections.iter().find(|it| is_plt(it) && span(it).contains(&address))?;
        let jump = decoder(elf, address..span(table).end)
            .into_iter()
            .take(3)
            .find(|instruction| instruction.flow_control() != FlowControl::Next)?;
        jump.is_ip_rel_memory_operand().then(|| jump.ip_rel_memory_address())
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

/// A decoder for `range`; it yields nothing if the file does not hold those bytes.
pub(crate) fn decoder<'a>(elf: &Elf<'a>, range: Range<u64>) -> Decoder<'a> {
    let start = range.start;
    Decoder::with_ip(64, elf.bytes(range).unwrap_or_default(), start, DecoderOptions::NONE)
}
