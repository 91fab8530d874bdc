//! Checks indirect branches. The target is loaded once, into `r11`, and never read again.
//!
//! A call may reach an address-taken function. A jump may also reach its own function's pins; it
//! finds them by comparing, and arrives by a direct jump, so that every register survives.

use iced_x86::Code::{
    self, Ja_rel8_64, Je_rel8_64, Je_rel32_64, Jg_rel32_64, Jmp_rel8_64, Jne_rel8_64,
};
use iced_x86::Register::{self, EAX, ECX, EDX, R11, RAX, RCX, RDX, RSI, RSP};
use iced_x86::{Instruction, MemoryOperand, Mnemonic, OpKind};
use polytope_abi::module::RED_ZONE;

use super::Builder;
use super::assembler::{Assembler, Label, Target, at, op, rip};
use super::copy::Copier;
use super::frames::Frame;

/// The code that checks a target, and the table that it searches.
pub struct Checker {
    routine: Label,
    pub table: Label,
    /// What the table's entries count from.
    base: u64,
    /// The address-taken functions, sorted.
    pub targets: Vec<u32>,
}

impl Copier<'_, '_> {
    pub(super) fn checked_branch(&mut self, branch: &Instruction) {
        let address = branch.ip();
        if branch.mnemonic() == Mnemonic::Call {
            self.load_target(branch, 0);
            let routine = self.builder.checker().routine;
            for is_check in [true, false] {
                let start = self.builder.out.here();
                self.stand_for(address);
                match is_check {
                    true => self.builder.out.call(routine),
                    false => self.builder.out.encode(through_r11(Code::Call_rm64, branch)),
                }
                self.call_stands_for(start, branch.next_ip() - 1);
                self.record_move(start, branch);
            }
            return;
        }
        self.stand_for(address);
        self.builder.out.move_stack(-RED_ZONE);
        self.frame.set_depth(self.builder.out.here(), RED_ZONE);
        self.stand_for(address);
        op!(self.builder.out, Push_r64, R11);
        self.frame.set_depth(self.builder.out.here(), RED_ZONE + 8);
        self.load_target(branch, RED_ZONE + 8);
        let dispatcher = *self.dispatcher.get_or_insert_with(|| self.builder.out.label());
        self.stand_for(address);
        self.builder.out.jump(dispatcher);
        self.frame.set_depth(self.builder.out.here(), 0);
    }

    /// `depth` is how far the stack pointer is from where `branch` had it.
    fn load_target(&mut self, branch: &Instruction, depth: i32) {
        let start = self.builder.out.here();
        self.stand_for(branch.ip());
        let out = &mut self.builder.out;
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
        self.record_move(start, branch);
    }
}

/// The branch through `r11`, with the `notrack` prefix of the original.
fn through_r11(code: Code, original: &Instruction) -> Result<Instruction, iced_x86::IcedError> {
    let mut branch = Instruction::with1(code, R11)?;
    if original.segment_prefix() == Register::DS {
        branch.set_segment_prefix(Register::DS);
    }
    Ok(branch)
}

impl Builder<'_> {
    fn checker(&mut self) -> &Checker {
        self.checker.get_or_insert_with(|| {
            let taken = self.input.code.address_taken(self.input.elf);
            let is_entry = |&address: &u64| {
                self.input.code.part_at(address).is_some_and(|part| part.start == address)
                    || self.input.code.plt_slot(self.input.elf, address).is_some()
            };
            let base = self.input.code.parts.first().map_or(0, |part| part.start);
            let targets = taken.into_iter().filter(is_entry).map(|it| (it - base) as u32).collect();
            Checker { routine: self.out.label(), table: self.out.label(), base, targets }
        })
    }

    /// Takes a jump's target in `r11`, with the old `r11` pushed below the red zone.
    pub(super) fn dispatcher(&mut self, label: Label, cases: &[(u64, Target)]) {
        let Checker { routine, base, .. } = *self.checker();
        let out = &mut self.out;
        let elsewhere = out.label();
        let add_base = |out: &mut Assembler, code: Code| {
            op!(out, Push_r64, RAX);
            out.load_address(RAX, base);
            out.encode(Instruction::with2(code, R11, RAX));
            op!(out, Pop_r64, RAX);
        };
        out.bind(label);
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
        self.frames.push(Frame::plain(call).until(self.out.here()));
    }

    /// A binary search of the table. What it does not find is for the runtime to judge.
    pub(super) fn check_routine(&mut self) {
        let Some(Checker { routine, table, base, ref targets }) = self.checker else { return };
        let (start, out) = (self.out.here(), &mut self.out);
        let (mut frame, saved) = (Frame::plain(start), [RAX, RCX, RDX, RSI]);
        let [found, done, unknown] = [(); 3].map(|()| out.label());
        out.bind(routine);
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
        op!(out, Jmp_rm64, rip(self.links.check_branch()));
        self.frames.push(frame.until(self.out.here()));
        self.name("polytope.check_branch".to_owned(), start);
    }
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
