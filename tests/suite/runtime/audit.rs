//! Audit builds let every access through, and log it.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use object::{Object, ObjectSymbol};
use polytope_abi::audit::LOG_VARIABLE;
use polytope_tests::{Backend, Job, Scratch, fixture, protect, rewrite};

use super::{compile, policy};

/// The log's accesses as "KIND ACCESS TARGET VIA FUNCTION", with their counts.
fn accesses(log: &str, original: &Path) -> BTreeMap<String, u64> {
    let bytes = fs::read(original).unwrap();
    let file = object::File::parse(&*bytes).unwrap();
    let name = |places: &str| {
        let address = places.split([':', ',']).nth(1).unwrap().trim_start_matches("0x");
        let address = u64::from_str_radix(address, 16).unwrap();
        let mut symbols = file.symbols();
        let found = symbols.find(|it| (it.address()..it.address() + it.size()).contains(&address));
        found.map_or("?", |symbol| symbol.name().unwrap())
    };
    let mut counts = BTreeMap::new();
    for line in log.lines() {
        let fields: Vec<_> = line.split(' ').collect();
        if let ["v1", kind, count, access, "vault", "-", target, via, stack] = fields[..] {
            let (sort, place) = target.split_once('=').unwrap();
            let record = format!("{kind} {access} {sort}={} {via} {}", name(place), name(stack));
            *counts.entry(record).or_default() += count.parse::<u64>().unwrap();
        } else {
            assert!(line.starts_with("v1 crossing "), "{line}");
        }
    }
    counts
}

#[test]
fn every_access_is_let_through_and_counted() {
    let scratch = Scratch::new("audit");
    let original = compile(&scratch, "audited.c");
    let expected = Job::new(&original).in_folder(&scratch).run();
    for backend in Backend::selected() {
        let (program, log) = (scratch.join(backend.name()), scratch.join(format!("{backend}.log")));
        let job = rewrite(&original, &fixture("runtime/audited.yaml"), &program);
        job.args(["--audit", "--backend", backend.name()]).run().expect_success();
        let job = Job::new(&program).in_folder(&scratch);
        let outcome = job.clone().env(LOG_VARIABLE, &log).run_on(backend);
        outcome.expect_same(&expected);
        assert!(outcome.stderr.contains("protects nothing"), "{outcome}");

        let log = fs::read_to_string(log).unwrap();
        assert!(!log.contains("SECRET"), "{log}");
        let mut logged = accesses(&log, &original);
        // How many loads `strlen` makes depends on the processor.
        assert!(logged.remove("denied read data=key libc.so.6 measures").is_some(), "{logged:#?}");
        let wanted = [
            ("denied read data=key - reads_often", 37),
            ("denied write data=key - writes", 1),
            ("denied read heap=in_copy - reads_block", 1),
            ("granted read data=key - granted", 1),
            ("denied read data=key libc.so.6 sends", 1),
            ("denied write data=key libc.so.6 receives", 1),
            ("denied read data=key libc.so.6 gathers", 1),
            ("denied read data=key libc.so.6 opens", 1),
            ("denied read data=key libpolytope-audit.so.1 shells", 1),
            ("denied read data=key libpolytope-audit.so.1 spawns", 1),
            ("denied read data=key libpolytope-audit.so.1 replaces", 1),
            ("denied read data=key - after_fork", 3),
            ("denied read data=key - on_thread", 5),
        ];
        assert_eq!(logged, wanted.map(|(record, count)| (record.to_owned(), count)).into());

        let without_log = job.run_on(backend);
        without_log.expect_same(&expected);
        assert!(without_log.stderr.contains(LOG_VARIABLE), "{without_log}");
    }
}

#[test]
fn an_enforcing_build_ignores_the_variable() {
    let scratch = Scratch::new("audit");
    let (original, log) = (compile(&scratch, "audited.c"), scratch.join("log"));
    for backend in Backend::selected() {
        let program = scratch.join(backend.name());
        protect(&original, &fixture("runtime/audited.yaml"), &program, backend);
        Job::new(&program).env(LOG_VARIABLE, &log).run_on(backend).expect_denied();
        assert!(!log.exists());
    }
}

#[test]
fn a_confined_daemon_loses_no_record() {
    let scratch = Scratch::new("audit");
    let (original, jail) = (compile(&scratch, "daemon.c"), scratch.folder("jail"));
    let policy = scratch.write("policy.yaml", policy(""));
    for backend in Backend::selected() {
        let (program, log) = (scratch.join(backend.name()), scratch.join(format!("{backend}.log")));
        let job = rewrite(&original, &policy, &program);
        job.args(["--audit", "--backend", backend.name()]).run().expect_success();
        let job = Job::new(&program).arg(&jail).env(LOG_VARIABLE, &log);
        job.run_on(backend).expect_success();
        let logged = accesses(&fs::read_to_string(&log).unwrap(), &original);
        let targets = Vec::from_iter(logged.keys().filter_map(|it| it.split(' ').nth(2)));
        assert_eq!(targets, ["data=key", "heap=in_copy"]);

        let outcome = job.arg("raw").run_on(backend).expect_success();
        let has_said = outcome.stderr.contains("the audit log cannot be written");
        assert!(has_said && outcome.stderr.contains("\nv1 denied 1 read vault"), "{outcome}");
    }
}
