//! Finds the indirect branches that `cfi` must check.

use anyhow::{Result, bail};
use polytope_abi::rights::{Access, Effect, Exchange};
use rayon::prelude::*;

use super::Gated;
use super::owners::Owners;
use crate::arch::{Decoded, Flow, Instruction, Target, idioms, stack};
use crate::input::elf::Elf;
use crate::input::elf::consts::R_X86_64_TLSDESC;
use crate::input::program::Body;
use crate::ir::Ir;
use crate::resolve::Resolved;

/// The bodies that hold an indirect branch and can run with the rights of a `cfi` partition: its
/// own, those with a grant on it, and all unassigned code that they could call.
pub(super) fn bodies_to_check(
    ir: Ir,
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
    let Ir { elf, program, code } = ir;
    let body = |entry| match owners.at(entry).map(|index| &functions[index]) {
        Some(it) if it.effect.exchange != Exchange::Keep && !holds_rights(it) => None,
        Some(function) => Some(&function.body),
        None => ir.body_at(entry),
    };
    // A PLT entry of a known form leads through the GOT, which is read-only.
    let is_own = |target: &u64| code.plt_slot(elf, *target).is_none();
    let callees = |entry| {
        let ranges = body(entry).into_iter().flat_map(|body| &body.ranges);
        ranges.flat_map(|it| code.branches_in(it)).map(|it| it.target).filter(is_own)
    };
    let seeds = seeds.chain(address_taken.iter().copied()).filter(is_own);
    let mut reached = Vec::from_iter(ir.reachable(seeds, callees).filter_map(body).cloned());
    reached.sort_by_key(|body| body.entry);
    reached.dedup_by_key(|body| body.entry);
    let if_it_branches = |body: Body| {
        let instructions: Vec<_> =
            body.ranges.iter().flat_map(|range| code.instructions(elf, range.clone())).collect();
        if let Some(site) = idioms::retpoline(&instructions) {
            bail!(
                "{}: this retpoline branches by returning, which cannot be checked; drop `cfi`",
                program.locate(site)
            );
        }
        Ok((!unchecked_branches(elf, &instructions).is_empty()).then_some(body))
    };
    let bodies = reached.into_par_iter().map(if_it_branches);
    bodies.collect::<Vec<_>>().into_iter().filter_map(Result::transpose).collect()
}

/// The addresses of one function's indirect branches whose target an attacker could choose.
pub(crate) fn unchecked_branches(elf: &Elf, instructions: &[Instruction]) -> Vec<u64> {
    let slot = |it: &Instruction| it.fixed_address();
    let is_in_got = |slot| elf.section_at(slot).is_some_and(|it| it.name.starts_with(".got"));
    let is_descriptor =
        |slot| elf.relocation_at(slot).is_some_and(|it| it.kind == R_X86_64_TLSDESC);
    let uses_descriptors = instructions.iter().filter_map(slot).any(is_descriptor);
    let is_open = |it: &&Instruction| {
        match it.flow() {
            Flow::Call(Target::Direct(_)) | Flow::Jump(Target::Direct(_)) => false,
            // A TLS descriptor lies in the GOT too, and its call must preserve every register.
            Flow::Call(_) if uses_descriptors && stack::may_call_descriptor(it) => false,
            Flow::Call(_) | Flow::Jump(_) => !slot(it).is_some_and(is_in_got),
            _ => false,
        }
    };
    instructions.iter().filter(is_open).map(Instruction::ip).collect()
}
