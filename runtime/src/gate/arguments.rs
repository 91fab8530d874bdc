//! How much of a caller's stack must follow a call to another stack.
//!
//! A library's functions have no known signature. But stack arguments lie in the caller's frame,
//! which is mostly small, and its unwind rules tell its size.

use polytope_abi::module::UNKNOWN_ARGUMENT_BYTES;

use crate::base::sealed::{Word, Writer};
use crate::base::sealed_statics;
use crate::objects::frames::FrameIndex;
use crate::objects::known;

/// How many call sites are remembered.
pub const SITES: usize = 2048;
/// An entry is a return address, with the number of bytes above this many bits.
pub const ADDRESS_BITS: u32 = 48;

sealed_statics! { large
    /// The call sites, by the low bits of their return addresses. The first to come keeps its place.
    pub static KNOWN: [Word<usize>; SITES] = [const { Word::new(0) }; _];
}

/// The bytes to copy for a call that returns to `site`, if its callee takes at most `declared`.
pub fn bound(declared: u16, site: usize) -> usize {
    const UNKNOWN: usize = UNKNOWN_ARGUMENT_BYTES as usize;
    if declared != UNKNOWN_ARGUMENT_BYTES || site >> ADDRESS_BITS != 0 {
        return declared.into();
    }
    let entry = &KNOWN[site % SITES];
    if entry.get() == 0 {
        let writer = Writer::new();
        let frames = known::at(site).and_then(|object| FrameIndex::of(&object));
        let size = frames.and_then(|frames| frames.frame_size(site - 1));
        entry.set(&writer, site | size.map_or(UNKNOWN, |size| size.min(UNKNOWN)) << ADDRESS_BITS);
    }
    // Another site's entry leaves high bits set.
    (entry.get() ^ site).rotate_right(ADDRESS_BITS).min(UNKNOWN)
}
