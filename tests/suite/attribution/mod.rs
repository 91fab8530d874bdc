//! Checks which variable each reference is given to against the linker's truth.
//!
//! With `--nocapture` the tests print the tables of `docs/moving-data.md`.

mod allocations;
mod doubt;
mod generate;
mod score;
mod tiers;
mod truth;

use std::path::Path;
use std::sync::Mutex;
use std::thread;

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
/// A long run prints its total as it goes.
fn measure_generated(seeds: impl Iterator<Item = u64> + Send) -> Score {
    println!("{}", Score::HEADING);
    let (seeds, total) = (Mutex::new(seeds), Mutex::new((Score::default(), 0)));
    let next = || seeds.lock().unwrap().next();
    let work = || {
        while let Some(seed) = next() {
            let (folder, command) = generate::compiled(seed);
            let score = measure(&folder, |program| Job::new(program).run());
            let (total, count) = &mut *total.lock().unwrap();
            if !score.wrong.is_empty() {
                score.print(&format!("seed {seed}: {command} in {}", folder.display()));
                score.print_faults();
            }
            (*total, *count) = (std::mem::take(total).add(score), *count + 1);
            if *count % generate::build_count() == 0 {
                total.print(&format!("{count} programs"));
            }
        }
    };
    // Most of the time goes to compilers, which use one core each.
    let cores = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| (0..cores).for_each(|_| _ = scope.spawn(work)));
    let (total, _) = total.into_inner().unwrap();
    total.print("generated");
    total.print_faults();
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

/// One test for each seed that has shown a silent fault.
macro_rules! regressions {
    ($($name:ident: $seed:literal,)*) => {$(
        #[test]
        fn $name() {
            measure_generated([$seed].into_iter()).assert(950);
        }
    )*};
}

regressions! {
    a_loop_that_counts_from_a_complemented_pointer: 700_017,
    a_loops_end_whose_operand_lies_below_the_image: 1_000_069,
    a_section_whose_alignment_the_linker_lowered: 1_000_210,
    an_arrays_end_in_the_constant_pool_that_starts_there: 1_000_245,
    a_stack_argument_whose_operand_lies_far_from_the_image: 1_000_416,
    such_an_operand_that_is_read_back_from_an_exposed_slot: 1_000_429,
    an_operand_that_lies_in_its_own_functions_code: 1_000_448,
    a_loop_with_more_versions_than_there_is_room_for: 3_000_076,
    a_variable_as_far_above_the_got_as_its_user_lies_below: 3_000_829,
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
