//! What one round trip into a partition costs.

use std::path::Path;

use polytope_tests::crossings::{self, Route};
use polytope_tests::{Backend, Job};

use crate::Bench;
use crate::measure::{printed, race};
use crate::report::{Basis, Comparison, Report, Table, verdict};

fn timer(bench: &Bench, program: &Path, arguments: &[&str]) -> Job {
    Job::new(program).args(arguments).env("LD_LIBRARY_PATH", &*bench.scratch)
}

pub fn keys(bench: &Bench, report: &mut Report) {
    let original = crossings::build(&bench.scratch);
    let time = format!("added time ({})", bench.keys);
    let mut table = Table::new(
        "One round trip on the keys backend",
        &["route", "WRPKRU", "added instructions", "target", &time],
    );
    for (route, limit) in [
        (Route::HELPER, 0),
        (Route::DIRECT, 24),
        (Route::NESTED, 24),
        (Route::POINTER, 24),
        (Route::LIBRARY, 24),
        (Route::INLINED, 24),
        (Route::PRIVATE, 45),
        (Route::PRIVATE_LIBRARY, 45),
    ] {
        let counts = crossings::count(&bench.scratch, &original, route);
        let protected = bench.protect(&original, &route.policy(), Backend::Keys);
        let jobs = [&original, &protected].map(|it| timer(bench, it, &[route.name, "1000000"]));
        let [[before], [after]] = race(bench.rounds, jobs, printed);
        table.add([
            route.title.to_owned(),
            counts.writes.to_string(),
            counts.instructions.to_string(),
            verdict(&limit.to_string(), counts.instructions <= limit),
            format!("{:.1} ns", (after.median() - before.median()).max(0.0)),
        ]);
    }
    report.tables.push(table);
}

pub fn pages(bench: &Bench, report: &mut Report) {
    let original = crossings::build(&bench.scratch);
    let protected = bench.protect(&original, &Route::DIRECT.policy(), Backend::Pages);
    let jobs = [
        timer(bench, &original, &["mprotect", "50000"]),
        timer(bench, &protected, &["direct", "50000"]),
        timer(bench, &protected, &["direct", "5000", "16"]),
    ];
    let in_microseconds = |job: &Job| printed(job).map(|nanoseconds: f64| nanoseconds / 1e3);
    let [[bare], [small], [large]] = race(bench.rounds, jobs, in_microseconds);
    let what = "`pages` crossing, against two `mprotect` calls";
    report.compare(Comparison::new(what, Basis::Pages, "µs", &bare, &small).at_most(1.3));
    report.state("`pages` crossing with a 16 MiB heap", Basis::Pages, large.median(), "µs", 10.0);
}
