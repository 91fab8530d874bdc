//! Size classes. A block's *chunk* is its class's size, and ends in the block's tag.

/// Chunks up to this size have a class for each size, and larger ones eight for each doubling.
const EXACT_UP_TO: usize = 1024 + SPARE;
/// Programs ask for powers of two, so classes lie this far above them, to leave room for the tag.
const SPARE: usize = 64;
const STEP: usize = 16;
/// The bytes of a tag.
pub const TAG_SIZE: usize = 2;
/// The largest block that has a class.
pub const LARGEST: usize = (32 << 10) + SPARE - TAG_SIZE;
/// One more than the highest class. Class 0 is none.
pub const COUNT: usize = of(LARGEST) + 1;

/// The class that holds `size` bytes, which are at most [`LARGEST`].
#[inline(always)]
pub const fn of(size: usize) -> usize {
    if size <= EXACT_UP_TO - TAG_SIZE {
        return (size + TAG_SIZE).div_ceil(STEP);
    }
    let last = size + TAG_SIZE - SPARE - 1;
    let bits = last.ilog2() as usize;
    EXACT_UP_TO / STEP + 1 + 8 * (bits - 10) + (last >> (bits - 3) & 7)
}

/// The class of a block with this alignment, if it has one. Spans are aligned to more.
pub fn of_aligned(size: usize, alignment: usize) -> Option<usize> {
    let size = size.checked_add(TAG_SIZE)?.checked_next_multiple_of(alignment)? - TAG_SIZE;
    (size <= LARGEST).then(|| of(size)).filter(|&class| chunk(class).is_multiple_of(alignment))
}

/// The size of a class's chunks.
#[inline(always)]
pub fn chunk(class: usize) -> usize {
    static CHUNKS: [u16; 128] = {
        let (mut chunks, mut size) = ([0; 128], STEP);
        while size <= LARGEST + TAG_SIZE {
            chunks[of(size - TAG_SIZE)] = size as u16;
            size += STEP;
        }
        chunks
    };
    CHUNKS[class % CHUNKS.len()].into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_gets_the_smallest_class_that_holds_it() {
        for size in 0..=LARGEST {
            let class = of(size);
            assert!(
                chunk(class - 1) < size + TAG_SIZE && size + TAG_SIZE <= chunk(class),
                "{size}"
            );
            assert!(chunk(class) <= size + size / 8 + STEP + TAG_SIZE);
            for alignment in [16, 64, 512, 4096] {
                let fits = |class| {
                    chunk(class) >= size + TAG_SIZE && chunk(class).is_multiple_of(alignment)
                };
                assert!(of_aligned(size, alignment).is_none_or(fits));
            }
        }
        assert_eq!(of_aligned(usize::MAX, 16), None);
    }
}
