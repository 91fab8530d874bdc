//! The partitions of the process. Modules share them by name.

use polytope_abi::MAX_PARTITIONS;
use polytope_abi::inspect::{MAX_PARTITION_NAME, Partition};
use polytope_abi::module::Settings;
use polytope_abi::rights::{Access, PartitionId, Rights};

use crate::base::sealed::{Table, Word, Writer};
use crate::base::{line, sealed_statics};
use crate::objects::object;

sealed_statics! {
    /// The partitions, by id.
    pub static ALL: Table<Partition, MAX_PARTITIONS> = Table::new();
    static DEFAULTS: Word<Rights> = Word::new(Rights::NONE);
    /// Read-write on the partitions whose memory serves as a stack.
    pub static WITH_STACKS: Word<Rights> = Word::new(Rights::NONE);
    /// Read-write on the partitions that have libraries.
    pub static WITH_LIBRARIES: Word<Rights> = Word::new(Rights::NONE);
    /// Read-write on the partitions that can own memory.
    pub static POPULATED: Word<Rights> = Word::new(Rights::NONE);
}

/// The partition with this id.
#[inline(never)]
pub fn get(id: PartitionId) -> Partition {
    ALL.get(id.index()).unwrap_or_else(|| line::fatal("a partition's number is corrupt"))
}

/// Every partition's id.
pub fn ids() -> impl Iterator<Item = PartitionId> {
    (0..ALL.len() as u8).map(PartitionId)
}

/// Every partition's default rights.
#[inline(always)]
pub fn defaults() -> Rights {
    DEFAULTS.get()
}

/// Whether any partition has libraries.
pub fn have_libraries() -> bool {
    WITH_LIBRARIES.get() != Rights::NONE
}

/// Adds a partition to one of the sets above.
pub fn include(writer: &Writer, set: &Word<Rights>, id: PartitionId) {
    let rights = Rights::only(id, Access::ReadWrite);
    if !set.get().covers(rights) {
        set.set(writer, set.get().union(rights));
    }
}

/// The partition of this name, which is created if it is new, or else why there can be none.
pub fn join(writer: &Writer, name: &[u8], settings: Settings) -> Result<PartitionId, &'static str> {
    const _: () = assert!(MAX_PARTITIONS == 14, "a message below gives the number");
    let (mut short_name, name_hash) = ([0; MAX_PARTITION_NAME], object::hash(name));
    short_name.iter_mut().zip(name).for_each(|(to, from)| *to = *from);
    match ALL.search(|other| other.name_hash == name_hash && other.short_name == short_name) {
        Some((index, known)) if known.settings == settings => Ok(PartitionId(index as u8)),
        Some(_) => Err("has different settings in two modules: give it the same in both policies"),
        None => {
            let index = ALL
                .try_push(writer, Partition { short_name, name_hash, settings, is_locked: false });
            let id =
                PartitionId(index.ok_or("is one more than the 14 that a process can hold")? as u8);
            DEFAULTS.set(writer, defaults().union(Rights::only(id, settings.default)));
            Ok(id)
        }
    }
}
