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

#[test]
fn a_source_breakpoint_hits_in_a_copy_and_harms_no_jump() {
    let source = "int key, puts(const char *);
        static inline __attribute__((always_inline)) int in_next(void) {
            return ++*(volatile int *)&key;
        }
        __attribute__((noinline)) int host(void) {
            int first = in_next();
            puts(\"between\");
            return first + in_next();
        }
        __attribute__((noinline)) int in_taken(int n) {
            n += key;
            puts(\"taken\");
            return n;
        }
        int (*volatile pointer)(int) = in_taken;
        int main(void) { return host() + pointer(1) - 6; }";
    let scratch = Scratch::new("breakpoints");
    let (original, protected) = (scratch.join("original"), scratch.join("protected"));
    let policy = "{version: 1, partitions: {vault: {data: key, code: 'in_*'}}}";
    let (source, policy) = (scratch.write("lines.c", source), scratch.write("policy.yaml", policy));
    let commands = ["tbreak lines.c:7", "tbreak lines.c:11", "run", "continue", "continue"];
    let gdb = Job::new("gdb").args(["-nx", "-batch", "-iex", "set debug-file-directory /none"]);
    let gdb = gdb.args(commands.into_iter().flat_map(|command| ["-ex", command])).arg(&protected);
    for (build, flags) in [("gcc-O2", &[][..]), ("gcc-O0", &["-gz"]), ("clang-lld", &[])] {
        Build::named(build).compile(std::slice::from_ref(&source), &original, flags);
        protect(&original, &policy, &protected, Backend::Pages);
        let outcome = gdb.clone().hung_after(600).run().expect_success();
        for expected in ["lines.c:7\n", "lines.c:11\n", "exited normally"] {
            assert!(outcome.stdout.contains(expected), "no `{expected}`\n{outcome}");
        }
    }
}
