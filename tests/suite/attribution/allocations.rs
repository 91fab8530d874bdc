//! Fresh memory that is stored in a partition's variable is protected, or else warned of.

use polytope_tests::{Build, Job, Scratch, fixture, rewrite};

const POLICY: &str = "{version: 1, partitions: {vault: {data: token}}, \
    grants: [{code: make, partition: vault, rights: read-write}]}";

/// Whether `main` is denied the memory, and whether the rewrite warned of the call.
fn outcome(build: &str, flags: &str, call: &str) -> (bool, bool) {
    let scratch = Scratch::new("allocating");
    let (program, output) = (scratch.join("program"), scratch.join("output"));
    let call = format!("-DCALL={call}");
    let flags = Vec::from_iter(flags.split(' ').chain([&*call]));
    Build::named(build).compile(&[fixture("data/allocating.c")], &program, &flags);
    Job::new(&program).arg("peek").run().expect_success();
    let job = rewrite(&program, &scratch.write("policy.yaml", POLICY), &output);
    let said = job.args(["--backend", "pages"]).run().expect_success().stderr;
    Job::new(&output).run().expect_success();
    (Job::new(&output).arg("peek").run().denial().is_some(), said.contains("[unknown-callee]"))
}

const CALLS: [&str; 2] = ["allocate(1,size)", "wrapper(size)"];

#[test]
fn calls_through_the_got_are_followed() {
    for flags in ["-mcmodel=large -fPIC", "-mretpoline -fno-plt"] {
        for call in CALLS {
            assert_eq!(outcome("clang-lld", flags, call), (true, false), "{flags} {call}");
        }
    }
}

#[test]
fn a_call_that_cannot_be_followed_is_warned_of() {
    for (build, flags) in [
        ("gcc-O2", "-DTHROUGH_POINTER"),
        ("gcc-nopie", "-DTHROUGH_POINTER"),
        ("gcc-O2", "-fno-plt -mindirect-branch=thunk-inline -fcf-protection=none"),
        ("gcc-nopie", "-fno-plt -mindirect-branch=thunk -fcf-protection=none"),
    ] {
        for call in CALLS {
            assert_ne!(outcome(build, flags, call), (false, false), "{build} {flags} {call}");
        }
    }
}
