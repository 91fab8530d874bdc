//! The checks of indirect branches. The target is held in `r11`.

use iced_x86::Code::{
    self, Ja_rel8_64, Je_rel8_64, Je_rel32_64, Jg_rel32_64, Jmp_rel8_64, Jne_rel8_64,
};
use iced_x86::Register::{self, EAX, ECX, EDX, R11, RAX, RCX, RDX, RSI, RSP};
use iced_x86::{Instruction, MemoryOperand, OpKind};
use polytope_abi::module::RED_ZONE;

use super::assembler::{at, op};
use super::{Assembler, Frame, Label, Target};

/// Pushes the register that will hold the target, which a jump's destination may still need.
pub fn save_target_register(out: &mut Assembler) {
    op!(out, Push_r64, R11);
}

/// `depth` is how far the stack pointer is from where `branch` had it.
pub fn load_target(out: &mut Assembler, branch: &Instruction, depth: i32) {
    if branch.op0_kind() == OpKind::Register {
        return op!(out, Mov_r64_rm64, R11, branch.op0_register());
    }
    let (base, index) = (branch.memory_base(), branch.memory_index());
    let offset =
        branch.memory_displacement64() as i64 + i64::from(if base == RSP { depth } else { 0 });
    let segment =
        Some(branch.segment_prefix()).filter(|it| matches!(it, Register::FS | Register::GS));
    let size = if base == Register::None { 8 } else { 1 };
    let operand = MemoryOperand::new(
        base,
        index,
        branch.memory_index_scale(),
        offset,
        size,
        false,
        segment.unwrap_or_default(),
    );
    op!(out, Mov_r64_rm64, R11, operand);
}

/// Calls the loaded target, with the `notrack` prefix of the `original`.
pub fn call_target(out: &mut Assembler, original: &Instruction) {
    out.encode(Instruction::with1(Code::Call_rm64, R11).map(|mut call| {
        if original.segment_prefix() == Register::DS {
            call.set_segment_prefix(Register::DS);
        }
        call
    }));
}

/// Takes a jump's target, with the old `r11` pushed below the red zone. It goes to that one of the
/// sorted `cases`, or else calls the check `routine` and goes to the target itself.
pub fn dispatcher(
    out: &mut Assembler,
    cases: &[(u64, Target)],
    base: u64,
    routine: Label,
) -> Frame {
    let elsewhere = out.label();
    let add_base = |out: &mut Assembler, code: Code| {
        op!(out, Push_r64, RAX);
        out.load_address(RAX, base);
        out.encode(Instruction::with2(code, R11, RAX));
        op!(out, Pop_r64, RAX);
    };
    op!(out, Pushfq);
    add_base(out, Code::Sub_r64_rm64);
    search(out, cases, base, elsewhere);
    // It is a tail call, so the red zone, the flags and r11 are dead.
    out.bind(elsewhere);
    add_base(out, Code::Add_r64_rm64);
    out.move_stack(RED_ZONE + 16);
    let call = out.here();
    out.call(routine);
    op!(out, Jmp_rm64, R11);
    Frame::plain(call).until(out.here())
}

/// A binary search for the target in a table of sorted distances from `base`. What it does not
/// find is for the `runtime` to judge.
pub fn check(
    out: &mut Assembler,
    (table, targets): (Label, &[u32]),
    base: u64,
    runtime: u64,
) -> Frame {
    let (mut frame, saved) = (Frame::plain(out.here()), [RAX, RCX, RDX, RSI]);
    let [found, done, unknown] = [(); 3].map(|()| out.label());
    for (register, depth) in saved.into_iter().zip((16..).step_by(8)) {
        op!(out, Push_r64, register);
        frame.set_depth(out.here(), depth);
    }
    out.load_address(RAX, base);
    op!(out, Mov_r64_rm64, RDX, R11);
    op!(out, Sub_r64_rm64, RDX, RAX);
    op!(out, Cmp_rm64_imm32, RDX, targets.last().map_or(0, |&last| last as i32));
    out.branch(Ja_rel8_64, done);
    out.load_address(RSI, table);
    op!(out, Mov_r32_imm32, ECX, targets.len() as u32);
    let halve = out.mark();
    let middle = MemoryOperand::with_base_index_scale(RSI, RAX, 4);
    op!(out, Mov_r32_rm32, EAX, ECX);
    op!(out, Shr_rm32_1, EAX, 1);
    out.branch(Je_rel8_64, found);
    op!(out, Sub_r32_rm32, ECX, EAX);
    op!(out, Cmp_rm32_r32, middle, EDX);
    out.branch(Ja_rel8_64, halve);
    op!(out, Lea_r64_m, RSI, middle);
    out.branch(Jmp_rel8_64, halve);
    out.bind(found);
    op!(out, Cmp_rm32_r32, at(RSI, 0), EDX);
    out.bind(done);
    for (index, register) in saved.into_iter().enumerate().rev() {
        op!(out, Pop_r64, register);
        frame.set_depth(out.here(), 8 + 8 * index as i32);
    }
    out.branch(Jne_rel8_64, unknown);
    op!(out, Retnq);
    out.bind(unknown);
    out.jump_through(runtime);
    frame.until(out.here())
}

/// Compares `r11`, which counts from `base`, with the sorted cases.
fn search(out: &mut Assembler, cases: &[(u64, Target)], base: u64, elsewhere: Label) {
    let (lower, rest) = cases.split_at(cases.len() / 2);
    let Some((&(address, target), higher)) = rest.split_first() else {
        return out.jump(elsewhere);
    };
    let (equal, greater) = (out.label(), out.label());
    op!(out, Cmp_rm64_imm32, R11, (address - base) as i32);
    out.branch(Je_rel32_64, equal);
    out.branch(Jg_rel32_64, greater);
    search(out, lower, base, elsewhere);
    out.bind(greater);
    search(out, higher, base, elsewhere);
    out.bind(equal);
    op!(out, Popfq);
    op!(out, Pop_r64, R11);
    out.move_stack(RED_ZONE);
    out.jump(target);
}
