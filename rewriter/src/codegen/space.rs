//! A set of free bytes.

use std::collections::BTreeMap;
use std::ops::Range;

/// Disjoint ranges that do not touch, as end by start.
#[derive(Default)]
pub struct Space(BTreeMap<u64, u64>);

impl Space {
    /// Adds `range`, unless some of it is in the set already.
    pub fn add(&mut self, Range { mut start, mut end }: Range<u64>) -> bool {
        match self.0.range(..end).next_back() {
            _ if start >= end => return true,
            Some((_, &last_end)) if last_end > start => return false,
            Some((&last_start, &last_end)) if last_end == start => start = last_start,
            _ => {}
        }
        end = self.0.remove(&end).unwrap_or(end);
        self.0.insert(start, end);
        true
    }

    /// Removes `range` if all of it is in the set.
    pub fn take(&mut self, range: Range<u64>) -> bool {
        let holder = self.0.range(..=range.start).next_back();
        let Some((&start, &end)) = holder.filter(|(_, end)| **end >= range.end) else {
            return false;
        };
        self.0.remove(&start);
        let rest = [(start, range.start), (range.end, end)];
        self.0.extend(rest.into_iter().filter(|(start, end)| start < end));
        true
    }

    /// Removes `size` bytes that start within `starts`, and returns the first.
    pub fn take_any(&mut self, starts: Range<u64>, size: u64) -> Option<u64> {
        let near = self.0.range(..starts.end).rev().take_while(|(_, end)| **end > starts.start);
        let fits = |(&start, &end): (&u64, &u64)| {
            Some(start.max(starts.start)).filter(|it| it + size <= end)
        };
        let start = near.filter_map(fits).last()?;
        self.take(start..start + size).then_some(start)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::policy::tests::seeded())]

        #[test]
        fn it_agrees_with_a_set_of_bytes(steps in prop::collection::vec((0..3, 0..40u64, 1..8u64), 0..60)) {
            let (mut space, mut model) = (Space::default(), [false; 64]);
            for (action, start, size) in steps {
                let bytes = |start: u64| start as usize..(start + size) as usize;
                let is_free = |start| model[bytes(start)].iter().all(|&it| it);
                let (changed, expected) = match action {
                    0 => (
                        space.add(start..start + size).then_some(start),
                        model[bytes(start)].iter().all(|it| !it).then_some(start),
                    ),
                    1 => (space.take(start..start + size).then_some(start), is_free(start).then_some(start)),
                    _ => (space.take_any(start..start + 10, size), (start..start + 10).find(|&it| is_free(it))),
                };
                prop_assert_eq!(changed, expected);
                if let Some(start) = changed {
                    model[bytes(start)].fill(action == 0);
                }
            }
        }
    }
}
