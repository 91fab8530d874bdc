//! What the gates add to the file, as bytes with their addresses.

use std::ops::Range;

use polytope_abi::module::Move;

use crate::input::program::LineTable;

/// What the gates add to the file.
#[derive(Debug, Default)]
pub struct Additions {
    /// `.polytope.text`, at [`crate::layout::Layout::text`].
    pub text: Vec<u8>,
    /// `.polytope.meta`, at the first page boundary after the code.
    pub meta: Placed,
    /// `.polytope.eh_frame`, 8-aligned after `meta`; empty or terminated.
    pub frames: Placed,
    /// The (code address, FDE address) pairs that `.eh_frame_hdr` must gain.
    pub frame_index: Vec<(u64, u64)>,
    /// The same unwind rules as self-contained `.debug_frame` entries at offset 0, for debuggers.
    pub debug_frames: Vec<u8>,
    /// Bytes that replace the input's code.
    pub patches: Vec<Placed>,
    /// (place, target) pairs: words of the link table that must hold an address in this file.
    pub pointers: Vec<(u64, u64)>,
    /// The new `DT_INIT`, which calls the old one.
    pub init: u64,
    /// Local function symbols for the new code.
    pub symbols: Vec<(String, Range<u64>)>,
    /// The runs of instructions that were copied, sorted by their new addresses.
    pub moves: Vec<Move>,
    /// The line tables that describe their originals.
    pub line_tables: Vec<LineTable>,
}

/// Bytes and their address.
#[derive(Clone, Debug, Default)]
pub struct Placed {
    /// The address of the first byte.
    pub address: u64,
    /// The content.
    pub bytes: Vec<u8>,
}

impl Placed {
    /// Its addresses.
    pub fn range(&self) -> Range<u64> {
        self.address..self.address + self.bytes.len() as u64
    }
}
