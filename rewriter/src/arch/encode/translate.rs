//! Code that converts addresses between the input's layout and the output's, at run time.
//!
//! It goes around one instruction. Each operand that needs converting is put in a scratch register,
//! which the instruction then uses in its place. Where the instruction names no operand, as a call
//! does not, the register itself is converted, and converted back if it is read later. Every other
//! register, the flags and the red zone are kept.
//!
//! A conversion tests the likely ranges inline, and otherwise calls a [`search`] routine.

use std::ops::Range;

use iced_x86::Register::{self, EAX, R8, R9, R10, R11, RAX, RBX, RCX, RDI, RDX, RIP, RSI, RSP};
use iced_x86::{Code, Encoder, Instruction, MemoryOperand, OpKind};
use polytope_abi::module::RED_ZONE;

use super::assembler::{Assembler, Label, Target, at, op, rip};
use super::frames::Frame;
use crate::arch::{Decoded, Flow, Lifter, Registers};

/// In order of preference. The first five can share an instruction with `ah`.
const SCRATCH: [Register; 10] = [RAX, RCX, RDX, RSI, RDI, R8, R9, R10, R11, RBX];

/// What an instruction is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    /// The address of its memory operand.
    Address,
    /// What it reads there.
    Memory,
    Immediate,
    Register(Register),
}

/// Addresses that a conversion adds one distance to.
#[derive(Clone, Debug)]
pub struct Shift {
    pub range: Range<u64>,
    pub distance: i64,
}

/// How one operand is converted.
pub struct Conversion {
    pub place: Place,
    /// What is tested inline, in order.
    pub likely: Vec<Shift>,
    /// The routine for anything else.
    pub routine: Label,
}

/// What is known of the registers around an instruction.
#[derive(Clone, Copy, Debug)]
pub struct Liveness {
    /// The registers that may be changed before it, and the flags if they may.
    pub free: Registers,
    /// The ones that are read after it.
    pub live_after: Registers,
}

/// An instruction with the scratch registers in place, and how to get there.
pub struct Substitution {
    original: Instruction,
    /// What runs in the original's stead.
    instruction: Instruction,
    /// For each place, the register that gets its converted value.
    holders: Vec<(Place, Register)>,
    /// The holders that were not free, which stay on the stack while the instruction runs.
    saved: Vec<Register>,
    /// For the conversions' own use.
    temporary: Register,
    liveness: Liveness,
}

impl Substitution {
    /// None if the instruction cannot take a register for one of `places`, which are sorted.
    pub fn new(original: &Instruction, places: &[Place], liveness: Liveness) -> Option<Self> {
        let semantics = Lifter::default().lift(original);
        let used = semantics.inputs() | semantics.reads | semantics.writes;
        let addressing = [original.memory_base(), original.memory_index()];
        let used = used | Registers::from_iter(addressing.into_iter().filter(|it| it.is_gpr()));
        let converted = places.iter().filter_map(|it| match it {
            Place::Register(register) => Some(*register),
            _ => None,
        });
        let used = used | Registers::from_iter(converted);
        let mut spare = Vec::from_iter(SCRATCH.into_iter().filter(|&it| !used.contains(it)));
        spare.sort_by_key(|&it| !liveness.free.contains(it) || has_high_byte(original) && it > RDI);
        let mut spare = spare.into_iter();
        let can_save = original.flow() == Flow::Next
            && !original.is_stack_instruction()
            && !registers_of(original).any(|(_, it)| it == RSP);

        let (mut instruction, mut holders, mut saved) = (*original, Vec::new(), Vec::new());
        for &place in places {
            let scratch = spare.clone().next().filter(|&it| can_save || liveness.free.contains(it));
            let holder = match place {
                Place::Register(register) => {
                    let is_named = registers_of(original).any(|(_, it)| it == register);
                    let is_replaceable = is_named
                        && !semantics.writes.contains(register)
                        && original.flow() == Flow::Next;
                    scratch.filter(|_| is_replaceable).unwrap_or(register)
                }
                _ => scratch?,
            };
            if place != Place::Register(holder) {
                spare.next();
                saved.extend((!liveness.free.contains(holder)).then_some(holder));
                substitute(&mut instruction, place, holder)?;
            }
            holders.push((place, holder));
        }
        let is_written = semantics.memory.is_some_and(|it| it.is_written);
        if places.contains(&Place::Memory) && is_written {
            return None;
        }
        if instruction.memory_base() == RSP {
            let operand = memory(&instruction, depth_of(saved.len()).into());
            set_memory(&mut instruction, operand);
        }
        Encoder::new(64).encode(&instruction, original.ip()).ok()?;
        let temporary = spare.next()?;
        Some(Self { original: *original, instruction, holders, saved, temporary, liveness })
    }

    /// The bytes of the instruction that runs, as if at the original's address, unless it is that.
    pub fn bytes(&self) -> Option<Vec<u8>> {
        let is_changed = self.holders.iter().any(|&(place, it)| place != Place::Register(it));
        let mut encoder = Encoder::new(64);
        let is_encoded =
            is_changed && encoder.encode(&self.instruction, self.original.ip()).is_ok();
        is_encoded.then(|| encoder.take_buffer())
    }

    /// Emits what goes before the instruction. `conversions` are in the order of the places.
    pub fn before(&self, code: &mut Inserter, conversions: &[Conversion]) {
        self.saved.iter().for_each(|&it| code.push(it));
        let is_free = |it| self.liveness.free.overlaps(it);
        let needs_temporary = |&(place, holder): &(Place, Register)| {
            place != Place::Address && !matches!(place, Place::Register(it) if it != holder)
        };
        let saves =
            self.holders.iter().any(needs_temporary) && !is_free(Registers::of(self.temporary));
        saves.then(|| code.push(self.temporary));
        (!is_free(Registers::FLAGS)).then(|| code.push_flags());
        for (&(place, holder), conversion) in self.holders.iter().zip(conversions) {
            let operand = memory(&self.original, stack_shift(&self.original, code.depth));
            match place {
                Place::Address => code.convert(holder, operand, conversion),
                Place::Register(it) if it != holder => code.convert(holder, at(it, 0), conversion),
                _ => {
                    let (out, temporary) = (code.step(), self.temporary);
                    match (place, self.original.memory_size().size()) {
                        (Place::Memory, 4) => op!(out, Mov_r32_rm32, low_half(temporary), operand),
                        (Place::Memory, _) => op!(out, Mov_r64_rm64, temporary, operand),
                        (Place::Immediate, _) => {
                            let value = self.original.immediate(self.original.op_count() - 1);
                            op!(out, Mov_rm64_imm32, temporary, value as i32)
                        }
                        _ => op!(out, Mov_r64_rm64, temporary, holder),
                    }
                    code.convert(holder, at(temporary, 0), conversion);
                }
            }
        }
        (!is_free(Registers::FLAGS)).then(|| code.pop_flags());
        saves.then(|| code.pop(self.temporary));
        code.step();
    }

    /// For an instruction whose only place is its address: emits a jump to `target` that is taken if
    /// that lies in `range`, or else if it does not. Either way, all that is live is as before.
    pub fn test(&self, code: &mut Inserter, range: &Range<u64>, target: Target, if_inside: bool) {
        let keeps_flags = !self.liveness.free.overlaps(Registers::FLAGS);
        self.saved.iter().for_each(|&it| code.push(it));
        keeps_flags.then(|| code.push_flags());
        let operand = memory(&self.original, stack_shift(&self.original, code.depth));
        code.compare(self.holders[0].1, operand, range);
        let branch = |if_inside| if if_inside { Code::Jb_rel32_64 } else { Code::Jae_rel32_64 };
        let restore = |code: &mut Inserter| {
            keeps_flags.then(|| code.pop_flags());
            self.saved.iter().rev().for_each(|&it| code.pop(it));
        };
        if keeps_flags {
            let (onward, depth) = (code.out.label(), code.depth);
            code.step().branch(branch(!if_inside), onward);
            restore(code);
            code.step().jump(target);
            code.out.bind(onward);
            code.depth = depth;
            restore(code);
        } else {
            restore(code);
            code.step().branch(branch(if_inside), target);
        }
        code.step();
    }

    /// The registers that were converted in place and are read later.
    pub fn to_restore(&self) -> Vec<Register> {
        let written = Lifter::default().lift(&self.original);
        let is_walked = self.original.is_string_instruction();
        let in_place = self.holders.iter().filter(|&&(place, it)| place == Place::Register(it));
        let is_kept = |it: &Register| is_walked || !written.writes.contains(*it);
        let is_live = |it: &Register| self.liveness.live_after.contains(*it);
        in_place.map(|it| it.1).filter(is_kept).filter(is_live).collect()
    }

    /// Emits what goes after it. `undo` holds the routine for each register that is restored.
    pub fn after(&self, code: &mut Inserter, undo: &[(Register, Label)]) {
        self.saved.iter().rev().for_each(|&it| code.pop(it));
        let keeps_flags = !undo.is_empty() && self.liveness.live_after.overlaps(Registers::FLAGS);
        keeps_flags.then(|| code.push_flags());
        undo.iter().for_each(|&(register, routine)| code.search(register, routine));
        keeps_flags.then(|| code.pop_flags());
        code.step();
    }
}

/// Adds instructions that stand for one of the input's, and tells unwinders how much they push.
pub struct Inserter<'a> {
    pub out: &'a mut Assembler,
    pub frame: &'a mut Frame,
    pub origin: u64,
    pub is_position_independent: bool,
    /// How far the stack pointer is from the input's.
    pub depth: i32,
}

impl Inserter<'_> {
    fn step(&mut self) -> &mut Assembler {
        self.frame.set_depth(self.out.here(), self.depth);
        self.frame.set_origin(self.out.here(), self.origin);
        self.out
    }

    fn push_with(&mut self, emit: impl FnOnce(&mut Assembler)) {
        if self.depth == 0 {
            self.step().move_stack(-RED_ZONE);
            self.depth = RED_ZONE;
        }
        emit(self.step());
        self.depth += 8;
    }

    fn pop_with(&mut self, emit: impl FnOnce(&mut Assembler)) {
        emit(self.step());
        self.depth -= 8;
        if self.depth == RED_ZONE {
            self.step().move_stack(RED_ZONE);
            self.depth = 0;
        }
    }

    fn push(&mut self, register: Register) {
        self.push_with(|out| op!(out, Push_r64, register));
    }

    fn pop(&mut self, register: Register) {
        self.pop_with(|out| op!(out, Pop_r64, register));
    }

    fn push_flags(&mut self) {
        self.push_with(|out| op!(out, Pushfq));
    }

    fn pop_flags(&mut self) {
        self.pop_with(|out| op!(out, Popfq));
    }

    /// Sets the carry flag if the address `source` lies in `range`, and leaves its distance from the
    /// range's start in `holder`, which `source` does not use.
    fn compare(&mut self, holder: Register, source: MemoryOperand, range: &Range<u64>) {
        let start = range.start as i64;
        if self.is_position_independent {
            // Counts from the code's own address, and so holds none that was vacated.
            let anchor = self.out.here();
            op!(self.step(), Lea_r64_m, holder, rip(anchor));
            op!(self.step(), Neg_rm64, holder);
            if source.base != Register::None {
                op!(self.step(), Add_r64_rm64, holder, source.base);
            }
            let rest = MemoryOperand { base: holder, ..plus(source, anchor as i64 - start) };
            op!(self.step(), Lea_r64_m, holder, rest);
        } else {
            op!(self.step(), Lea_r64_m, holder, plus(source, -start));
        }
        op!(self.step(), Cmp_rm64_imm32, holder, (range.end - range.start) as i32);
    }

    /// Puts the conversion of the address `source`, which does not use `holder`, in `holder`.
    fn convert(&mut self, holder: Register, source: MemoryOperand, conversion: &Conversion) {
        let done = self.out.label();
        for Shift { range, distance } in &conversion.likely {
            self.compare(holder, source, range);
            // In a fixed-address file a shifted displacement could look like a vacated address.
            let result = match self.is_position_independent || source.displacement == 0 {
                true => plus(source, *distance),
                false => at(holder, range.start as i64 + distance),
            };
            op!(self.step(), Lea_r64_m, holder, result);
            self.step().branch(Code::Jb_rel32_64, done);
        }
        op!(self.step(), Lea_r64_m, holder, source);
        self.search(holder, conversion.routine);
        self.out.bind(done);
    }

    fn search(&mut self, register: Register, routine: Label) {
        self.push(register);
        let start = self.step().here();
        self.out.call(routine);
        self.frame.set_call_origin(start..self.out.here(), self.origin);
        self.pop(register);
    }
}

/// The bytes of an instruction that accesses memory `distance` further on than `original` does, and
/// its displacement. None if that does not fit.
pub fn displaced(original: &Instruction, distance: i64) -> Option<(Vec<u8>, u64)> {
    let (mut instruction, operand) = (*original, memory(original, distance));
    i32::try_from(operand.displacement).ok()?;
    set_memory(&mut instruction, operand);
    let mut encoder = Encoder::new(64);
    encoder.encode(&instruction, original.ip()).ok()?;
    Some((encoder.take_buffer(), operand.displacement as u64))
}

/// A routine that finds the word above its return address among `shifts`, which are sorted and
/// disjoint, and adds that one's distance. It changes only the flags.
pub fn search(out: &mut Assembler, shifts: &[Shift]) -> Frame {
    let anchor = out.here();
    let mut frame = Frame::plain(anchor);
    op!(out, Push_r64, RAX);
    frame.set_depth(out.here(), 16);
    op!(out, Lea_r64_m, RAX, rip(anchor));
    op!(out, Neg_rm64, RAX);
    op!(out, Add_r64_rm64, RAX, at(RSP, 16));
    let done = out.label();
    bisect(out, shifts, anchor, done);
    out.bind(done);
    op!(out, Pop_r64, RAX);
    frame.set_depth(out.here(), 8);
    op!(out, Retnq);
    frame.until(out.here())
}

fn bisect(out: &mut Assembler, shifts: &[Shift], anchor: u64, done: Label) {
    let (lower, rest) = shifts.split_at(shifts.len() / 2);
    let Some((middle, upper)) = rest.split_first() else { return };
    let mut label = |side: &[Shift]| if side.is_empty() { done } else { out.label() };
    let sides = [(lower, label(lower)), (upper, label(upper))];
    let tests = [(middle.range.start, Code::Jl_rel32_64), (middle.range.end, Code::Jge_rel32_64)];
    for ((bound, branch), (_, label)) in tests.into_iter().zip(sides) {
        op!(out, Cmp_rm64_imm32, RAX, bound.wrapping_sub(anchor) as i32);
        out.branch(branch, label);
    }
    op!(out, Mov_r64_rm64, RAX, at(RSP, 16));
    op!(out, Lea_r64_m, RAX, at(RAX, middle.distance));
    op!(out, Mov_rm64_r64, at(RSP, 16), RAX);
    out.jump(done);
    for (side, label) in sides.into_iter().filter(|it| !it.0.is_empty()) {
        out.bind(label);
        bisect(out, side, anchor, done);
    }
}

fn substitute(it: &mut Instruction, place: Place, holder: Register) -> Option<()> {
    // These short forms have room for `rax` alone.
    it.set_code(match it.code() {
        Code::Cmp_RAX_imm32 => Code::Cmp_rm64_imm32,
        Code::Cmp_EAX_imm32 => Code::Cmp_rm32_imm32,
        Code::Sub_RAX_imm32 if place == Place::Immediate => Code::Sub_rm64_imm32,
        Code::Test_RAX_imm32 => Code::Test_rm64_imm32,
        Code::Test_EAX_imm32 => Code::Test_rm32_imm32,
        Code::Mov_moffs64_RAX => Code::Mov_rm64_r64,
        code => code,
    });
    let position = |it: &Instruction, kind| (0..it.op_count()).find(|&n| it.op_kind(n) == kind);
    let (position, size) = match place {
        Place::Address => {
            position(it, OpKind::Memory)?;
            let registers = [it.memory_base(), it.memory_index()];
            let is_plain = registers.iter().all(|it| it.is_gpr64() || *it == Register::None);
            let is_segmented = matches!(it.segment_prefix(), Register::FS | Register::GS);
            return (is_plain && !is_segmented).then(|| set_memory(it, at(holder, 0)));
        }
        Place::Register(register) => {
            for (position, _) in Vec::from_iter(registers_of(it).filter(|it| it.1 == register)) {
                it.set_op_register(position, resized(holder, it.op_register(position).size())?);
            }
            return Some(());
        }
        Place::Memory => {
            let position = position(it, OpKind::Memory)?;
            let size = it.memory_size().size();
            set_memory(it, at(Register::None, 0));
            (position, size)
        }
        Place::Immediate => {
            it.set_code(match it.code() {
                Code::Mov_rm64_imm32 => Code::Mov_rm64_r64,
                Code::Sub_rm64_imm32 => Code::Sub_rm64_r64,
                Code::Pushq_imm32 => Code::Push_r64,
                _ => return None,
            });
            (it.op_count() - 1, 8)
        }
    };
    it.set_op_kind(position, OpKind::Register);
    it.set_op_register(position, resized(holder, size)?);
    Some(())
}

/// The positions of the operands that are general registers, and the whole registers.
fn registers_of(it: &Instruction) -> impl Iterator<Item = (u32, Register)> {
    let positions = (0..it.op_count()).filter(|&n| it.op_kind(n) == OpKind::Register);
    positions.map(|n| (n, it.op_register(n).full_register())).filter(|it| it.1.is_gpr64())
}

fn has_high_byte(it: &Instruction) -> bool {
    registers_of(it).any(|(n, _)| (Register::AH..=Register::BH).contains(&it.op_register(n)))
}

fn low_half(register: Register) -> Register {
    EAX + register.number() as u32
}

fn resized(register: Register, size: usize) -> Option<Register> {
    match size {
        4 => Some(low_half(register)),
        8 => Some(register),
        _ => None,
    }
}

fn depth_of(words: usize) -> i32 {
    if words == 0 { 0 } else { RED_ZONE + 8 * words as i32 }
}

fn stack_shift(it: &Instruction, depth: i32) -> i64 {
    if it.memory_base() == RSP { depth.into() } else { 0 }
}

/// The instruction's memory operand, `offset` bytes further on.
fn memory(it: &Instruction, offset: i64) -> MemoryOperand {
    let (base, index, scale) = (it.memory_base(), it.memory_index(), it.memory_index_scale());
    let operand = MemoryOperand::with_base_index_scale(base, index, scale);
    let operand = MemoryOperand { segment_prefix: it.segment_prefix(), ..operand };
    with_displacement(operand, (it.memory_displacement64() as i64).wrapping_add(offset))
}

fn plus(operand: MemoryOperand, offset: i64) -> MemoryOperand {
    with_displacement(operand, operand.displacement.wrapping_add(offset))
}

fn with_displacement(operand: MemoryOperand, displacement: i64) -> MemoryOperand {
    let is_absolute = matches!(operand.base, Register::None | RIP);
    let displ_size = if is_absolute { 8 } else { u32::from(displacement != 0) };
    MemoryOperand { displacement, displ_size, ..operand }
}

fn set_memory(it: &mut Instruction, operand: MemoryOperand) {
    it.set_memory_base(operand.base);
    it.set_memory_index(operand.index);
    it.set_memory_index_scale(operand.scale);
    it.set_memory_displacement64(operand.displacement as u64);
    it.set_memory_displ_size(operand.displ_size);
}
