//! What a function, with all that it calls, can do to registers and to its caller's stack.

use std::sync::OnceLock;

use iced_x86::{
    FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register,
};

use super::access::{Accesses, has_frame_pointer};
use super::branches::retpoline;
use crate::input::elf::Elf;
use crate::input::program::Body;
use crate::ir::{Code, FrameRule, falls_through};

/// The search through callees gives up after this many parts.
const PART_LIMIT: usize = 48;

/// A set of general registers.
#[derive(Clone, Copy, Default)]
pub struct Registers(u16);

impl Registers {
    fn add(&mut self, register: Register) {
        if register.is_gpr() {
            self.0 |= 1 << register.full_register().number();
        }
    }

    pub fn contains(self, register: Register) -> bool {
        self.0 >> register.number() & 1 != 0
    }
}

/// What some code does.
#[derive(Clone, Copy, Default)]
pub struct Footprint {
    pub reads: Registers,
    pub writes: Registers,
    /// A function with a convention of its own pushes the scratch registers that it preserves.
    pub pushes: Registers,
    /// Whether it surely calls code that its compiler could not see.
    pub calls_out: bool,
    /// Whether it may run code that the sets above do not cover.
    pub is_open_ended: bool,
}

/// What one part does by itself.
#[derive(Default)]
struct Part {
    footprint: Footprint,
    needs_rights: bool,
    may_reach_arguments: bool,
    /// The parts that it calls.
    calls: Vec<usize>,
    /// The parts that it jumps or falls into.
    jumps: Vec<usize>,
}

/// Examines each part once, when it is first asked about.
pub struct Footprints<'a> {
    elf: &'a Elf<'a>,
    code: &'a Code,
    accesses: Accesses<'a>,
    parts: Vec<OnceLock<Box<Part>>>,
}

impl<'a> Footprints<'a> {
    pub fn new(elf: &'a Elf<'a>, code: &'a Code, accesses: Accesses<'a>) -> Self {
        Self { elf, code, accesses, parts: code.parts.iter().map(|_| OnceLock::new()).collect() }
    }

    /// Whether the body touches only memory that is always open, and calls nothing.
    pub fn needs_no_rights(&self, body: &Body) -> bool {
        let own = self.own_parts(body);
        let is_inert = |part: &Part| {
            !part.needs_rights
                && !part.footprint.is_open_ended
                && part.jumps.iter().all(|it| own.contains(it))
        };
        !own.is_empty() && own.iter().all(|&index| is_inert(self.part(index)))
    }

    /// The footprint of the body and its callees. It ends at the first call out, after which
    /// the ABI says all there is to know.
    pub fn with_callees(&self, body: &Body) -> Footprint {
        let mut total = Footprint::default();
        let own = self.own_parts(body);
        own.iter().for_each(|&index| total.pushes.0 |= self.part(index).footprint.pushes.0);
        let is_complete = self.search(own, true, |part| {
            total.reads.0 |= part.footprint.reads.0;
            total.writes.0 |= part.footprint.writes.0;
            total.calls_out |= part.footprint.calls_out;
            total.is_open_ended |= part.footprint.is_open_ended;
            !total.calls_out
        });
        total.is_open_ended |= !is_complete;
        total
    }

    /// Whether the machine code proves that the body takes no arguments on the stack.
    pub fn has_no_stack_arguments(&self, body: &Body) -> bool {
        self.search(self.own_parts(body), false, |part| !part.may_reach_arguments)
    }

    /// Whether `visit` accepted every part that can be reached from `seen`.
    fn search(
        &self,
        mut seen: Vec<usize>,
        follows_calls: bool,
        mut visit: impl FnMut(&Part) -> bool,
    ) -> bool {
        let mut next = 0;
        while let Some(&index) = seen.get(next) {
            let part = self.part(index);
            if next == PART_LIMIT || !visit(part) {
                return false;
            }
            for target in part.jumps.iter().chain(part.calls.iter().filter(|_| follows_calls)) {
                if !seen.contains(target) {
                    seen.push(*target);
                }
            }
            next += 1;
        }
        next > 0
    }

    fn own_parts(&self, body: &Body) -> Vec<usize> {
        let parts = &self.code.parts;
        let overlapping = |range: &std::ops::Range<u64>| {
            parts.partition_point(|it| it.end <= range.start)
                ..parts.partition_point(|it| it.start < range.end)
        };
        body.ranges.iter().flat_map(overlapping).collect()
    }

    fn part(&self, index: usize) -> &Part {
        self.parts[index].get_or_init(|| Box::new(self.examine(index)))
    }

    fn examine(&self, index: usize) -> Part {
        let range = self.code.parts[index].clone();
        let rows = self.code.frame_rows(self.elf, range.clone());
        let instructions = self.code.instructions(self.elf, range.clone());
        let (mut part, mut factory) = (Part::default(), InstructionInfoFactory::new());
        for instruction in &instructions {
            let info = factory.info(instruction);
            let frame = Accesses::rule_at(&rows, instruction.ip());
            let next_frame = || Accesses::rule_at(&rows, instruction.next_ip());
            part.needs_rights |= self.accesses.needs_rights(instruction, info, frame);
            part.may_reach_arguments |= may_reach_arguments(instruction, frame, next_frame);
            for used in info.used_registers() {
                if !matches!(used.access(), OpAccess::Write | OpAccess::CondWrite) {
                    part.footprint.reads.add(used.register());
                }
                if !matches!(
                    used.access(),
                    OpAccess::Read | OpAccess::CondRead | OpAccess::NoMemAccess
                ) {
                    part.footprint.writes.add(used.register());
                }
            }
            if instruction.mnemonic() == Mnemonic::Push {
                part.footprint.pushes.add(instruction.op0_register());
            }
            self.note_exit(&mut part, instruction, frame);
        }
        if retpoline(&instructions).is_some() {
            (part.footprint.is_open_ended, part.may_reach_arguments) = (true, true);
        }
        for branch in self.code.branches_in(&range) {
            self.note_branch(&mut part, branch.target, branch.is_call);
        }
        let stops = |it: &Instruction| !falls_through(it) || it.mnemonic() == Mnemonic::Call;
        let last = instructions.iter().rfind(|it| it.mnemonic() != Mnemonic::Nop);
        if !last.is_some_and(stops) {
            self.note_branch(&mut part, range.end, false);
        }
        part
    }

    fn note_exit(&self, part: &mut Part, instruction: &Instruction, frame: FrameRule) {
        use Mnemonic::{INVALID, Syscall, Wrpkru, Xrstor, Xrstor64};
        match instruction.flow_control() {
            FlowControl::IndirectCall => part.footprint.calls_out = true,
            FlowControl::IndirectBranch => {
                part.footprint.calls_out |= instruction.is_ip_rel_memory_operand();
                part.footprint.is_open_ended = true;
                // With no frame left it may be a tail call, which hands the arguments on.
                part.may_reach_arguments |= frame == FrameRule::Offset(Register::RSP, 8);
            }
            _ => {
                part.footprint.is_open_ended |= matches!(
                    instruction.mnemonic(),
                    INVALID | Syscall | Wrpkru | Xrstor | Xrstor64
                );
            }
        }
    }

    fn note_branch(&self, part: &mut Part, target: u64, is_call: bool) {
        let is_import = self.code.plt_slot(self.elf, target).is_some();
        match self.code.part_index(target).filter(|_| !is_import) {
            Some(index) if is_call => part.calls.push(index),
            Some(index) => part.jumps.push(index),
            None => {
                part.footprint.calls_out |= is_import;
                part.footprint.is_open_ended = true;
                part.may_reach_arguments |= !is_call;
            }
        }
    }
}

/// Whether the instruction touches the return address or anything above it, or forms an address
/// in the frame, from which an offset could lead there.
fn may_reach_arguments(
    instruction: &Instruction,
    frame: FrameRule,
    next_frame: impl Fn() -> FrameRule,
) -> bool {
    let FrameRule::Offset(anchor @ (Register::RSP | Register::RBP), offset @ 8..) = frame else {
        return true;
    };
    let is_in_frame = |register| register == Register::RSP || register == anchor;
    let destination = instruction.op0_register();
    let moves_stack_pointer =
        instruction.op0_kind() == OpKind::Register && destination == Register::RSP;
    (0..instruction.op_count()).any(|operand| match instruction.op_kind(operand) {
        OpKind::Memory if is_in_frame(instruction.memory_base()) && !moves_stack_pointer => {
            let is_beyond = instruction.memory_displacement64() as i64 >= offset - 8;
            instruction.mnemonic() == Mnemonic::Lea
                || instruction.memory_index() != Register::None
                || instruction.memory_base() == anchor && is_beyond
        }
        OpKind::Memory => is_in_frame(instruction.memory_index()),
        OpKind::Register if is_in_frame(instruction.op_register(operand)) => {
            let sets_up_frame = destination == Register::RBP && has_frame_pointer(next_frame());
            let restores_frame = instruction.mnemonic() == Mnemonic::Pop;
            !(moves_stack_pointer && instruction.mnemonic() != Mnemonic::Push
                || sets_up_frame
                || restores_frame)
        }
        _ => false,
    })
}
