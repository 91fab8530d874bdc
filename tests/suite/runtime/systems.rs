//! The systems that services run on: other versions of glibc, systemd's hardening, odd limits.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use object::Object;
use polytope_abi::RUNTIME_SONAME;
use polytope_tests::case::Case;
use polytope_tests::{Backend, Build, End, Job, Scratch, fixture, protect, rewrite, root};

use super::{compile, compile_with, policy, protected};

/// The flags that link a program for one of `fetch-glibc`'s libraries.
fn flags_for(glibc: &str) -> Vec<String> {
    let fetch = Job::new(root().join("tests/tools/fetch-glibc")).arg(glibc).hung_after(900);
    let folder = fetch.run().expect_success().stdout.trim().to_owned();
    let mut flags = vec![format!(
        "-Wl,--dynamic-linker={folder}/ld-linux-x86-64.so.2,--disable-new-dtags,-rpath,{folder}"
    )];
    if glibc == "oldest" {
        flags.extend([
            format!("--sysroot={folder}/.."),
            format!("-B{folder}/../usr/lib64"),
            format!("-L{folder}/../usr/lib64"),
            format!("-L{folder}"),
        ]);
        flags.extend(["-ldl", "-lrt"].map(str::to_owned));
    }
    flags
}

fn check_cases(glibc: &str, cases: &[&str]) {
    let flags = flags_for(glibc);
    let fails = |case: &&&str| {
        let (folder, name) = case.split_once('/').unwrap();
        let case = Case::load(&fixture(folder), name).with_flags(&flags);
        std::panic::catch_unwind(|| case.check_in(&[Build::named("gcc-O2")])).is_err()
    };
    assert_eq!(Vec::from_iter(cases.iter().filter(fails)), [&""; 0], "on the {glibc} glibc");
}

const SLICE: [&str; 3] = ["cases/threads", "runtime/linked_host", "runtime/library_exit"];

#[test]
fn some_cases_run_on_glibc_2_28_and_on_the_newest() {
    check_cases("oldest", &SLICE);
    check_cases("newest", &SLICE);
}

/// This machine's C++ library needs this machine's glibc, so only the C cases run on the oldest.
#[test]
#[ignore = "runs every case twice more"]
fn every_case_runs_on_glibc_2_28_and_on_the_newest() {
    for (glibc, endings) in [("oldest", &["c"][..]), ("newest", &["c", "cc"])] {
        let mut cases = Vec::from_iter(
            [
                "late_host",
                "notifications",
                "old_versions",
                "requests",
                "routes",
                "signal_masks",
                "ways_in",
            ]
            .map(|name| format!("runtime/{name}")),
        );
        for file in fs::read_dir(fixture("cases")).unwrap() {
            let file = file.unwrap().file_name().into_string().unwrap();
            let case = file.split_once('.').filter(|(_, ending)| endings.contains(ending));
            cases.extend(case.map(|(name, _)| format!("cases/{name}")));
        }
        check_cases(glibc, &Vec::from_iter(cases.iter().map(String::as_str)));
    }
}

/// That loader has a gap of 2 MiB between its segments, where a plugin lands once in 20 runs.
#[test]
fn a_plugin_in_the_old_loaders_gap_is_not_taken_for_the_loader() {
    let (scratch, flags) = (Scratch::new("gap"), flags_for("oldest"));
    let flags = Vec::from_iter(flags.iter().map(String::as_str));
    let (host, plugin) = (compile_with(&scratch, "routes.c", &flags), scratch.join("original.so"));
    Build::named("gcc-O2").compile_library(
        &[fixture("runtime/routes.maker.plugin.c")],
        &plugin,
        &flags,
    );
    protect(
        &plugin,
        &fixture("runtime/routes.maker.yaml"),
        &scratch.join("libmaker.so"),
        Backend::Pages,
    );
    let runs = Job::script(r#"for _ in {1..150}; do "$1" copied || true; done"#).arg(host).run();
    assert_eq!(runs.stderr.matches("denied read").count(), 150);
}

#[test]
fn the_runtime_needs_no_more_than_glibc_2_28_and_no_static_tls() {
    for bytes in [polytope_rewrite::runtime::RUNTIME, polytope_rewrite::runtime::AUDIT_RUNTIME] {
        let elf = goblin::elf::Elf::parse(bytes).unwrap();
        assert_eq!(elf.libraries, ["libc.so.6"]);
        for needed in elf.verneed.unwrap().iter() {
            for version in needed.iter().map(|it| elf.dynstrtab.get_at(it.vna_name).unwrap()) {
                assert!(
                    version.split('.').nth(1).unwrap().parse::<u32>().unwrap() <= 28,
                    "{version}"
                );
            }
        }
        assert!(object::File::parse(bytes).unwrap().section_by_name(".tdata").is_none());
    }
    assert!(polytope_rewrite::runtime::RUNTIME.len() <= 300_000);
}

#[test]
fn a_partitions_random_bytes_never_pass_through_the_vdso() {
    let scratch = Scratch::new("random");
    let flags = flags_for("newest");
    let original =
        compile_with(&scratch, "services.c", &Vec::from_iter(flags.iter().map(String::as_str)));
    let program = protected(&scratch, &original, "random", &policy(""), Backend::Pages);
    match [original, program].map(|it| Job::new(it).arg("random").run().stdout) {
        [before, _] if before == "no generator\n" => {
            eprintln!("this kernel's vDSO has no getrandom")
        }
        outputs => assert_eq!(outputs, ["open\n", "closed\n"]),
    }
}

fn with_auto(scratch: &Scratch, original: &Path, label: &str, policy: &str) -> PathBuf {
    let output = scratch.join(label);
    rewrite(original, &scratch.write("auto.yaml", policy), &output).run().expect_success();
    output
}

#[test]
fn systemds_hardening_leaves_a_program_running_and_protected() {
    let scratch = Scratch::new("systemd");
    let original = compile_with(&scratch, "services.c", &["-Wl,--no-as-needed", "-l:libz.so.1"]);
    let program = with_auto(
        &scratch,
        &original,
        "auto",
        &(policy("libraries: [libz.so.1]") + "lockdown: true\n"),
    );
    let keys = protected(&scratch, &original, "keys", &policy(""), Backend::Keys);
    for backend in Backend::selected() {
        let under = |setting, program| Job::new(&original).arg(setting).arg(program);
        for setting in ["system-service", "no-write-execute", "no-tagging"] {
            under(setting, &program).arg("nothing").run_on(backend).expect_success();
            under(setting, &program).arg("peek").run_on(backend).expect_denied();
        }
        if backend == Backend::Keys {
            let [noted, refused] = [&program, &keys]
                .map(|it| under("system-service", it).arg("nothing").run_on(backend));
            assert!(noted.stderr.contains("SystemCallFilter=@pkey"), "{noted}");
            assert!(refused.end == End::Exit(127) && refused.stderr.contains("@pkey"), "{refused}");
        }
    }
}

#[test]
fn nothing_else_comes_to_lie_among_the_homes() {
    let scratch = Scratch::new("homes");
    let original = compile(&scratch, "services.c");
    assert_eq!(Job::new(&original).arg("hint").run().stdout, "0\n");
    let program = protected(&scratch, &original, "homes", &policy(""), Backend::Pages);
    assert_eq!(Job::new(&program).arg("hint").run().stdout, "1\n");
    // Without this limit the kernel maps far lower, and a thread's stack once in 30 runs there.
    let runs = r#"ulimit -s unlimited; for _ in {1..200}; do "$1" thread || true; done"#;
    assert_eq!(Job::script(runs).arg(&program).run().stderr.matches("denied read").count(), 200);
}

#[test]
fn recommitted_pages_stay_out_of_core_dumps() {
    let scratch = Scratch::new("commit");
    let original = compile(&scratch, "services.c");
    assert_eq!(Job::new(&original).arg("commit").run().stdout, "00\n");
    for backend in Backend::selected() {
        let program =
            protected(&scratch, &original, "commit", &policy("mappings: private"), backend);
        assert_eq!(Job::new(&program).arg("commit").run_on(backend).stdout, "11\n");
    }
}

#[test]
fn valgrind_is_told_to_leave_the_allocator_alone() {
    let scratch = Scratch::new("valgrind");
    let original = compile(&scratch, "services.c");
    let program = protected(&scratch, &original, "checked", &policy(""), Backend::Pages);
    let run =
        |option| Job::new("valgrind").args(["-q", option]).arg(&program).arg("peek-heap").run();
    let (refused, option) = (run("--tool=memcheck"), "--soname-synonyms=somalloc=nouserintercepts");
    assert!(refused.end == End::Exit(127) && refused.stderr.contains(option), "{refused}");
    run(option).expect_denied();
}

#[test]
fn the_manual_lists_every_system_call_that_the_runtime_adds() {
    let scratch = Scratch::new("system-calls");
    let manual = fs::read_to_string(root().join("docs/runtime.md")).unwrap();
    let original = compile_with(&scratch, "services.c", &["-Wl,--no-as-needed", "-l:libz.so.1"]);
    let settings = "libraries: [libz.so.1], stack: private, mappings: private, locked: true";
    let program =
        with_auto(&scratch, &original, "traced", &(policy(settings) + "lockdown: true\n"));
    assert!(scratch.join(RUNTIME_SONAME).exists());
    for backend in Backend::selected() {
        let calls = |program: &Path| {
            let script = r#"for mode in commit proc peek; do strace -fqq "$1" $mode || true; done
                            for setting in system-service no-write-execute; do strace -fqq "$2" $setting "$1" -; done"#;
            let trace = Job::script(script).args([program, &original]).run_on(backend).stderr;
            let names = trace.lines().filter_map(|line| line.split_once('(')?.0.rsplit(' ').next());
            let is_call = |name: &&str| {
                !name.is_empty()
                    && name.bytes().all(|it| matches!(it, b'a'..=b'z' | b'0'..=b'9' | b'_'))
            };
            BTreeSet::from_iter(
                names.filter(is_call).filter(|it| !it.starts_with("syscall_")).map(str::to_owned),
            )
        };
        let mut added = &calls(&program) - &calls(&original);
        // The program's own thread gets that far only if the process does not end first.
        added.remove("exit");
        let missing =
            Vec::from_iter(added.iter().filter(|name| !manual.contains(&format!("`{name}`"))));
        assert!(added.contains("madvise") || added.contains("mlock2"), "{added:?}");
        assert!(missing.is_empty(), "docs/runtime.md lacks {missing:?}");
    }
}
