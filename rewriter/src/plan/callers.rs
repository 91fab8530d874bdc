//! Finds the code that asks who called it, and would be told of a gate instead.

use super::{FrameRules, Gated};
use crate::arch::{Decoded, Instruction, Target, stack};
use crate::ir::{Callee, FrameRule, Ir, Usage};

/// The functions of libc that search from the module that their return address lies in.
const ASK_FOR_CALLER: [&str; 4] = ["dlopen", "dlmopen", "dlsym", "dlvsym"];

/// The jumps to those functions that a chain of tail calls from one of `gated` can reach.
pub(super) fn queries(ir: Ir, gated: &[Gated]) -> Vec<u64> {
    if !ir.elf.dynamic_symbols.iter().any(|it| ASK_FOR_CALLER.contains(&&*it.name)) {
        return Vec::new();
    }
    let is_jump =
        |site| ir.instruction_at(site).is_some_and(|it| !it.is_call() && !it.is_short_branch());
    let direct = ir.code.branches.iter().filter(|it| !it.is_call && ir.code.is_in_plt(it.target));
    let slots = ir.code.operands.iter().filter(|it| it.usage == Usage::BranchSlot);
    let jumps = (direct.map(|it| (it.site, Target::Direct(it.target))))
        .chain(slots.map(|it| (it.site, Target::Slot(it.target))));
    let is_query = |&(site, target): &(u64, Target)| {
        matches!(ir.callee_of(target), Callee::Import(name) if ASK_FOR_CALLER.contains(&name))
            && !ir.code.is_in_plt(site)
            && is_jump(site)
    };
    let tail_callers = |entry| {
        let sites = ir.callers(entry).into_iter();
        sites.filter(|&site| ir.instruction_at(site).is_some_and(|it| !it.is_call()))
    };
    let has_gate = |entry| gated.binary_search_by_key(&entry, |it| it.body.entry).is_ok();
    let sites = jumps.filter(is_query).map(|it| it.0);
    let mut sites =
        Vec::from_iter(sites.filter(|&it| ir.reachable([it], tail_callers).any(has_gate)));
    sites.sort_unstable();
    sites
}

/// The instructions that compiled `__builtin_return_address(0)` became in `function`. A copy of
/// that address is passed as a stack argument, so the function must take no others.
pub(super) fn return_address_loads(ir: Ir, function: &Gated) -> Vec<u64> {
    let bound = function.function.and_then(|id| ir.program.stack_argument_bound(id));
    if bound != Some(0) || function.allocator.is_some() {
        return Vec::new();
    }
    let ranges = function.body.ranges.iter();
    let all = Vec::from_iter(ranges.flat_map(|it| ir.code.instructions(ir.elf, it.clone())));
    let frames = FrameRules::of(ir, &function.body);
    let at_frame = |it: &Instruction, distance, test: fn(&Instruction, _, i64) -> bool| matches!(frames.at(it.ip()), FrameRule::Offset(base, offset) if test(it, base, offset + distance));
    let loads = all.iter().filter(|it| at_frame(it, -8, stack::loads));
    let loads = Vec::from_iter(loads.map(Instruction::ip));
    // Code that also saves its caller's stack pointer means to return there by itself.
    let saves_context = |it: &Instruction| at_frame(it, 0, stack::has_operand);
    if !loads.is_empty() && all.iter().any(saves_context) { Vec::new() } else { loads }
}
