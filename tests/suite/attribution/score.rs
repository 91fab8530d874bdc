//! Checks what becomes of each variable: against the linker's relocations, and by running it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use polytope_abi::rights::PartitionId;
use polytope_rewrite::input::elf::Elf;
use polytope_rewrite::input::elf::consts::R_X86_64_COPY;
use polytope_rewrite::input::program::{Program, VariableId};
use polytope_rewrite::ir::{Code, Ir};
use polytope_rewrite::resolve::{Partition, Placement, Resolved, Selectors};
use polytope_rewrite::symbolize::{Analysis, Form, Tier, Undecided, analyse};
use polytope_tests::{Job, Outcome, Scratch, rewrite, rewriter};
use rayon::prelude::*;
use serde_json::json;

use super::truth;

/// What became of some variables.
#[derive(Default)]
pub struct Score {
    pub variables: usize,
    /// How many of their references got each tier.
    pub tiers: [usize; 5],
    /// Variables whose move brings at least one warning of an assumption.
    pub assumed: usize,
    /// Variables for which an assumption that was warned of is wrong.
    pub misjudged: usize,
    pub refused: Vec<String>,
    /// Variables with a fault that no warning names, and layouts that misbehave.
    pub wrong: Vec<String>,
}

impl Score {
    pub const HEADING: &str = "| build | variables | wrong | refused | with an assumption | with a \
        wrong one | references | exact | proved | run time | assumed |";

    pub fn add(mut self, other: Self) -> Self {
        self.variables += other.variables;
        self.tiers = std::array::from_fn(|it| self.tiers[it] + other.tiers[it]);
        self.assumed += other.assumed;
        self.misjudged += other.misjudged;
        self.refused.extend(other.refused);
        self.wrong.extend(other.wrong);
        self
    }

    fn references(&self) -> usize {
        self.tiers.iter().sum()
    }

    pub fn print(&self, title: &str) {
        let Self { variables, assumed, misjudged, .. } = self;
        let (refused, wrong, references) =
            (self.refused.len(), self.wrong.len(), self.references());
        let tiers = [Tier::Exact, Tier::Proved, Tier::Tested, Tier::Assumed];
        let shares = tiers.map(|it| {
            format!("{:.2}%", self.tiers[it as usize] as f64 * 100.0 / references as f64)
        });
        println!(
            "| {title} | {variables} | {wrong} | {refused} | {assumed} | {misjudged} | {references} | {} |",
            shares.join(" | ")
        );
    }

    pub fn print_faults(&self) {
        self.refused.iter().for_each(|it| println!("refused {it}"));
        self.wrong.iter().for_each(|it| println!("wrong {it}"));
    }

    #[track_caller]
    pub fn assert(&self, least_moved_per_mille: usize) {
        assert!(self.references() > self.variables, "the truth is implausibly small");
        assert!(self.wrong.is_empty(), "{} went wrong without a warning", self.wrong.len());
        let moved = self.variables - self.refused.len();
        assert!(moved * 1000 >= self.variables * least_moved_per_mille, "too many were refused");
    }
}

struct Subject<'a> {
    path: &'a Path,
    elf: &'a Elf<'a>,
    program: &'a Program,
    code: &'a Code,
    /// The address of the symbol behind each field.
    truth: BTreeMap<u64, u64>,
}

/// Scores `program` in `folder`, beside which lie its objects and `link.map`. `run` exercises a
/// copy of it.
pub fn measure(folder: &Path, run: impl Fn(&Path) -> Outcome) -> Score {
    let path = &folder.join("program");
    let data = fs::read(path).unwrap();
    let elf = &Elf::parse(&data).unwrap();
    let program = &Program::load(elf, path, None).unwrap();
    let code = &Code::scan(elf, program).unwrap();
    let subject = Subject { path, elf, program, code, truth: truth::read(folder, elf) };

    // Every variable's analysis needs the same functions.
    code.parts.par_iter().for_each(|it| _ = Ir::new(elf, program, code).function_at(it.start));
    let is_copy = |at| elf.relocation_at(at).is_some_and(|it| it.kind == R_X86_64_COPY);
    let movable = program.all_variables().filter(|(_, it)| {
        it.details.is_described() && it.pieces.first().is_some_and(|piece| !is_copy(piece.start))
    });
    let mut movable = Vec::from_iter(movable.map(|it| it.0));
    movable.sort_by_key(|&it| program.variable(it).pieces[0].start);
    let scores = movable.par_iter().map(|&it| subject.judge(it));
    let mut score = scores.reduce(Score::default, Score::add);

    // No comparison shows whether a site that is settled at run time is right, so the program runs:
    // with each variable moved away from both its neighbours, and with all moved apart.
    let expected = run(path).expect_success();
    movable.retain(|&it| subject.can_move_alone(it));
    let every_other = |first: usize| Vec::from_iter(movable.iter().copied().skip(first).step_by(2));
    let (even, odd) = (every_other(0), every_other(1));
    for layout in [vec![&even[..]], vec![&odd], vec![&even, &odd]] {
        let outcome = subject.run_moved(&layout, &run);
        let describe = |it| format!("with {} partitions: {it}; {}", layout.len(), outcome.stderr);
        score.wrong.extend(outcome.difference(&expected).map(describe));
    }
    score
}

impl Subject<'_> {
    fn analyse(&self, partitions: &[&[VariableId]]) -> Result<Analysis, Undecided> {
        let mut data = Vec::new();
        for (partition, &id) in
            (0..).zip(partitions).flat_map(|(n, all)| all.iter().map(move |it| (n, it)))
        {
            let place =
                |range| Placement { range, partition: PartitionId(partition), variable: Some(id) };
            data.extend(self.program.variable(id).pieces.iter().cloned().map(place));
        }
        data.sort_by_key(|it| it.range.start);
        let partitions = partitions.iter().map(|_| Partition::default()).collect();
        let resolved = Resolved { partitions, data, ..Resolved::default() };
        analyse(self.elf, self.program, self.code, &resolved).map_err(|it| it.downcast().unwrap())
    }

    /// Moves the variable by itself, which is the hardest case.
    fn judge(&self, id: VariableId) -> Score {
        let variable = self.program.variable(id);
        let is_mine = |symbol: &u64| variable.pieces.iter().any(|piece| piece.contains(symbol));
        let expected =
            BTreeSet::from_iter(self.truth.iter().filter(|it| is_mine(it.1)).map(|it| *it.0));
        let mut score = Score { variables: 1, ..Score::default() };
        let describe = |place: u64| {
            let owner =
                self.truth.get(&place).map_or("no symbol".into(), |&it| self.program.locate(it));
            format!(" {} (from {owner})", self.program.locate(place))
        };
        let analysis = match self.analyse(&[&[id]]) {
            Ok(analysis) => analysis,
            Err(Undecided { places, .. }) => {
                let places = String::from_iter(places.into_iter().map(describe));
                score.refused.push(format!("{}:{places}", variable.name));
                return score;
            }
        };
        let tiers = BTreeMap::from_iter(analysis.tiers.iter().map(|it| (it.place, it)));
        let followers = analysis.references.iter().filter(|it| it.form != Form::Origin32);
        let found = BTreeSet::from_iter(followers.map(|it| it.place));
        let faults = expected.symmetric_difference(&found).copied();
        let faults = faults.filter(|it| tiers.get(it).is_none_or(|it| !it.is_translated));
        let (warned, silent): (Vec<_>, Vec<_>) =
            faults.partition(|it| tiers.get(it).is_some_and(|it| it.tier == Tier::Assumed));
        expected
            .iter()
            .filter_map(|it| tiers.get(it))
            .for_each(|it| score.tiers[it.tier as usize] += 1);
        score.assumed = usize::from(!analysis.assumptions.is_empty());
        score.misjudged = usize::from(!warned.is_empty());
        if !silent.is_empty() {
            let places = String::from_iter(silent.into_iter().map(describe));
            score.wrong.push(format!("{}:{places}", variable.name));
        }
        score
    }

    /// Whether a policy can name it, and it shares its bytes with no other and is not exported.
    fn can_move_alone(&self, id: VariableId) -> bool {
        let variable = self.program.variable(id);
        let overlaps = |other: &std::ops::Range<u64>| {
            variable.pieces.iter().any(|it| it.start < other.end && other.start < it.end)
        };
        let is_rusts_own =
            ["<", "std::", "core::", "alloc::"].iter().any(|it| variable.name.starts_with(it));
        !variable.name.is_empty()
            && !is_rusts_own
            && self
                .elf
                .dynamic_symbols
                .iter()
                .all(|it| !overlaps(&(it.address..it.address + it.size)))
            && self
                .program
                .all_variables()
                .all(|(other, it)| other == id || !it.pieces.iter().any(overlaps))
    }

    /// Runs it with these partitions, which are open to all. The policy answers each doubt truly.
    fn run_moved(&self, partitions: &[&[VariableId]], run: impl Fn(&Path) -> Outcome) -> Outcome {
        let selectors = Selectors::new(self.program);
        let scratch = Scratch::new("moved");
        let output = scratch.join("program");
        let named = partitions.iter().enumerate().map(|(number, all)| {
            let data = Vec::from_iter(all.iter().map(|&it| selectors.variable(it)));
            (
                format!("part{number}"),
                json!({"default": "read-write", "heap": "shared", "data": data}),
            )
        });
        let named = serde_json::Map::from_iter(named);
        let answer = |(site, place): (u64, u64)| {
            let owner = self.truth.get(&place).and_then(|&it| self.program.variable_at(it));
            let owner = owner.filter(|id| partitions.iter().any(|it| it.contains(id)));
            json!({"at": format!("{site:#x}"), "means": owner.map_or("none".into(), |it| selectors.variable(it))})
        };
        let doubts = self.doubts(partitions);
        let references = Vec::from_iter(doubts.into_iter().map(answer));
        let policy = json!({"version": 1, "partitions": named, "references": references});
        let policy = scratch.write("policy.yaml", serde_json::to_string_pretty(&policy).unwrap());
        let jobs = [
            rewrite(self.path, &policy, &output).args(["--backend", "pages"]),
            Job::new(rewriter()).arg("verify").arg(&output),
        ];
        let failure = jobs.into_iter().map(|it| it.run()).find(|it| !it.succeeded());
        failure.unwrap_or_else(|| run(&output))
    }

    /// The sites that are refused or assumed, each with its field.
    fn doubts(&self, partitions: &[&[VariableId]]) -> Vec<(u64, u64)> {
        let tiers = match self.analyse(partitions) {
            Ok(analysis) => analysis.tiers,
            Err(undecided) => undecided.tiers,
        };
        tiers.iter().filter(|it| it.tier == Tier::Assumed).map(|it| (it.site, it.place)).collect()
    }
}
