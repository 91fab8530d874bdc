//! Follows a pointer that leaves its function: into callees, back to callers, and through statics.

use std::sync::Arc;

use foldhash::HashSet;

use super::Input;
use crate::arch::{ARGUMENTS, Condition, Decoded, Flow};
use crate::input::program::WordKind;
use crate::ir::libc::{Argument, Signature};
use crate::ir::{Callee, Function, Interval, Location, Op, Ranges, Use, UseKind, Value};

/// How many values are traced for one pointer. What is left makes the evidence open.
const BUDGET: u32 = 48;
/// The same for the uses of each.
const MOST_USES: usize = 256;

/// What is done with a value after it has escaped.
#[derive(Debug, Default)]
pub struct Evidence {
    /// Each of these ranges holds an address that is accessed through it, and through it alone.
    pub accessed: Vec<Interval>,
    /// The known addresses that it is subtracted from, or that walk towards it.
    pub partners: Vec<u64>,
    /// The size of what a type says that it points to.
    pub pointee_size: Option<u64>,
    /// Whether a use or a type shows that it is a pointer.
    pub is_pointer: bool,
    /// Whether one shows that it is none.
    pub is_number: bool,
    /// Whether it is computed with, or has an integer's type, as a pointer seldom has.
    pub is_integer: bool,
    /// Whether it is handed on with an index added, whose offset may have carried it anywhere.
    pub is_indexed: bool,
    /// Whether any use was seen.
    pub is_used: bool,
    /// Whether there may be uses that were not seen.
    pub is_open: bool,
}

/// Gathers [`Evidence`].
pub struct Follower<'a> {
    input: &'a Input<'a>,
    evidence: Evidence,
    budget: u32,
    /// The calls that led here, innermost last.
    calls: Vec<(Arc<Function>, u64)>,
    seen: HashSet<(u64, Value)>,
}

impl<'a> Follower<'a> {
    fn new(input: &'a Input<'a>) -> Self {
        let (evidence, calls, seen) = Default::default();
        Self { input, evidence, budget: BUDGET, calls, seen }
    }

    /// For the value that `usage` hands on, which lies in `range`.
    pub fn from_use(
        input: &'a Input<'a>,
        function: &Arc<Function>,
        usage: &Use,
        range: Interval,
    ) -> Evidence {
        let mut follower = Self::new(input);
        follower.escape(function, usage, range);
        follower.evidence
    }

    /// For the initial value of the data word at `place`.
    pub fn from_word(input: &'a Input<'a>, place: u64, range: Interval) -> Evidence {
        let mut follower = Self::new(input);
        follower.word(place, range);
        follower.evidence
    }

    fn value(&mut self, function: &Arc<Function>, source: Value, range: Interval) {
        if !self.seen.insert((function.body.entry, source)) {
            return;
        }
        let Some(budget) = self.budget.checked_sub(1) else { return self.evidence.is_open = true };
        self.budget = budget;
        self.evidence.is_open |= !function.is_complete;
        let ir = self.input.ir;
        let trace = ir.trace(function, source);
        let mut ranges = Ranges::along(ir, function, &trace, range);
        // What happens here comes first, since it may be all that the budget allows.
        let leaves =
            |it: &&Use| matches!(it.kind, UseKind::Argument(_) | UseKind::Return | UseKind::Store);
        let (later, first): (Vec<&Use>, Vec<_>) = trace.uses.iter().partition(leaves);
        self.evidence.is_open |= trace.uses.len() > MOST_USES;
        for usage in first.into_iter().chain(later).take(MOST_USES).filter(|it| !it.may_be_distance)
        {
            let value = usage.input.value;
            // Where other pointers take the same path, this one may never do so.
            let is_alone = range != Interval::ANY && trace.is_alone(function, value);
            let range = is_alone.then(|| ranges.sometime(value, function.block(usage.user)));
            self.escape(function, usage, range.unwrap_or(Interval::ANY));
        }
    }

    fn escape(&mut self, function: &Arc<Function>, usage: &Use, range: Interval) {
        let (ir, user) = (self.input.ir, usage.user);
        match usage.kind {
            UseKind::Argument(position) => return self.argument(function, user, position, range),
            UseKind::Return => return self.result(function, usage.input.from, range),
            UseKind::Access { .. } => self.access(range),
            UseKind::Store if function.op(user) != Op::Store(8) => self.evidence.is_number = true,
            UseKind::Store => match ir.constant(function, function.input(user, 0)) {
                Some(place) => self.word(place, range),
                None => self.evidence.is_open = true,
            },
            UseKind::Spill => match function.node(user).location {
                Location::Slot(slot) if function.frame.slots[slot as usize].size < 8 => {
                    self.evidence.is_number = true
                }
                _ => self.evidence.is_open = true,
            },
            UseKind::Comparison(position) | UseKind::Difference(position) => {
                let other = function.input(user, 1 - position);
                let is_identity = is_equality(function, user)
                    && (is_unmodified(function, other) || ir.constant(function, other).is_some());
                self.partner(
                    function,
                    other,
                    self.calls.len(),
                    !is_identity && range != Interval::ANY,
                );
            }
            UseKind::Arithmetic => self.evidence.is_integer = true,
            UseKind::TableBase | UseKind::Dispatch => self.access(range),
            UseKind::Opaque => self.evidence.is_open = true,
        }
        self.evidence.is_used = true;
    }

    fn access(&mut self, range: Interval) {
        self.evidence.accessed.push(range);
        (self.evidence.is_pointer, self.evidence.is_used) = (true, true);
    }

    fn declared(&mut self, kind: Option<(WordKind, Option<u64>)>, range: Interval) {
        let (evidence, Some((kind, pointee_size))) = (&mut self.evidence, kind) else { return };
        evidence.is_pointer |= kind == WordKind::Pointer;
        evidence.is_integer |= kind == WordKind::Integer;
        evidence.is_number |= kind == WordKind::NotPointer;
        // Further on the pointer may have been moved to a member, or cast.
        if self.budget == BUDGET && range.exact().is_some() {
            evidence.pointee_size = evidence.pointee_size.or(pointee_size);
        }
    }

    fn argument(
        &mut self,
        function: &Arc<Function>,
        call: Value,
        position: usize,
        range: Interval,
    ) {
        let (ir, site) = (self.input.ir, function.site(call));
        match ir.callee_at(function, function.index(call)) {
            // A caller that sees the callee may leave an unused argument unset.
            Callee::Import(_) | Callee::Unknown
                if function.is_past_the_arguments(call, position) => {}
            Callee::Import(name) => {
                let signature = Signature::of(name);
                if let Some(caller) = ir.program.function_at(site).filter(|_| signature.is_none()) {
                    self.declared(self.input.types.imported(ir, caller, name, position), range);
                }
                let format = signature.and_then(|it| ARGUMENTS.get(it.format_position()?));
                let format =
                    format.and_then(|&it| ir.constant(function, function.passed(site, it)?));
                let format =
                    format.and_then(|it| ir.elf.bytes_from(it)?.split(|&it| it == 0).next());
                match signature.map_or(Argument::Unknown, |it| it.argument(position, format)) {
                    Argument::Unused => return,
                    Argument::Reads | Argument::Writes => self.access(range),
                    Argument::Number => self.evidence.is_number = true,
                    Argument::Pointer => {
                        (self.evidence.is_pointer, self.evidence.is_open) = (true, true)
                    }
                    Argument::Unknown => self.evidence.is_open = true,
                }
                self.evidence.is_used = true;
            }
            Callee::Local(entry) if ir.entry_of(entry) == Some(entry) => {
                let id = ir.program.function_at(entry);
                let signature = id.and_then(|it| self.input.types.signature(ir, it));
                if signature.is_some_and(|it| position >= it.integer_arguments.into()) {
                    return;
                }
                self.declared(id.and_then(|it| self.input.types.argument(ir, it, position)), range);
                let Some(callee) = ir.function_at(entry).filter(|_| self.budget > 0) else {
                    return self.evidence.is_open = true;
                };
                self.calls.push((Arc::clone(function), site));
                if let Some(parameter) = callee.parameter(ARGUMENTS[position]) {
                    self.value(&callee, parameter, range);
                }
                self.calls.pop();
            }
            _ => self.evidence.is_open = true,
        }
    }

    fn result(&mut self, function: &Function, from: Location, range: Interval) {
        let (ir, entry) = (self.input.ir, function.body.entry);
        let Location::Register(register) = from else { return };
        let id = ir.program.function_at(entry);
        let count =
            id.and_then(|it| self.input.types.signature(ir, it)).map(|it| it.integer_results);
        let position = crate::arch::RESULTS.iter().position(|&it| it == register);
        if position.zip(count).is_some_and(|(position, count)| position >= count.into()) {
            return;
        }
        self.declared(id.and_then(|it| ir.program.result_word(it)), range);
        let inner = self.calls.pop();
        let callers = inner.as_ref().map_or_else(|| ir.callers(entry), |it| vec![it.1]);
        self.evidence.is_open |= inner.is_none() && ir.has_unknown_callers(entry);
        for site in callers {
            let Some(caller) = ir.function_at(site).filter(|_| self.budget > 0) else {
                self.evidence.is_open = true;
                break;
            };
            let is_call =
                caller.cfg.index_of(site).is_some_and(|it| caller.cfg.instructions[it].is_call());
            match caller.result(site, register) {
                Some(value) => self.value(&caller, value, range),
                None if is_call => {}
                None => {
                    self.budget -= 1;
                    self.result(&caller, from, range)
                }
            }
        }
        self.calls.extend(inner);
    }

    fn word(&mut self, place: u64, range: Interval) {
        let Input { ir, storage, targets, .. } = self.input;
        let Some((cell, id)) = storage.cell_at(place).and_then(|it| Some((it, it.variable?)))
        else {
            return self.evidence.is_open = true;
        };
        let pointee_size = ir.program.layout_at(id, place).and_then(|it| it.pointee_size);
        self.declared(Some((ir.program.word_kind(id, place), pointee_size)), range);
        let is_exported = || self.input.types.is_exported(*ir, &cell.range);
        self.evidence.is_open |= ir.program.variable(id).is_external && is_exported();
        // What a callee stores there comes from any caller, so the loads say nothing of this one.
        let range = if self.calls.is_empty() { range } else { Interval::ANY };
        let calls = std::mem::take(&mut self.calls);
        for &(target, site, is_direct) in targets.within(*ir, cell.range.clone()) {
            // A wider load may hold the word too, though none is wider than this.
            if is_direct && !(target..target.saturating_add(64)).contains(&place) {
                continue;
            }
            match ir.function_at(site).filter(|_| self.budget > 0) {
                Some(function) => self.loads(&function, site, place, range),
                None => self.evidence.is_open = true,
            }
        }
        self.calls = calls;
    }

    /// Follows the loads of the word at `place` that the operand of the instruction at `site` leads to.
    fn loads(&mut self, function: &Arc<Function>, site: u64, place: u64, range: Interval) {
        let ir = self.input.ir;
        let Some(source) = function.find(site, |it| matches!(it.op, Op::Field(_))) else { return };
        let Op::Field(operand) = function.op(source) else { return };
        let trace = ir.trace(function, source);
        let mut addresses = Ranges::along(ir, function, &trace, ir.field_range(operand));
        for usage in &trace.uses {
            let UseKind::Access { size, is_write } = usage.kind else {
                let is_handed_on = matches!(usage.kind, UseKind::Argument(_) | UseKind::Return);
                self.evidence.is_open |= !is_handed_on || {
                    let mut inner = Self { budget: self.budget.min(4), ..Self::new(self.input) };
                    (self.budget > 4).then(|| inner.escape(function, usage, Interval::ANY));
                    self.budget <= 4 || inner.evidence.is_used || inner.evidence.is_open
                };
                continue;
            };
            let address = addresses.of(usage.input.value, function.block(usage.user));
            let first = if size == 0 { i64::MIN } else { place as i64 - i64::from(size) + 1 };
            if is_write || address.within(first, place as i64 + 7).is_none() {
                continue;
            }
            match (address.exact() == Some(place as i64), function.op(usage.user)) {
                (true, Op::Load(8)) => self.value(function, usage.user, range),
                _ => self.evidence.is_open = true,
            }
        }
    }

    /// Notes where `value` comes from, in the function that `depth` calls have led to.
    fn partner(&mut self, function: &Function, value: Value, depth: usize, is_telling: bool) {
        let ir = self.input.ir;
        self.evidence.is_pointer |= ir.nature(function, value) == crate::ir::Nature::Pointer;
        for origin in ir.origins(function, value) {
            let addresses = match (function.op(origin), function.node(origin).location) {
                (Op::Load(8), _) => match ir.constant(function, function.input(origin, 0)) {
                    Some(place) => self.values_of_word(place),
                    None => continue,
                },
                (Op::Result, Location::Register(register)) => {
                    let Callee::Local(entry) = ir.callee_at(function, function.index(origin))
                    else {
                        continue;
                    };
                    let Some(callee) = ir.function_at(entry) else { continue };
                    let returns =
                        callee.cfg.instructions.iter().filter(|it| it.flow() == Flow::Return);
                    returns
                        .filter_map(|it| ir.constant(&callee, callee.passed(it.ip(), register)?))
                        .collect()
                }
                (Op::Entry, Location::Register(register)) if depth > 0 => {
                    let (caller, site) = self.calls[depth - 1].clone();
                    let Some(passed) = caller.passed(site, register) else { continue };
                    let known = ir.constant(&caller, passed);
                    if known.is_none() {
                        self.partner(&caller, passed, depth - 1, is_telling);
                    }
                    Vec::from_iter(known)
                }
                (Op::Field(operand), _) => vec![ir.code.operands[operand as usize].target],
                _ => continue,
            };
            self.evidence.partners.extend(addresses.into_iter().filter(|_| is_telling));
        }
    }

    /// The initial value of the data word at `place`, and the constants that code stores there.
    fn values_of_word(&self, place: u64) -> Vec<u64> {
        let ir = self.input.ir;
        let stored = |&(_, site, _): &(u64, u64, bool)| {
            let function = ir.function_at(site)?;
            ir.constant(
                &function,
                function.input(function.find(site, |it| it.op == Op::Store(8))?, 1),
            )
        };
        let sites =
            self.input.targets.within(ir, place..place.saturating_add(1)).iter().filter(|it| it.2);
        let initial = ir.elf.relocation_at(place).map(|it| it.addend as u64).or(ir.elf.word(place));
        sites.take(BUDGET as usize).filter_map(stored).chain(initial).collect()
    }
}

/// Whether all that is asked of the comparison or subtraction `node` is if its inputs are equal.
pub fn is_equality(function: &Function, node: Value) -> bool {
    let is_flags = |it: &Value| function.node(*it).location == Location::Flags;
    let asks = |&it: &Value| {
        let condition = function.cfg.instructions[function.index(it)].condition();
        function.op(it) != Op::Phi
            && matches!(condition, Some(Condition::Equal | Condition::NotEqual))
    };
    function.users(node).iter().all(|it| is_flags(it) && function.users(*it).iter().all(asks))
}

/// Whether nothing has been added to `value` since it was loaded, received or named.
pub fn is_unmodified(function: &Function, value: Value) -> bool {
    let (mut pending, mut seen) = (vec![value], HashSet::default());
    while let Some(value) = pending.pop() {
        let inputs = function.inputs(value).iter().map(|it| it.value);
        match function.op(value) {
            _ if !seen.insert(value) => {}
            Op::Add | Op::Subtract => return false,
            Op::Select => pending.extend(inputs.take(2)),
            Op::Phi | Op::Copy | Op::Spill | Op::Extend { .. } => pending.extend(inputs),
            _ => {}
        }
    }
    true
}
