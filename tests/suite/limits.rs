//! Past each limit of `docs/limits.md` the refusal is clear, and takes little memory and CPU time.

use std::fs;
use std::path::{Path, PathBuf};

use polytope_rewrite::input::elf::{Elf, FILE_SIZE_LIMIT};
use polytope_rewrite::input::program::DEBUG_SIZE_LIMIT;
use polytope_rewrite::policy::{NESTING_LIMIT, SIZE_LIMIT};
use polytope_tests::{Build, End, Job, Outcome, Scratch, fixture, rewriter};

/// Runs the tool with 256 MiB of writable memory and 10 seconds of CPU time. Unlike the time that
/// passes, neither depends on the machine's load.
fn capped(scratch: &Scratch, arguments: &str) -> Outcome {
    let script = format!(r#"ulimit -d {} -t 10; exec "$1" {arguments}"#, 256 << 10);
    Job::script(&script).arg(rewriter()).env("RAYON_NUM_THREADS", "2").in_folder(scratch).run()
}

const REWRITE: &str = "program --policy policy.yaml -o output";

/// A folder with a sound `program` and `policy.yaml`, and the former's path.
fn sound(flags: &[&str]) -> (Scratch, PathBuf) {
    let scratch = Scratch::new("limits");
    let program = scratch.join("program");
    Build::named("gcc-O2").compile(&[fixture("fuzz/subject.c")], &program, flags);
    scratch.write("policy.yaml", "version: 1\npartitions: {vault: {data: [key]}}");
    (scratch, program)
}

#[track_caller]
fn expect_refusal(scratch: &Scratch, arguments: &str, cause: &str) {
    let outcome = capped(scratch, arguments);
    assert!(outcome.end == End::Exit(1) && outcome.stderr.contains(cause), "{outcome}");
    assert!(outcome.stderr.len() < 64 << 10, "the refusal has {} bytes", outcome.stderr.len());
    assert!(!scratch.join("output").exists());
}

#[track_caller]
fn expect_policy_refusal(policy: &str, cause: &str) {
    let (scratch, _) = sound(&[]);
    scratch.write("policy.yaml", policy);
    expect_refusal(&scratch, REWRITE, cause);
}

/// Lengthens a file with a hole, which takes no disk space.
fn grow(path: &Path, size: u64) {
    fs::File::options().append(true).open(path).unwrap().set_len(size).unwrap();
}

#[test]
fn file_size() {
    let (scratch, program) = sound(&[]);
    grow(&program, FILE_SIZE_LIMIT + 1);
    expect_refusal(&scratch, REWRITE, "limit of 16 GiB");
}

#[test]
fn decompressed_debug_size() {
    let (scratch, program) = sound(&["-gz"]);
    let mut bytes = fs::read(&program).unwrap();
    // `ch_size` is the second word of a compression header.
    let claim = Elf::parse(&bytes).unwrap().section(".debug_info").unwrap().offset as usize + 8;
    for size in [DEBUG_SIZE_LIMIT + 1, 1 << 30] {
        bytes[claim..claim + 8].copy_from_slice(&size.to_le_bytes());
        fs::write(&program, &bytes).unwrap();
        expect_refusal(&scratch, REWRITE, &format!("claims {size} bytes, past the limit"));
    }
}

#[test]
fn policy_size() {
    let (scratch, _) = sound(&[]);
    grow(&scratch.join("policy.yaml"), SIZE_LIMIT as u64 + 1);
    expect_refusal(&scratch, REWRITE, "over 16 MiB");
    expect_refusal(&scratch, "program --policy /dev/zero -o output", "over 16 MiB");
}

#[test]
fn nesting() {
    for (opening, closing) in [("[", "]"), ("{a: ", "}"), ("- ", "")] {
        let nested = |depth| opening.repeat(depth) + &closing.repeat(depth);
        expect_policy_refusal(&nested(NESTING_LIMIT + 1), "levels deep");
        // The scanner looks ahead through brackets, and reaches a limit of its own first.
        let cause = if closing.is_empty() { "levels deep" } else { "recursion limit" };
        expect_policy_refusal(&nested(1_000_000), cause);
    }
}

#[test]
fn alias_expansion() {
    let level = |n: u32| format!("a{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(10));
    let many_values = format!("a0: &a0 x\n{}", String::from_iter((1..20).map(level)));
    let long_text = format!("a: &a {}\nb: [{}]", "x".repeat(1 << 20), "*a,".repeat(10_000));
    for policy in [many_values, long_text] {
        expect_policy_refusal(&policy, "expands to over");
    }
}

#[test]
fn values() {
    expect_policy_refusal(&"- x\n".repeat(2_000_000), "expands to over");
}

#[test]
fn partitions() {
    let policy = |count: usize| {
        let partitions = (0..count).map(|n| format!("  p{n}: {{libraries: [lib{n}.so]}}\n"));
        format!("version: 1\npartitions:\n{}", String::from_iter(partitions))
    };
    let (scratch, _) = sound(&[]);
    for count in [15, 50_000] {
        scratch.write("policy.yaml", policy(count));
        expect_refusal(&scratch, REWRITE, "14");
    }
    scratch.write("policy.yaml", policy(14));
    capped(&scratch, REWRITE).expect_success();
}

#[test]
fn audit_record_length() {
    let (scratch, _) = sound(&[]);
    let suggest = "suggest program --policy policy.yaml --log /dev/zero -o output";
    expect_refusal(&scratch, suggest, "no audit record");
}
