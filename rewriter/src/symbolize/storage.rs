//! The input's static memory as a row of cells, and the blocks that the moving ones form.

use std::ops::Range;
use std::sync::OnceLock;

use anyhow::{Result, bail};

use super::Block;
use crate::input::elf::consts::{R_X86_64_RELATIVE, SHF_EXECINSTR, SHF_TLS, SHF_WRITE, STT_OBJECT};
use crate::input::program::{VariableId, coalesce};
use crate::ir::{Ir, Usage};
use crate::resolve::Placement;

/// No alignment that compilers choose by themselves leaves a longer gap.
const PADDING_LIMIT: u64 = 64;

/// How the names of the loader's and the unwinder's sections start.
const FOREIGN_SECTIONS: [&str; 7] =
    [".eh_frame", ".gcc_except_table", ".dynsym", ".dynstr", ".rela.", ".gnu.hash", ".gnu.version"];

/// A variable, or a run of nameless bytes: literals, compilers' tables, padding, code.
#[derive(Clone, Debug)]
pub struct Cell {
    pub range: Range<u64>,
    pub variable: Option<VariableId>,
    /// Whether these are nameless zeros that only align what follows.
    pub is_padding: bool,
    pub is_writable: bool,
    /// Whether these nameless bytes are instructions, or tables for the loader or the unwinder: no data of the program's.
    pub is_foreign: bool,
    /// Whether the toolchain has merged other variables with this one.
    pub is_shared: bool,
    /// The block that it moves with.
    pub block: Option<usize>,
    /// Found on first use.
    pub holds_array: OnceLock<bool>,
}

/// Every loaded byte, in address order.
pub struct Storage {
    pub cells: Vec<Cell>,
    pub blocks: Vec<Block>,
    /// The positions of the cells that move, padding apart.
    pub moving: Vec<usize>,
    /// The largest stride of an array that starts or ends one of those.
    pub widest_element: u64,
    /// The addresses that are no further from such a cell than its elements are long or, if it has
    /// none, than it is.
    near: Vec<Range<u64>>,
}

/// How far `address` lies outside `range`. Its end counts as inside.
pub fn distance(range: &Range<u64>, address: u64) -> u64 {
    range.start.saturating_sub(address).max(address.saturating_sub(range.end))
}

impl Storage {
    pub fn new(ir: Ir, data: &[Placement]) -> Result<Self> {
        let (blocks, moving, near) = Default::default();
        let mut storage = Self { cells: cells(ir, data), blocks, moving, widest_element: 0, near };
        storage.mark_shared(ir);
        // Such as `__dso_handle`, which has no size.
        for symbol in ir.elf.symbols.iter().filter(|it| it.kind == STT_OBJECT && it.size == 0) {
            let position = storage.position(symbol.address);
            if let Some(cell) = storage.cells.get_mut(position) {
                let word = symbol.address..symbol.address.saturating_add(8);
                cell.is_padding &=
                    ir.elf.bytes(word.clone()).is_none() || word.end > cell.range.end;
            }
        }
        storage.form_blocks(ir, data);
        storage.check_linker_sets(ir)?;
        for (position, cell) in storage.cells.iter().enumerate() {
            let Range { start, end } = cell.range;
            if cell.block.is_some() && !cell.is_padding {
                let stride = |at| Some(ir.program.layout_at(cell.variable?, at)?.arrays.first()?.1);
                let stride = stride(start).max(stride(end - 1));
                let reach = stride.unwrap_or(end - start);
                storage.moving.push(position);
                storage.widest_element = storage.widest_element.max(stride.unwrap_or(0));
                storage.near.push(start.saturating_sub(reach)..end.saturating_add(reach) + 1);
            }
        }
        storage.near = coalesce(storage.near);
        Ok(storage)
    }

    /// Whether a pointer with this value may belong to something that moves.
    pub fn is_near(&self, address: u64) -> bool {
        let next = self.near.get(self.near.partition_point(|it| it.end <= address));
        next.is_some_and(|it| it.start <= address)
    }

    /// The first cell that ends after `address`.
    pub fn position(&self, address: u64) -> usize {
        self.cells.partition_point(|cell| cell.range.end <= address)
    }

    pub fn cell_at(&self, address: u64) -> Option<&Cell> {
        self.cells.get(self.position(address)).filter(|cell| cell.range.contains(&address))
    }

    pub fn block_at(&self, address: u64) -> Option<usize> {
        let index = self.blocks.partition_point(|block| block.range.end <= address);
        self.blocks.get(index)?.range.contains(&address).then_some(index)
    }

    /// The cells of a block, with their positions.
    pub fn cells_of(&self, range: &Range<u64>) -> impl Iterator<Item = (usize, &Cell)> {
        let first = self.position(range.start);
        let end = range.end;
        (first..).zip(&self.cells[first..]).take_while(move |(_, cell)| cell.range.start < end)
    }

    fn mark_shared(&mut self, ir: Ir) {
        for (id, variable) in ir.program.all_variables() {
            for piece in &variable.pieces {
                let position = self.position(piece.start);
                if let Some(cell) = self.cells.get_mut(position) {
                    cell.is_shared |=
                        cell.range.contains(&piece.start) && cell.variable != Some(id);
                }
            }
        }
    }

    fn form_blocks(&mut self, ir: Ir, data: &[Placement]) {
        let mut used = None;
        for placement in data.iter().filter(|it| !it.range.is_empty()) {
            let section = |address| ir.elf.section_at(address).map(|it| it.address);
            let last = self.blocks.last().filter(|last| {
                last.partition == placement.partition
                    && section(last.range.start) == section(placement.range.start)
            });
            let joins = last.is_some_and(|last| {
                self.cells_of(&(last.range.end..placement.range.start)).all(|(_, gap)| {
                    let used = used.get_or_insert_with(|| self.used_padding(ir));
                    gap.is_padding && used.binary_search(&gap.range.start).is_err()
                })
            });
            match self.blocks.last_mut() {
                Some(last) if joins => last.range.end = placement.range.end,
                _ => self.blocks.push(Block {
                    range: placement.range.clone(),
                    partition: placement.partition,
                    owns_end: false,
                }),
            }
        }
        for index in 0..self.blocks.len() {
            let next = self.cell_at(self.blocks[index].range.end);
            self.blocks[index].owns_end = next.is_none_or(|it| it.is_padding);
        }
        for index in 0..self.cells.len() {
            self.cells[index].block = self.block_at(self.cells[index].range.start);
        }
    }

    /// The starts of the cells that look like padding but may be nameless zeros in use.
    fn used_padding(&self, ir: Ir) -> Vec<u64> {
        let operands = ir.code.operands.iter().map(|it| (it.target, it.usage == Usage::Access));
        let relative = ir.elf.relocations.iter().filter(|it| it.kind == R_X86_64_RELATIVE);
        let mut starts: Vec<u64> = operands
            .chain(relative.map(|it| (it.addend as u64, true)))
            .filter_map(|(target, is_certain)| {
                let cell = self.cell_at(target)?;
                (cell.is_padding && (is_certain || !cell.is_writable)).then_some(cell.range.start)
            })
            .collect();
        starts.sort_unstable();
        starts
    }

    /// Code walks a section with a C name from `__start_NAME` to `__stop_NAME`, so such a section
    /// moves whole or not at all.
    fn check_linker_sets(&self, ir: Ir) -> Result<()> {
        for section in ir.elf.sections.iter().filter(|section| section.is_loaded()) {
            if !section.name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
                continue;
            }
            let range = section.range();
            let members = || self.cells_of(&range).map(|it| it.1).filter(|it| !it.is_padding);
            let Some(moved) = members().find(|cell| cell.block.is_some()) else { continue };
            let bounds = [format!("__start_{}", section.name), format!("__stop_{}", section.name)];
            let is_walked = ir.elf.symbols.is_empty()
                || ir.elf.symbols.iter().any(|it| bounds.iter().any(|name| *name == it.name));
            if is_walked && members().any(|cell| cell.block != moved.block) {
                bail!(
                    "{}: it is part of section `{}`, which the program walks as one array; put all \
                     of that section's variables in one partition, or list them under `shared`",
                    ir.program.locate(moved.range.start),
                    section.name
                );
            }
        }
        Ok(())
    }
}

fn cells(ir: Ir, data: &[Placement]) -> Vec<Cell> {
    let placed = data.iter().map(|it| (it.range.clone(), it.variable));
    let mut named: Vec<_> = placed.collect();
    let overlaps_placement = |piece: &Range<u64>| {
        let next = data.get(data.partition_point(|it| it.range.end <= piece.start));
        next.is_some_and(|it| it.range.start < piece.end)
    };
    for (id, variable) in ir.program.all_variables() {
        let pieces = variable.pieces.iter().filter(|piece| !overlaps_placement(piece));
        named.extend(pieces.map(|piece| (piece.clone(), Some(id))));
    }
    named.sort_by_key(|(range, id)| (range.start, std::cmp::Reverse(range.end), *id));

    let mut sections: Vec<_> = ir.elf.sections.iter().collect();
    sections.retain(|section| section.is_loaded() && section.flags & SHF_TLS == 0);
    sections.sort_by_key(|section| section.address);
    let mut cells = Vec::with_capacity(named.len() * 2);
    let mut named = named.into_iter().peekable();
    for section in sections {
        let is_writable = section.flags & SHF_WRITE != 0;
        let is_executable = section.flags & SHF_EXECINSTR != 0;
        let has_data = |range: &Range<u64>| {
            let data = &ir.code.embedded_data;
            data.get(data.partition_point(|it| it.end <= range.start))
                .is_some_and(|it| it.start < range.end)
        };
        let is_code = |range: &Range<u64>| is_executable && !has_data(range);
        let is_table = FOREIGN_SECTIONS.iter().any(|it| section.name.starts_with(it));
        let cell = |range, variable: Option<VariableId>, is_padding| Cell {
            holds_array: OnceLock::new(),
            is_foreign: variable.is_none() && (is_table || is_code(&range)),
            range,
            variable,
            is_padding,
            is_writable,
            is_shared: false,
            block: None,
        };
        let add_gap = |cells: &mut Vec<Cell>, gap: Range<u64>| {
            let content = match section.flags & SHF_EXECINSTR {
                0 => trim_padding(ir, &gap),
                _ => gap.clone(),
            };
            let runs = [gap.start..content.start, content.clone(), content.end..gap.end];
            let runs = runs.into_iter().zip([true, false, true]).filter(|(run, _)| !run.is_empty());
            cells.extend(runs.map(|(run, is_padding)| cell(run, None, is_padding)));
        };
        let (mut at, end) = (section.address, section.range().end);
        while let Some((range, variable)) = named.next_if(|(range, _)| range.start < end) {
            let range = range.start.max(at)..range.end.min(end);
            if !range.is_empty() {
                add_gap(&mut cells, at..range.start);
                at = range.end;
                cells.push(cell(range, variable, false));
            }
        }
        add_gap(&mut cells, at..end);
    }
    cells
}

/// `gap` without the zeros at either end that alignment would explain.
fn trim_padding(ir: Ir, gap: &Range<u64>) -> Range<u64> {
    let is_padding = |run: Range<u64>| {
        let relocations = &ir.elf.relocations;
        let next = || relocations.get(relocations.partition_point(|it| it.place + 8 <= run.start));
        run.end - run.start < PADDING_LIMIT.min(1 << run.end.trailing_zeros().min(63))
            && ir.elf.bytes(run.clone()).unwrap_or_default().iter().all(|&byte| byte == 0)
            && next().is_none_or(|relocation| relocation.place >= run.end)
    };
    if gap.is_empty() || is_padding(gap.clone()) {
        return gap.end..gap.end;
    }
    let Some(bytes) = ir.elf.bytes(gap.clone()) else { return gap.clone() };
    let aligned = [64, 32, 16, 8, 4].map(|alignment| gap.start.next_multiple_of(alignment));
    let start = aligned.into_iter().find(|&at| at < gap.end && is_padding(gap.start..at));
    let start = start.unwrap_or(gap.start);
    // The last object may end in zeros of its own: a terminator, or the top of a word.
    let zeros = bytes.iter().rev().take(PADDING_LIMIT as usize).take_while(|&&it| it == 0).count();
    let end = (gap.end - zeros as u64 + 1).next_multiple_of(8);
    start..if start < end && end < gap.end && is_padding(end..gap.end) { end } else { gap.end }
}
