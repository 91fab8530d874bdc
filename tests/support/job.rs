//! A command as plain data, so that it runs the same way here and in the virtual machine.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::Command;
use std::sync::{Once, mpsc};
use std::time::Duration;
use std::{fmt, thread};

use serde::{Deserialize, Serialize};

use crate::{Backend, End, Outcome};

/// A command to run to its end. Whatever it leaves running in its process group is killed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    words: Vec<String>,
    environment: Vec<(String, String)>,
    folder: Option<String>,
    input: Vec<u8>,
    limit: Duration,
}

impl Job {
    /// A job that runs `program` with no arguments and no input.
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        Self {
            words: vec![text(program)],
            environment: Vec::new(),
            folder: None,
            input: Vec::new(),
            limit: Duration::from_secs(120),
        }
    }

    /// A job that runs a Bash script, stopping at its first failure. Arguments become `$1` and on.
    pub fn script(script: &str) -> Self {
        Self::new("bash").args(["-euo", "pipefail", "-c", script, "script"])
    }

    /// Adds an argument.
    pub fn arg(self, word: impl AsRef<OsStr>) -> Self {
        self.args([word])
    }

    /// Adds arguments.
    pub fn args(mut self, words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.words.extend(words.into_iter().map(text));
        self
    }

    /// Sets an environment variable.
    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.environment.push((name.to_owned(), text(value)));
        self
    }

    /// Sets the working folder.
    pub fn in_folder(mut self, folder: &Path) -> Self {
        self.folder = Some(text(folder));
        self
    }

    /// Sets standard input.
    pub fn input(mut self, bytes: impl Into<Vec<u8>>) -> Self {
        self.input = bytes.into();
        self
    }

    /// Sets how long the job may take before it counts as hung: two minutes unless told.
    pub fn hung_after(mut self, seconds: u64) -> Self {
        self.limit = Duration::from_secs(seconds);
        self
    }

    pub(crate) fn limit(&self) -> Duration {
        self.limit
    }

    /// Runs the job where `backend` works. The virtual machine boots once per test
    /// process, has loopback of its own, and can write only to [`Scratch`](crate::Scratch) folders.
    pub fn run_on(&self, backend: Backend) -> Outcome {
        if backend.is_native() { self.run() } else { crate::vm::run(self) }
    }

    /// Runs the job on this machine.
    pub fn run(&self) -> Outcome {
        self.try_run().unwrap_or_else(|error| Outcome {
            command: self.to_string(),
            end: End::NotStarted,
            stdout: String::new(),
            stderr: error.to_string(),
        })
    }

    fn try_run(&self) -> io::Result<Outcome> {
        static INHERITANCE: Once = Once::new();
        INHERITANCE.call_once(|| {
            disable_core_dumps();
            keep_ignored_signals_from_jobs();
        });

        // Files rather than pipes: a child that outlives the job cannot hold them up.
        let (mut stdin, stdout, stderr) =
            (tempfile::tempfile()?, tempfile::tempfile()?, tempfile::tempfile()?);
        stdin.write_all(&self.input)?;
        stdin.rewind()?;
        let mut command = Command::new(&self.words[0]);
        // Cargo points this at its own folders, which could hide a missing runtime.
        command.env_remove("LD_LIBRARY_PATH");
        command.args(&self.words[1..]).envs(self.environment.iter().cloned()).process_group(0);
        command.stdin(stdin).stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
        if let Some(folder) = &self.folder {
            command.current_dir(folder);
        }
        let mut child = command.spawn()?;
        let group = child.id() as libc::pid_t;
        let (sender, receiver) = mpsc::channel();
        thread::spawn(move || sender.send(child.wait()));
        let status = receiver.recv_timeout(self.limit);
        // SAFETY: `killpg` takes no pointer, and the group is the one just made.
        unsafe { libc::killpg(group, libc::SIGKILL) };

        let end = match status.ok().transpose()? {
            None => End::Hung,
            Some(status) => match status.signal() {
                Some(signal) => End::Signal(signal),
                None => End::Exit(status.code().unwrap_or(-1)),
            },
        };
        Ok(Outcome {
            command: self.to_string(),
            end,
            stdout: contents(stdout)?,
            stderr: contents(stderr)?,
        })
    }
}

impl fmt::Display for Job {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.words.join(" "))
    }
}

fn text(word: impl AsRef<OsStr>) -> String {
    word.as_ref().to_str().expect("a job's words are UTF-8").to_owned()
}

fn contents(mut file: File) -> io::Result<String> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// A shell's `&` and `nohup` ignore these signals, and jobs would inherit that. A handler that does
/// nothing has the same effect here, and `exec` resets it.
fn keep_ignored_signals_from_jobs() {
    extern "C" fn ignore(_: libc::c_int) {}
    for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT] {
        // SAFETY: the handler does nothing, and any other disposition is put back.
        unsafe {
            let before = libc::signal(signal, ignore as *const () as libc::sighandler_t);
            if before != libc::SIG_IGN {
                libc::signal(signal, before);
            }
        }
    }
}

/// Most jobs are meant to crash. Only the soft limit drops, so a job can raise it again.
fn disable_core_dumps() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls get a pointer to a live `rlimit`.
    unsafe {
        libc::getrlimit(libc::RLIMIT_CORE, &mut limit);
        limit.rlim_cur = 0;
        libc::setrlimit(libc::RLIMIT_CORE, &limit);
    }
}
