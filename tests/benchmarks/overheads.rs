//! What the runtime costs apart from crossings: its heaps and its start.

use std::fs;
use std::process::{Command, Stdio};

use polytope_tests::{Backend, Build, fixture, policy_example};

use crate::Bench;
use crate::measure::{race, usage};
use crate::report::{Basis, Comparison, Report};

pub fn heap(bench: &Bench, report: &mut Report) {
    let original = bench.scratch.join("heap");
    Build::named("gcc-O2").compile(&[fixture("benchmarks/heap.c")], &original, &[]);
    let policy = "{version: 1, partitions: {vault: {code: [in_churn]}}}";
    let protected = bench.protect(&original, policy, Backend::Keys);
    for (count, threads) in [("1", "1 thread"), ("2", "2 threads")] {
        let [glibc, ours] =
            race(bench.rounds, [&original, &protected], |it| usage(Command::new(it).arg(count)));
        for (index, (figure, unit, limit)) in
            [("time", "s", 1.1), ("memory", "MiB", 1.2)].into_iter().enumerate()
        {
            let what = format!("heap {figure} against glibc, {threads}");
            let comparison = Comparison::new(&what, bench.keys, unit, &glibc[index], &ours[index]);
            report.compare(comparison.at_most(limit));
        }
    }
}

pub fn start_up(bench: &Bench, report: &mut Report) {
    let original = bench.scratch.join("signer");
    Build::named("gcc-O2").compile(&[fixture("demo/signer.c")], &original, &[]);
    let policy = fs::read_to_string(policy_example("signer.yaml")).unwrap();
    let [keys, pages] =
        [Backend::Keys, Backend::Pages].map(|backend| bench.protect(&original, &policy, backend));
    let [[before, _], [keys, _], [pages, _]] =
        race(50 * bench.rounds, [original, keys, pages], |program| {
            usage(Command::new(program).stdin(Stdio::null()))
        });
    for (basis, after) in [(bench.keys, keys), (Basis::Pages, pages)] {
        let added = 1e3 * (after.median() - before.median());
        report.state("added start-up time", basis, added, "ms", 0.5);
    }
}
