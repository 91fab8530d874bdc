//! Code that is awkward to patch: functions without room for a jump, and stray writes of the rights.

use std::path::PathBuf;

use polytope_tests::{Backend, Build, End, Job, Scratch, fixture, protect, rewrite};

fn compile(scratch: &Scratch, source: &str, flags: &[&str]) -> PathBuf {
    let original = scratch.join("original");
    Build::named("gcc-O2").compile(&[fixture("gates").join(source)], &original, flags);
    original
}

fn policy(scratch: &Scratch, lockdown: bool) -> PathBuf {
    let partitions = "{vault: {data: [key], code: ['in_*']}}";
    scratch.write(
        "policy.yaml",
        format!("{{version: 1, lockdown: {lockdown}, partitions: {partitions}}}"),
    )
}

#[test]
fn functions_without_room_for_a_jump_are_entered_through_a_trap() {
    let scratch = Scratch::new("packed");
    let original = compile(&scratch, "packed.c", &["-falign-functions=1", "-fcf-protection=none"]);
    let (protected, report) = (scratch.join("protected"), scratch.join("report.json"));
    let expected = Job::new(&original).run().expect_success();
    Job::new(&original).arg("read").run().expect_success();
    for backend in Backend::selected() {
        let job = rewrite(&original, &policy(&scratch, false), &protected);
        job.args(["--backend", backend.name(), "--report"]).arg(&report).run().expect_success();
        assert!(std::fs::read_to_string(&report).unwrap().contains("no jump fits here"));
        Job::new(&protected).run_on(backend).expect_same(&expected);
        let outcome = Job::new(&protected).arg("read").run_on(backend);
        assert!(outcome.expect_denied().contains("by main") && outcome.stdout == expected.stdout);
    }
}

#[test]
fn lockdown_removes_stray_writes_of_the_rights() {
    let scratch = Scratch::new("strays");
    let original = compile(&scratch, "strays.c", &["-mno-red-zone"]);
    let protected = scratch.join("protected");

    let told = rewrite(&original, &policy(&scratch, false), &protected).run().expect_success();
    assert!(told.stderr.contains("WRPKRU"), "{told}");
    let open = Job::new(&protected).run_on(Backend::Keys).expect_success();
    assert_eq!(open.stdout, "42 1 2\nborrowed 2\n42\n");

    protect(&original, &policy(&scratch, true), &protected, Backend::Keys);
    let locked = Job::new(&protected).run_on(Backend::Keys);
    locked.expect_denied();
    assert_eq!(locked.stdout, "42 1 2\nborrowed 0\n");
}

#[test]
fn lockdown_refuses_the_writes_that_it_cannot_remove() {
    let scratch = Scratch::new("unremovable");
    let protected = scratch.join("protected");
    for kind in ["-DIMMEDIATE", "-DREAL"] {
        let original = compile(&scratch, "strays.c", &[kind]);
        let outcome = rewrite(&original, &policy(&scratch, true), &protected).run();
        assert!(outcome.end == End::Exit(1) && outcome.stderr.contains("unremovable"), "{outcome}");
        assert!(!protected.exists());
    }
}

#[test]
fn retpolines_are_indirect_branches() {
    let scratch = Scratch::new("retpolines");
    let (original, protected) = (scratch.join("original"), scratch.join("protected"));
    for (build, flags) in [
        ("gcc-O2", &["-mindirect-branch=thunk", "-mfunction-return=thunk"][..]),
        ("gcc-O2", &["-mindirect-branch=thunk-inline"]),
        ("clang-lld", &["-mretpoline"]),
    ] {
        Build::named(build).compile(&[fixture("cases/pointers.c")], &original, flags);
        for backend in Backend::selected() {
            protect(&original, &fixture("cases/pointers.yaml"), &protected, backend);
            Job::new(&protected).run_on(backend).expect_same(&Job::new(&original).run());
        }
        let checked = "{version: 1, partitions: {all: {rest: true, cfi: true}}}";
        let outcome = rewrite(&original, &scratch.write("cfi.yaml", checked), &protected).run();
        assert!(outcome.end == End::Exit(1) && outcome.stderr.contains("retpoline"), "{outcome}");
    }
}

#[test]
fn a_hand_written_context_switch_is_reported() {
    let scratch = Scratch::new("coroutine");
    let (original, protected) = (compile(&scratch, "coroutine.c", &[]), scratch.join("protected"));
    for (stack, status) in [("shared", 0), ("private", 1)] {
        let policy =
            format!("{{version: 1, partitions: {{v: {{code: in_yield, stack: {stack}}}}}}}");
        let outcome = rewrite(&original, &scratch.write("policy.yaml", policy), &protected).run();
        assert!(
            outcome.end == End::Exit(status) && outcome.stderr.contains("switch_to+"),
            "{outcome}"
        );
    }
}

#[test]
fn a_switch_that_cannot_be_followed_is_refused_in_code_with_rights() {
    let scratch = Scratch::new("inline-switch");
    let source = r#"int key, puts(const char *);
        __attribute__((noipa)) void yield(void **to) {
            puts("leaving");
            __asm__ volatile("mov (%0), %%rsp; ret" : : "D"(to));
        }
        __attribute__((noipa)) void in_work(void **to) { yield(to), key++; }
        __attribute__((noipa)) void in_rest(void) { key++; }
        int main(int argc, char **argv) { if (argc > 1) in_work((void **)argv); in_rest(); }"#;
    let (original, protected) = (scratch.join("original"), scratch.join("protected"));
    Build::named("gcc-O2").compile(&[scratch.write("switch.c", source)], &original, &[]);
    for (code, status) in [("in_rest", 0), ("in_work", 1)] {
        let policy = format!("{{version: 1, partitions: {{v: {{code: {code}}}}}}}");
        let told = rewrite(&original, &scratch.write("policy.yaml", policy), &protected).run();
        assert!(told.end == End::Exit(status) && told.stderr.contains("yield+"), "{told}");
    }
}

#[test]
fn a_host_without_unwind_tables_finds_its_frame_in_the_debug_info() {
    let scratch = Scratch::new("debug-frame");
    let (original, protected) = (scratch.join("original"), scratch.join("protected"));
    for build in ["gcc-O2", "clang-lld"].map(Build::named) {
        let flags = ["-fno-asynchronous-unwind-tables", "-fno-unwind-tables"];
        build.compile(&[fixture("cases/inlined.c")], &original, &flags);
        Job::new(&original).arg("between-iterations").run().expect_success();
        for backend in Backend::selected() {
            protect(&original, &fixture("cases/inlined.yaml"), &protected, backend);
            Job::new(&protected).run_on(backend).expect_same(&Job::new(&original).run());
            Job::new(&protected).arg("between-iterations").run_on(backend).expect_denied();
        }
    }
}

#[test]
fn an_access_that_may_be_the_hosts_own_is_warned_of_and_a_grant_is_proposed() {
    let scratch = Scratch::new("unplaced");
    let source = "long key = 3, pin = 4;
        static inline long in_key(void) { return key; }
        __attribute__((noipa)) void in_bump(void) { key++, pin++; }
        __attribute__((noipa)) long sum(void) { return in_key() + pin; }
        int main(void) { in_bump(); return sum() - 9; }";
    let (original, protected) = (scratch.join("original"), scratch.join("protected"));
    Build::named("gcc-O2").compile(&[scratch.write("sum.c", source)], &original, &[]);
    let policy = "{version: 1, partitions: {vault: {data: [key, pin], code: ['in_*']}}}";
    let (policy, wider) = (scratch.write("policy.yaml", policy), scratch.join("wider.yaml"));
    let told = rewrite(&original, &policy, &protected).run().expect_success();
    assert!(told.stderr.contains("[unplaced-access]"), "{told}");
    Job::new(&protected).run().expect_denied();

    let suggest =
        Job::new(polytope_tests::rewriter()).arg("suggest").arg(&original).arg("-p").arg(&policy);
    let told = suggest.arg("-o").arg(&wider).run().expect_success();
    assert!(std::fs::read_to_string(&wider).unwrap().contains("grants"), "{told}");
    rewrite(&original, &wider, &protected).run().expect_success();
    Job::new(&protected).run().expect_success();
}

#[test]
fn each_of_hundreds_of_getters_in_one_host_keeps_its_own_load() {
    let scratch = Scratch::new("big-host");
    let uses =
        String::from_iter((0..400).map(|n| format!("use(in_get(s, {}) + open[{n}]);\n", n % 99)));
    let source = format!(
        "struct s {{ int v[99]; }} secret = {{{{1, 2}}}}; int open[400], sum;
         __attribute__((noipa)) void use(int value) {{ sum += value; }}
         static inline int in_get(struct s *s, int i) {{ return s->v[i]; }}
         __attribute__((noipa)) void host(struct s *s, int *open) {{ {uses} }}
         int main(int count, char **words) {{ host(&secret, count > 1 ? secret.v : open); return count > 1 ? 0 : sum - 15; }}"
    );
    let (original, protected) = (scratch.join("original"), scratch.join("protected"));
    Build::named("gcc-O2").compile(&[scratch.write("host.c", source)], &original, &[]);
    let policy = "{version: 1, partitions: {vault: {data: secret, code: in_get}}}";
    protect(&original, &scratch.write("policy.yaml", policy), &protected, Backend::Pages);
    Job::new(&protected).run().expect_success();
    Job::new(&original).arg("peek").run().expect_success();
    Job::new(&protected).arg("peek").run().expect_denied();
}

#[test]
fn malloc_is_recognised_however_it_is_called() {
    let scratch = Scratch::new("imports");
    let source = r#"#include <stdlib.h>
        char *token, *volatile alias;
        __attribute__((noinline)) void make(void) { alias = token = calloc(1, 32); }
        int main(int count, char **words) { make(); return count > 1 && *alias; }"#;
    let policy = "{version: 1, partitions: {vault: {data: token}}, grants: [{code: make, partition: vault, rights: read-write}]}";
    let (source, policy) = (scratch.write("token.c", source), scratch.write("policy.yaml", policy));
    let (original, protected) = (scratch.join("original"), scratch.join("protected"));
    for (build, flags) in [
        ("gcc-O2", "-fcf-protection -Wl,-z,ibtplt"),
        ("gcc-nopie", "-fcf-protection -Wl,-z,ibtplt,-z,now"),
        ("clang-lld", "-Wl,-z,retpolineplt"),
        ("clang-lld", "-Wl,-z,retpolineplt,-z,now"),
        ("clang-lld", "-fcf-protection -Wl,-z,force-ibt"),
        ("clang-mold", "-Wl,-z,ibtplt"),
    ] {
        Build::named(build).compile(
            std::slice::from_ref(&source),
            &original,
            &Vec::from_iter(flags.split(' ')),
        );
        Job::new(&original).arg("peek").run().expect_success();
        protect(&original, &policy, &protected, Backend::Pages);
        Job::new(&protected).run().expect_success();
        Job::new(&protected).arg("peek").run().expect_denied();
    }

    // A PLT of a form that no linker is known to make: each entry starts with `nop`s.
    Build::named("gcc-O2").compile(&[source], &original, &["-fcf-protection", "-Wl,-z,ibtplt"]);
    let script = r#"objcopy --dump-section .plt.sec="$1.plt" "$1"
        LC_ALL=C sed -i 's/\xf3\x0f\x1e\xfa/\x90\x90\x90\x90/g' "$1.plt"; objcopy --update-section .plt.sec="$1.plt" "$1""#;
    Job::script(script).arg(&original).run().expect_success();
    let told = rewrite(&original, &policy, &protected).run();
    let is_told = told.stderr.contains("[unknown-callee]") || told.end == End::Exit(1);
    assert!(is_told || Job::new(&protected).arg("peek").run().denial().is_some(), "{told}");
}

#[test]
fn only_its_result_leaves_a_private_stack_and_that_may_enter_another() {
    let source = r#"int printf(const char *, ...);
        struct big { long part[5]; };
        long key = 0x5ec2e7;
        __attribute__((noipa)) struct big in_make(long n) { return (struct big){{n, 2, 3, 4, key % 7}}; }
        __attribute__((noipa)) void in_touch(void) { __asm__ volatile("" : : "a"(key), "d"(key)); }
        int main(int argc, char **argv) {
            struct big made = in_make(argc);
            long rax = 0, rdx = 0;
            __asm__ volatile("call in_touch" : "+a"(rax), "+d"(rdx) : : "memory");
            printf("%ld %ld %d\n", made.part[0], made.part[4], (rax == 0x5ec2e7) + (rdx == 0x5ec2e7));
        }"#;
    let scratch = Scratch::new("results");
    let (original, protected) = (scratch.join("original"), scratch.join("protected"));
    Build::named("gcc-O2").compile(&[scratch.write("results.c", source)], &original, &[]);
    let policy = "{version: 1, partitions: {app: {code: main, stack: private}, \
        vault: {data: key, code: 'in_*', stack: private}}}";
    let result = format!("1 {}", 0x5ec2e7 % 7);
    assert_eq!(Job::new(&original).run().stdout, format!("{result} 2\n"));
    for backend in Backend::selected() {
        protect(&original, &scratch.write("policy.yaml", policy), &protected, backend);
        let outcome = Job::new(&protected).run_on(backend).expect_success();
        assert_eq!(outcome.stdout, format!("{result} 0\n"));
    }
}
