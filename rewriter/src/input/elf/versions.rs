//! Which library a versioned import is expected from.

use std::ffi::CStr;

use super::Elf;
use super::consts::{DT_STRTAB, DT_VERNEED, DT_VERSYM};

impl Elf<'_> {
    /// The soname that `.gnu.version_r` gives for the dynamic symbol at `index`, if it has a version.
    pub fn version_source(&self, index: u32) -> Option<&[u8]> {
        let word =
            |at: u64| Some(u64::from(u32::from_le_bytes(*self.bytes_from(at)?.first_chunk()?)));
        let half =
            |at: u64| Some(u16::from_le_bytes(*self.bytes_from(at)?.first_chunk()?) & 0x7fff);
        // The offsets below are those of Elf64_Verneed and Elf64_Vernaux. Both end in a distance to the next.
        let chain = |first| {
            let next = |&entry: &u64| {
                entry.checked_add(word(entry.checked_add(12)?).filter(|&it| it != 0)?)
            };
            std::iter::successors(first, next).take(u16::MAX.into())
        };
        let version = half(self.dynamic_value(DT_VERSYM)?.checked_add(2 * u64::from(index))?)?;
        let field = |entry: u64, offset| word(entry.checked_add(offset)?);
        let mut files = chain(self.dynamic_value(DT_VERNEED)).take(self.needed.len());
        let file = files.find(|&file| {
            let mut versions = chain(field(file, 8).and_then(|it| file.checked_add(it)));
            versions.any(|it| it.checked_add(6).and_then(half) == Some(version))
        })?;
        let name = self.bytes_from(self.dynamic_value(DT_STRTAB)?.checked_add(field(file, 4)?)?)?;
        Some(CStr::from_bytes_until_nul(name).ok()?.to_bytes())
    }
}
