//! Checks which variable each reference is given to against the linker's truth.
//!
//! With `--nocapture` the tests print the tables of `docs/moving-data.md`.

pub mod generate;
mod score;
mod truth;

use std::path::Path;

use polytope_tests::{Job, Scratch, fixture, root};

use self::score::{Score, measure};

const BUILDS: [[&str; 2]; 4] =
    [["gcc", "pie"], ["gcc", "nopie"], ["clang", "pie"], ["clang", "nopie"]];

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

/// Measures one generated program for each seed, going round the compilers and levels.
fn measure_generated(seeds: std::ops::Range<u64>) -> Score {
    const COMPILE: &str = r#"$1 $2 $3 -g -fdata-sections -I "$5" -c program.c
        $1 $4 program.o -o program -Wl,-Map=link.map"#;
    let mut total = Score::default();
    for seed in seeds {
        let [compiler, placement] = BUILDS[seed as usize % 4];
        let level = ["-O2", "-O0", "-O3", "-Os"][seed as usize / 4 % 4];
        let flags = if placement == "pie" { ["-fPIE", "-pie"] } else { ["-fno-pie", "-no-pie"] };
        let scratch = Scratch::new("attribution");
        scratch.write("program.c", generate::program(seed, 40));
        let job = Job::script(COMPILE).args([compiler, level]).args(flags).arg(fixture("data"));
        job.in_folder(&scratch).run().expect_success();
        let score = measure(&scratch);
        if !score.wrong.is_empty() {
            score.print(&format!("seed {seed}: {compiler} {placement} {level}"));
            score.print_faults();
        }
        total = total.add(score);
    }
    println!("{}", Score::HEADING);
    total.print("generated");
    total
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
    measure_generated(0..16).assert(970);
}

#[test]
#[ignore = "compiles 256 programs"]
fn many_generated_programs() {
    measure_generated(1000..1256).assert(970);
}
