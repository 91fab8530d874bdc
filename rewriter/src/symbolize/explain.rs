//! Lays out the evidence on one site, for whoever must find out why it was misjudged.

use std::fmt::Write;

use anyhow::{Context, Result};

use super::Input;
use super::facts::{Facts, Index, Value};
use super::judge::{Judge, Owner, Studies};
use super::routines::Routines;
use super::sites::Sites;
use super::storage::Storage;
use crate::input::elf::Elf;
use crate::input::program::Program;
use crate::ir::Code;
use crate::resolve::Resolved;

/// How many facts of each kind, and how many owners, are shown.
const SHOWN: usize = 5;

/// What is known of the instruction or field at `address`, and what its likeliest owners cost.
pub fn explain(
    elf: &Elf,
    program: &Program,
    code: &Code,
    resolved: &Resolved,
    address: u64,
) -> Result<String> {
    let input = Input::new(elf, program, code, resolved);
    let storage = Storage::new(&input)?;
    let sites = Sites::collect(&input, &storage);
    let mut all = sites.operands.iter().chain(&sites.words);
    let site = all.find(|it| it.place == address || it.at == address);
    let site = site.context("no operand or word there is near the data that moves")?;
    let (routines, studies) = (Routines::new(elf, program, code), Studies::default());
    let mut judge = Judge::new(&input, &storage, &sites, &routines, &studies);

    let mut text = format!("{:#x}: {:?} {:#x}\n", site.at, site.kind, site.target);
    let study = judge.study(site, false);
    let ranking = judge.rank(site, &study);
    let facts = &judge.witness(site, true).facts;
    write_facts(&mut text, facts)?;
    for &(cost, owner) in ranking.iter().take(SHOWN) {
        let Owner::Cell(position) = owner else {
            writeln!(text, "  {cost}: a number")?;
            continue;
        };
        let claim = judge.claim(site, position);
        let (cell, shape) = (claim.cell, claim.shape(site.target));
        let nameless = if cell.is_padding { "padding" } else { "nameless" };
        let name = cell.variable.map_or(nameless, |id| &program.variable(id).name);
        let offset = site.target.wrapping_sub(cell.range.start) as i64;
        let size = cell.range.end - cell.range.start;
        write!(text, "  {cost}: {name}{offset:+} of {size}, {shape:?}")?;
        for (reason, cost) in claim.charges(facts).into_iter().filter(|it| it.1 != 0) {
            write!(text, ", {reason} {cost}")?;
        }
        text.push('\n');
    }
    Ok(text)
}

fn write_facts(text: &mut String, facts: &Facts) -> std::fmt::Result {
    for it in facts.accesses.iter().take(SHOWN) {
        writeln!(text, "  {:#x} accesses {} bytes at {}", it.at, it.size, describe(&it.value))?;
    }
    for it in facts.escapes.iter().take(SHOWN) {
        writeln!(text, "  {:#x} {:?} {}, {} deep", it.at, it.exit, describe(&it.value), it.depth)?;
    }
    for it in facts.meetings.iter().take(SHOWN) {
        let (side, value) = (if it.is_first { "left" } else { "right" }, describe(&it.value));
        let (at, kind, step) = (it.at.0, it.kind, it.other_step);
        writeln!(text, "  {at:#x} {kind:?} with {value} on the {side}, against step {step}")?;
    }
    match facts.arithmetic {
        0 => Ok(()),
        uses => writeln!(text, "  {uses} uses as a number"),
    }
}

fn describe_index(index: &Index) -> String {
    let notes = [
        Some(format!("index of stride {}", index.stride)),
        index.first.map(|it| format!("from {it}")),
        (index.step != 0).then(|| format!("by {}", index.step)),
        index.bound.map(|it| format!("up to {it}")),
        index.range.map(|(low, high)| format!("within {low}..={high}")),
        (index.bias != 0).then(|| format!("with {:+}", index.bias)),
        index.is_negated.then(|| "negated".into()),
        index.is_mixed.then(|| "of either sign".into()),
    ];
    Vec::from_iter(notes.into_iter().flatten()).join(" ")
}

fn describe(value: &Value) -> String {
    let notes = [
        (value.step != 0).then(|| format!("step {}", value.step)),
        value.index.map(|index| describe_index(&index)),
        value.is_certain.then(|| "certain".into()),
        value.is_remote.then(|| "remote".into()),
        value.is_recalled.then(|| "recalled".into()),
    ];
    let notes: Vec<_> = notes.into_iter().flatten().collect();
    format!("{:+} [{}]", value.offset, notes.join(", "))
}
