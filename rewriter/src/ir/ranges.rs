//! Value ranges, worked out on demand from definitions, dominating branches and loop steps.
//!
//! A range holds every number that the value can take. What is too costly to find is unknown.

use foldhash::HashMap;

use super::cfg::Block;
use super::function::{Function, Location, Op, Value};
use super::{Interval, Ir, Trace, Usage};
use crate::arch::{Condition, Decoded, Flow};

/// How many nodes one query may visit.
const BUDGET: u32 = 400;

/// What a branch has shown on one of its edges: `subject + offset` relates so to `other`.
#[derive(Clone, Copy)]
pub(super) struct Guard {
    from: Block,
    to: Block,
    offset: i64,
    /// How many low bytes were compared.
    bytes: u8,
    condition: Condition,
    /// None stands for zero.
    other: Option<Value>,
}

/// The guards, by subject.
pub(super) type Guards = HashMap<Value, Vec<Guard>>;

/// A block, or the edge from it to another.
#[derive(Clone, Copy)]
struct Point(Block, Option<Block>);

/// Answers questions about the ranges of one function's values.
pub struct Ranges<'a> {
    ir: Ir<'a>,
    function: &'a Function,
    /// If set, values count only where they derive from the trace's source, which has this range.
    source: Option<(&'a Trace, Interval)>,
    budget: u32,
    /// The phis being evaluated, what is assumed of each, and its step if that is constant.
    assumed: Vec<(Value, Interval, Option<i64>)>,
    /// If set, loops that run this block on every turn are taken on their first.
    first_turn_of: Option<Block>,
    /// The headers of those loops.
    headers: Vec<Block>,
    /// The blocks where other values than the source's were left out.
    merges: Vec<Block>,
}

impl<'a> Ranges<'a> {
    /// For all that the values can be.
    pub fn new(ir: Ir<'a>, function: &'a Function) -> Self {
        let (assumed, headers, merges) = Default::default();
        Self {
            ir,
            function,
            source: None,
            budget: 0,
            assumed,
            first_turn_of: None,
            headers,
            merges,
        }
    }

    /// For what the values of `trace` can be when they do come from its source, which is in `range`.
    pub fn along(ir: Ir<'a>, function: &'a Function, trace: &'a Trace, range: Interval) -> Self {
        Self { source: Some((trace, range)), ..Self::new(ir, function) }
    }

    /// The range of `value` in `block`.
    pub fn of(&mut self, value: Value, block: Block) -> Interval {
        self.budget = BUDGET;
        self.wide(value, Point(block, None))
    }

    /// A range that holds `value` on at least one of the times that `block` runs, if it ever does.
    pub fn sometime(&mut self, value: Value, block: Block) -> Interval {
        (self.first_turn_of, self.headers, self.merges) = (Some(block), Vec::new(), Vec::new());
        let first = self.of(value, block);
        self.first_turn_of = None;
        // The source's value may arrive only on a later turn.
        let is_inside =
            |header: &Block| self.merges.iter().any(|&it| self.function.cfg.dominates(*header, it));
        if self.headers.iter().any(is_inside) { self.of(value, block) } else { first }
    }

    /// Whether a branch on constants keeps control from `block`.
    pub fn is_unreachable(ir: Ir, function: &Function, block: Block) -> bool {
        let all = function.unreachable.get_or_init(|| {
            let (mut ranges, cfg) = (Ranges::new(ir, function), &function.cfg);
            let mut all = vec![false; cfg.block_count()];
            for &block in cfg.order() {
                let above = cfg.dominators(block).nth(1);
                all[block] = above.is_some_and(|it| all[it]) || ranges.is_never_entered(block);
            }
            all
        });
        all[block]
    }

    fn is_never_entered(&mut self, to: Block) -> bool {
        let function = self.function;
        let &[from] = function.cfg.predecessors(to) else { return false };
        // Compilers fold a test of constants, unless the linker supplies them.
        let is_linked = |value| {
            let value = function.original(value);
            let inner =
                matches!(function.op(value), Op::Extend { .. }).then(|| function.input(value, 0));
            !matches!(
                function.op(inner.unwrap_or(value)),
                Op::Load(_) | Op::Phi | Op::Entry | Op::Result | Op::Other
            )
        };
        relations(function, from, to).into_iter().filter(|it| is_linked(it.0)).any(
            |(value, guard)| {
                let mut side =
                    |value| self.of(value, from).truncated(guard.bytes, is_signed(guard.condition));
                let subject = side(value);
                subject.exact().is_some()
                    && subject
                        .given(guard.condition, guard.other.map_or(Interval::only(0), side))
                        .is_none()
            },
        )
    }

    fn wide(&mut self, value: Value, at: Point) -> Interval {
        let Some(budget) = self.budget.checked_sub(1) else { return Interval::ANY };
        self.budget = budget;
        let range = self.by_definition(value, at);
        self.by_guards(value, range, (8, true), at)
    }

    fn by_definition(&mut self, value: Value, at: Point) -> Interval {
        let function = self.function;
        if let Some(&(_, range, _)) = self.assumed.iter().find(|it| it.0 == value) {
            return range;
        }
        if let Some((trace, range)) =
            self.source.filter(|it| it.0.is_copy(value) && it.1.low >= 0 || it.0.source == value)
        {
            let mut first = function.original(value);
            if let Op::Extend { .. } = function.op(first) {
                first = function.input(first, 0);
            }
            let is_fixed =
                first == trace.source && matches!(function.op(first), Op::Field(_) | Op::Entry);
            self.merges.extend((!is_fixed).then(|| function.block(first)));
            return range;
        }
        let mut input = |position| self.wide(function.input(value, position), at);
        match function.op(value) {
            Op::Constant(number) => Interval::only(number),
            Op::Field(operand) => self.ir.field_range(operand),
            Op::Copy => input(0),
            Op::Add if function.input(value, 0) == function.input(value, 1) => input(0).times(2),
            Op::Add => input(0).plus(input(1)),
            Op::Subtract => input(0).minus(input(1)),
            Op::Scale(factor) => input(0).times(factor),
            Op::And => input(0).masked(input(1)),
            Op::ShiftRight { count, is_signed } => input(0).shifted(count, is_signed),
            Op::Extend { bytes, is_signed } => {
                self.narrow(function.input(value, 0), bytes, is_signed, at)
            }
            Op::Spill if self.is_derived(value) => {
                self.merges.push(function.block(value));
                self.wide(function.input(value, 0), at)
            }
            Op::Select => self.merged(value, &[0, 1].map(|it| (function.input(value, it), at)), 8),
            Op::Phi => self.phi(value),
            _ => Interval::ANY,
        }
    }

    fn narrow(&mut self, value: Value, bytes: u8, is_signed: bool, at: Point) -> Interval {
        let function = self.function;
        if let Op::Extend { bytes: kept, .. } = function.op(value)
            && kept >= bytes
            && self.budget > 0
        {
            self.budget -= 1;
            return self.narrow(function.input(value, 0), bytes, is_signed, at);
        }
        if self.budget == 0 {
            return Interval::ANY.truncated(bytes, is_signed);
        }
        let wide = self.wide(value, at);
        if wide.is_address && bytes >= 4 && !self.ir.elf.is_position_independent {
            return wide;
        }
        self.by_guards(value, wide.truncated(bytes, is_signed), (bytes, is_signed), at)
    }

    fn is_derived(&self, value: Value) -> bool {
        self.source.is_some_and(|(trace, _)| trace.contains(value))
    }

    /// The join of those `inputs` of `node` that count, in a signed view of this many bytes.
    fn merged(&mut self, node: Value, inputs: &[(Value, Point)], bytes: u8) -> Interval {
        let counts = |it: &&(Value, Point)| !self.is_derived(node) || self.is_derived(it.0);
        let kept = Vec::from_iter(inputs.iter().filter(counts));
        self.merges.extend((kept.len() < inputs.len()).then(|| self.function.block(node)));
        let first_turn_of = self.first_turn_of;
        self.first_turn_of = first_turn_of.filter(|_| inputs.len() == 1);
        let range = |&&(value, at): &&(Value, Point)| match bytes {
            8 => self.wide(value, at),
            _ => self.narrow(value, bytes, true, at),
        };
        let range = kept.iter().map(range).reduce(Interval::join);
        self.first_turn_of = first_turn_of;
        range.unwrap_or(Interval::ANY)
    }

    fn phi(&mut self, phi: Value) -> Interval {
        let (function, header) = (self.function, self.function.block(phi));
        let edges = function.inputs(phi).iter().zip(function.cfg.predecessors(header));
        let edges = edges.map(|(input, &from)| (input.value, Point(from, Some(header))));
        let (back, entering): (Vec<_>, Vec<_>) =
            edges.partition(|it| function.cfg.dominates(header, it.1.0));
        self.assumed.push((phi, Interval::ANY, None));
        let first_turn_of = self.first_turn_of.take();
        let mut bytes = 8;
        let steps = back.iter().map(|&(value, at)| self.step(value, phi, at, &mut bytes));
        let step = steps.reduce(|a, b| Some(a?.join(b?))).flatten();
        let range = match step {
            None => self.merged(phi, &[entering, back].concat(), 8),
            Some(step) => {
                let runs_each_turn = |block: &Block| {
                    function.cfg.dominates(header, *block)
                        && back.iter().all(|it| function.cfg.dominates(*block, it.1.0))
                };
                self.first_turn_of = first_turn_of.filter(runs_each_turn);
                let merges = self.merges.len();
                let start = self.merged(phi, &entering, bytes);
                // Which value enters the loop is settled before its first turn.
                let before = self.merges.split_off(merges).into_iter().map(|it| {
                    if it == header {
                        function.cfg.dominators(header).nth(1).unwrap_or(it)
                    } else {
                        it
                    }
                });
                self.merges.extend(before);
                match self.first_turn_of.take() {
                    Some(_) => (self.headers.push(header), start).1,
                    None => self.counter(start, step, &back, bytes),
                }
            }
        };
        self.first_turn_of = first_turn_of;
        self.assumed.pop();
        range
    }

    /// The range of the phi that is being evaluated, which starts in `start` and moves by `step`.
    fn counter(
        &mut self,
        start: Interval,
        step: Interval,
        back: &[(Value, Point)],
        bytes: u8,
    ) -> Interval {
        let travel = Interval::between(
            if step.low < 0 { i64::MIN } else { 0 },
            if step.high > 0 { i64::MAX } else { 0 },
        );
        let multiples = step.join(Interval::only(0));
        let mut all = start.plus(Interval { stride: multiples.stride, phase: 0, ..travel });
        all.is_counter = i32::try_from(start.low).and(i32::try_from(start.high)).is_ok();
        if let Some(top) = self.assumed.last_mut() {
            (top.1, top.2) = (all, step.exact().filter(|_| back.len() == 1));
        }
        let again = back.iter().map(|&(value, at)| match bytes {
            8 => self.wide(value, at),
            _ => self.narrow(value, bytes, true, at),
        });
        let bounds = again.fold(start, Interval::join);
        // The limits of a narrow counter's type are no bounds of the loop's.
        let low = if bytes < 8 && bounds.low <= i32::MIN.into() { i64::MIN } else { bounds.low };
        let high = if bytes < 8 && bounds.high >= i32::MAX.into() { i64::MAX } else { bounds.high };
        all.within(low, high).unwrap_or(all)
    }

    /// What is added on the way from `phi` to `value`, if nothing else is done. Lowers `bytes` if
    /// the sum is cut short.
    fn step(&mut self, value: Value, phi: Value, at: Point, bytes: &mut u8) -> Option<Interval> {
        self.budget = self.budget.checked_sub(1)?;
        let function = self.function;
        let input = |position| function.input(value, position);
        match function.op(value) {
            _ if value == phi => Some(Interval::only(0)),
            _ if !function.cfg.dominates(function.block(phi), function.block(value)) => None,
            Op::Copy => self.step(input(0), phi, at, bytes),
            Op::Extend { bytes: 4, .. } => {
                let step = self.step(input(0), phi, at, bytes)?.truncated(4, true);
                *bytes = 4;
                Some(step)
            }
            Op::Add => (0..2).find_map(|it| {
                Some(self.step(input(it), phi, at, bytes)?.plus(self.wide(input(1 - it), at)))
            }),
            Op::Subtract => {
                Some(self.step(input(0), phi, at, bytes)?.minus(self.wide(input(1), at)))
            }
            Op::Select => Some(self.step(input(0), phi, at, bytes)?.join(self.step(
                input(1),
                phi,
                at,
                bytes,
            )?)),
            Op::Phi => {
                let block = function.block(value);
                let is_header = function
                    .cfg
                    .predecessors(block)
                    .iter()
                    .any(|&it| function.cfg.dominates(block, it));
                let mut steps = function
                    .inputs(value)
                    .iter()
                    .filter(|_| !is_header)
                    .map(|it| self.step(it.value, phi, at, bytes));
                let first = steps.next()??;
                steps.try_fold(first, |all, step| Some(all.join(step?)))
            }
            _ => None,
        }
        .filter(|step| !step.is_address)
    }

    /// Narrows `range`, which holds the value's low bytes in this view, by the branches before `at`.
    fn by_guards(
        &mut self,
        value: Value,
        mut range: Interval,
        (bytes, signed): (u8, bool),
        at: Point,
    ) -> Interval {
        let (function, cfg) = (self.function, &self.function.cfg);
        let (subject, offset) = linear(function, value, bytes);
        let Some(guards) = function.guards.get_or_init(|| guards(function)).get(&subject) else {
            return range;
        };
        let holds = |it: &&Guard| {
            (it.from, Some(it.to)) == (at.0, at.1)
                || cfg.predecessors(it.to).len() == 1 && cfg.dominates(it.to, at.0)
        };
        let guards = Vec::from_iter(guards.iter().filter(holds));
        let step = self.assumed.last().filter(|it| it.0 == subject).and_then(|it| it.2);
        let first_turn_of = self.first_turn_of.take();
        // One bound can make another, of the other signedness, usable.
        for guard in guards.iter().chain(guards.iter().filter(|_| guards.len() > 1)) {
            let fits = || range.truncated(guard.bytes, range.low < 0) == range;
            // A compiler would have used the constant, had the path been one that can be taken.
            let is_special = guard.condition == Condition::Equal && self.source.is_some();
            if is_special
                || range.exact().is_some()
                || guard.bytes > bytes
                || guard.bytes < bytes && !fits()
            {
                continue;
            }
            let sign = match guard.condition {
                Condition::Equal | Condition::NotEqual => signed,
                condition => is_signed(condition),
            };
            let other = match guard.other {
                None => Interval::only(0),
                Some(other) if guard.bytes == 8 => self.wide(other, Point(guard.from, None)),
                Some(other) => self.narrow(other, guard.bytes, sign, Point(guard.from, None)),
            };
            let shift = Interval::only(guard.offset.wrapping_sub(offset));
            let compared = range.plus(shift).truncated(guard.bytes, sign);
            // A loop that goes on until its counter equals a limit does reach that limit.
            let condition = match (guard.condition, step) {
                (Condition::NotEqual, Some(1..)) if compared.low <= other.low => {
                    Condition::Less { is_signed: true }
                }
                (Condition::NotEqual, Some(..=-1)) if compared.high >= other.high => {
                    Condition::Greater { is_signed: true }
                }
                (condition, _) => condition,
            };
            let allowed = compared.given(condition, other).map(|it| it.minus(shift));
            let allowed = allowed.map(|it| {
                it.truncated(guard.bytes, if guard.bytes < bytes { range.low < 0 } else { signed })
            });
            range = allowed.and_then(|it| range.within(it.low, it.high)).unwrap_or(range);
        }
        self.first_turn_of = first_turn_of;
        range
    }
}

impl Ir<'_> {
    /// What the field at this index of [`super::Code::operands`] puts in a computation.
    pub fn field_range(self, operand: u32) -> Interval {
        let operand = &self.code.operands[operand as usize];
        let range = Interval::only(operand.target as i64);
        match operand.usage {
            Usage::GotOffset => range.minus(Interval::only(self.code.got_base.unwrap_or(0) as i64)),
            _ => Interval { is_address: self.elf.is_position_independent, ..range },
        }
    }
}

fn is_signed(condition: Condition) -> bool {
    use Condition::*;
    match condition {
        Equal | NotEqual => true,
        Less { is_signed }
        | LessOrEqual { is_signed }
        | Greater { is_signed }
        | GreaterOrEqual { is_signed } => is_signed,
    }
}

/// The value and the constant whose sum has the same low `bytes` as `value`.
fn linear(function: &Function, mut value: Value, bytes: u8) -> (Value, i64) {
    let mut offset = 0i64;
    loop {
        let constant = || match function.op(function.input(value, 1)) {
            Op::Constant(number) if bytes < 8 => Some(i64::from(number as i32)),
            Op::Constant(number) => Some(number),
            _ => None,
        };
        let added = match function.op(value) {
            Op::Copy => Some(0),
            Op::Extend { bytes: kept, .. } if kept >= bytes => Some(0),
            Op::Add => constant(),
            Op::Subtract => constant().map(i64::wrapping_neg),
            _ => None,
        };
        let Some(added) = added else { return (value, offset) };
        (value, offset) = (function.input(value, 0), offset.wrapping_add(added));
    }
}

fn guards(function: &Function) -> Guards {
    let (mut guards, cfg) = (Guards::default(), &function.cfg);
    let edges =
        cfg.order().iter().flat_map(|&from| cfg.successors(from).iter().map(move |&to| (from, to)));
    for (value, guard) in edges.flat_map(|(from, to)| relations(function, from, to)) {
        let (subject, offset) = linear(function, value, guard.bytes);
        // Other code may change an exposed slot between the test and the use.
        let is_stable = match function.node(subject).location {
            Location::Slot(slot) => !function.frame.slots[slot as usize].is_exposed,
            _ => !matches!(function.op(subject), Op::Constant(_) | Op::Undefined),
        };
        if is_stable {
            guards.entry(subject).or_default().push(Guard { offset, ..guard });
        }
    }
    guards
}

/// What the branch that ends `from` shows of each compared value, if it leads to `to`.
fn relations(function: &Function, from: Block, to: Block) -> Vec<(Value, Guard)> {
    let cfg = &function.cfg;
    let tested = || {
        let last = cfg.indices(from).last()?;
        let Flow::Branch(target) = cfg.flows[last] else { return None };
        let condition = cfg.instructions[last]
            .condition()
            .filter(|_| target != cfg.instructions[last].next_ip())?;
        let is_taken = cfg.index_of(target) == Some(cfg.indices(to).start);
        let flags = function.inputs(function.made_by(last).next()?).first()?.value;
        let result = function
            .inputs(flags)
            .first()
            .filter(|it| function.op(flags) == Op::Other && it.from == Location::Flags)?;
        Some((result.value, if is_taken { condition } else { condition.negated() }))
    };
    let Some((result, condition)) = tested() else { return Vec::new() };
    let guard = |bytes, condition, other| Guard { from, to, offset: 0, bytes, condition, other };
    let (inner, bytes) = match function.op(result) {
        Op::Extend { bytes, .. } => (function.input(result, 0), bytes),
        Op::Compare(bytes) => (result, bytes),
        Op::Other | Op::Spill => return Vec::new(),
        _ => (result, 8),
    };
    let mut found = Vec::new();
    if let Op::Compare(_) | Op::Subtract = function.op(inner) {
        let [a, b] = [0, 1].map(|it| function.input(inner, it));
        found = vec![
            (a, guard(bytes, condition, Some(b))),
            (b, guard(bytes, condition.mirrored(), Some(a))),
        ];
    }
    if is_signed(condition) && !matches!(function.op(inner), Op::Compare(_)) {
        found.push((result, guard(bytes, condition, None)));
    }
    found
}
