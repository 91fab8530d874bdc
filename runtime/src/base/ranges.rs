//! Sets of addresses.

use core::ops::Range;

use crate::base::list::{List, Scratch};

/// Sorted ranges, as (start, end), that do not touch. Empty when zeroed.
pub struct Ranges(List<(usize, usize), 4096>);

impl Ranges {
    /// An empty set, in pages of its own.
    pub fn new() -> Scratch<Self> {
        // SAFETY: a zeroed list is empty.
        unsafe { Scratch::zeroed(1) }
    }

    /// The ranges, in order.
    pub fn all(&self) -> &[(usize, usize)] {
        &self.0
    }

    /// Adds a range.
    pub fn insert(&mut self, Range { mut start, mut end }: Range<usize>) {
        let ranges = &mut self.0;
        let first = ranges.partition_point(|old| old.1 < start);
        while let Some(&old) = ranges.get(first).filter(|old| old.0 <= end) {
            (start, end) = (start.min(old.0), end.max(old.1));
            (first + 1..ranges.len()).for_each(|next| ranges.swap(next - 1, next));
            ranges.pop();
        }
        let last = ranges.push((start, end), "address ranges");
        (first..last).rev().for_each(|index| ranges.swap(index, index + 1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn a_set_holds_exactly_what_was_inserted(added in proptest::collection::vec((0..200usize, 1..20usize), 0..30)) {
            let mut ranges = Ranges::new();
            added.iter().for_each(|&(start, size)| ranges[0].insert(start..start + size));
            let all = ranges[0].all();
            assert!(all.windows(2).all(|pair| pair[0].1 < pair[1].0));
            for address in 0..220 {
                let was_added = added.iter().any(|&(start, size)| (start..start + size).contains(&address));
                assert_eq!(all.iter().any(|&(start, end)| (start..end).contains(&address)), was_added);
            }
        }
    }
}
