//! Everything that reaches the user's terminal: progress, results, warnings and errors.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use polytope_rewrite::advise::words::Printable;
use polytope_rewrite::policy::PolicyError;

/// Work that ends sooner than this shows no progress.
const PATIENCE: Duration = Duration::from_millis(200);
const TICK: Duration = Duration::from_millis(100);
const CLEAR_LINE: &str = "\r\x1b[K";

/// A line on standard error that names the current step, if that is a terminal. Dropping it
/// clears the line.
pub struct Progress(Option<(Sender<String>, JoinHandle<()>)>);

impl Progress {
    pub fn start() -> Self {
        if !io::stderr().is_terminal() || std::env::var_os("TERM").is_some_and(|it| it == "dumb") {
            return Self(None);
        }
        let (sender, steps) = mpsc::channel();
        let painter = thread::Builder::new().spawn(move || {
            let (start, mut step, mut has_painted) = (Instant::now(), "reading".to_owned(), false);
            loop {
                match steps.recv_timeout(TICK) {
                    Ok(next) => step = next,
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => break,
                }
                if start.elapsed() >= PATIENCE {
                    has_painted = true;
                    _ = write!(
                        io::stderr(),
                        "{CLEAR_LINE}[{:.1}s] {step}",
                        start.elapsed().as_secs_f32()
                    );
                }
            }
            _ = write!(io::stderr(), "{}", if has_painted { CLEAR_LINE } else { "" });
        });
        Self(painter.ok().map(|painter| (sender, painter)))
    }

    pub fn hidden() -> Self {
        Self(None)
    }

    /// Prints a line that stays, on a terminal or not.
    pub fn tell(&self, line: &str) {
        let clear = if self.0.is_some() { CLEAR_LINE } else { "" };
        _ = io::stderr().write_all(format!("{clear}{}\n", Printable(line)).as_bytes());
    }

    pub fn step(&self, name: &str) {
        if let Some((sender, _)) = &self.0 {
            _ = sender.send(name.to_owned());
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((sender, painter)) = self.0.take() {
            drop(sender);
            _ = painter.join();
        }
    }
}

/// Prints a result. A reader that has seen enough, such as `head`, is no error.
pub fn print(result: impl Display) -> Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    match write!(out, "{result}").and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other.context("cannot write to standard output"),
    }
}

/// Prints to standard error, where a failure has nowhere to be reported.
pub fn tell(message: impl Display) {
    let message = message.to_string();
    let lines = message.lines().map(|line| format!("{}\n", Printable(&line.replace('\t', " "))));
    _ = io::stderr().write_all(String::from_iter(lines).as_bytes());
}

/// Prints each of `messages` on one line after `label`.
pub fn list(label: &str, messages: impl IntoIterator<Item = impl Display>) {
    for message in messages {
        tell(format_args!("{label}: {}", Printable(&message.to_string())));
    }
}

pub fn refuse(error: &anyhow::Error) {
    match error.downcast_ref::<PolicyError>() {
        Some(reports) if error.chain().count() == 1 => tell(reports),
        Some(reports) => tell(format_args!("error: {error}\n\n{reports}")),
        None => tell(format_args!("error: {error:#}")),
    }
}

/// Prints what a command did, once its files are in place: on standard output, unless one of
/// those `outputs` is that stream.
pub fn summarise<'a>(summary: impl Display, outputs: impl IntoIterator<Item = &'a PathBuf>) {
    let identity = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
    let stream = identity(Path::new("/dev/stdout"));
    match outputs.into_iter().any(|path| stream.is_some() && identity(path) == stream) {
        true => tell(summary),
        false => _ = print(summary),
    }
}
