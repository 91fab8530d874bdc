//! Encodes the new dynamic entries.

use std::ops::Range;

use super::bytes::push;
use crate::input::elf::Elf;
use crate::input::elf::consts::*;
use crate::layout::dynamic::Place;

impl Place {
    /// The new array, with `values` set and the strings at `libraries` needed first.
    pub fn encode(&self, libraries: &[u64], values: &[(i64, u64)]) -> Vec<u8> {
        let mut entries = Vec::from_iter(libraries.iter().map(|&name| (DT_NEEDED, name)));
        entries.extend(&self.entries);
        encode(&entries, values, &self.new)
    }

    /// What stays at the old address of an array that moved: its entries, brought up to date.
    pub fn encode_left_behind(&self, elf: &Elf, values: &[(i64, u64)]) -> Vec<u8> {
        encode(&elf.dynamic, values, &self.old)
    }
}

fn encode(entries: &[(i64, u64)], values: &[(i64, u64)], place: &Range<u64>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for &(tag, old) in entries {
        let value = match tag {
            DT_FLAGS => old | DF_BIND_NOW,
            DT_FLAGS_1 => old | DF_1_NOW,
            _ => values.iter().find(|value| value.0 == tag).map_or(old, |value| value.1),
        };
        push!(bytes, tag, value);
    }
    bytes.resize((place.end - place.start) as usize, 0);
    bytes
}
