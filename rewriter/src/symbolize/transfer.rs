//! What one instruction does to a traced value.

use iced_x86::{ConditionCode, Instruction, Mnemonic, OpAccess, OpKind, Register};

use super::facts::{Access, Exit, Index, Meeting, Relation, Value};
use super::index::describe_index;
use super::routines::Point;
use super::trace::{Place, State, Tracer};

impl Tracer<'_> {
    /// Notes the uses that an instruction makes of a value, and the copies. Returns the state
    /// afterwards, unless the instruction overwrites the value.
    pub(super) fn transfer(&mut self, point: Point, mut state: State) -> Option<State> {
        let instruction = self.routines.instruction(point);
        if instruction.mnemonic() == Mnemonic::Nop {
            return Some(state);
        }
        let holds = |operand| place_of(instruction, operand) == Some(state.place);
        let operands = instruction.op_count();
        let (is_target, is_source) = (operands > 0 && holds(0), (1..operands).any(holds));

        if let Place::Register(register) = state.place
            && has_memory_operand(instruction)
            && [instruction.memory_base(), instruction.memory_index()]
                .iter()
                .any(|it| it.full_register() == register)
        {
            self.use_in_address(point, state, register);
            state.is_fresh = false;
        }
        if is_target && is_source && joins_two_words(instruction) && holds(1) {
            return Some(state);
        } else if is_source && !is_target || is_target && instruction.mnemonic() == Mnemonic::Push {
            self.use_as_source(point, state);
            state.is_fresh = false;
        } else if is_target && !is_source && operands > 1 {
            return self.use_as_target(point, state);
        } else if is_target {
            return match instruction.mnemonic() {
                Mnemonic::Inc => Some(State { value: state.value.plus(1), ..state }),
                Mnemonic::Dec => Some(State { value: state.value.plus(-1), ..state }),
                Mnemonic::Test | Mnemonic::Mov | Mnemonic::Punpcklqdq => Some(state),
                _ => None,
            };
        }
        self.implicit_effects(instruction, state)
    }

    fn implicit_effects(&mut self, instruction: &Instruction, mut state: State) -> Option<State> {
        match &mut state.place {
            Place::Stack(..) | Place::Register(_) if instruction.mnemonic() == Mnemonic::Call => {}
            Place::Stack(base, offset) => {
                if place_of(instruction, 0) == Some(Place::Register(*base)) {
                    match (instruction.mnemonic(), constant(instruction)) {
                        (Mnemonic::Add, Some(bytes)) => *offset = offset.wrapping_sub(bytes),
                        (Mnemonic::Sub, Some(bytes)) => *offset = offset.wrapping_add(bytes),
                        (Mnemonic::Push | Mnemonic::Cmp | Mnemonic::Test, _) => {}
                        _ => return None,
                    }
                }
                if *base == Register::RSP {
                    *offset = offset.wrapping_sub(instruction.stack_pointer_increment().into());
                }
            }
            Place::Register(register) if has_implicit_operands(instruction) => {
                let info = self.info.info(instruction);
                if instruction.is_string_instruction()
                    && info.used_memory().iter().any(|it| it.base() == *register)
                {
                    let (at, value) = (instruction.ip(), state.value);
                    self.facts.accesses.push(Access { at, value, size: 1, is_write: false });
                }
                let mut used = info.used_registers().iter();
                if used.any(|it| it.register().full_register() == *register && writes(it.access()))
                {
                    return None;
                }
            }
            Place::Register(_) | Place::Static(_) => {}
        }
        Some(state)
    }

    /// The value is `register` in a memory operand or, given none, its displacement.
    pub(super) fn use_in_address(&mut self, point: Point, state: State, register: Register) {
        let instruction = self.routines.instruction(point);
        let (base, index) = (instruction.memory_base(), instruction.memory_index());
        let scale = i64::from(instruction.memory_index_scale());
        let displacement = instruction.memory_displacement64() as i64;
        let describe = |it: Register, scale| {
            it.is_gpr().then(|| describe_index(self.routines, point, it).times(scale))
        };
        let added = match register {
            Register::None if base == index => describe(index, scale + 1),
            Register::None => match (describe(base, 1), describe(index, scale)) {
                (Some(base), index) => Some(base.and(index)),
                (None, index) => index,
            },
            _ if index.full_register() != register => describe(index, scale),
            _ if scale == 1 && base != index => describe(base, 1),
            _ => return self.note_arithmetic(&state),
        };
        let mut value = state.value;
        if register != Register::None {
            value = value.plus(displacement);
        }
        if let Some(added) = added {
            value = value.indexed(added);
            self.facts.sums.push(instruction.ip());
        }
        if instruction.mnemonic() == Mnemonic::Lea {
            if instruction.op0_register().size() < 8 {
                self.facts.arithmetic += 1;
            }
            let place = Place::Register(instruction.op0_register().full_register());
            self.define(point, State { place, value, ..state });
        } else if !is_prefetch(instruction) {
            let is_write = instruction.op0_kind() == OpKind::Memory
                && writes(self.info.info(instruction).op0_access());
            let size = instruction.memory_size().size().max(1) as u64;
            self.facts.accesses.push(Access { at: instruction.ip(), value, size, is_write });
        }
    }

    /// The value is what the instruction reads from its last operand.
    pub(super) fn use_as_source(&mut self, point: Point, state: State) {
        let instruction = self.routines.instruction(point);
        let target = place_of(instruction, 0);
        let is_wide = width(instruction) >= 8;
        let state =
            State { is_high: state.is_high || fills_high_word(instruction, state.place), ..state };
        let copy = |tracer: &mut Self, value: Value| match target {
            Some(place @ (Place::Register(_) | Place::Stack(..))) => {
                if let Place::Stack(base, offset) = place
                    && value.is_origin()
                    && state.depth == 0
                {
                    let offset = offset.wrapping_add_unsigned(state.lane_offset());
                    tracer.facts.slots.push(Place::Stack(base, offset));
                }
                tracer.define(point, State { place, value, ..state });
            }
            _ => {
                tracer.escape(instruction, &State { value, ..state }, Exit::Store);
                tracer.stored(instruction, State { value, ..state });
            }
        };
        match instruction.mnemonic() {
            Mnemonic::Push => {
                self.define(point, State { place: Place::Stack(Register::RSP, 0), ..state });
            }
            // Fixed-address code moves addresses between registers as 32 bits, but stores 64.
            Mnemonic::Mov if is_wide || width(instruction) == 4 && is_register(instruction, 0) => {
                copy(self, state.value);
            }
            _ if is_conditional_move(instruction) => {
                copy(self, Value { is_certain: false, ..state.value });
            }
            _ if carries_words(instruction) => copy(self, state.value),
            Mnemonic::Xchg => copy(self, state.value),
            Mnemonic::Add if is_wide => {
                self.facts.sums.push(instruction.ip());
                let sum = state.value.indexed(self.index_in(point, 0));
                copy(self, sum);
            }
            Mnemonic::Cmp | Mnemonic::Sub | Mnemonic::Xor if is_wide => {
                self.meet(point, &state, false)
            }
            // The distance between two addresses often needs only 32 bits.
            Mnemonic::Sub => {
                self.meet(point, &state, false);
                self.facts.arithmetic += 1;
            }
            Mnemonic::Add => self.facts.arithmetic += 1,
            _ => self.note_arithmetic(&state),
        }
    }

    /// The value is the first of two or more operands.
    pub(super) fn use_as_target(&mut self, point: Point, mut state: State) -> Option<State> {
        let instruction = self.routines.instruction(point);
        let is_wide = width(instruction) >= 8;
        match (instruction.mnemonic(), constant(instruction)) {
            (Mnemonic::Add, Some(bytes)) => state.value = state.value.plus(bytes),
            (Mnemonic::Add, None) if is_wide => {
                self.facts.sums.push(instruction.ip());
                state.value = state.value.indexed(self.index_in(point, 1));
            }
            (Mnemonic::Sub, Some(bytes)) if bytes.unsigned_abs() < SMALLEST_ADDRESS => {
                state.value = state.value.plus(-bytes);
            }
            // Either a distance or `end - n`. A distance is not dereferenced, so go on as the latter.
            (Mnemonic::Sub, _) => {
                self.meet(point, &state, true);
                state.value = state.value.indexed(self.index_in(point, 1).times(-1));
            }
            (Mnemonic::Cmp, _) if is_wide => {
                self.meet(point, &state, true);
                return Some(State { is_fresh: false, ..state });
            }
            (Mnemonic::Test, _) => return Some(state),
            // Rounding to an alignment.
            (Mnemonic::And, Some(-4096..0)) => {
                state.value.index = Some(Index { stride: 1, ..Index::default() });
            }
            _ if is_conditional_move(instruction) => state.value.is_certain = false,
            (Mnemonic::Punpcklqdq | Mnemonic::Pinsrq | Mnemonic::Movhps | Mnemonic::Movlhps, _) => {
            }
            _ => {
                let access = self.info.info(instruction).op0_access();
                if access != OpAccess::Write && instruction.mnemonic() != Mnemonic::Xchg {
                    self.note_arithmetic(&state);
                }
                return (!writes(access)).then_some(state);
            }
        }
        Some(State { is_fresh: true, ..state })
    }

    fn note_arithmetic(&mut self, state: &State) {
        if !state.value.varies() && !state.value.is_remote {
            self.facts.arithmetic += 1;
            self.facts.is_plainly_arithmetic |= state.value.is_certain;
        }
    }

    fn index_in(&self, point: Point, operand: u32) -> Index {
        match place_of(self.routines.instruction(point), operand) {
            Some(Place::Register(register)) => describe_index(self.routines, point, register),
            _ => Index { stride: 1, ..Index::default() },
        }
    }

    fn meet(&mut self, point: Point, state: &State, is_first: bool) {
        let instruction = self.routines.instruction(point);
        let following = &self.routines.get(point.part).instructions[point.index as usize..];
        let mut conditions = following.iter().take(8).map(Instruction::condition_code);
        let kind = match (instruction.mnemonic(), conditions.find(|&it| it != ConditionCode::None))
        {
            (Mnemonic::Sub, _) => Relation::Difference,
            (Mnemonic::Xor, _) | (_, Some(ConditionCode::e | ConditionCode::ne)) => {
                Relation::Equality
            }
            _ => Relation::Order,
        };
        let other = place_of(instruction, u32::from(is_first));
        let index = self.index_in(point, u32::from(is_first));
        let is_advanced = index.step == 0 && kind != Relation::Difference;
        let other_step = if is_advanced { index.bias } else { index.step };
        // So large a constant is the address that the other operand was computed from.
        let other_step = if other_step.unsigned_abs() < SMALLEST_ADDRESS { other_step } else { 0 };
        let at = (instruction.ip(), state.context);
        let is_minuend = kind == Relation::Difference && is_first;
        let value = state.value.plus(if is_minuend { added_later(following) } else { 0 });
        let constant = constant(instruction).filter(|_| is_first).map(|it| it as u64);
        self.facts.meetings.push(Meeting {
            at,
            value,
            is_first,
            kind,
            other,
            constant,
            other_step,
        });
    }
}

/// For `end - p`, compilers may subtract from the start, then add the array's size or length.
fn added_later(following: &[Instruction]) -> i64 {
    let result = place_of(&following[0], 0);
    let mut shift = 0;
    for instruction in following[1..].iter().take(4).filter(|it| place_of(it, 0) == result) {
        match (instruction.mnemonic(), constant(instruction)) {
            (Mnemonic::Sar | Mnemonic::Shr, Some(bits @ 0..8)) => shift += bits,
            (Mnemonic::Add, Some(count @ 2..)) => return count << shift,
            (Mnemonic::Sub, Some(count @ ..0)) => return -count << shift,
            _ => break,
        }
    }
    0
}

/// Linux maps nothing lower, so a smaller constant is an offset.
const SMALLEST_ADDRESS: u64 = 1 << 16;

/// The register or stack slot that an operand names.
pub fn place_of(instruction: &Instruction, operand: u32) -> Option<Place> {
    if operand >= instruction.op_count() {
        return None;
    }
    match (instruction.op_kind(operand), instruction.memory_base()) {
        (OpKind::Register, _) => {
            Some(Place::Register(instruction.op_register(operand).full_register()))
        }
        (OpKind::Memory, _) if instruction.mnemonic() == Mnemonic::Lea => None,
        (OpKind::Memory, _) if instruction.memory_index() != Register::None => None,
        (OpKind::Memory, base) => {
            // With no frame pointer `rbp` is an ordinary base, and fields lie above it.
            let offset = instruction.memory_displacement64() as i64;
            (base == Register::RSP || base == Register::RBP && offset < 0)
                .then_some(Place::Stack(base, offset))
        }
        _ => None,
    }
}

/// The immediate in an instruction's last operand, sign-extended.
pub fn constant(instruction: &Instruction) -> Option<i64> {
    let last = instruction.op_count().checked_sub(1)?;
    let value = instruction.try_immediate(last).ok()?;
    Some(match instruction.op_kind(last) {
        OpKind::Immediate32 => i64::from(value as i32),
        _ => value as i64,
    })
}

pub fn writes(access: OpAccess) -> bool {
    use OpAccess::{CondWrite, ReadCondWrite, ReadWrite, Write};
    matches!(access, Write | CondWrite | ReadWrite | ReadCondWrite)
}

/// The size of the first operand, in bytes.
fn width(instruction: &Instruction) -> usize {
    match instruction.op0_kind() {
        OpKind::Register => instruction.op0_register().size(),
        _ => instruction.memory_size().size(),
    }
}

fn is_register(instruction: &Instruction, operand: u32) -> bool {
    instruction.op_kind(operand) == OpKind::Register
}

fn has_memory_operand(instruction: &Instruction) -> bool {
    (0..instruction.op_count()).any(|operand| instruction.op_kind(operand) == OpKind::Memory)
}

/// Whether it may write a register that is not its first operand.
pub fn has_implicit_operands(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    instruction.op_count() < 2
        || instruction.is_string_instruction()
        || matches!(instruction.mnemonic(), Xchg | Xadd | Cmpxchg | Mulx)
}

fn is_conditional_move(instruction: &Instruction) -> bool {
    instruction.condition_code() != ConditionCode::None && instruction.op_count() == 2
}

fn is_prefetch(instruction: &Instruction) -> bool {
    use Mnemonic::{Prefetchnta, Prefetcht0, Prefetcht1, Prefetcht2, Prefetchw};
    matches!(instruction.mnemonic(), Prefetchnta | Prefetcht0 | Prefetcht1 | Prefetcht2 | Prefetchw)
}

/// Whether it makes a vector of its second and third operands.
fn joins_two_words(instruction: &Instruction) -> bool {
    matches!(instruction.mnemonic(), Mnemonic::Vpunpcklqdq | Mnemonic::Vpinsrq)
}

/// Whether it puts what it reads from `source` in the second word of a vector.
fn fills_high_word(instruction: &Instruction, source: Place) -> bool {
    use Mnemonic::*;
    let is_load = is_register(instruction, 0);
    match instruction.mnemonic() {
        Punpcklqdq | Movlhps | Pinsrq => true,
        Movhps => is_load,
        _ => joins_two_words(instruction) && place_of(instruction, 1) != Some(source),
    }
}

/// Whether it is one of the vector moves with which compilers store two pointers at once.
fn carries_words(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    matches!(
        instruction.mnemonic(),
        Movq | Movups
            | Movaps
            | Movdqu
            | Movdqa
            | Movhps
            | Movlhps
            | Movddup
            | Punpcklqdq
            | Pinsrq
            | Pshufd
            | Vmovq
            | Vmovups
            | Vmovaps
            | Vmovdqu
            | Vmovdqa
            | Vpunpcklqdq
            | Vpinsrq
    )
}
