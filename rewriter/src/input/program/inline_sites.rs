//! Inline sites: where calls were inlined, and what passes between each copy and its host.

use anyhow::{Context, Result};
use gimli::RawRngListEntry::{
    AddressOrOffsetPair, OffsetPair, StartEnd, StartLength, StartxLength,
};

use super::dwarf::{Die, Units};
use super::inlined::CopyReader;
use super::positions::Position;
use super::types::is_pointer;
use super::{FunctionId, InlinedCopy, Program};
use crate::arch::{Register, from_dwarf};

/// An inlined copy, which may have no instruction left.
pub struct InlineSite {
    /// The copy.
    pub copy: InlinedCopy,
    /// The entry of the body that holds it.
    pub host: u64,
    /// Where the call stood that it replaces.
    pub call: Position,
    /// Where the compiler says that a piece of it stood which has no instructions.
    pub traces: Vec<u64>,
    die: Die,
}

impl InlineSite {
    /// What tells it from every other.
    pub fn id(&self) -> (u32, u32) {
        (self.die.unit, self.die.offset)
    }
}

/// Where an argument of a copy is, or a pointer near it.
#[derive(Clone, Copy)]
pub enum Place {
    /// In this register, before the instruction at this address.
    Register(Register, u64),
    /// Where this register was when the host was called.
    AtEntry(Register),
}

/// What a parameter or a result can be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ValueKind {
    /// A number.
    Scalar,
    /// An address.
    Pointer,
    /// Either, or several.
    Aggregate,
}

impl Program {
    /// The copies of the functions that `is_wanted` accepts, each before those inside it.
    pub fn inline_sites(
        &self,
        is_wanted: impl Fn(FunctionId) -> bool + Sync,
    ) -> Result<Vec<InlineSite>> {
        let Some(debug) = &self.debug else { return Ok(Vec::new()) };
        let units = debug.units();
        let by_unit = units.each(|unit| {
            let origins = self.origins[unit as usize].iter().filter(|(_, id)| is_wanted(*id));
            let origins = Vec::from_iter(origins);
            let (mut sites, mut reader) = (Vec::new(), CopyReader::new(self, units, unit));
            let entries = &units.outlines[unit as usize].inlined;
            for entry in entries.iter().filter(|_| !origins.is_empty()) {
                let Ok(index) = origins.binary_search_by_key(&entry.origin, |it| it.0) else {
                    continue;
                };
                let ranges = reader.ranges(entry)?;
                let host = units.entry(Die { unit, offset: entry.host })?.ranges()?;
                let mut traces = traces(units, Die { unit, offset: entry.offset })?;
                traces.retain(|at| {
                    host.iter().any(|range| range.contains(at)) && !self.is_stale(unit, *at)
                });
                let anywhere = ranges.first().map(|range| range.start).or(traces.first().copied());
                if let Some(body) = anywhere.and_then(|address| self.body_at(address)) {
                    let copy =
                        InlinedCopy { function: origins[index].1, depth: entry.depth, ranges };
                    let die = Die { unit, offset: entry.offset };
                    let call = units.entry(die)?;
                    let [line, column] = [gimli::DW_AT_call_line, gimli::DW_AT_call_column]
                        .map(|name| call.number(name).unwrap_or(0));
                    let call = Position { line, column };
                    sites.push(InlineSite { copy, host: body.entry, call, traces, die });
                }
            }
            Ok(sites)
        });
        let by_unit =
            by_unit.context("cannot read the inlined copies in the debug info; rebuild it")?;
        Ok(by_unit.into_iter().flatten().collect())
    }

    /// The places that DWARF gives for a copy's parameters, each with the parameter's kind.
    pub fn arguments_of(&self, site: &InlineSite) -> Vec<(ValueKind, Place)> {
        let Some(units) = self.debug.as_ref().map(|debug| debug.units()) else { return Vec::new() };
        let children = units.entry(site.die).and_then(|it| it.children()).unwrap_or_default();
        let parameters = children.iter().filter(|it| it.tag() == gimli::DW_TAG_formal_parameter);
        let places = |die| {
            let declared = units.describe(die).ok().and_then(|it| it.kind);
            let kind = declared.map_or(ValueKind::Aggregate, |it| kind(units, it));
            places(units, die, site).unwrap_or_default().into_iter().map(move |place| (kind, place))
        };
        parameters.flat_map(|parameter| places(parameter.die)).collect()
    }

    /// What a function returns, if anything.
    pub fn result_kind(&self, id: FunctionId) -> Option<ValueKind> {
        Some(kind(self.debug.as_ref()?.units(), self.function(id).details.kind?))
    }

    /// What a function takes, `this` included.
    pub fn parameter_kinds(&self, id: FunctionId) -> Vec<ValueKind> {
        let found = self.debug.as_ref().zip(self.function(id).details.entry);
        let Some((units, die)) = found.map(|(debug, die)| (debug.units(), die)) else {
            return Vec::new();
        };
        let types = units.parameters(die).unwrap_or_default().list.into_iter();
        types.map(|(it, _)| it.map_or(ValueKind::Aggregate, |it| kind(units, it))).collect()
    }
}

fn kind(units: &Units, die: Die) -> ValueKind {
    match units.underlying(die).map(|it| it.tag()) {
        Some(gimli::DW_TAG_base_type | gimli::DW_TAG_enumeration_type) => ValueKind::Scalar,
        Some(tag) if is_pointer(tag) => ValueKind::Pointer,
        _ => ValueKind::Aggregate,
    }
}

/// The addresses of an entry's empty ranges.
fn traces(units: &Units, die: Die) -> gimli::Result<Vec<u64>> {
    let (home, entry) = (&units.list[die.unit as usize], units.entry(die)?);
    let raw = home.unit.entry(gimli::UnitOffset(die.offset as usize))?;
    let list = raw.attr_value(gimli::DW_AT_ranges).map(|it| home.dwarf.attr_ranges(&home.unit, it));
    let Some(mut list) = list.transpose()?.flatten() else {
        let is_empty = entry.ranges()?.is_empty();
        return Ok(Vec::from_iter(entry.address(gimli::DW_AT_low_pc).filter(|_| is_empty)));
    };
    let mut found = Vec::new();
    while let Some(mut raw) = list.next_raw()? {
        // gimli skips empty ranges, so each is given one byte.
        let is_empty = match &mut raw {
            AddressOrOffsetPair { begin, end }
            | OffsetPair { begin, end }
            | StartEnd { begin, end } => std::mem::replace(end, begin.saturating_add(1)) == *begin,
            StartLength { length, .. } | StartxLength { length, .. } => {
                std::mem::replace(length, 1) == 0
            }
            _ => false,
        };
        found.extend(list.convert_raw(raw)?.filter(|_| is_empty).map(|range| range.begin));
    }
    Ok(found)
}

/// The registers that a parameter's location names, also for ranges that are empty.
fn places(units: &Units, die: Die, site: &InlineSite) -> gimli::Result<Vec<Place>> {
    use gimli::Operation::{EntryValue, RegisterOffset, StackValue};
    use gimli::RawLocListEntry as Raw;
    let home = &units.list[die.unit as usize];
    let entry = home.unit.entry(gimli::UnitOffset(die.offset as usize))?;
    let mut found = Vec::new();
    match entry.attr_value(gimli::DW_AT_location) {
        None => {}
        Some(gimli::AttributeValue::Exprloc(expression)) => {
            let starts = site.copy.ranges.iter().map(|it| it.start).chain(site.traces.clone());
            found.extend(starts.map(|start| (start, expression)));
        }
        Some(list) => {
            let mut list = home.dwarf.attr_locations(&home.unit, list)?;
            while let Some(list) = list.as_mut()
                && let Some(mut raw) = list.next_raw()?
            {
                match &mut raw {
                    Raw::AddressOrOffsetPair { begin, end, .. }
                    | Raw::OffsetPair { begin, end, .. }
                    | Raw::StartEnd { begin, end, .. } => *end = begin.saturating_add(1),
                    Raw::StartLength { length, .. } | Raw::StartxLength { length, .. } => {
                        *length = 1
                    }
                    _ => {}
                }
                found.extend(list.convert_raw(raw)?.map(|it| (it.range.begin, it.data)));
            }
        }
    }
    let operations = |expression: gimli::Expression<_>| {
        expression.operations(home.unit.encoding()).collect::<Result<Vec<_>, _>>().ok()
    };
    let place = |(address, expression)| match operations(expression)?[..] {
        [gimli::Operation::Register { register }]
        | [RegisterOffset { register, .. }, StackValue] => {
            Some(Place::Register(from_dwarf(register.0)?, address))
        }
        [EntryValue { expression }, .., StackValue] => {
            match operations(gimli::Expression(expression))?[..] {
                [gimli::Operation::Register { register }] => {
                    from_dwarf(register.0).map(Place::AtEntry)
                }
                _ => None,
            }
        }
        _ => None,
    };
    Ok(found.into_iter().filter_map(place).collect())
}
