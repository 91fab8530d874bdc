//! Gives the analysis's run-time conversions their addresses and their search routines.

use anyhow::{Context, Result};

use super::Builder;
use super::copy::Copier;
use crate::arch::Instruction;
use crate::arch::encode::translate::{self, Conversion, Inserter, Shift, Substitution};
use crate::arch::encode::{Label, Target};
use crate::symbolize::{Direction, Edit, Likely, Translation};

impl Builder<'_> {
    /// Emits the routines that conversions have asked for.
    pub(super) fn search_routines(&mut self) {
        let routines = [
            (Direction::ToOutput, "polytope.to_output"),
            (Direction::ToInput, "polytope.to_input"),
        ];
        for (direction, name) in routines {
            let Some(label) = self.searches[direction as usize] else { continue };
            let blocks = 0..self.input.analysis.blocks.len();
            let mut shifts = Vec::from_iter(blocks.map(|it| self.shift_of(it, direction)));
            shifts.sort_by_key(|it| it.range.start);
            self.align();
            self.out.bind(label);
            let start = self.out.here();
            self.frames.push(translate::search(&mut self.out, &shifts));
            self.name(name.to_owned(), start);
        }
    }

    fn search(&mut self, direction: Direction) -> Label {
        *self.searches[direction as usize].get_or_insert_with(|| self.out.label())
    }

    fn shift_of(&self, index: usize, direction: Direction) -> Shift {
        let analysis = self.input.analysis;
        let (block, new) = (&analysis.blocks[index], self.block_addresses[index]);
        let (old, distance) = (&block.range, new.wrapping_sub(block.range.start) as i64);
        match direction {
            Direction::ToOutput => {
                Shift { range: old.start..old.end + u64::from(block.owns_end), distance }
            }
            Direction::ToInput => {
                let range = new - analysis.margin..new + (old.end - old.start) + analysis.margin;
                Shift { range, distance: -distance }
            }
        }
    }

    /// What an edit tests inline.
    fn likely_shifts(&self, &Edit { direction, ref likely, .. }: &Edit) -> Vec<Shift> {
        let shift = |Likely { range, block }: &Likely| match (
            direction,
            block.map(|it| self.shift_of(it, direction)),
        ) {
            (Direction::ToInput, shift) => {
                shift.unwrap_or(Shift { range: self.input.code.image.clone(), distance: 0 })
            }
            (Direction::ToOutput, shift) => {
                Shift { range: range.clone(), distance: shift.map_or(0, |it| it.distance) }
            }
        };
        likely.iter().map(shift).collect()
    }

    pub(super) fn first_test(&self, translation: &Translation) -> Option<Shift> {
        self.likely_shifts(translation.edits.first()?).into_iter().next()
    }

    fn conversion(&mut self, edit: &Edit) -> Conversion {
        let (likely, routine) = (self.likely_shifts(edit), self.search(edit.direction));
        Conversion { place: edit.place, likely, routine }
    }

    /// Whether `verify` would take a displacement for a reference that was left behind.
    pub(super) fn looks_vacated(&self, displacement: u64) -> bool {
        let blocks = &self.input.analysis.blocks;
        let next = blocks.get(blocks.partition_point(|it| it.range.end <= displacement));
        !self.input.elf.is_position_independent
            && next.is_some_and(|it| it.range.start <= displacement)
    }
}

impl Copier<'_, '_> {
    /// Emits the conversions that go before `instruction`, and says what must run in its place.
    pub(super) fn convert(
        &mut self,
        instruction: &Instruction,
        translation: &Translation,
    ) -> Result<(Substitution, i32)> {
        let substitution = substitution(instruction, translation)?;
        let mut conversions =
            Vec::from_iter(translation.edits.iter().map(|it| self.builder.conversion(it)));
        if let Some(&entry) = self.builder.hoisted.entries.get(&translation.site) {
            self.test(
                instruction,
                translation,
                &conversions[0].likely.remove(0),
                entry.into(),
                true,
            )?;
        }
        let mut code = self.inserter(translation.site, 0);
        substitution.before(&mut code, &conversions);
        let depth = code.depth;
        Ok((substitution, depth))
    }

    /// Emits a jump to `target`, which is taken if the address that `instruction` accesses lies in
    /// the range of `shift`, or else if it does not.
    pub(super) fn test(
        &mut self,
        instruction: &Instruction,
        translation: &Translation,
        shift: &Shift,
        target: Target,
        if_inside: bool,
    ) -> Result<()> {
        let mut code = self.inserter(translation.site, 0);
        substitution(instruction, translation)?.test(&mut code, &shift.range, target, if_inside);
        Ok(())
    }

    /// Emits what undoes the conversions afterwards. `depth` is how much they have pushed.
    pub(super) fn restore(&mut self, substitution: &Substitution, depth: i32, next: u64) {
        // Only a register that is handed on is converted in place and read again.
        let undo = substitution.to_restore().into_iter();
        let undo = Vec::from_iter(undo.map(|it| (it, self.builder.search(Direction::ToInput))));
        substitution.after(&mut self.inserter(next, depth), &undo);
    }

    fn inserter(&mut self, origin: u64, depth: i32) -> Inserter<'_> {
        let is_position_independent = self.builder.input.elf.is_position_independent;
        Inserter {
            out: &mut self.builder.out,
            frame: self.frame,
            origin,
            is_position_independent,
            depth,
        }
    }
}

fn substitution(instruction: &Instruction, translation: &Translation) -> Result<Substitution> {
    let places = Vec::from_iter(translation.edits.iter().map(|it| it.place));
    Substitution::new(instruction, &places, translation.liveness).with_context(|| {
        format!("internal error: cannot convert the operands at {:#x}", translation.site)
    })
}
