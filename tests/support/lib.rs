//! What the end-to-end tests share: compile a fixture, protect it, run it on a
//! backend and judge the result. A failure panics with what is needed to repeat it.
//!
//! ```ignore
//! let scratch = Scratch::new("vault");
//! let original = scratch.join("original");
//! Build::named("gcc-O2").compile(&[fixture("cases/vault.c")], &original, &[]);
//! for backend in Backend::selected() {
//!     let protected = scratch.join(backend.name());
//!     protect(&original, &fixture("cases/vault.yaml"), &protected, backend);
//!     Job::new(&protected).run_on(backend).expect_same(&Job::new(&original).run());
//!     Job::new(&protected).arg("data").run_on(backend).expect_denied();
//! }
//! ```

mod backend;
pub mod case;
mod compile;
pub mod crossings;
mod folders;
mod job;
mod outcome;
pub mod programs;
mod tool;
pub mod vm;

pub use backend::Backend;
pub use compile::Build;
pub use folders::{Scratch, cached, fixture, policy_example, root};
pub use job::Job;
pub use outcome::{End, Outcome};
pub use tool::{protect, rewrite, rewriter};

/// The comma-separated names in an environment variable that narrows a test run.
fn selection(variable: &str) -> Option<Vec<String>> {
    let names = std::env::var(variable).ok().filter(|names| !names.is_empty())?;
    Some(names.split(',').map(str::to_owned).collect())
}
