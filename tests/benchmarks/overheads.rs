//! What the runtime costs apart from crossings: its heaps and its start.

use std::fs;
use std::process::{Command, Stdio};

use polytope_tests::{Backend, Build, Job, fixture, policy_example};

use crate::Bench;
use crate::measure::{printed, race, usage};
use crate::report::{Basis, Report};
use crate::row::{Row, Target};

pub fn heap(bench: &Bench, report: &mut Report) {
    let original = bench.scratch.join("heap");
    Build::named("gcc-O2").compile(&[fixture("benchmarks/heap.c")], &original, &[]);
    let policy = "{version: 1, partitions: {vault: {code: [in_churn]}}}";
    let protected = bench.protect(&original, policy, Backend::Keys);
    for (count, threads) in [("1", "1 thread"), ("2", "2 threads")] {
        let [glibc, ours] = race(bench.budget(15.0), [&original, &protected], |program| {
            usage(Command::new(program).arg(count))
        });
        for (index, figure, unit, limit) in [(0, "time", "ms", 1.0), (2, "memory", "MiB", 1.2)] {
            let what = format!("heap {figure}, {threads}, against glibc");
            let row = Row::new(&what, bench.keys, unit, [&glibc[index], &ours[index]]);
            report.rows.push(row.aiming_at(Target::Ratio(limit)));
        }
    }
}

/// One crossing each, so either backend shows the same.
pub fn memory(bench: &Bench, report: &mut Report) {
    const PEAK_MIB: f64 = 477.0;
    let original = bench.scratch.join("memory");
    Build::named("gcc-O2").compile(&[fixture("benchmarks/memory.c")], &original, &[]);
    let policy = "{version: 1, partitions: {vault: {code: [in_use]}}}";
    let programs = [&original, &bench.protect(&original, policy, Backend::Pages)];
    for (mode, what, more) in [
        ("freed", "resident after 500 MB is written and freed", 2.0 + 0.05 * PEAK_MIB),
        ("untouched", "resident with 500 MB of untouched `calloc`", 2.0),
    ] {
        let [[glibc], [ours]] =
            race(bench.budget(2.0), programs, |it| printed(&Job::new(it).arg(mode)));
        let row = Row::new(what, Basis::Pages, "MiB", [&glibc, &ours]);
        report.rows.push(row.aiming_at(Target::Added(more)));
    }
    let [glibc, ours] = race(bench.budget(8.0), programs, |it| usage(Command::new(it).arg("grow")));
    for (index, figure, unit, limit) in [(0, "time", "ms", 1.2), (2, "memory", "MiB", 1.1)] {
        let what = format!("{figure} to grow a block to 1 GiB");
        let row = Row::new(&what, Basis::Pages, unit, [&glibc[index], &ours[index]]);
        report.rows.push(row.aiming_at(Target::Ratio(limit)));
    }
}

pub fn start_up(bench: &Bench, report: &mut Report) {
    let original = bench.scratch.join("signer");
    Build::named("gcc-O2").compile(&[fixture("demo/signer.c")], &original, &[]);
    let policy = fs::read_to_string(policy_example("signer.yaml")).unwrap();
    let [keys, pages] =
        [Backend::Keys, Backend::Pages].map(|backend| bench.protect(&original, &policy, backend));
    let [[_, before, _], [_, keys, _], [_, pages, _]] =
        race(bench.budget(4.0), [original, keys, pages], |program| {
            usage(Command::new(program).stdin(Stdio::null()))
        });
    for (basis, after) in [(bench.keys, keys), (Basis::Pages, pages)] {
        let row = Row::new("start-up", basis, "ms", [&before, &after]);
        report.rows.push(row.aiming_at(Target::Added(0.5)));
    }
}
