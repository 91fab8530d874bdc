//! Looks backwards from an instruction to learn about an index: its stride, where its loop starts,
//! and what it has been checked against.

use iced_x86::{Instruction, Mnemonic, OpKind, Register};

use super::facts::Index;
use super::routines::{Point, Routines};
use super::transfer::{constant, has_implicit_operands};
use crate::code::falls_through;

/// The most instructions that one search visits.
const STEP_LIMIT: usize = 300;

/// The index is `register * factor + offset` just before the instruction at `at`.
#[derive(Clone, Copy)]
struct Term {
    at: usize,
    register: Register,
    factor: i64,
    offset: i64,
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
    Unknown,
}

/// Describes what `register` holds just before the instruction at `point`.
pub fn describe_index(routines: &Routines, point: Point, register: Register) -> Index {
    let routine = routines.get(point.part);
    let instructions = &routine.instructions;
    let register = register.full_register();
    let mut pending = vec![Term { at: point.index as usize, register, factor: 1, offset: 0 }];
    let mut joins: Vec<Term> = Vec::new();
    let mut index = Index::default();
    let (mut constants, mut unknown_factor) = (Vec::new(), None);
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
        let mut sources = routine.jumps_to(term.at).chain(above).peekable();
        if sources.peek().is_none() && instructions[term.at].mnemonic() != Mnemonic::Nop {
            unknown_factor = Some(common_factor(unknown_factor, term.factor));
        }
        for at in sources {
            let term = Term { at, ..term };
            index.bound = index.bound.or_else(|| checked_bound(&instructions[at..], &term));
            match undo(instructions, term) {
                Source::Term(earlier) => pending.push(earlier),
                Source::Constant(value) => constants.push(value),
                Source::Unknown => {
                    unknown_factor = Some(common_factor(unknown_factor, term.factor))
                }
            }
        }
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

/// The constant in `cmp index, n`, or in the `lea t, [index - n]; cmp t, ...` of a range check.
fn checked_bound(following: &[Instruction], term: &Term) -> Option<i64> {
    let instruction = &following[0];
    let compares = |it: &Instruction, register: Register| {
        it.mnemonic() == Mnemonic::Cmp && it.op0_register().full_register() == register
    };
    if compares(instruction, term.register) {
        let condition = following.iter().take(4).map(Instruction::condition_code);
        use iced_x86::ConditionCode::{None, e, ne};
        let is_order =
            condition.into_iter().find(|&it| it != None).is_some_and(|it| it != e && it != ne);
        return constant(instruction).filter(|_| is_order).map(|it| term.given(it));
    }
    let shifted = instruction.op0_register().full_register();
    let is_check = instruction.mnemonic() == Mnemonic::Lea
        && instruction.memory_base().full_register() == term.register
        && instruction.memory_index() == Register::None
        && shifted != term.register
        && following.iter().take(4).any(|it| compares(it, shifted) && constant(it).is_some());
    is_check.then(|| term.given(-i64::from(instruction.memory_displacement32() as i32)))
}

/// Expresses a term, which holds after the instruction at `term.at`, in what held before it.
fn undo(instructions: &[Instruction], term: Term) -> Source {
    use Mnemonic::*;
    use Register::{R12, R13, R14, R15, RAX, RBP, RBX, RCX, RDI, RDX, RSI};
    let instruction = &instructions[term.at];
    let is_target = instruction.op_count() > 0
        && instruction.op0_kind() == OpKind::Register
        && instruction.op0_register().full_register() == term.register;
    if !is_target {
        let is_lost = match instruction.mnemonic() {
            Call => ![RBX, RBP, R12, R13, R14, R15].contains(&term.register),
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
        (Mov | Movsxd | Movsx | Movzx, None) if source.is_gpr() => from(source),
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
