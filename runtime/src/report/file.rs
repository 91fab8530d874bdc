//! The log file of an audit build, or of a build under trial.

use core::ffi::CStr;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use polytope_abi::audit::FORMAT;

use crate::base::line::Line;
use crate::base::lock::Exclusive;
use crate::base::sealed::{Word, Writer};
use crate::base::{sealed_statics, sys};

/// The descriptor stays clear of those that programs count on, if the limit allows.
const LOWEST_DESCRIPTORS: [usize; 3] = [500, 50, 3];

sealed_statics! {
    /// What `fstat` said of the file when it was last opened, or zeros.
    static IDENTITY: Word<[u64; 2]> = Word::new([0; 2]);
    /// The descriptor, from 1.
    static DESCRIPTOR: Word<i32> = Word::new(0);
}
sealed_statics! { large
    static PATH: Word<[u8; libc::PATH_MAX as usize]> = Word::new([0; _]);
}
/// How many lines the file has missed since it last took any.
static LOST: AtomicUsize = AtomicUsize::new(0);

/// Starts writing to `path`, which stays the same file when the program changes folder.
pub fn open(path: &[u8]) -> bool {
    let (mut whole, mut length) = ([0; libc::PATH_MAX as usize], 0);
    if !path.starts_with(b"/") {
        // SAFETY: the kernel writes at most the buffer's length.
        let size =
            unsafe { sys::call(libc::SYS_getcwd, [whole.as_mut_ptr() as usize, whole.len()]) };
        length = size.max(1) as usize;
        whole[length - 1] = b'/';
    }
    let Some([room @ .., _]) = whole.get_mut(length..=length + path.len()) else { return false };
    room.copy_from_slice(path);
    let writer = Writer::new();
    PATH.set(&writer, whole);
    reopen(libc::O_CREAT).is_some()
}

/// Whether there is a log.
pub fn exists() -> bool {
    DESCRIPTOR.get() != 0
}

/// The log's descriptor. A raw system call may have closed it, and the number may be in use again.
pub fn descriptor() -> Option<i32> {
    Some(DESCRIPTOR.get() - 1).filter(|&file| file >= 0 && identity(file) == Some(IDENTITY.get()))
}

/// Whether `file` is the open log.
#[cfg(feature = "audit")]
pub fn is_descriptor(file: i32) -> bool {
    file == DESCRIPTOR.get() - 1 && descriptor().is_some()
}

/// Moves the log away from its descriptor, and returns whether it could.
pub fn vacate(file: i32) -> bool {
    let moved = LOWEST_DESCRIPTORS.into_iter().find_map(|lowest| {
        // SAFETY: takes no pointer.
        let moved = unsafe {
            sys::call(libc::SYS_fcntl, [file as usize, libc::F_DUPFD_CLOEXEC as usize, lowest])
        };
        (moved >= 0).then_some(moved as i32)
    });
    moved.inspect(|moved| DESCRIPTOR.set(&Writer::new(), moved + 1)).is_some()
}

fn identity(file: i32) -> Option<[u64; 2]> {
    sys::status(file).map(|status| [status.st_dev, status.st_ino])
}

#[inline(never)]
fn reopen(flags: i32) -> Option<i32> {
    let (writer, path) = (Writer::new(), PATH.get());
    let flags = libc::O_WRONLY | libc::O_APPEND | flags;
    let file = sys::open(libc::AT_FDCWD, CStr::from_bytes_until_nul(&path).ok()?, flags)?;
    IDENTITY.set(&writer, identity(file)?);
    DESCRIPTOR.set(&writer, file + 1);
    if vacate(file) {
        sys::close(file);
    }
    descriptor()
}

/// Appends whole lines. What the log does not take goes to standard error.
pub fn append(lines: &[u8]) {
    if !exists() {
        return;
    }
    let _exclusive = Exclusive::acquire();
    // Going over the limit would raise SIGXFSZ.
    let write = |file: i32, lines: &[u8]| {
        let size = || sys::status(file).map_or(0, |status| status.st_size as usize);
        sys::limit(libc::RLIMIT_FSIZE).is_none_or(|limit| size() + lines.len() <= limit)
            && sys::write(file, lines)
    };
    // After a `chroot` the path means another place, so no new file is made.
    match descriptor().or_else(|| reopen(0)).filter(|&file| write(file, lines)) {
        Some(file) => {
            if let lost @ 1.. = LOST.swap(0, Relaxed) {
                write(file, Line::empty().text(FORMAT).text(" lost ").decimal(lost).terminated());
            }
        }
        None => {
            if LOST.fetch_add(1, Relaxed) == 0 {
                let mut line = Line::new();
                line.text("the audit log cannot be written; its records follow here");
                write(libc::STDERR_FILENO, line.terminated());
            }
            write(libc::STDERR_FILENO, lines);
        }
    }
}
