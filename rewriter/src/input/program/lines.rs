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
        let index = self.line_index(fits)?;
        Ok(index.code_of(index.files.keys().map(|it| &**it), &lines))
    }

    /// Reads the code of every line of the files that `is_wanted` accepts.
    pub fn line_index(&self, is_wanted: impl Fn(&str) -> bool + Sync) -> Result<LineIndex> {
        let mut all = LineIndex::default();
        let Some(debug) = &self.debug else { return Ok(all) };
        let units = debug.units();
        let by_unit = units.each(|unit| {
            let has_code = !units.outlines[unit as usize].functions.is_empty();
            let files = units.files(unit).filter(|file| has_code && is_wanted(&file.1));
            self.lines_in(units, unit, files.collect())
        });
        for found in by_unit.context("cannot read the line tables in the debug info; rebuild it")? {
            all.unattributed.extend(found.unattributed);
            for (path, lines) in found.files {
                all.files.entry(path).or_default().extend(lines);
            }
        }
        all.files.values_mut().for_each(|lines| lines.sort_by_key(|it| it.0));
        Ok(LineIndex { unattributed: coalesce(all.unattributed), ..all })
    }

    fn lines_in(&self, units: &Units, unit: u32, files: Vec<(u64, String)>) -> Result<LineIndex> {
        let mut index = LineIndex::default();
        if files.is_empty() {
            return Ok(index);
        }
        let mut found = HashMap::<_, _>::from_iter(files.iter().map(|it| (it.0, Vec::new())));
        self.for_each_row(units, unit, |range, file, line| match found.get_mut(&file) {
            _ if line == 0 => index.unattributed.push(range),
            Some(lines) => lines.push((line, LineSpan { range, call_depth: None })),
            None => {}
        })?;
        let mut reader = CopyReader::new(self, units, unit);
        for copy in &units.outlines[unit as usize].inlined {
            let entry = units.entry(Die { unit, offset: copy.offset })?;
            let lines = entry.number(gimli::DW_AT_call_file).and_then(|it| found.get_mut(&it));
            if let Some((lines, line)) = lines.zip(entry.number(gimli::DW_AT_call_line)) {
                let span = |range| (line, LineSpan { range, call_depth: Some(copy.depth) });
                lines.extend(reader.ranges(copy)?.into_iter().map(span));
            }
        }
        for (file, path) in files {
            index.files.entry(path).or_default().extend(found.remove(&file).unwrap_or_default());
        }
        Ok(index)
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
                Some((start, file, line))
                    if is_live && start < row.address() && !self.is_stale(unit, start) =>
                {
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

/// The code of some source files, line by line.
#[derive(Default)]
pub struct LineIndex {
    /// Each file's code, sorted by line.
    files: HashMap<String, Vec<(u64, LineSpan)>>,
    /// The instructions with line 0, which an optimiser merged or moved. Sorted and disjoint.
    unattributed: Vec<Range<u64>>,
}

impl LineIndex {
    /// The code of `lines` in `files`, with what was inlined into them.
    pub fn code_of<'f>(
        &self,
        files: impl Iterator<Item = &'f str>,
        lines: &RangeInclusive<u64>,
    ) -> LineCode {
        let (mut found, mut own, mut neighbours) = (LineCode::default(), Vec::new(), Vec::new());
        for (path, all) in files.filter_map(|path| self.files.get_key_value(path)) {
            found.files.insert(path.clone());
            let (before, rest) = all.split_at(all.partition_point(|it| it.0 < *lines.start()));
            let (inside, after) = rest.split_at(rest.partition_point(|it| it.0 <= *lines.end()));
            neighbours.extend(before.last().into_iter().chain(after.first()).map(|it| it.0));
            for (_, span) in inside {
                match span.call_depth {
                    Some(_) => found.spans.push(span.clone()),
                    None => own.push(span.range.clone()),
                }
            }
        }
        let distance = |line: &u64| line.abs_diff(*lines.start()).min(line.abs_diff(*lines.end()));
        found.nearest_line = neighbours.into_iter().min_by_key(|line| (distance(line), *line));

        // Instructions without a line belong to these lines if they lie between two that do.
        let covered = found.spans.iter().map(|span| span.range.clone()).chain(own.clone());
        for pair in coalesce(covered.collect()).windows(2) {
            let gaps = &self.unattributed;
            let gap = gaps.get(gaps.partition_point(|gap| gap.end < pair[1].start));
            own.extend(
                gap.filter(|it| pair[0].start < it.start && it.start <= pair[0].end).cloned(),
            );
        }
        let own = coalesce(own).into_iter().map(|range| LineSpan { range, call_depth: None });
        found.spans.extend(own);
        found
    }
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
