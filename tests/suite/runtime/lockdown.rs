//! Each side door lets a protected program through, until its policy says `lockdown: true`.

use std::path::{Path, PathBuf};

use polytope_tests::Backend::{self, Keys, Pages};
use polytope_tests::{End, Job, Outcome, Scratch, protect};

use super::{compile, compile_library, compile_with, policy, protected};

const BOTH: &[Backend] = &[Pages, Keys];
const EVERYWHERE: &[&str] = &["data", "heap", "mapping"];

/// Runs `test` with the program as protected without lockdown and with it.
fn with_programs(backends: &[Backend], mut test: impl FnMut(Backend, &[PathBuf; 2])) {
    let scratch = Scratch::new("lockdown");
    let original = compile(&scratch, "side_doors.c");
    compile_library(&scratch, "opener", &[]);
    compile_library(&scratch, "harmless", &[]);
    for backend in Backend::selected().into_iter().filter(|it| backends.contains(it)) {
        let programs = [false, true].map(|is_on| {
            let policy = format!("{}lockdown: {is_on}\n", policy("mappings: private"));
            protected(&scratch, &original, &is_on.to_string(), &policy, backend)
        });
        test(backend, &programs);
    }
}

fn run(program: &Path, route: &str, place: &str, backend: Backend) -> Outcome {
    Job::new(program).args([route, place]).run_on(backend)
}

fn check(routes: &[(&str, &[&str], &[Backend])]) {
    with_programs(BOTH, |backend, programs| {
        for (route, places, _) in routes.iter().filter(|route| route.2.contains(&backend)) {
            for place in *places {
                let [open, locked] = programs.each_ref().map(|it| run(it, route, place, backend));
                if open.stdout == "absent\n" {
                    eprintln!("this system offers no `{route}`, with or without lockdown");
                } else {
                    assert_eq!(open.stdout, "through\n", "{open}");
                }
                assert!(["closed\n", "absent\n"].contains(&&*locked.stdout), "{locked}");
            }
        }
    });
}

#[test]
fn the_kernel_does_not_read_or_write_on_the_programs_behalf() {
    check(&[
        ("proc_mem", &["data"], BOTH),
        ("proc_task_mem", &["data"], BOTH),
        ("proc_mem_in_child", &["data"], BOTH),
        ("proc_mem_as_user", &["data"], BOTH),
        ("vm_read", &["data"], &[Keys]),
        ("vm_write", &["data"], &[Keys]),
        ("trace_child", &["data"], BOTH),
        ("fault_handler", &["data"], &[Keys]),
        ("ring", &["data"], BOTH),
    ]);
}

#[test]
fn a_partitions_pages_cannot_be_changed() {
    check(&[
        ("rekey", EVERYWHERE, &[Keys]),
        ("unprotect", EVERYWHERE, &[Pages]),
        ("map_over", EVERYWHERE, BOTH),
        ("move_over", EVERYWHERE, BOTH),
        ("unmap", EVERYWHERE, BOTH),
        ("discard", EVERYWHERE, BOTH),
        ("discard_directly", EVERYWHERE, BOTH),
        ("unprotect_runtime", &["data"], BOTH),
    ]);
}

#[test]
fn only_gates_change_rights() {
    let routes = ["free_keys", "set_keys", "new_code", "writable_code"];
    check(&routes.map(|route| (route, &["data"][..], &[Keys][..])));
}

#[test]
fn a_library_that_could_change_rights_is_refused_unless_the_policy_names_it() {
    with_programs(&[Keys], |backend, [open, locked]| {
        assert_eq!(run(open, "new_library", "data", backend).stdout, "through\n");
        let outcome = run(locked, "new_library", "data", backend);
        assert!(outcome.end == End::Exit(127) && outcome.stderr.contains("WRPKRU"), "{outcome}");

        let folder = locked.parent().unwrap();
        let (original, named) = (folder.join("side_doors"), folder.join("named"));
        let trusting = policy("libraries: [libopener.so]") + "lockdown: true\n";
        std::fs::write(named.with_extension("yaml"), trusting).unwrap();
        protect(&original, &named.with_extension("yaml"), &named, backend);
        // The library's constructor opens every key, and its gate closes them again.
        run(&named, "new_library", "data", backend).expect_denied();
    });
}

#[test]
fn ordinary_work_goes_on() {
    with_programs(BOTH, |backend, [_, locked]| {
        for route in ["harmless_code", "other_program", "many_loads", "own_memory"] {
            let outcome = run(locked, route, "data", backend);
            assert_eq!(outcome.stdout, "through\n", "{outcome}");
        }
    });
}

#[test]
fn children_and_proc_are_left_alone() {
    let scratch = Scratch::new("children");
    let policy = policy("") + "lockdown: true\n";
    let fixed = scratch.join("static");
    std::fs::rename(compile_with(&scratch, "services.c", &["-static"]), &fixed).unwrap();
    for flag in ["-pie", "-no-pie"] {
        let original = compile_with(&scratch, "services.c", &[flag]);
        for backend in Backend::selected() {
            let program = protected(&scratch, &original, flag, &policy, backend);
            assert_eq!(Job::new(&original).arg("proc").run_on(backend).stdout, "001 through\n");
            assert_eq!(Job::new(&program).arg("proc").run_on(backend).stdout, "001 closed\n");
            for child in [&original, &fixed, &program] {
                // Without random addresses, the child's code lies where its parent's did.
                let job = Job::new("setarch").arg("-R").arg(&program).arg("run").arg(child);
                let outcome = job.arg("dumping").run_on(backend);
                assert_eq!(outcome.stdout, "0\n", "{outcome}");
            }
        }
    }
}

#[test]
fn the_loader_keeps_no_bare_xrstor() {
    let scratch = Scratch::new("loader");
    let original = compile_with(&scratch, "services.c", &["-Wl,-z,lazy"]);
    for backend in Backend::selected().into_iter().filter(|&it| it == Keys) {
        for (is_on, wanted) in [(false, "1 2.5\n"), (true, "0 2.5\n")] {
            let policy = format!("{}lockdown: {is_on}\n", policy(""));
            let program = protected(&scratch, &original, "loader", &policy, backend);
            assert_eq!(Job::new(program).arg("loader").run_on(backend).stdout, wanted);
        }
    }
}

#[test]
fn a_library_at_start_up_keeps_no_stray_sequence_or_is_reported() {
    let scratch = Scratch::new("strays");
    let folder = format!("-L{}", scratch.display());
    for (flags, left) in [(&[][..], 0), (&["-DCONSTANT"], 1)] {
        compile_library(&scratch, "strays", flags);
        let original = compile_with(&scratch, "stray_user.c", &[&folder, "-lstrays"]);
        for backend in Backend::selected().into_iter().filter(|&it| it == Keys) {
            for (is_on, count) in [(false, 3 + left), (true, left)] {
                let policy = format!("{}lockdown: {is_on}\n", policy(""));
                let program = protected(&scratch, &original, "user", &policy, backend);
                let outcome = Job::new(program).run_on(backend);
                assert_eq!(outcome.stdout, format!("3 40 32769, {count} sequences\n"), "{outcome}");
                assert_eq!(
                    outcome.stderr.contains("stay executable"),
                    is_on && left > 0,
                    "{outcome}"
                );
            }
        }
    }
}
