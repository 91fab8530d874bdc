//! What private stacks cost and leave behind.

use polytope_tests::{Backend, Job, Scratch};

use super::{compile, policy, protected};

/// Runs modes of the fixture, and compares the original's output and the protected program's.
fn check(policy: &str, modes: &[(&str, [&str; 2])]) {
    let scratch = Scratch::new("private-stacks");
    let original = compile(&scratch, "private_stacks.c");
    for backend in Backend::selected() {
        let program = protected(&scratch, &original, "program", policy, backend);
        for (mode, wanted) in modes {
            let outputs = [&original, &program]
                .map(|it| Job::new(it).arg(mode).run_on(backend).expect_success().stdout);
            assert_eq!(outputs, *wanted, "{mode} on {backend}");
        }
    }
}

#[test]
fn nothing_stays_in_registers_or_memory_and_locking_fits_the_limit() {
    let modes = [
        ("registers", ["11", "00"]),
        ("result", ["0"; 2]),
        ("abandon", ["0"; 2]),
        ("ended", ["0"; 2]),
        ("lock", ["0"; 2]),
    ];
    check(&policy("stack: private"), &modes);
}

#[test]
fn a_handler_sees_no_private_registers() {
    check(&policy("stack: private"), &[("signal", ["1", "1"])]);
    check(&(policy("stack: private") + "lockdown: true\n"), &[("signal", ["1", "0"])]);
}
