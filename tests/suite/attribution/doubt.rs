//! What becomes of references that the evidence does not settle.

use std::path::PathBuf;

use polytope_tests::{Backend, Build, End, Job, Scratch, fixture, protect, rewrite};

fn compile(scratch: &Scratch, name: &str, build: &str) -> PathBuf {
    let (source, program) = (fixture(&format!("data/{name}.c")), scratch.join(name));
    Build::named(build).compile(&[source], &program, &["-fno-toplevel-reorder"]);
    program
}

#[test]
fn a_refusal_prints_the_override_that_settles_it() {
    const POLICY: &str = "version: 1\npartitions: {vault: {data: [secret], default: read}}\n";
    for build in ["gcc-O2", "gcc-nopie"] {
        let scratch = Scratch::new("undecided");
        let (program, output) = (compile(&scratch, "undecided", build), scratch.join("output"));
        let refusal = rewrite(&program, &scratch.write("policy.yaml", POLICY), &output).run();
        assert!(refusal.end == End::Exit(1) && !output.exists(), "{refusal}");
        assert!(refusal.stderr.contains("the end of `secret`"), "{refusal}");

        let original = Job::new(&program).run();
        let run_with = |variable: &str| {
            let mut lines = refusal.stderr.lines();
            let line = lines.find(|it| it.contains(&format!("means: \"{variable}\"")));
            let line = line.unwrap_or_else(|| panic!("{refusal}"));
            let policy = format!("{POLICY}references: [{}]", &line[line.find('{').unwrap()..]);
            protect(&program, &scratch.write("policy.yaml", policy), &output, Backend::Pages);
            Job::new(&output).run()
        };
        run_with("secret").expect_same(&original);
        assert!(run_with("neighbour").difference(&original).is_some(), "the choice matters");
    }
}

#[test]
fn an_indexed_access_is_settled_at_run_time() {
    let scratch = Scratch::new("folded");
    let (program, output) = (compile(&scratch, "folded", "gcc-nopie"), scratch.join("output"));
    let original = Job::new(&program).run();
    Job::new(&program).arg("peek").run().expect_success();
    for backend in Backend::selected() {
        for partitions in [
            "{b: {data: [neighbour], code: [later]}}",
            "{a: {data: [secret], code: [digit]}, b: {data: [neighbour], code: [later]}}",
            "{a: {data: [secret], code: [digit]}}",
        ] {
            let policy = format!("{{version: 1, partitions: {partitions}}}");
            protect(&program, &scratch.write("policy.yaml", policy), &output, backend);
            Job::new(&output).run_on(backend).expect_same(&original);
            Job::new(polytope_tests::rewriter()).arg("verify").arg(&output).run().expect_success();
        }
        Job::new(&output).arg("peek").run_on(backend).expect_denied();

        let policy = "{version: 1, partitions: {a: {data: [secret]}}}";
        protect(&program, &scratch.write("policy.yaml", policy), &output, backend);
        let outcome = Job::new(&output).run_on(backend);
        assert!(
            outcome.expect_denied().contains("secret+0x10 (partition a) by digit"),
            "{outcome}"
        );
    }
}
