//! Compiles the tracer's shared object, which has no dependencies, with flags of its own.

use std::env;
use std::error::Error;
use std::path::PathBuf;
use std::process::Command;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=library");
    println!("cargo::rerun-if-changed=src");
    let output = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
    let status = Command::new(env::var_os("RUSTC").ok_or("RUSTC is not set")?)
        .args(["library/lib.rs", "--edition=2024", "--crate-type=cdylib", "--crate-name=tracer"])
        .args(["--target=x86_64-unknown-linux-gnu", "-Copt-level=2", "-Ccodegen-units=1"])
        .args(["-Cpanic=abort", "-Cforce-unwind-tables", "-Cstrip=symbols"])
        .arg("-Clink-arg=-Wl,-z,now,-z,nodelete,-Bsymbolic")
        .arg("-o")
        .arg(output.join("tracer.so"))
        .status()?;
    if status.success() { Ok(()) } else { Err("the tracer did not build".into()) }
}
