//! Decoded parts, with just enough control flow to follow a value forwards and backwards.

use std::ops::Range;
use std::sync::OnceLock;

use iced_x86::{FlowControl, Instruction, InstructionInfoFactory, Mnemonic, Register};

use super::transfer::writes;
use super::{got, library};
use crate::input::elf::Elf;
use crate::input::program::Program;
use crate::ir::{Code, Usage, falls_through};

/// What a call, or a jump that stands for one, reaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Callee<'a> {
    /// A function of another module.
    Import(&'a str),
    /// The input's own code.
    Local(u64),
    /// Whatever a pointer holds.
    Unknown,
}

/// One part, decoded.
pub struct Routine {
    pub instructions: Vec<Instruction>,
    /// Its own direct jumps, as (target address, index of the jump), sorted.
    jumps: Vec<(u64, usize)>,
    /// Where its indirect jumps can lead.
    cases: OnceLock<Vec<u64>>,
}

impl Routine {
    pub fn index_of(&self, address: u64) -> Option<usize> {
        self.instructions.binary_search_by_key(&address, Instruction::ip).ok()
    }

    /// The direct jumps to the instruction at `index`.
    pub fn jumps_to(&self, index: usize) -> impl Iterator<Item = usize> {
        let address = self.instructions[index].ip();
        let rest = &self.jumps[self.jumps.partition_point(|jump| jump.0 < address)..];
        rest.iter().take_while(move |jump| jump.0 == address).map(|jump| jump.1)
    }
}

/// An instruction: the index of its part, and its index there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Point {
    pub part: u32,
    pub index: u32,
}

impl Point {
    /// Stands for all instructions at once.
    pub const NOWHERE: Self = Self { part: u32::MAX, index: u32::MAX };
}

/// Instructions by the address that they name, as sorted (address, instruction) pairs.
type Users = OnceLock<Vec<(u64, u64)>>;

fn users_of(
    users: &Users,
    all: impl Iterator<Item = (u64, u64)>,
    address: u64,
) -> impl Iterator<Item = u64> {
    let users = users.get_or_init(|| {
        let mut users: Vec<_> = all.collect();
        users.sort_unstable();
        users
    });
    let rest = &users[users.partition_point(|it| it.0 < address)..];
    rest.iter().take_while(move |it| it.0 == address).map(|it| it.1)
}

/// Decodes each part the first time that it is needed.
pub struct Routines<'a> {
    elf: &'a Elf<'a>,
    program: &'a Program,
    code: &'a Code,
    decoded: Vec<OnceLock<Box<Routine>>>,
    returns: Vec<OnceLock<bool>>,
    /// The general registers that each part's own instructions write, one bit each.
    written: Vec<OnceLock<u16>>,
    accesses: Users,
    calls: Users,
}

impl<'a> Routines<'a> {
    pub fn new(elf: &'a Elf<'a>, program: &'a Program, code: &'a Code) -> Self {
        let decoded = code.parts.iter().map(|_| OnceLock::new()).collect();
        let returns = code.parts.iter().map(|_| OnceLock::new()).collect();
        let written = code.parts.iter().map(|_| OnceLock::new()).collect();
        Self {
            elf,
            program,
            code,
            decoded,
            returns,
            written,
            accesses: Users::new(),
            calls: Users::new(),
        }
    }

    /// The instructions that read or write exactly at `address`.
    pub fn accesses_to(&self, address: u64) -> impl Iterator<Item = u64> {
        let direct = self.code.operands.iter().filter(|it| it.usage == Usage::Access);
        users_of(
            &self.accesses,
            direct.map(|it| (it.target, it.site)).chain(got::accesses(self.elf, self.code)),
            address,
        )
    }

    /// The direct calls of the function that holds `address`.
    pub fn callers_of(&self, address: u64) -> impl Iterator<Item = u64> {
        let entry = self.program.body_at(address).map(|body| body.entry);
        let entry = entry.or_else(|| Some(self.code.part_at(address)?.start));
        let calls = self.code.branches.iter().filter(|it| it.is_call);
        users_of(&self.calls, calls.map(|it| (it.target, it.site)), entry.unwrap_or(address))
    }

    pub fn get(&self, part: u32) -> &Routine {
        self.decoded[part as usize].get_or_init(|| {
            let range = self.code.parts[part as usize].clone();
            let instructions = self.code.instructions(self.elf, range.clone());
            let mut jumps: Vec<_> = (instructions.iter().zip(0..))
                .filter(|(it, _)| !it.is_call_near() && range.contains(&it.near_branch_target()))
                .map(|(it, index)| (it.near_branch_target(), index))
                .collect();
            jumps.sort_unstable();
            Box::new(Routine { instructions, jumps, cases: OnceLock::new() })
        })
    }

    pub fn point(&self, address: u64) -> Option<Point> {
        let part = self.code.part_index(address)? as u32;
        Some(Point { part, index: self.get(part).index_of(address)? as u32 })
    }

    pub fn instruction(&self, point: Point) -> &Instruction {
        &self.get(point.part).instructions[point.index as usize]
    }

    /// The instruction that runs next if the one at `point` does not branch.
    pub fn next(&self, point: Point) -> Option<Point> {
        let instructions = &self.get(point.part).instructions;
        let next = Point { index: point.index + 1, ..point };
        let is_reached = (next.index as usize) < instructions.len()
            && self.continues(&instructions[point.index as usize]);
        is_reached.then_some(next)
    }

    fn continues(&self, instruction: &Instruction) -> bool {
        if instruction.mnemonic() != Mnemonic::Call {
            return falls_through(instruction);
        }
        match self.callee(instruction) {
            Callee::Import(name) => !library::never_returns(name),
            Callee::Local(entry) => {
                self.code.part_index(entry).is_none_or(|it| self.may_return(it))
            }
            Callee::Unknown => true,
        }
    }

    /// Decodes only up to the first way out, and keeps nothing: most callees matter no further.
    fn may_return(&self, part: usize) -> bool {
        *self.returns[part].get_or_init(|| {
            let range = &self.code.parts[part];
            self.code.branches_in(range).iter().any(|branch| !branch.is_call)
                || crate::ir::decode(self.elf, range.clone()).any(|it| {
                    matches!(it.flow_control(), FlowControl::Return | FlowControl::IndirectBranch)
                })
        })
    }

    /// Whether a register keeps its value over a call. gcc relies on what a callee leaves alone.
    pub fn survives(&self, call: &Instruction, register: Register) -> bool {
        use Register::{R12, R13, R14, R15, RBP, RBX};
        const DEPTH: u8 = 3;
        match self.callee(call) {
            _ if [RBX, RBP, R12, R13, R14, R15].contains(&register) => true,
            Callee::Local(entry) if register.is_gpr() => self.leaves_alone(entry, register, DEPTH),
            _ => false,
        }
    }

    fn leaves_alone(&self, address: u64, register: Register, depth: u8) -> bool {
        const CALL_LIMIT: usize = 8;
        let Some(part) = self.code.part_index(address) else { return false };
        let range = &self.code.parts[part];
        let branches = self.code.branches_in(range);
        branches.len() <= CALL_LIMIT
            && self.code.plt_slot(self.elf, address).is_none()
            && branches
                .iter()
                .all(|it| depth == 0 || self.leaves_alone(it.target, register, depth - 1))
            && self.written[part].get_or_init(|| self.find_written(range)) >> register.number() & 1
                == 0
    }

    fn find_written(&self, range: &Range<u64>) -> u16 {
        let mut factory = InstructionInfoFactory::new();
        let mut written = 0;
        for instruction in crate::ir::decode(self.elf, range.clone()) {
            if instruction.flow_control() == FlowControl::IndirectCall {
                return u16::MAX;
            }
            for used in factory.info(&instruction).used_registers() {
                if used.register().is_gpr() && writes(used.access()) {
                    written |= 1 << used.register().full_register().number();
                }
            }
        }
        written
    }

    /// All the code of the function that holds `address`.
    pub fn function_ranges(&self, address: u64) -> Vec<Range<u64>> {
        match self.program.body_at(address) {
            Some(body) => body.ranges.clone(),
            None => self.code.part_at(address).into_iter().collect(),
        }
    }

    /// Where the indirect jumps of a part can lead.
    pub fn cases(&self, part: u32) -> &[u64] {
        self.get(part).cases.get_or_init(|| {
            let start = self.code.parts[part as usize].start;
            let mut cases = self.code.indirect_targets(self.elf, &self.function_ranges(start));
            cases.retain(|&case| case != start);
            cases
        })
    }

    /// What a call or jump reaches, seen through the PLT and the GOT.
    pub fn callee(&self, instruction: &Instruction) -> Callee<'a> {
        let slot = match instruction.near_branch_target() {
            0 if instruction.is_ip_rel_memory_operand() => instruction.ip_rel_memory_address(),
            0 => return self.far_callee(instruction).map_or(Callee::Unknown, Callee::Local),
            target => match self.code.plt_slot(self.elf, target) {
                Some(slot) => slot,
                None => return Callee::Local(target),
            },
        };
        self.callee_in(slot)
    }

    /// Large-model code calls the sum of the GOT's address and a constant.
    fn far_callee(&self, call: &Instruction) -> Option<u64> {
        const WINDOW: usize = 64;
        let callee = Some(call.op0_register()).filter(|it| it.is_gpr64())?;
        let point = self.point(call.ip())?;
        let before = self.get(point.part).instructions[..point.index as usize].iter().rev();
        let mut before = before.take(WINDOW);
        let sum = before.find(|it| it.op0_register() == callee && !it.is_call_near_indirect())?;
        let terms = match sum.mnemonic() {
            Mnemonic::Add => [callee, sum.op1_register()],
            Mnemonic::Lea => [sum.memory_base(), sum.memory_index()],
            _ => return None,
        };
        terms.into_iter().find_map(|term| {
            let source = before.clone().find(|it| it.op0_register() == term)?;
            let operand = self.code.operands_in(&(source.ip()..source.next_ip())).first()?;
            let is_function = self.program.body_at(operand.target)?.entry == operand.target;
            (operand.usage == Usage::GotOffset && is_function).then_some(operand.target)
        })
    }

    /// The function that the loader puts in `slot`.
    pub fn callee_in(&self, slot: u64) -> Callee<'a> {
        use crate::input::elf::consts::{R_X86_64_GLOB_DAT, R_X86_64_JUMP_SLOT, R_X86_64_RELATIVE};
        let Some(relocation) = self.elf.relocation_at(slot) else { return Callee::Unknown };
        let is_in_got = || self.elf.section_at(slot).is_some_and(|it| it.name.starts_with(".got"));
        match (relocation.kind, self.elf.dynamic_symbols.get(relocation.symbol as usize)) {
            (R_X86_64_GLOB_DAT | R_X86_64_JUMP_SLOT, Some(symbol)) => match symbol.section {
                0 => Callee::Import(&symbol.name),
                _ => Callee::Local(symbol.address),
            },
            (R_X86_64_RELATIVE, _) if is_in_got() => Callee::Local(relocation.addend as u64),
            _ => Callee::Unknown,
        }
    }

    /// Whether a jump from `site` to `target` is a tail call.
    pub fn leaves_function(&self, site: u64, target: u64) -> bool {
        match self.program.body_at(site) {
            Some(body) => !body.ranges.iter().any(|range| range.contains(&target)),
            None => self.code.part_index(site) != self.code.part_index(target),
        }
    }
}
