//! The input's machine code, decoded once for every later pass.

use std::ops::Range;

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
}
