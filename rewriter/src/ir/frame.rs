//! Finds a function's stack slots, by following the stack and frame pointers.

use super::cfg::{Cfg, ROOT};
use super::dataflow::{Direction, solve};
use crate::arch::{FRAME_POINTER, Flow, Memory, Operand, Operation, STACK_POINTER, Semantics};

/// Past this many slots times blocks, the frame is treated as ordinary memory.
const SIZE_LIMIT: usize = 1 << 24;

/// A place on the stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// The instruction that last moved the stack pointer by an unknown amount, if any did.
    pub anchor: Option<u32>,
    /// The distance from where that left it, or else from the return address.
    pub offset: i64,
}

/// Bytes of the frame that instructions name directly.
#[derive(Clone, Copy, Debug)]
pub struct Slot {
    /// Its first byte.
    pub position: Position,
    /// Its size in bytes.
    pub size: u16,
    /// Whether it may be reached in another way too: it lies above an address that is taken, or
    /// overlaps another slot.
    pub is_exposed: bool,
}

/// The slots, and which instruction names which.
pub struct Frame {
    /// Sorted by position.
    pub slots: Vec<Slot>,
    /// For each instruction, the slot of its memory operand and the one that it pushes or pops.
    named: Vec<[Option<u32>; 2]>,
    /// For each instruction, where the stack and frame pointers are before it.
    pointers: Vec<Option<Pointers>>,
}

#[derive(Clone, Copy, PartialEq)]
struct Pointers {
    stack: Option<Position>,
    frame: Option<Position>,
    /// Whether the frame pointer is the last thing pushed, so that copying to it sets up a frame.
    has_saved_frame: bool,
}

impl Position {
    const ENTRY: Self = Self { anchor: None, offset: 0 };

    fn plus(self, bytes: i64) -> Self {
        Self { offset: self.offset.saturating_add(bytes), ..self }
    }
}

impl Pointers {
    /// Where the operand lies, leaving its index aside.
    fn locate(&self, memory: &Memory) -> Option<Position> {
        let base = match memory.base.filter(|_| !memory.is_thread_local)? {
            STACK_POINTER => self.stack,
            FRAME_POINTER => self.frame,
            _ => None,
        };
        Some(base?.plus(memory.displacement))
    }

    fn value_of(&self, operand: Operand, it: &Semantics) -> Option<Position> {
        match operand {
            Operand::Register(STACK_POINTER) => self.stack,
            Operand::Register(FRAME_POINTER) => self.frame,
            Operand::Address => self.locate(&it.memory.filter(|it| it.index.is_none())?),
            _ => None,
        }
    }

    fn after(&self, index: usize, it: &Semantics) -> Self {
        let mut next = *self;
        let moved = |bytes| self.stack.map(|it| it.plus(bytes));
        let copied = self.value_of(it.second, it).filter(|_| it.operation == Operation::Copy);
        if it.writes.contains(STACK_POINTER) {
            let anchor = Some(Position { anchor: Some(index as u32), offset: 0 });
            next.stack = match (it.operation, it.second) {
                (Operation::Push, _) => moved(-8),
                (Operation::Pop, _) => moved(8),
                (Operation::Leave, _) => self.frame.map(|it| it.plus(8)),
                (Operation::Add, Operand::Immediate(bytes)) => moved(bytes),
                (Operation::Subtract, Operand::Immediate(bytes)) => moved(-bytes),
                _ => copied.or(anchor),
            };
            next.has_saved_frame =
                it.operation == Operation::Push && it.first == Operand::Register(FRAME_POINTER);
        }
        if it.writes.contains(FRAME_POINTER) {
            next.frame = copied.filter(|_| self.has_saved_frame && copied == self.stack);
        }
        next
    }

    /// The lowest address in the frame that the instruction hands on or indexes.
    fn exposes(&self, it: &Semantics, next: &Self) -> Option<Position> {
        let is_stack_operation = matches!(it.operation, Operation::Push | Operation::Pop);
        let is_bookkeeping = it.writes.contains(STACK_POINTER) && !is_stack_operation
            || it.writes.contains(FRAME_POINTER) && next.frame.is_some();
        let operand =
            it.memory.filter(|memory| memory.index.is_some() || it.second == Operand::Address);
        let first =
            Some(it.first).filter(|_| !matches!(it.operation, Operation::Copy | Operation::Pop));
        let registers = [first, Some(it.second)].into_iter().flatten();
        let addresses = registers.filter_map(|operand| self.value_of(operand, it));
        addresses.chain(operand.and_then(|it| self.locate(&it))).min().filter(|_| !is_bookkeeping)
    }
}

impl Frame {
    /// `lifted` holds the semantics of each of the graph's instructions.
    pub fn new(cfg: &Cfg, lifted: &[Semantics]) -> Self {
        let mut before = vec![None; lifted.len()];
        let (mut uses, mut taken, mut is_lost) = (Vec::new(), Vec::new(), false);
        for (block, pointers) in pointers_at_blocks(cfg, lifted).into_iter().enumerate() {
            let Some(mut pointers) = pointers else { continue };
            for index in cfg.indices(block) {
                let (it, next) = (&lifted[index], pointers.after(index, &lifted[index]));
                before[index] = Some(pointers);
                taken.extend(pointers.exposes(it, &next));
                let direct = it.memory.filter(|it| it.index.is_none() && it.size > 0);
                uses.extend(direct.and_then(|it| Some((pointers.locate(&it)?, it.size, index, 0))));
                let top = match it.operation {
                    Operation::Push => next.stack,
                    Operation::Pop => pointers.stack,
                    _ => None,
                };
                uses.extend(top.map(|it| (it, 8, index, 1)));
                is_lost |= pointers.stack.is_none()
                    && it.memory.is_some_and(|it| it.base == Some(STACK_POINTER));
                pointers = next;
            }
        }
        uses.sort_unstable();
        taken.sort_unstable();
        taken.dedup_by_key(|it| it.anchor);

        let mut frame =
            Self { slots: Vec::new(), named: vec![[None; 2]; lifted.len()], pointers: before };
        let groups = || uses.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1));
        for group in groups().take(SIZE_LIMIT / cfg.block_count()) {
            let (position, size, ..) = group[0];
            let end = position.plus(size.into());
            let is_above = |it: &Position| it.anchor == position.anchor && *it < end;
            group.iter().for_each(|it| frame.named[it.2][it.3] = Some(frame.slots.len() as u32));
            frame.slots.push(Slot {
                position,
                size,
                is_exposed: is_lost || taken.iter().any(is_above),
            });
        }
        for slot in 0..frame.slots.len() {
            let overlaps = frame.overlapping(slot as u32).next().is_some();
            frame.slots[slot].is_exposed |= overlaps;
        }
        frame
    }

    /// The slot that the memory operand of the instruction at `index` names.
    pub fn operand(&self, index: usize) -> Option<u32> {
        self.named[index][0]
    }

    /// The slot that the instruction at `index` pushes or pops.
    pub fn top(&self, index: usize) -> Option<u32> {
        self.named[index][1]
    }

    /// Whether the instruction at `index` may run with nothing above the return address.
    pub fn may_be_empty(&self, index: usize) -> bool {
        self.pointers[index].and_then(|it| it.stack).is_none_or(|it| it == Position::ENTRY)
    }

    /// The place in the frame whose address the instruction at `index` copies or computes.
    pub fn addressed(&self, index: usize, it: &Semantics) -> Option<Position> {
        self.pointers[index]?.value_of(it.second, it).filter(|_| it.operation == Operation::Copy)
    }

    /// The other slots that share bytes with `slot`.
    pub fn overlapping(&self, slot: u32) -> impl Iterator<Item = u32> {
        /// No ordinary operand is wider.
        const WIDEST: i64 = 64;
        let Slot { position, size, .. } = self.slots[slot as usize];
        let first = self.slots.partition_point(|it| it.position <= position.plus(-WIDEST));
        (first as u32..)
            .zip(&self.slots[first..])
            .take_while(move |(_, it)| it.position < position.plus(size.into()))
            .filter(move |&(other, it)| {
                other != slot && position < it.position.plus(it.size.into())
            })
            .map(|(other, _)| other)
    }
}

/// The pointers at the start of each block; none where the entry does not lead.
fn pointers_at_blocks(cfg: &Cfg, lifted: &[Semantics]) -> Vec<Option<Pointers>> {
    let mut initial = vec![None; cfg.block_count()];
    initial[cfg.entry] =
        Some(Pointers { stack: Some(Position::ENTRY), frame: None, has_saved_frame: false });
    let has_frame = lifted.iter().any(|it| it.writes.contains(STACK_POINTER));
    let transfer = |block, before: &Option<Pointers>| {
        let after =
            cfg.indices(block).fold((*before)?, |it, index| it.after(index, &lifted[index]));
        // With the frame gone, an indirect jump is a tail call and reaches none of the cases.
        let last = cfg.indices(block).last();
        let leaves =
            last.is_some_and(|it| matches!(cfg.flows[it], Flow::Jump(_)) && cfg.is_tail_call(it));
        let has_left = leaves && has_frame && after.stack == Some(Position::ENTRY);
        (block != ROOT && !has_left).then_some(after)
    };
    let join = |known: &mut Option<Pointers>, other: &Option<Pointers>| {
        let Some(other) = *other else { return false };
        let joined = known.map_or(other, |it| Pointers {
            stack: it.stack.filter(|_| it.stack == other.stack),
            frame: it.frame.filter(|_| it.frame == other.frame),
            has_saved_frame: it.has_saved_frame && other.has_saved_frame,
        });
        known.replace(joined) != Some(joined)
    };
    solve(cfg, Direction::Forward, initial, transfer, join)
}
