//! Gates that execute WRPKRU themselves, for the calls where that is all it takes.
//!
//! Such a gate serves one callee and one expected caller. It first compares PKRU with the
//! caller's, so the rights to restore are a constant and nothing has to be remembered. Any other
//! caller is handed to the general gate, as is everyone when there are no keys. The gate pushes a
//! frame, so the callee must take no arguments on the stack.
//!
//! Pointers and tail calls use the gate for callers with the default rights. No chain of tail
//! calls leads back to those rights, so such frames cannot pile up.

use std::collections::{BTreeMap, BTreeSet};

use iced_x86::Code::{Je_rel8_64, Je_rel32_64, Jne_rel8_64, Jne_rel32_64};
use iced_x86::MemoryOperand;
use iced_x86::Register::{self, EAX, ECX, EDX, RAX, RSP, SIL};
use polytope_abi::module::{Backend, RED_ZONE};
use polytope_abi::rights::{Access, Effect, Exchange, Rights, Steering};

use super::assembler::{Assembler, Label, at, op, rip};
use super::frames::Frame;
use super::keeping::Keeping;
use super::{Builder, Input, links};
use crate::plan::{Call, Context, RegisterUse};

/// `_UA_CLEANUP_PHASE` and `_URC_CONTINUE_UNWIND`.
const CLEANUP_PHASE: i32 = 2;
const CONTINUE_UNWIND: i32 = 8;

/// With more address-taken functions than this, their gates would cost more in size than they
/// save in time.
const ENTRY_GATE_LIMIT: usize = 256;

/// The (caller, callee) pairs that get an inline gate.
pub fn choose(input: &Input) -> BTreeSet<(Context, usize)> {
    let functions = &input.plan.functions;
    let taken = (0..functions.len()).filter(|&index| functions[index].is_address_taken);
    let taken = taken.map(|index| (Context::default(), index));
    let mut chosen = BTreeSet::from_iter(taken.filter(|&(from, to)| is_plain(input, from, to)));
    if chosen.len() > ENTRY_GATE_LIMIT {
        chosen.clear();
    }
    let calls = input.plan.crossings().filter(|call| is_eligible(input, call));
    chosen.extend(calls.map(|call| (call.caller, call.callee)));
    chosen
}

/// Whether `call` goes through an inline gate.
pub fn is_eligible(input: &Input, call: &Call) -> bool {
    (call.branch.is_call || call.caller == Context::default())
        && is_plain(input, call.caller, call.callee)
}

/// Whether writing PKRU is all that a crossing takes.
fn is_plain(input: &Input, caller: Context, callee: usize) -> bool {
    let (callee, partitions) = (&input.plan.functions[callee], &input.resolved.partitions);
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
    let inside = caller.effect.then(callee.effect);
    input.backend != Backend::Pages
        && input.audit.is_none()
        && callee.convention.stack_argument_bytes == Some(0)
        && !(callee.is_host() || callee.is_internal || callee.allocator.is_some())
        && [caller.stack, caller.effect.exchange, inside.exchange].into_iter().all(is_simple)
        && [caller.effect.steering, inside.steering] == [Steering::Keep; 2]
        && raised(caller.effect) != raised(inside)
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
        let Keeping { slots, entering, leaving } = Keeping::new(&function.convention);
        let depth = 8 + 8 * slots as i32;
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
        for holder in 0..slots {
            op!(out, Push_r64, entering.get(holder).map_or(RAX, |it| it.0));
            frame.set_depth(out.here(), 16 + 8 * holder as i32);
        }
        if let Some(&(register, _)) = entering.get(slots) {
            op!(out, Mov_r64_rm64, Keeping::SPARE, register);
        }
        compare_rights(out, outside);
        out.branch(Jne_rel32_64, stranger);
        write_rights(out, inside);
        for (holder, &(register, _)) in entering.iter().enumerate().filter(|(_, it)| it.1) {
            match slot(slots, holder) {
                Some(slot) => op!(out, Mov_r64_rm64, register, slot),
                None => op!(out, Mov_r64_rm64, register, Keeping::SPARE),
            }
        }
        out.call(doors.inner);
        for (holder, &(register, _)) in leaving.iter().enumerate().filter(|(_, it)| it.1) {
            match slot(slots, holder) {
                Some(slot) => op!(out, Mov_rm64_r64, slot, register),
                None => op!(out, Mov_r64_rm64, Keeping::SPARE, register),
            }
        }
        if function.convention.is_self_contained {
            let is_still_zero = |usage: RegisterUse| usage.is_untouched && !usage.flows_in;
            for (register, usage) in [ECX, EDX].into_iter().zip(&function.convention.registers[1..])
            {
                if !is_still_zero(*usage) {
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
        unload(out, &mut frame, slots, &leaving);
        op!(out, Retnq);

        if !function.convention.is_self_contained {
            frame.set_depth(out.here(), depth);
            out.bind(changed);
            call_thunk(out, &mut frame, depth, restore);
            out.branch(iced_x86::Code::Jmp_rel8_64, leave);
        }
        frame.set_depth(out.here(), depth);
        out.bind(stranger);
        op!(out, Cmp_r32_rm32, EAX, rip(inside));
        unload(out, &mut frame, slots, &entering);
        out.branch(Je_rel32_64, doors.inner);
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

/// The stack slot of one of [`Keeping`]'s holders, unless it is the spare register.
fn slot(slots: usize, holder: usize) -> Option<MemoryOperand> {
    Some(at(RSP, 8 * slots.checked_sub(holder + 1)? as i64))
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

/// Empties the holders into their registers, and leaves the flags alone.
fn unload(out: &mut Assembler, frame: &mut Frame, slots: usize, held: &[(Register, bool)]) {
    // An idle slot is popped first, into a register that is dead or about to be loaded.
    let idle = held.first().map_or(RAX, |it| it.0);
    for holder in (0..slots).rev() {
        op!(out, Pop_r64, held.get(holder).map_or(idle, |it| it.0));
        frame.set_depth(out.here(), 8 + 8 * holder as i32);
    }
    if let Some(&(register, _)) = held.get(slots) {
        op!(out, Mov_r64_rm64, register, Keeping::SPARE);
    }
}

fn call_thunk(out: &mut Assembler, frame: &mut Frame, depth: i32, thunk: Label) {
    out.move_stack(-RED_ZONE);
    frame.set_depth(out.here(), depth + RED_ZONE);
    out.call(thunk);
    frame.set_depth(out.here(), depth);
}
