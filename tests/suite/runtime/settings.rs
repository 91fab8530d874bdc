//! The settings that only the runtime acts on.

use polytope_tests::{Backend, Job, Scratch};

use super::{compile, policy, protected};

#[test]
fn freed_blocks_of_the_ordinary_heap_are_wiped() {
    let scratch = Scratch::new("wipe");
    let original = compile(&scratch, "settings.c");
    assert_eq!(Job::new(&original).arg("wipe").run().stdout, "1 1\n");
    for backend in Backend::selected() {
        let policy = policy("") + "wipe_freed: true\n";
        let program = protected(&scratch, &original, "wipe", &policy, backend);
        assert_eq!(Job::new(&program).arg("wipe").run_on(backend).stdout, "0 0\n");
    }
}

#[test]
fn a_locked_partition_stays_locked_and_names_the_limit() {
    let scratch = Scratch::new("locked");
    let original = compile(&scratch, "settings.c");
    assert_eq!(Job::new(&original).arg("lock").run().stdout, "00 00 00 ");
    for backend in Backend::selected() {
        let policy = policy("locked: true, stack: private");
        let program = protected(&scratch, &original, "locked", &policy, backend);
        assert_eq!(Job::new(&program).arg("lock").run_on(backend).stdout, "11 11 11 ");
        let outcome = Job::new(&program).arg("limit").run_on(backend);
        assert!(outcome.stdout == "1 0\n" && outcome.stderr.contains("LimitMEMLOCK"), "{outcome}");
    }
}

#[test]
fn named_arguments_and_variables_start_in_the_partition() {
    let scratch = Scratch::new("strings");
    let original = compile(&scratch, "settings.c");
    let job = |program| {
        let job = Job::new("env").args(["-i", "TOKEN=hidden4", "TOKENS=plain"]);
        move |peek: String| {
            job.clone().arg(peek).arg(&program).args([
                "strings",
                "hidden1",
                "--pin",
                "hidden2",
                "--key=hidden3",
            ])
        }
    };
    let unprotected = job(original.clone());
    let expected = unprotected("A=".into()).run();
    assert_eq!(expected.stderr, "listed: 1\n");
    for backend in Backend::selected() {
        let policy = policy("arguments: [2, --pin, '--key=*'], environment: [TOKEN]");
        let job = job(protected(&scratch, &original, "strings", &policy, backend));
        let outcome = job("A=".into()).run_on(backend);
        outcome.expect_same(&expected);
        assert_eq!(outcome.stderr, "listed: 0\n");
        for place in 0..4 {
            unprotected(format!("PEEK={place}")).run().expect_success();
            job(format!("PEEK={place}")).run_on(backend).expect_denied();
        }
    }
}
