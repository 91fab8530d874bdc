//! What the output does for control flow: a read-only GOT, and CET markings that stay true.

use polytope_tests::{Backend, Build, End, Job, Scratch, fixture, protect, rewrite};

use crate::keeper::{Linking, shell, verify};

/// Layouts that leave the GOT writable.
const WRITABLE_GOT: [Linking; 9] = [
    ("gcc-O2", &[]),
    ("gcc-nopie", &[]),
    ("gcc-O2", &["-Wl,-z,norelro,-z,now"]),
    ("gcc-hardened", &["-Wl,-z,norelro"]),
    ("gcc-O2", &["-fcf-protection", "-Wl,-z,ibtplt"]),
    ("gcc-gold", &["-Wl,-z,norelro"]),
    ("clang-lld", &["-Wl,-z,retpolineplt"]),
    ("clang-nopie", &["-fno-plt", "-Wl,-z,norelro"]),
    ("clang-mold", &["-Wl,-z,norelro"]),
];

#[test]
fn a_partitions_calls_cannot_be_redirected_through_the_got() {
    let scratch = Scratch::new("redirect");
    let (original, protected) = (scratch.join("original"), scratch.join("protected"));
    for (build, flags) in WRITABLE_GOT {
        Build::named(build).compile(&[fixture("output/redirect.c")], &original, flags);
        let unhindered = Job::new(&original).run().expect_success();
        assert!(unhindered.stdout.starts_with("redirected"), "{build} {flags:?}\n{unhindered}");
        for backend in Backend::selected() {
            protect(&original, &fixture("output/redirect.yaml"), &protected, backend);
            let outcome = Job::new(&protected).run_on(backend).expect_success();
            assert_eq!(outcome.stdout, "7\n", "{build} {flags:?}");
        }
        verify(&protected).expect_success();
    }
}

#[test]
fn a_got_that_cannot_be_sealed_is_reported() {
    let scratch = Scratch::new("large-model");
    let (original, protected) = (scratch.join("original"), scratch.join("protected"));
    for (relro, is_reported) in [("-Wl,-z,norelro", true), ("-Wl,-z,relro", false)] {
        let flags = ["-mcmodel=large", "-fno-plt", relro];
        Build::named("gcc-O2").compile(&[fixture("output/redirect.c")], &original, &flags);
        let job = rewrite(&original, &fixture("output/redirect.yaml"), &protected);
        let outcome = job.run().expect_success();
        assert_eq!(outcome.stderr.contains("link with -z relro"), is_reported, "{outcome}");
        assert!(Job::new(&protected).run().expect_success().stdout.ends_with("7\n"));
    }
}

#[test]
fn gates_obey_branch_tracking_and_a_shadow_stack() {
    let scratch = Scratch::new("cet");
    let (original, protected) = (scratch.join("original"), scratch.join("protected"));
    let flags = ["-fcf-protection", "-mno-red-zone", "-Wl,-z,now,-z,ibt,-z,shstk"];
    Build::named("gcc-O2").compile(&[fixture("output/cet.c")], &original, &flags);
    Job::new(&original).run().expect_success();
    for (how, complaint) in [("return", "bad return"), ("jump", "bad landing")] {
        let outcome = Job::new(&original).arg(how).run();
        assert!(outcome.end == End::Exit(1) && outcome.stdout.contains(complaint), "{outcome}");
    }
    for backend in Backend::selected() {
        protect(&original, &fixture("output/cet.yaml"), &protected, backend);
        shell(r#"readelf -n "$1" | grep 'x86 feature: IBT, SHSTK'"#, &[&protected]);
        Job::new(&protected).run_on(backend).expect_success();
        verify(&protected).expect_success();
    }
}
