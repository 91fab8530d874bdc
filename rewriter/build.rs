//! Builds the runtime's shared object, which the rewriter embeds.
//!
//! Stable cargo cannot depend on a `cdylib`, and the runtime needs a profile and link flags of its
//! own. So a second cargo builds a small wrapper around it, from sources that the first has fetched.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const TARGET: &str = "x86_64-unknown-linux-gnu";
/// Frame pointers and a little inlining each save more in unwind rules than they add in code.
const CODE_FLAGS: [&str; 5] = [
    "force-unwind-tables",
    "force-frame-pointers",
    "llvm-args=--inline-threshold=35",
    "link-arg=-nostartfiles",
    "link-arg=-lc",
];
const LINK_FLAGS: &str = "-Wl,-soname,libpolytope.so.1,-z,initfirst,-z,nodelete,-z,now,-z,relro,-z,defs,\
    -z,shstk,-Bsymbolic,--build-id=sha1,--hash-style=gnu,-O2";

const WRAPPER: &str = "#![no_std]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    polytope_runtime::panicked()
}
";

fn main() -> Result<(), Box<dyn Error>> {
    let path = |name| env::var_os(name).map(PathBuf::from).ok_or(format!("{name} is not set"));
    let (runtime, abi) =
        (path("DEP_POLYTOPE_RUNTIME_SOURCE")?, path("DEP_POLYTOPE_RUNTIME_ABI_SOURCE")?);
    let (out, package) = (path("OUT_DIR")?, path("CARGO_MANIFEST_DIR")?);
    for watched in [runtime.join("src"), runtime.join("Cargo.toml"), abi.join("src")] {
        println!("cargo::rerun-if-changed={}", watched.display());
    }

    let wrapper = out.join("wrapper");
    fs::create_dir_all(&wrapper)?;
    fs::write(wrapper.join("lib.rs"), WRAPPER)?;
    fs::write(wrapper.join("Cargo.toml"), manifest(&runtime, &abi))?;

    let mut flags = CODE_FLAGS.map(|option| format!("-C{option}")).to_vec();
    flags.push(format!("-Clink-arg={LINK_FLAGS}"));
    let cargo_home = path("CARGO_HOME").or_else(|_| path("HOME"))?;
    for (folder, name) in
        [(&cargo_home, "cargo"), (&wrapper, "wrapper"), (&runtime, "runtime"), (&abi, "abi")]
    {
        flags.push(format!("--remap-path-prefix={}={name}", folder.display()));
    }
    let mut cargo = Command::new(path("CARGO")?);
    cargo.args(["build", "--release", "--offline", "--target", TARGET, "--target-dir", "target"]);
    cargo.current_dir(&wrapper).env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    for (name, _) in env::vars_os() {
        let starts = [
            "CARGO_PROFILE_",
            "CARGO_BUILD_",
            "CARGO_INCREMENTAL",
            "CLIPPY_",
            "RUSTC_WORKSPACE_WRAPPER",
        ];
        if starts.iter().any(|start| name.as_encoded_bytes().starts_with(start.as_bytes())) {
            cargo.env_remove(name);
        }
    }

    // The locked versions are at hand, unless the outer build ignored the lock file.
    let lock = wrapper.join("Cargo.lock");
    let locked = package
        .ancestors()
        .take(2)
        .map(|folder| folder.join("Cargo.lock"))
        .find(|file| file.exists());
    fs::write(&lock, locked.map(fs::read).transpose()?.unwrap_or_default())?;
    if !cargo.status()?.success() {
        fs::remove_file(&lock)?;
        if !cargo.status()?.success() {
            return Err("the runtime did not build".into());
        }
    }
    fs::copy(
        wrapper.join("target").join(TARGET).join("release/libpolytope.so"),
        out.join("runtime.so"),
    )?;
    Ok(())
}

fn manifest(runtime: &Path, abi: &Path) -> String {
    let quoted =
        |path: &Path| path.display().to_string().replace('\\', "\\\\").replace('"', "\\\"");
    let (runtime, abi) = (quoted(runtime), quoted(abi));
    format!(
        r#"[workspace]

[package]
name = "polytope"
edition = "2024"

[lib]
path = "lib.rs"
crate-type = ["cdylib"]

[dependencies]
polytope-runtime = {{ path = "{runtime}" }}

[patch.crates-io]
polytope-abi = {{ path = "{abi}" }}

[profile.release]
opt-level = "z"
lto = true
codegen-units = 1
panic = "abort"
strip = true
"#
    )
}
