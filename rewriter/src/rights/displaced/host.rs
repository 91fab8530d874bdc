//! One function under examination, and what each kind of evidence asks about it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use polytope_abi::rights::{Access, Effect, PartitionId, Rights};

use super::promotion::Promotions;
use super::{added, both, same_rights};
use crate::arch::{Flow, Lifter, Register, STACK_POINTER, Semantics};
use crate::input::program::{InlineSite, Place, Positions, ValueKind};
use crate::ir::{Function, Ir, Location, Op, Value};
use crate::resolve::{
    CodeRule, FunctionRules, Placement, Region, ThreadLocals, Toolchain, placement_at,
};

/// What all hosts share.
pub struct Setting<'a> {
    pub ir: Ir<'a>,
    pub toolchain: &'a Toolchain<'a>,
    pub functions: &'a FunctionRules,
    pub data: &'a [Placement],
    pub thread_locals: &'a ThreadLocals,
    pub promotions: Promotions,
    pub positions: Positions,
    pub defaults: Rights,
    pub has_one_partition: bool,
}

/// Instructions are known by their positions in the function's graph.
pub struct Host<'a> {
    pub setting: &'a Setting<'a>,
    pub rule: &'a CodeRule,
    pub sites: &'a [InlineSite],
    pub function: Function,
    pub lifted: Vec<Semantics>,
    /// The number of each instruction's *run*: the part of a block up to and including a call.
    pub runs: Vec<usize>,
    /// For each register that was asked about.
    histories: RefCell<HashMap<Register, History>>,
    /// The arguments of each copy that was asked about.
    arguments: RefCell<HashMap<(u32, u32), Arguments>>,
    /// The origins of each value that was asked about, sorted.
    traced: RefCell<HashMap<Value, Rc<[Value]>>>,
}

type Arguments = Rc<[(ValueKind, Value)]>;

/// What one register holds where.
struct History {
    /// The instructions that write it, sorted.
    writers: Vec<usize>,
    /// By block.
    arriving: Vec<Option<Vec<Value>>>,
}

/// Where an access goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Destination {
    /// To a variable of this partition.
    Partition(PartitionId),
    /// To the stack, or to a variable in no partition.
    Open,
    /// Through a pointer from elsewhere.
    Unknown,
}

/// Which way a value is followed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// From an instruction to those that use its result.
    Users,
    /// To those that made its operands, other than its address.
    Makers,
    /// To those that made its address, and on to their operands.
    Address,
}

/// What the evidence says of an instruction.
#[derive(Clone, Copy)]
pub enum Claim {
    /// It belongs to code with this effect.
    Shown(usize, Effect),
    /// It may, or may be the host's own.
    Doubtful(usize, Effect),
    /// It belongs to code with this effect, and not to the copy that it lies in.
    Foreign(usize, Effect),
}

impl<'a> Host<'a> {
    pub fn new(setting: &'a Setting<'a>, rule: &'a CodeRule, sites: &'a [InlineSite]) -> Self {
        let function = Function::new(setting.ir, rule.body.clone());
        let (cfg, mut lifter) = (&function.cfg, Lifter::default());
        let lifted = cfg.instructions.iter().map(|it| lifter.lift(it)).collect();
        let runs = (0..cfg.instructions.len()).scan(0, |run, index| {
            let goes_on = index > 0
                && cfg.block_of(index) == cfg.block_of(index - 1)
                && cfg.flows[index - 1] == Flow::Next;
            *run += usize::from(!goes_on);
            Some(*run)
        });
        let runs = runs.collect();
        Self {
            setting,
            rule,
            sites,
            function,
            lifted,
            runs,
            histories: RefCell::default(),
            arguments: RefCell::default(),
            traced: RefCell::default(),
        }
    }

    /// The instructions that get more rights than DWARF gives them, and those that may need more.
    pub fn displaced_accesses(&self) -> (Vec<Region>, Vec<u64>) {
        let (mut effects, mut doubtful) = (BTreeMap::new(), BTreeMap::new());
        let mut claims =
            [self.moved_accesses(), self.folded_loads(), self.promoted_loads()].concat();
        claims.sort_by_key(|claim| matches!(claim, Claim::Foreign(..)));
        for claim in claims {
            match claim {
                Claim::Foreign(index, effect) => _ = effects.insert(index, effect),
                Claim::Shown(index, other) => {
                    let effect = effects.entry(index).or_insert_with(|| self.effect_at(index));
                    *effect = both(*effect, other);
                }
                Claim::Doubtful(index, other) => _ = doubtful.insert(index, other),
            }
        }
        doubtful.retain(|&index, &mut other| {
            let effect = effects.get(&index).copied().unwrap_or_else(|| self.effect_at(index));
            added(other).iter().any(|(id, _)| !self.allows(effect, index, id))
        });
        effects.retain(|&index, effect| !same_rights(*effect, self.effect_at(index)));
        let region = |(index, effect): (usize, Effect)| {
            let instruction = &self.function.cfg.instructions[index];
            Region { range: instruction.ip()..instruction.next_ip(), effect }
        };
        let doubtful = doubtful.into_keys().map(|index| self.address(index));
        (effects.into_iter().map(region).collect(), doubtful.collect())
    }

    pub fn address(&self, index: usize) -> u64 {
        self.function.cfg.instructions[index].ip()
    }

    /// The first instruction at or after `address`.
    pub fn index_from(&self, address: u64) -> usize {
        self.function.cfg.instructions.partition_point(|it| it.ip() < address)
    }

    pub fn is_in(&self, site: &InlineSite, index: usize) -> bool {
        site.copy.ranges.iter().any(|range| range.contains(&self.address(index)))
    }

    /// What DWARF says holds at an instruction.
    pub fn effect_at(&self, index: usize) -> Effect {
        self.rule.effect_at(self.address(index))
    }

    /// What the policy says of the function that was inlined.
    pub fn own_effect(&self, site: &InlineSite) -> Effect {
        self.setting.functions.inlined_effect(site.copy.function)
    }

    /// Whether `effect` surely allows what the instruction does to `partition`.
    pub fn allows(&self, effect: Effect, index: usize, partition: PartitionId) -> bool {
        let needed = if self.is_store(index) { Access::ReadWrite } else { Access::Read };
        added(effect).union(self.setting.defaults).get(partition) >= needed
    }

    /// The address that the instruction accesses, unless that is a stack slot or it is a branch.
    pub fn access(&self, index: usize) -> Option<Value> {
        let (function, memory) = (&self.function, self.lifted[index].memory);
        memory.filter(|_| function.cfg.flows[index] == Flow::Next)?;
        let is_access = |&it: &Value| matches!(function.op(it), Op::Load(_) | Op::Store(_));
        Some(function.input(function.made_by(index).find(is_access)?, 0))
    }

    pub fn is_store(&self, index: usize) -> bool {
        self.access(index).and(self.lifted[index].memory).is_some_and(|it| it.is_written)
    }

    pub fn is_call(&self, index: usize) -> bool {
        matches!(self.function.cfg.flows[index], Flow::Call(_))
    }

    /// Whether it copies a value, at most widening it.
    pub fn is_move(&self, index: usize) -> bool {
        crate::arch::moves::is_move(&self.function.cfg.instructions[index])
    }

    /// Whether the instruction only loads, and what it loads could be a value of this kind.
    pub fn can_carry(&self, index: usize, kind: ValueKind) -> bool {
        let memory = self.access(index).and(self.lifted[index].memory);
        memory.is_some_and(|it| !it.is_written && (kind != ValueKind::Pointer || it.size == 8))
    }

    /// The pointers that the instruction's address is computed from.
    pub fn origins(&self, index: usize) -> Vec<Value> {
        self.access(index).map_or(Vec::new(), |it| self.origins_of(it).to_vec())
    }

    fn origins_of(&self, value: Value) -> Rc<[Value]> {
        let trace = || {
            let mut origins = self.setting.ir.origins(&self.function, value);
            origins.sort_unstable();
            origins.into()
        };
        Rc::clone(self.traced.borrow_mut().entry(value).or_insert_with(trace))
    }

    /// Where the instruction's access goes on every path.
    pub fn destination(&self, index: usize) -> Destination {
        let Some(memory) = self.access(index).and(self.lifted[index].memory) else {
            return Destination::Open;
        };
        let Setting { ir, toolchain, data, thread_locals, .. } = *self.setting;
        if memory.is_thread_local {
            return thread_locals
                .partition_at(memory.displacement)
                .map_or(Destination::Open, Destination::Partition);
        }
        let function = &self.function;
        let field = |value| match function.op(value) {
            Op::Field(operand) => Some(ir.code.operands[operand as usize].target),
            _ => None,
        };
        let destination = |origin: Value| {
            let address = match function.op(origin) {
                Op::Load(8) => {
                    field(function.input(origin, 0)).and_then(|it| toolchain.in_got_slot(it))
                }
                _ => field(origin),
            };
            let offset = if function.index(origin) == index { 0 } else { memory.displacement };
            match address.map(|it| placement_at(data, it.wrapping_add_signed(offset))) {
                Some(placed) => {
                    placed.map_or(Destination::Open, |it| Destination::Partition(it.partition))
                }
                None if function.node(origin).location == Location::Register(STACK_POINTER) => {
                    Destination::Open
                }
                None => Destination::Unknown,
            }
        };
        let joined = |a, b| match (a, b) {
            (Destination::Open, other) | (other, Destination::Open) => other,
            _ if a == b => a,
            _ => Destination::Unknown,
        };
        let origins = self.origins(index).into_iter().filter(|&it| function.op(it) != Op::Spill);
        origins.map(destination).reduce(joined).unwrap_or(Destination::Unknown)
    }

    /// The origins of the pointers that the copy was given, by DWARF, sorted.
    pub fn given_pointers(&self, site: &InlineSite) -> Vec<Value> {
        let mut all = Vec::new();
        for &(_, value) in self.arguments(site).iter().filter(|it| it.0 != ValueKind::Scalar) {
            all.extend(self.origins_of(value).iter());
        }
        all.sort_unstable();
        all.dedup();
        all
    }

    /// Whether the instruction's pointer is one of those.
    pub fn is_through(&self, pointers: &[Value], index: usize) -> bool {
        self.access(index).map(|it| self.origins_of(it)).is_some_and(|origins| {
            !origins.is_empty() && origins.iter().all(|it| pointers.binary_search(it).is_ok())
        })
    }

    /// Whether the instruction's pointer is a parameter of the host that no argument of the copy
    /// is computed from.
    pub fn is_through_hosts_own(&self, site: &InlineSite, index: usize) -> bool {
        let origins = self.origins(index);
        let is_given = |(_, value)| {
            let given = self.origins_of(value);
            origins.iter().any(|it| given.binary_search(it).is_ok())
        };
        !origins.is_empty()
            && origins.iter().all(|&it| self.function.op(it) == Op::Entry)
            && !self.arguments(site).iter().copied().any(is_given)
    }

    /// Whether what the instruction loads is, by DWARF, an argument of the copy.
    pub fn is_argument(&self, site: &InlineSite, index: usize) -> bool {
        self.arguments(site).iter().copied().any(|(_, mut value)| {
            while let Op::Copy | Op::Extend { .. } = self.function.op(value) {
                value = self.function.input(value, 0);
            }
            matches!(self.function.op(value), Op::Load(_)) && self.function.index(value) == index
        })
    }

    /// The values that DWARF gives to the copy's parameters.
    fn arguments(&self, site: &InlineSite) -> Arguments {
        let values = |(kind, place)| {
            let values = match place {
                Place::Register(register, address) => self.held(register, self.index_from(address)),
                Place::AtEntry(register) => Vec::from_iter(self.function.parameter(register)),
            };
            values.into_iter().map(move |value| (kind, value))
        };
        let find =
            || self.setting.ir.program.arguments_of(site).into_iter().flat_map(values).collect();
        Rc::clone(self.arguments.borrow_mut().entry(site.id()).or_insert_with(find))
    }

    /// What `register` may hold before the instruction at `index`.
    fn held(&self, register: Register, index: usize) -> Vec<Value> {
        let (function, location) = (&self.function, Location::Register(register));
        if index >= self.lifted.len() {
            return Vec::new();
        }
        let writes = |&it: &usize| {
            self.lifted[it].writes.contains(register)
                || self.is_call(it) && function.result(self.address(it), register).is_some()
        };
        let mut histories = self.histories.borrow_mut();
        let History { writers, arriving } = histories.entry(register).or_insert_with(|| History {
            writers: (0..self.lifted.len()).filter(writes).collect(),
            arriving: function.reaching(register),
        });
        let block = function.cfg.block_of(index);
        let last = writers[..writers.partition_point(|&it| it < index)].last();
        match last.filter(|&&it| function.cfg.block_of(it) == block) {
            Some(&writer) => function
                .made_by(writer)
                .filter(|&it| function.node(it).location == location)
                .collect(),
            None => arriving[block].clone().unwrap_or_default(),
        }
    }

    /// Calls `visit` with each instruction that is linked to `start` by a value, and with whether
    /// the value is an address there. If it returns true, the search goes on through that one.
    pub fn follow(
        &self,
        start: usize,
        direction: Direction,
        mut visit: impl FnMut(usize, bool) -> bool,
    ) {
        let function = &self.function;
        let is_address = |index: usize, from: Location| {
            let memory = self.access(index).and(self.lifted[index].memory);
            matches!(from, Location::Register(it) if memory.is_some_and(|memory| {
                memory.base == Some(it) || memory.index == Some(it)
            }))
        };
        let values_of = |index: usize, direction| match direction {
            Direction::Users => Vec::from_iter(function.made_by(index)),
            _ => (function.made_by(index).filter(|&it| function.op(it) != Op::Call))
                .flat_map(|it| function.inputs(it))
                .filter(|it| !matches!(it.from, Location::Temporary))
                .filter(|it| is_address(index, it.from) == (direction == Direction::Address))
                .map(|it| it.value)
                .collect(),
        };
        let (mut pending, mut seen) = (values_of(start, direction), HashSet::default());
        while let Some(value) = pending.pop() {
            if !seen.insert(value) {
                continue;
            }
            if direction != Direction::Users {
                match function.op(value) {
                    Op::Entry | Op::Undefined => {}
                    Op::Phi => pending.extend(function.inputs(value).iter().map(|it| it.value)),
                    _ if visit(function.index(value), false) => {
                        pending.extend(values_of(function.index(value), Direction::Makers));
                    }
                    _ => {}
                }
                continue;
            }
            for &user in function.users(value) {
                let index = function.index(user);
                let mut uses = function.inputs(user).iter().filter(|it| it.value == value);
                match function.op(user) {
                    Op::Phi => pending.push(user),
                    // Any argument or result register may hold a leftover.
                    Op::Call | Op::Return if !function.is_only_for(user, value) => {}
                    _ if function.op(value) != Op::Phi && function.index(value) == index => {}
                    op => {
                        let goes_on = visit(index, uses.all(|it| is_address(index, it.from)));
                        pending
                            .extend(function.made_by(index).filter(|_| goes_on && op != Op::Call));
                    }
                }
            }
        }
    }

    /// Whether `is_it` accepts an instruction that is directly linked to `start`.
    pub fn any_linked(
        &self,
        start: usize,
        direction: Direction,
        is_it: impl Fn(usize, bool) -> bool,
    ) -> bool {
        let mut is_found = false;
        self.follow(start, direction, |index, is_address| {
            is_found |= is_it(index, is_address);
            false
        });
        is_found
    }

    /// Whether the copy had a hand in the address that the instruction reads.
    pub fn is_addressed_by(&self, site: &InlineSite, load: usize) -> bool {
        self.any_linked(load, Direction::Address, |maker, _| self.is_in(site, maker))
    }

    /// Whether each pointer in that address is one that the copy fetched or was given, or that its
    /// partition holds. If not, the copy's result may only be an index into the host's memory.
    pub fn is_addressed_by_alone(&self, site: &InlineSite, load: usize) -> bool {
        let given =
            Vec::from_iter(self.arguments(site).iter().copied().map(|it| self.origins_of(it.1)));
        let is_copys = |origin: &Value| {
            given.iter().any(|all| all.binary_search(origin).is_ok())
                || self.is_held_by_partition(*origin, self.own_effect(site))
                || match self.function.op(*origin) {
                    Op::Entry => false,
                    Op::Field(_) => true,
                    _ => self.is_in(site, self.function.index(*origin)),
                }
        };
        self.is_addressed_by(site, load) && self.origins(load).iter().all(is_copys)
    }

    /// Whether `origin` is loaded from a variable that `effect` brings rights to.
    pub fn is_held_by_partition(&self, origin: Value, effect: Effect) -> bool {
        self.function.op(origin) == Op::Load(8)
            && matches!(self.destination(self.function.index(origin)),
                Destination::Partition(id) if added(effect).get(id) != Access::None)
    }
}
