//! The call graph: what each call reaches, who calls a function, and what a call can clobber.

use std::ops::Range;
use std::sync::OnceLock;

use foldhash::HashSet;

use super::function::{Function, Op, Value};
use super::{Ir, Usage, libc};
use crate::arch::{Decoded, Flow, Instruction, Lifter, Operation, Registers, Target, idioms};
use crate::input::elf::consts::{R_X86_64_GLOB_DAT, R_X86_64_JUMP_SLOT, R_X86_64_RELATIVE};

/// A clobber summary that would have to look at more functions than this is open-ended.
const SUMMARY_LIMIT: usize = 48;

/// What a call reaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Callee<'a> {
    /// The function of another module that has this symbol name.
    Import(&'a str),
    /// The input's own code at this address.
    Local(u64),
    /// Whatever a pointer holds, or a PLT entry of an unknown form leads to.
    Unknown,
}

/// A call, or a jump that stands for one.
#[derive(Clone, Copy, Debug)]
pub struct Call<'a> {
    /// The instruction's address.
    pub site: u64,
    /// What it reaches.
    pub callee: Callee<'a>,
    /// Whether it is a jump.
    pub is_tail: bool,
}

/// What a function, with all that it calls, does to registers.
#[derive(Clone, Copy, Debug, Default)]
pub struct ClobberSummary {
    /// The registers that it reads.
    pub reads: Registers,
    /// The registers that it writes.
    pub writes: Registers,
    /// The registers that it pushes itself, as one with a convention of its own does to keep them.
    pub pushes: Registers,
    /// Whether it uses the x87 or MMX registers.
    pub uses_x87: bool,
    /// Whether it surely calls code that its compiler could not see. The ABI then says all there
    /// is to know, and the sets above are incomplete.
    pub calls_out: bool,
    /// Whether it may run code that the sets above do not cover.
    pub is_open_ended: bool,
}

/// What is worked out once for the call graph.
#[derive(Default)]
pub(super) struct CallGraph {
    /// Every direct branch between parts, and every one through a GOT slot that holds the input's
    /// own code, as (target, site), sorted.
    arrivals: OnceLock<Vec<(u64, u64)>>,
    /// By part.
    returns: Vec<OnceLock<bool>>,
    /// By the part of a function's entry.
    summaries: Vec<OnceLock<ClobberSummary>>,
}

impl CallGraph {
    pub fn new(parts: usize) -> Self {
        let (returns, summaries) = (vec![OnceLock::new(); parts], vec![OnceLock::new(); parts]);
        Self { arrivals: OnceLock::new(), returns, summaries }
    }
}

impl<'a> Ir<'a> {
    /// Where an instruction leads. A branch to a retpoline thunk is what the thunk stands for.
    pub fn flow(self, instruction: &Instruction) -> Flow {
        let thunk = |address| idioms::thunk(|it| self.elf.bytes_from(it), address);
        let flow = instruction.flow();
        match flow {
            Flow::Call(Target::Direct(address)) => match thunk(address) {
                Some(Flow::Jump(target)) => Flow::Call(target),
                _ => flow,
            },
            Flow::Jump(Target::Direct(address)) => thunk(address).unwrap_or(flow),
            _ => flow,
        }
    }

    /// Whether some return among `instructions` is an indirect branch: a retpoline that is written
    /// out, or gcc's through memory, which pushes its target and jumps to a thunk that returns.
    pub fn hides_a_branch(self, instructions: &[Instruction]) -> bool {
        let returns_to_pushed = |pair: &[Instruction]| {
            matches!(pair[1].flow(), Flow::Jump(_))
                && self.flow(&pair[1]) == Flow::Return
                && Lifter::default().lift(&pair[0]).operation == Operation::Push
        };
        idioms::retpoline(instructions).is_some() || instructions.windows(2).any(returns_to_pushed)
    }

    /// Whether the next instruction can run after one with this flow.
    pub fn continues(self, flow: Flow) -> bool {
        match flow {
            Flow::Next | Flow::Branch(_) => true,
            Flow::Call(target) => match self.callee_of(target) {
                Callee::Import(name) => !libc::never_returns(name),
                Callee::Local(entry) => self.may_return(entry),
                Callee::Unknown => true,
            },
            Flow::Jump(_) | Flow::Return | Flow::Stop => false,
        }
    }

    fn may_return(self, entry: u64) -> bool {
        let Some(part) = self.code.part_index(entry) else { return true };
        *self.code.calls.returns[part].get_or_init(|| {
            let range = &self.code.parts[part];
            let leaves = |flow| {
                matches!(
                    flow,
                    Flow::Return
                        | Flow::Jump(Target::Slot(_) | Target::Register(_) | Target::Memory)
                )
            };
            let mut last = Flow::Next;
            self.code.branches_in(range).iter().any(|branch| !branch.is_call)
                || super::decode(self.elf, range.clone()).filter(|it| !it.is_padding()).any(|it| {
                    last = it.flow();
                    leaves(last)
                })
                || matches!(last, Flow::Next | Flow::Branch(_))
        })
    }

    /// What a call or jump reaches, seen through the PLT and the GOT.
    pub fn callee_of(self, target: Target) -> Callee<'a> {
        match target {
            Target::Direct(address) if self.code.is_in_plt(address) => self
                .code
                .plt_slot(self.elf, address)
                .map_or(Callee::Unknown, |it| self.callee_in(it)),
            Target::Direct(address) => Callee::Local(address),
            Target::Slot(slot) => self.callee_in(slot),
            Target::Register(_) | Target::Memory => Callee::Unknown,
        }
    }

    /// The function that the loader puts in the GOT slot at `slot`.
    pub fn callee_in(self, slot: u64) -> Callee<'a> {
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

    /// Where the call or jump at `index` leads. If a register holds that, and always the same
    /// address or the content of the same word, as in large-model code, the result says so.
    pub fn target_at(self, function: &Function, index: usize) -> Option<Target> {
        let target = match function.cfg.flows[index] {
            Flow::Branch(address) => return Some(Target::Direct(address)),
            Flow::Call(target) | Flow::Jump(target) => target,
            _ => return None,
        };
        let Some(dispatch) = function.made_by(index).find(|&it| function.op(it) == Op::Dispatch)
        else {
            return Some(target);
        };
        let value = function.original(function.input(dispatch, 0));
        let known = match function.op(value) {
            Op::Load(8) => self.constant(function, function.input(value, 0)).map(Target::Slot),
            _ => self.constant(function, value).map(Target::Direct),
        };
        Some(known.unwrap_or(target))
    }

    /// The number or link-time address that a value always is.
    pub fn constant(self, function: &Function, value: Value) -> Option<u64> {
        let range = super::Ranges::new(self, function).of(value, function.block(value));
        range.exact().map(|it| it as u64)
    }

    /// What the call or jump at `index` reaches.
    pub fn callee_at(self, function: &Function, index: usize) -> Callee<'a> {
        self.target_at(function, index).map_or(Callee::Unknown, |it| self.callee_of(it))
    }

    /// The calls and tail calls among the instructions of `range`, which lies in one function.
    pub fn calls_in(self, range: &Range<u64>) -> Vec<Call<'a>> {
        let Some(body) = self.body_at(range.start) else { return Vec::new() };
        let is_outside = |target| !body.ranges.iter().any(|range| range.contains(&target));
        let has_far_calls = self.code.has_far_calls(self.elf, &body.ranges);
        let call = |instruction: &Instruction| {
            let (site, flow) = (instruction.ip(), self.flow(instruction));
            let is_tail = !matches!(flow, Flow::Call(_));
            let callee = match flow {
                Flow::Branch(to) | Flow::Jump(Target::Direct(to)) if is_outside(to) => {
                    self.callee_of(Target::Direct(to))
                }
                Flow::Call(target @ (Target::Direct(_) | Target::Slot(_)))
                | Flow::Jump(target @ Target::Slot(_)) => self.callee_of(target),
                Flow::Call(_) if !has_far_calls => Callee::Unknown,
                Flow::Call(_) | Flow::Jump(Target::Register(_) | Target::Memory) => {
                    let function = self.function_at(site)?;
                    function.find(site, |it| it.op == Op::Call)?;
                    self.callee_at(&function, function.cfg.index_of(site)?)
                }
                _ => return None,
            };
            Some(Call { site, callee, is_tail })
        };
        self.code.instructions(self.elf, range.clone()).iter().filter_map(call).collect()
    }

    /// The calls and tail calls of the function that holds `address`.
    pub fn calls_of(self, address: u64) -> Vec<Call<'a>> {
        let body = self.body_at(address);
        body.iter().flat_map(|it| &it.ranges).flat_map(|range| self.calls_in(range)).collect()
    }

    /// The branches into `range` from other parts, as (target, site), sorted. One by way of the
    /// PLT or the GOT counts as a branch to the input's own definition.
    pub fn arrivals(self, range: &Range<u64>) -> &'a [(u64, u64)] {
        let all = self.code.calls.arrivals.get_or_init(|| {
            let direct = self.code.branches.iter().map(|it| (Target::Direct(it.target), it.site));
            let slots = self.code.operands.iter().filter(|it| it.usage == Usage::BranchSlot);
            let slots = slots.filter(|it| !self.code.is_in_plt(it.site));
            let local = |(target, site)| match self.callee_of(target) {
                Callee::Local(address) => Some((address, site)),
                _ => None,
            };
            let all = direct.chain(slots.map(|it| (Target::Slot(it.target), it.site)));
            let mut all = Vec::from_iter(all.filter_map(local));
            all.sort_unstable();
            all
        });
        let rest = &all[all.partition_point(|it| it.0 < range.start)..];
        &rest[..rest.partition_point(|it| it.0 < range.end)]
    }

    /// The sites that call the function around `address`, or jump into it from another.
    pub fn callers(self, address: u64) -> Vec<u64> {
        let Some(body) = self.body_at(address) else { return Vec::new() };
        let is_call = |&&(target, site): &&(u64, u64)| {
            !body.ranges.iter().any(|range| range.contains(&site))
                || target == body.entry && self.instruction_at(site).is_some_and(|it| it.is_call())
        };
        body.ranges.iter().flat_map(|it| self.arrivals(it)).filter(is_call).map(|it| it.1).collect()
    }

    /// Whether the function at `entry` can be entered by more than [`Self::callers`] lists.
    pub fn has_unknown_callers(self, entry: u64) -> bool {
        self.code.taken(self.elf).binary_search(&entry).is_ok()
    }

    /// The entries of the functions that `seeds` lie in or lead to, each once, found as far as
    /// they are asked for. `next` gives the addresses that the function at an entry leads to: its
    /// callees, say, or its callers.
    pub fn reachable<Next: IntoIterator<Item = u64>>(
        self,
        seeds: impl IntoIterator<Item = u64>,
        mut next: impl FnMut(u64) -> Next,
    ) -> impl Iterator<Item = u64> {
        let (mut pending, mut seen) = (Vec::from_iter(seeds), HashSet::default());
        std::iter::from_fn(move || {
            let entries = std::iter::from_fn(|| pending.pop()).filter_map(|it| self.entry_of(it));
            let entry = { entries }.find(|&entry| seen.insert(entry))?;
            pending.extend(next(entry));
            Some(entry)
        })
    }

    /// Whether only the ABI's registers lead into and out of the code at `address`. That is not so
    /// in the middle of a function, or for a sequence that LLVM outlined from several.
    pub(super) fn follows_the_abi(self, address: u64) -> bool {
        let is_outlined = |id| self.program.function(id).name.starts_with("OUTLINED_FUNCTION_");
        self.code.is_in_plt(address)
            || self.entry_of(address) == Some(address)
                && !self.program.function_at(address).is_some_and(is_outlined)
    }

    /// The registers that a call may change. gcc keeps values in those that a callee leaves alone.
    pub(super) fn clobbered_by(self, target: Target) -> Registers {
        let summary = match target {
            Target::Direct(entry) if !self.code.is_in_plt(entry) => self.clobber_summary(entry),
            _ => return Registers::CALLER_SAVED,
        };
        match summary.calls_out || summary.is_open_ended {
            true => Registers::CALLER_SAVED,
            false => (summary.writes | Registers::FLAGS) & Registers::CALLER_SAVED,
        }
    }

    /// The clobber summary of the function that holds `address`.
    pub fn clobber_summary(self, address: u64) -> ClobberSummary {
        let unknown = ClobberSummary { is_open_ended: true, ..ClobberSummary::default() };
        let entry = self.entry_of(address);
        let Some((entry, part)) = entry.zip(entry.and_then(|it| self.code.part_index(it))) else {
            return unknown;
        };
        *self.code.calls.summaries[part].get_or_init(|| self.summarise(entry))
    }

    fn summarise(self, entry: u64) -> ClobberSummary {
        let ranges = |entry| self.body_at(entry).map(|it| it.ranges.clone()).unwrap_or_default();
        let branches = |entry| ranges(entry).into_iter().flat_map(|it| self.code.branches_in(&it));
        let mut summary = ClobberSummary::default();
        let mut closure = Vec::new();
        // Most functions call out soon, which shows without decoding them.
        for reached in self.reachable([entry], |it| branches(it).map(|it| it.target)) {
            summary.calls_out = branches(reached).any(|it| self.code.is_in_plt(it.target));
            summary.is_open_ended |= closure.len() == SUMMARY_LIMIT
                || branches(reached).any(|it| self.code.part_index(it.target).is_none());
            closure.push(reached);
            if summary.calls_out || closure.len() > SUMMARY_LIMIT {
                closure.truncate(1);
                break;
            }
        }
        let mut lifter = Lifter::default();
        for range in closure.iter().flat_map(|&it| ranges(it)) {
            let is_own = self.entry_of(range.start) == Some(entry);
            let mut instructions = super::decode(self.elf, range.clone());
            if summary.calls_out {
                // Only the prologue's pushes still matter.
                let prologue = instructions.by_ref().take_while(|it| !it.is_call());
                let pushes = prologue
                    .map(|it| lifter.lift(&it))
                    .filter(|it| it.operation == Operation::Push);
                pushes.filter(|_| is_own).for_each(|it| summary.pushes |= it.reads);
                continue;
            }
            let instructions = self.code.instructions(self.elf, range);
            for instruction in &instructions {
                let it = lifter.lift(instruction);
                summary.reads |= it.inputs();
                summary.writes |= it.writes;
                summary.uses_x87 |= instruction.uses_x87();
                summary.pushes |= if is_own && it.operation == Operation::Push {
                    it.reads
                } else {
                    Registers::NONE
                };
                summary.is_open_ended |= instruction.has_hidden_effects();
                match instruction.flow() {
                    Flow::Call(Target::Direct(_)) | Flow::Jump(Target::Direct(_)) => {}
                    Flow::Call(_) | Flow::Jump(Target::Slot(_)) => summary.calls_out = true,
                    Flow::Jump(_) => summary.is_open_ended = true,
                    _ => {}
                }
            }
            let last = instructions.iter().rfind(|it| !it.is_padding());
            summary.is_open_ended |= self.hides_a_branch(&instructions)
                || last.is_none_or(|it| it.falls_through() && !it.is_call());
        }
        summary
    }
}
