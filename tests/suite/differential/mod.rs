//! Generates programs with policies, and checks every access against a model of the rights rules.
//!
//! Each program is a random call tree whose nodes probe every variable and heap block.
//! A probe passes the address to a system call, so one run shows all outcomes. A sample
//! of the forbidden accesses is then made for real, and must be denied.

mod generate;
mod model;
mod render;

use polytope_tests::{Backend, Build, Job, Scratch, fixture, protect};

const REAL_ACCESSES: usize = 2;
const BUILDS: [&str; 11] = [
    "gcc-O0",
    "gcc-O2",
    "gcc-nopie",
    "gcc-lto",
    "gcc-hardened",
    "gcc-gold",
    "gcc-static-cxx",
    "clang-O0",
    "clang-lld",
    "clang-mold",
    "clang-nopie",
];

fn check(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut program = generate::program(&mut random);
    if seed.is_multiple_of(3) {
        program.harden();
    }
    let probes = model::run(&program);
    let expected: String = probes.iter().map(|probe| format!("{probe}\n")).collect();
    let scratch = Scratch::new(&format!("differential-{seed}"));
    scratch.write("expected", &expected);
    let (source, policy) = render::render(&program);
    let (source, policy) =
        (scratch.write("program.cc", source), scratch.write("policy.yaml", policy));
    let build = Build::named(BUILDS[seed as usize % BUILDS.len()]);
    let original = scratch.join("original");
    let mut sources = vec![source];
    for partition in program.libraries() {
        let name = render::library_name(partition);
        let flags = [
            format!("-DSIGNATURE={}", program.signature),
            format!("-DRELAY=relay{partition}"),
            format!("-DTAIL_RELAY=tail_relay{partition}"),
            format!("-Wl,-soname,{name}"),
        ];
        let (relay, library) = (fixture("differential/relay.cc"), scratch.join(name));
        build.compile_library(&[relay], &library, &flags.each_ref().map(String::as_str));
        sources.push(library);
    }
    let headers = format!("-I{}", fixture("differential").display());
    build.compile(&sources, &original, &[&headers, "-Wl,-rpath,$ORIGIN"]);

    let open: String = probes.iter().map(|probe| format!("{}\n", probe.unprotected())).collect();
    assert_eq!(Job::new(&original).run().expect_success().stdout, open, "seed {seed}");
    // With pages, a thread has the rights of the one that waits for it.
    let is_exact = |&backend: &Backend| backend == Backend::Keys || !program.has_threads;
    for backend in Backend::selected().into_iter().filter(is_exact) {
        let context = format!("seed {seed}, {}, {backend}", build.name);
        let protected = scratch.join(backend.name());
        protect(&original, &policy, &protected, backend);
        let outcome = Job::new(&protected).run_on(backend);
        for (number, (seen, modelled)) in outcome.stdout.lines().zip(expected.lines()).enumerate() {
            assert_eq!(seen, modelled, "{context}: probe {number} differs from the model");
        }
        assert!(outcome.succeeded() && outcome.stdout == expected, "{context}\n{outcome}");

        let forbidden = probes.iter().enumerate().flat_map(|(number, probe)| {
            probe.forbidden().map(move |(target, kind)| (number, target, kind))
        });
        for (number, target, kind) in random.choose_multiple(forbidden, REAL_ACCESSES) {
            let job = Job::new(&protected).args([number.to_string(), target.to_string()]);
            let outcome = job.arg(kind).run_on(backend);
            let report = outcome.expect_denied();
            assert!(
                report.starts_with(&format!("polytope: denied {kind} ")),
                "{context}: {report}"
            );
            assert_eq!(outcome.stdout.lines().count(), number, "{context}\n{outcome}");
        }
    }
}

/// Checks all the seeds, or those in `POLYTOPE_TEST_SEED`, before failing on any.
fn check_all(usual: std::ops::Range<u64>) {
    let seeds: Vec<u64> = match std::env::var("POLYTOPE_TEST_SEED") {
        Ok(seeds) => seeds
            .split(',')
            .flat_map(|range| {
                let (first, last) = range.split_once('-').unwrap_or((range, range));
                first.parse::<u64>().unwrap()..=last.parse().unwrap()
            })
            .collect(),
        Err(_) => usual.collect(),
    };
    let fails = |&seed: &u64| std::panic::catch_unwind(|| check(seed)).is_err();
    assert_eq!(seeds.into_iter().filter(fails).collect::<Vec<_>>(), [0; 0], "these seeds fail");
}

#[test]
fn generated_programs_follow_the_model() {
    check_all(0..22);
}

#[test]
#[ignore = "takes several minutes"]
fn many_generated_programs_follow_the_model() {
    check_all(22..500);
}
