//! Input that is unusual, and that a user can still be handed.

use std::fs;
use std::path::Path;

use polytope_tests::{Backend, Build, End, Job, Scratch, fixture, protect, rewrite};

use crate::keeper::{FIXED_ADDRESS, Keeper, Linking, PLAIN, expect_accepted, shell, verify};

#[track_caller]
fn expect_sound(keeper: &Keeper) {
    let protected = keeper.protect(Backend::Pages);
    // Some of these layouts defeat one strip tool or another before any rewrite.
    let survives = |edit: &&str| {
        let job = Job::script(r#"cp "$2" "$2.edited"; "$1" "$2.edited"; "$2.edited""#);
        job.arg(edit).arg(&keeper.original).run().succeeded()
    };
    let edits: Vec<_> =
        ["true", "strip", "eu-strip", "llvm-strip"].into_iter().filter(survives).collect();
    assert!(edits.len() > 1, "no tool can strip {:?}", keeper.original);
    for edit in edits {
        let edited = keeper.scratch.join(edit);
        fs::copy(&protected, &edited).unwrap();
        Job::new(edit).arg(&edited).run().expect_success();
        keeper.expect_protected(&edited, Backend::Pages);
        verify(&edited).expect_success();
    }
}

#[test]
fn a_program_that_patchelf_has_edited() {
    for linking in [PLAIN, FIXED_ADDRESS, ("clang-lld", &[]), ("clang-nopie", &[])] {
        let keeper = Keeper::new(linking);
        shell(r#"patchelf --set-rpath /opt/a/long/name/lib "$1""#, &[&keeper.original]);
        expect_sound(&keeper);
    }
}

#[test]
fn rare_linker_options() {
    const LINKINGS: [Linking; 7] = [
        ("gcc-nopie", &["-Wl,-z,max-page-size=0x200000,-z,noseparate-code"]),
        ("gcc-nopie", &["-Wl,-Ttext-segment=0x60000000,-Tdata=0x61000000"]),
        ("gcc-O2", &["-Wl,--unique,--compress-debug-sections=zstd,-z,execstack"]),
        ("gcc-gold", &["-Wl,--icf=all,--gdb-index,-z,text-unlikely-segment"]),
        ("gcc-gold", &["-Wl,--rosegment"]),
        ("clang-lld", &["-Wl,-z,separate-loadable-segments,--apply-dynamic-relocs"]),
        ("clang-mold", &["-Wl,--shuffle-sections,--execute-only,--spare-dynamic-tags=0"]),
    ];
    LINKINGS.into_iter().for_each(|linking| expect_sound(&Keeper::new(linking)));
}

#[test]
#[ignore = "links, rewrites and strips in 30 more ways"]
fn further_compiler_and_linker_options() {
    const LINKINGS: [Linking; 30] = [
        ("gcc-O2", &["-Wl,-z,max-page-size=0x200000,-z,common-page-size=0x200000"]),
        ("gcc-O2", &["-Wl,-z,pack-relative-relocs,-z,norelro"]),
        ("gcc-O2", &["-fno-asynchronous-unwind-tables", "-fno-unwind-tables"]),
        ("gcc-O2", &["-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"]),
        ("gcc-O2", &["-fPIC", "-Wl,--no-relax"]),
        ("gcc-O2", &["-fPIC", "-mtls-dialect=gnu2", "-rdynamic", "-Wl,--default-symver"]),
        ("gcc-O2", &["-mcmodel=medium", "-mlarge-data-threshold=16"]),
        ("gcc-O2", &["-mcmodel=large"]),
        ("gcc-O2", &["-Wl,--build-id=0x12,--package-metadata={}"]),
        ("gcc-O2", &["-Wl,-z,x86-64-v2,-z,indirect-extern-access"]),
        ("gcc-O2", &["-mindirect-branch=thunk", "-mfunction-return=thunk", "-fcf-protection=none"]),
        ("gcc-O2", &["-fpatchable-function-entry=7,2", "-Wa,--gsframe"]),
        ("gcc-O2", &["-gdwarf64", "-fsanitize=undefined"]),
        ("gcc-nopie", &["-mcmodel=large"]),
        ("gcc-nopie", &["-Wl,-Ttext=0x500000"]),
        ("gcc-nopie", &["-Wl,--section-start=.rodata=0x9000000"]),
        ("gcc-gold", &["-Wl,-z,now,--hash-style=sysv"]),
        ("gcc-gold", &["-fcommon", "-fsplit-stack"]),
        ("clang-lld", &["-Wl,-z,norelro,--hash-style=sysv,-z,max-page-size=0x200000"]),
        ("clang-lld", &["-fcf-protection", "-Wl,-z,force-ibt,-z,separate-code"]),
        ("clang-lld", &["-ffunction-sections", "-Wl,--icf=all,--gc-sections,--build-id=fast"]),
        ("clang-lld", &["-Wl,--image-base=0x10000000,--emit-relocs"]),
        ("clang-lld", &["-fbasic-block-sections=all"]),
        ("clang-lld", &["-flto", "-fvisibility=hidden", "-fsanitize=cfi"]),
        ("clang-nopie", &["-Wl,--no-rosegment"]),
        ("clang-mold", &["-fno-pie", "-no-pie"]),
        ("clang-mold", &["-Wl,-z,separate-code,--hash-style=sysv,--emit-relocs"]),
        ("clang-mold", &["-Wl,--no-rosegment"]),
        ("clang-mold", &["-fPIC", "-Wl,--no-relax,-z,ibtplt"]),
        ("clang-mold", &["-ggnu-pubnames", "-Wl,--gdb-index,--compress-debug-sections=zstd"]),
    ];
    LINKINGS.into_iter().for_each(|linking| expect_sound(&Keeper::new(linking)));
}

#[test]
fn a_partition_of_zeros_beside_a_large_bss() {
    let scratch = Scratch::new("zeros");
    let source = scratch.write(
        "zeros.c",
        "char before[300000], key[400000], counter = 1;
         int main(int count, char **words) { return before[count] + key[count] + counter - 1; }",
    );
    let (original, protected) = (scratch.join("original"), scratch.join("protected"));
    Build::named("gcc-O2").compile(&[source], &original, &[]);
    for data in ["key", "[key, counter]"] {
        let policy = format!("version: 1\npartitions: {{vault: {{data: {data}}}}}");
        protect(&original, &scratch.write("zeros.yaml", policy), &protected, Backend::Pages);
        expect_accepted(&original, &protected);
        for edit in ["true", "strip"] {
            Job::new(edit).arg(&protected).run().expect_success();
            Job::new(&protected).run().expect_denied();
        }
    }
}

#[test]
fn text_relocations_are_honoured_or_refused() {
    let scratch = Scratch::new("text-relocations");
    let (original, protected) = (scratch.join("original"), scratch.join("protected"));
    let compile = |target: &str| {
        let flags = [&format!("-DTARGET={target:?}"), "-Wl,-z,notext"];
        Build::named("gcc-O2").compile(&[fixture("output/text-relocations.c")], &original, &flags);
    };
    let policy = fixture("output/redirect.yaml");
    compile("sign");
    Job::new(&original).arg("peek").run().expect_success();
    protect(&original, &policy, &protected, Backend::Pages);
    Job::new(&protected).run().expect_same(&Job::new(&original).run());
    Job::new(&protected).arg("peek").run().expect_denied();
    verify(&protected).expect_success();

    let expect_refusal = |policy: &Path, cause: &str| {
        let outcome = rewrite(&original, policy, &protected).run();
        assert!(outcome.end == End::Exit(1) && outcome.stderr.contains(cause), "{outcome}");
    };
    let rest = "version: 1\npartitions: {app: {rest: true}}\n";
    expect_refusal(&scratch.write("lockdown.yaml", format!("{rest}lockdown: true")), "WRPKRU");
    compile("through_instruction");
    expect_refusal(&scratch.write("rest.yaml", rest), "a gate must replace");
    compile("key");
    expect_refusal(&policy, "hide which variable");
}

#[test]
fn a_shared_object_without_start_files_imports_or_relocations() {
    let scratch = Scratch::new("bare-library");
    let library = "static int key[4] = {41};
                   int sign(int at) { return ++key[at]; }
                   int *leak(void) { return key; }";
    let user = "int sign(int), *leak(void);
                int main(int count, char **words) { return count > 1 ? !*leak() : sign(0) - 42; }";
    let policy = "version: 1\npartitions: {vault: {data: [key], code: [sign]}}";
    let policy = scratch.write("policy.yaml", policy);
    let (bare, program) = (scratch.join("libbare.so"), scratch.join("user"));
    for build in ["gcc-O2", "gcc-gold", "clang-lld", "clang-mold"].map(Build::named) {
        build.compile_library(&[scratch.write("bare.c", library)], &bare, &["-nostdlib"]);
        build.compile(&[scratch.write("user.c", user)], &program, &[bare.to_str().unwrap()]);
        Job::new(&program).arg("peek").run().expect_success();
        protect(&bare, &policy, &bare, Backend::Pages);
        verify(&bare).expect_success();
        Job::new(&program).run().expect_success();
        Job::new(&program).arg("peek").run().expect_denied();
    }
}

/// Rewrites and verifies `files`, which the shell expands, and returns the outputs' folder.
fn rewrite_installed(files: &str, policy: &str) -> Scratch {
    let scratch = Scratch::new("installed");
    let policy = scratch.write("policy.yaml", policy);
    let files = shell(&format!("realpath -e {files}"), &[]);
    for original in files.lines().map(Path::new) {
        let protected = scratch.join(original.file_name().unwrap());
        protect(original, &policy, &protected, Backend::Pages);
        verify(&protected).expect_success();
        expect_accepted(original, &protected);
    }
    scratch
}

const REST: &str = "version: 1\npartitions: {app: {rest: true, default: read-write, heap: shared}}";

#[test]
fn debians_stripped_programs() {
    let folder = rewrite_installed("/usr/bin/{sort,sha256sum,find} /bin/{gzip,tar}", REST);
    let work = r#"cd "$1"; find . -name '*.[ch]*' | sort | tar -cT - | gzip | gzip -d | sha256sum"#;
    let work = Job::script(work).arg(fixture("cases"));
    let path = format!("{}:/usr/bin:/bin", folder.display());
    work.clone().env("PATH", path).run().expect_same(&work.run());
}

#[test]
fn debians_stripped_libraries() {
    let folder = rewrite_installed("/lib/x86_64-linux-gnu/lib{z.so.1,lzma.so.5,bz2.so.1.0}", REST);
    shell(r#"PATH=$PATH:/sbin ldconfig -n "$1""#, &[&folder]);
    let work = "import bz2, lzma, zlib
for it in bz2, lzma, zlib:
    packed = it.compress(open('/bin/gzip', 'rb').read())
    print(len(packed), zlib.crc32(it.decompress(packed)))";
    let work = Job::new("/usr/bin/python3.11").args(["-c", work]);
    let protected = work.clone().env("LD_LIBRARY_PATH", &*folder).env("LD_DEBUG", "files").run();
    assert!(protected.stderr.contains("libpolytope"), "{protected}");
    protected.expect_same(&work.run());
}

#[test]
fn a_copied_function_that_ends_the_code_verifies() {
    let scratch = Scratch::new("last-function");
    let source = "void abort(void); void (*hook)(void);
                  void last(void) { hook(); abort(); }";
    let policy = "version: 1\npartitions: {vault: {data: [hook], code: [last], cfi: true}}";
    let library = scratch.join("liblast.so");
    let sources = [scratch.write("last.c", source)];
    Build::named("gcc-O2").compile_library(&sources, &library, &["-nostartfiles"]);
    protect(&library, &scratch.write("last.yaml", policy), &library, Backend::Keys);
    shell(r#"nm "$1" | grep last.moved"#, &[&library]);
    verify(&library).expect_success();
}
