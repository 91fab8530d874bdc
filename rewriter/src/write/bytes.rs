//! Little-endian fields, and a file made of pieces so that large sections are never copied.

use std::borrow::Cow;
use std::io::{self, Read, Write};

/// Appends integers to a `Vec<u8>` in little-endian order, each at the width of its type.
macro_rules! push {
    ($bytes:expr, $($value:expr),+ $(,)?) => {{
        $($bytes.extend_from_slice(&$value.to_le_bytes());)+
    }};
}
pub(super) use push;

/// The four bytes at `offset`.
pub(super) fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_le_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// The eight bytes at `offset`.
pub(super) fn u64_at(bytes: &[u8], offset: usize) -> Option<u64> {
    Some(u64::from_le_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// Overwrites bytes that the caller knows to exist.
pub(super) fn put(bytes: &mut [u8], offset: usize, value: &[u8]) {
    bytes[offset..offset + value.len()].copy_from_slice(value);
}

/// An offset, and the eight bytes that replace those there.
pub(super) type Edit = (usize, u64);

/// Applies edits that lie inside `bytes`.
pub(super) fn edited(bytes: Cow<[u8]>, edits: &[Edit]) -> Vec<u8> {
    let mut bytes = bytes.into_owned();
    edits.iter().for_each(|(at, word)| put(&mut bytes, *at, &word.to_le_bytes()));
    bytes
}

/// A file's content.
#[derive(Debug, Default)]
pub struct FileBytes<'a> {
    /// Disjoint pieces in file order, each with its offset. Zeros lie between them.
    pieces: Vec<(u64, Cow<'a, [u8]>)>,
}

impl<'a> FileBytes<'a> {
    /// The size in bytes.
    pub fn size(&self) -> u64 {
        self.pieces.last().map_or(0, |(offset, bytes)| offset + bytes.len() as u64)
    }

    /// Writes all of it.
    pub fn write_to(&self, writer: &mut dyn Write) -> io::Result<()> {
        let mut end = 0;
        for (offset, bytes) in &self.pieces {
            io::copy(&mut io::repeat(0).take(offset - end), writer)?;
            writer.write_all(bytes)?;
            end = offset + bytes.len() as u64;
        }
        Ok(())
    }

    /// A contiguous copy.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut all = vec![0; self.size() as usize];
        for (offset, bytes) in &self.pieces {
            put(&mut all, *offset as usize, bytes);
        }
        all
    }

    /// Stores bytes inside the first piece, or else at or after the end.
    pub(super) fn place(&mut self, offset: u64, bytes: Cow<'a, [u8]>) {
        if offset >= self.size() {
            self.pieces.push((offset, bytes));
        } else if !bytes.is_empty() {
            put(self.pieces[0].1.to_mut(), offset as usize, &bytes);
        }
    }

    /// Like [`Self::append`], with sorted `edits` applied and the rest left uncopied.
    pub(super) fn append_edited(&mut self, align: u64, bytes: &'a [u8], edits: &[Edit]) -> u64 {
        let (offset, mut done) = (self.append(align, Cow::default()), 0);
        for &(at, word) in edits {
            if let Some(unchanged) = bytes.get(done..at) {
                self.append(1, unchanged.into());
                self.append(1, word.to_le_bytes().to_vec().into());
                done = at + 8;
            }
        }
        self.append(1, bytes[done..].into());
        offset
    }

    /// Stores bytes at the next multiple of `align`, and returns their offset.
    pub(super) fn append(&mut self, align: u64, bytes: Cow<'a, [u8]>) -> u64 {
        let offset = self.size().next_multiple_of(align.max(1));
        self.pieces.push((offset, bytes));
        offset
    }
}

impl<'a> From<&'a [u8]> for FileBytes<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self { pieces: vec![(0, bytes.into())] }
    }
}

impl From<Vec<u8>> for FileBytes<'_> {
    fn from(bytes: Vec<u8>) -> Self {
        Self { pieces: vec![(0, bytes.into())] }
    }
}
