//! Each tier on a small program that needs it.

use std::fs;
use std::path::{Path, PathBuf};

use polytope_tests::{Backend, Build, End, Job, Scratch, fixture, protect, rewrite, rewriter};

fn compile(scratch: &Scratch, name: &str, build: &str, flags: &[&str]) -> PathBuf {
    let (source, program) = (fixture(&format!("data/{name}.c")), scratch.join(name));
    Build::named(build).compile(&[source], &program, flags);
    program
}

fn verify_strictly(output: &Path) -> Job {
    Job::new(rewriter()).args(["verify", "--strict"]).arg(output)
}

/// The tiers that the report gives to the references in the function `name`.
fn tiers_in(scratch: &Scratch, program: &Path, policy: &Path, name: &str) -> Vec<String> {
    let report = scratch.join("report.json");
    rewrite(program, policy, &scratch.join("reported"))
        .arg("--report")
        .arg(&report)
        .run()
        .expect_success();
    let report: serde_json::Value = serde_json::from_slice(&fs::read(report).unwrap()).unwrap();
    let references = report["references"].as_array().unwrap().iter();
    let own = references.filter(|it| it["at"].as_str().unwrap().split('+').next() == Some(name));
    own.map(|it| it["tier"].as_str().unwrap().to_owned()).collect()
}

/// The output behaves like the input, but for the access that an argument asks for.
fn expect_protected(program: &Path, policy: &Path, output: &Path, backend: Backend) {
    protect(program, policy, output, backend);
    Job::new(output).run_on(backend).expect_same(&Job::new(program).run());
    Job::new(program).arg("peek").run().expect_success();
    Job::new(output).arg("peek").run_on(backend).expect_denied();
}

const OFFSETS: &str = "{version: 1, partitions: {vault: {data: [table], code: ['in_*']}}}";

#[test]
fn any_offset_in_an_index_is_settled_at_run_time() {
    let builds = ["gcc-O2", "gcc-nopie", "clang-lld", "clang-nopie", "gcc-O0", "gcc-hardened"];
    for (build, length) in builds.into_iter().zip([40, 40, 7, 1000, 33, 64]) {
        let scratch = Scratch::new("offsets");
        let program = compile(&scratch, "offsets", build, &[&format!("-DLENGTH={length}")]);
        let (policy, output) = (scratch.write("policy.yaml", OFFSETS), scratch.join("output"));
        Backend::selected()
            .into_iter()
            .for_each(|it| expect_protected(&program, &policy, &output, it));
        assert_eq!(tiers_in(&scratch, &program, &policy, "in_read"), ["run-time"], "{build}");
    }
}

#[test]
fn a_tail_call_through_a_table_is_settled_at_run_time() {
    let scratch = Scratch::new("handlers");
    let source = "static int first(int x) { return x + 1; } static int second(int x) { return x - 7; }
        int (*before[40])(int) = {first}, (*table[40])(int) = {first, second}, (*after[40])(int) = {first};
        __attribute__((noinline)) int dispatch(long code) { return table[code - 40](7); }
        int main(int count, char **words) { return dispatch(count + 40); }";
    let policy = "{version: 1, partitions: {open: {data: [table], default: read}}}";
    let (source, policy) =
        (scratch.write("handlers.c", source), scratch.write("policy.yaml", policy));
    let (program, output) = (scratch.join("program"), scratch.join("output"));
    Build::named("clang-nopie").compile(&[source], &program, &[]);
    protect(&program, &policy, &output, Backend::Pages);
    Job::new(&output).run().expect_success();
    assert_eq!(tiers_in(&scratch, &program, &policy, "dispatch"), ["run-time"]);
}

#[test]
fn a_loop_tests_each_operand_once() {
    for build in ["gcc-O2", "gcc-nopie", "clang-lld", "clang-nopie"] {
        let scratch = Scratch::new("loops");
        let (program, output) = (compile(&scratch, "loops", build, &[]), scratch.join("output"));
        let original = Job::new(&program).run().expect_success();
        for data in ["table", "before, after"] {
            let policy = format!(
                "{{version: 1, partitions: {{open: {{data: [{data}], default: read-write}}}}}}"
            );
            let policy = scratch.write("policy.yaml", policy);
            protect(&program, &policy, &output, Backend::Pages);
            let moved = Job::new(&output).run().expect_success();
            assert_eq!(moved.stdout, original.stdout, "{build}, {data}");
            assert!(tiers_in(&scratch, &program, &policy, "shifted").contains(&"run-time".into()));
            // A turn may take two more jumps, which is less than one test.
            let [before, after] =
                [&original, &moved].map(|it| it.stderr.trim().parse::<u64>().unwrap());
            assert!(
                before > 400 && after < before + 3 * 400,
                "{build}, {data}: {before}, then {after}"
            );
        }
    }
}

#[test]
fn kept_relocations_are_exact() {
    for build in ["gcc-O2", "clang-nopie"] {
        let scratch = Scratch::new("kept");
        let program = compile(&scratch, "offsets", build, &["-DLENGTH=40", "-Wl,-q"]);
        let (policy, output) = (scratch.write("policy.yaml", OFFSETS), scratch.join("output"));
        expect_protected(&program, &policy, &output, Backend::Pages);
        assert_eq!(tiers_in(&scratch, &program, &policy, "in_read"), ["exact"], "{build}");
        assert!(tiers_in(&scratch, &program, &policy, "neighbours").is_empty(), "{build}");
    }
}

#[test]
fn references_after_tables_in_code_follow() {
    const POLICY: &str = "{version: 1, partitions: {vault: {data: [secret], code: ['in_*']}}}";
    for build in ["gcc-O2", "gcc-nopie", "clang-lld"] {
        let scratch = Scratch::new("tables");
        let program = compile(&scratch, "tables_in_text", build, &[]);
        let (policy, output) = (scratch.write("policy.yaml", POLICY), scratch.join("output"));
        expect_protected(&program, &policy, &output, Backend::Pages);
        let expected: [(&str, &[&str]); 5] = [
            ("in_cases", &["proved"; 2]),
            ("in_bytes", &["proved"; 2]),
            ("in_shorts", &["proved"; 2]),
            ("in_after_abort", &["proved"]),
            ("in_hidden", &["assumed"]),
        ];
        for (name, expected) in expected {
            // An address in the code that is indexed without a bound may be tested too.
            let mut tiers = tiers_in(&scratch, &program, &policy, name);
            tiers.retain(|it| it != "run-time");
            assert_eq!(tiers, expected, "{build} {name}");
        }
    }
}

#[test]
fn an_assumption_fails_strict_until_the_policy_answers() {
    const POLICY: &str = "version: 1\npartitions: {vault: {data: [secret], default: read}}\n";
    let scratch = Scratch::new("assumed");
    let program = compile(&scratch, "assumed", "gcc-O2", &["-fno-toplevel-reorder"]);
    let (policy, output) = (scratch.write("policy.yaml", POLICY), scratch.join("output"));
    let strict = |policy: &Path| {
        let check = Job::new(rewriter()).args(["check", "--strict", "--policy"]);
        check.arg(policy).arg(&program).run()
    };
    assert!(strict(&policy).end == End::Exit(1));
    let warned = rewrite(&program, &policy, &output).run().expect_success();
    assert!(warned.stderr.contains("not the end of `secret`"), "{warned}");
    assert!(!verify_strictly(&output).run().succeeded());
    assert_eq!(tiers_in(&scratch, &program, &policy, "remember"), ["assumed"]);

    let answer = warned.stderr.split('`').find(|it| it.starts_with("references: ")).unwrap();
    let policy = scratch.write("answered.yaml", format!("{POLICY}{answer}"));
    strict(&policy).expect_success();
    protect(&program, &policy, &output, Backend::Pages);
    verify_strictly(&output).run().expect_success();
    Job::new(&output).run().expect_same(&Job::new(&program).run());
    assert_eq!(tiers_in(&scratch, &program, &policy, "remember"), ["policy"]);
}
