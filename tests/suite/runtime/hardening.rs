//! A hardened partition holds against outside code that has been taken over, and behaves as before.

use std::path::PathBuf;

use polytope_tests::Backend::{self, Keys};
use polytope_tests::case::Case;
use polytope_tests::{Build, Job, Scratch, fixture, rewriter};

use super::{compile, policy, protected};

const BOOKS: &str = "  books: {data: [ledger], code: ['other_*']}\n";

fn defended(cfi: bool, lockdown: bool) -> String {
    format!("{}{BOOKS}lockdown: {lockdown}\n", policy(&format!("stack: private, cfi: {cfi}")))
}

/// Each route gets through under the `weaker` policy, and not with every defence.
fn check(routes: &[&str], weaker: &str) {
    if Backend::selected().contains(&Keys) {
        let scratch = Scratch::new("takeover");
        let original = compile(&scratch, "takeover.c");
        let programs = [("weaker", weaker), ("hardened", &defended(true, true))]
            .map(|(label, policy)| protected(&scratch, &original, label, policy, Keys));
        for route in routes {
            let run = |it: &PathBuf| {
                Job::new(it).arg(route).hung_after(600).run_on(Keys).expect_success().stdout
            };
            assert_eq!(programs.each_ref().map(run), ["through\n", "closed\n"], "{route}");
        }
    }
}

#[test]
fn no_way_into_a_gate_gains_rights() {
    check(&["middle_of_gate", "return_stub", "forged_record"], &defended(false, true));
}

#[test]
fn a_call_resumes_once_and_on_its_own_thread() {
    check(&["other_thread"], &defended(false, true));
    // On a shared stack, the stub is all that remembers the rights.
    check(&["second_return"], &format!("{}{BOOKS}lockdown: true\n", policy("")));
}

#[test]
fn no_signal_frame_gains_rights_or_shows_registers() {
    let routes = [
        "edited_frame",
        "forged_sigreturn",
        "own_handler",
        "alternate_stack",
        "signal_before_check",
    ];
    check(&routes, &defended(true, false));
}

#[test]
fn the_kernels_own_frame_is_closed_from_linux_6_12_on() {
    if Backend::selected().contains(&Keys) {
        let release = Job::new("uname").arg("-r").run_on(Keys).stdout;
        let version =
            Vec::from_iter(release.split('.').take(2).map(|it| it.parse::<u32>().unwrap()));
        let scratch = Scratch::new("takeover");
        let original = compile(&scratch, "takeover.c");
        for (lockdown, is_closed) in [(false, false), (true, version >= vec![6, 12])] {
            let program =
                protected(&scratch, &original, "program", &defended(true, lockdown), Keys);
            let said = Job::new(program).arg("kernels_stack").run_on(Keys).stdout;
            assert_eq!(said, if is_closed { "closed\n" } else { "through\n" });
        }
    }
}

#[test]
fn only_an_exception_from_inside_unwinds_it() {
    let scratch = Scratch::new("unwound");
    let original = compile(&scratch, "unwound.cc");
    let grant = "grants: [{code: granted_throw, partition: books, rights: read-write}]\n";
    for backend in Backend::selected().into_iter().filter(|&it| it == Keys) {
        for cfi in [false, true] {
            let program =
                protected(&scratch, &original, "program", &(defended(cfi, true) + grant), backend);
            let [inside, outside] =
                ["inside", "outside"].map(|it| Job::new(&program).arg(it).run_on(backend));
            assert_eq!(inside.stdout, "8\n", "{inside}");
            assert_eq!(outside.stderr.contains("denied an exception"), cfi, "{outside}");
            assert_eq!(outside.stdout, if cfi { "" } else { "8\n" });
        }
    }
}

#[test]
fn signals_may_arrive_at_any_instruction() {
    let scratch = Scratch::new("interrupted");
    let original = compile(&scratch, "interrupted.c");
    let expected = Job::new(&original).args(["10", "100"]).run().expect_success().stdout;
    for backend in Backend::selected() {
        let is_quick = backend == Keys && backend.is_native();
        let pace = if is_quick { ["100000", "50"] } else { ["100", "20000"] };
        for (cfi, lockdown) in [(false, false), (false, true), (true, true)] {
            let program =
                protected(&scratch, &original, "program", &defended(cfi, lockdown), backend);
            let outcome = Job::new(program).args(pace).run_on(backend).expect_success();
            assert!(
                outcome.stdout == expected && !outcome.stderr.contains("hardened"),
                "{outcome}"
            );
        }
    }
}

#[test]
fn the_cases_hold_with_every_defence() {
    let cases = [
        ("cases", &["arguments", "conventions", "locals", "signals", "stacks"][..]),
        (
            "runtime",
            &[
                "private_contexts",
                "private_library",
                "signal_masks",
                "thread_stacks",
                "wide_arguments",
            ],
        ),
    ];
    for (folder, names) in cases {
        for name in names {
            Case::load(&fixture(folder), name)
                .with_every_defence()
                .check_in(&[Build::named("gcc-O2")]);
        }
    }
}

#[test]
fn check_says_what_stands_in_the_way() {
    let scratch = Scratch::new("obstacles");
    let original = compile(&scratch, "interrupted.c");
    let route = |policy: String| {
        let job = Job::new(rewriter()).arg("check").arg(&original).arg("--policy");
        let said = job.arg(scratch.write("policy.yaml", policy)).run().stdout;
        said.lines()
            .find(|it| it.contains("vault: its gates"))
            .map(str::to_owned)
            .unwrap_or_default()
    };
    assert_eq!(route(defended(true, true)), "");
    assert!(route(defended(false, true)).contains("cfi: true"));
    let grant = "grants: [{code: tick, partition: vault, rights: read}]\n";
    assert!(route(defended(true, true) + grant).contains("no grant"));
    let rule = "allocations: [{code: work, partition: vault}]\n";
    assert!(route(defended(true, true) + rule).contains("`allocations`"));
}
