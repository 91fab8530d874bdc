//! The harness itself: a test can be no better than the means by which it runs.

use std::fs;

use polytope_tests::{Backend, End, Job, Scratch, root};

#[test]
fn jobs_behave_alike_on_both_backends() {
    for backend in Backend::selected() {
        let scratch = Scratch::new("harness");
        let job = Job::script(r#"cat; echo "$1 $NAME" >&2; echo kept >file; exit 3"#);
        let outcome =
            job.arg("a b").env("NAME", "c").input("in").in_folder(&scratch).run_on(backend);
        assert_eq!(
            (outcome.end, &*outcome.stdout, &*outcome.stderr),
            (End::Exit(3), "in", "a b c\n")
        );
        assert_eq!(fs::read_to_string(scratch.join("file")).unwrap(), "kept\n");

        let crash = Job::script("kill -SEGV $$").run_on(backend);
        assert_eq!((crash.end, crash.denial()), (End::Signal(libc::SIGSEGV), None));
        assert_eq!(Job::script("sleep 1000").hung_after(1).run_on(backend).end, End::Hung);
        assert_eq!(Job::new(scratch.join("absent")).run_on(backend).end, End::NotStarted);
    }
}

#[test]
fn the_keys_backend_runs_on_a_cpu_with_keys() {
    if Backend::selected().contains(&Backend::Keys) {
        Job::new("grep")
            .args(["-qw", "ospke", "/proc/cpuinfo"])
            .run_on(Backend::Keys)
            .expect_success();
    }
}

#[test]
fn downloads_are_tried_five_times() {
    let scratch = Scratch::new("retry");
    let with_success_at = |attempt: usize| {
        let tries = scratch.write("tries", "");
        let flaky = format!("printf . >>tries; [ $(wc -c <tries) = {attempt} ] || exit 7");
        let job = Job::new(root().join("tests/tools/retry")).args(["sh", "-c", &flaky]);
        let outcome = job.env("RETRY_PAUSE", "0").in_folder(&scratch).run();
        (outcome.end, fs::read(tries).unwrap().len())
    };
    assert_eq!(with_success_at(1), (End::Exit(0), 1));
    assert_eq!(with_success_at(5), (End::Exit(0), 5));
    assert_eq!(with_success_at(6), (End::Exit(7), 5));
}
