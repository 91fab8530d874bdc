//! Reads unwind tables: to find a library's functions, and the callers of a denied access.

use core::ops::Range;

use super::rules;
use super::rules::{RETURN_ADDRESS, RSP, Rules};
use crate::objects::object::Object;

/// The start of every linker's `.eh_frame_hdr`: the version, and how its three fields are encoded.
const INDEX_FORMAT: [u8; 4] = [1, 0x1b, 0x03, 0x3b];

/// An object's sorted table of frame descriptions.
pub struct FrameIndex {
    /// What the entries are relative to.
    base: usize,
    /// The start of the code, and its description.
    entries: &'static [[i32; 2]],
    frames: &'static [u8],
}

impl FrameIndex {
    /// The index of `object`, if it has one.
    pub fn of(object: &Object) -> Option<Self> {
        let bytes = object.unwind_index().filter(|bytes| bytes.starts_with(&INDEX_FORMAT))?;
        let field = |offset: usize| Some(i32::from_le_bytes(*bytes.get(offset..)?.first_chunk()?));
        let base = bytes.as_ptr() as usize;
        let frames = object.bytes_from((base + 4).wrapping_add_signed(field(4)? as isize))?;
        // SAFETY: any bytes are valid integers.
        let entries =
            unsafe { bytes.get(12..)?.align_to::<[i32; 2]>().1 }.get(..field(8)? as usize)?;
        Some(Self { base, entries, frames })
    }

    /// How many pieces of code it describes.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// The start and the description of the last piece of code that starts at or before `address`.
    fn entry(&self, address: usize) -> Option<[usize; 2]> {
        let absolute = |offset: i32| self.base.wrapping_add_signed(offset as isize);
        let index =
            self.entries.partition_point(|entry| absolute(entry[0]) <= address).checked_sub(1)?;
        Some(self.entries[index].map(absolute))
    }

    /// How to find the caller of the code at `address`.
    pub fn rules(&self, address: usize) -> Option<Rules> {
        let [start, description] = self.entry(address)?;
        let offset = description.checked_sub(self.frames.as_ptr() as usize)?;
        rules::evaluate(self.frames, offset, address - start)
    }

    /// The piece of code that holds `address`.
    pub fn code_around(&self, address: usize) -> Option<Range<usize>> {
        let [start, _] = self.entry(address)?;
        Some(start..start + self.rules(start)?.length).filter(|it| it.contains(&address))
    }

    /// The bytes between the stack pointer and the return address at `address`, if that is fixed.
    pub fn frame_size(&self, address: usize) -> Option<usize> {
        let rules = self.rules(address)?;
        let is_plain = rules.base == RSP && rules.saved[RETURN_ADDRESS] == -8 && rules.offset > 8;
        is_plain.then(|| rules.offset as usize - 8)
    }

    /// Whether a function starts at `address`. A cold part starts inside its function's frame.
    pub fn starts_function(&self, address: usize) -> bool {
        let Some([start, description]) = self.entry(address) else { return false };
        let offset = description.wrapping_sub(self.frames.as_ptr() as usize);
        start == address
            && (rules::opens_as_usual(self.frames, offset) == Some(true)
                || self.rules(address).is_some_and(|rules| (rules.base, rules.offset) == (RSP, 8)))
    }
}
