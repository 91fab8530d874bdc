//! The parameters of imported functions, as far as the input's DWARF declares them.

use std::collections::BTreeMap;

use super::Program;
use super::dwarf::{DEPTH_LIMIT, Die, Units};
use super::types::{is_pointer, is_transparent};

/// An integer or a pointer: a parameter, or a member of what one points to.
#[derive(Clone, Debug, Default)]
pub struct Word {
    /// A member's name.
    pub name: String,
    /// A member's offset.
    pub offset: u64,
    /// Its size in bytes.
    pub width: u64,
    /// What it points to, if it is a pointer to data.
    pub target: Option<Pointee>,
}

/// What a pointer points to.
#[derive(Clone, Debug, Default)]
pub struct Pointee {
    /// Its size, unless it is `void` or only declared.
    pub size: Option<u64>,
    /// Whether it is `void` or a character, and so the first of an unknown number of bytes.
    pub is_bytes: bool,
    /// Whether it is `const`.
    pub is_constant: bool,
    /// Its integer and pointer members, for what a parameter points to.
    pub members: Vec<Word>,
}

impl Program {
    /// The parameters in the integer argument registers of each declared function that `is_wanted`.
    pub fn prototypes(
        &self,
        is_wanted: impl Fn(&str) -> bool + Sync,
    ) -> BTreeMap<String, Vec<Word>> {
        let Some(units) = self.debug.as_ref().map(|it| it.units()) else { return BTreeMap::new() };
        let found = units.each(|unit| {
            let entries = units.root(unit)?.children()?.into_iter();
            let functions = entries.filter(|it| it.tag() == gimli::DW_TAG_subprogram);
            let prototype = |entry: super::dwarf::Entry| {
                let name =
                    entry.string(gimli::DW_AT_linkage_name).or(entry.string(gimli::DW_AT_name))?;
                let parameters = is_wanted(&name).then(|| units.parameters(entry.die))??.list;
                // What follows an aggregate may be in any register.
                let kinds =
                    parameters.into_iter().map_while(|it| it.0).filter(|&it| !is_float(units, it));
                let words = Vec::from_iter(kinds.map_while(|kind| word(units, kind, true)));
                (!words.is_empty()).then(|| (name.into_owned(), words))
            };
            Ok(Vec::from_iter(functions.filter_map(prototype)))
        });
        // A unit may see a structure only as a declaration, so the fullest prototype holds.
        let mut all = Vec::from_iter(found.unwrap_or_default().into_iter().flatten());
        all.sort_by_key(|(_, words)| {
            words.iter().filter_map(|it| it.target.as_ref()?.size).count()
        });
        all.into_iter().collect()
    }
}

fn is_float(units: &Units, kind: Die) -> bool {
    let encoding = units.underlying(kind).and_then(|it| it.number(gimli::DW_AT_encoding));
    encoding == Some(gimli::DW_ATE_float.0.into())
}

fn word(units: &Units, kind: Die, lists_members: bool) -> Option<Word> {
    let (entry, width) = (units.underlying(kind)?, units.size_of(kind).filter(|&it| it <= 8)?);
    if !is_pointer(entry.tag()) {
        let is_number =
            matches!(entry.tag(), gimli::DW_TAG_base_type | gimli::DW_TAG_enumeration_type);
        return is_number.then(|| Word { width, ..Word::default() });
    }
    let inner = entry.reference(gimli::DW_AT_type);
    let target = inner.and_then(|it| units.underlying(it));
    let qualifiers = std::iter::successors(inner.and_then(|it| units.entry(it).ok()), |it| {
        units.entry(it.reference(gimli::DW_AT_type).filter(|_| is_transparent(it.tag()))?).ok()
    });
    let member = |it: super::dwarf::Entry| {
        let name =
            it.string(gimli::DW_AT_name).filter(|_| !it.has(gimli::DW_AT_bit_size))?.into_owned();
        let offset = it.number(gimli::DW_AT_data_member_location)?;
        Some(Word { name, offset, ..word(units, it.reference(gimli::DW_AT_type)?, false)? })
    };
    let children = target.as_ref().filter(|_| lists_members).and_then(|it| it.children().ok());
    let size = inner.and_then(|it| units.size_of(it));
    let pointee = Pointee {
        size,
        is_bytes: target
            .as_ref()
            .is_none_or(|it| it.tag() == gimli::DW_TAG_base_type && size == Some(1)),
        is_constant: qualifiers.take(DEPTH_LIMIT).any(|it| it.tag() == gimli::DW_TAG_const_type),
        members: children.into_iter().flatten().filter_map(member).collect(),
    };
    let is_code = target.is_some_and(|it| it.tag() == gimli::DW_TAG_subroutine_type);
    Some(Word { width, target: (!is_code).then_some(pointee), ..Word::default() })
}
