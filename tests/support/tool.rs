//! Finds and runs `polytope-rewrite`.

use std::env;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use crate::{Backend, Job, folders, root};

/// One of the workspace's executables, as Cargo last built it.
pub(crate) fn executable(name: &str) -> PathBuf {
    folders::executables().join(name)
}

/// The tool under test: `POLYTOPE_REWRITE` if set, else a fresh build of this checkout.
pub fn rewriter() -> &'static Path {
    static PATH: OnceLock<PathBuf> = OnceLock::new();
    PATH.get_or_init(|| env::var_os("POLYTOPE_REWRITE").map_or_else(build, PathBuf::from))
}

/// Naming the suite makes Cargo resolve features as `cargo test` did, so nothing is built twice.
fn build() -> PathBuf {
    let executables = folders::executables();
    Job::new(env!("CARGO"))
        .args(["build", "--quiet", "--workspace", "--bins", "--test", "suite"])
        .args(executables.ends_with("release").then_some("--release"))
        .in_folder(root())
        .hung_after(3600)
        .run()
        .expect_success();
    executable("polytope-rewrite")
}

/// The job that rewrites `input`, to which a test can add options.
pub fn rewrite(input: &Path, policy: &Path, output: &Path) -> Job {
    Job::new(rewriter())
        .arg(input)
        .arg("--policy")
        .arg(policy)
        .arg("-o")
        .arg(output)
        .hung_after(600)
}

/// Rewrites `input` for `backend`, and panics if the tool refuses.
#[track_caller]
pub fn protect(input: &Path, policy: &Path, output: &Path, backend: Backend) {
    rewrite(input, policy, output).args(["--backend", backend.name()]).run().expect_success();
}
