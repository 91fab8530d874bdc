//! Finds every reference to the data that moves.

use std::ops::Range;

use polytope_abi::rights::{Heap, PartitionId};

/// What moves, and what must follow it.
#[derive(Debug, Default)]
pub struct Analysis {
    /// The storage that moves, sorted by address and disjoint.
    pub blocks: Vec<Block>,
    /// Every word or operand that must change with a block.
    pub references: Vec<Reference>,
    /// Calls whose fresh memory is stored in a partition's variable.
    pub stored_allocations: Vec<StoredAllocation>,
    /// What was decided without proof, one sentence each, for the report.
    pub assumptions: Vec<String>,
}

/// Neighbouring variables of one partition and one section, which move together and keep
/// their distances, so that an address between them needs no owner.
#[derive(Clone, Debug)]
pub struct Block {
    /// Its addresses in the input.
    pub range: Range<u64>,
    /// Where it goes.
    pub partition: PartitionId,
}

/// A value that was computed from the address of a block.
#[derive(Clone, Copy, Debug)]
pub struct Reference {
    /// The input address of the field, which may itself lie in a block.
    pub place: u64,
    /// An index into [`Analysis::blocks`].
    pub block: usize,
    /// How the value is stored.
    pub form: Form,
}

/// How a reference is stored. Each form changes by the distance that its block moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// Four bytes: a displacement, an immediate, or an entry of a relative table.
    Field32,
    /// Eight bytes with no relocation.
    Field64,
    /// The addend of the relative relocation (RELA or RELR) at that place.
    Relocation,
    /// Four bytes that count from the block, as in a relative table that itself moves. They change
    /// by the opposite distance, on top of any [`Form::Field32`] at the same place.
    Origin32,
}

/// A call whose result is stored in a partition's variable.
#[derive(Clone, Copy, Debug)]
pub struct StoredAllocation {
    /// The address of the call: direct, or through a GOT slot.
    pub site: u64,
    /// Where the memory goes.
    pub heap: Heap,
}
