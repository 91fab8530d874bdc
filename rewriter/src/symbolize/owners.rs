//! Which variables an address can have been computed from, given where it is seen to point.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use super::Input;
use super::sites::Site;
use super::storage::{Cell, distance};
use crate::input::program::UnitId;
use crate::input::program::scope::Scope;
use crate::ir::Interval;

/// The block that a value follows, or none if it stays.
pub type Fate = Option<usize>;

/// The fates of some possible owners.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fates {
    None,
    One(Fate),
    Many,
}

impl Fates {
    pub fn or(self, other: Self) -> Self {
        match (self, other) {
            (Self::None, it) | (it, Self::None) => it,
            _ if self == other => self,
            _ => Self::Many,
        }
    }

    pub fn of(fates: impl IntoIterator<Item = Fate>) -> Self {
        let mut fates = fates.into_iter();
        let Some(first) = fates.next() else { return Self::None };
        if fates.all(|it| it == first) { Self::One(first) } else { Self::Many }
    }

    /// Whether nothing that moves is among them.
    pub fn stay(self) -> bool {
        matches!(self, Self::None | Self::One(None))
    }
}

/// What one use shows of its value's owner.
#[derive(Clone, Debug)]
pub struct Bounds {
    /// The owner holds one of these addresses...
    pub range: Interval,
    /// ...or ends at one, if this is set.
    pub may_be_end: bool,
    pub is_write: bool,
    /// The positions of the cells that those addresses touch. Other uses may narrow them.
    pub cells: Range<usize>,
}

/// What the code or data of some units can name.
pub struct Nameable {
    scope: Scope,
    /// The positions of the cells among those that move.
    moving: Vec<usize>,
    /// Whether one of them holds an array, so that an address anywhere may belong to it.
    pub has_moving_array: bool,
}

type Lazy = Arc<OnceLock<Arc<Nameable>>>;

/// The [`Nameable`] of each set of units, made on first use.
#[derive(Default)]
pub struct Scopes(Mutex<HashMap<Vec<UnitId>, Lazy>>);

impl Input<'_> {
    /// What the function or variable at `address` can name.
    pub fn nameable_at(&self, address: u64) -> Arc<Nameable> {
        let (program, storage) = (self.ir.program, &self.storage);
        let units = program.units_at(address);
        let mut scopes = self.scopes.0.lock().unwrap_or_else(PoisonError::into_inner);
        let lazy = Arc::clone(scopes.entry(units.clone()).or_default());
        drop(scopes);
        Arc::clone(lazy.get_or_init(|| {
            let scope = program.scope_of(&units);
            let is_named = |&position: &usize| self.can_name(&scope, &storage.cells[position]);
            let moving = Vec::from_iter(storage.moving.iter().copied().filter(is_named));
            let has_moving_array = moving.iter().any(|&it| self.holds_array(&storage.cells[it]));
            Arc::new(Nameable { scope, moving, has_moving_array })
        }))
    }

    fn can_name(&self, scope: &Scope, cell: &Cell) -> bool {
        cell.is_shared || cell.variable.is_none_or(|id| self.ir.program.is_in_scope(scope, id))
    }

    pub fn holds_array(&self, cell: &Cell) -> bool {
        let holds = || cell.variable.is_none_or(|id| self.ir.program.may_hold_array(id));
        *cell.holds_array.get_or_init(holds)
    }

    /// The strides of the arrays around `address`, outermost first; none if the type is unknown.
    pub fn strides_at(&self, cell: &Cell, address: u64) -> Option<Vec<u64>> {
        let layout = self.ir.program.layout_at(cell.variable?, address)?;
        let is_known =
            layout.leaf.is_some() || !layout.arrays.is_empty() || !self.holds_array(cell);
        is_known.then(|| layout.arrays.iter().map(|it| it.1).collect())
    }
}

/// The possible owners of one site.
#[derive(Clone, Copy)]
pub struct Owners<'a> {
    pub input: &'a Input<'a>,
    pub nameable: &'a Nameable,
    pub site: &'a Site,
}

impl<'a> Owners<'a> {
    pub fn cell(&self, position: usize) -> &'a Cell {
        &self.input.storage.cells[position]
    }

    pub fn can_name(&self, position: usize) -> bool {
        self.input.can_name(&self.nameable.scope, self.cell(position))
    }

    /// The cell that the address means if it has no offset that leads outside.
    pub fn natural(&self) -> Option<usize> {
        let (storage, target) = (&self.input.storage, self.site.target);
        let position = storage.position(target);
        let holds = |it: &usize| {
            let cell = storage.cells.get(*it);
            cell.is_some_and(|it| {
                !it.is_padding && it.range.start <= target && target <= it.range.end
            })
        };
        let after_padding = || {
            Some(position + 1).filter(|&it| {
                storage.cell_at(target).is_some()
                    && storage.cells.get(it).is_some_and(|it| !it.is_padding)
            })
        };
        Some(position)
            .filter(holds)
            .or(position.checked_sub(1).filter(holds))
            .or_else(after_padding)
    }

    pub fn fate(&self, position: Option<usize>) -> Fate {
        self.cell(position?).block
    }

    pub fn bounds(&self, range: Interval, may_be_end: bool, is_write: bool) -> Bounds {
        let storage = &self.input.storage;
        let low = range.low.saturating_sub(may_be_end.into()).max(0) as u64;
        let end = storage.cells.partition_point(|it| it.range.start as i64 <= range.high);
        Bounds { range, may_be_end, is_write, cells: storage.position(low).min(end)..end }
    }

    /// Whether the cell in this position can be the owner.
    pub fn admits(&self, bounds: &Bounds, position: usize) -> bool {
        let (cell, target) = (self.cell(position), self.site.target);
        let Range { start, end } = cell.range;
        let is_touched = || match bounds.range.exact() {
            // An index is not always at its extreme.
            None if bounds.range.low == end as i64 => false,
            _ => {
                let last = end - u64::from(!bounds.may_be_end);
                bounds.range.within(start as i64, last as i64).is_some()
            }
        };
        let can_be_reached = || {
            !cell.is_foreign
                && self.can_name(position)
                && (distance(&cell.range, target) <= end - start || self.input.holds_array(cell))
        };
        bounds.cells.contains(&position)
            && !cell.is_padding
            && (cell.is_writable || !bounds.is_write)
            && is_touched()
            && (cell.range.contains(&target) || can_be_reached())
    }

    /// The cells that move and can be the owner.
    pub fn moving(&self, bounds: &Bounds) -> impl Iterator<Item = usize> {
        let all = &self.nameable.moving;
        let rest = &all[all.partition_point(|&it| it < bounds.cells.start)..];
        let named = rest.iter().copied().take_while(|&it| it < bounds.cells.end);
        let around = self.natural().filter(|&it| self.cell(it).block.is_some());
        around.into_iter().chain(named).filter(|&it| self.admits(bounds, it))
    }

    /// A cell that stays and can be the owner.
    pub fn staying(&self, bounds: &Bounds) -> Option<usize> {
        let mut all = self.natural().into_iter().chain(bounds.cells.clone());
        all.find(|&it| self.cell(it).block.is_none() && self.admits(bounds, it))
    }

    pub fn fates(&self, bounds: &Bounds) -> Fates {
        let moving = Fates::of(self.moving(bounds).map(|it| self.cell(it).block));
        // What is added to a number may be any pointer.
        let image = &self.input.ir.code.image;
        let is_open = bounds.range.high > image.end as i64
            && bounds.cells.end == self.input.storage.cells.len();
        let stays = || self.site.may_be_number && is_open || self.staying(bounds).is_some();
        match moving {
            Fates::None => Fates::One(None),
            Fates::One(_) if !stays() => moving,
            _ => Fates::Many,
        }
    }
}
