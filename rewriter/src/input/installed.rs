//! The shared libraries that the input would load on this machine.
//!
//! The runtime acts on those that are really loaded. These only let the rewriter tell which
//! library a variable belongs to, and warn early.

use std::ffi::CStr;
use std::fs::File;
use std::path::{Path, PathBuf};

use memmap2::Mmap;

use super::elf::Elf;
use super::elf::consts::{DT_RPATH, DT_RUNPATH, DT_STRTAB};

const SYSTEM_FOLDERS: [&str; 7] = [
    "/usr/local/lib",
    "/lib/x86_64-linux-gnu",
    "/usr/lib/x86_64-linux-gnu",
    "/lib64",
    "/usr/lib64",
    "/lib",
    "/usr/lib",
];

/// One library.
pub struct Library {
    /// The name under which it is needed.
    pub soname: String,
    /// Whether the input needs it, itself or through others, and so has it from the start.
    pub is_linked: bool,
    file: Option<(PathBuf, Mmap)>,
}

impl Library {
    /// Its structures, if it is installed.
    pub fn elf(&self) -> Option<Elf<'_>> {
        Elf::parse(&self.file.as_ref()?.1).ok()
    }

    fn find(soname: &str, folders: &[PathBuf], is_linked: bool) -> Self {
        let open = |path: PathBuf| {
            // Opening a pipe or a device could block.
            path.is_file().then_some(())?;
            // SAFETY: the mapping is only read, as untrusted bytes. As with the input, nobody
            // must change the file meanwhile.
            let map = unsafe { Mmap::map(&File::open(&path).ok()?) }.ok()?;
            Elf::parse_debug_file(&map).is_ok().then_some((path, map))
        };
        let file = folders.iter().map(|folder| folder.join(soname)).find_map(open);
        Self { soname: soname.to_owned(), is_linked, file }
    }
}

/// The libraries that `elf` needs, in the order in which the loader searches them for a symbol,
/// and then those of `others` that are not among them. `path` is where `elf` was read.
pub fn libraries<'s>(
    elf: &Elf,
    path: &Path,
    others: impl Iterator<Item = &'s str>,
) -> Vec<Library> {
    let own = folders(elf, path);
    let mut all = Vec::from_iter(elf.needed.iter().map(|name| Library::find(name, &own, true)));
    let is_new = |all: &[Library], name: &str| all.iter().all(|it| it.soname != name);
    for index in 0.. {
        let Some(library) = all.get(index) else { break };
        let Some(((path, _), elf)) = library.file.as_ref().zip(library.elf()) else { continue };
        let folders = [folders(&elf, path), own.clone()].concat();
        let needed = elf.needed.iter().filter(|name| is_new(&all, name));
        let found = Vec::from_iter(needed.map(|name| Library::find(name, &folders, true)));
        all.extend(found);
    }
    let late =
        others.filter(|name| is_new(&all, name)).map(|name| Library::find(name, &own, false));
    all.extend(Vec::from_iter(late));
    all
}

/// Where the loader would look for what `elf` needs, without its cache.
fn folders(elf: &Elf, path: &Path) -> Vec<PathBuf> {
    let path = path.canonicalize().unwrap_or_default();
    let origin = path.parent().unwrap_or(&path).to_string_lossy();
    let listed = || {
        let offset = elf.dynamic_value(DT_RUNPATH).or(elf.dynamic_value(DT_RPATH))?;
        let bytes = elf.bytes_from(elf.dynamic_value(DT_STRTAB)?.checked_add(offset)?)?;
        let text = CStr::from_bytes_until_nul(bytes).ok()?.to_string_lossy();
        Some(text.replace("${ORIGIN}", &origin).replace("$ORIGIN", &origin))
    };
    let listed = listed().unwrap_or_default();
    listed.split_terminator(':').chain(SYSTEM_FOLDERS).map(PathBuf::from).collect()
}
