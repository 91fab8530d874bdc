//! Prices the claim that a site's value was computed from one cell.
//!
//! A cost is roughly the number of bits of surprise: 0 is what compilers do all the time, 5 is
//! unusual, and 20 is all but impossible. Independent observations add up.

use std::ops::Range;

use super::Input;
use super::facts::{Exit, Facts, Relation, Role};
use super::sites::{Kind, Site};
use super::storage::Cell;
use crate::input::program::TypeLayout;
use crate::ir::Usage;

/// How surprising a claim is.
pub type Cost = i32;

/// The cost of what no compiler does.
pub const IMPOSSIBLE: Cost = 24;

/// The most that evidence counts if it comes by way of a static word or a return.
pub const HEARSAY_LIMIT: Cost = 9;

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
        self.charges(facts).iter().map(|it| it.1).sum()
    }

    /// The terms of that cost, by name.
    pub fn charges(&self, facts: &Facts) -> [(&'static str, Cost); 8] {
        [
            ("position", self.position(facts)),
            ("pointee", self.pointee(facts)),
            ("scope", self.scope()),
            ("accesses", self.accesses(facts, false)),
            ("hearsay", self.accesses(facts, true).clamp(0, HEARSAY_LIMIT)),
            ("escapes", self.escapes(facts)),
            ("bounds", self.bounds(facts)),
            ("extent", self.extent(facts)),
        ]
    }

    pub(super) fn layout(&self, address: u64) -> Option<TypeLayout> {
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

    /// The stride of the array at the byte nearest to `address`.
    pub(super) fn stride(&self, address: u64) -> Option<u64> {
        Some(self.layout(address)?.arrays.first()?.1)
    }

    /// Whether the cell is a constant, terminated array of characters.
    pub(super) fn is_string(&self) -> bool {
        let last = self.cell.range.end - 1;
        let is_terminated = self.input.elf.bytes(last.saturating_sub(1)..last + 1);
        !self.cell.is_writable
            && is_terminated.is_some_and(|it| it[0] != 0 && it[1] == 0)
            && self.shape(last) == Shape::Array(1)
    }

    /// An address outside the cell is no surprise if its index is known to start far enough in.
    fn position(&self, facts: &Facts) -> Cost {
        let is_read = !facts.accesses.is_empty();
        if self.cell.is_foreign && (is_read || !self.cell.is_code) {
            return if self.cell.range.contains(&self.site.target) { 14 } else { IMPOSSIBLE };
        }
        if self.may_be_an_unseen_end(facts) {
            return 2;
        }
        let plain = self.position_of(self.site.target, facts.role());
        let explained = facts.accesses.iter().filter(|_| plain > 4).filter_map(|access| {
            let index = access.value.index.filter(|it| !it.is_negated)?;
            let shift = index.lowest().unwrap_or(index.bias);
            let first = access.value.plus(shift).address(self.site.target);
            (shift != 0 && self.cell.variable.is_some() && self.holds(first, access.size))
                .then(|| self.position_of(first, Role::Pointer).min(6) + 4)
        });
        explained.fold(plain, Cost::min)
    }

    /// A lone pointer variable is often an array's end, and only its uses can say that it is not.
    /// So is a large-model value, whose callers cannot be found.
    fn may_be_an_unseen_end(&self, facts: &Facts) -> bool {
        let (program, word) = (self.input.program, self.site.at..self.site.at + 8);
        let is_lone = |id| program.variable(id).pieces == std::slice::from_ref(&word);
        let is_suspect = || match self.site.kind {
            Kind::Operand(usage) => usage == Usage::GotOffset,
            _ => program.variable_at(word.start).is_some_and(is_lone),
        };
        self.site.target == self.cell.range.end
            && facts.accesses.is_empty()
            && facts.meetings.is_empty()
            && !facts.reaches_a_library()
            && is_suspect()
            && self.stride(self.site.target).is_some()
            && !self.is_string()
    }

    /// Compilers name a variable's start far more often than its inside, its end or beyond.
    fn position_of(&self, target: u64, role: Role) -> Cost {
        let Range { start, end } = self.cell.range;
        match self.cell.range.contains(&target) {
            // A nameless table may start with zeros.
            true if self.cell.is_padding && target.is_multiple_of(16) && !self.cell.is_writable => {
                7
            }
            true if self.cell.is_padding => 12,
            false if self.cell.is_padding => IMPOSSIBLE,
            // Only arrays have pointers that run through them.
            true if target == start && role == Role::Pointer => 0,
            true if target == start => match (self.shape(target), role) {
                (Shape::Scalar, Role::Limit) => 9,
                (Shape::Record, Role::Limit) => 5,
                (Shape::Scalar | Shape::Record, _) => 3,
                _ => 0,
            },
            true => self.position_inside(target),
            // Below a file that is linked at zero, addresses wrap.
            false if (target as i64) < start as i64 => {
                self.position_before(start.wrapping_sub(target), role)
            }
            false => self.position_after(target - end, role),
        }
    }

    fn position_inside(&self, target: u64) -> Cost {
        let Some(layout) = self.layout(target) else { return 2 };
        // Few constants point deep into a long array.
        let elements_from_an_end = |(array, stride): &(Range<u64>, u64)| {
            (target - array.start).min(array.end - target) / stride
        };
        let depth = layout.arrays.first().map_or(0, elements_from_an_end);
        match layout.leaf {
            Some(leaf) if leaf.start == target => 2 + (depth / 16 + 1).ilog2().min(5) as Cost,
            _ if self.site.kind == Kind::Operand(Usage::Indexed) => 6,
            // Big-endian stores and bit-fields do point into scalars, but seldom.
            _ => 9,
        }
    }

    fn position_before(&self, distance: u64, role: Role) -> Cost {
        let Some((stride, unusual)) = self.as_array(self.cell.range.start) else {
            return IMPOSSIBLE;
        };
        unusual
            + match distance.div_ceil(stride) {
                1 if role == Role::Compared => 8,
                1 => 6,
                elements if is_familiar(elements) => 8,
                elements => 7 + elements.ilog2() as Cost,
            }
    }

    fn position_after(&self, distance: u64, role: Role) -> Cost {
        let Some((stride, unusual)) = self.as_array(self.cell.range.end) else {
            return if distance == 0 { 12 } else { IMPOSSIBLE };
        };
        unusual
            + match distance.div_ceil(stride) {
                0 if role != Role::Pointer => 1,
                0 if self.is_in_a_table() || self.is_string() => 8,
                0 => 5,
                // A loop over one member stops at that member of the element past the end.
                1 if role == Role::Limit && distance < stride => 2,
                1 => 8,
                elements => 11 + elements.ilog2() as Cost,
            }
    }

    /// The stride at the edge nearest to `address`, and the cost of taking it for an array's.
    fn as_array(&self, address: u64) -> Option<(u64, Cost)> {
        match self.shape(address) {
            Shape::Array(stride) => Some((stride, 0)),
            Shape::Opaque => Some((8, 3)),
            Shape::Record => Some((8, 6)),
            Shape::Scalar => None,
        }
    }

    /// The type around a data word.
    fn declaration(&self, word: u64) -> Option<TypeLayout> {
        self.input.program.layout_at(self.input.program.variable_at(word)?, word)
    }

    fn is_in_a_table(&self) -> bool {
        !self.site.is_operand()
            && self.declaration(self.site.at).is_some_and(|it| !it.arrays.is_empty())
    }

    /// A pointer that is declared to lead to some type runs through arrays of that type.
    fn pointee(&self, facts: &Facts) -> Cost {
        let stores = facts.escapes.iter().filter(|it| it.value.is_origin() && it.value.is_certain);
        let word = match self.site.is_operand() {
            true => stores.filter_map(|it| it.word).next(),
            false => Some(self.site.at),
        };
        let Some(size) = word.and_then(|it| self.declaration(it)?.pointee_size) else { return 0 };
        let target = self.site.target;
        let Some(layout) = self.layout(target) else { return 0 };
        let is_element = layout.arrays.iter().any(|&(_, stride)| stride == size);
        let is_inside = self.holds(target, size);
        match (is_element, is_inside) {
            (true, _) => 0,
            _ if size == 1 => 2,
            (false, false) if self.cell.range.end - self.cell.range.start == size => 0,
            (false, false) => 8,
            // A cast to a structure's first member is common; one of an array's elements is not.
            (false, true) if self.shape(target) == Shape::Record => 0,
            (false, true) if self.cell.range.end - target == size => 0,
            (false, true) => 4,
        }
    }

    pub(super) fn holds(&self, address: u64, size: u64) -> bool {
        self.cell.range.start <= address && address.saturating_add(size) <= self.cell.range.end
    }

    /// What is read or written through a pointer lies inside its variable.
    fn accesses(&self, facts: &Facts, is_recalled: bool) -> Cost {
        let [mut certain, mut first, mut later, mut checked] = <[Tally; 4]>::default();
        let mut best_fit = None;
        let mut writes_constant = false;
        for access in facts.accesses.iter().filter(|it| it.value.is_recalled == is_recalled) {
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
                    } else if let Some((low, high)) = index.range {
                        checked.add(inside(low) && inside(high));
                    }
                    let fit = self.indexing(access, address, &index);
                    best_fit = Some(best_fit.map_or(fit, |best: Cost| best.min(fit)));
                }
            }
        }
        // One object often stands in for an array, so having no second element counts only once.
        certain.cost(IMPOSSIBLE)
            + first.cost(9)
            + checked.cost(12)
            + later.cost(9).max(best_fit.unwrap_or(0))
            + best_fit.unwrap_or(0).min(0)
            + if writes_constant { IMPOSSIBLE } else { 0 }
    }

    /// A pointer that leaves the function is one that the source computed: inside, or at the end.
    fn escapes(&self, facts: &Facts) -> Cost {
        let Range { start, end } = self.cell.range;
        let [mut tally, mut read, mut passed_on] = <[Tally; 3]>::default();
        let mut reaches_start = false;
        for escape in facts.escapes.iter().filter(|it| !it.value.is_recalled) {
            let Some(value) = escape.value.on_first_turn() else { continue };
            let address = value.address(self.site.target);
            match escape.exit {
                // A register may hold a leftover when the function returns.
                Exit::Return if !value.is_certain => continue,
                Exit::Library(_) if escape.depth == 0 => read.add(self.holds(address, 1)),
                Exit::Library(0 | 1) if value.is_origin() => passed_on.add(self.holds(address, 1)),
                _ => tally.add((start..=end).contains(&address)),
            }
            reaches_start |= address == start && value.offset != 0 && !value.varies();
        }
        if !self.site.is_operand() {
            // Data holds what the source wrote, which is seldom out of bounds.
            return if (start..=end).contains(&self.site.target) { 0 } else { 3 };
        }
        let is_biased_index = self.site.kind == Kind::Operand(Usage::Indexed);
        tally.cost(9) + read.cost(10).max(passed_on.cost(5))
            - if reaches_start && !is_biased_index { 4 } else { 0 }
    }

    /// A loop's pointer moves towards its limit, and a length is measured up from the start.
    fn bounds(&self, facts: &Facts) -> Cost {
        let Range { start, end } = self.cell.range;
        let descends = facts
            .accesses
            .iter()
            .any(|it| it.value.index.is_some_and(|it| it.is_negated || it.is_mixed));
        let costs = facts.meetings.iter().filter(|it| !it.value.varies()).map(|meeting| {
            let address = meeting.value.address(self.site.target);
            let is_upper = match meeting.kind {
                // What is dereferenced afterwards was no length.
                Relation::Difference if meeting.is_first && descends => return 0,
                Relation::Difference => Some(meeting.is_first),
                _ if meeting.other_step == 0 => None,
                _ => Some(meeting.other_step > 0),
            };
            let is_backwards =
                is_upper.is_some_and(|it| if it { address <= start } else { address >= end });
            let slack = meeting.other_step.unsigned_abs();
            let is_far = meeting.value.offset != 0
                && !(start.saturating_sub(slack)..=end.saturating_add(slack)).contains(&address);
            match is_backwards || is_far {
                // Optimisers subtract pointers of their own accord, so a callee's doing so says less.
                true if meeting.at.1 != 0 || meeting.value.is_recalled => 3,
                true => 6,
                false => 0,
            }
        });
        costs.max().unwrap_or(0)
    }

    /// Only by chance does a constant lead from one end of an array exactly to the other.
    fn extent(&self, facts: &Facts) -> Cost {
        let (target, Range { start, end }) = (self.site.target, &self.cell.range);
        let mut compared = facts.meetings.iter().map(|it| it.value).filter(|it| !it.varies());
        let is_spanned = compared
            .any(|it| [(*start, *end), (*end, *start)].contains(&(target, it.address(target))));
        if is_spanned && self.stride(target).is_some() { -12 } else { 0 }
    }
}

/// Whether programs often subtract this from an index: a character, a year or a round number.
pub fn is_familiar(elements: u64) -> bool {
    let is_round = elements.is_multiple_of(256) && elements < 1 << 16;
    is_character(elements) || is_round || [100, 128, 1000, 1900, 1970, 2000].contains(&elements)
}

/// Whether tables often start at the character with this code.
pub fn is_character(elements: u64) -> bool {
    u8::try_from(elements).is_ok_and(|it| b" 01Aa".contains(&it))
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
