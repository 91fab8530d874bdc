//! Finds the bytes outside gates that would write PKRU if control reached them.
//!
//! x86 can be entered in the middle of an instruction, so WRPKRU and XRSTOR can hide in a
//! displacement or straddle two instructions. Copying the function removes both kinds.

use std::io;
use std::ops::Range;

use anyhow::Result;
use object::LittleEndian;
use object::elf::{FileHeader64, PF_X, PT_LOAD};
use object::read::elf::{FileHeader, ProgramHeader};

use super::FileBytes;
use crate::arch::encode::sequences;
use crate::input::elf::consts::PAGE;

/// The addresses of the sequences in the executable pages of a finished file, apart from `gates`.
///
/// Whole pages are mapped, so the bytes of a neighbouring segment count too.
pub fn stray_sequences(file: &FileBytes, gates: &[u64]) -> Result<Vec<u64>> {
    const ENDIAN: LittleEndian = LittleEndian;
    let start = excerpt(file, 0..size_of::<FileHeader64<LittleEndian>>() as u64)?;
    let header = FileHeader64::<LittleEndian>::parse(&*start)?;
    let table_size = u64::from(header.e_phnum(ENDIAN)) * u64::from(header.e_phentsize(ENDIAN));
    let head = excerpt(file, 0..header.e_phoff(ENDIAN) + table_size)?;
    let mut found = Vec::new();
    for segment in header.program_headers(ENDIAN, &*head)? {
        if segment.p_type(ENDIAN) != PT_LOAD || !segment.p_flags(ENDIAN).contains(PF_X) {
            continue;
        }
        let (offset, size) = segment.file_range(ENDIAN);
        let bytes = excerpt(file, offset - offset % PAGE..(offset + size).next_multiple_of(PAGE))?;
        let offsets = sequences::offsets(&bytes);
        found.extend(offsets.map(|at| segment.p_vaddr(ENDIAN) - offset % PAGE + at as u64));
    }
    found.retain(|address| gates.binary_search(address).is_err());
    Ok(found)
}

fn excerpt(file: &FileBytes, range: Range<u64>) -> io::Result<Vec<u8>> {
    let mut excerpt = Excerpt { range, position: 0, bytes: Vec::new() };
    file.write_to(&mut excerpt)?;
    Ok(excerpt.bytes)
}

/// Keeps one range of what is written to it.
struct Excerpt {
    range: Range<u64>,
    position: u64,
    bytes: Vec<u8>,
}

impl io::Write for Excerpt {
    fn write(&mut self, piece: &[u8]) -> io::Result<usize> {
        let within = |at: u64| at.saturating_sub(self.position).min(piece.len() as u64) as usize;
        self.bytes.extend_from_slice(&piece[within(self.range.start)..within(self.range.end)]);
        self.position += piece.len() as u64;
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
