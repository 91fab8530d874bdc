//! Looks backwards from an instruction to learn about an index: its stride, where its loop starts,
//! and what it has been checked against.

use iced_x86::{ConditionCode, FlowControl, Instruction, Mnemonic, OpKind, Register};

use super::facts::Index;
use super::routines::{Point, Routines};
use super::transfer::{constant, has_implicit_operands};
use crate::ir::falls_through;

/// The most instructions that one search visits.
const STEP_LIMIT: usize = 300;

/// The index is `register * factor + offset` just before the instruction at `at`.
#[derive(Clone, Copy)]
struct Term {
    at: usize,
    register: Register,
    factor: i64,
    offset: i64,
    /// Whether only its low bits count, so that it cannot be negative.
    is_narrowed: bool,
}

impl Term {
    fn given(&self, value: i64) -> i64 {
        value.wrapping_mul(self.factor).wrapping_add(self.offset)
    }

    fn scaled(self, factor: i64) -> Self {
        Self { factor: self.factor.wrapping_mul(factor), ..self }
    }

    fn plus(self, constant: i64) -> Self {
        Self { offset: self.given(constant), ..self }
    }
}

/// What an earlier instruction tells of a term.
enum Source {
    Term(Term),
    Constant(i64),
    /// An unknown of which only these bits are kept.
    Masked(i64),
    Unknown,
}

/// Describes what `register` holds just before the instruction at `point`.
pub fn describe_index(routines: &Routines, point: Point, register: Register) -> Index {
    let routine = routines.get(point.part);
    let instructions = &routine.instructions;
    let register = register.full_register();
    let mut pending =
        vec![Term { at: point.index as usize, register, factor: 1, offset: 0, is_narrowed: false }];
    let mut joins: Vec<Term> = Vec::new();
    let mut index = Index::default();
    let (mut constants, mut unknowns) = (Vec::new(), Vec::new());
    // A range check says something only if every path has passed it.
    let (mut is_only_path, mut is_in_range) = (true, false);
    for _ in 0..STEP_LIMIT {
        let Some(term) = pending.pop() else { break };
        if routine.jumps_to(term.at).next().is_some() {
            if let Some(met) =
                joins.iter().find(|it| (it.at, it.register) == (term.at, term.register))
            {
                if index.step == 0 {
                    index.step = term.offset.wrapping_sub(met.offset);
                }
                continue;
            }
            joins.push(term);
        }
        let above = term.at.checked_sub(1).filter(|&it| falls_through(&instructions[it]));
        let sources: Vec<_> = routine.jumps_to(term.at).chain(above).collect();
        is_only_path &= sources.len() < 2;
        if sources.is_empty() && instructions[term.at].mnemonic() != Mnemonic::Nop {
            unknowns.push(term);
        }
        for at in sources {
            let mut term = Term { at, ..term };
            if Some(at) == above {
                term.register = loop_limit(instructions, &term).unwrap_or(term.register);
            }
            index.bound = index.bound.or_else(|| checked_bound(&instructions[at..], &term));
            if instructions[at].flow_control() == FlowControl::ConditionalBranch {
                is_in_range = match instructions[at].condition_code() {
                    ConditionCode::a | ConditionCode::ae => Some(at) == above,
                    ConditionCode::b | ConditionCode::be => Some(at) != above,
                    _ => false,
                };
            }
            if is_only_path && is_in_range {
                index.range = checked_range(&instructions[at..], &term);
                // Only the last check counts, even if it is of the finished index.
                is_only_path = index.range.is_none() && !compares(&instructions[at], term.register);
            }
            match undo(routines, &instructions[at], term) {
                Source::Term(earlier) => pending.push(earlier),
                Source::Constant(value) => constants.push(value),
                Source::Unknown => unknowns.push(term),
                Source::Masked(mask) => unknowns.push(term.scaled(mask & -mask)),
            }
        }
    }
    let unknown_factor = unknowns.iter().fold(None, |all, it| Some(common_factor(all, it.factor)));
    if let Some(first) = unknowns.first()
        && unknowns.iter().all(|it| it.offset == first.offset)
    {
        index.bias = first.offset;
    }
    constants.sort_unstable();
    constants.dedup();
    if let ([only], None) = (&constants[..], unknown_factor) {
        index.first = Some(*only);
    }
    index.is_negated = unknown_factor.is_some_and(|factor| factor < 0);
    index.stride = common_factor(unknown_factor, index.step).unsigned_abs().max(1);
    index
}

/// The greatest common divisor, with the sign of the first factor seen.
fn common_factor(known: Option<i64>, factor: i64) -> i64 {
    let Some(known) = known else { return factor };
    let (mut a, mut b) = (known.unsigned_abs(), factor.unsigned_abs());
    while b != 0 {
        (a, b) = (b, a % b);
    }
    (a as i64).wrapping_mul(known.signum())
}

/// What the term's register equals once the loop that ends at `term.at` is over.
fn loop_limit(instructions: &[Instruction], term: &Term) -> Option<Register> {
    let [.., test, jump] = &instructions[..=term.at] else { return None };
    let is_exit = jump.mnemonic() == Mnemonic::Jne
        && jump.near_branch_target() < jump.ip()
        && test.mnemonic() == Mnemonic::Cmp;
    let [a, b] = [test.op0_register(), test.op1_register()].map(Register::full_register);
    let other = if a == term.register { b } else { a };
    let body = instructions[..term.at - 1].iter().rev();
    let is_fixed = body
        .take_while(|it| it.ip() >= jump.near_branch_target())
        .take(STEP_LIMIT)
        .all(|it| it.op0_register().full_register() != other);
    (is_exit && [a, b].contains(&term.register) && other.is_gpr() && is_fixed).then_some(other)
}

fn compares(instruction: &Instruction, register: Register) -> bool {
    instruction.mnemonic() == Mnemonic::Cmp
        && instruction.op0_register().full_register() == register
}

/// The condition that the comparison at the start of `following` is tested for.
fn condition(following: &[Instruction]) -> Option<ConditionCode> {
    following.iter().take(4).map(Instruction::condition_code).find(|&it| it != ConditionCode::None)
}

/// The constant in `cmp index, n`.
fn checked_bound(following: &[Instruction], term: &Term) -> Option<i64> {
    let is_order = compares(&following[0], term.register)
        && !matches!(condition(following)?, ConditionCode::e | ConditionCode::ne);
    constant(&following[0]).filter(|_| is_order).map(|it| term.given(it))
}

/// The ends of a range check: `t = index - low`, then an unsigned `cmp t, n`.
fn checked_range(following: &[Instruction], term: &Term) -> Option<(i64, i64)> {
    let instruction = &following[0];
    let [shifted, source] =
        [instruction.op0_register(), instruction.op1_register()].map(Register::full_register);
    let added = match instruction.mnemonic() {
        Mnemonic::Lea
            if instruction.memory_base().full_register() == term.register
                && instruction.memory_index() == Register::None =>
        {
            i64::from(instruction.memory_displacement32() as i32)
        }
        // The two registers are equal here, whichever of them goes on to be the index.
        Mnemonic::Mov if [shifted, source].contains(&term.register) && source.is_gpr() => {
            return shifted_copy(
                following,
                if shifted == term.register { source } else { shifted },
            )
            .map(|(low, high)| (term.given(low), term.given(high)));
        }
        _ => return None,
    };
    let length = checked_length(&following[1..], shifted).filter(|_| shifted != term.register)?;
    Some((term.given(-added), term.given(length - added)))
}

/// The range that `add register, -low; cmp register, n` lets through, soon after `following` starts.
fn shifted_copy(following: &[Instruction], register: Register) -> Option<(i64, i64)> {
    let is_target = |it: &Instruction| it.op0_register().full_register() == register;
    let at = 1 + following[1..].iter().take(3).position(is_target)?;
    let low = match following[at].mnemonic() {
        Mnemonic::Add => constant(&following[at])?.checked_neg()?,
        Mnemonic::Sub => constant(&following[at])?,
        _ => return None,
    };
    Some((low, low.checked_add(checked_length(&following[at + 1..], register)?)?))
}

/// The highest value that an unsigned comparison of `register` lets through.
fn checked_length(following: &[Instruction], register: Register) -> Option<i64> {
    let at =
        following.iter().take(4).position(|it| it.op0_register().full_register() == register)?;
    let length = constant(&following[at]).filter(|it| (1..1 << 31).contains(it));
    let length = length.filter(|_| compares(&following[at], register))?;
    match condition(&following[at..])? {
        ConditionCode::a | ConditionCode::be => Some(length),
        ConditionCode::ae | ConditionCode::b => Some(length - 1),
        _ => None,
    }
}

/// Expresses a term, which holds after the instruction at `term.at`, in what held before it.
fn undo(routines: &Routines, instruction: &Instruction, term: Term) -> Source {
    use Mnemonic::*;
    use Register::{RAX, RCX, RDI, RDX, RSI};
    let is_target = instruction.op_count() > 0
        && instruction.op0_kind() == OpKind::Register
        && instruction.op0_register().full_register() == term.register;
    if !is_target {
        let is_lost = match instruction.mnemonic() {
            Call => !routines.survives(instruction, term.register),
            Cdq | Cqo => term.register == RDX,
            Mul | Div | Idiv | Imul | Xchg | Xadd | Cmpxchg
                if has_implicit_operands(instruction) =>
            {
                [RAX, RDX, instruction.op1_register().full_register()].contains(&term.register)
            }
            _ => instruction.is_string_instruction() && [RCX, RSI, RDI].contains(&term.register),
        };
        return if is_lost { Source::Unknown } else { Source::Term(term) };
    }
    let source = instruction.op1_register().full_register();
    let from = |register| Term { register, ..term };
    Source::Term(match (instruction.mnemonic(), constant(instruction)) {
        (Cmp | Test | Push | Bt, _) => term,
        (Mov, Some(value)) => return Source::Constant(term.given(value)),
        (Xor, None) if source == term.register => return Source::Constant(term.given(0)),
        (Mov | Movsxd | Movsx, None) if source.is_gpr() => from(source),
        (Movzx, None) if source.is_gpr() => Term { is_narrowed: true, ..from(source) },
        (And, Some(mask @ 1..)) => return Source::Masked(mask),
        (Neg | Not, _) if term.is_narrowed => return Source::Unknown,
        (Add, Some(value)) => term.plus(value),
        (Sub, Some(value)) => term.plus(value.wrapping_neg()),
        (Add, None) if source == term.register => term.scaled(2),
        (Inc, _) => term.plus(1),
        (Dec, _) => term.plus(-1),
        (Neg, _) => term.scaled(-1),
        (Not, _) => term.plus(-1).scaled(-1),
        (Shl, Some(bits @ 0..32)) => term.scaled(1 << bits),
        (Imul, Some(factor)) if source.is_gpr() => from(source).scaled(factor),
        (Lea, _) => {
            let base = instruction.memory_base().full_register();
            let index = instruction.memory_index().full_register();
            let scale = i64::from(instruction.memory_index_scale());
            let term = term.plus(i64::from(instruction.memory_displacement32() as i32));
            match (base, index) {
                (_, Register::None) if base.is_gpr() => Term { register: base, ..term },
                (Register::None, _) => Term { register: index, ..term }.scaled(scale),
                _ if base == index => Term { register: index, ..term }.scaled(scale + 1),
                _ => return Source::Unknown,
            }
        }
        _ => return Source::Unknown,
    })
}
