//! Adds the runtime's name and one undefined symbol to the dynamic symbol tables.
//!
//! `.gnu.hash` covers only a tail of `.dynsym`, in an order of its own. The import goes just
//! before that tail, so the hash chains stay as they are and only indices change.

use anyhow::{Context, Result};
use polytope_abi::ATTACH_SYMBOL;

use super::bytes::{push, u32_at};
use super::sections::{SectionId, SectionTable};
use super::symbols::SYMBOL_SIZE;
use crate::input::elf::Elf;
use crate::input::elf::consts::*;

/// The version index of a symbol that has no version.
const UNVERSIONED: u16 = 1;

/// What the rest of the output must know of the import.
pub(super) struct Import {
    /// `.dynsym`.
    pub table: SectionId,
    /// The index of the new symbol.
    pub symbol: u32,
    /// The offsets of the added libraries' paths in `.dynstr`.
    pub libraries: Vec<u64>,
}

/// Replaces the content of the symbol, string, version and hash sections.
pub(super) fn add(elf: &Elf, sections: &mut SectionTable, paths: &[Vec<u8>]) -> Result<Import> {
    let damaged = |what: &str| format!("{what} does not match .dynsym; link the file again");
    let find = |tag| {
        let address = elf.dynamic_value(tag)?;
        let id = elf.sections.iter().position(|it| it.is_loaded() && it.address == address);
        Some(id.map(|id| (id, elf.section_bytes(&elf.sections[id]))))
    };
    let count = elf.dynamic_symbols.len() as u32;
    let (symbols_id, symbols) = find(DT_SYMTAB)
        .flatten()
        .filter(|(_, bytes)| bytes.len() == count as usize * SYMBOL_SIZE)
        .with_context(|| damaged("DT_SYMTAB"))?;
    let (strings_id, strings) = find(DT_STRTAB).flatten().with_context(|| damaged("DT_STRTAB"))?;

    let mut index = count;
    if let Some(found) = find(DT_GNU_HASH) {
        let shifted = found.and_then(|(id, table)| Some((id, shift_gnu_hash(table, count)?)));
        let (id, (table, first_hashed)) = shifted.with_context(|| damaged(".gnu.hash"))?;
        sections.replace(id, table);
        index = first_hashed;
    }
    if let Some(found) = find(DT_HASH) {
        let grown = found.and_then(|(id, table)| Some((id, grow_hash(table, count, index)?)));
        let (id, table) = grown.with_context(|| damaged(".hash"))?;
        sections.replace(id, table);
    }
    if let Some(found) = find(DT_VERSYM) {
        let found = found.filter(|(_, table)| table.len() >= count as usize * 2);
        let (id, table) = found.with_context(|| damaged(".gnu.version"))?;
        sections.replace(id, inserted(table, index as usize * 2, &UNVERSIONED.to_le_bytes()));
    }

    // GNU ld cannot follow `$ORIGIN`, and would refuse to link a program against a library whose
    // import it cannot find.
    let binding = if elf.is_executable { STB_GLOBAL } else { STB_WEAK };
    let mut symbol = Vec::new();
    push!(symbol, strings.len() as u32, binding << 4 | STT_FUNC, STV_DEFAULT, SHN_UNDEF);
    symbol.resize(SYMBOL_SIZE, 0);
    sections.replace(symbols_id, inserted(symbols, index as usize * SYMBOL_SIZE, &symbol));
    let mut strings = [strings, ATTACH_SYMBOL.as_bytes(), b"\0"].concat();
    let mut libraries = Vec::new();
    for path in paths {
        libraries.push(strings.len() as u64);
        strings.extend(path.iter().chain(b"\0"));
    }
    sections.replace(strings_id, strings);
    Ok(Import { table: symbols_id, symbol: index, libraries })
}

fn inserted(table: &[u8], offset: usize, entry: &[u8]) -> Vec<u8> {
    [&table[..offset], entry, &table[offset..]].concat()
}

fn words(table: &[u8]) -> Vec<u32> {
    table.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word)).collect()
}

fn unwords(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// Makes room for one symbol before the hashed ones, and says at which index.
fn shift_gnu_hash(table: &[u8], count: u32) -> Option<(Vec<u8>, u32)> {
    let (bucket_count, first_hashed) = (u32_at(table, 0)? as usize, u32_at(table, 4)?);
    let buckets_start = 4 + 2 * u32_at(table, 8)? as usize;
    let mut words = words(table);
    let buckets = words.get_mut(buckets_start..buckets_start + bucket_count)?;
    // With nothing to hash, GNU ld gives a first index that means nothing.
    if buckets.iter().all(|&bucket| bucket == 0) {
        words[1] = words[1].checked_add(u32::from(first_hashed == count))?;
        return Some((unwords(&words), count));
    }
    for bucket in buckets.iter_mut().filter(|bucket| **bucket != 0) {
        *bucket = bucket.checked_add(1)?;
    }
    words[1] = first_hashed.checked_add(1)?;
    (1..=count).contains(&first_hashed).then(|| (unwords(&words), first_hashed))
}

/// Inserts the import at `index` into a System V hash table.
fn grow_hash(table: &[u8], count: u32, index: u32) -> Option<Vec<u8>> {
    let bucket_count = u32_at(table, 0).filter(|&buckets| buckets > 0)? as usize;
    let mut words = words(table.get(..4 * (2 + bucket_count + count as usize))?);
    words[1] = count + 1;
    for link in words[2..].iter_mut().filter(|link| **link >= index) {
        *link = link.checked_add(1)?;
    }
    let bucket = 2 + object::elf::hash(ATTACH_SYMBOL.as_bytes()) as usize % bucket_count;
    let old_head = std::mem::replace(&mut words[bucket], index);
    words.insert(2 + bucket_count + index as usize, old_head);
    Some(unwords(&words))
}
