//! The runtime's shared objects, which the build script compiles.

use polytope_abi::{AUDIT_RUNTIME_SONAME, RUNTIME_SONAME};

/// The bytes of the file that [`polytope_abi::RUNTIME_SONAME`] names.
pub const RUNTIME: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/runtime.so"));
/// The bytes of the file that [`polytope_abi::AUDIT_RUNTIME_SONAME`] names.
pub const AUDIT_RUNTIME: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/audit.so"));

/// The mode of a runtime's file. RPM links the build id of each executable file, and two packages
/// that both ship the runtime would collide on that link.
pub const MODE: u32 = 0o644;

/// The file name and the bytes of the runtime that an enforcing build, or an audit build, loads.
pub fn library(is_audit: bool) -> (&'static str, &'static [u8]) {
    if is_audit { (AUDIT_RUNTIME_SONAME, AUDIT_RUNTIME) } else { (RUNTIME_SONAME, RUNTIME) }
}
