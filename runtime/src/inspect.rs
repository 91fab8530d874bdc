//! Leads another process to the partitions' memory; `polytope_abi::inspect` says how.

use core::mem::offset_of;

use polytope_abi::inspect::{Directory, MARK};

use crate::sealed::{STORAGE, Sealed};

const fn field(offset: usize) -> *const u8 {
    (&raw const STORAGE).cast::<u8>().wrapping_add(offset)
}

#[unsafe(export_name = "polytope_directory")]
static DIRECTORY: Directory = Directory {
    mark: MARK,
    is_audit: cfg!(feature = "audit") as u64,
    backend: field(offset_of!(Sealed, backend.chosen)),
    partitions: field(offset_of!(Sealed, partitions)),
    regions: field(offset_of!(Sealed, regions)),
};
