//! Moves each variable by itself, and compares the references found with the linker's.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use polytope_abi::rights::PartitionId;
use polytope_rewrite::input::elf::Elf;
use polytope_rewrite::input::elf::consts::R_X86_64_COPY;
use polytope_rewrite::input::program::{Program, Variable, VariableId};
use polytope_rewrite::ir::Code;
use polytope_rewrite::resolve::{Partition, Placement, Resolved};
use polytope_rewrite::symbolize::{Form, Undecided, analyse, explain};
use rayon::prelude::*;

use super::truth;

/// What became of some variables.
#[derive(Default)]
pub struct Score {
    pub variables: usize,
    pub references: usize,
    /// Wrong variables with a fault that no reported assumption names.
    pub silent: usize,
    /// Variables moved with at least one reported assumption.
    pub assumed: usize,
    /// Variables with at least one access that is settled at run time.
    pub probed: usize,
    /// The names of those that moved.
    pub moved: Vec<String>,
    pub refused: Vec<String>,
    pub wrong: Vec<String>,
}

impl Score {
    pub const HEADING: &str =
        "| build | variables | references | wrong | silently | refused | assumed | probed |";

    pub fn add(mut self, other: Self) -> Self {
        self.variables += other.variables;
        self.references += other.references;
        self.silent += other.silent;
        self.assumed += other.assumed;
        self.probed += other.probed;
        self.moved.extend(other.moved);
        self.refused.extend(other.refused);
        self.wrong.extend(other.wrong);
        self
    }

    pub fn print(&self, title: &str) {
        let Self { variables, references, silent, assumed, probed, .. } = self;
        let (refused, wrong) = (self.refused.len(), self.wrong.len());
        println!(
            "| {title} | {variables} | {references} | {wrong} | {silent} | {refused} | {assumed} | {probed} |"
        );
    }

    pub fn print_faults(&self) {
        self.refused.iter().for_each(|it| print!("refused {it}"));
        self.wrong.iter().for_each(|it| print!("wrong {it}"));
    }

    #[track_caller]
    pub fn assert(&self, least_moved_per_mille: usize) {
        assert!(self.references > self.variables, "the truth is implausibly small");
        assert!(self.wrong.is_empty(), "{} variables moved wrongly", self.wrong.len());
        let moved = self.variables - self.refused.len();
        assert!(moved * 1000 >= self.variables * least_moved_per_mille, "too many were refused");
    }
}

/// Scores `program` in `folder`, beside which lie its objects and `link.map`.
pub fn measure(folder: &Path) -> Score {
    let path = folder.join("program");
    let data = fs::read(&path).unwrap();
    let elf = Elf::parse(&data).unwrap();
    let program = Program::load(&elf, &path, None).unwrap();
    let code = Code::scan(&elf, &program).unwrap();
    let truth = truth::read(folder, &elf);

    let is_copy = |at| elf.relocation_at(at).is_some_and(|it| it.kind == R_X86_64_COPY);
    let movable = program.all_variables().filter(|(_, it)| {
        it.details.is_described() && it.pieces.first().is_some_and(|piece| !is_copy(piece.start))
    });
    let scores = movable.collect::<Vec<_>>().into_par_iter();
    scores.map(|it| judge(&elf, &program, &code, &truth, it)).reduce(Score::default, Score::add)
}

fn judge(
    elf: &Elf,
    program: &Program,
    code: &Code,
    truth: &BTreeMap<u64, u64>,
    (id, variable): (VariableId, &Variable),
) -> Score {
    let is_mine = |symbol: &u64| variable.pieces.iter().any(|piece| piece.contains(symbol));
    let expected: BTreeSet<u64> = truth.iter().filter(|it| is_mine(it.1)).map(|it| *it.0).collect();
    let mut score = Score { variables: 1, references: expected.len(), ..Score::default() };
    let resolved = alone(id, variable);
    let fault = |what: &str, place: u64| {
        let evidence = explain(elf, program, code, &resolved, place);
        let evidence = evidence.unwrap_or_else(|error| format!("{error}\n"));
        let owner = truth.get(&place).map_or("no symbol".into(), |&it| program.locate(it));
        format!("{what} at {} (from {owner}) {evidence}", program.locate(place))
    };
    match analyse(elf, program, code, &resolved) {
        Err(error) => {
            let Undecided { places, .. } = error.downcast().unwrap();
            let faults = places.iter().map(|&place| match expected.contains(&place) {
                true => fault("its own", place),
                false => fault("another's", place),
            });
            score.refused.push(format!("{}: {}", variable.name, String::from_iter(faults)));
        }
        Ok(analysis) => {
            let followers = analysis.references.iter().filter(|it| it.form != Form::Origin32);
            let mut found: BTreeSet<u64> = followers.map(|it| it.place).collect();
            // A probe follows the variable just when the access is to it.
            for probe in &analysis.probes {
                let operands = code.operands_in(&(probe.site..probe.site + 1));
                let place = probe.site + u64::from(operands[0].field_offset);
                found.extend(expected.get(&place));
            }
            score.probed = usize::from(!analysis.probes.is_empty());
            let faults = expected.symmetric_difference(&found).map(|&place| {
                fault(if found.contains(&place) { "took one" } else { "missed one" }, place)
            });
            let faults = String::from_iter(faults);
            let is_reported = |&place: &u64| {
                let operands = code.operands_in(&(place.saturating_sub(15)..place));
                let operand =
                    operands.iter().find(|it| it.site + u64::from(it.field_offset) == place);
                let site = format!("{}: ", program.locate(operand.map_or(place, |it| it.site)));
                analysis.assumptions.iter().any(|it| it.starts_with(&site))
            };
            let is_silent = !expected.symmetric_difference(&found).all(is_reported);
            score.silent = usize::from(is_silent);
            let faults = if is_silent { format!("silently, {faults}") } else { faults };
            score
                .wrong
                .extend((!faults.is_empty()).then(|| format!("{}: {faults}", variable.name)));
            score.moved.push(variable.name.clone());
            score.assumed = usize::from(!analysis.assumptions.is_empty());
        }
    }
    score
}

fn alone(id: VariableId, variable: &Variable) -> Resolved {
    let mut pieces = variable.pieces.clone();
    pieces.sort_by_key(|piece| piece.start);
    let place = |range| Placement { range, partition: PartitionId(0), variable: Some(id) };
    let data = pieces.into_iter().map(place).collect();
    Resolved { partitions: vec![Partition::default()], data, ..Resolved::default() }
}
