//! Hands pages to partitions, and takes them back.

use core::ops::Range;

use polytope_abi::module::Backend;
use polytope_abi::rights::PartitionId;

use super::{keys, locking, pages};
use crate::backend;
use crate::base::sealed::Writer;
use crate::base::{line, sys};
use crate::model::regions::{Kind, Region};
use crate::model::{partitions, regions};

/// Gives a region all that its partition's pages have: no dump, no swap, and its protection.
#[must_use]
fn guard(region: &Region) -> bool {
    if !partitions::get(region.partition).settings.core_dumps {
        sys::advise(&(region.start..region.end), libc::MADV_DONTDUMP);
    }
    locking::lock(region)
        && match backend::chosen() {
            Backend::Keys => keys::guard(region),
            _ => pages::guard(region),
        }
}

/// Hands mapped pages to a partition.
#[must_use]
pub fn add(region: Region) -> bool {
    let writer = Writer::new();
    region.start == region.end || (guard(&region) && regions::ALL.insert(&writer, region))
}

/// Maps fresh pages in a partition's home.
#[must_use]
pub fn map(range: Range<usize>, partition: PartitionId, kind: Kind) -> bool {
    let (start, end) = (range.start, range.end);
    if !sys::map_at(start, end - start, libc::PROT_NONE) {
        return false;
    }
    let added = add(Region { start, end, protection: sys::READ_WRITE, partition, kind });
    if !added {
        // SAFETY: nothing has used the pages.
        unsafe { sys::unmap(start, end - start) };
    }
    added
}

/// Forgets pages that were unmapped.
pub fn remove(range: Range<usize>) {
    regions::ALL.remove(&Writer::new(), &range);
}

/// Forgets pages that are about to be unmapped. Page protections could no longer follow
/// crossings there, so they are lifted for the destructors that remain.
pub fn release(range: Range<usize>) {
    let writer = Writer::new();
    regions::ALL.split(&writer, &range);
    for region in regions::ALL.iter().filter(|region| range.contains(&region.start)) {
        if backend::chosen() == Backend::Pages {
            _ = sys::protect(region.start, region.end - region.start, region.protection);
        }
    }
    regions::ALL.remove(&writer, &range);
}

/// Guards pages again that the program has changed, and records any `protection` that it gave them.
pub fn renew(range: Range<usize>, protection: Option<i32>) {
    let writer = Writer::new();
    regions::ALL.split(&writer, &range);
    for (index, old) in regions::ALL.iter().enumerate().filter(|(_, it)| range.contains(&it.start))
    {
        let region = Region { protection: protection.unwrap_or(old.protection), ..old };
        if region != old {
            regions::ALL.set(&writer, index, region);
        }
        if !guard(&region) {
            line::fatal("cannot protect a partition's pages again");
        }
    }
}
