//! Where tests find their inputs and keep their outputs.

use std::path::{Path, PathBuf};
use std::{env, fs, ops, thread};

/// The top of the checkout.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("tests/ lies inside the checkout")
}

/// A path under `fixtures/`.
pub fn fixture(path: &str) -> PathBuf {
    root().join("fixtures").join(path)
}

/// A path under `policy-examples/`.
pub fn policy_example(path: &str) -> PathBuf {
    root().join("policy-examples").join(path)
}

/// The folder of Cargo's executables, such as `target/debug`.
pub(crate) fn executables() -> PathBuf {
    let program = env::current_exe().expect("the test's own path");
    let mut folders = program.ancestors().skip(1);
    folders.find(|folder| !folder.ends_with("deps")).expect("a target folder").to_owned()
}

/// The parent of all scratch folders: the one place where the virtual machine can write.
pub(crate) fn scratch_root() -> PathBuf {
    let folder = executables().with_file_name("scratch");
    fs::create_dir_all(&folder).expect("a writable target folder");
    folder
}

/// A fresh folder that both backends can write to. A failing test leaves it
/// behind, and so does any test when `POLYTOPE_TEST_KEEP` is set.
pub struct Scratch(PathBuf);

impl Scratch {
    /// Makes a folder whose name starts with `label`.
    pub fn new(label: &str) -> Self {
        let folder =
            tempfile::Builder::new().prefix(&format!("{label}.")).tempdir_in(scratch_root());
        Self(folder.expect("a scratch folder").keep())
    }

    /// Writes a file, making its folders, and returns its path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.join(name);
        fs::create_dir_all(path.parent().unwrap_or(self)).expect("a writable scratch folder");
        fs::write(&path, contents).expect("a writable scratch folder");
        path
    }

    /// Makes a folder inside this one and returns its path.
    pub fn folder(&self, name: &str) -> PathBuf {
        let path = self.join(name);
        fs::create_dir_all(&path).expect("a writable scratch folder");
        path
    }
}

impl ops::Deref for Scratch {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if thread::panicking() || env::var_os("POLYTOPE_TEST_KEEP").is_some() {
            eprintln!("files kept in {}", self.0.display());
        } else {
            fs::remove_dir_all(&self.0).expect("a removable scratch folder");
        }
    }
}

/// A folder in the user's cache that `make` fills once for each `name` and `recipe`.
/// The recipe is any text that decides the contents. Concurrent callers wait for the first.
pub fn cached(name: &str, recipe: &str, make: impl FnOnce(&Path)) -> PathBuf {
    let home = || PathBuf::from(env::var_os("HOME").expect("HOME is set")).join(".cache");
    let builds =
        env::var_os("XDG_CACHE_HOME").map_or_else(home, PathBuf::from).join("polytope/builds");
    fs::create_dir_all(&builds).expect("a writable cache folder");
    let name = format!("{name}-{}", &blake3::hash(recipe.as_bytes()).to_hex()[..16]);
    let lock = fs::File::create(builds.join(format!("{name}.lock"))).expect("a lock file");
    // SAFETY: `lock` keeps the descriptor open, and closing it releases the lock.
    let locked = unsafe { libc::flock(std::os::fd::AsRawFd::as_raw_fd(&lock), libc::LOCK_EX) };
    assert_eq!(locked, 0, "cannot lock the cache entry {name}");

    let folder = builds.join(name);
    let finished = folder.join(".finished");
    if !finished.exists() {
        if folder.exists() {
            fs::remove_dir_all(&folder).expect("a removable unfinished build");
        }
        fs::create_dir(&folder).expect("a writable cache folder");
        make(&folder);
        fs::write(finished, recipe).expect("a writable cache folder");
    }
    folder
}
