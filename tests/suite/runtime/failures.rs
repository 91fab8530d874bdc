//! When something is missing or misused, the program stops or stays protected.

use std::fs;
use std::mem::offset_of;

use object::{Object, ObjectSection};
use polytope_abi::module::Header;
use polytope_abi::{RUNTIME_SONAME, VERSION};
use polytope_tests::{Backend, End, Job, Outcome, Scratch, rewrite};

use super::{compile, compile_library, policy, protected};

#[track_caller]
fn expect_refusal(outcome: Outcome, cause: &str) {
    let has_stopped = outcome.end == End::Exit(127) && outcome.stdout.is_empty();
    assert!(has_stopped && outcome.stderr.contains(cause), "expected `{cause}`\n{outcome}");
}

#[test]
fn without_keys_the_keys_backend_refuses_and_auto_uses_pages() {
    if !Backend::selected().contains(&Backend::Keys) {
        return;
    }
    let scratch = Scratch::new("no-keys");
    let launcher = compile(&scratch, "launcher.c");
    for (original, mode, cause) in [
        (compile(&scratch, "failures.cc"), "block", "pkey_alloc is blocked"),
        (compile_library(&scratch, "plugin", &[]), "hoard", "keys that it needs are free"),
    ] {
        let run = |file| Job::new(&launcher).arg(mode).arg(file).run_on(Backend::Keys);
        let keys = protected(&scratch, &original, "vault", &policy(""), Backend::Keys);
        let auto = scratch.join("auto");
        rewrite(&original, &scratch.join("vault.yaml"), &auto).run().expect_success();
        run(&original).expect_success();
        expect_refusal(run(&keys), cause);
        run(&auto).expect_denied();
    }
}

#[test]
fn a_missing_or_wrong_runtime_stops_the_program() {
    let scratch = Scratch::new("wrong-runtime");
    let (launcher, program) = (compile(&scratch, "launcher.c"), compile(&scratch, "failures.cc"));
    let library = compile_library(&scratch, "plugin", &[]);
    let [program, library] = [(program, "program"), (library, "library")]
        .map(|(file, label)| protected(&scratch, &file, label, &policy(""), Backend::Pages));
    let load = |file| Job::new(&launcher).arg("load").arg(file);
    Job::new(&program).run().expect_denied();
    load(&library).run().expect_denied();

    let mut bytes = fs::read(&library).unwrap();
    let tables = object::File::parse(&*bytes)
        .unwrap()
        .section_by_name(".polytope.meta")
        .unwrap()
        .file_range();
    bytes[tables.unwrap().0 as usize + offset_of!(Header, version)] += 1;
    let newer = scratch.write("newer.so", bytes);
    expect_refusal(load(&newer).run(), &format!("needs version {} of the runtime", VERSION + 1));

    let other_release = compile_library(&scratch, "harmless", &["-Wl,-soname,libpolytope.so.0"]);
    let with_both = Job::new(&launcher).arg("load").args([&other_release, &library]);
    expect_refusal(with_both.run(), "cannot share a process");

    let runtime = scratch.join(RUNTIME_SONAME);
    fs::rename(&other_release, &runtime).unwrap();
    expect_refusal(Job::new(&program).run(), "polytope");
    expect_refusal(load(&library).run(), "is not the runtime that the program needs");
    fs::remove_file(runtime).unwrap();
    expect_refusal(Job::new(&program).run(), RUNTIME_SONAME);
}

#[test]
fn modules_that_disagree_cannot_share_a_process() {
    let scratch = Scratch::new("disagreement");
    let (launcher, original) =
        (compile(&scratch, "launcher.c"), compile_library(&scratch, "plugin", &[]));
    let first = protected(&scratch, &original, "first", &policy(""), Backend::Pages);
    let readable =
        protected(&scratch, &original, "readable", &policy("default: read"), Backend::Pages);
    let keys = protected(&scratch, &original, "keys", &policy(""), Backend::Keys);
    let audit = scratch.join("audit");
    rewrite(&original, &scratch.join("first.yaml"), &audit).arg("--audit").run().expect_success();
    for (second, cause) in
        [(readable, "different settings"), (keys, "already uses pages"), (audit, "audit builds")]
    {
        expect_refusal(Job::new(&launcher).arg("load").args([&first, &second]).run(), cause);
    }
}

#[test]
fn a_library_that_cannot_be_taken_over_is_refused() {
    let scratch = Scratch::new("untaken");
    let launcher = compile(&scratch, "launcher.c");
    let claim = "version: 1\npartitions:\n  vault: {libraries: [libplugin.so]}\n";
    let program = protected(&scratch, &launcher, "program", claim, Backend::Pages);
    let load = |flags| {
        Job::new(&program).arg("load").arg(compile_library(&scratch, "plugin", flags)).run()
    };
    expect_refusal(load(&["-nostartfiles"]), "without start files");
    expect_refusal(load(&["-Wl,-z,norelro"]), "-z relro");
    load(&[]).expect_denied();

    let claimant = protected(
        &scratch,
        &compile_library(&scratch, "harmless", &[]),
        "claimant",
        claim,
        Backend::Pages,
    );
    let too_late = Job::new(&launcher).arg("load").args([scratch.join("libplugin.so"), claimant]);
    expect_refusal(too_late.run(), "was in use before");
}

#[test]
fn no_limit_on_address_space_leaves_the_secret_open() {
    let scratch = Scratch::new("address-space");
    let original = compile(&scratch, "failures.cc");
    for backend in Backend::selected() {
        let program = protected(&scratch, &original, "program", &policy("stack: private"), backend);
        // From too little for the loader, in steps smaller than any of the runtime's mappings.
        let sweep = r#"for ((kib = 2048; kib <= 16384; kib += 128)); do
            (ulimit -v $kib; exec "$1") || true
        done"#;
        let outcome =
            Job::script(sweep).arg(&program).hung_after(900).run_on(backend).expect_success();
        assert_eq!(outcome.stdout, "");
        assert!(
            outcome.stderr.contains("error while loading")
                && outcome.stderr.contains("polytope: denied")
        );
    }
}

#[test]
fn a_full_heap_fails_as_the_original_does_and_misuse_aborts() {
    let scratch = Scratch::new("heap-failures");
    let original = compile(&scratch, "failures.cc");
    for backend in Backend::selected() {
        let program = protected(&scratch, &original, "program", &policy(""), backend);
        let run = |mode| Job::new(&program).arg(mode).run_on(backend);
        run("exhaust").expect_same(&Job::new(&original).arg("exhaust").run());
        Job::new(&program).args(["exhaust", "and-read"]).run_on(backend).expect_denied();
        for (mode, message) in [
            ("double-free", "polytope: double free"),
            ("stale-realloc", "polytope: double free"),
            ("inner-pointer", "invalid pointer"),
            ("overflow", "overflow in a partition's heap"),
            ("foreign-pointer", "free(): invalid pointer"),
        ] {
            let outcome = run(mode);
            assert!(
                outcome.end == End::Signal(libc::SIGABRT) && outcome.stderr.contains(message),
                "{outcome}"
            );
        }
    }
}

#[test]
fn the_rewrite_warns_of_an_own_filter_and_of_a_collector() {
    let scratch = Scratch::new("clashes");
    let policy = scratch.write("policy.yaml", policy(""));
    for (source, is_warned) in [("clashes.c", true), ("daemon.c", false)] {
        let job = rewrite(&compile(&scratch, source), &policy, &scratch.join("output"));
        let outcome = job.run().expect_success();
        for name in ["[own-filter]", "[conservative-collector]"] {
            assert_eq!(outcome.stderr.contains(name), is_warned, "{outcome}");
        }
    }
}
