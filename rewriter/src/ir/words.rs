//! Finds the data words of a fixed-address file that look like addresses in it.

use super::Code;
use crate::input::elf::Elf;

/// How far past the image an address may point.
const MARGIN: u64 = 4096;

impl Code {
    /// Every such word, aligned or not, as (place, value), sorted. Relocations are not applied.
    pub fn fixed_words(&self, elf: &Elf) -> &[(u64, u64)] {
        if elf.is_position_independent {
            return &[];
        }
        self.fixed_words.get_or_init(|| {
            let low = elf.loads().map(|it| it.address).min().unwrap_or(0).max(1);
            let high = elf.loads().map(|it| it.address.saturating_add(it.memory_size)).max();
            let size = high.unwrap_or(0).saturating_add(MARGIN).saturating_sub(low);
            let mut words = Vec::new();
            for range in self.data_ranges(elf) {
                let bytes = elf.bytes(range.clone()).unwrap_or_default();
                for (offset, word) in bytes.windows(8).enumerate() {
                    let value = u64::from_le_bytes(word.try_into().unwrap_or_default());
                    if value.wrapping_sub(low) < size {
                        words.push((range.start + offset as u64, value));
                    }
                }
            }
            words.sort_unstable();
            words
        })
    }
}
