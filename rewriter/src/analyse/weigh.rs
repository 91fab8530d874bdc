//! Prices the claim that a site's value was computed from one cell.
//!
//! A cost is roughly the number of bits of surprise: 0 is what compilers do all the time, 5 is
//! unusual, and 20 is all but impossible. Independent observations add up.

use std::ops::Range;

use super::Input;
use super::facts::{Access, Exit, Facts, Index, Relation};
use super::sites::{Kind, Site};
use super::storage::Cell;
use crate::code::Usage;
use crate::program::{TypeLayout, UnitId};

/// How surprising a claim is.
pub type Cost = i32;

/// The cost of what no compiler does.
pub const IMPOSSIBLE: Cost = 24;

/// What sort of object a cell is, as seen from one of its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Scalar,
    /// A structure in which that byte is not part of an array.
    Record,
    /// An array with this stride, or a structure with one there.
    Array(u64),
    /// It has no type.
    Opaque,
}

/// The claim that `site` was computed from `cell`.
pub struct Claim<'a> {
    pub input: &'a Input<'a>,
    pub site: &'a Site,
    pub cell: &'a Cell,
}

impl Claim<'_> {
    /// The cost that the site's own position and uses give.
    pub fn cost(&self, facts: &Facts) -> Cost {
        self.position()
            + self.scope()
            + self.accesses(facts)
            + self.escapes(facts)
            + self.bounds(facts)
    }

    fn layout(&self, address: u64) -> Option<TypeLayout> {
        let range = &self.cell.range;
        self.input.program.layout_at(self.cell.variable?, address.clamp(range.start, range.end - 1))
    }

    /// The shape at the byte nearest to `address`.
    pub fn shape(&self, address: u64) -> Shape {
        let Some(layout) = self.layout(address) else { return Shape::Opaque };
        match layout.arrays.first() {
            Some(&(_, stride)) => Shape::Array(stride),
            None if layout.leaf.as_ref() == Some(&self.cell.range) => Shape::Scalar,
            None => Shape::Record,
        }
    }

    /// Compilers name a variable's start far more often than its inside, its end or beyond.
    fn position(&self) -> Cost {
        let (target, Range { start, end }) = (self.site.target, self.cell.range.clone());
        if self.cell.is_padding {
            return if self.cell.range.contains(&target) { 12 } else { IMPOSSIBLE };
        }
        if target == start {
            return 0;
        }
        if self.cell.range.contains(&target) {
            let Some(layout) = self.layout(target) else { return 2 };
            return match layout.leaf {
                Some(leaf) if leaf.start == target => 2,
                // Big-endian stores and bit-fields do point into scalars, but seldom.
                _ => 9,
            };
        }
        let distance = if target < start { start - target } else { target - end };
        let shape = self.shape(target);
        let (stride, unusual) = match shape {
            Shape::Array(stride) => (stride, 0),
            Shape::Opaque => (8, 3),
            Shape::Record => (8, 6),
            Shape::Scalar if distance == 0 => return 12,
            Shape::Scalar => return IMPOSSIBLE,
        };
        let elements = distance.div_ceil(stride);
        unusual
            + match (target < start, elements) {
                (false, 0) => 5,
                (true, 1) => 6,
                (false, 1) => 8,
                (true, _) => 7 + elements.ilog2() as Cost,
                (false, _) => 11 + elements.ilog2() as Cost,
            }
    }

    /// A static can be named only in its own unit, and mostly is in its own function.
    fn scope(&self) -> Cost {
        let program = self.input.program;
        let Some(variable) = self.cell.variable.map(|id| program.variable(id)) else { return 0 };
        let function = program.function_at(self.site.at);
        let units = |unit: Option<UnitId>, others: &[UnitId]| -> Vec<UnitId> {
            unit.into_iter().chain(others.iter().copied()).collect()
        };
        let users = match self.site.kind {
            Kind::Operand(_) => {
                function.map(|it| program.function(it)).map(|it| units(it.unit, &it.other_units))
            }
            _ => (program.variable_at(self.site.at).map(|it| program.variable(it)))
                .map(|it| units(it.unit, &it.other_units)),
        };
        let (users, homes) =
            (users.unwrap_or_default(), units(variable.unit, &variable.other_units));
        let is_sealed = |units: &[UnitId]| {
            !units.is_empty() && units.iter().all(|&it| !program.unit(it).is_link_time_optimised)
        };
        if !variable.is_external && is_sealed(&homes) && !users.iter().any(|it| homes.contains(it))
        {
            match self.site.kind {
                _ if is_sealed(&users) => return 18,
                Kind::Operand(_) if users.is_empty() => return 8,
                _ => {}
            }
        }
        match variable.function {
            Some(home) if function == Some(home) => -2,
            Some(home) if function.is_some() && !program.function(home).is_inlined => 5,
            _ => 0,
        }
    }

    fn holds(&self, address: u64, size: u64) -> bool {
        self.cell.range.start <= address && address.saturating_add(size) <= self.cell.range.end
    }

    /// What is read or written through a pointer lies inside its variable.
    fn accesses(&self, facts: &Facts) -> Cost {
        let (mut certain, mut first, mut later) =
            (Tally::default(), Tally::default(), Tally::default());
        let mut best_fit = None;
        let mut writes_constant = false;
        for access in &facts.accesses {
            let (value, address) = (access.value, access.value.address(self.site.target));
            let inside = |shift: i64| self.holds(address.wrapping_add_signed(shift), access.size);
            writes_constant |= access.is_write && value.is_certain && !self.cell.is_writable;
            match value.index {
                None if value.is_certain => certain.add(inside(0)),
                None if value.step == 0 => first.add(inside(0)),
                None => later.add(inside(0)),
                Some(index) => {
                    if let Some(start) = index.first {
                        first.add(inside(start));
                        if index.step != 0 {
                            later.add(inside(start.wrapping_add(index.step)));
                        }
                    }
                    let fit = self.indexing(access, address, &index);
                    best_fit = Some(best_fit.map_or(fit, |best: Cost| best.min(fit)));
                }
            }
        }
        let is_operand = matches!(self.site.kind, Kind::Operand(_));
        certain.cost(IMPOSSIBLE)
            + first.cost(if is_operand { 9 } else { 6 })
            + later.cost(9)
            + best_fit.unwrap_or(0)
            + if writes_constant { IMPOSSIBLE } else { 0 }
    }

    /// How well an access at `address + index` suits the cell's arrays.
    fn indexing(&self, access: &Access, address: u64, index: &Index) -> Cost {
        let is_counted = index.first.is_some();
        let address = address.wrapping_add_signed(index.first.unwrap_or(0));
        let checked = index.bound.filter(|_| !is_counted).map(|it| address.wrapping_add_signed(it));
        let fit = |array: &Range<u64>, stride: u64| {
            let step = match index.stride {
                it if it == stride => 0,
                1 => 2,
                it if stride.is_multiple_of(it) || it.is_multiple_of(stride) => 3,
                _ => 8,
            };
            let is_vector = access.size >= 16;
            let width = if access.size > stride && !is_vector { 3 } else { 0 };
            let room = if array.end - array.start < 2 * index.stride.max(stride) { 6 } else { 0 };
            let around = array.start.saturating_sub(stride)..=array.end.saturating_add(stride);
            let is_checked = checked.is_some_and(|it| around.contains(&it));
            // An index is seldom negative, so indexing seldom starts late in the array.
            let late = match address.checked_sub(array.start) {
                _ if is_counted || index.is_negated => 0,
                None if is_checked => -3,
                None => 0,
                Some(offset) if offset < stride => 0,
                Some(_) if address + stride >= array.end => 7,
                Some(offset) if offset < 2 * stride => 2,
                Some(_) => 4,
            };
            // Nor is anything subtracted from the start.
            let early = if index.is_negated && address <= array.start { 6 } else { 0 };
            step + width + room + late + early
        };
        let Some(layout) = self.layout(address) else {
            return match self.cell.variable {
                Some(_) => fit(&self.cell.range, index.stride.max(access.size)) + 1,
                None => 2 + if self.holds(address, 2 * index.stride) { 0 } else { 2 },
            };
        };
        // `member[i - 1]` starts just before the member.
        let next = self.layout(address.saturating_add(index.stride.max(access.size)));
        let around = layout.arrays.iter().map(|(array, stride)| fit(array, *stride));
        let ahead =
            next.iter().flat_map(|it| &it.arrays).map(|(array, stride)| fit(array, *stride) + 3);
        let is_scalar = layout.leaf.as_ref() == Some(&self.cell.range);
        around.chain(ahead).min().unwrap_or(if is_scalar { 14 } else { 9 })
    }

    /// A pointer that leaves the function is one that the source computed: inside, or at the end.
    fn escapes(&self, facts: &Facts) -> Cost {
        let Range { start, end } = self.cell.range;
        let (mut tally, mut read) = (Tally::default(), Tally::default());
        let mut reaches_start = false;
        for escape in facts.escapes.iter().filter(|it| !it.value.is_indexed()) {
            let (value, address) = (escape.value, escape.value.address(self.site.target));
            match escape.exit {
                // A register may hold a leftover when the function returns.
                Exit::Return if !value.is_certain => continue,
                Exit::Library(_) if escape.depth == 0 => read.add(self.holds(address, 1)),
                _ => tally.add((start..=end).contains(&address)),
            }
            reaches_start |= address == start && value.offset != 0 && !value.varies();
        }
        if !matches!(self.site.kind, Kind::Operand(_)) {
            // Data holds what the source wrote, which is seldom out of bounds.
            return if (start..=end).contains(&self.site.target) { 0 } else { 3 };
        }
        let is_biased_index = self.site.kind == Kind::Operand(Usage::Indexed);
        tally.cost(9) + read.cost(10) - if reaches_start && !is_biased_index { 4 } else { 0 }
    }

    /// A loop's pointer moves towards its limit, and a length is measured up from the start.
    fn bounds(&self, facts: &Facts) -> Cost {
        let Range { start, end } = self.cell.range;
        let costs = facts.meetings.iter().filter(|it| !it.value.varies()).map(|meeting| {
            let address = meeting.value.address(self.site.target);
            let is_upper = match meeting.kind {
                Relation::Difference => meeting.is_first,
                _ if meeting.other_step == 0 => return 0,
                _ => meeting.other_step > 0,
            };
            let is_backwards = if is_upper { address <= start } else { address >= end };
            if is_backwards { 6 } else { 0 }
        });
        costs.max().unwrap_or(0)
    }
}

/// How many observations agree with a claim, and how many do not.
#[derive(Default)]
struct Tally {
    agree: Cost,
    disagree: Cost,
}

impl Tally {
    fn add(&mut self, agrees: bool) {
        *(if agrees { &mut self.agree } else { &mut self.disagree }) += 1;
    }

    /// Some paths never run, so dissent costs the full price only if it is unanimous.
    fn cost(&self, full: Cost) -> Cost {
        match (self.agree, self.disagree) {
            (_, 0) => 0,
            (0, _) => full,
            (agree, disagree) => (full * disagree / (2 * (agree + disagree))).max(1),
        }
    }
}
