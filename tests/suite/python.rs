//! Debian's own Python (fixed-address, stripped, profile-guided, with separate debug info) still
//! passes its tests with a random half of its variables moved, or of its functions gated.

use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use polytope_rewrite::input::elf::consts::R_X86_64_COPY;
use polytope_rewrite::passes::{Binary, InputFile};
use polytope_rewrite::resolve::Selectors;
use polytope_tests::{Backend, Job, Outcome, Scratch, protect};
use serde_json::{Value, json};

const PYTHON: &str = "/usr/bin/python3.11";

/// These take seconds.
const QUICK_MODULES: &str = "bool dict exception_group generators struct";

/// None of these needs a network. They run on keys, since `threading` expects an empty stderr, to
/// which the pages backend writes its notice about threads.
const MODULES: &str = "array ast binascii bool bytes codecs collections ctypes datetime dict \
    exceptions float functools gc generators grammar itertools json list long math pickle re set \
    signal struct subprocess threading unicode weakref";

/// A seeded half of `items`.
fn half(mut items: Vec<String>) -> Vec<String> {
    let seed = std::env::var("POLYTOPE_TEST_SEED").map_or(1, |it| it.parse().expect("a number"));
    items.sort_unstable();
    items.dedup();
    Rng::with_seed(seed).shuffle(&mut items);
    println!("seed {seed}: taking {} of {}", items.len() / 2, items.len());
    assert!(items.len() > 2000, "is python3.11-dbg installed?");
    items.truncate(items.len() / 2);
    items
}

fn moved_variables(Binary { elf, program, .. }: &Binary) -> Value {
    let selectors = Selectors::new(program);
    let is_copy = |at| elf.relocation_at(at).is_some_and(|it| it.kind == R_X86_64_COPY);
    let movable = program.all_variables().filter(|(_, it)| {
        it.details.is_described() && it.pieces.first().is_some_and(|piece| !is_copy(piece.start))
    });
    let data = half(movable.map(|(id, _)| selectors.variable(id)).collect());
    json!({"default": "read-write", "heap": "shared", "data": data})
}

fn gated_functions(Binary { program, .. }: &Binary) -> Value {
    let selectors = Selectors::new(program);
    let functions = program.all_functions();
    let present = functions.filter(|(_, it)| it.details.is_described() && !it.bodies.is_empty());
    json!({"heap": "shared", "code": half(present.map(|(id, _)| selectors.function(id)).collect())})
}

/// Python with one partition, which `choose` fills.
fn rewritten(scratch: &Scratch, choose: fn(&Binary) -> Value, backend: Backend) -> PathBuf {
    let file = InputFile::open(Path::new(PYTHON)).unwrap();
    let partition = choose(&Binary::load(&file, None, &|_| {}).unwrap());
    let policy = json!({"version": 1, "partitions": {"half": partition}});
    let policy = scratch.write("policy.yaml", format!("{policy:#}"));
    let output = scratch.join("python3.11");
    protect(Path::new(PYTHON), &policy, &output, backend);
    assert!(fs::read(&output).unwrap() != file.bytes());
    output
}

fn run_module(python: &Path, module: &str, scratch: &Scratch, backend: Backend) -> Outcome {
    let job = Job::new(python).args(["-I", "-m", "test", "--tempdir", ".", "-W"]);
    job.arg(format!("test_{module}")).in_folder(scratch).hung_after(3600).run_on(backend)
}

fn passes_its_tests(choose: fn(&Binary) -> Value, modules: &str, backend: Backend) {
    let scratch = Scratch::new("python");
    let python = rewritten(&scratch, choose, backend);
    let mut failures = String::new();
    for module in modules.split_whitespace() {
        let outcome = run_module(&python, module, &scratch, backend);
        if !(outcome.succeeded() && outcome.stdout.contains("1 test OK")) {
            let original = run_module(Path::new(PYTHON), module, &scratch, backend);
            let blame = if original.succeeded() { "" } else { ", as the original does" };
            failures += &format!("test_{module} fails{blame}\n{outcome}");
        }
    }
    assert!(failures.is_empty(), "{failures}");
}

/// Python starts too slowly under emulation for the quick tests.
fn native_backend() -> Backend {
    if Backend::Keys.is_native() { Backend::Keys } else { Backend::Pages }
}

#[test]
fn half_of_the_variables_moved() {
    passes_its_tests(moved_variables, QUICK_MODULES, native_backend());
}

#[test]
fn half_of_the_functions_gated() {
    passes_its_tests(gated_functions, QUICK_MODULES, native_backend());
}

#[test]
#[ignore = "heavy: runs 30 modules of Python's tests"]
fn half_of_the_variables_moved_in_full() {
    passes_its_tests(moved_variables, MODULES, Backend::Keys);
}

#[test]
#[ignore = "heavy: runs 30 modules of Python's tests"]
fn half_of_the_functions_gated_in_full() {
    passes_its_tests(gated_functions, MODULES, Backend::Keys);
}
