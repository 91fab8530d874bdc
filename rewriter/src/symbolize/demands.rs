//! What each use of one address operand shows of its owner.

use std::sync::Arc;

use super::Doubt;
use super::border::Candidates;
use super::evidence::{Evidence, Follower, is_equality, is_unmodified};
use super::owners::{Bounds, Fates, Owners};
use crate::arch::{ARGUMENTS, Decoded, Lifter, RESULTS, STACK_POINTER};
use crate::ir::{
    Function, Interval, Ir, Location, Nature, Op, Ranges, Trace, Usage, Use, UseKind, Value,
};

/// One use, and the fates that would make it right.
pub struct Demand {
    pub usage: Use,
    pub kind: Kind,
    pub bounds: Bounds,
    pub fates: Fates,
    /// For an escape, the values that it may have which belong to a cell they need not lie in.
    pub borders: Vec<(u64, Option<usize>)>,
    /// For an escape or a test for identity whose value is known, what it may belong to.
    candidates: Option<Candidates>,
    /// Whether the value surely counts there, and is no leftover in a register.
    is_definite: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Memory is read or written there.
    Access,
    /// It goes where it must be a valid pointer of the output.
    Escape,
    /// It is compared with, or subtracted from, a pointer that comes from outside.
    Comparison,
    /// The same with another operand of this function, which must then go the same way.
    Link,
    /// Its offset is taken out again where that cannot be followed, as in a vector register.
    Untraceable,
}

/// One operand and all its uses.
pub struct Study<'a> {
    pub owners: Owners<'a>,
    pub function: &'a Arc<Function>,
    pub trace: Trace,
    pub demands: Vec<Demand>,
    /// The positions in [`crate::ir::Code::operands`] of those that it is linked to.
    pub links: Vec<u32>,
    pub doubt: Option<Doubt>,
    /// Whether it is only assumed to be an address.
    pub may_be_number: bool,
}

impl<'a> Study<'a> {
    /// `source` is the node of the site's field.
    pub fn new(
        owners: Owners<'a>,
        function: &'a Arc<Function>,
        source: Value,
        operand: u32,
    ) -> Self {
        let ir = owners.input.ir;
        let trace = ir.trace(function, source);
        let field = ir.field_range(operand);
        let mut ranges = Ranges::along(ir, function, &trace, field);
        let (mut demands, mut links) = (Vec::new(), Vec::new());
        for &usage in
            trace.uses.iter().filter(|it| !is_offset(&owners, function, &trace, it.input.value))
        {
            let value = usage.input.value;
            let mut range = || ranges.sometime(value, function.block(usage.user));
            let is_own =
                |&it: &Value| it == source || function.op(it) == Op::Spill && trace.contains(it);
            // `p - table + n` may be computed as `n - table + p`.
            let addends = addends_of_negation(ir, function, &usage);
            let origins = Vec::from_iter(addends.iter().flat_map(|&it| ir.origins(function, it)));
            let fields = Vec::from_iter(origins.iter().filter_map(|&it| operand_of(function, it)));
            links.extend(&fields);
            let (kind, range) = match usage.kind {
                UseKind::Arithmetic if !fields.is_empty() => (Kind::Link, Interval::ANY),
                _ if fields.is_empty() && !origins.is_empty() => {
                    let range = range();
                    let is_edge = |at: i64| {
                        let edges = owners.natural().map(|it| &owners.cell(it).range);
                        edges.is_some_and(|it| [it.start, it.end].contains(&(at as u64)))
                    };
                    match range.exact().is_some_and(is_edge) {
                        true => (Kind::Escape, range),
                        false => (Kind::Untraceable, Interval::ANY),
                    }
                }
                UseKind::Access { .. } => (Kind::Access, range()),
                UseKind::TableBase => (Kind::Access, range()),
                UseKind::Opaque if is_summed_in_vectors(function, usage.user) => {
                    (Kind::Untraceable, Interval::ANY)
                }
                UseKind::Arithmetic if is_narrow(function, usage.user) => continue,
                UseKind::Comparison(position) | UseKind::Difference(position) => {
                    let other = function.input(usage.user, 1 - position);
                    let origins = ir.origins(function, other);
                    let operand = |&it: &Value| operand_of(function, it);
                    let is_identity =
                        is_equality(function, usage.user) && is_unmodified(function, other);
                    let is_local = origins.iter().all(|it| is_own(it) || operand(it).is_some());
                    let is_mixed = || {
                        !ir.origins(function, value)
                            .iter()
                            .all(|it| is_own(it) || operand(it).is_some())
                    };
                    if is_identity
                        && is_unmodified(function, value)
                        && !(is_local
                            && origins.len() == 1
                            && ir.origins(function, value).len() == 1)
                    {
                        (Kind::Comparison, range())
                    } else {
                        links.extend(origins.iter().filter_map(operand));
                        (
                            if is_local && !is_mixed() { Kind::Link } else { Kind::Comparison },
                            Interval::ANY,
                        )
                    }
                }
                _ => (Kind::Escape, range()),
            };
            // A distance from the GOT is no address until the GOT's has been added.
            if owners.site.usage == Some(Usage::GotOffset) && range == field && kind != Kind::Access
            {
                continue;
            }
            let mut demand = Demand::new(&owners, usage, kind, range);
            // A pointer that goes on to walk one way does not start at the far end.
            if let Some(candidates) = demand.candidates.as_mut().filter(|it| it.all().count() > 1) {
                let all = ranges.of(value, function.block(usage.user));
                let (at, cell) = (candidates.value, |it: &usize| &owners.cell(*it).range);
                let keeps = |it: &usize| match (all.low < range.low, all.high > range.high) {
                    (false, true) => cell(it).end > at,
                    (true, false) => cell(it).start < at,
                    _ => true,
                };
                demand.keep(&owners, keeps);
            }
            demands.push(demand);
        }
        Self { owners, function, trace, demands, links, doubt: None, may_be_number: false }
    }

    /// What must be said of it, if it may follow a block.
    pub fn doubt_if(&self, may_move: bool) -> Option<Doubt> {
        let chosen = self
            .demands
            .iter()
            .find_map(|it| it.borders.first().filter(|_| it.candidates.is_some())?.1);
        let moving = || self.demands.iter().find_map(|it| self.owners.moving(&it.bounds).next());
        let chosen = chosen.or(self.owners.natural()).or_else(moving);
        let as_number = Doubt { chosen, rival: None, is_even: false };
        self.doubt.or((may_move && self.may_be_number).then_some(as_number))
    }

    pub fn fates(&self) -> Fates {
        self.demands.iter().fold(Fates::None, |all, it| all.or(it.fates))
    }

    /// Lets each use that always comes before another speak for it too, and drops escapes that never run.
    pub fn narrow(&mut self) {
        let (function, owners) = (self.function, self.owners);
        let is_dead = |it: &Demand| {
            Ranges::is_unreachable(owners.input.ir, function, function.block(it.usage.user))
        };
        self.demands.retain(|it| it.kind == Kind::Access || !is_dead(it));
        for it in self.demands.iter_mut().filter(|it| it.kind == Kind::Escape) {
            it.is_definite = match it.usage.kind {
                UseKind::Store => true,
                UseKind::Argument(_) => function.is_only_for(it.usage.user, it.usage.input.value),
                _ => false,
            };
        }
        let is_bounded = |it: &&Demand| {
            it.is_definite && it.bounds.cells.len() < owners.input.storage.cells.len()
        };
        let witness = |it: &Demand| (function.block(it.usage.user), it.span());
        let mut witnesses = Vec::from_iter(self.demands.iter().filter(is_bounded).map(witness));
        witnesses.dedup();
        self.demands.retain_mut(|demand| {
            let block = function.block(demand.usage.user);
            let before = witnesses.iter().filter(|it| function.cfg.dominates(it.0, block));
            let cells =
                before.map(|it| it.1.clone()).reduce(|a, b| a.start.max(b.start)..a.end.min(b.end));
            let Some(cells) = cells.filter(|it| !it.is_empty() && demand.kind != Kind::Link) else {
                return true;
            };
            let own = demand.span();
            let common = own.start.max(cells.start)..own.end.min(cells.end);
            if demand.candidates.is_some() {
                demand.keep(&owners, |it| cells.contains(it));
            } else if !common.is_empty() && demand.bounds.range.exact().is_none() {
                demand.bounds.cells = common.clone();
                demand.fates = owners.fates(&demand.bounds);
            }
            // A value outside its owner is a leftover, unless it is surely handed on.
            !common.is_empty()
                || demand.is_definite
                || demand.kind != Kind::Escape
                || demand.usage.kind == UseKind::Spill
        });
    }

    /// Drops the uses that treat a site which may be a number as a pointer, if it is none.
    pub fn read_as_number_or_address(&mut self) {
        let Self { owners, function, .. } = *self;
        let is_known = !owners.site.may_be_number
            || owners.input.kept.holds(owners.site)
            || self.demands.iter().any(|it| it.kind == Kind::Access);
        if is_known || self.fates().stay() {
            return;
        }
        let mut all = Evidence::default();
        for demand in &self.demands {
            let mut it = self.follow(demand, demand.bounds.range);
            if let UseKind::Comparison(position) | UseKind::Difference(position) = demand.usage.kind
            {
                self.type_of_partner(function.input(demand.usage.user, 1 - position), &mut it);
            }
            // Only the field itself is loaded through a 32-bit register.
            let value = function.original(demand.usage.input.value);
            let is_cut = matches!(function.op(value), Op::Extend { .. })
                && function.input(value, 0) != self.trace.source
                || function.op(demand.usage.user) == Op::Compare(4);
            all.is_indexed |= demand.kind == Kind::Escape
                && demand.bounds.range.exact().is_none()
                && (it.is_used || it.is_open);
            all.is_pointer |= it.is_pointer;
            all.is_number |= it.is_number || is_cut && (it.is_used || it.is_open);
            all.is_integer |= it.is_integer;
            all.is_used |= it.is_used;
            all.is_open |= it.is_open;
        }
        let (is_address, is_certain) = owners.is_address(&all);
        let moving = |it: &Demand| match &it.candidates {
            Some(candidates) => {
                candidates.usual.iter().copied().find(|&it| owners.cell(it).block.is_some())
            }
            None => owners.moving(&it.bounds).next(),
        };
        self.may_be_number = is_address && !is_certain;
        let rival = self.demands.iter().find_map(moving).filter(|_| !is_address && !is_certain);
        self.doubt = rival.map(|it| Doubt { chosen: None, rival: Some(it), is_even: false });
        if !is_address {
            self.demands.iter_mut().for_each(|it| it.fates = Fates::One(None));
            self.links.clear();
        }
    }

    fn type_of_partner(&self, value: Value, evidence: &mut Evidence) {
        use crate::input::program::WordKind;
        let (ir, function) = (self.owners.input.ir, self.function);
        for origin in ir.origins(function, value) {
            let kind = match (function.op(origin), function.node(origin).location) {
                (Op::Entry, Location::Register(register)) => {
                    let position = ARGUMENTS.iter().position(|&it| it == register);
                    let id = ir.program.function_at(function.body.entry);
                    id.zip(position)
                        .and_then(|(id, it)| ir.program.argument_word(id, it))
                        .map(|it| it.0)
                }
                (Op::Load(8), _) => ir
                    .constant(function, function.input(origin, 0))
                    .and_then(|it| Some(ir.program.word_kind(ir.program.variable_at(it)?, it))),
                _ => None,
            };
            evidence.is_pointer |= kind == Some(WordKind::Pointer);
            evidence.is_integer |= kind == Some(WordKind::Integer);
            evidence.is_number |= kind == Some(WordKind::NotPointer);
        }
    }

    fn follow(&self, demand: &Demand, range: Interval) -> Evidence {
        Follower::from_use(self.owners.input, self.function, &demand.usage, range)
    }

    /// Follows the escapes that stand in the way of one fate. `known` is the fate that the uses
    /// beyond doubt agree on, here and at linked sites.
    pub fn settle_escapes(&mut self, known: Fates) {
        let owners = self.owners;
        let mut guesses = Vec::new();
        let mut proved = Vec::new();
        for index in 0..self.demands.len() {
            let demand = &self.demands[index];
            if demand.kind != Kind::Escape
                || demand.fates == known && known != Fates::Many
                || demand.fates.stay() && known.stay()
            {
                continue;
            }
            let evidence = self.follow(demand, demand.bounds.range);
            if !evidence.is_used && !evidence.is_open {
                self.demands[index].fates = Fates::None;
                continue;
            }
            let Some(candidates) = demand.candidates.clone() else {
                self.settle_borders(index);
                continue;
            };
            let choice = owners.choose(&candidates, &evidence, self.companions(demand).as_slice());
            let demand = &mut self.demands[index];
            demand.fates = Fates::One(owners.fate(choice.cell));
            demand.borders = vec![(candidates.value, choice.cell)];
            match choice.doubt {
                Some(doubt) => guesses.push((index, doubt)),
                None => proved.extend(choice.cell),
            }
        }
        // The site has one owner, so what is known from any use beats a guess.
        for (index, doubt) in guesses {
            let is_known = |it: &Option<usize>| match known {
                Fates::One(fate) => owners.fate(*it) == fate,
                _ => it.is_some_and(|it| proved.contains(&it)),
            };
            let demand = &mut self.demands[index];
            match [doubt.chosen, doubt.rival].into_iter().find(is_known) {
                Some(cell) => {
                    (demand.fates, demand.borders[0].1) = (Fates::One(owners.fate(cell)), cell)
                }
                None => self.doubt = self.doubt.or(Some(doubt)),
            }
        }
    }

    /// An indexed pointer may land on either border of the cell that its operand points into.
    fn settle_borders(&mut self, index: usize) {
        let (owners, demand) = (self.owners, &self.demands[index]);
        let is_handed_on = demand.fates == Fates::Many && demand.usage.kind != UseKind::Arithmetic;
        let Some(natural) = owners.natural().filter(|_| is_handed_on) else {
            return;
        };
        let (range, cell) = (demand.bounds.range, &owners.cell(natural).range);
        let mut borders = Vec::new();
        for border in [cell.start, cell.end].into_iter().filter(|&it| range.contains(it as i64)) {
            let mut candidates = owners.candidates(border);
            let steps_through = |&it: &usize| {
                let cell = owners.cell(it);
                let strides = owners
                    .input
                    .strides_at(cell, border.clamp(cell.range.start, cell.range.end - 1));
                strides.is_none_or(|all| {
                    all.iter().any(|&it| range.stride % it == 0 || it % range.stride.max(1) == 0)
                })
            };
            let is_possible = |it: &usize| {
                owners.admits(&demand.bounds, *it) && (*it == natural || steps_through(it))
            };
            candidates.usual.retain(is_possible);
            candidates.unusual.clear();
            candidates.usual.extend((!candidates.usual.contains(&natural)).then_some(natural));
            // An operand at an array's start most likely means it. One inside may lead the next.
            let is_own = owners.site.target == cell.start
                || candidates.usual.first().is_none_or(|&next| {
                    let next = owners.cell(next);
                    let stride = owners
                        .input
                        .strides_at(next, next.range.start)
                        .and_then(|it| it.first().copied());
                    owners.site.target.abs_diff(border)
                        > stride.unwrap_or(1).max(owners.site.target.saturating_sub(cell.start))
                });
            candidates.usual.sort_by_key(|&it| (it == natural) != is_own);
            let exact = Interval { is_address: range.is_address, ..Interval::only(border as i64) };
            let evidence = match owners.fates_of(&candidates) {
                Fates::Many => self.follow(demand, exact),
                _ => Evidence::default(),
            };
            let choice = owners.choose(&candidates, &evidence, &[]);
            borders.push((border, choice.cell));
            self.doubt = self.doubt.or(choice.doubt);
        }
        self.demands[index].borders = borders;
    }

    /// The fixed address that is passed or returned just before this one, as a range's start is.
    fn companions(&self, demand: &Demand) -> Option<u64> {
        let (function, Use { user, input, kind, .. }) = (self.function, demand.usage);
        let before = match kind {
            UseKind::Argument(position) => ARGUMENTS[position.checked_sub(1)?],
            UseKind::Return if input.from == Location::Register(RESULTS[1]) => RESULTS[0],
            _ => return None,
        };
        self.owners.input.ir.constant(function, function.passed(function.site(user), before)?)
    }
}

impl Demand {
    fn new(owners: &Owners, usage: Use, kind: Kind, range: Interval) -> Self {
        let is_write = matches!(usage.kind, UseKind::Access { is_write: true, .. });
        let bounds = owners.bounds(range, kind != Kind::Access, is_write);
        let exact = range.exact().map(|it| it as u64);
        let candidates = exact.filter(|_| kind != Kind::Access).map(|it| owners.candidates(it));
        let fates = match (&candidates, exact) {
            _ if kind == Kind::Link => Fates::None,
            (Some(candidates), _) => owners.fates_of(candidates),
            (None, Some(address)) => Fates::One(owners.input.storage.block_at(address)),
            (None, None) => owners.fates(&bounds),
        };
        let is_definite = kind == Kind::Access;
        let mut demand =
            Self { usage, kind, bounds, fates, borders: Vec::new(), candidates, is_definite };
        // A compiler folds constant offsets, so it does not reach one variable's border from inside another.
        let target = owners.site.target;
        if exact.is_some_and(|it| it != target) && kind == Kind::Escape {
            demand.keep(owners, |&it| {
                (owners.cell(it).range.start..=owners.cell(it).range.end).contains(&target)
            });
        }
        demand
    }

    /// Keeps only these candidates, if there are any.
    fn keep(&mut self, owners: &Owners, is_kept: impl Fn(&usize) -> bool) {
        let Some(candidates) =
            self.candidates.as_mut().filter(|it| it.all().any(|it| is_kept(&it)))
        else {
            return;
        };
        candidates.usual.retain(&is_kept);
        candidates.unusual.retain(&is_kept);
        if candidates.usual.is_empty() {
            candidates.usual = std::mem::take(&mut candidates.unusual);
        }
        self.fates = owners.fates_of(candidates);
    }

    /// The positions of the cells that it allows.
    fn span(&self) -> std::ops::Range<usize> {
        let ends = self.candidates.as_ref().and_then(|it| it.all().min().zip(it.all().max()));
        ends.map_or(self.bounds.cells.clone(), |(first, last)| first..last + 1)
    }
}

/// Whether a field that may be a number reaches `value` only by being added to a known pointer.
fn is_offset(owners: &Owners, function: &Function, trace: &Trace, value: Value) -> bool {
    let ir = owners.input.ir;
    if !owners.site.may_be_number || owners.input.kept.holds(owners.site) {
        return false;
    }
    let base = function.cfg.instructions[function.index(trace.source)].memory_base();
    if base == STACK_POINTER && owners.site.usage == Some(Usage::Indexed) {
        return true;
    }
    if ir.code.image.contains(&owners.site.target) {
        return false;
    }
    let is_pointer = |it: Value| !trace.contains(it) && ir.nature(function, it) == Nature::Pointer;
    let (mut pending, mut seen) = (vec![value], foldhash::HashSet::default());
    while let Some(value) = pending.pop() {
        let inputs = || function.inputs(value).iter().map(|it| it.value);
        if seen.insert(value) && !(function.op(value) == Op::Add && inputs().any(is_pointer)) {
            pending.extend(inputs().filter(|&it| trace.contains(it)));
        }
    }
    !seen.contains(&trace.source)
}

/// Whether `node` sees no more than the low two bytes of its input, which are mostly what was left
/// in a register, and never make a pointer.
fn is_narrow(function: &Function, node: Value) -> bool {
    matches!(function.op(node), Op::Extend { .. })
        || Lifter::default().lift(&function.cfg.instructions[function.index(node)]).width < 4
}

fn is_summed_in_vectors(function: &Function, node: Value) -> bool {
    let (mut pending, mut seen) = (vec![node], foldhash::HashSet::default());
    while let Some(node) = pending.pop() {
        let op = function.op(node);
        if op != Op::Phi && function.cfg.instructions[function.index(node)].is_vector_sum() {
            return true;
        }
        if matches!(op, Op::Other | Op::Phi | Op::Copy | Op::Spill) && seen.insert(node) {
            pending.extend(function.users(node));
        }
    }
    false
}

fn operand_of(function: &Function, value: Value) -> Option<u32> {
    match function.op(value) {
        Op::Field(operand) => Some(operand),
        _ => None,
    }
}

/// If `usage` subtracts its value from what may be no pointer, the values that may be one and are
/// added to the result, other than to make an address that is accessed.
fn addends_of_negation(ir: Ir, function: &Function, usage: &Use) -> Vec<Value> {
    let is_negated = match function.op(usage.user) {
        Op::Subtract => {
            let [first, second] = [0, 1].map(|it| function.input(usage.user, it));
            second == usage.input.value
                && first != second
                && ir.nature(function, first) != Nature::Pointer
        }
        Op::Other => function.cfg.instructions[function.index(usage.user)].is_complement(),
        op => op == Op::Scale(-1),
    };
    let (mut pending, mut seen) =
        (Vec::from_iter(is_negated.then_some(usage.user)), foldhash::HashSet::default());
    let mut addends = Vec::new();
    while let Some(value) = pending.pop() {
        for &user in function.users(value).iter().filter(|&&it| seen.insert(it)) {
            match function.op(user) {
                Op::Add if function.is_dereferenced(user) => {}
                Op::Add => {
                    let others =
                        function.inputs(user).iter().map(|it| it.value).filter(|&it| it != value);
                    addends.extend(others.filter(|&it| ir.nature(function, it) != Nature::Number));
                    pending.push(user);
                }
                Op::Subtract if function.input(user, 0) == value => pending.push(user),
                Op::Other if function.index(user) == function.index(usage.user) => {
                    pending.push(user)
                }
                Op::Copy | Op::Phi | Op::Spill | Op::Extend { bytes: 4.., .. } => {
                    pending.push(user)
                }
                _ => {}
            }
        }
    }
    addends
}
