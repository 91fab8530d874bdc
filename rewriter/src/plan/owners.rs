//! Finds the gated body that holds an address.

use std::ops::Range;

use super::{Context, Gated};

/// Every range of every body with its function's index, sorted by start.
pub struct Owners(Vec<(Range<u64>, usize)>);

impl Owners {
    pub fn new(functions: &[Gated]) -> Self {
        let mut ranges: Vec<_> = (functions.iter().enumerate())
            .flat_map(|(index, it)| it.body.ranges.iter().map(move |range| (range.clone(), index)))
            .collect();
        ranges.sort_unstable_by_key(|(range, index)| (range.start, *index));
        Self(ranges)
    }

    /// Where bodies overlap, as with a second entry point in assembly, the later one holds.
    pub fn at(&self, address: u64) -> Option<usize> {
        let (range, index) = self.0[..self.0.partition_point(|it| it.0.start <= address)].last()?;
        range.contains(&address).then_some(*index)
    }

    pub fn context_at(&self, functions: &[Gated], address: u64) -> Context {
        self.at(address).map(|index| functions[index].context_at(address)).unwrap_or_default()
    }
}
