//! Splits a linked ELF program into memory partitions.
//!
//! [`Rewrite`] does the whole job. Underneath, one pass follows another, and each reads the
//! earlier results without changing them:
//! policy + ELF + DWARF -> resolve -> analyse -> plan -> gates -> emit.
//! The modules of the passes serve the command, and are not a
//! stable interface.

#[doc(hidden)]
pub mod advise;
#[doc(hidden)]
pub mod analyse;
#[doc(hidden)]
pub mod code;
#[doc(hidden)]
pub mod elf;
#[doc(hidden)]
pub mod emit;
mod gates;
#[doc(hidden)]
pub mod passes;
#[doc(hidden)]
pub mod plan;
#[doc(hidden)]
pub mod policy;
#[doc(hidden)]
pub mod program;
#[doc(hidden)]
pub mod report;
#[doc(hidden)]
pub mod resolve;
mod rewrite;
pub mod runtime;
pub mod verify;

pub use polytope_abi::module::Backend;
pub use rewrite::{Outcome, Rewrite};
