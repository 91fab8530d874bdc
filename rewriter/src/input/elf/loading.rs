//! Decodes what the loader acts on, and refuses programs that cannot be protected.

use anyhow::{Context, Result, bail, ensure};
use object::LittleEndian as LE;
use object::elf::{Dyn64, Rela64};

use super::consts::*;
use super::parse::{DAMAGED, Names, symbols};
use super::{Elf, Relocation};

const STATIC: &str = "statically linked, so the runtime cannot be loaded into it; \
                      link it without -static or -static-pie";

/// Fills in the dynamic entries, symbols and relocations.
pub(super) fn decode(elf: &mut Elf) -> Result<()> {
    check_segments(elf)?;
    elf.dynamic = dynamic_entries(elf)?;
    let has_interpreter = elf.segment(PT_INTERP).is_some();
    elf.is_executable |= elf.dynamic_value(DT_FLAGS_1).unwrap_or(0) & DF_1_PIE != 0
        || (has_interpreter && elf.dynamic_value(DT_SONAME).is_none());
    ensure!(has_interpreter || !elf.is_executable, STATIC);
    check_sections(elf)?;
    elf.dynamic_symbols = symbols(elf, SHT_DYNSYM)?;
    elf.needed = needed_libraries(elf)?;
    check_is_unprotected(elf)?;
    check_is_glibc(elf)?;
    check_can_load_runtime(elf)?;
    elf.relocations = relocations(elf)?;
    Ok(())
}

fn check_segments(elf: &Elf) -> Result<()> {
    // A debug file keeps the program's headers but none of its code.
    ensure!(
        elf.section(".text").is_none_or(|text| text.has_bytes()),
        "a separate debug file; name the program itself, and give this one to --debug-file"
    );
    let mut end = 0;
    for (index, segment) in elf.segments.iter().enumerate() {
        ensure!(
            segment.file_size == 0 || segment.offset + segment.file_size <= elf.data.len() as u64,
            "segment {index} ends past the end of the file: {DAMAGED}"
        );
        if segment.kind == PT_LOAD {
            ensure!(
                segment.address >= end
                    && segment.file_size <= segment.memory_size
                    && segment.offset % PAGE == segment.address % PAGE,
                "segment {index} is misplaced: {DAMAGED}"
            );
            end = segment.range().end;
        }
    }
    ensure!(end > 0, "nothing to load: {DAMAGED}");
    Ok(())
}

/// Passes read sections and the loader reads segments, so the two must tell the same story.
fn check_sections(elf: &Elf) -> Result<()> {
    let mut loaded: Vec<_> = elf.sections.iter().filter(|section| section.is_loaded()).collect();
    loaded.sort_by_key(|section| section.address);
    let mut end = 0;
    for section in loaded {
        let agrees = elf.load_at(section.address).is_some_and(|segment| {
            let start = section.address - segment.address;
            if section.has_bytes() {
                start + section.size <= segment.file_size
                    && segment.offset + start == section.offset
            } else {
                start + section.size <= segment.memory_size
            }
        });
        ensure!(
            agrees && section.address >= end,
            "section {:?} disagrees with the program headers: {DAMAGED}",
            section.name
        );
        end = section.range().end;
    }
    for (tag, kind) in [(DT_SYMTAB, SHT_DYNSYM), (DT_STRTAB, SHT_STRTAB)] {
        let section = elf.dynamic_value(tag).and_then(|address| elf.section_at(address));
        ensure!(
            section.is_some_and(|section| section.kind == kind),
            "the dynamic symbols have no section: {DAMAGED}"
        );
    }
    Ok(())
}

fn dynamic_entries(elf: &Elf) -> Result<Vec<(i64, u64)>> {
    let segment = elf.segment(PT_DYNAMIC).context(STATIC)?;
    let bytes = elf.bytes(segment.address..segment.address + segment.file_size / 16 * 16);
    let raw = bytes.and_then(|bytes| object::slice_from_all_bytes::<Dyn64<LE>>(bytes).ok());
    let raw = raw.with_context(|| format!("the dynamic section cannot be read: {DAMAGED}"))?;
    let entries = raw.iter().map(|entry| (entry.d_tag.get(LE).0, entry.d_val.get(LE)));
    let entries: Vec<_> = entries.take_while(|&(tag, _)| tag != DT_NULL).collect();
    ensure!(entries.len() < raw.len(), "the dynamic section has no end: {DAMAGED}");
    ensure!(entries.len() <= 1 << 16, "the dynamic section is too long: {DAMAGED}");
    Ok(entries)
}

fn needed_libraries<'a>(elf: &Elf<'a>) -> Result<Vec<std::borrow::Cow<'a, str>>> {
    let table = elf.dynamic_value(DT_STRTAB).and_then(|address| elf.bytes_from(address));
    let mut names = Names::new(table.unwrap_or_default());
    let offsets = elf.dynamic.iter().filter(|entry| entry.0 == DT_NEEDED);
    let names = offsets.map(|entry| names.get(entry.1.try_into().ok()?));
    names.collect::<Option<_>>().with_context(|| format!("a library has a bad name: {DAMAGED}"))
}

fn is_runtime(path: &str) -> bool {
    path.rsplit('/').next().is_some_and(|name| {
        ["libpolytope.so", "libpolytope-audit.so"].iter().any(|it| name.starts_with(it))
    })
}

fn check_is_unprotected(elf: &Elf) -> Result<()> {
    ensure!(
        !elf.sections.iter().any(|section| section.name.starts_with(".polytope."))
            && !elf.needed.iter().any(|path| is_runtime(path)),
        "already protected; rewrite the original file, with one policy for all its partitions"
    );
    Ok(())
}

fn check_is_glibc(elf: &Elf) -> Result<()> {
    const WAY_OUT: &str = "only glibc is supported, so link it against glibc";
    if let Some(segment) = elf.segment(PT_INTERP) {
        let bytes = elf.bytes(segment.address..segment.address + segment.file_size);
        let path = Names::new(bytes.unwrap_or_default()).get(0);
        let path = path.with_context(|| format!("the loader's name is unreadable: {DAMAGED}"))?;
        let name = path.rsplit('/').next().unwrap_or_default();
        let is_glibc = ["ld-linux", "ld-2.", "ld-lsb"].iter().any(|start| name.starts_with(start))
            || elf.needed.iter().any(|library| library == "libc.so.6");
        ensure!(is_glibc, "its loader is {path:?}; {WAY_OUT}");
    }
    let is_other_libc = |name: &str| name.starts_with("libc.") && name != "libc.so.6";
    match elf.needed.iter().find(|name| is_other_libc(name)) {
        Some(name) => bail!("its C library is {name:?}; {WAY_OUT}"),
        None => Ok(()),
    }
}

/// Refuses what the runtime itself rests on, and what competes with it for libc's functions.
fn check_can_load_runtime(elf: &Elf) -> Result<()> {
    let table = elf.dynamic_value(DT_STRTAB).and_then(|address| elf.bytes_from(address));
    let offset = elf.dynamic_value(DT_SONAME).and_then(|offset| offset.try_into().ok());
    if let Some(name) = table.zip(offset).and_then(|(table, at)| Names::new(table).get(at)) {
        ensure!(
            !matches!(&*name, "libc.so.6" | "ld-linux-x86-64.so.2") && !is_runtime(&name),
            "{name} is needed to start the protection, so it cannot be protected itself; \
             protect the program that uses it"
        );
    }
    const SANITIZERS: [(&str, &str); 4] = [
        ("__asan_init", "address"),
        ("__lsan_init", "leak"),
        ("__msan_init", "memory"),
        ("__tsan_init", "thread"),
    ];
    // A weak reference only asks whether a sanitizer is there.
    for symbol in elf.dynamic_symbols.iter().filter(|it| it.binding != STB_WEAK) {
        if let Some((_, kind)) = SANITIZERS.iter().find(|it| it.0 == symbol.name) {
            bail!(
                "built with a sanitizer, which takes over the allocator and signals as the \
                 runtime must; build it without -fsanitize={kind}"
            );
        }
    }
    Ok(())
}

fn relocations(elf: &Elf) -> Result<Vec<Relocation>> {
    // DT_ANDROID_REL, DT_ANDROID_RELA, DT_ANDROID_RELR and DT_CREL.
    let foreign = [DT_REL, 0x6000_000f, 0x6000_0011, 0x6fff_e000, 0x4000_0026];
    ensure!(
        foreign.iter().all(|&tag| elf.dynamic_value(tag).is_none()),
        "has relocations in a form that glibc does not read; link it with RELA or RELR"
    );
    let RelocationTables { general, jump_slots, packed } = elf.relocation_tables()?;
    let mut all = general;
    all.extend(jump_slots);
    all.extend(packed);
    all.retain(|entry| entry.kind != R_X86_64_NONE);
    for entry in &all {
        let size = if entry.kind == R_X86_64_COPY { 0 } else { 4 };
        let segment =
            elf.load_at(entry.place).filter(|load| entry.place + size <= load.range().end);
        ensure!(
            segment.is_some() && (entry.symbol as usize) < elf.dynamic_symbols.len(),
            "the relocation at {:#x} is out of range: {DAMAGED}",
            entry.place
        );
    }
    all.sort_by_key(|entry| entry.place);
    Ok(all)
}

/// The dynamic relocations as the file stores them, each table in its own order.
#[derive(Clone, Debug)]
pub struct RelocationTables {
    /// `DT_RELA`.
    pub general: Vec<Relocation>,
    /// `DT_JMPREL`.
    pub jump_slots: Vec<Relocation>,
    /// `DT_RELR`.
    pub packed: Vec<Relocation>,
}

impl Elf<'_> {
    /// Decodes the three relocation tables.
    pub fn relocation_tables(&self) -> Result<RelocationTables> {
        let general = self.table(DT_RELA, DT_RELASZ, 24)?;
        let jump_slots = self.table(DT_JMPREL, DT_PLTRELSZ, 24)?;
        // Some linkers let the first table run on over the second.
        let shared = general.as_ptr_range().end == jump_slots.as_ptr_range().end;
        let own = general.len().saturating_sub(if shared { jump_slots.len() } else { 0 });
        Ok(RelocationTables {
            general: explicit(&general[..own]),
            jump_slots: explicit(jump_slots),
            packed: self.unpack(self.table(DT_RELR, DT_RELRSZ, 8)?)?,
        })
    }

    fn table(&self, start: i64, size: i64, entry_size: u64) -> Result<&[u8]> {
        let (Some(start), Some(size @ 1..)) = (self.dynamic_value(start), self.dynamic_value(size))
        else {
            return Ok(&[]);
        };
        let bytes = start.checked_add(size).and_then(|end| self.bytes(start..end));
        bytes
            .filter(|_| size % entry_size == 0)
            .with_context(|| format!("a relocation table is out of range: {DAMAGED}"))
    }

    /// In RELR, an even word is a place and an odd word is a bitmap of the next 63 places.
    fn unpack(&self, table: &[u8]) -> Result<Vec<Relocation>> {
        let mut entries: Vec<Relocation> = Vec::new();
        let mut next = 0u64;
        for word in table.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)) {
            let (start, bits, span) =
                if word & 1 == 0 { (word, 1, 1) } else { (next, word >> 1, 63) };
            for bit in (0..span).filter(|bit| bits >> bit & 1 != 0) {
                let place = start.saturating_add(bit * 8);
                let stored = self.word(place).filter(|_| entries.len() < self.data.len() / 8);
                let addend = stored.with_context(|| {
                    format!("the packed relocation at {place:#x} is out of range: {DAMAGED}")
                })? as i64;
                entries.push(Relocation { place, kind: R_X86_64_RELATIVE, symbol: 0, addend });
            }
            next = start.saturating_add(span * 8);
        }
        Ok(entries)
    }
}

fn explicit(table: &[u8]) -> Vec<Relocation> {
    let raw = table.chunks_exact(24).filter_map(|raw| object::from_bytes::<Rela64<LE>>(raw).ok());
    let decode = |(raw, _): (&Rela64<LE>, _)| Relocation {
        place: raw.r_offset.get(LE),
        kind: raw.r_info.get(LE) as u32,
        symbol: (raw.r_info.get(LE) >> 32) as u32,
        addend: raw.r_addend.get(LE),
    };
    raw.map(decode).collect()
}
