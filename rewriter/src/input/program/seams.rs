//! Where inlined copies meet the code around them, and what passes between the two.

use anyhow::{Context, Result};
use gimli::RawRngListEntry::{
    AddressOrOffsetPair, OffsetPair, StartEnd, StartLength, StartxLength,
};

use super::dwarf::{Die, Units};
use super::inlined::CopyReader;
use super::positions::Position;
use super::types::is_pointer;
use super::{FunctionId, InlinedCopy, Program};

/// An inlined copy, which may have no instruction left.
pub struct Seam {
    /// The copy.
    pub copy: InlinedCopy,
    /// The entry of the body that holds it.
    pub host: u64,
    /// Where the call stood that it replaces.
    pub call: Position,
    /// Where the compiler says that a piece of it stood which has no instructions.
    pub traces: Vec<u64>,
}

/// What a parameter or a result can be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    pub fn seams(&self, is_wanted: impl Fn(FunctionId) -> bool + Sync) -> Result<Vec<Seam>> {
        let Some(debug) = &self.debug else { return Ok(Vec::new()) };
        let units = debug.units();
        let by_unit = units.each(|unit| {
            let origins = self.origins[unit as usize].iter().filter(|(_, id)| is_wanted(*id));
            let origins = Vec::from_iter(origins);
            let (mut seams, mut reader) = (Vec::new(), CopyReader::new(self, units, unit));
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
                    let call = units.entry(Die { unit, offset: entry.offset })?;
                    let [line, column] = [gimli::DW_AT_call_line, gimli::DW_AT_call_column]
                        .map(|name| call.number(name).unwrap_or(0));
                    let call = Position { line, column };
                    seams.push(Seam { copy, host: body.entry, call, traces });
                }
            }
            Ok(seams)
        });
        let by_unit =
            by_unit.context("cannot read the inlined copies in the debug info; rebuild it")?;
        Ok(by_unit.into_iter().flatten().collect())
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
