//! The named ways of compiling a fixture.

use std::path::{Path, PathBuf};

use crate::{Job, fixture};

/// A compiler with its flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Build {
    /// The name in directives and in `POLYTOPE_TEST_BUILD`.
    pub name: &'static str,
    command: &'static str,
}

const fn build(name: &'static str, command: &'static str) -> Build {
    Build { name, command }
}

impl Build {
    /// The builds that every C and C++ case runs in.
    pub const STANDARD: [Self; 7] = [
        build("gcc-O0", "gcc -O0"),
        build("gcc-O2", "gcc -O2"),
        build("gcc-nopie", "gcc -O2 -fno-pie -no-pie"),
        build("gcc-lto", "gcc -O3 -flto"),
        build(
            "gcc-hardened",
            "gcc -Os -D_FORTIFY_SOURCE=2 -fstack-protector-strong -fcf-protection -fno-plt \
             -Wl,-z,now,-z,pack-relative-relocs",
        ),
        build("clang-lld", "clang -O2 -fuse-ld=lld"),
        build("clang-mold", "clang -O2 -gdwarf-4 -fuse-ld=mold"),
    ];

    /// Further builds, for the cases that they stress.
    pub const EXTRA: [Self; 6] = [
        build("gcc-gold", "gcc -O1 -fuse-ld=gold"),
        build("gcc-pgo", "gcc -O2 -freorder-blocks-and-partition -fprofile-use"),
        build("gcc-static-cxx", "gcc -O2 -static-libstdc++ -static-libgcc"),
        build("clang-O0", "clang -O0"),
        build("clang-nopie", "clang -O3 -fno-pie -no-pie -fuse-ld=lld"),
        build("clang-lto", "clang -Os -flto=thin -fuse-ld=lld"),
    ];

    /// The builds of Rust programs.
    pub const RUST: [Self; 2] = [
        build("rustc-debug", "rustc -Copt-level=0"),
        build("rustc-release", "rustc -Copt-level=3"),
    ];

    /// The build with this name.
    #[track_caller]
    pub fn named(name: &str) -> Self {
        let mut all = Self::STANDARD.into_iter().chain(Self::EXTRA).chain(Self::RUST);
        all.find(|build| build.name == name).unwrap_or_else(|| panic!("no build is named `{name}`"))
    }

    /// `usual`, or the builds for the same language that `POLYTOPE_TEST_BUILD` names (`all` names all).
    pub fn selected(usual: &[Self]) -> Vec<Self> {
        let mut builds: Vec<_> = match crate::selection("POLYTOPE_TEST_BUILD") {
            None => return usual.to_vec(),
            Some(names) if names == ["all"] => {
                [&Self::STANDARD[..], &Self::EXTRA, &Self::RUST].concat()
            }
            Some(names) => names.iter().map(|name| Self::named(name)).collect(),
        };
        builds.retain(|build| usual.iter().any(|other| other.is_rust() == build.is_rust()));
        builds
    }

    fn is_rust(self) -> bool {
        self.command.starts_with("rustc")
    }

    /// Compiles and links a program with debug info. `flags` come last, so they can name libraries.
    /// A profile-guided build trains on one run without arguments.
    #[track_caller]
    pub fn compile(self, sources: &[PathBuf], output: &Path, flags: &[&str]) {
        if self.command.contains("-fprofile-use") {
            let instrument = |flag: &'static str| {
                Some(if flag == "-fprofile-use" { "-fprofile-generate" } else { flag })
            };
            let job = self.job(sources, output, instrument).args(flags);
            job.arg("-fprofile-update=atomic").run().expect_success();
            Job::new(output).run().expect_success();
            self.job(sources, output, Some)
                .args(flags)
                .arg("-fprofile-correction")
                .run()
                .expect_success();
        } else {
            self.job(sources, output, Some).args(flags).run().expect_success();
        }
    }

    /// Compiles and links a shared object with debug info.
    #[track_caller]
    pub fn compile_library(self, sources: &[PathBuf], output: &Path, flags: &[&str]) {
        let keep = |flag: &'static str| {
            (!flag.ends_with("-pie") && flag != "-fprofile-use").then_some(flag)
        };
        self.job(sources, output, keep)
            .args(["-shared", "-fPIC"])
            .args(flags)
            .run()
            .expect_success();
    }

    fn job(
        self,
        sources: &[PathBuf],
        output: &Path,
        edit: impl Fn(&'static str) -> Option<&'static str>,
    ) -> Job {
        let mut words = self.command.split_whitespace();
        let is_cxx = sources.iter().any(|source| source.extension().is_some_and(|end| end == "cc"));
        let job = match words.next() {
            Some("rustc") => Job::new("rustc").arg("--edition=2024"),
            compiler => {
                let (c, cxx) =
                    if compiler == Some("gcc") { ("gcc", "g++") } else { ("clang", "clang++") };
                Job::new(if is_cxx { cxx } else { c })
                    .args(["-pthread", "-I"])
                    .arg(fixture("cases"))
            }
        };
        job.arg("-g")
            .args(words.filter_map(edit))
            .args(sources)
            .arg("-o")
            .arg(output)
            .hung_after(1200)
    }
}
