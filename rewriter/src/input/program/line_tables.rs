//! Whole line tables, for describing code that was copied.

use std::collections::{BTreeMap, BTreeSet};

use rayon::prelude::*;

use super::Program;

/// One unit's line table.
#[derive(Debug)]
pub struct LineTable {
    /// Where it starts in `.debug_line`.
    pub offset: u64,
    /// The path of each file index.
    pub files: BTreeMap<u64, String>,
    /// Its rows, as it has them.
    pub rows: Vec<LineRow>,
}

/// One row of a line table.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs, reason = "DWARF's line number registers")]
pub struct LineRow {
    pub address: u64,
    pub file: u64,
    pub line: u64,
    pub column: u64,
    pub is_statement: bool,
    pub ends_prologue: bool,
    pub ends_sequence: bool,
}

impl Program {
    /// The tables of the functions at `addresses`; none if there are more than `limit`.
    pub fn line_tables(
        &self,
        addresses: impl Iterator<Item = u64>,
        limit: usize,
    ) -> Vec<LineTable> {
        let Some(units) = self.debug.as_ref().map(|it| it.units()) else { return Vec::new() };
        let unit_at = |address| Some(self.function(self.function_at(address)?).details.entry?.unit);
        let wanted = Some(BTreeSet::from_iter(addresses.filter_map(unit_at)));
        let read = |unit: u32| {
            let table = units.list[unit as usize].unit.line_program.clone()?;
            let (offset, mut reader, mut rows) =
                (table.header().offset().0, table.rows(), Vec::new());
            while let Some((_, row)) = reader.next_row().ok()? {
                rows.push(LineRow {
                    address: row.address(),
                    file: row.file_index(),
                    line: row.line().map_or(0, u64::from),
                    column: match row.column() {
                        gimli::ColumnType::LeftEdge => 0,
                        gimli::ColumnType::Column(column) => column.get(),
                    },
                    is_statement: row.is_stmt(),
                    ends_prologue: row.prologue_end(),
                    ends_sequence: row.end_sequence(),
                });
            }
            Some(LineTable { offset: offset as u64, files: units.files(unit).collect(), rows })
        };
        let wanted = wanted.filter(|it| it.len() <= limit).unwrap_or_default();
        wanted.into_par_iter().filter_map(read).collect()
    }
}
