//! What one round trip into a partition costs.

use std::path::Path;

use polytope_tests::crossings::{self, Route};
use polytope_tests::{Backend, Job};

use crate::Bench;
use crate::measure::{printed, race};
use crate::report::{Basis, Report, Table};
use crate::row::{Row, Target, verdict};

fn timer(bench: &Bench, program: &Path, arguments: &[&str]) -> Job {
    Job::new(program).args(arguments).env("LD_LIBRARY_PATH", &*bench.scratch)
}

pub fn keys(bench: &Bench, report: &mut Report) {
    let original = crossings::build(&bench.scratch);
    let time = format!("added time ({})", bench.keys);
    let mut table = Table::new(
        "One round trip on the keys backend",
        &["route", "`WRPKRU`", "target", "added instructions", "target", &time],
    );
    for (route, writes, instructions) in [
        (Route::HELPER, 0, 0),
        (Route::DIRECT, 2, 24),
        (Route::NESTED, 2, 24),
        (Route::POINTER, 2, 24),
        (Route::INLINED, 2, 24),
        (Route::LIBRARY, 2, 30),
        (Route::WITHIN, 2, 30),
        (Route::WITHIN_BY_POINTER, 2, 30),
        (Route::UNDECLARED, 2, 30),
        (Route::PRIVATE, 2, 80),
        (Route::PRIVATE_CALLING, 2, 80),
        (Route::PRIVATE_LIBRARY, 2, 80),
        (Route::PRIVATE_UNDECLARED, 2, 80),
    ] {
        let counts = crossings::count(&bench.scratch, &original, route);
        let protected = bench.protect(&original, &route.policy(), Backend::Keys);
        let jobs = [&original, &protected].map(|it| timer(bench, it, &[route.name, "200000"]));
        let [[before], [after]] = race(bench.budget(1.0), jobs, printed);
        table.add([
            route.title.to_owned(),
            counts.writes.to_string(),
            verdict(&writes.to_string(), counts.writes <= writes),
            counts.instructions.to_string(),
            verdict(&instructions.to_string(), counts.instructions <= instructions),
            format!("{:.1} ns", after.less(&before).median().max(0.0)),
        ]);
    }
    report.tables.push(table);
}

pub fn pages(bench: &Bench, report: &mut Report) {
    let original = crossings::build(&bench.scratch);
    let protected = bench.protect(&original, &Route::DIRECT.policy(), Backend::Pages);
    let in_microseconds = |job: &Job| printed(job).map(|nanoseconds: f64| nanoseconds / 1e3);
    for (size, arguments, target) in [
        ("one page", &["5000"][..], Target::Ratio(1.3)),
        ("16 MiB heap", &["200", "16"], Target::Absolute(10.0)),
    ] {
        let jobs = [(&original, "mprotect"), (&protected, "direct")]
            .map(|(program, route)| timer(bench, program, &[route]).args(arguments));
        let [[bare], [ours]] = race(bench.budget(4.0), jobs, in_microseconds);
        let what = format!("round trip, {size}, against two `mprotect`");
        report.rows.push(Row::new(&what, Basis::Pages, "µs", [&bare, &ours]).aiming_at(target));
    }
}
