//! Tells the rewriter's build script where the sources are, so that it can embed the runtime.

fn main() {
    for (key, variable) in
        [("source", "CARGO_MANIFEST_DIR"), ("abi_source", "DEP_POLYTOPE_ABI_SOURCE")]
    {
        println!("cargo::metadata={key}={}", std::env::var(variable).expect("cargo sets it"));
    }
    println!("cargo::rerun-if-changed=build.rs");
}
