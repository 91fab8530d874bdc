//! How long `learn` takes, against its workload's own time.

use std::process::Command;

use polytope_tests::{Build, fixture, programs, rewriter};

use crate::Bench;
use crate::measure::usage;
use crate::report::{Basis, Report};
use crate::row::{Row, Target};
use crate::samples::Samples;

/// `learn` may take this many times its workload's time, and [`SLACK`] seconds more.
const FACTOR: f64 = 10.0;
const SLACK: f64 = 30.0;

pub fn speed(bench: &Bench, report: &mut Report) {
    let folder = bench.scratch.folder("learning");
    let warden = folder.join("warden");
    Build::named("gcc-O2").compile(&[fixture("secrets/warden.c")], &warden, &[]);
    bench.scratch.write("learning/password", "correct-horse-battery-staple\n");
    let requests = (3e6 * bench.pace) as u64;
    let flood = |line| format!("yes '{line}' | head -{requests} | \"$0\" file >/dev/null");
    let (notes, logins) = (flood("NOTE an ordinary string"), flood("AUTH a wrong password"));
    let session = fixture("studies/memcached-session").display().to_string();
    for (what, program, workload) in [
        ("learn, memcached's session", programs::memcached(), vec![&*session]),
        ("learn, a flood of small requests", warden.clone(), vec!["sh", "-c", &notes]),
        ("learn, a flood that uses the secret", warden, vec!["sh", "-c", &logins]),
    ] {
        let seconds = |command: &mut Command| usage(command.current_dir(&folder))[1] / 1e3;
        let round = |_| {
            let own = seconds(Command::new(workload[0]).args(&workload[1..]).arg(&program));
            let mut learn = Command::new(rewriter());
            learn.arg("learn").arg(&program).args([
                "--secret",
                "password",
                "-o",
                "learnt.yaml",
                "--",
            ]);
            (own, seconds(learn.args(&workload).arg("{}")))
        };
        let (own, ours): (Vec<f64>, Vec<f64>) = (0..6).map(round).unzip();
        let (own, ours) = (Samples(own), Samples(ours));
        let row = Row::new(what, Basis::Native, "s", [&own, &ours]);
        report.rows.push(row.aiming_at(Target::Absolute(FACTOR * own.median() + SLACK)));
    }
}
