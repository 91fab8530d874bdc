//! The output's section table while it is being edited, and its encoding.

use std::borrow::Cow;
use std::ops::{Index, IndexMut, Range};

use super::bytes::{Edit, FileBytes, edited, push};
use crate::input::elf::consts::*;
use crate::input::elf::{Elf, Section};

/// A section's position in a [`SectionTable`]. For the input's sections it is their old index,
/// and `link` and `info` fields hold these until the table is written.
pub(super) type SectionId = usize;

/// One section of the output.
pub(super) struct Entry<'a> {
    pub header: Section<'a>,
    /// The bytes to write; none if the image already holds them, or for `SHT_NOBITS`.
    pub content: Option<Cow<'a, [u8]>>,
    /// Changes to `content` that wait until it is written, for a section that is not loaded.
    pub edits: Vec<Edit>,
    /// Bytes that follow `content`, and wait likewise. The header's size includes them.
    pub tail: Vec<u8>,
    pub is_removed: bool,
}

impl Entry<'_> {
    pub fn is_allocated(&self) -> bool {
        self.header.flags & SHF_ALLOC != 0
    }
}

/// Every section of one output file.
pub(super) struct SectionTable<'a> {
    entries: Vec<Entry<'a>>,
    /// The section that holds the section names.
    names: SectionId,
}

impl<'a> Index<SectionId> for SectionTable<'a> {
    type Output = Entry<'a>;

    fn index(&self, id: SectionId) -> &Entry<'a> {
        &self.entries[id]
    }
}

impl<'a> IndexMut<SectionId> for SectionTable<'a> {
    fn index_mut(&mut self, id: SectionId) -> &mut Entry<'a> {
        &mut self.entries[id]
    }
}

/// A header for a new section.
pub(super) fn header(
    name: &str,
    kind: u32,
    flags: u64,
    at: Range<u64>,
    align: u64,
) -> Section<'static> {
    Section {
        name: name.to_owned().into(),
        kind,
        flags,
        address: at.start,
        offset: 0,
        size: at.end - at.start,
        link: 0,
        info: 0,
        align,
        entry_size: 0,
    }
}

impl<'a> SectionTable<'a> {
    /// Starts from a file's sections.
    pub fn new(elf: &Elf<'a>) -> Self {
        let entry = |section: &Section<'a>| {
            let is_allocated = section.flags & SHF_ALLOC != 0;
            Entry {
                header: section.clone(),
                content: (!is_allocated && section.has_bytes())
                    .then(|| elf.section_bytes(section).into()),
                edits: Vec::new(),
                tail: Vec::new(),
                // What --emit-relocs kept is no longer true, and would mislead an optimiser.
                is_removed: !is_allocated && matches!(section.kind, SHT_RELA | SHT_REL),
            }
        };
        let mut entries: Vec<_> = elf.sections.iter().map(entry).collect();
        let null = header("", SHT_NULL, 0, 0..0, 0);
        entries[0] = Entry {
            header: null,
            content: None,
            edits: Vec::new(),
            tail: Vec::new(),
            is_removed: false,
        };
        Self { entries, names: elf.section_names }
    }

    pub fn add(&mut self, header: Section<'a>, content: Option<Vec<u8>>) -> SectionId {
        self.entries.push(Entry {
            header,
            content: None,
            edits: Vec::new(),
            tail: Vec::new(),
            is_removed: false,
        });
        let id = self.entries.len() - 1;
        if let Some(content) = content {
            self.replace(id, content);
        }
        id
    }

    /// Sets a section's content, and its size to match.
    pub fn replace(&mut self, id: SectionId, content: Vec<u8>) {
        self[id].header.size = content.len() as u64;
        self[id].content = Some(content.into());
    }

    /// The sections that will be written, without the null one.
    pub fn iter(&self) -> impl Iterator<Item = (SectionId, &Entry<'a>)> {
        self.entries.iter().enumerate().skip(1).filter(|(_, entry)| !entry.is_removed)
    }

    pub fn find(&self, wanted: impl Fn(&Section) -> bool) -> Option<SectionId> {
        self.iter().find(|(_, entry)| wanted(&entry.header)).map(|(id, _)| id)
    }

    /// The order of the output: loaded sections by address, then the rest as they come.
    pub fn order(&self) -> Vec<SectionId> {
        let mut keyed = Vec::new();
        let mut following = u64::MAX;
        for (id, entry) in self.iter().collect::<Vec<_>>().into_iter().rev() {
            // `.tbss` overlaps the sections after it, and must stay next to `.tdata`.
            let is_tbss = entry.header.flags & SHF_TLS != 0 && !entry.header.has_bytes();
            let address = entry.header.address.min(if is_tbss { following } else { u64::MAX });
            if entry.is_allocated() && entry.content.is_none() {
                following = address;
            }
            keyed.push((if entry.is_allocated() { address } else { u64::MAX }, id));
        }
        keyed.sort_unstable();
        std::iter::once(0).chain(keyed.into_iter().map(|(_, id)| id)).collect()
    }

    /// Each section's index in the output, or none if it was removed.
    pub fn numbers(&self) -> Vec<Option<u16>> {
        let mut numbers = vec![None; self.entries.len()];
        for (number, id) in self.order().into_iter().enumerate() {
            numbers[id] = Some(number as u16);
        }
        numbers
    }

    /// Completes `file`, which starts with an ELF header: stores the loaded sections at their
    /// offsets, then appends the other sections and the table itself.
    ///
    /// `old` is the file that the start of `file` was copied from, if any.
    pub fn write(mut self, file: &mut FileBytes<'a>, old: Option<&Elf>) {
        let (order, numbers) = (self.order(), self.numbers());
        let name_offsets = self.store_names(&order);
        let copied = file.size();
        let mut loaded: Vec<_> = order.iter().filter(|&&id| self[id].is_allocated()).collect();
        loaded.sort_by_key(|&&id| self[id].header.offset);
        for &id in loaded {
            if let Some(content) = self[id].content.take() {
                file.place(self[id].header.offset, content);
            }
        }
        for &id in &order[1..] {
            let Entry { header, content, edits, tail, .. } = &mut self.entries[id];
            if header.flags & SHF_ALLOC != 0 {
                continue;
            }
            let content = content.take().unwrap_or_default();
            // Tools such as patchelf put segments behind these sections.
            let old = old.and_then(|old| old.sections.get(id));
            if old.is_some_and(|old| old.offset + old.size <= copied && old.size == header.size) {
                file.place(header.offset, edited(content, edits).into());
            } else if let Cow::Borrowed(bytes) = content {
                header.offset = file.append_edited(header.align.min(PAGE), bytes, edits);
                file.append(1, std::mem::take(tail).into());
            } else {
                header.offset = file.append(header.align.min(PAGE), content);
            }
        }

        let number = |id: u32| numbers.get(id as usize).copied().flatten().map_or(0, u32::from);
        let mut table = Vec::new();
        for (&id, name) in order.iter().zip(name_offsets) {
            let it = &self[id].header;
            let info_is_section = it.flags & SHF_INFO_LINK != 0 || it.kind == SHT_RELA;
            let info = if info_is_section { number(it.info) } else { it.info };
            push!(table, name, it.kind, it.flags, it.address, it.offset, it.size);
            push!(table, number(it.link), info, it.align, it.entry_size);
        }
        let offset = file.append(8, table.into());
        file.place(0x28, offset.to_le_bytes().to_vec().into());
        let mut counts = Vec::new();
        push!(counts, order.len() as u16, number(self.names as u32) as u16);
        file.place(0x3c, counts.into());
    }

    /// Fills the section of names, and returns the offset of each name.
    fn store_names(&mut self, order: &[SectionId]) -> Vec<u32> {
        let names = self.names;
        let is_shared = self.iter().any(|(_, entry)| entry.header.link as usize == names);
        let kept = self[names].content.take().filter(|_| is_shared);
        let mut strings = kept.map_or(vec![0], Cow::into_owned);
        let mut store = |&id: &SectionId| {
            let name = self[id].header.name.as_bytes();
            if name.is_empty() {
                return 0;
            }
            strings.extend([name, b"\0"].concat());
            (strings.len() - name.len() - 1) as u32
        };
        let offsets = order.iter().map(&mut store).collect();
        self.replace(names, strings);
        offsets
    }
}
