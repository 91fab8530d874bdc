//! What the caller of an allocation decides: the C and C++ libraries keep their own state shared.

use core::ops::Range;

use polytope_abi::rights::{Access, PartitionId, Rights};

use super::{Heap, each_heap, with_heaps};
use crate::backend;
use crate::backend::hardening::Service;
use crate::base::sealed::{Table, Word, Writer};
use crate::base::sealed_statics;
use crate::objects::{known, modules};

/// A coarse map of the address space has this many granules of this size.
const GRANULES: usize = 1024;
const GRANULE: usize = 128 << 10;
/// Mangled prefixes of the C++ library's functions whose memory is their caller's.
const FOR_THE_CALLER: [&[u8]; 8] = [
    b"_Znw",
    b"_Zna",
    b"_ZNSt7__cxx1112basic_string",
    b"_ZNKSt7__cxx1112basic_string",
    b"_ZStplI",
    b"_ZNSt3pmr",
    b"_ZNSt3__112basic_string",
    b"_ZNSt3__1plI",
];

sealed_statics! {
    /// Whether the program has C++ operators of its own.
    pub static HAS_OWN_OPERATORS: Word<bool> = Word::new(false);
    /// Whether any system code lies in a granule with this number, modulo their count.
    static NEAR_SYSTEM_CODE: [Word<bool>; GRANULES] = [const { Word::new(false) }; _];
}
sealed_statics! { large
    static SYSTEM_CODE: Table<(usize, usize), 256> = Table::new();
    /// Which of the C++ library's call sites allocate for the caller.
    static SITES: Table<(usize, bool), 512> = Table::new();
}

/// Records that allocations made from `code` are a system library's own.
pub fn exempt(writer: &Writer, code: Range<usize>) {
    SYSTEM_CODE.try_push(writer, (code.start, code.end));
    for granule in code.start / GRANULE..code.end.div_ceil(GRANULE) {
        NEAR_SYSTEM_CODE[granule % GRANULES].set(writer, true);
    }
}

/// Forgets what was known of code that is gone.
pub fn forget_code(writer: &Writer, code: Range<usize>) {
    SYSTEM_CODE.retain(writer, |(start, _)| !code.contains(start));
    SITES.retain(writer, |(site, _)| !code.contains(site));
    each_heap(with_heaps(), Service::ForgetCallers, 0);
}

/// False for most addresses outside the system's libraries.
#[inline(always)]
pub fn may_be_system_code(address: usize) -> bool {
    NEAR_SYSTEM_CODE[address / GRANULE % GRANULES].get()
}

/// Whether `address` is in the C library or one that a compiler brings.
pub fn is_system_code(address: usize) -> bool {
    may_be_system_code(address)
        && SYSTEM_CODE.find(|&(start, end)| (start..end).contains(&address)).is_some()
}

/// The private heap for an allocation that returns to `caller`. A program's `operator new` may
/// jump to `malloc`, which then returns to the C++ library.
#[inline(never)]
pub fn chosen_for(caller: usize) -> Option<PartitionId> {
    let state = backend::current_inline();
    let (partition, may_write) = state.heap()?;
    if is_system_code(caller) {
        return (HAS_OWN_OPERATORS.get() && allocates_for_caller(caller)).then_some(partition);
    }
    let heap = Heap::existing(partition).filter(|_| may_write);
    if !heap.is_some_and(|heap| heap.admits(caller)) {
        // A library that allocates for a partition must be able to free that when it ends.
        let rights = Rights::only(partition, Access::ReadWrite);
        let is_news = known::search(caller).is_some_and(|(_, it)| !it.heaps.covers(rights));
        if may_write && is_news && modules::at(caller).is_none() {
            known::change(caller, &|known| known.heaps = known.heaps.union(rights));
        }
        heap.inspect(|heap| heap.admit(caller));
    }
    Some(partition)
}

/// Whether the C++ library's call that returns to `site` allocates for its caller.
#[inline(never)]
pub fn allocates_for_caller(site: usize) -> bool {
    if let Some((_, answer)) = SITES.find(|(known, _)| *known == site) {
        return answer;
    }
    let answer = known::at(site).is_some_and(|object| {
        let symbols = object.symbols();
        let around = symbols
            .defined()
            .filter(|symbol| site.wrapping_sub(symbols.address(symbol)) < symbol.st_size as usize);
        around
            .map(|symbol| symbols.name(symbol))
            .any(|name| FOR_THE_CALLER.iter().any(|prefix| name.starts_with(prefix)))
    });
    SITES.try_push(&Writer::new(), (site, answer));
    answer
}
