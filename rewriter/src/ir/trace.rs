//! Follows a pointer through one function: forwards to its uses, and backwards to its origins.

use std::cell::OnceCell;
use std::sync::OnceLock;

use foldhash::{HashMap, HashSet};

use super::function::{Function, Input, Location, Op, Value};
use super::{Ir, Usage};
use crate::arch::{ARGUMENTS, Lifter, Operation, Register, Registers};

/// How many nodes are visited to learn whether a value is a pointer.
const NATURE_BUDGET: u32 = 64;

/// All that one function does with a value, and with the pointers that it computes from that.
pub struct Trace {
    /// The value.
    pub source: Value,
    /// Everything but copying it and adding to it.
    pub uses: Vec<Use>,
    /// Each derived value, and whether it may be a distance and no pointer.
    derived: HashMap<Value, bool>,
    /// The ones that something may have been added to, or cut from.
    modified: HashSet<Value>,
    /// The ones that may come from another pointer instead; found on first use.
    merged: OnceCell<HashSet<Value>>,
}

/// One thing that is done with a traced value.
#[derive(Clone, Copy, Debug)]
pub struct Use {
    /// The node that does it.
    pub user: Value,
    /// The derived value, and where that node finds it.
    pub input: Input,
    /// What it does.
    pub kind: UseKind,
    /// Whether something unknown has been subtracted, so that the value may be a distance.
    pub may_be_distance: bool,
}

/// What is done with a traced value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UseKind {
    /// Memory is read or written there. The size is 0 if it is unknown.
    #[allow(missing_docs, reason = "the variant describes them")]
    Access { size: u16, is_write: bool },
    /// It is stored in memory that is no slot.
    Store,
    /// It is put in a slot that other code may read: a stack argument, or an exposed one.
    Spill,
    /// It is in a register that may carry the argument in this position.
    Argument(usize),
    /// It is in a register that may carry a result.
    Return,
    /// It is compared with what may be a pointer. It is the node's input in this position.
    Comparison(usize),
    /// The same, for a subtraction.
    Difference(usize),
    /// An entry of the table at this address is added to it, as in a `switch`.
    TableBase,
    /// It is called or jumped to.
    Dispatch,
    /// It is masked, scaled or narrowed, as a number is.
    Arithmetic,
    /// It goes where it is not followed: to a vector register, the kernel or an unusual callee.
    Opaque,
}

/// What a value is known to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Nature {
    Number,
    Pointer,
    Unknown,
}

impl Trace {
    /// Whether `value` is the source, or may be computed from it.
    pub fn contains(&self, value: Value) -> bool {
        self.derived.contains_key(&value)
    }

    /// Whether `value` is a plain copy of the source, whenever it comes from that at all.
    pub fn is_copy(&self, value: Value) -> bool {
        self.contains(value) && !self.modified.contains(&value)
    }

    /// Whether `value` can come from nothing but the source.
    pub fn is_alone(&self, function: &Function, value: Value) -> bool {
        let merged = self.merged.get_or_init(|| {
            let is_other = |it: &Input| {
                it.from != Location::Flags
                    && !self.contains(it.value)
                    && function.op(it.value) != Op::Undefined
            };
            let merges = |&it: &Value| {
                matches!(function.op(it), Op::Phi | Op::Select)
                    && function.inputs(it).iter().any(is_other)
            };
            self.downstream(function, merges)
        });
        !merged.contains(&value)
    }

    /// The derived values that `is_first` accepts, and all that are computed from those.
    fn downstream(&self, function: &Function, is_first: impl Fn(&Value) -> bool) -> HashSet<Value> {
        let (mut pending, mut found) =
            (Vec::from_iter(self.values().filter(is_first)), HashSet::default());
        while let Some(value) = pending.pop() {
            if value != self.source && self.contains(value) && found.insert(value) {
                pending.extend(function.users(value));
            }
        }
        found
    }

    /// The source and the values that may be computed from it, in no order.
    pub fn values(&self) -> impl Iterator<Item = Value> {
        self.derived.keys().copied()
    }
}

impl Ir<'_> {
    /// Follows `source` to all its uses in `function`.
    pub fn trace(self, function: &Function, source: Value) -> Trace {
        let mut trace = Trace {
            source,
            uses: Vec::new(),
            derived: HashMap::default(),
            modified: HashSet::default(),
            merged: OnceCell::new(),
        };
        // Distances come last, so that a value that may be a pointer is followed as one.
        let mut pending = [vec![source], Vec::new()];
        for may_be_distance in [false, true] {
            while let Some(value) = pending[usize::from(may_be_distance)].pop() {
                if trace.contains(value) {
                    continue;
                }
                trace.derived.insert(value, may_be_distance);
                for &user in function.users(value) {
                    let inputs = function.inputs(user).iter().enumerate();
                    for (position, &input) in
                        inputs.filter(|it| it.1.value == value && it.1.from != Location::Flags)
                    {
                        let (kind, flows) = self.effect(function, user, position);
                        trace.uses.extend(kind.map(|kind| Use {
                            user,
                            input,
                            kind,
                            may_be_distance,
                        }));
                        let is_doubtful =
                            may_be_distance || matches!(kind, Some(UseKind::Difference(_)));
                        pending[usize::from(is_doubtful)].extend(flows.then_some(user));
                    }
                }
            }
        }
        // Fixed-address code loads an address through half a register.
        let changes = |&it: &Value| match function.op(it) {
            Op::Phi | Op::Copy | Op::Select | Op::Spill => false,
            Op::Extend { .. } => {
                function.input(it, 0) != source || !matches!(function.op(source), Op::Field(_))
            }
            _ => it != source,
        };
        trace.modified = trace.downstream(function, changes);
        trace.uses.sort_by_key(|it| (it.user, it.input.from));
        trace
    }

    /// What `user` does with its input in this position, and whether its result derives from that.
    fn effect(self, function: &Function, user: Value, position: usize) -> (Option<UseKind>, bool) {
        let (node, input) = (function.node(user), function.inputs(user)[position]);
        let other = || self.nature(function, function.input(user, 1 - position));
        // A stack argument is never read back, but a pop may free its slot.
        let is_pop = |&it: &Value| {
            let instruction = &function.cfg.instructions[function.index(it)];
            function.op(it) != Op::Phi
                && Lifter::default().lift(instruction).operation == Operation::Pop
        };
        let is_popped = |it: &Value| {
            is_pop(it) || function.op(*it) == Op::Phi && function.users(*it).iter().all(is_pop)
        };
        let is_unread = || {
            matches!(node.location, Location::Slot(_)) && function.users(user).iter().all(is_popped)
        };
        let kind = match node.op {
            Op::Copy | Op::Extend { bytes: 4.., .. } if is_unread() => {
                return (Some(UseKind::Spill), true);
            }
            Op::Add
                if is_table_entry(
                    function,
                    function.input(user, 1 - position),
                    input.value,
                    self,
                ) =>
            {
                UseKind::TableBase
            }
            Op::Phi | Op::Copy | Op::Select | Op::Add | Op::Extend { bytes: 4.., .. } => {
                return (None, true);
            }
            Op::Spill => return (Some(UseKind::Spill), true),
            Op::Subtract => match (position, other()) {
                (0, Nature::Number) => return (None, true),
                (0, Nature::Unknown) => return (Some(UseKind::Difference(0)), true),
                (_, Nature::Number) => UseKind::Arithmetic,
                _ => UseKind::Difference(position),
            },
            Op::Compare(bytes) if bytes < 4 => UseKind::Arithmetic,
            Op::Compare(_) if other() == Nature::Number => return (None, false),
            Op::Compare(_) => UseKind::Comparison(position),
            Op::Load(size) => UseKind::Access { size, is_write: false },
            Op::Store(size) if position == 0 => UseKind::Access { size, is_write: true },
            Op::Store(_) => UseKind::Store,
            Op::Walk { is_write } => UseKind::Access { size: 0, is_write },
            Op::Dispatch => UseKind::Dispatch,
            Op::Branch => return (None, false),
            // More registers than the ABI's are passed only to and from code that does not follow it.
            Op::Call | Op::Return
                if function.inputs(user).len() >= Registers::GENERAL.positions().count() =>
            {
                UseKind::Opaque
            }
            Op::Call => {
                let position =
                    ARGUMENTS.iter().position(|&it| input.from == Location::Register(it));
                position.map_or(UseKind::Opaque, UseKind::Argument)
            }
            Op::Return => UseKind::Return,
            Op::Other if hands_on(function, user) => UseKind::Opaque,
            _ => UseKind::Arithmetic,
        };
        (Some(kind), false)
    }

    /// Whether `value` is a number or a pointer, by how it is made or else by how it is used.
    pub fn nature(self, function: &Function, value: Value) -> Nature {
        let natures = function.natures.get_or_init(|| vec![OnceLock::new(); function.nodes.len()]);
        *natures[value.0 as usize].get_or_init(|| {
            self.nature_within(function, value, &mut Vec::new(), &mut { NATURE_BUDGET })
                .unwrap_or(Nature::Unknown)
        })
    }

    /// None stands for a cycle, which adds nothing.
    fn nature_within(
        self,
        function: &Function,
        value: Value,
        path: &mut Vec<Value>,
        budget: &mut u32,
    ) -> Option<Nature> {
        use Nature::{Number, Pointer, Unknown};
        if path.contains(&value) {
            return None;
        }
        let Some(left) = budget.checked_sub(1) else { return Some(Unknown) };
        *budget = left;
        path.push(value);
        let mut input =
            |position| self.nature_within(function, function.input(value, position), path, budget);
        let made = match function.op(value) {
            Op::Undefined => None,
            Op::Field(operand) if self.may_be_address(operand) => Some(Pointer),
            Op::Constant(_) | Op::Field(_) | Op::Scale(_) | Op::ShiftRight { .. } => Some(Number),
            Op::Copy | Op::Spill => input(0),
            Op::Extend { bytes: 4, is_signed: false } if !self.elf.is_position_independent => {
                input(0).map(|it| if it == Pointer { Pointer } else { Number })
            }
            Op::Extend { .. } => Some(Number),
            Op::Add => match (input(0), input(1)) {
                (Some(Pointer), _) | (_, Some(Pointer)) => Some(Pointer),
                (Some(Number), other) | (other, Some(Number)) => other,
                _ => Some(Unknown),
            },
            Op::Subtract => match (input(0), input(1)) {
                (_, Some(Pointer)) => Some(Number),
                (first, Some(Number)) => first,
                _ => Some(Unknown),
            },
            op @ (Op::Phi | Op::Select) => {
                let count = if op == Op::Select { 2 } else { function.inputs(value).len() };
                (0..count).filter_map(input).reduce(|a, b| match (a, b) {
                    (Pointer, _) | (_, Pointer) => Pointer,
                    _ => {
                        if a == b {
                            a
                        } else {
                            Unknown
                        }
                    }
                })
            }
            _ => Some(Unknown),
        };
        path.pop();
        // An offset can carry a fixed address out of the image, where it looks like a number.
        let may_mislead = |it| it == Unknown || it == Number && !self.elf.is_position_independent;
        made.map(|it| if may_mislead(it) && function.is_dereferenced(value) { Pointer } else { it })
    }

    /// Whether the field at this index of the operands lies in the image, or counts from the code.
    fn may_be_address(self, operand: u32) -> bool {
        let operand = &self.code.operands[operand as usize];
        !matches!(operand.usage, Usage::Immediate | Usage::Indexed)
            || self.code.image.contains(&operand.target)
    }

    /// The values that the pointer `value` may be computed from by copying and adding: fields,
    /// parameters, loads and the like, and the spills that other code may have replaced.
    pub fn origins(self, function: &Function, value: Value) -> Vec<Value> {
        let (mut pending, mut seen, mut origins) = (vec![value], HashSet::default(), Vec::new());
        while let Some(value) = pending.pop() {
            if !seen.insert(value) {
                continue;
            }
            let inputs = function.inputs(value).iter().map(|it| it.value);
            match function.op(value) {
                Op::Undefined | Op::Constant(_) => {}
                Op::Phi | Op::Copy | Op::Extend { bytes: 4.., .. } => pending.extend(inputs),
                Op::Select => pending.extend(inputs.take(2)),
                Op::Subtract => pending.extend(inputs.take(1)),
                Op::Spill => (pending.extend(inputs), origins.push(value)).0,
                Op::Add => {
                    let terms = Vec::from_iter(inputs.map(|it| (it, self.nature(function, it))));
                    let has = |nature: &Nature| terms.iter().any(|it| it.1 == *nature);
                    let wanted = [Nature::Pointer, Nature::Unknown].into_iter().find(has);
                    // If a sum of numbers is a pointer, a field outside the image has made it one.
                    let is_wanted = |&&(term, nature): &&(Value, Nature)| match wanted {
                        Some(wanted) => nature == wanted,
                        None => may_hold_a_field(function, term),
                    };
                    pending.extend(terms.iter().filter(is_wanted).map(|it| it.0));
                }
                _ => origins.push(value),
            }
        }
        origins
    }
}

impl Function {
    /// Whether the value that a call or return finds in a register was put there for it alone,
    /// and so is no leftover.
    pub fn is_only_for(&self, user: Value, value: Value) -> bool {
        let is_made_here = !matches!(self.op(value), Op::Entry | Op::Phi);
        is_made_here
            && self.users(value).iter().all(|&it| {
                it == user || self.node(it).location == Location::Flags && self.users(it).is_empty()
            })
    }

    /// Whether memory is accessed at `value`, or at a constant distance from it.
    pub fn is_dereferenced(&self, value: Value) -> bool {
        let accesses = |value| {
            let is_access = |&it: &Value| {
                matches!(self.op(it), Op::Load(_) | Op::Store(_)) && self.input(it, 0) == value
            };
            self.users(value).iter().any(is_access)
        };
        let is_nearby = |&&it: &&Value| match self.op(it) {
            Op::Add => {
                self.input(it, 0) == value && matches!(self.op(self.input(it, 1)), Op::Constant(_))
            }
            op => op == Op::Copy,
        };
        accesses(value) || self.users(value).iter().filter(is_nearby).any(|&it| accesses(it))
    }

    /// Whether an earlier argument register is unset at `call`, so that this one carries nothing.
    pub fn is_past_the_arguments(&self, call: Value, position: usize) -> bool {
        let is_unset = |register: &Register| {
            let mut inputs = self.inputs(call).iter();
            inputs.any(|it| {
                it.from == Location::Register(*register) && self.op(it.value) == Op::Undefined
            })
        };
        ARGUMENTS[..position].iter().any(is_unset)
    }
}

fn may_hold_a_field(function: &Function, term: Value) -> bool {
    let term = function.original(term);
    match function.op(term) {
        Op::Extend { bytes: 4, .. } => matches!(function.op(function.input(term, 0)), Op::Field(_)),
        op => matches!(op, Op::Field(_) | Op::Add),
    }
}

/// Whether the instruction of `node` keeps its inputs whole, somewhere other than a general register.
fn hands_on(function: &Function, node: Value) -> bool {
    let index = function.index(node);
    let is_elsewhere = |it| match (function.op(it), function.node(it).location) {
        (Op::Store(_), _) | (_, Location::Slot(_)) => true,
        (_, Location::Register(register)) => !Registers::GENERAL.contains(register),
        _ => false,
    };
    crate::arch::Decoded::has_hidden_effects(&function.cfg.instructions[index])
        || function.made_by(index).any(is_elsewhere)
}

/// Whether `entry` is four bytes, sign-extended, that were loaded from the table at `table`.
fn is_table_entry(function: &Function, entry: Value, table: Value, ir: Ir) -> bool {
    let mut entry = function.original(entry);
    if function.op(entry) != (Op::Extend { bytes: 4, is_signed: true }) {
        return false;
    }
    while let Op::Extend { bytes: 4, .. } | Op::Copy = function.op(entry) {
        entry = function.input(entry, 0);
    }
    let targets = |value| {
        ir.origins(function, value).into_iter().filter_map(|it| match function.op(it) {
            Op::Field(operand) => Some(ir.code.operands[operand as usize].target),
            _ => None,
        })
    };
    let is_table = |own: u64| {
        targets(table).all(|it| it == own) && targets(function.input(entry, 0)).any(|it| it == own)
    };
    function.op(entry) == Op::Load(4) && targets(table).next().is_some_and(is_table)
}
