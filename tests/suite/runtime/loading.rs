//! Modules that come and go, and the routes from them to the allocator.

use std::fs;

use object::{Object, ObjectSection};
use polytope_tests::{Backend, Build, Job, Scratch, fixture, protect};

use super::{compile, compile_library, compile_with, policy, protected};

#[test]
fn a_thousand_reloads_leave_nothing_behind() {
    let scratch = Scratch::new("reload");
    let (host, original) =
        (compile(&scratch, "reload.c"), compile_library(&scratch, "plugin", &[]));
    Job::new(&host).arg("again").arg(&original).run().expect_success();
    let policy = policy("stack: private") + "lockdown: true\n";
    // Emulation would take a minute.
    for backend in Backend::selected().into_iter().filter(|it| it.is_native()) {
        let library = protected(&scratch, &original, "plugin", &policy, backend);
        let outcome = Job::new(&host).arg("again").arg(library).run();
        outcome.expect_denied();
        assert!(outcome.stderr.starts_with("grown: 0 KiB, 0 filters"), "{outcome}");
    }
}

#[test]
fn many_plugins_bring_a_runtime_each_when_static_tls_has_run_out() {
    let scratch = Scratch::new("copies");
    let (host, original) =
        (compile(&scratch, "reload.c"), compile_library(&scratch, "plugin", &[]));
    let mut libraries = Vec::new();
    for room in [256, 16, 1] {
        let filler = compile_library(&scratch, "filler", &[&format!("-DROOM={room}")]);
        let copy =
            |index| scratch.write(&format!("filler-{room}-{index}"), fs::read(&filler).unwrap());
        libraries.extend((0..20).map(copy));
    }
    let plugin = protected(&scratch, &original, "plugin", &policy(""), Backend::Pages);
    for index in 0..30 {
        let copy = |file: &str| {
            scratch.write(&format!("{index}/{file}"), fs::read(scratch.join(file)).unwrap())
        };
        copy(polytope_abi::RUNTIME_SONAME);
        libraries.push(copy(plugin.file_name().unwrap().to_str().unwrap()));
    }
    Job::new(&host).arg("each").args(&libraries).run().expect_denied();
}

#[test]
fn imports_with_an_addend_are_rebound() {
    let scratch = Scratch::new("addends");
    let (host, original) = (compile(&scratch, "routes.c"), scratch.join("original.so"));
    Build::named("gcc-O2").compile_library(
        &[fixture("runtime/routes.maker.plugin.c")],
        &original,
        &[],
    );
    // As `ld -z mark-plt` leaves them.
    let mut bytes = fs::read(&original).unwrap();
    let table =
        object::File::parse(&*bytes).unwrap().section_by_name(".rela.plt").unwrap().file_range();
    let (start, size) = table.unwrap();
    bytes[start as usize..][..size as usize].chunks_mut(24).for_each(|entry| entry[17] = 0x10);
    fs::write(&original, bytes).unwrap();
    protect(
        &original,
        &fixture("runtime/routes.maker.yaml"),
        &scratch.join("libmaker.so"),
        Backend::Pages,
    );
    assert_eq!(Job::new(&host).run().stdout, "done\n");
    Job::new(&host).arg("copied").run().expect_denied();
}

#[test]
fn the_extensions_of_other_allocators_serve_partitions() {
    let scratch = Scratch::new("extensions");
    for (library, names) in [
        ("libjemalloc.so.2", ["mallocx", "rallocx", "sdallocx", "sallocx", "1"]),
        ("libtcmalloc_minimal.so.4", ["tc_malloc", "tc_realloc", "tc_free", "tc_malloc_size", "0"]),
        ("libmimalloc.so.2", ["mi_malloc", "mi_realloc", "mi_free", "mi_usable_size", "0"]),
    ] {
        let macros =
            ["ALLOCATE", "RESIZE", "RELEASE", "MEASURE", "IS_SIZED"].into_iter().zip(names);
        let mut flags = Vec::from_iter(macros.map(|(name, value)| format!("-D{name}={value}")));
        flags.push(format!("-l:{library}"));
        let original = compile_with(
            &scratch,
            "extensions.c",
            &Vec::from_iter(flags.iter().map(String::as_str)),
        );
        let expected = Job::new(&original).arg("peek").run();
        for backend in Backend::selected() {
            let program = Job::new(protected(&scratch, &original, library, &policy(""), backend));
            for job in [program.clone(), program.env("LD_PRELOAD", library)] {
                job.run_on(backend).expect_same(&expected);
                job.arg("peek").run_on(backend).expect_denied();
            }
        }
    }
}

#[test]
fn std_thread_works_in_a_stripped_program() {
    let scratch = Scratch::new("std-thread");
    let original = compile_with(&scratch, "std_thread.cc", &["-s"]);
    for backend in Backend::selected() {
        let program = protected(
            &scratch,
            &original,
            "rest",
            "{version: 1, partitions: {all: {rest: true}}}",
            backend,
        );
        Job::new(program).run_on(backend).expect_same(&Job::new(&original).run());
    }
}

#[test]
fn lazy_binding_leaves_no_registers_on_the_stack() {
    let scratch = Scratch::new("binding");
    compile_library(&scratch, "lazy", &["-Wl,-z,lazy"]);
    let flags = [&format!("-L{}", scratch.display()), "-llazy"];
    let original = compile_with(&scratch, "binding.c", &flags);
    assert_eq!(Job::new(&original).run().stdout, "123456.5\ncopies: 1\n");
    for backend in Backend::selected() {
        let program = protected(&scratch, &original, "binding", &policy(""), backend);
        assert_eq!(Job::new(&program).run_on(backend).stdout, "123456.5\ncopies: 0\n");
    }
}
