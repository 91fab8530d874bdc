//! Checks which variable each reference is given to against the linker's truth.
//!
//! With `--nocapture` the tests print the tables of `docs/moving-data.md`.

mod doubt;
mod generate;
mod score;
mod tiers;
mod truth;

use std::path::Path;

use polytope_tests::{Job, root};

use self::score::{Score, measure};

const BUILDS: [[&str; 2]; 4] =
    [["gcc", "pie"], ["gcc", "nopie"], ["clang", "pie"], ["clang", "nopie"]];

/// Measures cached builds of Debian packages: (package, compiler, placement, optimisation).
/// `POLYTOPE_TEST_PACKAGE` picks those whose names contain it.
fn measure_packages<'a>(builds: impl IntoIterator<Item = [&'a str; 4]>) -> Score {
    println!("{}", Score::HEADING);
    let mut total = Score::default();
    let wanted = std::env::var("POLYTOPE_TEST_PACKAGE").unwrap_or_default();
    for build in builds.into_iter().filter(|it| it.join(" ").contains(&wanted)) {
        let job = Job::new(root().join("tests/attribution/build")).args(build).hung_after(3600);
        let exercise = root().join("tests/attribution/exercise");
        let run = |program: &Path| Job::new(&exercise).arg(build[0]).arg(program).run();
        let score = measure(Path::new(job.run().expect_success().stdout.trim_end()), run);
        score.print(&build.join(" "));
        score.print_faults();
        total = total.add(score);
    }
    total.print("all");
    total
}

/// Measures one generated program for each seed, going round the ways to build one.
fn measure_generated(seeds: impl Iterator<Item = u64>) -> Score {
    println!("{}", Score::HEADING);
    let mut total = Score::default();
    for seed in seeds {
        let (folder, command) = generate::compiled(seed);
        let score = measure(&folder, |program| Job::new(program).run());
        if !score.wrong.is_empty() {
            score.print(&format!("seed {seed}: {command} in {}", folder.display()));
            score.print_faults();
        }
        total = total.add(score);
    }
    total.print("generated");
    total
}

#[test]
fn memcached() {
    measure_packages([["memcached", "gcc", "nopie", "-O2"]]).assert(990);
}

fn measure_four_ways(packages: [&str; 3]) -> Score {
    let builds =
        |package| BUILDS.map(|[compiler, placement]| [package, compiler, placement, "-O2"]);
    measure_packages(packages.into_iter().flat_map(builds))
}

#[test]
#[ignore = "builds three programs four ways"]
fn real_programs() {
    measure_four_ways(["sqlite3", "nginx", "memcached"]).assert(995);
}

/// Keep these out of development, so that they show what another program can expect.
#[test]
#[ignore = "builds three programs four ways"]
fn held_out_programs() {
    measure_four_ways(["gawk", "gzip", "lua5.4"]).assert(995);
}

#[test]
fn generated_programs() {
    measure_generated((0..generate::build_count()).step_by(3)).assert(950);
}

/// An unrolled loop that counts its turns from the complement of a pointer.
#[test]
fn a_complemented_pointer() {
    measure_generated([700_017].into_iter()).assert(950);
}

/// `POLYTOPE_TEST_SEED` is the first seed, and `POLYTOPE_TEST_PROGRAMS` their number.
#[test]
#[ignore = "compiles each of four programs in every way"]
fn many_generated_programs() {
    let number = |name| std::env::var(name).ok().map(|it| it.parse::<u64>().expect("a number"));
    let first = number("POLYTOPE_TEST_SEED").unwrap_or(0);
    let count = number("POLYTOPE_TEST_PROGRAMS").unwrap_or(4 * generate::build_count());
    measure_generated(first..first + count).assert(950);
}
