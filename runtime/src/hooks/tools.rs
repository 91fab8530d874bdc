//! What a tracer in the same process may ask. No answer holds a partition's content.

use crate::model::{partitions, regions};
use crate::objects::modules;
use crate::report::file;

/// The address in the input file, if `address` is in a protected module, else 0.
#[unsafe(no_mangle)]
extern "C" fn __polytope_place(address: usize, fingerprint: &mut u64) -> usize {
    modules::at(address).map_or(0, |module| {
        *fingerprint = module.header.fingerprint;
        module.before_moving(address) - module.bias()
    })
}

/// The name of the partition that owns `address`, or null.
#[unsafe(no_mangle)]
extern "C" fn __polytope_partition_at(address: usize, length: &mut usize) -> *const u8 {
    regions::find(address).map_or(core::ptr::null(), |region| {
        *length = partitions::get(region.partition).name().len();
        // SAFETY: the entry is in the table, and its name never changes.
        unsafe { (&raw const (*partitions::ALL.place(region.partition.index())).short_name).cast() }
    })
}

/// Appends whole lines to the log, if there is one.
#[unsafe(no_mangle)]
unsafe extern "C" fn __polytope_audit_append(lines: *const u8, length: usize) {
    // SAFETY: the caller passes that many bytes.
    file::append(unsafe { core::slice::from_raw_parts(lines, length) });
}
