//! Splits a linked ELF program into memory partitions.
//!
//! One pass follows another, and each reads the earlier results without changing them:
//! policy + ELF + DWARF -> resolve -> analyse -> plan -> emit.

pub mod analyse;
pub mod code;
pub mod elf;
pub mod emit;
pub mod gates;
pub mod plan;
pub mod policy;
pub mod program;
pub mod resolve;
pub mod runtime;
pub mod verify;
