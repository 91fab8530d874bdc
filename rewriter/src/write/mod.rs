//! Writes the protected file.
//!
//! New memory follows the input's last segment in this order: one segment for each partition,
//! the link segment, the gates' code, and read-only tables. Nothing of the input's code or data
//! changes its address, except what the policy moves.
//!
//! There are three steps: [`Layout::new`] chooses addresses, [`move_data`] makes a copy of the
//! input that uses them, and [`write`] adds the gates. [`Staging`] puts the result on disk.

mod assemble;
mod attributes;
mod bytes;
mod checksum;
mod debug_info;
mod dwarf;
mod dynamic;
mod got;
mod image;
mod imports;
mod layout;
mod relocations;
mod repack;
mod sections;
mod segments;
mod staging;
mod symbols;
mod text_relocations;
mod unwind;
mod waivers;

use std::ops::Range;

pub use assemble::{DebugFile, Options, Protected, write};
pub use attributes::Attributes;
pub use bytes::FileBytes;
pub use image::{Image, move_data};
pub use staging::{Mode, Staging};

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
    pub warnings: Vec<String>,
    /// The added sections that hold moved data, in address order.
    data_sections: Vec<layout::DataSection>,
    /// The size of the link table.
    link_table_size: u64,
    /// Where the blocks go, sorted by old address.
    blocks: Vec<layout::Move>,
    /// The GOT sections that go into `sealed`, each with its section index.
    got: Vec<(usize, layout::Move)>,
    /// Where the dynamic entries go.
    dynamic: dynamic::Place,
    /// The notes that cannot make room for program headers.
    pinned_notes: Vec<usize>,
    /// Whether the program headers cannot grow in place, and go into the last segment.
    moves_headers: bool,
    /// Every value that changes because something moves, sorted by place.
    fixups: Vec<layout::Fixup>,
    /// The values that rightly point into vacated bytes.
    waivers: Vec<waivers::Waiver>,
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

/// What the gates add to the file.
#[derive(Debug, Default)]
pub struct Additions {
    /// `.polytope.text`, at [`Layout::text`].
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
}

/// Bytes and their address.
#[derive(Clone, Debug, Default)]
pub struct Placed {
    /// The address of the first byte.
    pub address: u64,
    /// The content.
    pub bytes: Vec<u8>,
}
