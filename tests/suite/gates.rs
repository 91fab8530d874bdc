//! Code that is awkward to patch: functions without room for a jump, and stray writes of the rights.

use std::path::PathBuf;

use polytope_tests::{Backend, Build, End, Job, Scratch, fixture, protect, rewrite};

fn compile(scratch: &Scratch, source: &str, flags: &[&str]) -> PathBuf {
    let original = scratch.join("original");
    Build::named("gcc-O2").compile(&[fixture("gates").join(source)], &original, flags);
    original
}

fn policy(scratch: &Scratch, lockdown: bool) -> PathBuf {
    let partitions = "{vault: {data: [key], code: ['in_*']}}";
    scratch.write(
        "policy.yaml",
        format!("{{version: 1, lockdown: {lockdown}, partitions: {partitions}}}"),
    )
}

#[test]
fn functions_without_room_for_a_jump_are_entered_through_a_trap() {
    let scratch = Scratch::new("packed");
    let original = compile(&scratch, "packed.c", &["-falign-functions=1", "-fcf-protection=none"]);
    let (protected, report) = (scratch.join("protected"), scratch.join("report.json"));
    let expected = Job::new(&original).run().expect_success();
    Job::new(&original).arg("read").run().expect_success();
    for backend in Backend::selected() {
        let job = rewrite(&original, &policy(&scratch, false), &protected);
        job.args(["--backend", backend.name(), "--report"]).arg(&report).run().expect_success();
        assert!(std::fs::read_to_string(&report).unwrap().contains("no jump fits here"));
        Job::new(&protected).run_on(backend).expect_same(&expected);
        let outcome = Job::new(&protected).arg("read").run_on(backend);
        assert!(outcome.expect_denied().contains("by main") && outcome.stdout == expected.stdout);
    }
}

#[test]
fn lockdown_removes_stray_writes_of_the_rights() {
    let scratch = Scratch::new("strays");
    let original = compile(&scratch, "strays.c", &["-mno-red-zone"]);
    let protected = scratch.join("protected");

    let told = rewrite(&original, &policy(&scratch, false), &protected).run().expect_success();
    assert!(told.stderr.contains("WRPKRU"), "{told}");
    let open = Job::new(&protected).run_on(Backend::Keys).expect_success();
    assert_eq!(open.stdout, "42 1 2\nborrowed 2\n42\n");

    protect(&original, &policy(&scratch, true), &protected, Backend::Keys);
    let locked = Job::new(&protected).run_on(Backend::Keys);
    locked.expect_denied();
    assert_eq!(locked.stdout, "42 1 2\nborrowed 0\n");
}

#[test]
fn lockdown_refuses_the_writes_that_it_cannot_remove() {
    let scratch = Scratch::new("unremovable");
    let protected = scratch.join("protected");
    for kind in ["-DIMMEDIATE", "-DREAL"] {
        let original = compile(&scratch, "strays.c", &[kind]);
        let outcome = rewrite(&original, &policy(&scratch, true), &protected).run();
        assert!(outcome.end == End::Exit(1) && outcome.stderr.contains("unremovable"), "{outcome}");
        assert!(!protected.exists());
    }
}

#[test]
fn retpolines_are_indirect_branches() {
    let scratch = Scratch::new("retpolines");
    let (original, protected) = (scratch.join("original"), scratch.join("protected"));
    for (build, flags) in [
        ("gcc-O2", &["-mindirect-branch=thunk", "-mfunction-return=thunk"][..]),
        ("gcc-O2", &["-mindirect-branch=thunk-inline"]),
        ("clang-lld", &["-mretpoline"]),
    ] {
        Build::named(build).compile(&[fixture("cases/pointers.c")], &original, flags);
        for backend in Backend::selected() {
            protect(&original, &fixture("cases/pointers.yaml"), &protected, backend);
            Job::new(&protected).run_on(backend).expect_same(&Job::new(&original).run());
        }
        let checked = "{version: 1, partitions: {all: {rest: true, cfi: true}}}";
        let outcome = rewrite(&original, &scratch.write("cfi.yaml", checked), &protected).run();
        assert!(outcome.end == End::Exit(1) && outcome.stderr.contains("retpoline"), "{outcome}");
    }
}

#[test]
fn a_hand_written_context_switch_is_reported() {
    let scratch = Scratch::new("coroutine");
    let (original, protected) = (compile(&scratch, "coroutine.c", &[]), scratch.join("protected"));
    for (stack, status) in [("shared", 0), ("private", 1)] {
        let policy =
            format!("{{version: 1, partitions: {{v: {{code: in_yield, stack: {stack}}}}}}}");
        let outcome = rewrite(&original, &scratch.write("policy.yaml", policy), &protected).run();
        assert!(
            outcome.end == End::Exit(status) && outcome.stderr.contains("switch_to+"),
            "{outcome}"
        );
    }
}

#[test]
fn a_host_without_unwind_tables_finds_its_frame_in_the_debug_info() {
    let scratch = Scratch::new("debug-frame");
    let (original, protected) = (scratch.join("original"), scratch.join("protected"));
    for build in ["gcc-O2", "clang-lld"].map(Build::named) {
        let flags = ["-fno-asynchronous-unwind-tables", "-fno-unwind-tables"];
        build.compile(&[fixture("cases/inlined.c")], &original, &flags);
        Job::new(&original).arg("between-iterations").run().expect_success();
        for backend in Backend::selected() {
            protect(&original, &fixture("cases/inlined.yaml"), &protected, backend);
            Job::new(&protected).run_on(backend).expect_same(&Job::new(&original).run());
            Job::new(&protected).arg("between-iterations").run_on(backend).expect_denied();
        }
    }
}
