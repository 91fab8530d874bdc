//! What a trace learns about a value.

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
}

impl Value {
    pub fn is_indexed(&self) -> bool {
        self.index.is_some()
    }

    /// Whether it can differ from one execution to the next.
    pub fn varies(&self) -> bool {
        self.is_indexed() || self.step != 0
    }

    pub fn plus(self, constant: i64) -> Self {
        Self { offset: self.offset.wrapping_add(constant), ..self }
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
    /// Whether it is subtracted.
    pub is_negated: bool,
}

impl Index {
    /// The same index times `factor`.
    pub fn times(self, factor: i64) -> Self {
        Self {
            stride: self.stride.saturating_mul(factor.unsigned_abs()).max(1),
            first: self.first.map(|it| it.wrapping_mul(factor)),
            step: self.step.wrapping_mul(factor),
            bound: self.bound.map(|it| it.wrapping_mul(factor)),
            is_negated: self.is_negated != (factor < 0),
        }
    }

    /// The sum of two indices, of which only the larger stride is worth keeping.
    pub fn and(self, other: Option<Self>) -> Self {
        let Some(other) = other else { return self };
        let is_negated = self.is_negated || other.is_negated;
        Self { stride: self.stride.max(other.stride), is_negated, ..Self::default() }
    }
}

/// Everything seen to happen to one value.
#[derive(Debug, Default)]
pub struct Facts {
    pub accesses: Vec<Access>,
    pub escapes: Vec<Escape>,
    pub meetings: Vec<Meeting>,
    /// The instructions that add an unknown to it.
    pub sums: Vec<u64>,
    /// How many instructions treat it as a number: by masking, scaling or narrowing it.
    pub arithmetic: u32,
    /// Whether the instruction that holds it does so, or the first that uses it.
    pub is_plainly_arithmetic: bool,
}

impl Facts {
    pub fn absorb(&mut self, other: Self) {
        self.accesses.extend(other.accesses);
        self.escapes.extend(other.escapes);
        self.meetings.extend(other.meetings);
        self.arithmetic += other.arithmetic;
    }
}

/// Memory is read or written through the value.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub at: u64,
    pub value: Value,
    pub size: u64,
    pub is_write: bool,
}

/// The value goes where the trace cannot follow.
#[derive(Clone, Copy, Debug)]
pub struct Escape {
    pub at: u64,
    pub value: Value,
    pub exit: Exit,
    /// How many calls below the origin.
    pub depth: u8,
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
    /// What a loop adds to the other operand on each turn; 0 if it is not seen to.
    pub other_step: i64,
}

/// What a meeting asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    Equality,
    Order,
    Difference,
}
