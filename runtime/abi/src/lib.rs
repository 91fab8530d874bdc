//! What the rewriter and the runtime both must know, defined once.
//!
//! Protected binaries store these layouts, so any change to one is a new [`VERSION`].

#![no_std]

pub mod audit;
pub mod extras;
pub mod inspect;
pub mod libraries;
pub mod module;
pub mod names;
pub mod quick;
pub mod rights;

/// The version of this interface.
pub const VERSION: u32 = 1;
/// What a module's header holds in place of [`VERSION`] if it has [`extras`]. It stands for 1.01.
pub const EXTENDED_VERSION: u32 = 101;
/// The runtime's file name and soname. It ends in [`VERSION`], so releases can share a folder.
pub const RUNTIME_SONAME: &str = "libpolytope.so.1";
/// The same for the runtime of audit builds, which lets denied accesses through.
pub const AUDIT_RUNTIME_SONAME: &str = "libpolytope-audit.so.1";
/// The one symbol that a protected module imports from the runtime.
pub const ATTACH_SYMBOL: &str = "polytope_attach_v1";
/// How many partitions a process can hold: of 16 keys, one is everyone's and one the runtime's.
pub const MAX_PARTITIONS: usize = 14;

/// Whether a soname is the C library's, one that it loads, or one that a compiler brings. Every
/// partition's code depends on these, so they can be in none, and their own state stays shared.
pub fn is_system_library(soname: &[u8]) -> bool {
    const STARTS: &[u8] = b"libc.so. ld-linux libresolv.so. libnss_ libpthread.so. libdl.so. \
        librt.so. libanl.so. libutil.so. libstdc++.so. libgcc_s.so. libc++.so. libc++abi.so. \
        libunwind.so. libgomp.so. libomp.so libiomp5.so libatomic.so. libitm.so. libubsan.so. \
        libgfortran.so.";
    STARTS.split(|&byte| byte == b' ').any(|start| soname.starts_with(start))
}
