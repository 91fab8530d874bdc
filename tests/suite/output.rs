//! The protected file among the other tools of a build: what it keeps, and what it survives.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use polytope_tests::{Backend, Build, Job, Scratch, fixture, protect, rewrite};

use crate::keeper::{Keeper, LINKINGS, PLAIN, expect_accepted, shell};

const EDITS: [(&str, &str); 7] = [
    ("strip", r#"strip "$1""#),
    ("dh_strip", r#"strip --remove-section=.comment --remove-section=.note --strip-unneeded "$1""#),
    ("eu-strip", r#"eu-strip -f "$1.debug" "$1""#),
    ("llvm-strip", r#"llvm-strip "$1""#),
    (
        "debuglink",
        r#"objcopy --only-keep-debug "$1" "$1.debug"
           objcopy --strip-all --add-gnu-debuglink="$1.debug" "$1""#,
    ),
    ("patchelf", r#"patchelf --set-rpath /opt/a/folder/with/a/long/name/lib "$1""#),
    ("strip-patchelf", r#"strip "$1"; patchelf --set-rpath '$ORIGIN/../lib' "$1""#),
];

fn build_id(file: &Path) -> String {
    shell(r#"readelf -n "$1" 2>/dev/null | grep -o 'Build ID: .*'"#, &[file])
}

/// Checks that gdb, given only the file, finds the key in its partition.
#[track_caller]
fn expect_debuggable(program: &Path) {
    let script = r#"gdb -nx -batch -ex 'print key' -ex 'print cursor' -ex 'info symbol &nonces[1]' \
                        -ex 'whatis nonces' "$1" 2>&1"#;
    let said = shell(script, &[program]);
    for expected in
        ["= \"initialised secret", "nonces + 8 in section .polytope.bss.vault", "type = long [900]"]
    {
        assert!(said.contains(expected) && !said.contains("warning"), "{program:?}:\n{said}");
    }
}

#[test]
fn works_and_denies_after_strip_and_patchelf() {
    for linking in LINKINGS {
        let keeper = Keeper::new(linking);
        // The edits do not depend on the backend, so one layout is enough for the slower one.
        let is_wanted = |&backend: &Backend| backend == Backend::Pages || linking == PLAIN;
        for backend in Backend::selected().into_iter().filter(is_wanted) {
            let protected = keeper.protect(backend);
            keeper.expect_protected(&protected, backend);
            for (name, edit) in EDITS {
                let edited = keeper.scratch.join(format!("{backend}-{name}"));
                fs::copy(&protected, &edited).unwrap();
                let outcome = Job::script(edit).arg(&edited).run().expect_success();
                assert_eq!(outcome.stderr, "", "{linking:?}\n{outcome}");
                keeper.expect_protected(&edited, backend);
            }
        }
    }
}

#[test]
fn elflint_readelf_and_ldd_find_nothing_new() {
    for linking in LINKINGS {
        let keeper = Keeper::new(linking);
        let protected = keeper.protect(Backend::Pages);
        expect_accepted(&keeper.original, &protected);
        Job::new(&protected).arg("headers").run().expect_success();
        let through_loader = Job::new("/lib64/ld-linux-x86-64.so.2").arg(&protected).arg("peek");
        through_loader.run().expect_denied();
    }
}

#[test]
fn is_reproducible_whatever_the_folder_time_and_thread_count() {
    let keeper = Keeper::new(PLAIN);
    let first = keeper.protect(Backend::Pages);
    let elsewhere = keeper.scratch.folder("some/other folder");
    let copy = r#"cp "$1" "$3/input"; cp "$2" "$3/policy.yaml"; touch -d 2001-01-01 "$3"/*"#;
    shell(copy, &[&keeper.original, &keeper.policy, &elsewhere]);
    for threads in ["1", "7"] {
        let job = rewrite("input".as_ref(), "policy.yaml".as_ref(), "second".as_ref());
        let job = job.args(["--backend", "pages"]).in_folder(&elsewhere).env("TZ", "Asia/Tokyo");
        job.env("RAYON_NUM_THREADS", threads).run().expect_success();
        shell(
            r#"cmp "$1" "$2/second"; cmp {"$3","$2"}/libpolytope.so.1"#,
            &[&first, &elsewhere, &keeper.scratch],
        );
    }
}

#[test]
fn has_a_build_id_of_its_own() {
    let keeper = Keeper::new(PLAIN);
    let files =
        [keeper.original.clone(), keeper.protect(Backend::Pages), keeper.protect(Backend::Keys)];
    let ids: HashSet<_> = files.iter().map(|file| build_id(file)).collect();
    assert_eq!(ids.len(), 3, "{ids:?}");
}

#[test]
fn debug_info_follows_the_variables() {
    let linkings = [PLAIN, ("gcc-nopie", &["-gdwarf-4", "-gz=zlib-gnu"]), ("clang-lld", &["-gz"])];
    for linking in linkings.into_iter().chain([("gcc-O2", &["-gsplit-dwarf"][..])]) {
        let keeper = Keeper::new(linking);
        let protected = keeper.protect(Backend::Pages);
        expect_debuggable(&protected);
        shell(EDITS[4].1, &[&protected]);
        expect_debuggable(&protected);
    }
}

#[test]
fn a_separate_debug_file_gets_a_matching_successor() {
    let split_by_binutils = r#"objcopy --only-keep-debug --compress-debug-sections "$1" "$1.debug"
                               objcopy --strip-all --add-gnu-debuglink="$1.debug" "$1""#;
    for split in [split_by_binutils, EDITS[2].1] {
        let keeper = Keeper::new(PLAIN);
        shell(split, &[&keeper.original]);
        let protected = keeper.protect(Backend::Pages);
        keeper.expect_protected(&protected, Backend::Pages);
        assert_eq!(build_id(&protected), build_id(&protected.with_extension("debug")));
        expect_debuggable(&protected);
        shell(r#"eu-unstrip -o "$1.whole" "$1" "$1.debug""#, &[&protected]);
    }
}

#[test]
fn keeps_relro_the_stack_and_the_cet_marks() {
    let keeper = Keeper::new(("gcc-hardened", &["-Wl,-z,ibt,-z,shstk"]));
    let protected = keeper.protect(Backend::Pages);
    let permissions = Job::new(&protected).arg("permissions").run();
    permissions.expect_same(&Job::new(&keeper.original).arg("permissions").run());
    assert!(permissions.stdout.contains("rw-p\nr--p\n"), "{permissions}");
    shell(r#"readelf -n "$1" | grep 'x86 feature: IBT, SHSTK'"#, &[&protected]);
    shell(r#"readelf -d "$1" | grep '(RELR)'"#, &[&protected]);
}

#[test]
fn keeps_the_meaning_of_rpath_and_runpath() {
    // RPATH is searched before LD_LIBRARY_PATH, and RUNPATH after it.
    let rpath = &["-Wl,--disable-new-dtags,-rpath,$ORIGIN/lib"][..];
    let runpath = &["-Wl,--enable-new-dtags,-rpath,$ORIGIN/lib"][..];
    for (flags, overridden) in [(rpath, "\nfound"), (runpath, "\nnot found")] {
        let keeper = Keeper::new(("gcc-O2", flags));
        let protected = keeper.protect(Backend::Pages);
        let empty = keeper.scratch.write("empty.c", "");
        let library = keeper.scratch.folder("lib").join("libempty.so");
        Build::named("gcc-O2").compile_library(&[empty], &library, &[]);
        fs::copy(&library, keeper.scratch.join("libbeside.so")).unwrap();
        keeper.scratch.write("broken/libempty.so", "no library");
        for (name, path, expected) in [
            ("libempty.so", "none", "\nfound"),
            ("libempty.so", "broken", overridden),
            ("libbeside.so", "none", "\nnot found"),
        ] {
            let open = |program: &Path| {
                let job = Job::new(program).args(["open", name]);
                job.env("LD_LIBRARY_PATH", keeper.scratch.join(path)).run()
            };
            let outcome = open(&protected);
            outcome.expect_same(&open(&keeper.original));
            assert!(outcome.stdout.contains(expected), "{outcome}");
        }
    }
}

#[test]
fn a_library_too_small_for_more_headers_survives_every_strip() {
    let scratch = Scratch::new("small");
    let library =
        "static int key = 7; int next(void) { return key++; } int *where(void) { return &key; }";
    let user = "int next(void), *where(void);
                int main(int count, char **words) { return count > 1 ? *where() - 7 : next() - 7; }";
    let [library, user] =
        [("small.c", library), ("user.c", user)].map(|it| scratch.write(it.0, it.1));
    let policy =
        scratch.write("small.yaml", "version: 1\npartitions: {vault: {data: key, code: next}}");
    let [original, protected, program] =
        ["original", "libsmall.so", "user"].map(|it| scratch.join(it));
    Build::named("clang-lld").compile_library(&[library], &original, &["-nostartfiles"]);
    fs::copy(&original, &protected).unwrap();
    Build::named("gcc-O2").compile(&[user, protected.clone()], &program, &[]);
    Job::new(&program).arg("peek").run().expect_success();
    for edit in ["strip", "eu-strip", "llvm-strip"] {
        protect(&original, &policy, &protected, Backend::Pages);
        assert_ne!(
            fs::read(&protected).unwrap()[0x20..0x28],
            64u64.to_le_bytes(),
            "headers stayed"
        );
        assert_eq!(Job::new(edit).arg(&protected).run().expect_success().stderr, "");
        Job::new(&program).run().expect_success();
        Job::new(&program).arg("peek").run().expect_denied();
    }
}

#[test]
fn keeps_a_trailing_payload() {
    let keeper = Keeper::new(PLAIN);
    let payload = b"\0\0an archive that the program reads from its own file\n".repeat(999);
    fs::write(&keeper.original, [fs::read(&keeper.original).unwrap(), payload.clone()].concat())
        .unwrap();
    let protected = keeper.scratch.join("protected");
    let job = rewrite(&keeper.original, &keeper.policy, &protected).args(["--backend", "pages"]);
    let outcome = job.run().expect_success();
    assert!(outcome.stderr.contains("still end the file, but at another offset"), "{outcome}");
    keeper.expect_protected(&protected, Backend::Pages);
    let bytes = fs::read(&protected).unwrap();
    // Programs find such a payload from the end of the file, or from the end of the headers.
    let headers = u64::from_le_bytes(bytes[0x28..0x30].try_into().unwrap()) as usize;
    assert!(bytes[headers + 64 * usize::from(bytes[0x3c])..] == payload);
}

#[test]
fn fourteen_partitions_fit_in_every_layout() {
    let scratch = Scratch::new("fourteen");
    let (mut source, mut policy) = (String::new(), "version: 1\npartitions:\n".to_owned());
    for n in 0..14 {
        let value = if n % 3 == 0 { "" } else { "= {1}" };
        source += &format!(
            "int v{n}[300] {value}; __attribute__((noinline)) int f{n}(int i) {{ return ++v{n}[i]; }}\n"
        );
        policy += &format!("  p{n}: {{data: [v{n}], code: [f{n}]}}\n");
    }
    let sum: String = (0..14).map(|n| format!(" + f{n}(c - 1)")).collect();
    source += &format!(
        "int main(int c, char **v) {{ return c > 1 ? *(volatile int *)v9 : 0{sum} != 23; }}"
    );
    let (source, policy) = (scratch.write("many.c", source), scratch.write("many.yaml", policy));
    for build in ["gcc-O2", "gcc-gold", "clang-lld", "clang-nopie", "clang-mold"] {
        let (original, protected) = (scratch.join(build), scratch.join(format!("{build}.new")));
        Build::named(build).compile(std::slice::from_ref(&source), &original, &[]);
        Job::new(&original).arg("peek").run().expect_success();
        protect(&original, &policy, &protected, Backend::Pages);
        expect_accepted(&original, &protected);
        for edit in ["true", "strip"] {
            Job::new(edit).arg(&protected).run().expect_success();
            Job::new(&protected).run().expect_success();
            Job::new(&protected).arg("peek").run().expect_denied();
        }
    }
}

#[test]
fn a_shared_object_keeps_its_soname_and_versions() {
    const LIBRARY: &str = "libcounter.so.1.0";
    let versions =
        |file: &Path| shell(r#"nm -D "$1" | cut -c18- | grep -v polytope | sort"#, &[file]);
    for build in ["gcc-O2", "gcc-hardened", "gcc-gold", "clang-lld", "clang-mold"].map(Build::named)
    {
        let scratch = Scratch::new("counter");
        let (from, to) = (scratch.folder("original"), scratch.folder("protected"));
        let map = format!("-Wl,--version-script={}", fixture("output/counter.map").display());
        let flags = [&map, "-Wl,-soname,libcounter.so.1"];
        build.compile_library(&[fixture("output/counter.c")], &from.join(LIBRARY), &flags);
        let library = from.join(LIBRARY).display().to_string();
        let flags = [&library, "-Wl,-rpath,$ORIGIN"];
        build.compile(&[fixture("output/counter-user.c")], &from.join("user"), &flags);
        for (file, policy) in [(LIBRARY, "counter"), ("user", "counter-user")] {
            let policy = fixture(&format!("output/{policy}.yaml"));
            protect(&from.join(file), &policy, &to.join(file), Backend::Pages);
            assert_eq!(versions(&to.join(file)), versions(&from.join(file)));
        }
        // It makes the link that the soname needs.
        assert_eq!(shell(r#"PATH=$PATH:/sbin ldconfig -n "$1" "$2" 2>&1"#, &[&from, &to]), "");
        expect_accepted(&from.join(LIBRARY), &to.join(LIBRARY));

        // A program can still be linked against it.
        let library = to.join(LIBRARY).display().to_string();
        let flags = [&library, "-Wl,-rpath,$ORIGIN"];
        build.compile(&[fixture("output/counter-user.c")], &to.join("unprotected-user"), &flags);

        let expected = Job::new(from.join("user")).run();
        assert!(expected.stdout.starts_with("41\n141\n"), "{expected}");
        Job::new(from.join("user")).arg("peek").run().expect_success();
        for edit in ["true", "strip", "llvm-strip"] {
            Job::new(edit).arg(to.join(LIBRARY)).run().expect_success();
            for user in ["user", "unprotected-user"] {
                Job::new(to.join(user)).run().expect_same(&expected);
                Job::new(to.join(user)).arg("peek").run().expect_denied();
            }
        }
    }
}

#[test]
fn stripped_nginx_grows_by_at_most_three_percent() {
    let scratch = Scratch::new("nginx-size");
    let original = polytope_tests::programs::nginx_tree().join("objs/nginx");
    let protected = scratch.join("nginx");
    protect(&original, &polytope_tests::policy_example("nginx.yaml"), &protected, Backend::Keys);
    expect_accepted(&original, &protected);
    let stripped_size = |file: &Path| {
        shell(r#"strip -o "$2" "$1""#, &[file, &scratch.join("stripped")]);
        fs::metadata(scratch.join("stripped")).unwrap().len() as f64
    };
    let growth = stripped_size(&protected) / stripped_size(&original);
    assert!(growth <= 1.03, "{growth}");
}
