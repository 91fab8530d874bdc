//! Which memory belongs to which partition.

use core::ops::Range;

use polytope_abi::MAX_PARTITIONS;
use polytope_abi::rights::{Access, PartitionId, Rights};

use super::partitions;
use crate::base::line::Line;
use crate::base::list::ByPartition;
use crate::base::sealed::{Table, Word, Writer};
use crate::base::sys::HUGE_PAGE;
use crate::base::{address, list, sealed_statics, sys};

pub use polytope_abi::inspect::{Kind, Region};

/// Each partition has a home: a terabyte of addresses, mapped as needed. Its heap fills the
/// lower half and its stacks the upper, so an address tells its owner without a lookup.
pub const HOME_SIZE: usize = 1 << 40;
/// Where in its home a heap starts. Its map lies below.
pub const HEAP_START: usize = 1 << 30;
/// Where in its home the mappings lie that a partition makes under lockdown.
pub const MAPPINGS: Range<usize> = HOME_SIZE / 4 + 2 * HEAP_START..HOME_SIZE / 2;
/// One more home belongs to no partition. It holds what the runtime keeps for each thread.
const ALL_HOMES: usize = (MAX_PARTITIONS + 1) * HOME_SIZE;
/// Where the homes may lie: above the arenas of Go, and below the addresses of PIE programs.
const PLACES: Range<usize> = 0x1100_0000_0000..0x5000_0000_0000;
/// How far they keep from where the kernel is placing mappings.
const DISTANCE: usize = 8 * HOME_SIZE;

/// A set of regions.
pub type Regions = Table<Region, 36864>;

sealed_statics! {
    /// The start of the first home.
    pub static HOMES: Word<usize> = Word::new(0);
    /// The start of that last home.
    pub static ARENA: Word<usize> = Word::new(0);
    /// From this index on, every region lies in a home.
    static AT_HOME_FROM: Word<usize> = Word::new(0);
    /// How many bytes of addresses each partition's private stacks have taken.
    pub static STACK_EXTENTS: ByPartition<Word<usize>> = ByPartition([const { Word::new(0) }; _]);
    /// Whether any coroutine runs on a partition's heap, data or mappings.
    pub static HAS_BORROWED_STACKS: Word<bool> = Word::new(false);
}
sealed_statics! { large
    /// Every region of the process. The process lock keeps it still.
    pub static ALL: Regions = Table::new();
}

/// Chooses a random place for the homes that is vacant and will stay so. Reserving it would
/// count against `RLIMIT_AS`.
pub fn initialise(writer: &Writer) {
    const ATTEMPTS: usize = 1000;
    let mut random = sys::stack_pointer();
    let arguments = [&raw mut random as usize, 8, libc::GRND_NONBLOCK as usize];
    // SAFETY: the kernel writes one word; if it fails, the stack's address is random enough.
    unsafe { sys::call(libc::SYS_getrandom, arguments) };
    // The kernel places mappings next to those that it placed before, such as the runtime. Where
    // that is depends on the stack's limit.
    let found = places(random, address!(initialise)).take(ATTEMPTS).find(sys::is_vacant);
    let Some(homes) = found else {
        Line::new().text("no addresses are free for the partitions' heaps and stacks").refuse()
    };
    HOMES.set(writer, homes.start);
    ARENA.set(writer, homes.end - HOME_SIZE);
}

fn places(seed: usize, busy: usize) -> impl Iterator<Item = Range<usize>> {
    let numbers =
        (0usize..).map(move |step| seed.wrapping_add(step.wrapping_mul(0x9e37_79b9_7f4a_7c15)));
    let starts = numbers
        .map(|it| PLACES.start + (((it >> 8) % (PLACES.len() - ALL_HOMES)) & !(HUGE_PAGE - 1)));
    starts
        .map(|start| start..start + ALL_HOMES)
        .filter(move |homes| !(homes.start - DISTANCE..homes.end + DISTANCE).contains(&busy))
}

/// The start of a partition's home.
#[inline(always)]
pub fn home(partition: PartitionId) -> usize {
    HOMES.get() + partition.index() * HOME_SIZE
}

/// The addresses of all homes, once they are chosen.
pub fn all_homes() -> Range<usize> {
    match HOMES.get() {
        0 => 0..0,
        start => start..start + ALL_HOMES,
    }
}

/// The partition whose home holds `address`, and the offset in it.
#[inline(always)]
pub fn in_home(address: usize) -> Option<(PartitionId, usize)> {
    let offset = address.wrapping_sub(HOMES.get());
    let index = offset / HOME_SIZE;
    if index < partitions::ALL.len() {
        Some((PartitionId(index as u8), offset % HOME_SIZE))
    } else {
        None
    }
}

/// The partition that holds the stack at `address`.
#[inline]
pub fn stack_owner(address: usize) -> Option<PartitionId> {
    match in_home(address) {
        Some((partition, offset))
            if offset.wrapping_sub(HOME_SIZE / 2) < STACK_EXTENTS[partition].get() =>
        {
            Some(partition)
        }
        _ if HAS_BORROWED_STACKS.get() => find(address).map(|region| region.partition),
        _ => None,
    }
}

/// The region that holds `address`.
#[inline(never)]
pub fn find(address: usize) -> Option<Region> {
    ALL.find(|region| (region.start..region.end).contains(&address))
}

/// Whether any region has a byte in `range`.
#[inline(never)]
pub fn overlaps(range: &Range<usize>) -> bool {
    ALL.find(|region| region.start < range.end && range.start < region.end).is_some()
}

/// How many bytes at the start of `range` belong to none of `partitions`. All of a home counts as
/// its partition's, so the time does not grow with the number of stacks.
pub fn bytes_before(range: Range<usize>, partitions: Rights) -> usize {
    let homes = partitions.iter().map(|(id, _)| home(id)..home(id) + HOME_SIZE);
    let others = ALL.iter().take(AT_HOME_FROM.get());
    let others = others.filter(|it| partitions.get(it.partition) != Access::None);
    let ahead = homes.chain(others.map(|it| it.start..it.end)).filter(|it| range.start < it.end);
    ahead.fold(range.end, |end, it| end.min(it.start)).saturating_sub(range.start)
}

/// The same for all partitions.
pub fn unowned_bytes(range: Range<usize>) -> usize {
    bytes_before(range, partitions::POPULATED.get().union(partitions::WITH_STACKS.get()))
}

/// Whether `address` belongs to a partition.
pub fn is_owned(address: usize) -> bool {
    unowned_bytes(address..address.saturating_add(1)) == 0
}

impl Regions {
    fn append(&self, writer: &Writer, region: Region) -> bool {
        if in_home(region.start).is_none() {
            AT_HOME_FROM.set(writer, self.len() + 1);
        }
        self.try_push(writer, region).is_some()
    }

    /// Adds a region. Neighbours merge, because the pages backend pays a system call for each.
    #[must_use]
    pub fn insert(&self, writer: &Writer, new: Region) -> bool {
        let neighbour = self.search(|old| {
            (old.end == new.start || old.start == new.end)
                && (old.partition, old.kind, old.protection)
                    == (new.partition, new.kind, new.protection)
        });
        let Some((index, old)) = neighbour else { return self.append(writer, new) };
        self.set(
            writer,
            index,
            Region { start: old.start.min(new.start), end: old.end.max(new.end), ..old },
        );
        true
    }

    /// Splits regions so that none crosses either end of `range`.
    pub fn split(&self, writer: &Writer, range: &Range<usize>) {
        for cut in [range.start, range.end] {
            if let Some((index, old)) = self.search(|old| old.start < cut && cut < old.end) {
                if !self.append(writer, Region { start: cut, ..old }) {
                    list::overflow("mappings in partitions");
                }
                self.set(writer, index, Region { end: cut, ..old });
            }
        }
    }

    /// Forgets pages.
    pub fn remove(&self, writer: &Writer, range: &Range<usize>) {
        self.split(writer, range);
        self.retain(writer, |region| !range.contains(&region.start));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::sys::PAGE;

    proptest::proptest! {
        #[test]
        fn the_homes_keep_away_from_the_kernels_mappings(seed: usize, busy in 0..1usize << 47) {
            let homes = places(seed, busy).next().unwrap();
            assert!(PLACES.start <= homes.start && homes.end <= PLACES.end);
            assert!(busy + DISTANCE < homes.start || homes.end + DISTANCE <= busy);
        }

        #[test]
        fn each_page_keeps_its_owner(changes in proptest::collection::vec((0..60usize, 1..9usize, 0..3u8), 0..40)) {
            static REGIONS: Regions = Table::new();
            let (writer, mut owners) = (Writer::new(), [0; 70]);
            REGIONS.retain(&writer, |_| false);
            for (start, size, owner) in changes {
                let (end, partition) = (start + size, PartitionId(owner));
                REGIONS.remove(&writer, &(start..end));
                let region = Region { start, end, protection: 3, partition, kind: Kind::Mapping };
                assert!(owner == 0 || REGIONS.insert(&writer, region));
                owners[start..end].fill(owner);
            }
            for (page, owner) in owners.into_iter().enumerate() {
                let found = REGIONS.iter().filter(|it| (it.start..it.end).contains(&page));
                assert!(found.map(|it| it.partition.0).eq((owner != 0).then_some(owner)));
            }
        }
    }

    #[test]
    fn a_range_with_one_mapped_page_is_not_vacant() {
        let homes = places(1, address!(initialise)).next().unwrap();
        assert!(sys::is_vacant(&homes) && sys::map_at(homes.end - PAGE, PAGE, 0));
        assert!(!sys::is_vacant(&homes));
    }
}
