//! Writes several files so that a full disk or a kill leaves none of them half-written.
//!
//! Each is first written in its folder with no name (`O_TMPFILE`), which the kernel discards if
//! the process dies. Only when all are complete do they get names, by renaming over the old files.

use std::ffi::CString;
use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, BufWriter, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::TempPath;

use super::{Attributes, FileBytes};

/// The permissions of a new file.
#[derive(Clone, Copy, Debug)]
pub enum Mode<'a> {
    /// These bits, less the umask.
    Masked(u32),
    /// The input's, with its privileges. It is an error if those cannot be given.
    Kept(&'a Attributes),
}

/// Files that are written but not yet visible. Dropping it discards them.
#[derive(Debug, Default)]
pub struct Staging {
    files: Vec<Staged>,
}

#[derive(Debug)]
struct Staged {
    destination: PathBuf,
    file: File,
    /// Its temporary name, once it has one.
    name: Option<TempPath>,
    /// Whether the destination is a device or a pipe, which must be written to, not replaced.
    is_stream: bool,
}

impl Staging {
    /// Writes the future content of `path`, or of the file that it links to.
    pub fn stage(&mut self, path: &Path, mode: Mode, content: &FileBytes) -> Result<()> {
        let staged = Staged::new(path, mode, content).with_context(|| cannot_write(path))?;
        ensure!(
            staged.is_stream || self.files.iter().all(|it| it.destination != staged.destination),
            "{}: two outputs have this name; give each its own",
            path.display()
        );
        self.files.push(staged);
        Ok(())
    }

    /// Puts the files in place in the order they were staged, so stage the main output last.
    pub fn commit(mut self) -> Result<()> {
        // What can still fail for lack of space comes before the first file is replaced.
        for staged in &mut self.files {
            staged.prepare().with_context(|| cannot_write(&staged.destination))?;
        }
        for Staged { destination, name, .. } in self.files {
            if let Some(name) = name {
                name.persist(&destination)
                    .map_err(|failed| failed.error)
                    .with_context(|| cannot_write(&destination))?;
            }
        }
        Ok(())
    }
}

fn cannot_write(path: &Path) -> String {
    format!("{}: cannot be written", path.display())
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn temporary_name<T>(
    folder: &Path,
    make: impl FnMut(&Path) -> io::Result<T>,
) -> io::Result<(T, TempPath)> {
    Ok(tempfile::Builder::new().prefix(".polytope-").make_in(folder, make)?.into_parts())
}

impl Staged {
    fn new(path: &Path, mode: Mode, content: &FileBytes) -> Result<Self> {
        let existing = fs::metadata(path).ok();
        let name = path.file_name().filter(|_| !path.as_os_str().as_bytes().ends_with(b"/"));
        let name = name.filter(|_| !existing.as_ref().is_some_and(Metadata::is_dir));
        let name = name.context("it is a folder; name a file")?;
        let staged = match &existing {
            Some(existing) if !existing.is_file() => Self {
                destination: path.into(),
                file: tempfile::tempfile()?,
                name: None,
                is_stream: true,
            },
            Some(_) => Self::create(fs::canonicalize(path)?, mode)?,
            None => Self::create(fs::canonicalize(folder_of(path))?.join(name), mode)?,
        };
        let mut writer = BufWriter::with_capacity(1 << 16, &staged.file);
        content.write_to(&mut writer)?;
        writer.flush()?;
        drop(writer);
        if let (Mode::Kept(attributes), false) = (mode, staged.is_stream) {
            attributes.give_to(&staged.file, existing.as_ref())?;
        }
        Ok(staged)
    }

    fn create(destination: PathBuf, mode: Mode) -> io::Result<Self> {
        let folder = folder_of(&destination);
        let mut options = OpenOptions::new();
        options.write(true).mode(if let Mode::Masked(bits) = mode { bits } else { 0o600 });
        let nameless = options.clone().custom_flags(libc::O_TMPFILE).open(folder).ok();
        // Some file systems have no nameless files, and without /proc one cannot be named.
        let (file, name) = match nameless.filter(|file| descriptor_path(file).exists()) {
            Some(file) => (file, None),
            None => {
                let (file, name) =
                    temporary_name(folder, |name| options.create_new(true).open(name))?;
                (file, Some(name))
            }
        };
        Ok(Self { destination, file, name, is_stream: false })
    }

    fn prepare(&mut self) -> io::Result<()> {
        if self.is_stream {
            self.file.rewind()?;
            io::copy(&mut self.file, &mut OpenOptions::new().write(true).open(&self.destination)?)?;
        } else if self.name.is_some() {
            // Network file systems, which end up here, report a full disk only now.
            self.file.sync_data()?;
        } else {
            self.name = Some(
                temporary_name(folder_of(&self.destination), |name| link(&self.file, name))?.1,
            );
        }
        Ok(())
    }
}

fn descriptor_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Gives a nameless file a name.
fn link(file: &File, name: &Path) -> io::Result<()> {
    let from = CString::new(descriptor_path(file).as_os_str().as_bytes())?;
    let to = CString::new(name.as_os_str().as_bytes())?;
    let here = libc::AT_FDCWD;
    // SAFETY: both pointers are to terminated strings that outlive the call.
    let result =
        unsafe { libc::linkat(here, from.as_ptr(), here, to.as_ptr(), libc::AT_SYMLINK_FOLLOW) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
