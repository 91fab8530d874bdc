//! Debian's own stripped programs, each in one partition with a library of its own in another.

mod confined;
mod stripped;

use std::fs;
use std::path::Path;

use polytope_tests::{Backend, Job, Scratch, protect};

/// Runs `script`, in which `$1` is the program, on the original and on a protected copy.
///
/// The two partitions pass pointers to each other freely, so they may be open to all: what is
/// under test is that every gate and both heaps leave real programs working.
fn check(program: &str, libraries: &str, script: &str) {
    let scratch = Scratch::new(program);
    let original = fs::canonicalize(Path::new("/usr/bin").join(program)).unwrap();
    let lines = (0..3000u64).map(|n| format!("{} line {n}\n", n * 2654435761 % 10007));
    scratch.write("text", lines.collect::<String>());
    let run = |program: &Path| Job::script(script).arg(program).in_folder(&scratch).hung_after(600);
    let expected = run(&original).run();
    assert_ne!(expected.stdout, "", "{expected}");

    let policy = if libraries.is_empty() {
        "{version: 1, partitions: {app: {rest: true}}}".to_owned()
    } else {
        format!(
            "{{version: 1, partitions: {{app: {{rest: true, default: read-write}}, \
             library: {{libraries: [{libraries}], default: read-write}}}}}}"
        )
    };
    let policy = scratch.write("policy.yaml", policy);
    for backend in Backend::selected() {
        let protected = scratch.folder(backend.name()).join(program);
        protect(&original, &policy, &protected, backend);
        run(&protected).run_on(backend).expect_same(&expected);
    }
}

macro_rules! programs {
    ($($name:ident [$libraries:literal] $script:literal;)*) => {$(
        #[test]
        fn $name() {
            check(stringify!($name), $libraries, $script);
        }
    )*};
}

programs! {
    sort [""] "LC_ALL=C $1 -n text";
    sed [""] r"$1 -E 's/([0-9]+) (l.*)/\2:\1/; 100q' text";
    gzip [""] "$1 -9n <text | $1 -d";
    find [""] "$1 /usr/include/linux -maxdepth 1 -name 'a*.h' -printf '%f %s\n' | sort";
    bash [""] r#"$1 -c 'trap "echo trapped" USR1; f() { echo $(($1 * 2)); }; f $(f 4); kill -USR1 $$; eval "(" 2>&- || echo failed'"#;
    make [""] "printf 'all: a b\\na b:\\n\\t@echo $@ $(shell echo made)\\n' | $1 -sf -";
    grep ["libpcre2-8.so.0"] r"$1 -P '^(\d)\1+ ' text";
    xz ["liblzma.so.5"] "$1 -1 <text | $1 -d";
    openssl ["libssl.so.3, libcrypto.so.3"] "$1 dgst -sha256 -hmac key text";
    curl ["libcurl.so.4"] r#"$1 -s "file://$PWD/text""#;
    perl [""] r#"$1 -e 'my %h = map { $_ => 1 / $_ } 1..50; eval { die "x\n" }; print $@, join(",", sort { $a <=> $b } keys %h)'"#;
    patchelf [""] "$1 --print-needed /usr/bin/sort; ! $1 --print-needed text";
}
