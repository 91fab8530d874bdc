//! What the rewriter and the runtime both must know, defined once.
//!
//! Protected binaries store these layouts, so any change to one is a new [`VERSION`].

#![no_std]

pub mod audit;
pub mod module;
pub mod names;
pub mod rights;

/// The version of this interface.
pub const VERSION: u32 = 1;
/// The runtime's file name and soname. It ends in [`VERSION`], so releases can share a folder.
pub const RUNTIME_SONAME: &str = "libpolytope.so.1";
/// The one symbol that a protected module imports from the runtime.
pub const ATTACH_SYMBOL: &str = "polytope_attach_v1";
/// How many partitions a process can hold: of 16 keys, one is everyone's and one the runtime's.
pub const MAX_PARTITIONS: usize = 14;
