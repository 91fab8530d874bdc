//! gdb on a protected program.

use std::fs;

use polytope_tests::{Backend, Build, Job, Scratch, fixture, protect};

#[test]
fn gdb_sees_through_gates_and_finds_moved_variables() {
    let scratch = Scratch::new("gdb");
    let (original, protected) = (scratch.join("original"), scratch.join("protected"));
    let commands = ["break sign_count", "run", "backtrace", "print key", "print session"];
    let commands = commands.into_iter().chain(["info symbol &nonce", "delete", "continue"]);
    // libc's debug info is large, and gdb would read it at every start.
    let gdb = Job::new("gdb").args(["-nx", "-batch", "-iex", "set debug-file-directory /none"]);
    let gdb = gdb.args(commands.flat_map(|command| ["-ex", command])).arg(&protected);
    for (build, stack) in [("gcc-O2", "shared"), ("clang-lld", "private")] {
        Build::named(build).compile(&[fixture("cases/vault.c")], &original, &[]);
        let policy = fs::read_to_string(fixture("cases/vault.yaml")).unwrap();
        let policy = scratch.write("policy.yaml", format!("{policy}    stack: {stack}\n"));
        for backend in Backend::selected() {
            protect(&original, &policy, &protected, backend);
            let outcome = gdb.clone().hung_after(600).run_on(backend).expect_success();
            let frames = Vec::from_iter(outcome.stdout.lines().filter(|it| it.starts_with('#')));
            assert!(
                matches!(frames[..], [first, second, _, .., last] if first.contains(" sign_count ")
                    && second.contains(" sign (text=") && last.contains(" main (")),
                "{outcome}"
            );
            for expected in [
                "$1 = \"initialised secret",
                "\"first:initialised secret\"",
                "nonce in section .polytope.",
                "exited normally",
            ] {
                assert!(outcome.stdout.contains(expected), "no `{expected}`\n{outcome}");
            }
        }
    }
}
