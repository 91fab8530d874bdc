//! Source positions: where an item is declared, and which instructions a range of lines became.

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::ops::{Range, RangeInclusive};

use anyhow::{Context, Result};
use gimli::AttributeValue;

use super::dwarf::{Die, Units, text};
use super::inlined::CopyReader;
use super::{Details, Program, coalesce, names};

/// A line of a source file.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SourceLine {
    /// The file, from the root if the debug info says where that is.
    pub path: String,
    /// The line, from 1.
    pub line: u32,
}

impl SourceLine {
    /// `file:line`, without the folders.
    pub fn short(&self) -> String {
        format!("{}:{}", self.path.rsplit('/').next().unwrap_or_default(), self.line)
    }
}

impl fmt::Display for SourceLine {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}:{}", self.path, self.line)
    }
}

/// What a range of source lines became.
#[derive(Debug, Default)]
pub struct LineCode {
    /// The files that fit.
    pub files: BTreeSet<String>,
    /// The instructions. Spans may overlap.
    pub spans: Vec<LineSpan>,
    /// The closest line outside the range that has code.
    pub nearest_line: Option<u64>,
}

/// Instructions that belong to some source lines.
#[derive(Clone, Debug)]
pub struct LineSpan {
    /// The instructions.
    pub range: Range<u64>,
    /// If they are a function inlined into the lines, that copy's depth.
    pub call_depth: Option<u32>,
}

impl Program {
    /// Where an item is declared.
    pub fn source_line(&self, details: &Details) -> Option<SourceLine> {
        let declared = details.declared?;
        let path = self.debug.as_ref()?.units().file_path(declared.unit, declared.file.into())?;
        Some(SourceLine { path, line: declared.line })
    }

    /// Every source file that the line tables name.
    pub fn source_files(&self) -> BTreeSet<String> {
        let Some(debug) = &self.debug else { return BTreeSet::new() };
        let units = debug.units();
        (0..units.list.len() as u32).flat_map(|unit| units.files(unit)).map(|file| file.1).collect()
    }

    /// The code of `lines` in the files that `fits` accepts, with what was inlined into them.
    pub fn code_of_lines(
        &self,
        fits: impl Fn(&str) -> bool + Sync,
        lines: RangeInclusive<u64>,
    ) -> Result<LineCode> {
        let Some(debug) = &self.debug else { return Ok(LineCode::default()) };
        let units = debug.units();
        let by_unit = units.each(|unit| {
            let files: HashMap<_, _> = units.files(unit).filter(|file| fits(&file.1)).collect();
            let has_code = !units.outlines[unit as usize].functions.is_empty();
            match files.is_empty() || !has_code {
                true => Ok(LineCode::default()),
                false => self.code_of_lines_in(units, unit, &files, &lines),
            }
        });
        let mut all = LineCode::default();
        for found in by_unit.context("cannot read the line tables in the debug info; rebuild it")? {
            all.files.extend(found.files);
            all.spans.extend(found.spans);
            all.nearest_line = nearer(all.nearest_line, found.nearest_line, &lines);
        }
        Ok(all)
    }

    fn code_of_lines_in(
        &self,
        units: &Units,
        unit: u32,
        files: &HashMap<u64, String>,
        lines: &RangeInclusive<u64>,
    ) -> Result<LineCode> {
        let mut found =
            LineCode { files: files.values().cloned().collect(), ..LineCode::default() };
        let (mut own, mut unattributed) = (Vec::new(), Vec::new());
        self.for_each_row(units, unit, |range, file, line| match line {
            0 => unattributed.push(range),
            _ if !files.contains_key(&file) => {}
            _ if lines.contains(&line) => own.push(range),
            _ => found.nearest_line = nearer(found.nearest_line, Some(line), lines),
        })?;

        let mut reader = CopyReader::new(self, units, unit);
        for copy in &units.outlines[unit as usize].inlined {
            let entry = units.entry(Die { unit, offset: copy.offset })?;
            if entry.number(gimli::DW_AT_call_file).is_some_and(|file| files.contains_key(&file))
                && entry.number(gimli::DW_AT_call_line).is_some_and(|line| lines.contains(&line))
            {
                let span = |range| LineSpan { range, call_depth: Some(copy.depth) };
                found.spans.extend(reader.ranges(copy)?.into_iter().map(span));
            }
        }

        // Line 0 marks instructions that an optimiser merged or moved. Between two of ours, they
        // are ours.
        let covered = coalesce(
            found.spans.iter().map(|span| span.range.clone()).chain(own.clone()).collect(),
        );
        own.extend(coalesce(unattributed).into_iter().filter(|gap| {
            let before = covered.partition_point(|range| range.end < gap.start);
            let after = covered.partition_point(|range| range.end <= gap.end);
            before < after
                && covered[before].start < gap.start
                && covered.get(after).is_some_and(|range| range.start <= gap.end)
        }));
        found
            .spans
            .extend(coalesce(own).into_iter().map(|range| LineSpan { range, call_depth: None }));
        Ok(found)
    }

    /// Visits each run of live instructions with its file index and line.
    pub(super) fn for_each_row(
        &self,
        units: &Units,
        unit: u32,
        mut visit: impl FnMut(Range<u64>, u64, u64),
    ) -> Result<()> {
        let Some(table) = units.list[unit as usize].unit.line_program.clone() else {
            return Ok(());
        };
        let mut rows = table.rows();
        let mut previous = None;
        // The sequence of a discarded function starts at 0 and may run on into live addresses.
        let mut is_live = false;
        while let Some((_, row)) = rows.next_row()? {
            match previous {
                None => is_live = row.address() != 0 && self.is_near_code(row.address()),
                Some((start, file, line)) if is_live && start < row.address() => {
                    visit(start..row.address(), file, line);
                }
                Some(_) => {}
            }
            let line = row.line().map_or(0, u64::from);
            previous = (!row.end_sequence()).then_some((row.address(), row.file_index(), line));
        }
        Ok(())
    }

    fn is_near_code(&self, address: u64) -> bool {
        let ranges = &self.code_index.0;
        ranges
            .first()
            .zip(ranges.last())
            .is_some_and(|(low, high)| (low.0.start..high.0.end).contains(&address))
    }
}

fn nearer(a: Option<u64>, b: Option<u64>, lines: &RangeInclusive<u64>) -> Option<u64> {
    let distance =
        |line: &u64| (line.abs_diff(*lines.start()).min(line.abs_diff(*lines.end())), *line);
    a.into_iter().chain(b).min_by_key(distance)
}

impl Units<'_> {
    /// A unit's file table.
    pub(super) fn files(&self, unit: u32) -> impl Iterator<Item = (u64, String)> {
        let table = self.list[unit as usize].unit.line_program.as_ref();
        let count = table.map_or(0, |table| table.header().file_names().len() as u64);
        (0..=count).filter_map(move |index| Some((index, self.file_path(unit, index)?)))
    }

    fn file_path(&self, unit: u32, index: u64) -> Option<String> {
        let home = &self.list[unit as usize];
        let header = home.unit.line_program.as_ref()?.header();
        let file = header.file(index).filter(|_| index > 0 || header.version() >= 5)?;
        let dwarf = if home.is_split() { &self.main } else { &home.dwarf };
        let string = |value: AttributeValue<_>| dwarf.attr_line_string(value).ok().map(text);
        let root = home.unit.comp_dir.map(text).unwrap_or_default();
        // Directory 0 is the compilation's own, which may be relative and must not be doubled.
        let folder = match file.directory(header).and_then(string) {
            Some(folder) if file.directory_index() != 0 || root.is_empty() => {
                names::join_path(&root, &folder)
            }
            _ => root.into_owned(),
        };
        Some(names::join_path(&folder, &string(file.path_name())?))
    }
}
