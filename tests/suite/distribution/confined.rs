//! Libraries that are kept out of the program, and the buffers that they borrow.

use std::fs;
use std::path::{Path, PathBuf};

use polytope_tests::{Backend, Build, End, Job, Scratch, fixture, protect, rewrite};

use crate::keeper::shell;

/// Builds the `loans` case.
fn parser(scratch: &Scratch) -> PathBuf {
    let (build, program) = (Build::named("gcc-O2"), scratch.join("original"));
    build.compile_library(&[fixture("cases/loans.lib.c")], &scratch.join("libloans.so"), &[]);
    let flags = [&format!("-L{}", scratch.display()), "-lloans", "-Wl,-rpath,$ORIGIN"];
    build.compile(&[fixture("cases/loans.c")], &program, &flags);
    program
}

#[test]
fn a_borrower_neither_sees_beside_a_loan_nor_changes_one_for_reading() {
    let scratch = Scratch::new("beside");
    let (original, protected) = (parser(&scratch), scratch.join("protected"));
    let last_line = |it: polytope_tests::Outcome| it.stdout.lines().last().unwrap().to_owned();
    assert_eq!(last_line(Job::new(&original).arg("beside").run()), "!ocal words 1");
    for backend in Backend::selected() {
        protect(&original, &fixture("cases/loans.yaml"), &protected, backend);
        assert_eq!(last_line(Job::new(&protected).arg("beside").run_on(backend)), "local words 0");
    }
}

#[test]
fn debug_info_gives_a_loan_its_members_and_sizes() {
    let scratch = Scratch::new("typed-loans");
    let (original, protected) = (parser(&scratch), scratch.join("protected"));
    let by_offset = fs::read_to_string(fixture("cases/loans.yaml")).unwrap();
    let mut by_name = by_offset.replace(", size: 40", "").replace("size: 4, ", "");
    for (offset, name) in [("0", "in"), ("8:4", "available"), ("16", "out"), ("24:4", "room")] {
        by_name = by_name.replace(&format!("arg1->{offset},"), &format!("arg1->{name},"));
    }
    let policy = scratch.write("policy.yaml", by_name);
    protect(&original, &policy, &protected, Backend::Pages);
    Job::new(&protected).run().expect_same(&Job::new(&original).run());
    Job::new(&protected).arg("longer-loan").run().expect_denied();

    shell(r#"strip "$1""#, &[&original]);
    let told = rewrite(&original, &policy, &protected).run();
    assert!(told.end == End::Exit(1) && told.stderr.contains("give its offset"), "{told}");
}

#[test]
fn a_shared_objects_own_variables_are_closed_per_thread_or_it_does_not_start() {
    let scratch = Scratch::new("library-variables");
    let library = "__thread int seed = 7; int exported = 3;
        int *in_where(void) { seed += exported; return &seed; }";
    let program = "int *in_where(void); extern int exported;
        int main(int argc, char **argv) { int *seed = in_where(); return argc > 1 && *seed != 10 COPY; }";
    let (build, original) = (Build::named("gcc-O2"), scratch.join("original.so"));
    build.compile_library(&[scratch.write("vault.c", library)], &original, &[]);
    let policy = "{version: 1, partitions: {vault: {data: [seed, exported], code: in_where}}}";
    let (policy, installed) = (scratch.write("policy.yaml", policy), scratch.join("libvault.so"));
    fs::copy(&original, &installed).unwrap();
    let link = |name: &str, copy: &str| {
        let flags = [&format!("-L{}", scratch.display()), "-lvault", "-Wl,-rpath,$ORIGIN", copy];
        build.compile(&[scratch.write("main.c", program)], &scratch.join(name), &flags);
        scratch.join(name)
    };
    let (plain, copying) = (link("plain", "-DCOPY="), link("copying", "-DCOPY=+ exported"));
    Job::new(&plain).arg("read").run().expect_success();
    for backend in Backend::selected() {
        protect(&original, &policy, &installed, backend);
        Job::new(&plain).run_on(backend).expect_success();
        Job::new(&plain).arg("read").run_on(backend).expect_denied();
        let refused = Job::new(&copying).run_on(backend);
        assert!(
            !refused.succeeded() && refused.stderr.contains("live copy of exported"),
            "{refused}"
        );
    }
}

#[test]
fn git_adds_packs_and_checks_with_zlib_confined() {
    const SCRIPT: &str = r#"set -e; cd "$(mktemp -dp .)"
        export HOME=$PWD GIT_CONFIG_NOSYSTEM=1 GIT_EXEC_PATH=$(dirname "$1")
        export GIT_AUTHOR_DATE='1700000000 +0000' GIT_COMMITTER_DATE='1700000000 +0000'
        "$1" init -q; cp /usr/include/std*.h .
        commit() { "$1" add .; "$1" -c user.name=A -c user.email=a@example.org commit -qm files; }
        commit "$1"; echo more >>stdio.h; commit "$1"
        "$1" repack -adq; "$1" fsck --full; "$1" log --stat; "$1" show HEAD:stdio.h | cksum"#;
    let scratch = Scratch::new("git");
    let run = |git: &Path| Job::script(SCRIPT).arg(git).in_folder(&scratch).hung_after(600);
    let original = Path::new("/usr/bin/git");
    let expected = run(original).run();
    for backend in Backend::selected() {
        let protected = scratch.folder(backend.name()).join("git");
        protect(original, &fixture("distribution/git.yaml"), &protected, backend);
        run(&protected).run_on(backend).expect_same(&expected);
    }

    let policy = fs::read_to_string(fixture("distribution/git.yaml")).unwrap();
    let policy = scratch.write("no-loans.yaml", policy.split("loans:").next().unwrap());
    let protected = scratch.folder("no-loans").join("git");
    protect(original, &policy, &protected, Backend::Pages);
    let denied = run(&protected).run();
    assert!(denied.stderr.contains("(partition git)"), "{denied}");
}
