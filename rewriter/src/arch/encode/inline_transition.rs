//! A change of rights inside a host that executes WRPKRU itself.

use iced_x86::Code::{Je_rel32_64, Jne_rel8_64, Jne_rel32_64};
use iced_x86::Register::{self, EAX, ECX, RAX, RSP};
use polytope_abi::module::RED_ZONE;

use super::assembler::{at, op, rip};
use super::{Assembler, Frame, Keeping, Label};
use crate::arch::Registers;

/// What must hold, besides the expected rights, for the new rights to be a constant.
#[derive(Clone, Copy)]
pub enum Guard {
    Nothing,
    /// The runtime says at this address that there are keys.
    KeysEnabled(u64),
    /// The host's return address, at `base + offset`, leads to `resumption` in its inline gate.
    CalledByGate {
        base: Register,
        offset: i64,
        resumption: u64,
    },
}

/// One such change. It overwrites the flags.
#[derive(Clone, Copy)]
pub struct InlineTransition {
    /// The address of the instruction that it precedes.
    pub origin: u64,
    pub guard: Guard,
    /// Where the runtime stores the expected PKRU, and the new one.
    pub pkru: (u64, u64),
    /// The registers whose values matter.
    pub live: Registers,
    /// Whether the red zone may hold anything.
    pub keeps_red_zone: bool,
    /// What does the work if anything is not as expected.
    pub thunk: Label,
}

/// The part of a transition that lies out of the way.
pub struct SlowPath {
    transition: InlineTransition,
    start: Label,
    done: Label,
}

/// Emits instructions that all stand for one of the input's.
struct Steps<'a> {
    out: &'a mut Assembler,
    frame: &'a mut Frame,
    origin: u64,
    depth: i32,
}

impl Steps<'_> {
    fn next(&mut self) -> &mut Assembler {
        self.frame.set_depth(self.out.here(), self.depth);
        self.frame.set_origin(self.out.here(), self.origin);
        self.out
    }

    fn descend_to(&mut self, depth: i32) {
        let distance = self.depth - depth;
        if distance != 0 {
            self.next().move_stack(distance);
            self.depth = depth;
        }
    }
}

impl InlineTransition {
    /// The registers to keep, each with its place below the stack pointer.
    fn kept(self) -> impl Iterator<Item = (Register, i64)> {
        Keeping::NEEDED.into_iter().zip([-8, -16, -24]).filter(move |it| self.live.contains(it.0))
    }

    fn depth(self) -> i32 {
        if self.keeps_red_zone && self.kept().next().is_some() { RED_ZONE } else { 0 }
    }

    fn reload(self, code: &mut Steps) {
        self.kept().for_each(|(it, place)| op!(code.next(), Mov_r64_rm64, it, at(RSP, place)));
    }

    pub fn emit(self, out: &mut Assembler, frame: &mut Frame) -> SlowPath {
        let (start, (from, to)) = (out.label(), self.pkru);
        let code = &mut Steps { out, frame, origin: self.origin, depth: 0 };
        code.descend_to(self.depth());
        self.kept().for_each(|(it, place)| op!(code.next(), Mov_rm64_r64, at(RSP, place), it));
        match self.guard {
            Guard::Nothing => {}
            Guard::KeysEnabled(switch) => {
                op!(code.next(), Cmp_rm8_imm8, rip(switch), 0);
                code.next().branch(Je_rel32_64, start);
            }
            Guard::CalledByGate { base, offset, resumption } => {
                let offset = offset + if base == RSP { self.depth().into() } else { 0 };
                code.next().load_address(RAX, resumption);
                op!(code.next(), Cmp_rm64_r64, at(base, offset), RAX);
                code.next().branch(Jne_rel32_64, start);
            }
        }
        op!(code.next(), Xor_r32_rm32, ECX, ECX);
        op!(code.next(), Rdpkru);
        // The order of these operands tells the verifier that no call and no return follow.
        op!(code.next(), Cmp_rm32_r32, rip(from), EAX);
        code.next().branch(Jne_rel32_64, start);
        let again = code.out.mark();
        op!(code.next(), Mov_r32_rm32, EAX, rip(to));
        op!(code.next(), Wrpkru);
        op!(code.next(), Cmp_r32_rm32, EAX, rip(to));
        code.next().branch(Jne_rel8_64, again);
        self.reload(code);
        code.descend_to(0);
        frame.set_depth(out.here(), 0);
        SlowPath { transition: self, start, done: out.mark() }
    }
}

impl SlowPath {
    pub fn emit(self, out: &mut Assembler, frame: &mut Frame) {
        let Self { transition, start, done } = self;
        out.bind(start);
        let code = &mut Steps { out, frame, origin: transition.origin, depth: transition.depth() };
        transition.reload(code);
        code.descend_to(RED_ZONE);
        let call = code.out.here();
        code.next().call(transition.thunk);
        code.frame.set_call_origin(call..code.out.here(), transition.origin);
        code.depth = 0;
        code.next().jump(done);
    }
}
