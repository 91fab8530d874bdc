//! One function in static single assignment (SSA) form.
//!
//! Every value that a register, the flags or a stack slot takes is a node that lists its inputs
//! and its users. So following a value, forwards or backwards, is a walk over a small graph.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::OnceLock;

use super::cfg::{Block, Cfg, ROOT};
use super::dataflow;
use super::frame::Frame;
use super::ranges::Guards;
use crate::arch::{Register, Registers};
use crate::input::program::Body;

/// A function's graph, frame and values. [`super::Ir::function_at`] makes one.
pub struct Function {
    /// Its code.
    pub body: Body,
    /// Its control flow.
    pub cfg: Cfg,
    /// Its stack slots.
    pub frame: Frame,
    /// Whether all code that reads a register is seen to be reached, so that no use is missing.
    pub is_complete: bool,
    pub(super) nodes: Vec<Node>,
    pub(super) inputs: Vec<Input>,
    /// The users of value `n` are `users[first_user[n]..first_user[n + 1]]`.
    pub(super) users: Vec<Value>,
    pub(super) first_user: Vec<u32>,
    /// The nodes that each instruction makes.
    pub(super) made: Vec<Range<u32>>,
    pub(super) live_before: Vec<Registers>,
    pub(super) live_after: Vec<Registers>,
    pub(super) guards: OnceLock<Guards>,
    pub(super) natures: OnceLock<Vec<OnceLock<super::Nature>>>,
    /// For each block, whether a branch on constants keeps control from it.
    pub(super) unreachable: OnceLock<Vec<bool>>,
}

/// The number of a node, which stands for its result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Value(pub(super) u32);

/// Where a value is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Location {
    /// In this whole register.
    Register(Register),
    /// In the status flags.
    Flags,
    /// In this one of [`Frame::slots`].
    Slot(u32),
    /// Inside one instruction: a field, a loaded operand or a partial result.
    Temporary,
}

/// A value, and where its user finds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the sentence above describes them")]
pub struct Input {
    pub value: Value,
    pub from: Location,
}

/// One operation.
#[derive(Clone, Debug)]
pub struct Node {
    /// What it computes.
    pub op: Op,
    /// Where its result goes.
    pub location: Location,
    pub(super) index: u32,
    pub(super) block: u32,
    pub(super) inputs: Range<u32>,
}

/// What a node computes from its inputs. Arithmetic has 64 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// What its location held when the function was called.
    Entry,
    /// Nothing that is meant to be used, such as what a call leaves in a scratch register.
    Undefined,
    /// The input from whichever predecessor ran. They are in the order of [`Cfg::predecessors`].
    Phi,
    /// A number.
    Constant(i64),
    /// The field at this index of [`super::Code::operands`], which may be an address.
    Field(u32),
    /// Its input.
    Copy,
    /// Its input, put in an exposed slot where other code may read or replace it.
    Spill,
    /// Its first or second input. The third is the flags.
    Select,
    /// The low bytes of its input, widened.
    #[allow(missing_docs, reason = "the variant describes them")]
    Extend { bytes: u8, is_signed: bool },
    /// The sum of its two inputs.
    Add,
    /// Its first input less its second.
    Subtract,
    /// Its input times a number.
    Scale(i64),
    /// The bits that its two inputs share.
    And,
    /// Its input, shifted.
    #[allow(missing_docs, reason = "the variant describes them")]
    ShiftRight { count: u8, is_signed: bool },
    /// The flags from comparing this many low bytes of its two inputs.
    Compare(u8),
    /// This many bytes at the address that is its input. Slots are not loaded, but named.
    Load(u16),
    /// Puts this many bytes of its second input at the address that is its first.
    Store(u16),
    /// Reads or writes a run of memory that starts at its input, and changes that pointer.
    #[allow(missing_docs, reason = "the variant describes it")]
    Walk { is_write: bool },
    /// A conditional branch on its inputs.
    Branch,
    /// An indirect call or jump to its input.
    Dispatch,
    /// A call or tail call. Its inputs are the registers that may carry arguments.
    Call,
    /// What the call that it belongs to returns.
    Result,
    /// Its inputs are the registers that may carry results.
    Return,
    /// Something else of its inputs.
    Other,
}

impl Function {
    /// One node.
    pub fn node(&self, value: Value) -> &Node {
        &self.nodes[value.0 as usize]
    }

    /// What a node computes.
    pub fn op(&self, value: Value) -> Op {
        self.node(value).op
    }

    /// What a node computes from.
    pub fn inputs(&self, value: Value) -> &[Input] {
        let Range { start, end } = self.node(value).inputs;
        &self.inputs[start as usize..end as usize]
    }

    /// The input in this position.
    pub fn input(&self, value: Value, position: usize) -> Value {
        self.inputs(value)[position].value
    }

    /// The nodes that have `value` as an input, once each.
    pub fn users(&self, value: Value) -> &[Value] {
        let [start, end] = [0, 1].map(|it| self.first_user[value.0 as usize + it] as usize);
        &self.users[start..end]
    }

    /// The position of the instruction that makes a node. A phi has its block's first.
    pub fn index(&self, value: Value) -> usize {
        self.node(value).index as usize
    }

    /// The address of that instruction.
    pub fn site(&self, value: Value) -> u64 {
        self.cfg.instructions.get(self.index(value)).map_or(self.body.entry, |it| it.ip())
    }

    /// The block of a node.
    pub fn block(&self, value: Value) -> Block {
        self.node(value).block as Block
    }

    /// The nodes that the instruction at `index` makes.
    pub fn made_by(&self, index: usize) -> impl DoubleEndedIterator<Item = Value> + use<> {
        self.made[index].clone().map(Value)
    }

    /// The first node of the instruction at `site` that `is_wanted` accepts.
    pub fn find(&self, site: u64, is_wanted: impl Fn(&Node) -> bool) -> Option<Value> {
        self.made_by(self.cfg.index_of(site)?).find(|&it| is_wanted(self.node(it)))
    }

    /// What `register` holds when the function is called, if anything may read that.
    pub fn parameter(&self, register: Register) -> Option<Value> {
        let entries = self.nodes.iter().take_while(|it| matches!(it.op, Op::Entry | Op::Undefined));
        let is_it = |it: &&Node| it.location == Location::Register(register);
        entries.zip(0..).find(|(it, _)| is_it(it)).map(|(_, number)| Value(number))
    }

    /// What `register` holds at the call or return at `site`, if it may be handed over there.
    pub fn passed(&self, site: u64, register: Register) -> Option<Value> {
        let node = self.find(site, |it| matches!(it.op, Op::Call | Op::Return))?;
        let input = self.inputs(node).iter().find(|it| it.from == Location::Register(register));
        input.map(|it| it.value)
    }

    /// What the call at `site` returns in `register`, if anything may read that.
    pub fn result(&self, site: u64, register: Register) -> Option<Value> {
        self.find(site, |it| it.op == Op::Result && it.location == Location::Register(register))
    }

    /// The value of which this one is a plain copy, or itself.
    pub fn original(&self, mut value: Value) -> Value {
        while self.op(value) == Op::Copy {
            value = self.input(value, 0);
        }
        value
    }

    /// The registers that may be read after control reaches the instruction at `index`.
    pub fn live_before(&self, index: usize) -> Registers {
        self.live_before[index]
    }

    /// The registers that may be read after it has run.
    pub fn live_after(&self, index: usize) -> Registers {
        self.live_after[index]
    }

    /// For each block, the values that `register` may hold at its start, live or not, sorted.
    /// None if they are too many to be of use.
    pub fn reaching(&self, register: Register) -> Vec<Option<Vec<Value>>> {
        const MOST_VALUES: usize = 64;
        let transfer = |block, before: &Option<Vec<Value>>| {
            let mut nodes = self.cfg.indices(block).flat_map(|index| self.made_by(index));
            let last = nodes.rfind(|&it| self.node(it).location == Location::Register(register));
            last.map_or_else(|| before.clone(), |it| Some(vec![it]))
        };
        let join = |all: &mut Option<Vec<Value>>, more: &Option<Vec<Value>>| {
            let joined = all.as_ref().zip(more.as_ref()).map(|(all, more)| {
                Vec::from_iter(BTreeSet::from_iter(all.iter().chain(more).copied()))
            });
            let joined = joined.filter(|it| it.len() <= MOST_VALUES);
            std::mem::replace(all, joined) != *all
        };
        let mut facts = vec![Some(Vec::new()); self.cfg.block_count()];
        facts[ROOT] = Some(Vec::from_iter(self.parameter(register)));
        dataflow::solve(&self.cfg, dataflow::Direction::Forward, facts, transfer, join)
    }
}
