//! The defences that are always on. Each route gets through in the original.

use polytope_tests::{Backend, End, Job, Outcome, Scratch};

use super::{compile, policy, protected};

const BOOKS: &str = "  books: {data: [ledger], code: ['other_*']}\n";

/// Tries `routes` in the original, and judges them under a policy with these `settings`.
fn check(routes: &[&str], settings: &str, judge: impl Fn(&Outcome) -> bool) {
    let scratch = Scratch::new("defences");
    let original = compile(&scratch, "defences.c");
    for backend in Backend::selected() {
        let program =
            protected(&scratch, &original, "program", &(policy(settings) + BOOKS), backend);
        for route in routes {
            assert_eq!(Job::new(&original).arg(route).run().stdout, "through\n", "{route}");
            let outcome = Job::new(&program).arg(route).run_on(backend);
            assert!(judge(&outcome), "{outcome}");
        }
    }
}

fn is_closed(outcome: &Outcome) -> bool {
    outcome.stdout == "closed\n"
}

#[test]
fn open_memory_holds_no_rights_and_no_heap_metadata() {
    check(&["replay", "jump_buffer", "heap_header"], "", |outcome| outcome.denial().is_some());
}

#[test]
fn the_runtimes_tables_and_the_got_are_read_only() {
    check(&["tables", "got"], "", |outcome| outcome.end == End::Signal(libc::SIGSEGV));
}

#[test]
fn freed_blocks_core_dumps_and_registers_hold_no_secret() {
    check(
        &["freed_block", "core_dump", "registers", "callees_registers"],
        "stack: private",
        is_closed,
    );
}

#[test]
fn core_dumps_and_registers_depend_on_the_policy() {
    check(&["core_dump", "registers"], "core_dumps: true", |outcome| outcome.stdout == "through\n");
}

#[test]
fn every_write_of_the_rights_is_checked() {
    if Backend::selected().contains(&Backend::Keys) {
        let scratch = Scratch::new("defences");
        let original = compile(&scratch, "defences.c");
        let program =
            protected(&scratch, &original, "program", &(policy("") + BOOKS), Backend::Keys);
        let run = |route| Job::new(&program).arg(route).run_on(Backend::Keys).stdout;
        assert_eq!([run("jump_to_bare_write"), run("jump_to_write")], ["through\n", "closed\n"]);
    }
}

/// The original has no gates to mislead, so this route cannot get through there.
#[test]
fn a_threads_open_data_leads_no_gate_into_a_partition() {
    let scratch = Scratch::new("defences");
    let original = compile(&scratch, "defences.c");
    for backend in Backend::selected() {
        for stack in ["stack: shared", "stack: private"] {
            let policy = policy(stack).replace("[key]", "[key, buffer]") + BOOKS;
            let program = protected(&scratch, &original, "program", &policy, backend);
            let outcome = Job::new(&program).arg("thread_data").run_on(backend);
            assert!(is_closed(&outcome), "{outcome}");
        }
    }
}
