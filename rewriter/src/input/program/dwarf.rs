//! Every DWARF unit of a program in one list, so that a reference can be followed anywhere.
//!
//! Entries refer to one another across units (link-time optimisation), across files (dwz) and by
//! signature (type units), and a split unit's lines and addresses stay with its skeleton. This
//! file hides those differences behind [`Die`] and [`Entry`].

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result};
use gimli::{AttributeValue, DwAt, DwTag, SectionId, UnitOffset, UnitType};
use rayon::prelude::*;

use super::files::DwarfFiles;
use super::outline::Outline;

/// The bytes of a section.
pub type Slice<'a> = gimli::EndianSlice<'a, gimli::LittleEndian>;
type Dwarf<'a> = gimli::Dwarf<Slice<'a>>;

/// How many references are followed in a row, or scopes nested. It ends cycles in damaged input.
pub const DEPTH_LIMIT: usize = 64;

/// The place of a debugging information entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Die {
    /// An index into [`Units::list`].
    pub unit: u32,
    /// The offset in that unit.
    pub offset: u32,
}

self_cell::self_cell!(
    /// The debug sections together with the units that borrow from them.
    pub struct Debug {
        owner: DwarfFiles,
        #[covariant]
        dependent: Units,
    }
);

impl Debug {
    /// Parses and outlines every unit.
    pub fn parse(files: DwarfFiles) -> Result<Self> {
        Self::try_new(files, |files| Units::parse(files))
    }

    /// The units.
    pub fn units(&self) -> &Units<'_> {
        self.borrow_dependent()
    }
}

/// All units of all files.
pub struct Units<'a> {
    /// The units: the main file's first, in order.
    pub list: Vec<DwarfUnit<'a>>,
    /// What each unit defines, in the same order.
    pub outlines: Vec<Outline>,
    /// The main file, which holds every line table.
    pub main: Arc<Dwarf<'a>>,
    /// Each `.debug_info` unit's file and offset with its index, sorted.
    starts: Vec<(FileId, usize, u32)>,
    signatures: HashMap<u64, Die>,
}

/// Names a space of `.debug_info` offsets.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum FileId {
    Main,
    Supplement,
    Split(usize),
}

/// One unit with the sections that it is read from.
pub struct DwarfUnit<'a> {
    /// Its file's sections.
    pub dwarf: Arc<Dwarf<'a>>,
    /// The unit.
    pub unit: gimli::Unit<Slice<'a>, usize>,
    file: FileId,
}

impl<'a> DwarfUnit<'a> {
    fn parse_all(dwarf: &Arc<Dwarf<'a>>, file: FileId) -> Result<Vec<Self>> {
        let headers = dwarf.units().chain(dwarf.type_units());
        let headers = headers.collect::<gimli::Result<Vec<_>>>().context("a unit header")?;
        // Thousands of units may share one table of abbreviations.
        let mut offsets: Vec<_> =
            headers.iter().map(|header| header.debug_abbrev_offset().0).collect();
        offsets.sort_unstable();
        offsets.dedup();
        let table = |&offset| dwarf.debug_abbrev.abbreviations(gimli::DebugAbbrevOffset(offset));
        let tables: Vec<_> = offsets.par_iter().map(|offset| table(offset).map(Arc::new)).collect();
        let units: Vec<_> = (headers.into_par_iter())
            .map(|header| {
                let place = header.offset().0;
                anyhow::ensure!(
                    u32::try_from(header.length_including_self()).is_ok(),
                    "a unit exceeds 4 GiB"
                );
                let table =
                    offsets.partition_point(|&known| known < header.debug_abbrev_offset().0);
                let unit = (tables[table].clone())
                    .and_then(|table| gimli::Unit::new_with_abbreviations(dwarf, header, table))
                    .with_context(|| format!("the unit at {place:#x}"))?;
                Ok(Self { dwarf: Arc::clone(dwarf), unit, file })
            })
            .collect();
        units.into_iter().collect()
    }

    /// Whether its line table is in the main file, as a split unit's is.
    pub fn is_split(&self) -> bool {
        matches!(self.file, FileId::Split(_))
    }
}

impl<'a> Units<'a> {
    fn parse(files: &'a DwarfFiles) -> Result<Self> {
        let mut main = files.main.dwarf()?;
        main.sup = files.supplement.as_ref().map(|file| file.dwarf()).transpose()?.map(Arc::new);
        let main = Arc::new(main);
        let package = files.package.as_ref().map(|file| file.package()).transpose()?;

        let mut list = Vec::new();
        for (index, skeleton) in DwarfUnit::parse_all(&main, FileId::Main)?.into_iter().enumerate()
        {
            let split = match (skeleton.unit.dwo_id, &package) {
                (Some(id), _) if files.split.contains_key(&id.0) => {
                    let mut dwarf = files.split[&id.0].dwarf()?;
                    dwarf.make_dwo(&main);
                    Some(dwarf)
                }
                (Some(id), Some(package)) => package.find_cu(id, &main)?,
                _ => None,
            };
            let Some(split) = split else {
                list.push(skeleton);
                continue;
            };
            for mut half in DwarfUnit::parse_all(&Arc::new(split), FileId::Split(index))? {
                if half.unit.dwo_id == skeleton.unit.dwo_id {
                    half.unit.copy_relocated_attributes(&skeleton.unit);
                    half.unit.comp_dir = skeleton.unit.comp_dir;
                    half.unit.line_program.clone_from(&skeleton.unit.line_program);
                } else if half.unit.dwo_id.is_some() {
                    continue;
                }
                list.push(half);
            }
        }
        if let Some(package) = &package {
            for row in 1..=package.tu_index.unit_count() {
                let types = Arc::new(package.tu_sections(row, &main)?);
                list.extend(DwarfUnit::parse_all(
                    &types,
                    FileId::Split(usize::MAX - row as usize),
                )?);
            }
        }
        if let Some(supplement) = &main.sup {
            list.extend(DwarfUnit::parse_all(supplement, FileId::Supplement)?);
        }

        let (mut starts, mut signatures) = (Vec::new(), HashMap::new());
        for (index, DwarfUnit { unit, file, .. }) in (0..).zip(&list) {
            if unit.header.section() == SectionId::DebugInfo {
                starts.push((*file, unit.header.offset().0, index));
            }
            if let UnitType::Type { type_signature, type_offset }
            | UnitType::SplitType { type_signature, type_offset } = unit.header.type_()
            {
                let die = Die { unit: index, offset: type_offset.0 as u32 };
                signatures.entry(type_signature.0).or_insert(die);
            }
        }
        starts.sort_unstable();
        let mut units = Self { list, outlines: Vec::new(), main, starts, signatures };
        units.outlines = units.each(|index| Outline::scan(&units, index))?;
        Ok(units)
    }

    /// Runs `job` on every unit in parallel. Of several errors, the first unit's is returned.
    pub fn each<T: Send>(&self, job: impl Fn(u32) -> Result<T> + Sync) -> Result<Vec<T>> {
        let results: Vec<_> = (0..self.list.len() as u32).into_par_iter().map(&job).collect();
        (results.into_iter().zip(&self.list))
            .map(|(result, DwarfUnit { unit, .. })| {
                result.with_context(|| format!("the unit at {:#x}", unit.header.offset().0))
            })
            .collect()
    }

    /// The entry that an attribute of `unit` refers to.
    pub fn follow(&self, unit: u32, value: AttributeValue<Slice<'a>>) -> Option<Die> {
        let (file, offset) = match value {
            AttributeValue::UnitRef(offset) => {
                return Some(Die { unit, offset: offset.0.try_into().ok()? });
            }
            AttributeValue::DebugTypesRef(id) => return self.signatures.get(&id.0).copied(),
            AttributeValue::DebugInfoRef(offset) => (self.list[unit as usize].file, offset.0),
            AttributeValue::DebugInfoRefSup(offset) => (FileId::Supplement, offset.0),
            _ => return None,
        };
        let after = self.starts.partition_point(|start| (start.0, start.1) <= (file, offset));
        let (_, start, unit) = *self.starts[..after].last().filter(|start| start.0 == file)?;
        Some(Die { unit, offset: (offset - start).try_into().ok()? })
    }

    /// Reads one entry.
    pub fn entry(&self, die: Die) -> gimli::Result<Entry<'_, 'a>> {
        let raw = self.list[die.unit as usize].unit.entry(UnitOffset(die.offset as usize))?;
        Ok(Entry { units: self, die, raw })
    }

    /// A unit's own entry.
    pub fn root(&self, unit: u32) -> gimli::Result<Entry<'_, 'a>> {
        let offset = self.list[unit as usize].unit.header.root_offset().0 as u32;
        self.entry(Die { unit, offset })
    }
}

/// An entry with its attributes.
pub struct Entry<'u, 'a> {
    units: &'u Units<'a>,
    /// Where it is.
    pub die: Die,
    raw: gimli::DebuggingInformationEntry<Slice<'a>>,
}

impl<'u, 'a> Entry<'u, 'a> {
    fn home(&self) -> &'u DwarfUnit<'a> {
        &self.units.list[self.die.unit as usize]
    }

    /// What kind of entry it is.
    pub fn tag(&self) -> DwTag {
        self.raw.tag()
    }

    /// Whether it has this attribute.
    pub fn has(&self, name: DwAt) -> bool {
        self.raw.has_attr(name)
    }

    /// An attribute that is a flag.
    pub fn flag(&self, name: DwAt) -> bool {
        matches!(self.raw.attr_value_raw(name), Some(AttributeValue::Flag(true)))
    }

    /// An attribute that is a non-negative constant.
    pub fn number(&self, name: DwAt) -> Option<u64> {
        self.raw.attr(name)?.udata_value()
    }

    /// An attribute that is a string.
    pub fn string(&self, name: DwAt) -> Option<Cow<'a, str>> {
        let DwarfUnit { dwarf, unit, .. } = self.home();
        dwarf.attr_string(unit, self.raw.attr_value_raw(name)?).ok().map(text)
    }

    /// An attribute that is an address.
    pub fn address(&self, name: DwAt) -> Option<u64> {
        let DwarfUnit { dwarf, unit, .. } = self.home();
        dwarf.attr_address(unit, self.raw.attr_value(name)?).ok()?
    }

    /// An attribute that refers to another entry.
    pub fn reference(&self, name: DwAt) -> Option<Die> {
        self.units.follow(self.die.unit, self.raw.attr_value_raw(name)?)
    }

    /// The entry that this one is an instance or the definition of.
    pub fn origin(&self) -> Option<Die> {
        let links =
            [gimli::DW_AT_abstract_origin, gimli::DW_AT_specification, gimli::DW_AT_signature];
        links.into_iter().find_map(|link| self.reference(link))
    }

    /// The code that it covers, in the order listed.
    pub fn ranges(&self) -> gimli::Result<Vec<Range<u64>>> {
        let DwarfUnit { dwarf, unit, .. } = self.home();
        // Linkers mark discarded code with an address so high that adding its size overflows.
        if self
            .address(gimli::DW_AT_low_pc)
            .is_some_and(|start| start >= crate::input::elf::ADDRESS_LIMIT)
        {
            return Ok(Vec::new());
        }
        let mut ranges = Vec::new();
        for range in dwarf.die_ranges(unit, &self.raw)? {
            let gimli::Range { begin, end } = range?;
            ranges.extend((begin < end).then_some(begin..end));
        }
        Ok(ranges)
    }

    /// Its direct children.
    pub fn children(&self) -> gimli::Result<Vec<Self>> {
        let mut tree = self.home().unit.entries_tree(Some(self.raw.offset()))?;
        let mut nodes = tree.root()?.children();
        let mut children = Vec::new();
        while let Some(node) = nodes.next()? {
            let raw = node.entry().clone();
            let die = Die { unit: self.die.unit, offset: raw.offset().0 as u32 };
            children.push(Self { units: self.units, die, raw });
        }
        Ok(children)
    }
}

/// A DWARF string as text.
pub fn text(bytes: Slice<'_>) -> Cow<'_, str> {
    match std::str::from_utf8(bytes.slice()) {
        Ok(valid) => Cow::Borrowed(valid),
        Err(_) => String::from_utf8_lossy(bytes.slice()),
    }
}
