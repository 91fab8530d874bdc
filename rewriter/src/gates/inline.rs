//! Gates that execute WRPKRU themselves, for the calls where that is all it takes.
//!
//! Such a gate serves one callee and one expected caller. It first compares PKRU with the
//! caller's, so the rights to restore are a constant and nothing has to be remembered. Any other
//! caller is handed to the general gate, as is everyone when there are no keys. The gate pushes a
//! frame, so the callee must take no arguments on the stack.

use std::collections::{BTreeMap, BTreeSet};

use iced_x86::Code::{Je_rel8_64, Je_rel32_64, Jne_rel8_64, Jne_rel32_64};
use iced_x86::Register::{self, EAX, ECX, EDX, RAX, RCX, RDX, RSP, SIL};
use polytope_abi::module::{Backend, RED_ZONE};
use polytope_abi::rights::{Access, Effect, Exchange, Rights, Steering};

use super::assembler::{Assembler, Label, at, op, rip};
use super::frames::Frame;
use super::{Builder, Input, links};
use crate::plan::{Call, Context, RegisterUse};

/// `_UA_CLEANUP_PHASE` and `_URC_CONTINUE_UNWIND`.
const CLEANUP_PHASE: i32 = 2;
const CONTINUE_UNWIND: i32 = 8;

/// The (caller, callee) pairs that get an inline gate.
pub fn choose(input: &Input) -> BTreeSet<(Context, usize)> {
    let calls = input.plan.crossings().filter(|call| is_eligible(input, call));
    calls.map(|call| (call.caller, call.callee)).collect()
}

/// Whether `call` goes through an inline gate.
pub fn is_eligible(input: &Input, call: &Call) -> bool {
    let (callee, partitions) = (&input.plan.functions[call.callee], &input.resolved.partitions);
    let is_simple = |exchange| match exchange {
        Exchange::Enter(id) => {
            !partitions[id.index()].private_stack && partitions[id.index()].libraries.is_empty()
        }
        Exchange::Keep => true,
    };
    let raised = |effect: Effect| {
        let entered = match effect.exchange {
            Exchange::Enter(id) => Rights::only(id, Access::ReadWrite),
            Exchange::Keep => Rights::NONE,
        };
        let rights = entered.union(effect.grants).iter();
        Vec::from_iter(rights.filter(|&(id, access)| access > partitions[id.index()].default))
    };
    let inside = call.caller.effect.then(callee.effect);
    input.backend != Backend::Pages
        && input.audit.is_none()
        && call.branch.is_call
        && callee.convention.stack_argument_bytes == Some(0)
        && !(callee.is_host() || callee.is_internal || callee.allocator.is_some())
        && [call.caller.stack, call.caller.effect.exchange, inside.exchange]
            .into_iter()
            .all(is_simple)
        && [call.caller.effect.steering, inside.steering] == [Steering::Keep; 2]
        && raised(call.caller.effect) != raised(inside)
}

impl Builder<'_> {
    /// Emits the gates in `labels`, each with a way back for exceptions.
    pub(super) fn inline_gates(&mut self, labels: &BTreeMap<(Context, usize), Label>) {
        let mut personalities = BTreeMap::new();
        for (&(caller, callee), &label) in labels {
            let personality =
                *personalities.entry(caller).or_insert_with(|| self.personality(caller));
            self.inline_gate(label, caller, callee, personality);
        }
    }

    fn inline_gate(&mut self, label: Label, caller: Context, callee: usize, personality: u64) {
        let (function, doors) = (&self.input.plan.functions[callee], self.doors[callee]);
        let (outside, inside) = self.links.pkru(links::reaching(caller), links::entering(function));
        let uses = [RAX, RCX, RDX].into_iter().zip(function.convention.registers);
        let saved = saved_registers(uses.clone().collect());
        let slots = || saved.iter().rev().zip((0..).step_by(8));
        let depth = 8 + 8 * saved.len() as i32;
        let restore = self.thunk(caller, None);

        self.align();
        let out = &mut self.out;
        let [stranger, changed, leave] = [(); 3].map(|()| out.label());
        let start = out.here();
        let mut frame = Frame::with_personality(start, personality);
        out.bind(label);
        if self.input.backend == Backend::Auto {
            op!(out, Cmp_rm8_imm8, rip(self.links.keys_enabled()), 0);
            out.branch(Je_rel32_64, doors.outer);
        }
        for (&(register, _), depth) in saved.iter().zip((16..).step_by(8)) {
            op!(out, Push_r64, register);
            frame.set_depth(out.here(), depth);
        }
        compare_rights(out, outside);
        out.branch(Jne_rel32_64, stranger);
        write_rights(out, inside);
        for (&(register, _), slot) in slots().filter(|((_, usage), _)| usage.flows_in) {
            op!(out, Mov_r64_rm64, register, at(RSP, slot));
        }
        out.call(doors.inner);
        for (&(register, _), slot) in slots().filter(|((_, usage), _)| usage.flows_out) {
            op!(out, Mov_rm64_r64, at(RSP, slot), register);
        }
        if function.convention.is_self_contained {
            let is_still_zero = |usage: RegisterUse| usage.is_untouched && !usage.flows_in;
            for (register, (_, usage)) in [ECX, EDX].into_iter().zip(uses.skip(1)) {
                if !is_still_zero(usage) {
                    op!(out, Xor_r32_rm32, register, register);
                }
            }
        } else {
            // The callee may have changed the rights on another library's keys.
            compare_rights(out, inside);
            out.branch(Jne_rel8_64, changed);
        }
        write_rights(out, outside);
        out.bind(leave);
        pop_all(out, &mut frame, &saved);
        op!(out, Retnq);

        if !function.convention.is_self_contained {
            frame.set_depth(out.here(), depth);
            out.bind(changed);
            call_thunk(out, &mut frame, depth, restore);
            out.branch(iced_x86::Code::Jmp_rel8_64, leave);
        }
        frame.set_depth(out.here(), depth);
        out.bind(stranger);
        pop_all(out, &mut frame, &saved);
        out.jump(doors.outer);
        self.frames.push(frame.until(self.out.here()));
        self.name(format!("{}.inline_gate", self.function_name(function.body.entry)), start);
    }

    /// A personality routine that restores the rights of `caller` as the unwinder passes.
    fn personality(&mut self, caller: Context) -> u64 {
        let restore = self.thunk(caller, None);
        let (start, out) = (self.out.here(), &mut self.out);
        let (mut frame, done) = (Frame::plain(start), out.label());
        op!(out, Endbr64);
        op!(out, Test_rm8_imm8, SIL, CLEANUP_PHASE);
        out.branch(Je_rel8_64, done);
        call_thunk(out, &mut frame, 8, restore);
        out.bind(done);
        op!(out, Mov_r32_imm32, EAX, CONTINUE_UNWIND);
        op!(out, Retnq);
        self.frames.push(frame.until(self.out.here()));
        self.name("polytope.personality".to_owned(), start);
        start
    }
}

/// The registers that get a slot: one or three, so that the callee's stack is aligned as before.
fn saved_registers(mut all: Vec<(Register, RegisterUse)>) -> Vec<(Register, RegisterUse)> {
    let matters = |usage: &RegisterUse| usage.flows_in || usage.flows_out || usage.is_untouched;
    if all.iter().filter(|(_, usage)| matters(usage)).count() <= 1 {
        all.sort_by_key(|(_, usage)| !matters(usage));
        all.truncate(1);
    }
    all
}

/// Compares PKRU with the value at `slot`, and zeroes `ecx` and `edx`.
fn compare_rights(out: &mut Assembler, slot: u64) {
    op!(out, Xor_r32_rm32, ECX, ECX);
    op!(out, Rdpkru);
    op!(out, Cmp_r32_rm32, EAX, rip(slot));
}

/// Writes the value at `slot`. A jump straight to the WRPKRU gains no other rights.
fn write_rights(out: &mut Assembler, slot: u64) {
    let again = out.mark();
    op!(out, Mov_r32_rm32, EAX, rip(slot));
    op!(out, Wrpkru);
    op!(out, Cmp_r32_rm32, EAX, rip(slot));
    out.branch(Jne_rel8_64, again);
}

fn pop_all(out: &mut Assembler, frame: &mut Frame, saved: &[(Register, RegisterUse)]) {
    for (index, &(register, _)) in saved.iter().enumerate().rev() {
        op!(out, Pop_r64, register);
        frame.set_depth(out.here(), 8 + 8 * index as i32);
    }
}

fn call_thunk(out: &mut Assembler, frame: &mut Frame, depth: i32, thunk: Label) {
    out.move_stack(-RED_ZONE);
    frame.set_depth(out.here(), depth + RED_ZONE);
    out.call(thunk);
    frame.set_depth(out.here(), depth);
}
