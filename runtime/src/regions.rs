//! The memory that belongs to partitions.

use core::ops::Range;

use polytope_abi::MAX_PARTITIONS;
pub use polytope_abi::inspect::{Kind, Region};
use polytope_abi::module::Backend;
use polytope_abi::rights::PartitionId;

use crate::sealed::{self, List, Sealed};
use crate::{backend, sys};

const MAX_REGIONS: usize = 16384;
/// Each partition has a home: a terabyte of addresses, mapped as needed. Its heap fills the
/// lower half and its stacks the upper, so an address tells its owner without a lookup.
pub const HOME_SIZE: usize = 1 << 40;
/// The homes lie at a random place above this address, far from anything the kernel chooses.
const LOWEST_HOME: usize = 0x1100_0000_0000;

/// The size of a transparent huge page.
pub const HUGE_PAGE: usize = 2 << 20;

/// The regions of the process.
pub type Tables = List<Region, MAX_REGIONS>;

/// Chooses where the homes lie.
pub fn initialise(tables: &mut Sealed) {
    let mut random = sys::stack_pointer();
    let arguments = [&raw mut random as usize, 8, libc::GRND_NONBLOCK as usize];
    // SAFETY: the kernel writes one word; if it fails, the stack's address is random enough.
    unsafe { sys::call(libc::SYS_getrandom, arguments) };
    tables.homes = LOWEST_HOME + ((random % (16 * HOME_SIZE)) & !(HUGE_PAGE - 1));
}

/// The start of a partition's home.
#[inline(always)]
pub fn home(partition: PartitionId) -> usize {
    sealed::get().homes + partition.index() * HOME_SIZE
}

/// The addresses of all homes.
pub fn all_homes() -> Range<usize> {
    sealed::get().homes..sealed::get().homes + MAX_PARTITIONS * HOME_SIZE
}

/// The partition whose home holds `address`, and the offset in it.
#[inline(always)]
pub fn in_home(address: usize) -> Option<(PartitionId, usize)> {
    let offset = address.wrapping_sub(sealed::get().homes);
    let index = offset / HOME_SIZE;
    let exists = index < sealed::get().partitions.len();
    if exists { Some((PartitionId(index as u8), offset % HOME_SIZE)) } else { None }
}

/// Every region. The process lock keeps the list still.
pub fn all() -> &'static [Region] {
    &sealed::get().regions
}

/// The region that holds `address`.
pub fn find(address: usize) -> Option<Region> {
    all().iter().find(|region| (region.start..region.end).contains(&address)).copied()
}

/// Whether any region has a byte in `range`.
pub fn overlaps(range: &Range<usize>) -> bool {
    all().iter().any(|region| region.start < range.end && range.start < region.end)
}

/// Hands mapped pages to a partition.
#[must_use]
pub fn add(region: Region) -> bool {
    if region.start == region.end {
        return true;
    }
    sealed::update(|tables| {
        if !tables.partition(region.partition).settings.core_dumps {
            let arguments = [region.start, region.end - region.start, libc::MADV_DONTDUMP as usize];
            // SAFETY: no content changes.
            unsafe { sys::call(libc::SYS_madvise, arguments) };
        }
        crate::locking::lock(&region)
            && backend::guard(&region)
            && insert(&mut tables.regions, region)
    })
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

/// Neighbours merge, because the pages backend pays a system call for each region.
fn insert(regions: &mut Tables, new: Region) -> bool {
    let neighbour = regions.iter_mut().find(|old| {
        (old.end == new.start || old.start == new.end)
            && (old.partition, old.kind, old.protection)
                == (new.partition, new.kind, new.protection)
    });
    match neighbour {
        Some(old) => (old.start, old.end) = (old.start.min(new.start), old.end.max(new.end)),
        None => return regions.try_push(new).is_some(),
    }
    true
}

/// Splits regions so that none crosses either end of `range`.
fn split(regions: &mut Tables, range: &Range<usize>) {
    for cut in [range.start, range.end] {
        if let Some(index) = regions.iter().position(|old| old.start < cut && cut < old.end) {
            regions.push(Region { start: cut, ..regions[index] }, "mappings in partitions");
            regions[index].end = cut;
        }
    }
}

/// Forgets pages that were unmapped.
pub fn remove(range: Range<usize>) {
    sealed::update(|tables| {
        split(&mut tables.regions, &range);
        tables.regions.retain(|region| !range.contains(&region.start));
    });
}

/// Forgets pages that are about to be unmapped. Page protections could no longer follow
/// crossings there, so they are lifted for the destructors that remain.
pub fn release(range: Range<usize>) {
    sealed::update(|tables| split(&mut tables.regions, &range));
    for region in all().iter().filter(|region| range.contains(&region.start)) {
        if backend::chosen() == Backend::Pages {
            _ = sys::protect(region.start, region.end - region.start, region.protection);
        }
    }
    remove(range);
}

/// Records the protection that the program gave to pages, and guards them again.
#[must_use]
pub fn reprotect(range: Range<usize>, protection: i32) -> bool {
    sealed::update(|tables| {
        split(&mut tables.regions, &range);
        let mut inside = tables.regions.iter_mut().filter(|region| range.contains(&region.start));
        inside.all(|region| {
            region.protection = protection;
            backend::guard(region)
        })
    })
}
