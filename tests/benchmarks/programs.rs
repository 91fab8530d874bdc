//! Real programs under the example policies.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use polytope_tests::{Backend, Build, Job, Outcome, fixture, policy_example, programs};

use crate::Bench;
use crate::measure::{printed, race, usage};
use crate::report::{Basis, Report};
use crate::row::{Row, Target};

fn example(name: &str) -> String {
    fs::read_to_string(policy_example(name)).unwrap()
}

/// The library that makes a stand-in program report its writes.
pub fn counter(bench: &Bench) -> PathBuf {
    let counter = bench.scratch.join("count_writes.so");
    Build::named("gcc-O2").compile_library(&[fixture("benchmarks/count_writes.c")], &counter, &[]);
    counter
}

pub fn counted(outcome: &Outcome) -> f64 {
    let line = outcome.stderr.lines().find_map(|line| line.strip_prefix("writes "));
    line.unwrap().parse().unwrap()
}

pub fn never_crossing(bench: &Bench, report: &mut Report) {
    let shell = programs::sqlite_shell();
    let copy = bench.scratch.join("sqlite3");
    fs::copy(&shell, &copy).unwrap();
    let protected = bench.protect(&shell, &example("sqlite-shell.yaml"), Backend::Keys);
    let [[before, ..], [again, ..], [after, ..]] =
        race(bench.budget(35.0), [shell, copy, protected], |it| {
            usage(Command::new(it).stdin(fs::File::open(fixture("benchmarks/query.sql")).unwrap()))
        });
    let [low, high] = again.over(&before).interval();
    let what = "noise: SQLite shell against a copy of itself";
    report.rows.push(Row::new(what, Basis::Native, "ms", [&before, &again]));
    let row = Row::new("SQLite shell, never crossing", bench.keys, "ms", [&before, &after]);
    report.rows.push(row.aiming_at(Target::Noise(high.max(1.0 / low))));
}

pub fn speedtest1(bench: &Bench, report: &mut Report) {
    const ARGUMENTS: [&str; 3] = ["--memdb", "--size", "20"];
    let (original, policy) = (programs::speedtest1(), example("speedtest1.yaml"));
    let protected = bench.protect(&original, &policy, Backend::Keys);
    let [[before, ..], [after, ..]] = race(bench.budget(45.0), [&original, &protected], |it| {
        usage(Command::new(it).args(ARGUMENTS))
    });
    let job = Job::new(bench.stand_in(&original, &policy)).args(ARGUMENTS);
    let writes = counted(&job.env("LD_PRELOAD", counter(bench)).run().expect_success());
    let unavoidable = writes * report.write_time / (before.median() / 1e3);
    let what = "speedtest1, crossing on every library call";
    let row = Row::new(what, bench.keys, "ms", [&before, &after]);
    report.rows.push(row.aiming_at(Target::Ratio(1.015 + unavoidable)));
    report.imply("speedtest1, one run", writes, before.median() / 1e3);
}

pub fn nginx(bench: &Bench, report: &mut Report) {
    let original = programs::nginx_tree().join("objs/nginx");
    let folder = bench.scratch.folder("nginx");
    programs::make_certificate(&folder);
    let (source, client) = (fixture("benchmarks/https_client.c"), folder.join("https_client"));
    Build::named("gcc-O2").compile(&[source], &client, &["-lssl"]);
    let load = |server: &Path, requests: u32| {
        let job = Job::new(fixture("benchmarks/nginx-load")).in_folder(&folder).arg(server);
        job.args([programs::free_port().into(), requests].map(|number: u32| number.to_string()))
    };
    let private = example("nginx.yaml");
    let shared = private.replace(", stack: private", "");
    assert_ne!(private, shared);
    let defended = programs::defended_nginx_policy();
    let [on_private, on_shared, defended] = [&private, &shared, &defended]
        .map(|policy| bench.protect(&original, policy, Backend::Keys));
    let on_pages = bench.protect(&original, &shared, Backend::Pages);
    let [[before], [after]] = race(bench.budget(30.0), [&original, &on_private], |server| {
        printed(&load(server, 320).env("HANDSHAKES", "1"))
    });
    let what = "nginx HTTPS request with a full handshake, private stack";
    report.rows.push(Row::new(what, bench.keys, "µs", [&before, &after]));
    let servers = [&original, &on_private, &on_shared, &defended, &on_pages];
    let [[before], [on_private], [on_shared], [defended], [on_pages]] =
        race(bench.budget(120.0), servers, |server| printed(&load(server, 9600)));
    for (what, basis, after) in [
        ("nginx HTTPS request, hardened", bench.keys, defended),
        ("nginx HTTPS request, shared stack", Basis::Pages, on_pages),
    ] {
        report.rows.push(Row::new(what, basis, "µs", [&before, &after]));
    }
    for (stack, policy, after) in [("shared", shared, on_shared), ("private", private, on_private)]
    {
        let work = format!("nginx HTTPS request, {stack} stack");
        let row = Row::new(&work, bench.keys, "µs", [&before, &after]);
        report.rows.push(row.aiming_at(Target::Ratio(1.05)));

        // Start-up and handshakes cancel between two runs.
        let (server, counter) = (bench.stand_in(&original, &policy), counter(bench));
        let [fewer, more] = [3200, 6400].map(|requests| {
            counted(&load(&server, requests).env("PRELOAD", &counter).run().expect_success())
        });
        report.imply(&work, (more - fewer) / 3200.0, before.median() / 1e6);
    }
}
