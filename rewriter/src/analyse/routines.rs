//! Decoded parts, with just enough control flow to follow a value forwards and backwards.

use std::ops::Range;
use std::sync::OnceLock;

use iced_x86::{FlowControl, Instruction, Mnemonic};

use crate::code::{Code, falls_through};
use crate::elf::Elf;
use crate::program::Program;

/// Library functions that never return. What follows a call to one is unrelated code.
const NEVER_RETURN: &[&str] = &[
    "abort",
    "exit",
    "_exit",
    "_Exit",
    "quick_exit",
    "err",
    "errx",
    "verr",
    "verrx",
    "longjmp",
    "_longjmp",
    "siglongjmp",
    "__longjmp_chk",
    "pthread_exit",
    "__assert_fail",
    "__stack_chk_fail",
    "__cxa_throw",
    "__cxa_rethrow",
    "_Unwind_Resume",
    "_ZSt9terminatev",
];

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

/// Decodes each part the first time that it is needed.
pub struct Routines<'a> {
    elf: &'a Elf<'a>,
    program: &'a Program,
    code: &'a Code,
    decoded: Vec<OnceLock<Box<Routine>>>,
    returns: Vec<OnceLock<bool>>,
}

impl<'a> Routines<'a> {
    pub fn new(elf: &'a Elf<'a>, program: &'a Program, code: &'a Code) -> Self {
        let decoded = code.parts.iter().map(|_| OnceLock::new()).collect();
        let returns = code.parts.iter().map(|_| OnceLock::new()).collect();
        Self { elf, program, code, decoded, returns }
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
            Callee::Import(name) => {
                !(NEVER_RETURN.contains(&name)
                    || name.starts_with("_ZSt") && name.contains("__throw_"))
            }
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
                || crate::code::decoder(self.elf, range.clone()).into_iter().any(|it| {
                    matches!(it.flow_control(), FlowControl::Return | FlowControl::IndirectBranch)
                })
        })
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
            0 => return Callee::Unknown,
            target => match self.code.plt_slot(self.elf, target) {
                Some(slot) => slot,
                None => return Callee::Local(target),
            },
        };
        self.callee_in(slot)
    }

    /// The function that the loader puts in `slot`.
    pub fn callee_in(&self, slot: u64) -> Callee<'a> {
        use crate::elf::consts::{R_X86_64_GLOB_DAT, R_X86_64_JUMP_SLOT, R_X86_64_RELATIVE};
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
