//! A gate that executes WRPKRU itself, for one callee and one expected caller.

use iced_x86::Code::{Je_rel8_64, Je_rel32_64, Jmp_rel8_64, Jne_rel8_64, Jne_rel32_64};
use iced_x86::MemoryOperand;
use iced_x86::Register::{self, EAX, ECX, EDX, RAX, RSP, SIL};
use polytope_abi::module::RED_ZONE;

use super::assembler::{at, op, rip};
use super::keeping::Keeping;
use super::{Assembler, Frame, Label, RegisterUse, Target};

/// `_UA_CLEANUP_PHASE` and `_URC_CONTINUE_UNWIND`.
const CLEANUP_PHASE: i32 = 2;
const CONTINUE_UNWIND: i32 = 8;

/// What one such gate is made of.
pub struct InlineGate {
    /// The function's own code.
    pub callee: Target,
    /// The gate for every other caller.
    pub general: Label,
    /// Where the runtime stores the caller's PKRU, and the callee's.
    pub pkru: (u64, u64),
    /// Where it says whether there are keys, unless that is known.
    pub keys_enabled: Option<u64>,
    /// The thunk that sets the caller's rights.
    pub restore: Label,
    /// The routine that calls that thunk when an exception passes.
    pub personality: u64,
    /// What the callee does with `rax`, `rcx` and `rdx`.
    pub registers: [RegisterUse; 3],
    /// Whether `r11` matters neither to the callee nor to its callers.
    pub frees_r11: bool,
    /// Whether the callee surely leaves PKRU alone.
    pub is_self_contained: bool,
    /// Whether the callee is a host, which must be called from a gate even if it has its rights.
    pub is_host: bool,
    /// Whether the callee starts with other rights than the caller has.
    pub changes_rights: bool,
}

impl InlineGate {
    /// Also returns the address that the callee returns to.
    pub fn emit(&self, out: &mut Assembler) -> (Frame, u64) {
        let (outside, inside) = self.pkru;
        let Keeping { slots, entering, leaving } = Keeping::new(self.registers, self.frees_r11);
        let depth = 8 + 8 * slots as i32;
        let [stranger, changed, leave] = [(); 3].map(|()| out.label());
        let mut frame = Frame::with_personality(out.here(), self.personality);
        if let Some(switch) = self.keys_enabled {
            op!(out, Cmp_rm8_imm8, rip(switch), 0);
            out.branch(Je_rel32_64, self.general);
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
        if self.changes_rights {
            write_rights(out, inside);
        }
        for (holder, &(register, _)) in entering.iter().enumerate().filter(|(_, it)| it.1) {
            match slot(slots, holder) {
                Some(slot) => op!(out, Mov_r64_rm64, register, slot),
                None => op!(out, Mov_r64_rm64, register, Keeping::SPARE),
            }
        }
        out.call(self.callee);
        let resumption = out.here();
        for (holder, &(register, _)) in leaving.iter().enumerate().filter(|(_, it)| it.1) {
            match slot(slots, holder) {
                Some(slot) => op!(out, Mov_rm64_r64, slot, register),
                None => op!(out, Mov_r64_rm64, Keeping::SPARE, register),
            }
        }
        let checks_result = self.changes_rights && !self.is_self_contained;
        if self.changes_rights && self.is_self_contained {
            let is_still_zero = |usage: RegisterUse| usage.is_untouched && !usage.flows_in;
            for (register, usage) in [ECX, EDX].into_iter().zip(&self.registers[1..]) {
                if !is_still_zero(*usage) {
                    op!(out, Xor_r32_rm32, register, register);
                }
            }
        } else if checks_result {
            // The callee may have changed the rights on another library's keys.
            compare_rights(out, inside);
            out.branch(Jne_rel8_64, changed);
        }
        if self.changes_rights {
            write_rights(out, outside);
        }
        out.bind(leave);
        unload(out, &mut frame, slots, &leaving);
        op!(out, Retnq);

        if checks_result {
            frame.set_depth(out.here(), depth);
            out.bind(changed);
            call_thunk(out, &mut frame, depth, self.restore);
            out.branch(Jmp_rel8_64, leave);
        }
        frame.set_depth(out.here(), depth);
        out.bind(stranger);
        if !self.is_host {
            op!(out, Cmp_r32_rm32, EAX, rip(inside));
        }
        unload(out, &mut frame, slots, &entering);
        if !self.is_host {
            out.branch(Je_rel32_64, self.callee);
        }
        out.jump(self.general);
        (frame.until(out.here()), resumption)
    }
}

/// A personality routine that calls the thunk `restore` as the unwinder passes.
pub fn personality(out: &mut Assembler, restore: Label) -> Frame {
    let (mut frame, done) = (Frame::plain(out.here()), out.label());
    op!(out, Endbr64);
    op!(out, Test_rm8_imm8, SIL, CLEANUP_PHASE);
    out.branch(Je_rel8_64, done);
    call_thunk(out, &mut frame, 8, restore);
    out.bind(done);
    op!(out, Mov_r32_imm32, EAX, CONTINUE_UNWIND);
    op!(out, Retnq);
    frame.until(out.here())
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
