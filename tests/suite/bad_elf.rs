//! Input that cannot be protected is refused with its cause and the way out.

use std::fs;
use std::path::Path;

use polytope_tests::{Backend, Build, End, rewrite};

use crate::keeper::{Keeper, PLAIN, names_in, shell};

#[track_caller]
fn expect_refusal(keeper: &Keeper, input: &Path, phrases: &[&str]) {
    let output = keeper.scratch.write("folder/out", "the old output");
    let outcome = rewrite(input, &keeper.policy, &output).run();
    assert_eq!(outcome.end, End::Exit(1), "{outcome}");
    for phrase in phrases.iter().chain([&input.to_str().unwrap()]) {
        assert!(outcome.stderr.contains(phrase), "expected {phrase:?}\n{outcome}");
    }
    assert_eq!(names_in(output.parent().unwrap()), ["out"]);
    assert_eq!(fs::read(output).unwrap(), b"the old output");
}

#[test]
fn what_is_no_elf_file() {
    let keeper = Keeper::new(PLAIN);
    let file = |content| keeper.scratch.write("input", content);
    expect_refusal(&keeper, &file(""), &["not an ELF file", "name a linked program"]);
    expect_refusal(&keeper, &file("MZ, a program for Windows"), &["not an ELF file"]);
    expect_refusal(&keeper, &file("#!/bin/sh\n"), &["a script", "name the program"]);
    expect_refusal(&keeper, &keeper.scratch.join("missing"), &["No such file"]);
    expect_refusal(&keeper, &keeper.scratch, &[]);
}

#[test]
fn a_truncated_file() {
    let keeper = Keeper::new(PLAIN);
    let bytes = fs::read(&keeper.original).unwrap();
    for size in [4, 63, 64, 700, 5000, bytes.len() / 2, bytes.len() - 1] {
        let input = keeper.scratch.write("input", &bytes[..size]);
        expect_refusal(&keeper, &input, &["truncated", "copy or build it again"]);
    }
}

#[test]
fn another_architecture() {
    let keeper = Keeper::new(PLAIN);
    let source = keeper.scratch.write("empty.c", "int f(void) { return 1; }");
    let input = keeper.scratch.join("input");
    for (target, cause) in [
        ("aarch64", "AArch64"),
        ("riscv64", "RISC-V"),
        ("i386", "32-bit"),
        ("powerpc64", "big-endian"),
    ] {
        let flags = [&format!("--target={target}-linux-gnu"), "-nostdlib", "-mno-relax", "-w"];
        Build::named("clang-lld").compile_library(std::slice::from_ref(&source), &input, &flags);
        expect_refusal(&keeper, &input, &[cause, "only x86-64"]);
    }
}

#[test]
fn what_the_loader_would_not_load_the_runtime_into() {
    let keeper = Keeper::new(PLAIN);
    let source = keeper.scratch.write("empty.c", "int main(void) {}");
    let input = keeper.scratch.join("input");
    for (flag, phrases) in [
        ("-static", ["statically linked", "without -static"]),
        ("-static-pie", ["statically linked", "-static-pie"]),
        ("-c", ["an object file", "link it"]),
    ] {
        Build::named("gcc-O2").compile(std::slice::from_ref(&source), &input, &[flag]);
        expect_refusal(&keeper, &input, &phrases);
    }
}

#[test]
fn what_other_tools_have_made_of_a_program() {
    let keeper = Keeper::new(PLAIN);
    let input = keeper.scratch.join("input");
    for (command, phrases) in [
        (r#"objcopy --only-keep-debug "$1" "$2""#, ["a separate debug file", "--debug-file"]),
        (r#"llvm-objcopy --strip-sections "$1" "$2""#, ["no section headers", "before sstrip"]),
        (
            r#"patchelf --replace-needed libc.so.6 libc.musl-x86_64.so.1 --output "$2" "$1""#,
            ["musl", "only glibc"],
        ),
    ] {
        shell(command, &[&keeper.original, &input]);
        expect_refusal(&keeper, &input, &phrases);
    }
}

#[test]
fn a_program_without_debug_info_or_symbols() {
    let keeper = Keeper::new(PLAIN);
    shell(r#"strip "$1""#, &[&keeper.original]);
    expect_refusal(&keeper, &keeper.original, &["debug info", "--debug-file"]);
}

#[test]
fn an_already_protected_file() {
    let keeper = Keeper::new(PLAIN);
    let protected = keeper.protect(Backend::Pages);
    expect_refusal(&keeper, &protected, &["already protected", "rewrite the original"]);
    shell(r#"strip "$1""#, &[&protected]);
    expect_refusal(&keeper, &protected, &["already protected"]);
}

#[test]
fn what_the_runtime_rests_on() {
    let keeper = Keeper::new(PLAIN);
    let runtime = keeper.protect(Backend::Pages).with_file_name("libpolytope.so.1");
    let system = ["/lib/x86_64-linux-gnu/libc.so.6", "/lib64/ld-linux-x86-64.so.2"].map(Path::new);
    for input in system.into_iter().chain([&*runtime]) {
        expect_refusal(&keeper, input, &["needed to start", "the program that uses it"]);
    }
}

#[test]
fn a_sanitized_program() {
    let keeper = Keeper::new(PLAIN);
    let source = keeper.scratch.write("empty.c", "int main(void) {}");
    let input = keeper.scratch.join("input");
    for (build, flag) in [
        ("gcc-O2", "-fsanitize=address"),
        ("gcc-O2", "-fsanitize=leak"),
        ("gcc-O2", "-fsanitize=thread"),
        ("clang-lld", "-fsanitize=memory"),
    ] {
        Build::named(build).compile(std::slice::from_ref(&source), &input, &[flag]);
        expect_refusal(&keeper, &input, &["a sanitizer", flag]);
    }
}
