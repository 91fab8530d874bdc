//! Code that leaves its stack without libc's help, so that neither gates nor the runtime see it go.
//!
//! `__builtin_longjmp` lands on a label whose address `__builtin_setjmp` took. Making that
//! function a host puts a change of rights on the label. A hand-written context switch lands
//! anywhere, and gets a warning.

use anyhow::{Result, ensure};
use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind, Register};
use polytope_abi::rights::Effect;
use rayon::prelude::*;

use super::{Gated, body_around};
use crate::input::elf::Elf;
use crate::input::program::Program;
use crate::ir::{Code, Usage};
use crate::resolve::{Region, Resolved};

/// How many instructions may restore registers between the switch and the branch that ends it.
const RESTORE_LIMIT: usize = 16;

/// Makes hosts of the functions that such jumps land in, and returns the warnings.
pub(super) fn cover(
    elf: &Elf,
    program: &Program,
    code: &Code,
    resolved: &Resolved,
    functions: &mut Vec<Gated>,
) -> Result<Vec<String>> {
    let switches = code.parts.par_iter().flat_map_iter(|part| {
        let may_switch = elf.bytes(part.clone()).is_some_and(may_load_stack_pointer);
        switches_in(&if may_switch { code.instructions(elf, part.clone()) } else { Vec::new() })
    });
    let switches: Vec<(u64, FlowControl)> = switches.collect();
    let labels = if switches.is_empty() { Vec::new() } else { saved_labels(elf, code) };
    let mut warnings = Vec::new();
    for &(site, ending) in &switches {
        ensure!(
            resolved.partitions.iter().all(|partition| !partition.private_stack),
            "{}: this switches stacks without libc, as __builtin_longjmp and coroutine libraries \
             do, so private stacks would lose their place; use `stack: shared`",
            program.locate(site)
        );
        if ending == FlowControl::Return || labels.is_empty() {
            warnings.push(format!(
                "{}: this switches stacks without libc, so the code that it resumes has the rights \
                 of the code that left; keep such switches out of partitions and grants",
                program.locate(site)
            ));
        }
    }
    for body in labels.iter().filter_map(|&label| body_around(program, code, label)) {
        let found = functions.binary_search_by_key(&body.entry, |it| it.body.entry);
        let index = found.unwrap_or_else(|index| {
            functions
                .insert(index, Gated::new(program.function_at(body.entry), &body, Effect::NONE));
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

/// Whether the bytes hold `mov rsp, [memory]`, which spares decoding nearly every part.
fn may_load_stack_pointer(bytes: &[u8]) -> bool {
    memchr::memchr_iter(0x8b, bytes).any(|at| {
        matches!(bytes.get(at + 1), Some(0x20..0x28 | 0x60..0x68 | 0xa0..0xa8))
            && matches!(bytes[..at].last(), Some(0x48..0x4c))
    })
}

/// The instructions that load `rsp` from outside the frame, each with the branch that follows.
fn switches_in(instructions: &[Instruction]) -> Vec<(u64, FlowControl)> {
    let sets_stack_pointer =
        |it: &Instruction| it.op0_kind() == OpKind::Register && it.op0_register() == Register::RSP;
    let switch_at = |index: usize| {
        let load = &instructions[index];
        let is_switch = load.mnemonic() == Mnemonic::Mov
            && sets_stack_pointer(load)
            && load.op1_kind() == OpKind::Memory
            && !matches!(load.memory_base(), Register::RSP | Register::RBP);
        // The end of a variable-length array looks the same, until the epilogue takes the frame down.
        let mut rest = instructions[index + 1..].iter().take(RESTORE_LIMIT).filter(|_| is_switch);
        let ending = rest.find(|it| {
            let leaves_frame = it.mnemonic() == Mnemonic::Leave
                || sets_stack_pointer(it) && it.mnemonic() != Mnemonic::Add;
            leaves_frame || it.flow_control() != FlowControl::Next
        });
        let ending = ending?.flow_control();
        matches!(ending, FlowControl::IndirectBranch | FlowControl::Return)
            .then_some((load.ip(), ending))
    };
    (0..instructions.len()).filter_map(switch_at).collect()
}

/// The labels whose addresses code takes in a function that also saves its stack pointer.
fn saved_labels(elf: &Elf, code: &Code) -> Vec<u64> {
    let saves_stack_pointer = |it: &Instruction| {
        it.mnemonic() == Mnemonic::Mov
            && it.op1_kind() == OpKind::Register
            && it.op1_register() == Register::RSP
            && it.op0_register() != Register::RBP
    };
    let operands = code.operands.iter();
    let taken = operands.filter(|it| matches!(it.usage, Usage::Materialise | Usage::Immediate));
    let label = |site: u64, target: u64| {
        let part = code.part_at(target).filter(|part| part.start != target)?;
        let taker = code.instructions(elf, code.part_at(site)?);
        let is_near = |it: &&Instruction| it.ip().abs_diff(site) < 64;
        (taker.iter().filter(is_near).any(saves_stack_pointer)
            && code.instructions(elf, part).iter().any(|it| it.ip() == target))
        .then_some(target)
    };
    taken.filter_map(|operand| label(operand.site, operand.target)).collect()
}
