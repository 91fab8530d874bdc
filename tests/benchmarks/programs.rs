//! Real programs under the example policies.

use std::fs;
use std::path::Path;
use std::process::Command;

use polytope_tests::{Backend, Build, Job, Outcome, fixture, policy_example, programs};

use crate::Bench;
use crate::measure::{clock_rate, printed, race, usage};
use crate::report::{Basis, Comparison, Report, Table};

const CYCLES_PER_WRITE: [f64; 3] = [25.0, 100.0, 260.0];

fn example(name: &str) -> String {
    fs::read_to_string(policy_example(name)).unwrap()
}

/// How often some work writes PKRU, and how many seconds it takes unprotected.
struct Writes {
    work: String,
    count: f64,
    seconds: f64,
}

pub fn run(bench: &Bench, report: &mut Report) {
    let counter = bench.scratch.join("count_writes.so");
    Build::named("gcc-O2").compile_library(&[fixture("benchmarks/count_writes.c")], &counter, &[]);
    never_crossing(bench, report);
    let mut writes = vec![speedtest1(bench, report, &counter)];
    writes.extend(nginx(bench, report, &counter));

    let clock = clock_rate();
    let mut table = Table::new(
        &format!("What WRPKRU alone would add, calculated for a {:.1} GHz clock", clock / 1e9),
        &["work", "WRPKRU executed", "at 25 cycles", "at 100 cycles", "at 260 cycles"],
    );
    for Writes { work, count, seconds } in writes {
        let shares = CYCLES_PER_WRITE
            .map(|cycles| format!("+{:.1}%", 100.0 * count * cycles / clock / seconds));
        table.add([work, format!("{count:.0}")].into_iter().chain(shares));
    }
    report.tables.push(table);
}

fn counted(outcome: &Outcome) -> f64 {
    let line = outcome.stderr.lines().find_map(|line| line.strip_prefix("writes "));
    line.unwrap().parse().unwrap()
}

fn never_crossing(bench: &Bench, report: &mut Report) {
    let shell = programs::sqlite_shell();
    let copy = bench.scratch.join("sqlite3");
    fs::copy(&shell, &copy).unwrap();
    let protected = bench.protect(&shell, &example("sqlite-shell.yaml"), Backend::Keys);
    let [[before, _], [again, _], [after, _]] =
        race(bench.rounds, [shell, copy, protected], |it| {
            usage(Command::new(it).stdin(fs::File::open(fixture("benchmarks/query.sql")).unwrap()))
        });
    let what = "noise: the SQLite shell against a copy of itself";
    report.compare(Comparison::new(what, Basis::Native, "s", &before, &again));
    let what = "SQLite shell, in code that never crosses";
    report.compare(Comparison::new(what, bench.keys, "s", &before, &after));
}

fn speedtest1(bench: &Bench, report: &mut Report, counter: &Path) -> Writes {
    const ARGUMENTS: [&str; 3] = ["--memdb", "--size", "50"];
    let (original, policy) = (programs::speedtest1(), example("speedtest1.yaml"));
    let protected = bench.protect(&original, &policy, Backend::Keys);
    let [[before, _], [after, _]] =
        race(bench.rounds, [&original, &protected], |it| usage(Command::new(it).args(ARGUMENTS)));
    let what = "speedtest1, crossing on every library call";
    report.compare(Comparison::new(what, bench.keys, "s", &before, &after).at_most(1.03));

    let job = Job::new(bench.stand_in(&original, &policy)).args(ARGUMENTS);
    let count = counted(&job.env("LD_PRELOAD", counter).run().expect_success());
    Writes { work: "speedtest1, one run".to_owned(), count, seconds: before.median() }
}

fn nginx(bench: &Bench, report: &mut Report, counter: &Path) -> [Writes; 2] {
    let original = programs::nginx_tree().join("objs/nginx");
    let folder = bench.scratch.folder("nginx");
    programs::make_certificate(&folder);
    let load = |server: &Path, seconds: &str| {
        let job = Job::new(fixture("benchmarks/nginx-load")).in_folder(&folder).arg(server);
        job.arg(programs::free_port().to_string()).arg(seconds)
    };
    let private = example("nginx.yaml");
    let shared = private.replace(", stack: private", "");
    let [on_private, on_shared] =
        [&private, &shared].map(|policy| bench.protect(&original, policy, Backend::Keys));
    let [[before], [on_private], [on_shared]] =
        race(bench.rounds, [&original, &on_private, &on_shared], |server| {
            let [requests, seconds] = printed(&load(server, "1"));
            [1e6 * seconds / requests]
        });
    [("private", private, on_private), ("shared", shared, on_shared)].map(
        |(stack, policy, after)| {
            let work = format!("nginx HTTPS request, {stack} stack");
            report.compare(Comparison::new(&work, bench.keys, "µs", &before, &after).at_most(1.02));
            let job = load(&bench.stand_in(&original, &policy), "5").env("PRELOAD", counter);
            let outcome = job.run().expect_success();
            let requests: f64 = outcome.stdout.split(' ').next().unwrap().parse().unwrap();
            Writes { work, count: counted(&outcome) / requests, seconds: before.median() / 1e6 }
        },
    )
}
