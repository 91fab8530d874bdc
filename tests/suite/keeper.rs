//! The program that the tests of the output file share, in the layouts of all the linkers.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use polytope_tests::{Backend, Build, Job, Outcome, Scratch, fixture, protect, rewriter};

/// A build and further flags.
pub type Linking = (&'static str, &'static [&'static str]);

pub const PLAIN: Linking = ("gcc-O2", &[]);
pub const FIXED_ADDRESS: Linking = ("gcc-nopie", &[]);

/// One of each way in which linkers lay a file out.
pub const LINKINGS: [Linking; 12] = [
    PLAIN,
    FIXED_ADDRESS,
    ("gcc-hardened", &["-Wl,-z,ibtplt"]),
    ("gcc-gold", &[]),
    ("gcc-nopie", &["-fuse-ld=gold"]),
    ("clang-lld", &["-gz"]),
    ("clang-nopie", &[]),
    ("clang-mold", &[]),
    ("clang-lld", &["-Wl,-z,now,--no-rosegment,-z,rodynamic"]),
    ("gcc-O2", &["-Wl,-z,noseparate-code,-z,norelro,--hash-style=sysv,--build-id=none"]),
    ("gcc-O2", &["-Wl,-z,max-page-size=0x10000,--hash-style=both,-z,nocombreloc", "-rdynamic"]),
    ("gcc-nopie", &["-Wl,--emit-relocs,--spare-dynamic-tags=0", "-gdwarf-4"]),
];

pub struct Keeper {
    pub scratch: Scratch,
    pub original: PathBuf,
    pub policy: PathBuf,
    expected: Outcome,
}

impl Keeper {
    pub fn new((build, flags): Linking) -> Self {
        let scratch = Scratch::new(&format!("keeper-{build}"));
        let original = scratch.join("original");
        Build::named(build).compile(&[fixture("output/keeper.c")], &original, flags);
        let expected = Job::new(&original).run().expect_success();
        Job::new(&original).arg("peek").run().expect_success();
        Self { scratch, original, policy: fixture("output/keeper.yaml"), expected }
    }

    pub fn protect(&self, backend: Backend) -> PathBuf {
        let protected = self.scratch.join(backend.name());
        protect(&self.original, &self.policy, &protected, backend);
        protected
    }

    /// Checks that `program` behaves like the original, except that it cannot peek.
    #[track_caller]
    pub fn expect_protected(&self, program: &Path, backend: Backend) {
        Job::new(program).run_on(backend).expect_same(&self.expected);
        let peek = Job::new(program).arg("peek").run_on(backend);
        assert!(peek.expect_denied().contains("read of key+0x2 (partition vault)"), "{peek}");
    }
}

/// What eu-elflint says, without the numbers that a rewrite changes.
fn lint(file: &Path) -> HashSet<String> {
    let outcome = Job::new("eu-elflint").args(["--gnu-ld", "--quiet"]).arg(file).run();
    assert!(outcome.stderr.is_empty(), "{outcome}");
    outcome
        .stdout
        .lines()
        .map(|line| line.replace(|it: char| it.is_ascii_digit() || it == ' ', ""))
        .collect()
}

/// Checks that eu-elflint, readelf and ldd find nothing that the original did not have.
#[track_caller]
pub fn expect_accepted(original: &Path, protected: &Path) {
    let (before, after) = (lint(original), lint(protected));
    assert!(after.is_subset(&before), "{protected:?}: {:#?}", after.difference(&before));
    assert_eq!(shell(r#"readelf -aW "$1" 2>&1 >/dev/null"#, &[protected]), "");
    let libraries = shell(r#"ldd -r "$1" 2>&1"#, &[protected]);
    assert!(libraries.contains("libpolytope.so.1"), "{libraries}");
    assert!(!libraries.contains("not found") && !libraries.contains("undefined"), "{libraries}");
}

/// What `verify` says of a file.
pub fn verify(file: &Path) -> Outcome {
    Job::new(rewriter()).arg("verify").arg(file).run()
}

/// The standard output of a script that must succeed.
#[track_caller]
pub fn shell(script: &str, arguments: &[&Path]) -> String {
    Job::script(script).args(arguments).run().expect_success().stdout
}

/// The names in a folder, sorted.
pub fn names_in(folder: &Path) -> Vec<String> {
    shell(r#"LC_ALL=C ls -A "$1""#, &[folder]).lines().map(str::to_owned).collect()
}
