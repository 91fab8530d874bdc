//! Builds the runtime's two shared objects, which the rewriter embeds.
//!
//! Stable cargo cannot depend on a `cdylib`, and the runtime needs a profile of its own. So a second
//! cargo compiles a small wrapper around it, from sources that the first has fetched. The object is
//! then linked against a stand-in for libc, so that the runtime needs the same of the C library
//! whichever machine built it.

use std::error::Error;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const TARGET: &str = "x86_64-unknown-linux-gnu";
/// Exceptions pass through the runtime. A little inlining saves more in unwind rules than it adds.
const CODE_FLAGS: [&str; 2] = ["force-unwind-tables", "llvm-args=--inline-threshold=45"];
/// Nothing executes the entry address: `polytope_abi::inspect` says what it is for.
const LINK_FLAGS: &str = "-Wl,-z,initfirst,-z,nodelete,-z,now,-z,relro,-z,defs,-z,shstk,\
    -z,noexecstack,-Bsymbolic,--build-id=sha1,--hash-style=gnu,--eh-frame-hdr,--gc-sections,\
    --strip-all,-O2,--entry=polytope_directory,-T,sealed.ld";
/// The soname of each runtime, its file in `OUT_DIR`, and its features.
const RUNTIMES: [[&str; 3]; 2] =
    [["libpolytope.so.1", "runtime.so", ""], ["libpolytope-audit.so.1", "audit.so", "audit"]];

const WRAPPER: &str = "#![no_std]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    polytope_runtime::panicked()
}
";

fn path(name: &str) -> Result<PathBuf> {
    Ok(env::var_os(name).map(PathBuf::from).ok_or(format!("{name} is not set"))?)
}

fn main() -> Result<()> {
    let (runtime, abi) =
        (path("DEP_POLYTOPE_RUNTIME_SOURCE")?, path("DEP_POLYTOPE_RUNTIME_ABI_SOURCE")?);
    let watched = ["src", "link", "Cargo.toml"].map(|name| runtime.join(name));
    for watched in watched.into_iter().chain([abi.join("src")]) {
        println!("cargo::rerun-if-changed={}", watched.display());
    }

    let out = path("OUT_DIR")?;
    let wrapper = out.join("wrapper");
    fs::create_dir_all(&wrapper)?;
    fs::write(wrapper.join("lib.rs"), WRAPPER)?;
    fs::write(wrapper.join("Cargo.toml"), manifest(&runtime, &abi))?;
    stand_in_for_libc(&fs::read_to_string(runtime.join("link/imports"))?, &wrapper)?;
    for file in ["exports.map", "sealed.ld"] {
        fs::copy(runtime.join("link").join(file), wrapper.join(file))?;
    }

    for [soname, file, features] in RUNTIMES {
        let object = wrapper.join(file).with_extension("o");
        compile(&wrapper, [&runtime, &abi], features, &object)?;
        let mut linker = linker(&wrapper, soname, "exports.map");
        link(linker.arg(LINK_FLAGS).arg(&object).arg("libc.so").arg("-o").arg(out.join(file)))?;
    }
    Ok(())
}

fn compile(wrapper: &Path, [runtime, abi]: [&Path; 2], features: &str, to: &Path) -> Result<()> {
    let mut flags = CODE_FLAGS.map(|option| format!("-C{option}")).to_vec();
    let cargo_home = path("CARGO_HOME").or_else(|_| path("HOME"))?;
    for (folder, name) in
        [(&*cargo_home, "cargo"), (wrapper, "wrapper"), (runtime, "runtime"), (abi, "abi")]
    {
        flags.push(format!("--remap-path-prefix={}={name}", folder.display()));
    }
    let mut cargo = Command::new(path("CARGO")?);
    cargo.args(["rustc", "--release", "--offline", "--target", TARGET, "--target-dir", "target"]);
    let object = to.file_name().unwrap_or_default().to_string_lossy();
    cargo.args(["--features", features, "--", &format!("--emit=obj={object}")]);
    cargo.current_dir(wrapper).env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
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
    let (lock, package) = (wrapper.join("Cargo.lock"), path("CARGO_MANIFEST_DIR")?);
    let mut candidates = package.ancestors().take(2).map(|folder| folder.join("Cargo.lock"));
    let locked = candidates.find(|file| file.exists());
    fs::write(&lock, locked.map(fs::read).transpose()?.unwrap_or_default())?;
    if !cargo.status()?.success() {
        fs::remove_file(&lock)?;
        if !cargo.status()?.success() {
            return Err("the runtime did not build".into());
        }
    }
    Ok(())
}

/// Links `libc.so`, which defines nothing but `imports`: lines of a version, a type and a name.
fn stand_in_for_libc(imports: &str, folder: &Path) -> Result<()> {
    let (mut source, mut versions) = (String::new(), String::new());
    let lines = imports.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    let lines = Vec::from_iter(lines.map(|line| Vec::from_iter(line.split_whitespace())));
    for version in lines.chunk_by(|one, next| one[0] == next[0]) {
        write!(versions, "{} {{", version[0][0])?;
        for line in version {
            let [_, kind, name] = line[..] else { return Err("a malformed import".into()) };
            writeln!(source, ".globl {name}\n.type {name}, @{kind}\n{name}: .quad 0")?;
            write!(versions, " {name};")?;
        }
        writeln!(versions, " }};")?;
    }
    fs::write(folder.join("libc.s"), source)?;
    fs::write(folder.join("libc.map"), versions)?;
    link(linker(folder, "libc.so.6", "libc.map").args([
        "-Wl,-z,noexecstack",
        "libc.s",
        "-o",
        "libc.so",
    ]))
}

fn linker(folder: &Path, soname: &str, versions: &str) -> Command {
    let mut linker = Command::new(env::var_os("RUSTC_LINKER").unwrap_or("cc".into()));
    linker.current_dir(folder).args(["-shared", "-nostdlib"]);
    linker.arg(format!("-Wl,-soname,{soname},--version-script={versions}"));
    linker
}

fn link(linker: &mut Command) -> Result<()> {
    if linker.status()?.success() { Ok(()) } else { Err("the runtime did not link".into()) }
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
crate-type = ["staticlib"]

[features]
audit = ["polytope-runtime/audit"]

[dependencies]
polytope-runtime = {{ path = "{runtime}", default-features = false }}

[patch.crates-io]
polytope-abi = {{ path = "{abi}" }}

[profile.release]
opt-level = "z"
lto = true
codegen-units = 1
panic = "abort"
"#
    )
}
