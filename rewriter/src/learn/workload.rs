//! Runs the user's command, and sees that nothing of it is left running.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::{AsFd, AsRawFd, FromRawFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::watch::Watch;
use crate::scan::process;

/// What stands for the build under trial in the workload's words.
pub const PLACEHOLDER: &str = "{}";
/// How long the program has to end by itself once the command has.
const GRACE: Duration = Duration::from_secs(2);
/// How much of the workload's output is kept, in bytes.
const TAIL: u64 = 128 << 10;

static IS_INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// A command that is running.
pub struct Workload {
    child: Child,
    build: PathBuf,
    begun: Instant,
    /// In memory, since it may hold the secret.
    output: File,
    /// Standard input and where it stood, if it is a file that each run can read again.
    input: Option<(File, u64)>,
}

/// One that has ended.
pub struct Ended {
    pub failure: Option<String>,
    pub time: Duration,
    /// The end of what it printed.
    pub output: Vec<u8>,
}

impl Workload {
    pub fn start(words: &[OsString], build: &Path, log: &Path) -> Result<Self> {
        adopt_orphans();
        let mut words = words.iter().map(|word| substituted(word, build));
        let mut command = Command::new(words.next().context("there is no workload")?);
        let input = io::stdin().as_fd().try_clone_to_owned().ok().map(File::from);
        let input = input.filter(|file| file.metadata().is_ok_and(|it| it.is_file()));
        let input = input
            .and_then(|mut file| Some((file.stream_position().ok()?, file)))
            .map(|it| (it.1, it.0));
        let output = memory_file().context("cannot keep the workload's output")?;
        command.args(words).stdout(output.try_clone()?).stderr(output.try_clone()?);
        command.env(polytope_abi::audit::LOG_VARIABLE, log);
        command.stdin(if input.is_some() { Stdio::inherit() } else { Stdio::null() });
        let child = command.spawn().context("cannot start the workload's first word")?;
        Ok(Self { child, build: build.to_owned(), begun: Instant::now(), output, input })
    }

    /// Serves the tracer until the command and the program have ended, or `limit` has passed.
    pub fn attend(mut self, watch: &mut Watch, limit: Option<Duration>) -> Result<Ended> {
        let failure = loop {
            watch.serve()?;
            ensure!(!IS_INTERRUPTED.load(Relaxed), "interrupted");
            match self.child.try_wait()? {
                Some(status) => {
                    break (!status.success()).then(|| format!("it ended with {status}"));
                }
                None if limit.is_some_and(|it| self.begun.elapsed() > it) => {
                    break Some(format!("it still ran after {} s", self.begun.elapsed().as_secs()));
                }
                None => reap_orphans(self.child.id()),
            }
        };
        let time = self.begun.elapsed();
        while self.begun.elapsed() < time + GRACE && self.is_build_running() {
            watch.serve()?;
        }
        let end = self.output.metadata()?.len();
        let mut output = vec![0; end.min(TAIL) as usize];
        self.output.read_exact_at(&mut output, end - end.min(TAIL))?;
        Ok(Ended { failure, time, output })
    }

    fn is_build_running(&self) -> bool {
        let runs_build = |pid: &u32| {
            // A process that keeps secrets may hide its executable.
            let path = std::fs::read_link(format!("/proc/{pid}/exe"));
            process::is_alive(*pid) && path.ok().is_none_or(|it| it == self.build)
        };
        descendants().iter().any(runs_build)
    }
}

impl Drop for Workload {
    /// What is left would hold the ports and files that the next run needs.
    fn drop(&mut self) {
        let begun = Instant::now();
        while let left @ [_, ..] = &descendants()[..]
            && begun.elapsed() < GRACE
        {
            // SAFETY: no pointer is passed, and these are this process's own descendants.
            left.iter().for_each(|pid| _ = unsafe { libc::kill(*pid as i32, libc::SIGKILL) });
            _ = self.child.wait();
            std::thread::sleep(Duration::from_millis(2));
            reap_orphans(0);
        }
        if let Some((file, position)) = &mut self.input {
            _ = file.seek(SeekFrom::Start(*position));
        }
    }
}

fn descendants() -> Vec<u32> {
    process::family(std::process::id()).split_off(1)
}

/// Keeps a program that detaches among this process's descendants, which alone it may be allowed
/// to read, and has an interruption end the workload first.
fn adopt_orphans() {
    extern "C" fn note(_: i32) {
        IS_INTERRUPTED.store(true, Relaxed);
    }
    // SAFETY: the handler only stores a flag, and `prctl` takes no pointer here.
    unsafe {
        libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1);
        for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
            if libc::signal(signal, note as *const () as usize) == libc::SIG_IGN {
                libc::signal(signal, libc::SIG_IGN);
            }
        }
    }
}

/// Collects the children that have ended, apart from `kept`. A workload may wait for one to go.
fn reap_orphans(kept: u32) {
    // SAFETY: zeros are a valid `siginfo_t`, which the kernel fills in.
    unsafe {
        loop {
            let mut info: libc::siginfo_t = std::mem::zeroed();
            libc::waitid(libc::P_ALL, 0, &mut info, libc::WEXITED | libc::WNOHANG | libc::WNOWAIT);
            if [0, kept].contains(&(info.si_pid() as u32)) {
                return;
            }
            libc::waitpid(info.si_pid(), std::ptr::null_mut(), 0);
        }
    }
}

fn memory_file() -> io::Result<File> {
    // SAFETY: the name is a C string, and the new descriptor is this function's own.
    unsafe {
        let file = match libc::memfd_create(c"output".as_ptr(), libc::MFD_CLOEXEC) {
            -1 => return Err(io::Error::last_os_error()),
            number => File::from_raw_fd(number),
        };
        libc::fcntl(file.as_raw_fd(), libc::F_SETFL, libc::O_APPEND);
        Ok(file)
    }
}

fn substituted(word: &OsString, build: &Path) -> OsString {
    let (mut result, mut rest) = (Vec::new(), word.as_bytes());
    while let Some(start) = memchr::memmem::find(rest, PLACEHOLDER.as_bytes()) {
        result.extend([&rest[..start], build.as_os_str().as_bytes()].concat());
        rest = &rest[start + PLACEHOLDER.len()..];
    }
    OsString::from_vec([&result, rest].concat())
}
