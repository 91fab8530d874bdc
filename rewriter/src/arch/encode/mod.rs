//! The instruction sequences that the output gains. [`crate::codegen`] decides what goes where.
//!
//! A function that emits a whole routine returns the [`Frame`] that describes it to unwinders.

#![allow(missing_docs, reason = "only the code generator uses this")]

pub mod assembler;
pub mod cfi;
pub mod frames;
pub mod inline_gate;
pub mod inline_transition;
mod keeping;
pub mod patch;
pub mod sequences;
pub mod stubs;
pub mod translate;

pub use self::assembler::{Assembler, Label, Target};
pub use self::frames::Frame;
pub use self::keeping::{Keeping, RegisterUse};
