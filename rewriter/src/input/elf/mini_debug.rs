//! MiniDebugInfo: a small ELF file with a symbol table, packed with xz into `.gnu_debugdata`.

use std::io::{Read, Write};

use lzma_rust2::{XzOptions, XzReader, XzWriter};

use super::Elf;

/// The section's name.
pub const SECTION: &str = ".gnu_debugdata";
/// A symbol table that unpacks to more than this is taken for damage.
const SIZE_LIMIT: u64 = 256 << 20;

/// The file in that section of `elf`, if it has one that can be unpacked.
pub fn unpack(elf: &Elf) -> Option<Vec<u8>> {
    let (packed, mut file) = (elf.section_bytes(elf.section(SECTION)?), Vec::new());
    let size = XzReader::new(packed, false).take(SIZE_LIMIT).read_to_end(&mut file).ok()?;
    ((size as u64) < SIZE_LIMIT).then_some(file)
}

/// The section's content for `file`.
pub fn pack(file: &[u8]) -> std::io::Result<Vec<u8>> {
    let mut writer = XzWriter::new(Vec::new(), XzOptions::with_preset(2))?;
    writer.write_all(file)?;
    writer.finish()
}
