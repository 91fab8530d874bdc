//! `polytope-rewrite check`.

use std::fs;
use std::path::Path;

use polytope_tests::{Backend, Build, End, Job, Scratch, fixture, rewrite};
use serde_json::{Value, json};

use super::{command, compile, expect_all};

fn check(program: &Path, policy: &Path) -> Job {
    command("check", program).arg("--policy").arg(policy)
}

/// The picture's texts, one a line, as an XML parser reads them.
fn texts(svg: &Path) -> String {
    let script = "import sys, xml.etree.ElementTree as xml
print(*xml.parse(sys.argv[1]).getroot().itertext(), sep='\\n')";
    Job::new("python3.11").args(["-c", script]).arg(svg).run().expect_success().stdout
}

#[test]
fn it_shows_what_moves_crosses_and_borrows_and_writes_nothing() {
    let scratch = Scratch::new("check");
    let program = compile(&scratch, "gcc-O2", &["cases/rights.c"]);
    let job = check(&program, &fixture("cases/rights.yaml")).in_folder(&scratch);
    expect_all(
        &job.run().expect_success().stdout,
        &[
            "partition config (default read, heap private, stack shared)",
            "key (4 bytes)",
            "can run with its rights: attempting, helper, peek, poke;",
            "read on vault: inspect",
            "vault -> books: record: 1 call in pay",
        ],
    );
    assert_eq!(fs::read_dir(&*scratch).unwrap().count(), 1);
}

#[test]
fn it_warns_of_code_without_rights() {
    let scratch = Scratch::new("check");
    let program = compile(&scratch, "gcc-O2", &["tutorial/tokens.c"]);
    let seed = check(&program, &fixture("tutorial/seed.yaml"));
    expect_all(
        &seed.run().expect_success().stderr,
        &["tokens.c:21: load_key writes master_key", "tokens.c:26: rotate_key writes master_key"],
    );
    assert_eq!(seed.arg("--strict").run().end, End::Exit(1));

    // Only `main` calls the two, so they never run without its rights.
    let policy = "{version: 1, partitions: {vault: {data: master_key, code: main}}}";
    let whole = check(&program, &scratch.write("whole.yaml", policy)).arg("--strict");
    assert_eq!(whole.run().expect_success().stderr, "");
}

#[test]
fn it_shows_the_calls_into_a_library() {
    let scratch = Scratch::new("check");
    let policy = "{version: 1, partitions: {app: {rest: true}, step: {libraries: libstep.so}}}";
    let policy = scratch.write("policy.yaml", policy);
    let source = scratch.write("main.c", "int step(void);\nint main(void) { return !step(); }\n");
    let library = scratch.write("step.c", "int step(void) { return 1; }\n");
    for build in ["gcc-O2", "gcc-hardened"].map(Build::named) {
        build.compile_library(std::slice::from_ref(&library), &scratch.join("libstep.so"), &[]);
        let flags = [&format!("-L{}", scratch.display()), "-lstep", "-Wl,-rpath,$ORIGIN"];
        build.compile(std::slice::from_ref(&source), &scratch.join("app"), &flags);
        let shown = check(&scratch.join("app"), &policy).run().expect_success().stdout;
        expect_all(&shown, &["app -> step: step: 1 call in main"]);
    }
}

#[test]
fn it_warns_of_a_library_with_its_own_cxx_runtime() {
    let scratch = Scratch::new("check");
    let (build, program) = (Build::named("gcc-static-cxx"), scratch.join("app"));
    let library = scratch.join("libcxx_library.so");
    build.compile_library(&[fixture("cases/cxx_library.lib.cc")], &library, &[]);
    let flags = [&format!("-L{}", scratch.display()), "-lcxx_library", "-Wl,-rpath,$ORIGIN"];
    build.compile(&[fixture("cases/cxx_library.cc")], &program, &flags);
    let policy = fixture("cases/cxx_library.yaml");
    let warned = check(&program, &policy).run().expect_success().stderr;
    expect_all(&warned, &["libcxx_library.so has the C++ library linked in", "`heap: shared`"]);

    let shared = fs::read_to_string(policy).unwrap().replace("so]", "so], heap: shared");
    let output = scratch.join("protected");
    let rewritten = rewrite(&program, &scratch.write("policy.yaml", shared), &output).run();
    assert_eq!(rewritten.expect_success().stderr, "");
    Job::new(output).run().expect_same(&Job::new(program).run());
}

#[test]
fn it_draws_the_policy_with_an_audits_counts() {
    let scratch = Scratch::new("check");
    let (policy, log) = (fixture("cases/vault.yaml"), scratch.join("log"));
    let program = scratch.join("<b>&amp;\"");
    fs::rename(compile(&scratch, "gcc-O2", &["cases/vault.c"]), &program).unwrap();
    let audited = scratch.join("audited");
    let audit = rewrite(&program, &policy, &audited).args(["--audit", "--backend", "pages"]);
    audit.run().expect_success();
    Job::new(audited).env("POLYTOPE_AUDIT_LOG", &log).run_on(Backend::Pages).expect_success();

    let svg = scratch.join("picture.svg");
    let job = check(&program, &policy).arg("--log").arg(log).arg("--svg").arg(&svg).arg("--json");
    let report: Value = serde_json::from_str(&job.run().expect_success().stdout).unwrap();
    let mut crossings = report["crossings"].as_array().unwrap().iter();
    assert_eq!(crossings.find(|it| it["callee"] == "sign").unwrap()["count"], json!(3));
    expect_all(
        &texts(&svg),
        &["<b>&amp;\" under vault.yaml", "\nvault\n", "sign, open_s", "4 calls"],
    );
    assert!(!fs::read_to_string(svg).unwrap().contains("href"), "it needs another file");
}

#[test]
fn it_warns_of_what_only_seems_closed_unless_that_is_accepted() {
    let scratch = Scratch::new("check");
    let (source, program) = (polytope_tests::fixture("advice/ledger.c"), scratch.join("ledger"));
    let flags = ["-Wl,--no-as-needed", "-lcrypto"];
    polytope_tests::Build::named("gcc-O2").compile(&[source], &program, &flags);
    let users = "grants: [{code: [open_ledger, enter], partition: vault, rights: read-write}]";
    for (policy, words, name) in [
        (format!("{{vault: {{data: [ledger]}}}}\n{users}"), "what enter stores there may be unprotected", "open-pointee"),
        ("{vault: {data: [motto], code: [main]}}".to_owned(), "what it points to at the start", "open-pointee"),
        (
            "{vault: {code: [set_master]}}\ngrants: [{code: [duplicate], partition: vault, rights: read}]".to_owned(),
            "duplicate works on whatever its callers pass (echo, enter, measure",
            "helper-grant",
        ),
        ("{tls: {libraries: [libcrypto.so.3], heap: shared}}".to_owned(), "keeps keys in what it allocates", "shared-key-heap"),
    ] {
        let policy = format!("version: 1\npartitions: {policy}\n");
        let path = scratch.write("policy.yaml", &policy);
        let check = || command("check", &program).arg("--strict").arg("--policy").arg(&path).run();
        let (warned, tag) = (check(), format!("[{name}]"));
        assert!(!warned.succeeded(), "{warned}");
        expect_all(&warned.stderr, &[words, &tag]);
        if name != "helper-grant" {
            let rewritten = polytope_tests::rewrite(&program, &path, &scratch.join("output")).run();
            expect_all(&rewritten.expect_success().stderr, &[&tag]);
        }

        let accept = format!("accept: [{{warning: {name}, reason: it is harmless}}]\n");
        scratch.write("policy.yaml", policy + &accept);
        expect_all(&check().expect_success().stdout, &["accepted warnings", "it is harmless"]);
    }
    let closed = scratch.write(
        "policy.yaml",
        "version: 1\npartitions: {vault: {data: [ledger], code: [open_ledger, enter]}}\n",
    );
    command("check", &program).arg("--strict").arg("--policy").arg(closed).run().expect_success();
}
