//! Which instructions the line table vouches for.
//!
//! An instruction that an optimiser creates or moves often has no source position. The line table
//! then gives it line 0, or silently lets it share the row of the one before.

use std::ops::Range;

use anyhow::{Context, Result};

use super::Program;
use super::dwarf::Units;

/// The rows of some functions.
#[derive(Default)]
pub struct Positions {
    /// Where an instruction opens a row with a line of its own, sorted.
    stated: Vec<u64>,
    /// The runs with line 0, sorted.
    blank: Vec<Range<u64>>,
    /// Where each row starts, sorted.
    rows: Vec<(u64, Position)>,
    /// Where gcc says that statements begin, sorted. Other compilers mark only changes of line.
    statements: Vec<Position>,
}

/// A place in a source file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// 0 if it is unknown.
    pub line: u64,
    /// 0 if it is unknown.
    pub column: u64,
}

impl Position {
    fn of(row: &gimli::LineRow) -> Self {
        let column = match row.column() {
            gimli::ColumnType::Column(column) => column.get(),
            gimli::ColumnType::LeftEdge => 0,
        };
        Self { line: row.line().map_or(0, u64::from), column }
    }
}

impl Positions {
    /// The position that the instruction at `address` has, or shares with the one before.
    pub fn at(&self, address: u64) -> Option<Position> {
        Some(self.rows[..self.rows.partition_point(|row| row.0 <= address)].last()?.1)
    }

    /// Whether gcc left the instruction at `address` without any row of its own.
    pub fn is_unlisted(&self, address: u64) -> bool {
        !self.statements.is_empty() && self.rows.binary_search_by_key(&address, |it| it.0).is_err()
    }

    /// Whether `first` is known to lie in the same statement as `second`, and not after it.
    pub fn leads_up_to(&self, first: Position, second: Position) -> bool {
        let before = &self.statements[..self.statements.partition_point(|&it| it <= second)];
        let start = before.last().filter(|start| start.line == second.line && start.column != 0);
        start.is_some_and(|start| (*start..=second).contains(&first))
    }

    /// Whether the instruction at `address` surely comes from where the debug info says.
    pub fn is_stated(&self, address: u64) -> bool {
        self.stated.binary_search(&address).is_ok()
    }

    /// Whether the debug info admits that it does not know where the instruction comes from.
    pub fn is_blank(&self, address: u64) -> bool {
        let next = self.blank.get(self.blank.partition_point(|run| run.end <= address));
        next.is_some_and(|run| run.contains(&address))
    }
}

impl Program {
    /// The positions in `code`, which is sorted and disjoint.
    pub fn positions(&self, code: &[Range<u64>]) -> Result<Positions> {
        let mut all = Positions::default();
        let Some(debug) = self.debug.as_ref().filter(|_| !code.is_empty()) else { return Ok(all) };
        let units = debug.units();
        let by_unit = units.each(|unit| self.positions_in(units, unit, code));
        for found in by_unit.context("cannot read the line tables in the debug info; rebuild it")? {
            all.stated.extend(found.stated);
            all.blank.extend(found.blank);
            all.rows.extend(found.rows);
            all.statements.extend(found.statements);
        }
        all.stated.sort_unstable();
        all.rows.sort_unstable();
        all.statements.sort_unstable();
        all.blank.sort_unstable_by_key(|run| run.start);
        Ok(all)
    }

    fn positions_in(&self, units: &Units, unit: u32, code: &[Range<u64>]) -> Result<Positions> {
        let overlaps = |range: &Range<u64>| {
            let next = code.get(code.partition_point(|it| it.end <= range.start));
            next.is_some_and(|it| it.start < range.end)
        };
        let mut found = Positions::default();
        let root = units.root(unit)?;
        let extent = root.ranges()?;
        let has_code = !units.outlines[unit as usize].functions.is_empty();
        let is_wanted = has_code && (extent.is_empty() || extent.iter().any(overlaps));
        let table = units.list[unit as usize].unit.line_program.as_ref().filter(|_| is_wanted);
        let Some(mut rows) = table.cloned().map(|table| table.rows()) else { return Ok(found) };

        let (mut doubtful, mut has_other_rows) = (Vec::new(), false);
        let (mut previous, mut is_live) = (None::<gimli::LineRow>, false);
        let mut is_repeat = false;
        while let Some((_, row)) = rows.next_row()? {
            has_other_rows |= !row.is_stmt();
            if row.is_stmt() && overlaps(&(row.address()..row.address().saturating_add(1))) {
                found.statements.push(Position::of(row));
            }
            match previous {
                // The sequence of a discarded function starts at 0.
                None => is_live = row.address() != 0,
                Some(last)
                    if is_live
                        && last.address() < row.address()
                        && !self.is_stale(unit, last.address()) =>
                {
                    let run = last.address()..row.address();
                    found.rows.extend(overlaps(&run).then_some((run.start, Position::of(&last))));
                    match (last.line(), last.is_stmt()) {
                        _ if !overlaps(&run) => {}
                        (None, _) => found.blank.push(run),
                        (Some(_), false) if !is_repeat => found.stated.push(run.start),
                        (Some(_), _) => doubtful.push(run.start),
                    }
                }
                Some(_) => {}
            }
            is_repeat =
                previous.is_some_and(|it| (it.line(), it.column()) == (row.line(), row.column()));
            previous = (!row.end_sequence()).then_some(*row);
        }
        // When gcc optimises, it marks where each statement begins, and repeats rows to number
        // its views of variables, whatever instruction comes next.
        let is_gcc = root.string(gimli::DW_AT_producer).is_some_and(|it| it.starts_with("GNU"));
        if !(is_gcc && has_other_rows) {
            found.stated.extend(doubtful);
            found.statements.clear();
        }
        Ok(found)
    }
}
