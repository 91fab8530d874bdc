//! Follows one value through a function's registers and stack slots.

use std::collections::{HashSet, VecDeque};

use iced_x86::{
    FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register,
    UsedMemory,
};

use crate::ir::falls_through;

/// A search gives up after visiting this many places.
const STEP_LIMIT: usize = 4096;

/// What holds a value.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Holder {
    Register(Register),
    Slot(Register, u64),
    Flags,
}

/// One instruction, with what it does to values.
pub struct Step {
    pub instruction: Instruction,
    /// Its access to memory outside the frame, if it has one and is no branch.
    pub access: Option<UsedMemory>,
    /// The number of its basic block.
    pub block: usize,
    /// The number of its run: the part of a block up to and including a call.
    pub run: usize,
    /// Its operands. Registers that only form an address are among them.
    reads: Vec<Holder>,
    writes: Vec<Holder>,
    successors: Vec<usize>,
    predecessors: Vec<usize>,
}

/// Which way a value is followed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// From a load to the instructions that use its result.
    ToUsers,
    /// From a store to the instructions that made its operand.
    ToMakers,
}

fn is_write(access: OpAccess) -> bool {
    use OpAccess::{CondWrite, ReadCondWrite, ReadWrite, Write};
    matches!(access, Write | CondWrite | ReadWrite | ReadCondWrite)
}

fn is_read(access: OpAccess) -> bool {
    !matches!(access, OpAccess::Write | OpAccess::NoMemAccess | OpAccess::None)
}

/// `instructions` are sorted by address; `has_frame_pointer` is asked about each one's address.
pub fn steps(instructions: &[Instruction], has_frame_pointer: impl Fn(u64) -> bool) -> Vec<Step> {
    let index_of = |address| instructions.binary_search_by_key(&address, Instruction::ip).ok();
    let mut factory = InstructionInfoFactory::new();
    let describe = |it: &Instruction| {
        let jumps = it.op0_kind() == OpKind::NearBranch64 && !it.is_call_near();
        let onward = [falls_through(it).then(|| it.next_ip()), jumps.then(|| it.near_branch64())];
        let mut step = Step::new(it, &mut factory, has_frame_pointer(it.ip()));
        step.successors.extend(onward.into_iter().flatten().filter_map(index_of));
        step
    };
    let mut steps = Vec::from_iter(instructions.iter().map(describe));
    for index in 0..steps.len() {
        for successor in steps[index].successors.clone() {
            steps[successor].predecessors.push(index);
        }
    }
    for index in 1..steps.len() {
        let continues =
            steps[index].predecessors == [index - 1] && steps[index - 1].successors == [index];
        steps[index].block = steps[index - 1].block + usize::from(!continues);
        let same_run = continues && !steps[index - 1].is_call();
        steps[index].run = steps[index - 1].run + usize::from(!same_run);
    }
    steps
}

impl Step {
    fn new(
        it: &Instruction,
        factory: &mut InstructionInfoFactory,
        has_frame_pointer: bool,
    ) -> Self {
        let (mut reads, mut writes, mut access) = (Vec::new(), Vec::new(), None);
        let mut note = |holder, access| {
            reads.extend(is_read(access).then_some(holder));
            writes.extend(is_write(access).then_some(holder));
        };
        let is_frame = |it| it == Register::RSP || it == Register::RBP && has_frame_pointer;
        let info = factory.info(it);
        for used in info.used_registers().iter().filter(|used| !is_frame(used.register())) {
            note(Holder::Register(used.register().full_register()), used.access());
        }
        for memory in info.used_memory() {
            if is_frame(memory.base()) {
                note(Holder::Slot(memory.base(), memory.displacement()), memory.access());
            } else if it.flow_control() == FlowControl::Next && memory.segment() != Register::FS {
                access = Some(*memory);
            }
        }
        reads.extend((it.rflags_read() != 0).then_some(Holder::Flags));
        writes.extend((it.rflags_modified() != 0).then_some(Holder::Flags));
        if it.mnemonic() == Mnemonic::Call {
            let results = [Register::RAX, Register::RDX, Register::ZMM0, Register::ZMM1];
            writes.extend(results.map(Holder::Register).into_iter().chain([Holder::Flags]));
        }
        let (successors, predecessors) = Default::default();
        Self { instruction: *it, access, block: 0, run: 0, reads, writes, successors, predecessors }
    }

    pub fn is_store(&self) -> bool {
        self.access.is_some_and(|memory| is_write(memory.access()))
    }

    pub fn is_call(&self) -> bool {
        self.instruction.mnemonic() == Mnemonic::Call
    }

    /// Whether it copies a value, at most widening it.
    pub fn is_move(&self) -> bool {
        use Mnemonic::*;
        matches!(
            self.instruction.mnemonic(),
            Mov | Movzx
                | Movsx
                | Movsxd
                | Movd
                | Movq
                | Movss
                | Movsd
                | Movaps
                | Movups
                | Movapd
                | Movupd
                | Movdqa
                | Movdqu
                | Vmovd
                | Vmovq
                | Vmovss
                | Vmovsd
                | Vmovaps
                | Vmovups
                | Vmovdqa
                | Vmovdqu
        )
    }

    /// The registers that may hold the pointer of its access. A scaled one is a number.
    fn pointers(&self) -> Vec<Holder> {
        let registers = self.access.iter().flat_map(|memory| {
            [memory.base(), if memory.scale() == 1 { memory.index() } else { Register::None }]
        });
        registers.filter(|it| it.is_gpr64()).map(Holder::Register).collect()
    }

    fn is_address(&self, holder: Holder) -> bool {
        let registers = self.access.iter().flat_map(|memory| [memory.base(), memory.index()]);
        registers.map(|it| Holder::Register(it.full_register())).any(|it| it == holder)
    }

    fn next(&self, direction: Direction) -> &[usize] {
        match direction {
            Direction::ToUsers => &self.successors,
            Direction::ToMakers => &self.predecessors,
        }
    }

    /// The values that the step passes on in `direction`.
    fn values(&self, direction: Direction) -> Vec<Holder> {
        match direction {
            Direction::ToUsers => self.writes.clone(),
            Direction::ToMakers => {
                self.reads.iter().copied().filter(|&it| !self.is_address(it)).collect()
            }
        }
    }
}

/// Calls `visit` with each step that uses or made the value of `steps[start]`, and with whether
/// the value is an address there. If it returns true, the search goes on through that step.
pub fn follow_value(
    steps: &[Step],
    start: usize,
    direction: Direction,
    visit: impl FnMut(usize, bool) -> bool,
) {
    follow(steps, start, steps[start].values(direction), direction, visit);
}

/// The same for the steps that made the pointer through which `steps[start]` accesses memory.
pub fn follow_address(steps: &[Step], start: usize, mut visit: impl FnMut(usize) -> bool) {
    follow(steps, start, steps[start].pointers(), Direction::ToMakers, |index, _| visit(index));
}

/// The same for the steps that made what `register` holds at the call `steps[start]`.
pub fn follow_argument(
    steps: &[Step],
    start: usize,
    register: Register,
    mut visit: impl FnMut(usize) -> bool,
) {
    let holders = vec![Holder::Register(register)];
    follow(steps, start, holders, Direction::ToMakers, |index, _| visit(index));
}

/// Whether something reads the value that `register` has before `steps[start]`.
pub fn is_live(steps: &[Step], start: usize, register: Register) -> bool {
    let holder = Holder::Register(register);
    let (mut pending, mut seen) = (vec![start], HashSet::from([start]));
    while let Some(step) = pending.pop().map(|index| &steps[index]) {
        // A push may only align the stack.
        if step.reads.contains(&holder) && step.instruction.mnemonic() != Mnemonic::Push {
            return true;
        }
        if !step.writes.contains(&holder) && !step.is_call() {
            pending.extend(step.successors.iter().filter(|&&next| seen.insert(next)));
        }
    }
    false
}

fn follow(
    steps: &[Step],
    start: usize,
    holders: Vec<Holder>,
    direction: Direction,
    mut visit: impl FnMut(usize, bool) -> bool,
) {
    let leaving = |index: usize, holders: Vec<Holder>| {
        let next = steps[index].next(direction);
        holders.into_iter().flat_map(move |holder| next.iter().map(move |&index| (index, holder)))
    };
    let mut pending = VecDeque::from_iter(leaving(start, holders));
    let mut seen = HashSet::new();
    while let Some((index, holder)) = pending.pop_front().filter(|_| seen.len() < STEP_LIMIT) {
        if !seen.insert((index, holder)) {
            continue;
        }
        let step = &steps[index];
        let is_replaced = step.writes.contains(&holder);
        let is_involved = match direction {
            Direction::ToUsers => step.reads.contains(&holder),
            Direction::ToMakers => is_replaced,
        };
        if is_involved && visit(index, step.is_address(holder)) {
            pending.extend(leaving(index, step.values(direction)));
        }
        if !is_replaced {
            pending.extend(step.next(direction).iter().map(|&next| (next, holder)));
        }
    }
}

/// Whether `steps[start]` lies in a loop that `steps[outside]` does not.
pub fn repeats_without(steps: &[Step], start: usize, outside: usize) -> bool {
    let mut pending = VecDeque::from_iter(&steps[start].successors);
    let mut seen = HashSet::from([outside]);
    while let Some(&index) = pending.pop_front().filter(|_| seen.len() < STEP_LIMIT) {
        if index == start {
            return true;
        }
        if seen.insert(index) {
            pending.extend(&steps[index].successors);
        }
    }
    false
}
