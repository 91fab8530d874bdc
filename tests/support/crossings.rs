//! One call by each route into a partition, for counting and timing what a crossing costs.

use std::path::{Path, PathBuf};

use crate::{Backend, Build, Job, Scratch, fixture};

/// A way of calling a function, under a policy.
#[derive(Clone, Copy)]
pub struct Route {
    /// Its description in reports.
    pub title: &'static str,
    /// Its name in `fixtures/benchmarks/crossings.c`.
    pub name: &'static str,
    partition: &'static str,
}

/// What one round trip adds to the original program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counts {
    /// All instructions.
    pub instructions: i64,
    /// Those that are `WRPKRU`.
    pub writes: i64,
}

const CODE: &str = "data: [key], code: ['in_*']";
const PRIVATE_CODE: &str = "data: [key], code: ['in_*'], stack: private";
const LIBRARY: &str = "libraries: [libstep.so]";
const PRIVATE_LIBRARY: &str = "libraries: [libstep.so], stack: private";

const fn route(title: &'static str, name: &'static str, partition: &'static str) -> Route {
    Route { title, name, partition }
}

#[allow(missing_docs)]
impl Route {
    pub const DIRECT: Self = route("direct call", "direct", CODE);
    pub const NESTED: Self = route("direct call that makes three more inside", "nested", CODE);
    pub const POINTER: Self = route("call through a pointer", "pointer", CODE);
    pub const INLINED: Self = route("inlined copy", "inlined", CODE);
    pub const LIBRARY: Self = route("call into a library", "library", LIBRARY);
    pub const UNDECLARED: Self = route("the same without a prototype", "undeclared", LIBRARY);
    pub const WITHIN: Self = route("the same with two calls inside, by its PLT", "within", LIBRARY);
    pub const WITHIN_BY_POINTER: Self =
        route("the same with a call inside, by pointer", "within_by_pointer", LIBRARY);
    pub const PRIVATE_CALLING: Self =
        route("the same, to a function that calls out", "calling", PRIVATE_CODE);
    pub const PRIVATE_UNDECLARED: Self =
        route("the same without a prototype", "undeclared", PRIVATE_LIBRARY);
    pub const PRIVATE: Self = route("direct call, private stack", "direct", PRIVATE_CODE);
    pub const PRIVATE_LIBRARY: Self =
        route("call into a library, private stack", "library", PRIVATE_LIBRARY);
    pub const HELPER: Self = route("call that changes no rights", "helper", CODE);

    /// The policy's text.
    pub fn policy(self) -> String {
        format!("version: 1\npartitions:\n  vault: {{{}}}\n", self.partition)
    }
}

/// Builds the program in `scratch`, where protected copies must stay too.
pub fn build(scratch: &Scratch) -> PathBuf {
    let (build, program) = (Build::named("gcc-O2"), scratch.join("crossings"));
    build.compile_library(&[fixture("benchmarks/step.c")], &scratch.join("libstep.so"), &[]);
    let flags = [&format!("-L{}", scratch.display()), "-lstep", "-Wl,-rpath,$ORIGIN"];
    build.compile(&[fixture("benchmarks/crossings.c")], &program, &flags);
    program
}

/// Single-steps the real gates of the keys backend. The counts are exact, under emulation too.
pub fn count(scratch: &Scratch, original: &Path, route: Route) -> Counts {
    let protected = scratch.join("counted");
    let policy = scratch.write("counted.yaml", route.policy());
    crate::protect(original, &policy, &protected, Backend::Keys);
    let [before, after] = [original, &protected].map(|program| {
        let job = Job::new(program).args([route.name, "count"]);
        let output = job.run_on(Backend::Keys).expect_success().stdout;
        output.split_whitespace().map(|number| number.parse().unwrap()).collect::<Vec<i64>>()
    });
    Counts { instructions: after[0] - before[0], writes: after[1] - before[1] }
}
