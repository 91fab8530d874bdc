//! What a trace learns about a value.

use super::trace::Place;

/// Where a value stands relative to its origin.
#[derive(Clone, Copy, Debug, Default)]
pub struct Value {
    /// The constant added.
    pub offset: i64,
    /// What a loop, or another path, has added since the first visit; 0 on that visit.
    pub step: i64,
    /// The unknown that has been added, if any.
    pub index: Option<Index>,
    /// Whether no branch has been taken since the origin.
    pub is_certain: bool,
    /// Whether it came through an indirect jump, whose targets are known only roughly.
    pub is_remote: bool,
    /// Whether it came through a static word or a return, where other values pass too.
    pub is_recalled: bool,
    /// Whether it is still a distance from the GOT, so that the next register added is no index.
    pub lacks_base: bool,
}

impl Value {
    pub fn is_indexed(&self) -> bool {
        self.index.is_some()
    }

    /// Whether it can differ from one execution to the next.
    pub fn varies(&self) -> bool {
        self.is_indexed() || self.step != 0
    }

    /// Whether nothing has been added.
    pub fn is_origin(&self) -> bool {
        self.offset == 0 && !self.varies()
    }

    pub fn plus(self, constant: i64) -> Self {
        Self { offset: self.offset.wrapping_add(constant), ..self }
    }

    /// With an unknown added.
    pub fn indexed(self, index: Index) -> Self {
        match self.lacks_base {
            true => Self { lacks_base: false, ..self },
            false => Self { index: Some(index.and(self.index)), ..self },
        }
    }

    /// What it is on the first turn of its index's loop, if that is known; or itself, without index.
    pub fn on_first_turn(self) -> Option<Self> {
        let Some(index) = self.index else { return Some(self) };
        Some(Self { index: None, ..self.plus(index.first?) })
    }

    /// The best guess at an address that it really takes, given its origin.
    pub fn landing(&self, origin: u64) -> u64 {
        let index = self.index.unwrap_or_default();
        self.plus(index.lowest().or(index.bound).unwrap_or(index.bias)).address(origin)
    }

    /// Its constant part, given its origin.
    pub fn address(&self, origin: u64) -> u64 {
        origin.wrapping_add_signed(self.offset)
    }
}

/// What is known of an index, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Index {
    /// It is a multiple of this.
    pub stride: u64,
    /// The constant that it starts from, if it is a loop counter.
    pub first: Option<i64>,
    /// What each turn of that loop adds; 0 if unknown.
    pub step: i64,
    /// A value that a range check names, and so lies at or near an end of the array.
    pub bound: Option<i64>,
    /// The lowest and highest values that a range check lets through.
    pub range: Option<(i64, i64)>,
    /// The constant that has been added to the unknown.
    pub bias: i64,
    /// Whether it is subtracted.
    pub is_negated: bool,
    /// Whether it is the sum of something subtracted and something else, and so has no known sign.
    pub is_mixed: bool,
}

impl Index {
    /// The same index times `factor`.
    pub fn times(self, factor: i64) -> Self {
        Self {
            stride: self.stride.saturating_mul(factor.unsigned_abs()).max(1),
            first: self.first.map(|it| it.wrapping_mul(factor)),
            step: self.step.wrapping_mul(factor),
            bound: self.bound.map(|it| it.wrapping_mul(factor)),
            range: self.range.map(|(a, b)| (a.wrapping_mul(factor), b.wrapping_mul(factor))),
            bias: self.bias.wrapping_mul(factor),
            is_negated: self.is_negated != (factor < 0),
            is_mixed: self.is_mixed,
        }
    }

    /// The sum of two indices, of which only the larger stride is worth keeping.
    pub fn and(self, other: Option<Self>) -> Self {
        let Some(other) = other else { return self };
        let is_mixed = [self, other].iter().any(|it| it.is_negated || it.is_mixed);
        Self { stride: self.stride.max(other.stride), is_mixed, ..Self::default() }
    }

    /// A value that it is known to start from.
    pub fn lowest(&self) -> Option<i64> {
        self.first.or(self.range.map(|it| it.0))
    }
}

/// Everything seen to happen to one value.
#[derive(Debug, Default)]
pub struct Facts {
    pub accesses: Vec<Access>,
    pub escapes: Vec<Escape>,
    pub meetings: Vec<Meeting>,
    /// The stack slots that it is put in unchanged, in its own function.
    pub slots: Vec<Place>,
    /// The instructions that add an unknown to it.
    pub sums: Vec<u64>,
    /// How many instructions treat it as a number: by masking, scaling or narrowing it.
    pub arithmetic: u32,
    /// Whether the instruction that holds it does so, or the first that uses it.
    pub is_plainly_arithmetic: bool,
}

impl Facts {
    /// Whether a library function is given the value, or one computed from it.
    pub fn reaches_a_library(&self) -> bool {
        self.escapes.iter().any(|it| matches!(it.exit, Exit::Library(_)))
    }

    /// Whether the value is only ever measured against other pointers, and how.
    pub fn role(&self) -> Role {
        let is_read = |it: &Escape| matches!(it.exit, Exit::Library(_)) && it.value.is_origin();
        if !self.accesses.is_empty() || self.escapes.iter().any(is_read) {
            return Role::Pointer;
        }
        let roles =
            self.meetings.iter().filter(|it| it.value.is_origin()).map(|it| match it.kind {
                _ if it.other_step != 0 => Role::Limit,
                Relation::Difference => Role::Limit,
                Relation::Order => Role::Compared,
                Relation::Equality => Role::Pointer,
            });
        roles.max().unwrap_or(Role::Pointer)
    }
}

/// What a value is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Pointer,
    /// It is only put in order with another: as a limit, or to learn what holds it.
    Compared,
    /// A moving pointer runs up to it, or a length is measured from it.
    Limit,
}

/// Memory is read or written through the value.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub at: u64,
    pub value: Value,
    /// 0 if a library function makes the access.
    pub size: u64,
    pub is_write: bool,
}

/// The value goes where the trace cannot follow.
#[derive(Clone, Copy, Debug)]
pub struct Escape {
    pub at: u64,
    pub value: Value,
    pub exit: Exit,
    /// Where it is just before.
    pub place: Place,
    /// How many calls below the origin.
    pub depth: u8,
    /// The static word that it is stored in, if the instruction names one.
    pub word: Option<u64>,
}

/// How a value escapes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// As the argument in this position of a C function in another module.
    Library(u8),
    /// As any other argument.
    Call,
    /// Into memory other than the stack.
    Store,
    Return,
}

/// The value is compared with another, or one is subtracted from the other.
#[derive(Clone, Copy, Debug)]
pub struct Meeting {
    /// The instruction, and the call that led to it.
    pub at: (u64, u64),
    pub value: Value,
    /// Whether the value is the instruction's first operand.
    pub is_first: bool,
    pub kind: Relation,
    /// The other operand, unless it is a constant or in memory other than the stack.
    pub other: Option<Place>,
    /// The other operand, if it is a constant.
    pub constant: Option<u64>,
    /// What a loop adds to the other operand on each turn, or else what has just been added.
    pub other_step: i64,
}

/// What a meeting asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    Equality,
    Order,
    Difference,
}
