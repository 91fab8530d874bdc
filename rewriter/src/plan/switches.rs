//! Code that leaves its stack without libc's help, so that neither gates nor the runtime see it go.
//!
//! `__builtin_longjmp` lands on a label whose address `__builtin_setjmp` took. Making that
//! function a host puts a change of rights on the label. A function that does nothing but
//! switch contexts becomes a host too: its gate leaves the caller's rights on the stack that it
//! leaves, and they hold again when that stack is resumed. Any other switch cannot be followed.

use anyhow::{Result, bail, ensure};
use polytope_abi::rights::{Effect, Exchange, Rights};
use rayon::prelude::*;

use super::Gated;
use crate::arch::{Decoded, Flow, Instruction, stack};
use crate::ir::{Ir, Usage};
use crate::resolve::{Region, Resolved};
use crate::warning::{Kind, Warning};

/// Makes hosts of the functions that such jumps land in, and returns the warnings.
pub(super) fn cover(
    ir: Ir,
    resolved: &Resolved,
    functions: &mut Vec<Gated>,
) -> Result<Vec<Warning>> {
    let Ir { elf, program, code } = ir;
    let switches = code.parts.par_iter().flat_map_iter(|part| {
        let may_switch = elf.bytes(part.clone()).is_some_and(stack::may_load_stack_pointer);
        stack::switches(&if may_switch { code.instructions(elf, part.clone()) } else { Vec::new() })
    });
    let switches: Vec<(u64, Flow)> = switches.collect();
    let labels = if switches.is_empty() { Vec::new() } else { saved_labels(ir) };
    let (mut warnings, mut hosts) = (Vec::new(), labels.clone());
    for &(site, ending) in &switches {
        ensure!(
            resolved.partitions.iter().all(|partition| !partition.private_stack),
            "{}: this switches stacks without libc, as __builtin_longjmp and coroutine libraries \
             do, so private stacks would lose their place; use `stack: shared`",
            program.locate(site)
        );
        if ending != Flow::Return && !labels.is_empty() {
            continue;
        }
        let place = program.locate(site);
        let message = if is_switching_function(ir, site) {
            hosts.push(site);
            format!(
                "{place}: this switches stacks without libc; a context that is resumed gets its own \
                 rights back, but a new one starts with those of the code that left"
            )
        } else {
            let raises = |entry| {
                let found = functions.binary_search_by_key(&entry, |it| it.body.entry);
                found.is_ok_and(|it| functions[it].contexts().iter().any(|it| raises(it.effect)))
            };
            if let Some(entry) = ir.reachable([site], |it| ir.callers(it)).find(|&it| raises(it)) {
                bail!(
                    "{place}: this switches stacks without libc, and the code that it resumes would \
                     have the rights of {}; switch with swapcontext or in a function of its own, or \
                     list that function under `shared`",
                    program.locate(entry)
                );
            }
            format!(
                "{place}: this switches stacks without libc, so the code that it resumes has the \
                 rights of the code that left; keep such switches out of partitions and grants"
            )
        };
        warnings.push(Warning::new(Kind::StackSwitch, message));
    }
    for body in hosts.iter().filter_map(|&label| ir.body_at(label)) {
        let found = functions.binary_search_by_key(&body.entry, |it| it.body.entry);
        let index = found.unwrap_or_else(|index| {
            functions
                .insert(index, Gated::new(program.function_at(body.entry), body, Effect::NONE));
            index
        });
        let function = &mut functions[index];
        if !function.is_host() {
            let range = body.entry..body.entry + 1;
            function.regions.push(Region { range, effect: function.effect });
        }
    }
    Ok(warnings)
}

fn raises(effect: Effect) -> bool {
    effect.exchange != Exchange::Keep || effect.grants != Rights::NONE
}

/// Whether the function around `site` calls nothing, and is entered only by its entry. It then
/// keeps the ABI's registers for its caller, whose gate depends on them.
fn is_switching_function(ir: Ir, site: u64) -> bool {
    let Some(body) = ir.program.body_at(site) else { return false };
    let ranges = body.ranges.iter();
    let all = Vec::from_iter(ranges.flat_map(|it| ir.code.instructions(ir.elf, it.clone())));
    let mut arrivals = body.ranges.iter().flat_map(|it| ir.arrivals(it));
    !all.iter().any(|it| it.is_call())
        && stack::restores_gate_register(&all)
        && arrivals.all(|&(target, _)| target == body.entry)
}

/// The labels whose addresses code takes in a function that also saves its stack pointer.
fn saved_labels(Ir { elf, code, .. }: Ir) -> Vec<u64> {
    let operands = code.operands.iter();
    let taken = operands.filter(|it| matches!(it.usage, Usage::Materialise | Usage::Immediate));
    let label = |site: u64, target: u64| {
        let part = code.part_at(target).filter(|part| part.start != target)?;
        let taker = code.instructions(elf, code.part_at(site)?);
        let is_near = |it: &&Instruction| it.ip().abs_diff(site) < 64;
        (taker.iter().filter(is_near).any(stack::saves_stack_pointer)
            && code.instructions(elf, part).iter().any(|it| it.ip() == target))
        .then_some(target)
    };
    taken.filter_map(|operand| label(operand.site, operand.target)).collect()
}
