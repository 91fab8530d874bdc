//! Checks which variable each reference is given to against the linker's truth.
//!
//! With `--nocapture` the tests print the tables of `docs/moving-data.md`.

mod doubt;
mod generate;
mod score;
mod truth;

use std::path::Path;

use fastrand::Rng;
use polytope_tests::{Job, Scratch, rewrite, rewriter, root};

use self::score::{Score, measure};

const BUILDS: [[&str; 2]; 4] =
    [["gcc", "pie"], ["gcc", "nopie"], ["clang", "pie"], ["clang", "nopie"]];

/// What it means if moving half of a program's arrays is refused for a site that is undecided.
#[derive(Clone, Copy, PartialEq)]
enum Doubt {
    Fails,
    /// Two arrays that each move alone can be too close to call when both move.
    IsAllowed,
}

/// Measures cached builds of Debian packages: (package, compiler, placement, optimisation).
fn measure_packages<'a>(builds: impl IntoIterator<Item = [&'a str; 4]>) -> Score {
    println!("{}", Score::HEADING);
    let mut total = Score::default();
    for build in builds {
        let job = Job::new(root().join("tests/attribution/build")).args(build).hung_after(3600);
        let score = measure(Path::new(job.run().expect_success().stdout.trim_end()));
        score.print(&build.join(" "));
        score.print_faults();
        total = total.add(score);
    }
    total.print("all");
    total
}

/// Measures one generated program for each seed, going round the ways to build one.
fn measure_generated(seeds: impl Iterator<Item = u64>, doubt: Doubt) -> Score {
    println!("{}", Score::HEADING);
    let mut total = Score::default();
    for seed in seeds {
        let (folder, command) = generate::compiled(seed);
        let score = measure(&folder);
        if !score.wrong.is_empty() || !score.refused.is_empty() {
            score.print(&format!("seed {seed}: {command} in {}", folder.display()));
            score.print_faults();
        }
        if score.wrong.is_empty() {
            expect_same_with_half_moved(&folder.join("program"), &score, seed, doubt);
        }
        total = total.add(score);
    }
    total.print("generated");
    total
}

/// Runs the program with a seeded half of the arrays that can move in a partition that is open to all.
fn expect_same_with_half_moved(program: &Path, score: &Score, seed: u64, doubt: Doubt) {
    let mut rng = Rng::with_seed(seed);
    let arrays = score.moved.iter().filter(|name| name.contains("array_") && rng.bool());
    let half = serde_json::json!({"default": "read-write", "data": Vec::from_iter(arrays)});
    let scratch = Scratch::new("moved");
    let policy = format!("{{version: 1, partitions: {{half: {half}}}}}");
    let output = scratch.join("output");
    let job = rewrite(program, &scratch.write("policy.yaml", policy), &output);
    let outcome = job.args(["--backend", "pages"]).run();
    if doubt == Doubt::IsAllowed && outcome.stderr.contains("cannot tell whether") {
        return assert!(!outcome.succeeded() && !output.exists(), "{outcome}");
    }
    outcome.expect_success();
    Job::new(&output).run().expect_same(&Job::new(program).run());
    Job::new(rewriter()).arg("verify").arg(&output).run().expect_success();
}

#[test]
fn memcached() {
    measure_packages([["memcached", "gcc", "nopie", "-O2"]]).assert(990);
}

#[test]
#[ignore = "builds three programs four ways"]
fn real_programs() {
    let builds =
        |package| BUILDS.map(|[compiler, placement]| [package, compiler, placement, "-O2"]);
    measure_packages(["sqlite3", "nginx", "memcached"].into_iter().flat_map(builds)).assert(995);
}

#[test]
fn generated_programs() {
    measure_generated((0..41).step_by(3), Doubt::Fails).assert(950);
}

/// Seeds with folded addresses, AVX pairs, unrolled loops and the large code model.
#[test]
fn hardest_generated_programs() {
    measure_generated([1, 8, 10, 20, 31, 35, 63, 71, 75].into_iter(), Doubt::Fails).assert(850);
}

#[test]
#[ignore = "compiles 164 programs"]
fn many_generated_programs() {
    let first = std::env::var("POLYTOPE_TEST_SEED").map_or(0, |it| it.parse().expect("a number"));
    measure_generated(first..first + 164, Doubt::IsAllowed).assert(950);
}
