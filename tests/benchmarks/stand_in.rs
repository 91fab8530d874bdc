//! Builds a variant of the tool whose keys backend runs without keys, and protects nothing.
//!
//! The variant is an edited copy of the sources, so the real tool holds no trace of it. The gates
//! and heaps are the real ones. `WRPKRU` becomes `lfence`, which serialises as it does, and PKRU
//! lives in an unused word of glibc's thread control block. The next word counts the writes.

use std::fs;
use std::path::{Path, PathBuf};

use polytope_tests::{Job, root};

/// Where to edit, what to find, and what to put there. Each must apply at least once.
const EDITS: [(&str, &str, &str); 12] = [
    ("runtime/src", "wrpkru", "lfence; mov dword ptr fs:[0x38], eax; inc dword ptr fs:[0x40]"),
    ("runtime/src", "rdpkru", "mov eax, dword ptr fs:[0x38]; mov edx, 0"),
    ("runtime/src", "sys::call(libc::SYS_pkey_alloc,", "crate::count_out_key("),
    ("runtime/src", "libc::SYS_pkey_mprotect, arguments", "libc::SYS_mprotect, arguments"),
    ("runtime/src", "sys::call(libc::SYS_pkey_mprotect, [0, 0, 0, 0]) == 0", "true"),
    ("runtime/src", "cpuid(7, 0).ecx & OSPKE != 0", "OSPKE != 0"),
    ("runtime/src", "&& signal::relay::start(writer)", "&& false && signal::relay::start(writer)"),
    // The kernel saves PKRU for a signal's handler, and restores it. An unused field serves here.
    ("runtime/src", "\"mov r8, rdx\",", "\"mov r8, rdx; mov eax, fs:[0x38]; mov [rdx + 8], eax\","),
    (
        "runtime/src",
        "let area = context.uc_mcontext.fpregs;",
        "let area = context.uc_mcontext.fpregs;
        if !area.is_null() { return Some((&raw const context.uc_link).cast_mut().cast()); }",
    ),
    (
        "runtime/src",
        "interrupted.restore();",
        "unsafe { core::arch::asm!(\"mov fs:[0x38], {:e}\", in(reg) context.uc_link as usize) };",
    ),
    (
        "runtime/src",
        "\nmod backend;",
        "\nmod backend;
        fn count_out_key(_: [usize; 2]) -> isize {
            static NEXT: core::sync::atomic::AtomicIsize = core::sync::atomic::AtomicIsize::new(1);
            let key = NEXT.fetch_add(1, core::sync::atomic::Ordering::Relaxed);
            // As the kernel does, this closes the new key.
            unsafe { core::arch::asm!(\"or fs:[0x38], {:e}\", in(reg) 1usize << (2 * key)) };
            key
        }",
    ),
    // The same instructions as above, encoded with `rcx`, which is zero there.
    (
        "rewriter/src/arch/encode",
        "macro_rules! op {",
        r#"macro_rules! op {
        ($out:expr, Wrpkru) => { $out.raw(b"\x0f\xae\xe8\x64\x89\x41\x38\x64\xff\x41\x40") };
        ($out:expr, Rdpkru) => { $out.raw(b"\x64\x8b\x41\x38\x89\xca") };"#,
    ),
];

/// Returns the path of the variant's `polytope-rewrite`.
pub fn build() -> PathBuf {
    let folder = std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("stand-in");
    copy_sources(&folder);
    let cargo = Job::new(env!("CARGO")).in_folder(&folder).hung_after(3600);
    // The runtime is optimised in every profile, and this rewriter's own speed does not matter.
    let build = ["build", "--target-dir", "target", "--package", "polytope-rewrite"];
    let profile = ["profile.dev.opt-level=0", "profile.dev.package.'*'.opt-level=0"];
    cargo.args(build).args(profile.map(|it| format!("--config={it}"))).run().expect_success();
    folder.join("target/debug/polytope-rewrite")
}

fn copy_sources(folder: &Path) {
    let mut applied = [false; EDITS.len()];
    for part in ["Cargo.toml", "Cargo.lock", "README.md", "docs", "rewriter", "runtime", "tests"] {
        copy_edited(Path::new(part), folder, &mut applied);
    }
    for ((place, text, _), applied) in EDITS.iter().zip(applied) {
        assert!(applied, "{place} no longer holds `{text}`: update {}", file!());
    }
}

/// Panics if a real `WRPKRU` has escaped the edits, and so would go uncounted.
pub fn check(program: &Path) {
    for file in [program, &program.with_file_name("libpolytope.so.1")] {
        let bytes = fs::read(file).unwrap();
        let elf = goblin::elf::Elf::parse(&bytes).unwrap();
        for segment in elf.program_headers.iter().filter(|it| it.is_executable()) {
            let has_write = bytes[segment.file_range()].windows(3).any(|it| it == b"\x0f\x01\xef");
            assert!(!has_write, "{} holds WRPKRU: update {}", file.display(), file!());
        }
    }
}

/// Leaves unchanged files alone, so that Cargo does not build them again.
fn copy_edited(path: &Path, to: &Path, applied: &mut [bool]) {
    if let Ok(entries) = fs::read_dir(root().join(path)) {
        entries.for_each(|it| copy_edited(&path.join(it.unwrap().file_name()), to, applied));
    } else if let Ok(mut text) = fs::read_to_string(root().join(path)) {
        for ((place, old, new), applied) in EDITS.iter().zip(applied) {
            if path.starts_with(place) && text.contains(old) {
                (text, *applied) = (text.replace(old, new), true);
            }
        }
        let copy = to.join(path);
        if fs::read_to_string(&copy).ok().as_ref() != Some(&text) {
            fs::create_dir_all(copy.parent().unwrap()).unwrap();
            fs::write(copy, text).unwrap();
        }
    }
}

#[test]
fn the_edits_fit_the_sources() {
    copy_sources(&polytope_tests::Scratch::new("stand-in"));
}
