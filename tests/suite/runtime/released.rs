//! Binaries that the first release protected run, and deny, with today's runtime.

use std::env;
use std::path::PathBuf;

use polytope_tests::case::Case;
use polytope_tests::{Build, End, Job, Scratch, cached, rewriter, root};

use super::{compile, policy};

const COMMIT: &str = "4c33a5b";

/// That release's tool: `POLYTOPE_RELEASED` if set, else a build of it.
fn released_tool() -> PathBuf {
    let build = r#"git -C "$1" archive "$2" | tar -x
        CARGO_PROFILE_DEV_OPT_LEVEL=0 "$3" build --locked --target-dir target -p polytope-rewrite
        mv target/debug/polytope-rewrite .; rm -r target"#;
    let job = Job::script(build).arg(root()).args([COMMIT, env!("CARGO")]).hung_after(3600);
    let built =
        || cached("released", COMMIT, |folder| _ = job.in_folder(folder).run().expect_success());
    env::var_os("POLYTOPE_RELEASED").map_or_else(|| built().join("polytope-rewrite"), PathBuf::from)
}

#[test]
#[ignore = "builds the first release"]
fn the_first_releases_cases_pass_with_this_runtime() {
    let (scratch, tool) = (Scratch::new("released"), released_tool());
    let unpack =
        Job::script(r#"git -C "$1" archive "$2" fixtures | tar -x"#).arg(root()).arg(COMMIT);
    unpack.in_folder(&scratch).run().expect_success();
    let cases = "cases/vault cases/heap cases/threads cases/signals cases/stacks cases/exceptions \
        cases/jumps cases/contexts cases/entries cases/branches cases/lifecycle cases/steering \
        runtime/allocators runtime/late_host runtime/mappings runtime/ways_in runtime/wide_arguments";
    for (folder, name) in cases.split_whitespace().filter_map(|case| case.split_once('/')) {
        let case = Case::load(&scratch.join("fixtures").join(folder), name).protected_by(&tool);
        case.check_in(&["gcc-O2", "gcc-nopie"].map(Build::named));
    }
}

#[test]
#[ignore = "builds the first release"]
fn the_first_releases_audit_builds_run_with_the_audit_runtime_preloaded() {
    let scratch = Scratch::new("released");
    let (program, log) = (scratch.join("audited"), scratch.join("log"));
    let job = Job::new(released_tool()).arg(compile(&scratch, "services.c")).arg("--audit");
    let job = job.arg("--policy").arg(scratch.write("policy.yaml", policy("")));
    job.arg("-o").arg(&program).run().expect_success();
    for options in [&[][..], &["--audit"]] {
        let job = Job::new(rewriter()).arg("runtime").args(options);
        job.arg("-o").arg(&*scratch).run().expect_success();
    }
    let job = Job::new(&program).arg("peek").env(polytope_abi::audit::LOG_VARIABLE, &log);
    let refused = job.run();
    assert!(refused.end == End::Exit(127) && refused.stderr.contains("LD_PRELOAD"), "{refused}");
    job.env("LD_PRELOAD", scratch.join(polytope_abi::AUDIT_RUNTIME_SONAME)).run().expect_success();
    assert!(std::fs::read_to_string(log).unwrap().contains("v1 denied 1 read vault"));
}
