//! Leads another process to the partitions' memory; `polytope_abi::inspect` says how.

use polytope_abi::inspect::{Directory, MARK};

use crate::model::{partitions, regions};
use crate::{IS_AUDIT, backend};

#[unsafe(export_name = "polytope_directory")]
static DIRECTORY: Directory = Directory {
    mark: MARK,
    is_audit: IS_AUDIT as u64,
    backend: (&raw const backend::CHOSEN).cast(),
    partitions: (&raw const partitions::ALL).cast(),
    regions: (&raw const regions::ALL).cast(),
};
