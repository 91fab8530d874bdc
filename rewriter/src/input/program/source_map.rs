//! From an instruction back to its source: its line, and the inlined calls that it stands in.

use std::ops::Range;

use anyhow::{Context, Result};
use foldhash::HashMap;

use super::dwarf::{Die, Units};
use super::inlined::CopyReader;
use super::{FunctionId, InlinedCopy, Program, SourceLine};

/// Every line table and inlined copy of a program, indexed by address.
pub struct SourceMap<'a> {
    program: &'a Program,
    /// Each DWARF unit's paths, by file index.
    files: Vec<HashMap<u64, String>>,
    /// Sorted by address.
    rows: Vec<(Range<u64>, Position)>,
    /// The copies in each body, by its entry, each with the position of its call.
    copies: HashMap<u64, Vec<(InlinedCopy, Position)>>,
    /// Where each function's copies are in `copies`, in order.
    by_function: Vec<(FunctionId, u64, usize)>,
}

/// One function among those that an instruction belongs to.
#[derive(Clone, Debug)]
pub struct Frame {
    /// The function.
    pub function: FunctionId,
    /// Its line that holds the instruction, or the call that was inlined.
    pub line: Option<SourceLine>,
}

#[derive(Clone, Copy)]
struct Position {
    unit: u32,
    file: u32,
    line: u32,
}

impl Program {
    /// Reads all line tables and inlined copies. Without debug info, the map knows only functions.
    pub fn source_map(&self) -> Result<SourceMap<'_>> {
        let mut map = SourceMap::empty(self);
        let Some(debug) = &self.debug else { return Ok(map) };
        let units = debug.units();
        let by_unit = units.each(|unit| {
            let mut rows = Vec::new();
            if !units.outlines[unit as usize].functions.is_empty() {
                self.for_each_row(units, unit, |range, file, line| {
                    rows.push((range, Position { unit, file: file as u32, line: line as u32 }));
                })?;
            }
            Ok((units.files(unit).collect(), rows, self.calls_inlined_in(units, unit)?))
        });
        for (files, rows, copies) in by_unit.context("cannot read the debug info; rebuild it")? {
            map.files.push(files);
            map.rows.extend(rows);
            for copy in copies {
                if let Some(body) = self.body_at(copy.0.ranges[0].start) {
                    let in_body = map.copies.entry(body.entry).or_default();
                    map.by_function.push((copy.0.function, body.entry, in_body.len()));
                    in_body.push(copy);
                }
            }
        }
        map.by_function.sort_unstable();
        map.rows.sort_by_key(|row| row.0.start);
        Ok(map)
    }

    fn calls_inlined_in(&self, units: &Units, unit: u32) -> Result<Vec<(InlinedCopy, Position)>> {
        let origins = &self.origins[unit as usize];
        let mut reader = CopyReader::new(self, units, unit);
        let mut copies = Vec::new();
        for copy in &units.outlines[unit as usize].inlined {
            let Ok(index) = origins.binary_search_by_key(&copy.origin, |origin| origin.0) else {
                continue;
            };
            let entry = units.entry(Die { unit, offset: copy.offset })?;
            let [file, line] = [gimli::DW_AT_call_file, gimli::DW_AT_call_line]
                .map(|name| entry.number(name).unwrap_or(0) as u32);
            let (function, ranges) = (origins[index].1, reader.ranges(copy)?);
            if !ranges.is_empty() {
                let copy = InlinedCopy { function, depth: copy.depth, ranges };
                copies.push((copy, Position { unit, file, line }));
            }
        }
        Ok(copies)
    }
}

impl<'a> SourceMap<'a> {
    /// A map that knows only out-of-line functions.
    pub fn empty(program: &'a Program) -> Self {
        let (files, rows, copies, by_function) = Default::default();
        Self { program, files, rows, copies, by_function }
    }

    /// The functions that the instruction at `address` belongs to: the innermost inlined copy
    /// first, and the out-of-line host last.
    pub fn frames(&self, address: u64) -> Vec<Frame> {
        let Some(host) = self.program.function_at(address) else { return Vec::new() };
        let in_body = self.program.body_at(address).and_then(|body| self.copies.get(&body.entry));
        let mut around: Vec<_> = (in_body.into_iter().flatten())
            .filter(|(copy, _)| copy.ranges.iter().any(|range| range.contains(&address)))
            .collect();
        around.sort_by_key(|(copy, _)| std::cmp::Reverse(copy.depth));
        around.dedup_by_key(|(copy, _)| copy.depth);

        let row = self.rows[..self.rows.partition_point(|row| row.0.start <= address)].last();
        let own = row.filter(|row| row.0.contains(&address)).map(|row| row.1);
        let positions = [own].into_iter().chain(around.iter().map(|(_, call)| Some(*call)));
        let functions = around.iter().map(|(copy, _)| copy.function).chain([host]);
        (functions.zip(positions))
            .map(|(function, at)| Frame { function, line: at.and_then(|at| self.line(at)) })
            .collect()
    }

    /// The code of each copy of a function, out of line or inlined.
    pub fn copies_of(&self, id: FunctionId) -> Vec<&[Range<u64>]> {
        let function = self.program.function(id);
        let places = &self.by_function[self.by_function.partition_point(|it| it.0 < id)..];
        let places = places.iter().take_while(|it| it.0 == id);
        let inlined = places.map(|(_, entry, index)| &self.copies[entry][*index].0);
        let bodies = function.bodies.iter().map(|body| &*body.ranges);
        bodies.chain(inlined.map(|copy| &*copy.ranges)).collect()
    }

    /// Every inlined copy, in no order.
    pub fn inlined_copies(&self) -> impl Iterator<Item = &InlinedCopy> {
        self.copies.values().flatten().map(|(copy, _)| copy)
    }

    /// The start of `range`, and each address in it where the line table changes.
    pub fn row_starts(&self, range: &Range<u64>) -> impl Iterator<Item = u64> {
        let later = &self.rows[self.rows.partition_point(|row| row.0.start <= range.start)..];
        let later = later.iter().map(|row| row.0.start).take_while(|start| *start < range.end);
        [range.start].into_iter().chain(later)
    }

    fn line(&self, Position { unit, file, line }: Position) -> Option<SourceLine> {
        let path = self.files[unit as usize].get(&file.into()).filter(|_| line != 0)?;
        Some(SourceLine { path: path.clone(), line })
    }
}
