//! Finds any part of some byte strings in memory, knowing only hashes of them.
//!
//! Every window of [`WINDOW`] bytes is hashed. Since each one covers a whole word at a multiple of
//! some stride, the search tests one word per stride against a bitmap, and hashes few windows.

use std::ops::Range;

/// The shortest part that is found. A shorter string is found only whole.
pub const WINDOW: usize = 16;
/// Shorter strings would turn up by chance.
pub const SHORTEST: usize = 6;
const FILTER_BITS: u32 = 20;

/// What the caller calls a string. The upper half numbers the secret that it is a form of.
pub type Tag = u32;

/// The number of the secret that `tag` belongs to.
pub fn secret_of(tag: Tag) -> usize {
    (tag >> 16) as usize
}

/// The hashes of some strings.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Matcher {
    /// The lengths of the windows, ascending.
    pub(crate) lengths: Vec<u64>,
    pub(crate) filter: Vec<u64>,
    /// Sorted by hash.
    pub(crate) windows: Vec<(u64, Tag)>,
}

impl Matcher {
    /// Prepares to find `strings`, apart from runs of one byte, which any memory has.
    pub fn new<'a>(strings: impl Iterator<Item = (Tag, &'a [u8])> + Clone) -> Self {
        let strings = strings.filter(|(_, bytes)| bytes.len() >= SHORTEST);
        let mut lengths = Vec::from_iter(strings.clone().map(|it| it.1.len().min(WINDOW) as u64));
        lengths.sort_unstable();
        lengths.dedup();
        let mut matcher = Self { lengths, filter: vec![0; 1 << FILTER_BITS >> 6], windows: vec![] };
        let (width, _) = matcher.sampling();
        for (tag, bytes) in strings {
            let windows = bytes.windows(bytes.len().min(WINDOW));
            for window in windows.filter(|it| it.iter().any(|byte| *byte != it[0])) {
                matcher.windows.push((hash(window), tag));
                for bit in window.windows(width).map(|it| filter_bit(word(it))) {
                    matcher.filter[bit >> 6] |= 1 << (bit & 63);
                }
            }
        }
        matcher.windows.sort_unstable();
        matcher.windows.dedup_by_key(|window| window.0);
        matcher
    }

    /// Whether there is nothing to find.
    pub fn is_empty(&self) -> bool {
        self.windows.is_empty()
    }

    /// The width of the words that are tested, and their distance.
    fn sampling(&self) -> (usize, usize) {
        let shortest = self.lengths.first().map_or(WINDOW, |it| *it as usize);
        let width = (shortest / 2).clamp(4, 8);
        (width, (shortest - width + 1).min(8))
    }

    /// The runs of `bytes` that are a string or a part of one, in order.
    pub fn find(&self, bytes: &[u8]) -> Vec<(Range<usize>, Tag)> {
        let mut runs: Vec<(Range<usize>, Tag)> = Vec::new();
        for at in self.suspects(bytes) {
            self.try_windows(bytes, (at + 1).saturating_sub(self.sampling().1)..at + 1, &mut runs);
        }
        runs
    }

    /// Whether [`Self::find`] could find anything. This allocates nothing.
    #[inline(always)]
    pub fn may_find(&self, bytes: &[u8]) -> bool {
        self.suspects(bytes).next().is_some()
    }

    /// The places of the sampled words that the bitmap lets through.
    #[inline(always)]
    fn suspects(&self, bytes: &[u8]) -> impl Iterator<Item = usize> {
        let (width, stride) = self.sampling();
        let is_enough = !self.is_empty() && bytes.len() >= self.lengths[0] as usize;
        let (end, mask) =
            (if is_enough { bytes.len() - width + 1 } else { 0 }, u64::MAX >> (64 - 8 * width));
        (0..end).step_by(stride).filter(move |&at| {
            let sample = match bytes[at..].first_chunk() {
                Some(whole) => u64::from_le_bytes(*whole) & mask,
                None => word(&bytes[at..at + width]),
            };
            let bit = filter_bit(sample);
            self.filter[bit >> 6] >> (bit & 63) & 1 != 0
        })
    }

    #[cold]
    fn try_windows(&self, bytes: &[u8], starts: Range<usize>, runs: &mut Vec<(Range<usize>, Tag)>) {
        for start in starts {
            for end in self.lengths.iter().map(|length| start + *length as usize) {
                let Some(wanted) = bytes.get(start..end).map(hash) else { break };
                let Ok(index) = self.windows.binary_search_by_key(&wanted, |it| it.0) else {
                    continue;
                };
                let tag = self.windows[index].1;
                match runs.last_mut() {
                    Some((run, known))
                        if start < run.end && secret_of(*known) == secret_of(tag) =>
                    {
                        run.end = run.end.max(end)
                    }
                    _ => runs.push((start..end, tag)),
                }
            }
        }
    }
}

fn word(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte))
}

fn filter_bit(word: u64) -> usize {
    (word.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - FILTER_BITS)) as usize
}

fn hash(window: &[u8]) -> u64 {
    window.chunks(8).fold(window.len() as u64, |state, chunk| {
        let product =
            u128::from(state ^ word(chunk) ^ 0x243f_6a88_85a3_08d3) * 0xd134_2543_de82_ef95;
        product as u64 ^ (product >> 64) as u64
    })
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_part_is_found_at_any_offset_if_long_enough(
            length in SHORTEST..60, cut in (0..20usize, 0..20usize), first in 1..150u8,
            before in vec(Just(0), 0..20), after in vec(Just(0), 0..20),
        ) {
            let secret = Vec::from_iter((first..).take(length));
            let part = secret.get(cut.0 / 3..length.saturating_sub(cut.1 / 3)).unwrap_or_default();
            let found = Matcher::new([(7, &*secret)].into_iter()).find(&[&before, part, &after].concat());
            let is_enough = part.len() >= WINDOW.min(length);
            let expected = is_enough.then_some((before.len()..before.len() + part.len(), 7));
            prop_assert_eq!(found, Vec::from_iter(expected));
        }
    }
}
