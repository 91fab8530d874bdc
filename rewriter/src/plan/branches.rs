//! Finds the indirect branches that `cfi` must check.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind, Register};
use polytope_abi::rights::{Access, Effect, Exchange};
use rayon::prelude::*;

use super::Gated;
use super::owners::Owners;
use crate::input::elf::Elf;
use crate::input::elf::consts::R_X86_64_TLSDESC;
use crate::input::program::{Body, Program};
use crate::ir::Code;
use crate::resolve::Resolved;

/// The bodies that hold an indirect branch and can run with the rights of a `cfi` partition: its
/// own, those with a grant on it, and all unassigned code that they could call.
pub(super) fn bodies_to_check(
    elf: &Elf,
    program: &Program,
    code: &Code,
    resolved: &Resolved,
    functions: &[Gated],
    owners: &Owners,
    address_taken: &[u64],
) -> Result<Vec<Body>> {
    if !resolved.partitions.iter().any(|partition| partition.cfi) {
        return Ok(Vec::new());
    }
    let is_guarded = |effect: Effect| {
        let entered = match effect.exchange {
            Exchange::Enter(id) => Some((id, Access::ReadWrite)),
            Exchange::Keep => None,
        };
        effect.grants.iter().chain(entered).any(|(id, _)| resolved.partitions[id.index()].cfi)
    };
    let holds_rights = |function: &Gated| {
        is_guarded(function.effect) || function.regions.iter().any(|it| is_guarded(it.effect))
    };
    let seeds = functions.iter().filter(|it| holds_rights(it)).map(|it| it.body.entry);
    let mut pending: Vec<u64> = seeds.chain(address_taken.iter().copied()).collect();
    let mut reached = BTreeMap::new();
    while let Some(address) = pending.pop() {
        let body = match owners.at(address).map(|index| &functions[index]) {
            Some(it) if it.effect.exchange != Exchange::Keep && !holds_rights(it) => None,
            Some(function) => Some(function.body.clone()),
            None if code.plt_slot(elf, address).is_some() => None,
            None => body_around(program, code, address),
        };
        let Some(body) = body.filter(|body| !reached.contains_key(&body.entry)) else { continue };
        let branches = body.ranges.iter().flat_map(|range| code.branches_in(range));
        pending.extend(branches.map(|branch| branch.target));
        reached.insert(body.entry, body);
    }
    let if_it_branches = |body: Body| {
        let instructions: Vec<_> =
            body.ranges.iter().flat_map(|range| code.instructions(elf, range.clone())).collect();
        if let Some(site) = retpoline(&instructions) {
            bail!(
                "{}: this retpoline branches by returning, which cannot be checked; drop `cfi`",
                program.locate(site)
            );
        }
        Ok((!unchecked_branches(elf, &instructions).is_empty()).then_some(body))
    };
    let bodies = Vec::from_iter(reached.into_values()).into_par_iter().map(if_it_branches);
    bodies.collect::<Vec<_>>().into_iter().filter_map(Result::transpose).collect()
}

/// The first `ret` that is an indirect branch, since the instruction before supplies its address.
pub(super) fn retpoline(instructions: &[Instruction]) -> Option<u64> {
    let supplies_address = |it: &Instruction| match it.mnemonic() {
        Mnemonic::Push => true,
        Mnemonic::Mov => {
            it.op0_kind() == OpKind::Memory
                && (it.memory_base(), it.memory_displacement64()) == (Register::RSP, 0)
        }
        _ => false,
    };
    let is_branch =
        |pair: &&[Instruction]| pair[1].mnemonic() == Mnemonic::Ret && supplies_address(&pair[0]);
    instructions.windows(2).find(is_branch).map(|pair| pair[1].ip())
}

/// The function that holds `address` or, without a name, the part.
pub(crate) fn body_around(program: &Program, code: &Code, address: u64) -> Option<Body> {
    let part = || code.part_at(address).map(|it| Body { entry: it.start, ranges: vec![it] });
    program.body_at(address).cloned().or_else(part)
}

/// The addresses of one function's indirect branches whose target an attacker could choose.
pub(crate) fn unchecked_branches(elf: &Elf, instructions: &[Instruction]) -> Vec<u64> {
    let slot = |it: &Instruction| it.is_ip_rel_memory_operand().then(|| it.ip_rel_memory_address());
    let is_in_got = |slot| elf.section_at(slot).is_some_and(|it| it.name.starts_with(".got"));
    let is_descriptor =
        |slot| elf.relocation_at(slot).is_some_and(|it| it.kind == R_X86_64_TLSDESC);
    let uses_descriptors = instructions.iter().filter_map(slot).any(is_descriptor);
    let is_open = |it: &&Instruction| {
        // A TLS descriptor lies in the GOT too, and its call must preserve every register.
        let is_descriptor_call = uses_descriptors
            && it.code() == iced_x86::Code::Call_rm64
            && (it.memory_base(), it.memory_index()) == (Register::RAX, Register::None)
            && it.memory_displacement64() == 0;
        matches!(it.flow_control(), FlowControl::IndirectCall | FlowControl::IndirectBranch)
            && !slot(it).is_some_and(is_in_got)
            && !is_descriptor_call
    };
    instructions.iter().filter(is_open).map(Instruction::ip).collect()
}
