//! The command on debug info that is not in the input. `rewriter/tests/resolve` has every form.

use polytope_tests::{Backend, Build, End, Job, Scratch, fixture, rewrite, rewriter};

/// Builds a case with `flags`, runs `script` beside it, and protects it with `options`.
fn check(build: &str, flags: &[&str], script: &str, options: &[&str]) -> Scratch {
    let scratch = Scratch::new("debug-info");
    let (original, protected) = (scratch.join("app"), scratch.join("protected"));
    Build::named(build).compile(&[fixture("cases/vault.c")], &original, flags);
    Job::script(script).in_folder(&scratch).run().expect_success();
    Job::new(&original).arg("data").run().expect_success();
    for backend in Backend::selected() {
        let job = rewrite(&original, &fixture("cases/vault.yaml"), &protected).args(options);
        job.args(["--backend", backend.name()]).in_folder(&scratch).run().expect_success();
        Job::new(&protected).run_on(backend).expect_same(&Job::new(&original).run());
        let attempt = Job::new(&protected).arg("data").run_on(backend);
        assert!(attempt.expect_denied().contains("of key+"), "{attempt}");
    }
    scratch
}

#[test]
fn in_a_file_that_the_user_names() {
    let script = "objcopy --only-keep-debug app elsewhere; strip app";
    let scratch = check("gcc-O2", &[], script, &["--debug-file", "elsewhere"]);
    scratch.write("seed.yaml", "{version: 1, partitions: {vault: {data: key}}}");
    for words in [
        "symbols app sign_count::count",
        "check app -p seed.yaml",
        "suggest app -p seed.yaml -o new",
    ] {
        let job = Job::new(rewriter()).args(words.split(' ')).in_folder(&scratch);
        let without = job.run();
        assert!(
            without.end == End::Exit(1) && without.stderr.contains("--debug-file"),
            "{without}"
        );
        job.args(["--debug-file", "elsewhere"]).run().expect_success();
    }
}

#[test]
fn shared_by_dwz_and_compressed_as_debian_ships_it() {
    let script = "cp app twin; dwz -m common.debug app twin; mkdir .debug
        objcopy --only-keep-debug --compress-debug-sections app .debug/app.debug; mv common.debug .debug
        strip app; objcopy --add-gnu-debuglink=.debug/app.debug app";
    check("gcc-O2", &[], script, &[]);
}

#[test]
fn in_split_files() {
    check("gcc-O2", &["-gsplit-dwarf"], "ls *.dwo", &[]);
}

#[test]
fn in_a_package() {
    check("gcc-nopie", &["-gdwarf-4", "-gsplit-dwarf"], "dwp -e app; rm *.dwo", &[]);
}

#[test]
fn installed_under_its_build_id() {
    let module = "/usr/lib/python3.11/lib-dynload/resource.cpython-311-x86_64-linux-gnu.so";
    let listed = Job::new(rewriter()).args(["symbols", module, "resource_methods"]).run();
    assert!(listed.stdout.contains("PyMethodDef["), "{listed}");
}
