//! Splits a linked x86-64 ELF program into memory partitions that protection keys enforce.
//!
//! This is the library behind the `polytope-rewrite` command.
//!
//! | to | use |
//! |---|---|
//! | protect a file | [`Rewrite`], which gives an [`Outcome`] |
//! | tell a wrong policy from other refusals | [`PolicyError`] |
//! | check a protected file | [`verify::verify`] |
//! | ship the runtime in a package | [`runtime::RUNTIME`] and [`RUNTIME_SONAME`] |
//! | give an editor the policy format | [`policy_schema`] |
//!
//! ```no_run
//! use polytope_rewrite::{Backend, PolicyError, Rewrite, verify};
//!
//! let mut rewrite = Rewrite::new("app.elf", "app.yaml", "app.protected");
//! rewrite.backend = Backend::Keys;
//! match rewrite.run() {
//!     Ok(outcome) => outcome.warnings.iter().for_each(|warning| eprintln!("warning: {warning}")),
//!     Err(error) if error.is::<PolicyError>() => eprintln!("{error}"),
//!     Err(error) => return Err(error),
//! }
//! assert!(verify::verify(&std::fs::read("app.protected")?)?.is_sound());
//! # anyhow::Ok(())
//! ```
//!
//! Every error names its cause and the way out; print it with `{:#}`. The library prints nothing,
//! never runs its input, and works on [`rayon`]'s current pool.
//!
//! The hidden modules are the passes, which `docs/architecture.md` describes. They serve the
//! command and the tests, and may change in any release.

#![allow(rustdoc::private_intra_doc_links, reason = "only the hidden modules have such links")]

#[doc(hidden)]
pub mod advise;
#[doc(hidden)]
pub mod arch;
mod codegen;
#[doc(hidden)]
pub mod input;
#[doc(hidden)]
pub mod ir;
#[doc(hidden)]
pub mod layout;
#[doc(hidden)]
pub mod learn;
#[doc(hidden)]
pub mod passes;
#[doc(hidden)]
pub mod plan;
#[doc(hidden)]
pub mod policy;
#[doc(hidden)]
pub mod report;
#[doc(hidden)]
pub mod resolve;
mod rewrite;
#[doc(hidden)]
pub mod rights;
pub mod runtime;
#[doc(hidden)]
pub mod scan;
#[doc(hidden)]
pub mod symbolize;

#[doc(hidden)]
pub mod warning;
#[doc(hidden)]
pub mod write;

pub use policy::{PolicyError, json_schema as policy_schema};
pub use polytope_abi::RUNTIME_SONAME;
pub use polytope_abi::module::Backend;
pub use polytope_verify as verify;
pub use rewrite::{Outcome, Rewrite};
