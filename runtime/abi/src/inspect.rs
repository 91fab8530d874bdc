//! How another process reads which memory the runtime has given to partitions.
//!
//! The runtime's ELF entry address, which nothing executes, is that of a [`Directory`]. The first
//! release has no entry address.

use core::mem::offset_of;

use crate::module::{Backend, Settings};
use crate::rights::{Access, PartitionId};

/// Opens the directory. It changes with any layout on this page.
pub const MARK: u64 = u64::from_le_bytes(*b"regions1");
/// The longest partition name that the runtime keeps.
pub const MAX_PARTITION_NAME: usize = 64;

/// Leads to the runtime's tables. Each table is a count of 64 bits, and then its entries.
#[repr(C)]
pub struct Directory {
    /// [`MARK`].
    pub mark: u64,
    /// 1 in the runtime of audit builds, else 0.
    pub is_audit: u64,
    /// The [`Backend`] in use; `Auto` in a copy that serves no module.
    pub backend: *const u8,
    /// The table of [`Partition`]s, by id.
    pub partitions: *const u8,
    /// The table of [`Region`]s.
    pub regions: *const u8,
}

// SAFETY: the addresses are only ever followed from outside the process.
unsafe impl Sync for Directory {}

/// A partition of a process.
#[derive(Clone, Copy, Debug)]
#[repr(C, align(8))]
pub struct Partition {
    /// The start of its name, padded with zeros.
    pub short_name: [u8; MAX_PARTITION_NAME],
    /// Tells long names apart.
    pub name_hash: u32,
    /// How it behaves.
    pub settings: Settings,
    /// Whether its memory stays out of swap.
    pub is_locked: bool,
}

impl Partition {
    /// Its name.
    pub fn name(&self) -> &[u8] {
        self.short_name.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

/// What a region holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// A module's or a library's variables.
    Static,
    /// Blocks from `malloc`.
    Heap,
    /// A private stack.
    Stack,
    /// Anonymous memory that the partition's code mapped, or strings that it took at start-up.
    Mapping,
}

/// Whole pages of one partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Region {
    /// The first byte.
    pub start: usize,
    /// The byte after the last.
    pub end: usize,
    /// The protection for code that has all rights.
    pub protection: i32,
    /// Its owner.
    pub partition: PartitionId,
    /// What it holds.
    pub kind: Kind,
}

/// Visits each region, with its partition's name and default rights, of the runtime whose ELF
/// header lies at `base`. `read` fills a buffer from the other process, and says whether it could.
///
/// Returns the backend and whether this is an audit build, or none if the tables cannot be read.
pub fn read(
    base: u64,
    read: &mut dyn FnMut(u64, &mut [u8]) -> bool,
    visit: &mut dyn FnMut(Region, &[u8], Access),
) -> Option<(Backend, bool)> {
    const ENTRY_OFFSET: usize = 24;
    const MOST_REGIONS: u64 = 1 << 20;
    let mut fill = |start: u64, offset: usize, bytes: &mut [u8]| {
        read(start.checked_add(offset as u64)?, bytes).then_some(())
    };
    macro_rules! number {
        ($start:expr, $offset:expr, $size:expr) => {{
            let mut bytes = [0; 8];
            fill($start, $offset, &mut bytes[..$size])?;
            u64::from_le_bytes(bytes)
        }};
    }
    let directory = base.checked_add(number!(base, ENTRY_OFFSET, 8))?;
    if number!(directory, offset_of!(Directory, mark), 8) != MARK {
        return None;
    }
    let backend = number!(directory, offset_of!(Directory, backend), 8);
    let backend =
        *[Backend::Auto, Backend::Keys, Backend::Pages].get(number!(backend, 0, 1) as usize)?;
    let partitions = number!(directory, offset_of!(Directory, partitions), 8);
    let regions = number!(directory, offset_of!(Directory, regions), 8);
    for index in 0..number!(regions, 0, 8).min(MOST_REGIONS) as usize {
        let entry = 8 + index * size_of::<Region>();
        let kind = number!(regions, entry + offset_of!(Region, kind), 1) as usize;
        let region = Region {
            start: number!(regions, entry + offset_of!(Region, start), 8) as usize,
            end: number!(regions, entry + offset_of!(Region, end), 8) as usize,
            protection: number!(regions, entry + offset_of!(Region, protection), 4) as i32,
            partition: PartitionId(number!(regions, entry + offset_of!(Region, partition), 1) as u8),
            kind: *[Kind::Static, Kind::Heap, Kind::Stack, Kind::Mapping].get(kind)?,
        };
        let entry = 8 + region.partition.index() * size_of::<Partition>();
        let default = match number!(partitions, entry + offset_of!(Partition, settings.default), 1)
        {
            0 => Access::None,
            1 => Access::Read,
            _ => Access::ReadWrite,
        };
        let mut name = [0; MAX_PARTITION_NAME];
        fill(partitions, entry + offset_of!(Partition, short_name), &mut name)?;
        visit(region, name.split(|&byte| byte == 0).next()?, default);
    }
    Some((backend, number!(directory, offset_of!(Directory, is_audit), 8) != 0))
}
