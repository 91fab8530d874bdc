//! `polytope-rewrite suggest`, after a real audit.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use polytope_tests::{
    Backend, End, Job, Outcome, Scratch, fixture, policy_example, programs, protect, rewrite,
};
use serde_json::Value;

use super::{command, compile, expect_all};

/// One trip from a seed to an enforcing build.
struct Route {
    log: PathBuf,
    policy: PathBuf,
    /// What `suggest` printed.
    said: String,
    protected: PathBuf,
}

impl Route {
    fn take(
        folder: &Path,
        (program, seed): (&Path, &Path),
        backend: Backend,
        workload: impl Fn(&Path) -> Job,
    ) -> Self {
        let [audited, log, policy, protected] =
            ["audited", "log", "suggested.yaml", "protected"].map(|name| folder.join(name));
        let audit = rewrite(program, seed, &audited).args(["--audit", "--backend", backend.name()]);
        audit.run().expect_success();
        let expected = workload(program).run();
        workload(&audited).env("POLYTOPE_AUDIT_LOG", &log).run_on(backend).expect_same(&expected);
        let said = suggest(program, seed, &log, &policy).expect_success().stdout;
        protect(program, &policy, &protected, backend);
        workload(&protected).run_on(backend).expect_same(&expected);
        Self { log, policy, said, protected }
    }

    fn text(&self) -> String {
        fs::read_to_string(&self.policy).unwrap()
    }
}

fn suggest(program: &Path, seed: &Path, log: &Path, output: &Path) -> Outcome {
    let job = command("suggest", program).arg("--policy").arg(seed);
    job.arg("--log").arg(log).arg("-o").arg(output).run()
}

#[test]
fn it_finds_the_least_rights() {
    let (scratch, seed) = (Scratch::new("suggest"), fixture("advice/mailer.yaml"));
    for build in ["gcc-O0", "gcc-O2", "clang-lld"] {
        let program = compile(&scratch, build, &["advice/mailer.c"]);
        for backend in Backend::selected() {
            let folder = scratch.folder(&format!("{build}-{backend}"));
            let route = Route::take(&folder, (&program, &seed), backend, |it| Job::new(it));
            let text = route.text();
            assert!(text.starts_with(&fs::read_to_string(&seed).unwrap()), "{text}");
            expect_all(
                &text,
                &[
                    "{code: [change], partition: vault, rights: read-write}  # writes password through",
                    "{code: [log_in], partition: vault, rights: read}  # reads password through checksum",
                    "{code: [in_thread], partition: vault, rights: read}  # reads",
                    "{code: [in_child], partition: vault, rights: read}  # reads",
                    "{code: [send_it], partition: vault, rights: read}  # reads password through write",
                    "rights: read}  # main reads a block from make_reply through puts",
                    "add {code: [make_reply], partition: shared} to `allocations` instead",
                ],
            );
            expect_all(&route.said, &["with 7 additions", "`vault` to `idle` was never used"]);
            let attack = |program: &Path| Job::new(program).arg("through-helper");
            attack(&program).run().expect_success();
            attack(&route.protected).run_on(backend).expect_denied();

            let review = command("check", &program).arg("--policy").arg(&route.policy);
            let review = review.arg("--log").arg(&route.log).run().expect_success().stdout;
            expect_all(
                &review,
                &["read on vault: idle\n", "read on vault: in_child; used 1 time\n"],
            );

            let again = suggest(&program, &route.policy, &route.log, &route.policy);
            expect_all(&again.expect_success().stdout, &["with 0 additions"]);
            assert_eq!(route.text(), text);
        }
    }
}

#[test]
fn it_says_when_a_containers_content_stays_open() {
    let scratch = Scratch::new("suggest");
    let seed = "version: 1\npartitions: {vault: {data: ['wallet::*']}}\n";
    let rule = "{code: [\"wallet::open\"], partition: vault}";
    let attack = |program: &Path| Job::new(program).arg("content").run_on(Backend::Pages);
    for build in ["gcc-O0", "clang-lld"] {
        let program = compile(&scratch, build, &["advice/wallet.cc"]);
        let take = |round: &str, seed: &str| {
            let (folder, seed) =
                (scratch.folder(&format!("{build}-{round}")), scratch.write("seed", seed));
            Route::take(&folder, (&program, &seed), Backend::Pages, |it| Job::new(it))
        };
        let first = take("first", seed);
        expect_all(&first.said, &["what wallet::accounts points to may be unprotected", rule]);
        attack(&first.protected).expect_success();

        let second = take("second", &format!("{seed}allocations: [{rule}]\n"));
        assert!(!second.said.contains("note:"), "{}", second.said);
        attack(&second.protected).expect_denied();
    }
}

#[test]
fn it_tells_lambdas_apart_and_leaves_destructors_alone() {
    let scratch = Scratch::new("suggest");
    let seed = scratch.write("seed", "version: 1\npartitions: {vault: {data: [pin, label]}}\n");
    for build in ["gcc-O2", "clang-lld"] {
        let (program, folder) = (
            compile(&scratch, build, &["advice/lambdas.cc"]),
            scratch.folder(&format!("in-{build}")),
        );
        let route = Route::take(&folder, (&program, &seed), Backend::Pages, |it| Job::new(it));
        assert!(!route.said.contains('~') && !route.said.contains("note:"), "{}", route.said);
        let attack = |program: &Path| Job::new(program).arg("other-lambda");
        attack(&program).run().expect_success();
        attack(&route.protected).run_on(Backend::Pages).expect_denied();
    }
}

#[test]
fn it_completes_a_rust_programs_policy() {
    let scratch = Scratch::new("suggest");
    let program = compile(&scratch, "rustc-release", &["names/modules.rs"]);
    let seed =
        scratch.write("seed", "version: 1\npartitions: {vault: {data: modules::vault::KEY}}\n");
    let route = Route::take(&scratch, (&program, &seed), Backend::Pages, |it| Job::new(it));
    expect_all(
        &route.said,
        &["with 3 additions", "modules::vault::Signer::drop\"], partition: vault"],
    );
}

#[test]
fn it_refuses_a_log_of_another_build() {
    let (scratch, seed) = (Scratch::new("suggest"), fixture("advice/mailer.yaml"));
    let program = compile(&scratch, "gcc-O2", &["advice/mailer.c"]);
    let route = Route::take(&scratch, (&program, &seed), Backend::Pages, |it| Job::new(it));
    let (other, output) = (compile(&scratch, "gcc-O0", &["advice/mailer.c"]), scratch.join("new"));
    let refusal = suggest(&other, &seed, &route.log, &output);
    assert_eq!((refusal.end, output.exists()), (End::Exit(1), false));
    expect_all(&refusal.stderr, &["another program or build"]);
}

/// An example policy with only its data left.
fn seed_of(scratch: &Scratch, example: &str) -> PathBuf {
    let text = fs::read_to_string(policy_example(example)).unwrap();
    let lines = text.split_inclusive('\n').take_while(|line| !line.contains("code:"));
    scratch.write("seed.yaml", String::from_iter(lines))
}

/// Checks that the route's policy lets no code at the data that the example keeps from it.
fn expect_no_wider(program: &Path, route: &Route, example: &str) {
    let with_rights = |policy: &Path| {
        let job = command("check", program).arg("--json").arg("--policy").arg(policy);
        let report: Value = serde_json::from_str(&job.run().expect_success().stdout).unwrap();
        let partition = &report["partitions"][0];
        assert_eq!(partition["default"], "none");
        let grants = report["grants"].as_array().unwrap();
        let on_lines = |grant: &Value| !grant["lines"].as_array().unwrap().is_empty();
        assert!(!grants.iter().any(on_lines), "{}", route.text());
        let borrowers = &partition["unassigned_code"];
        let lists = [&partition["code"], &borrowers["functions"], &borrowers["imports"]];
        let lists = lists.into_iter().chain(grants.iter().map(|grant| &grant["code"]));
        BTreeSet::from_iter(lists.flat_map(|it| it.as_array().unwrap()).map(Value::to_string))
    };
    let (suggested, written) = (with_rights(&route.policy), with_rights(&policy_example(example)));
    let extra = Vec::from_iter(suggested.difference(&written));
    assert!(!suggested.is_empty() && extra.is_empty(), "{extra:?}\n{}", route.text());
    assert!(!route.text().contains("shared"), "{}", route.text());
}

#[test]
fn the_sqlite_shell_gets_no_more_than_its_example() {
    let (scratch, shell) = (Scratch::new("suggest-sqlite"), programs::sqlite_shell());
    let seed = seed_of(&scratch, "sqlite-shell.yaml");
    let route = Route::take(&scratch, (&shell, &seed), Backend::Pages, programs::sqlite_workload);
    expect_no_wider(&shell, &route, "sqlite-shell.yaml");
}

#[test]
fn memcached_gets_no_more_than_its_example() {
    let (scratch, server) = (Scratch::new("suggest-memcached"), programs::memcached());
    let seed = seed_of(&scratch, "memcached.yaml");
    let workload = |server: &Path| programs::memcached_workload(server, &scratch);
    let route = Route::take(&scratch, (&server, &seed), Backend::Keys, workload);
    expect_no_wider(&server, &route, "memcached.yaml");
}

#[test]
fn it_opens_no_secret_by_way_of_a_helper_or_a_wrapper() {
    let scratch = Scratch::new("suggest");
    let seed =
        scratch.write("seed", "version: 1\npartitions: {vault: {code: [set_master, set_label]}}\n");
    for build in ["gcc-O0", "gcc-O2", "clang-lld"] {
        let (program, folder) = (
            compile(&scratch, build, &["advice/ledger.c"]),
            scratch.folder(&format!("in-{build}")),
        );
        let route = Route::take(&folder, (&program, &seed), Backend::Pages, |it| Job::new(it));
        expect_all(
            &route.said,
            &[
                "with 3 additions",
                "{code: [measure], partition: vault, rights: read}  # reads a block from set_master through duplicate",
                "{code: [forget], partition: vault, rights: read-write}",
                "show_label can now reach all of `vault`, to use what set_label allocates",
            ],
        );
        for way in ["through-helper", "directly"] {
            Job::new(&program).arg(way).run().expect_success();
            Job::new(&route.protected).arg(way).run().expect_denied();
        }
    }
}

#[test]
fn it_lends_a_confined_library_its_buffers_and_check_says_what_is_left() {
    let scratch = Scratch::new("suggest");
    let (build, program) = (polytope_tests::Build::named("gcc-O2"), scratch.join("program"));
    build.compile_library(&[fixture("cases/loans.lib.c")], &scratch.join("libloans.so"), &[]);
    let folder = scratch.display();
    let flags = [&*format!("-L{folder}"), &format!("-Wl,-rpath,{folder}"), "-lloans"];
    build.compile(&[fixture("cases/loans.c")], &program, &flags);
    let seed = "version: 1\npartitions:\n  app: {rest: true, stack: private}\n  \
        parser: {libraries: [libloans.so], default: read-write}\n";
    let [audited, log, policy] = ["audited", "log", "policy.yaml"].map(|name| scratch.join(name));
    let seed = scratch.write("seed", seed);
    rewrite(&program, &seed, &audited).arg("--audit").run().expect_success();
    Job::new(&audited).env("POLYTOPE_AUDIT_LOG", &log).run().expect_success();
    let said = suggest(&program, &seed, &log, &policy).expect_success().stdout;
    expect_all(&said, &["loans: {to: [", "buffer: arg1->in, size: arg1->available, rights: read}"]);
    assert!(!said.contains("grants") && !said.contains("note:"), "{said}");
    // A prototype cannot show that this argument is a result, and no length.
    let text = fs::read_to_string(&policy).unwrap();
    fs::write(&policy, text.replace("size: arg2->0:4", "size: string")).unwrap();

    let protected = scratch.join("protected");
    protect(&program, &policy, &protected, Backend::Pages);
    Job::new(&protected).run().expect_same(&Job::new(&program).run());
    Job::new(&protected).arg("write").run().expect_denied();
    let review = command("check", &program).arg("--policy").arg(&policy).arg("--log").arg(&log);
    let review = review.run().expect_success().stdout;
    expect_all(
        &review,
        &["can write", "the ordinary heap", "borrows in", "parser_run", "estimated cost of"],
    );
    assert!(!review.contains("the program's stack"), "{review}");
}

#[test]
fn it_lends_only_the_members_that_are_buffers_and_only_once_they_are_set() {
    let scratch = Scratch::new("zlib-loans");
    let (program, output) = (scratch.join("packer"), scratch.join("output"));
    let build = polytope_tests::Build::named("gcc-O2");
    build.compile(&[fixture("advice/packer.c")], &program, &["-lz"]);
    let seed = "version: 1\npartitions:\n  app: {rest: true, stack: private}\n  \
        zlib: {libraries: [libz.so.1], default: read-write}\n";
    let (seed, log, policy) =
        (scratch.write("seed.yaml", seed), scratch.join("log"), scratch.join("policy.yaml"));
    rewrite(&program, &seed, &output).arg("--audit").run().expect_success();
    Job::new(&output).env(polytope_abi::audit::LOG_VARIABLE, &log).run().expect_success();
    suggest(&program, &seed, &log, &policy).expect_success();
    let text = fs::read_to_string(&policy).unwrap();
    assert!(text.contains("arg1->next_out") && !text.contains("opaque"), "{text}");
    protect(&program, &policy, &output, Backend::Pages);
    Job::new(&output).run().expect_same(&Job::new(&program).run());
}
