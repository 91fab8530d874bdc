//! The inlined copies of functions: where their instructions are, and how they nest.

use std::ops::Range;

use anyhow::{Context, Result};

use super::dwarf::{Die, Units};
use super::outline::InlinedEntry;
use super::{FunctionId, Program, coalesce};

/// One place where a function was inlined.
#[derive(Clone, Debug)]
pub struct InlinedCopy {
    /// The function that was inlined.
    pub function: FunctionId,
    /// 1 if it was inlined straight into its host, 2 if into such a copy, and so on.
    pub depth: u32,
    /// Its instructions, with those of the copies inside it.
    pub ranges: Vec<Range<u64>>,
}

impl Program {
    /// The copies of the functions that `is_wanted` accepts.
    pub fn inlined_copies(
        &self,
        is_wanted: impl Fn(FunctionId) -> bool + Sync,
    ) -> Result<Vec<InlinedCopy>> {
        let Some(debug) = &self.debug else { return Ok(Vec::new()) };
        let units = debug.units();
        let by_unit = units.each(|unit| {
            let origins = self.origins[unit as usize].iter().filter(|(_, id)| is_wanted(*id));
            let origins: Vec<_> = origins.collect();
            let mut copies = Vec::new();
            let mut reader = CopyReader::new(self, units, unit);
            for copy in units.outlines[unit as usize].inlined.iter().filter(|_| !origins.is_empty())
            {
                if let Ok(index) = origins.binary_search_by_key(&copy.origin, |origin| origin.0) {
                    let (function, ranges) = (origins[index].1, reader.ranges(copy)?);
                    copies.push(InlinedCopy { function, depth: copy.depth, ranges });
                }
            }
            copies.retain(|copy| !copy.ranges.is_empty());
            Ok(copies)
        });
        Ok(by_unit
            .context("cannot read the inlined copies in the debug info; rebuild it")?
            .concat())
    }
}

/// Reads the ranges of one unit's copies.
pub struct CopyReader<'r, 'a> {
    program: &'r Program,
    units: &'r Units<'a>,
    unit: u32,
    /// The last host, with its code.
    host: Option<(u32, Vec<Range<u64>>)>,
}

impl<'r, 'a> CopyReader<'r, 'a> {
    /// A reader for the DWARF unit at index `unit`.
    pub fn new(program: &'r Program, units: &'r Units<'a>, unit: u32) -> Self {
        Self { program, units, unit, host: None }
    }

    /// The copy's code. In a discarded host its addresses count from 0 and may land on live
    /// code, so only what lies in a live host is kept.
    pub fn ranges(&mut self, copy: &InlinedEntry) -> Result<Vec<Range<u64>>> {
        let read = |offset| self.units.entry(Die { unit: self.unit, offset })?.ranges();
        let host = match &mut self.host {
            Some((offset, ranges)) if *offset == copy.host => ranges,
            stale => {
                let mut ranges = read(copy.host)?;
                ranges.retain(|range| {
                    self.program.function_at(range.start).is_some()
                        && !self.program.is_stale(self.unit, range.start)
                });
                &mut stale.insert((copy.host, ranges)).1
            }
        };
        let own = if host.is_empty() { Vec::new() } else { read(copy.offset)? };
        let clipped = own.iter().flat_map(|range| {
            host.iter().map(|outer| range.start.max(outer.start)..range.end.min(outer.end))
        });
        Ok(coalesce(clipped.collect()))
    }
}
