//! The runtime's shared object, which the build script compiles.

/// The bytes of the file that [`polytope_abi::RUNTIME_SONAME`] names.
pub const RUNTIME: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/runtime.so"));
