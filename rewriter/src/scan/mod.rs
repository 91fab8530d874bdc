//! Finds the copies of a secret in running processes, and says which are open.
//!
//! It reads `/proc/PID/mem`, which protection keys and page protections do not hinder.

mod keys;
mod locate;
pub(crate) mod process;
mod secrets;

use std::fmt;

use anyhow::Result;
use serde::Serialize;

use self::locate::Locator;
use self::process::Process;
pub use self::secrets::Secrets;
use crate::advise::words::{Printable, counted};

/// What a scan found. It holds no part of a secret.
#[derive(Debug, Serialize)]
pub struct Scan {
    /// 1. Fields may be added, but none changes its meaning.
    pub version: u32,
    /// The processes that were read.
    pub processes: Vec<u32>,
    /// The copies, by process and address.
    pub copies: Vec<Copy>,
    /// How many of them are open.
    pub open: usize,
    /// How many are closed.
    pub closed: usize,
    /// The files whose secret was found nowhere.
    pub not_found: Vec<String>,
}

/// One copy of a secret, or of a part.
#[derive(Debug, Serialize)]
pub struct Copy {
    /// The process.
    pub pid: u32,
    /// Its first byte.
    pub address: u64,
    /// Its length.
    pub size: u64,
    /// The secret's file.
    pub secret: String,
    /// Its encoding, and for a key which number it is.
    pub form: String,
    /// Whether it is all of that form.
    pub whole: bool,
    /// Whether code without rights can read it.
    pub open: bool,
    /// The partition that holds it. It is open even so in an audit build, or by the partition's default.
    pub partition: Option<String>,
    /// `variable`, `heap`, `stack`, `arguments`, `environment` or `mapping`.
    pub memory: &'static str,
    /// The variable, the thread or the mapped file.
    pub name: Option<String>,
}

/// Searches the process `pid` and its descendants.
pub fn scan(pid: u32, secrets: &Secrets) -> Result<Scan> {
    let (mut processes, mut copies, mut is_found) = (vec![], vec![], vec![false; secrets.len()]);
    for member in process::family(pid) {
        let read = Process::open(member).and_then(|it| Ok((it.search(secrets, |_| true)?, it)));
        let (hits, process) = match read {
            Err(_) if member != pid && !process::is_alive(member) => continue,
            other => other?,
        };
        processes.push(member);
        let mut locator = Locator::new(&process);
        for hit in hits {
            let (form, owner) = (secrets.form(hit.tag), process.owner(hit.range.start));
            let (memory, name) = locator.locate(hit.range.start, owner.kind);
            is_found[form.secret] = true;
            copies.push(Copy {
                pid: member,
                address: hit.range.start,
                size: hit.range.end - hit.range.start,
                secret: secrets.name(form.secret).to_owned(),
                form: form.name.clone(),
                whole: hit.is_whole,
                open: !owner.is_closed,
                partition: owner.partition,
                memory,
                name,
            });
        }
    }
    let open = copies.iter().filter(|copy| copy.open).count();
    let not_found = (0..secrets.len()).filter(|index| !is_found[*index]);
    let not_found = not_found.map(|index| secrets.name(index).to_owned()).collect();
    Ok(Scan { version: 1, processes, open, closed: copies.len() - open, copies, not_found })
}

impl Scan {
    /// Whether there are copies, and all are closed.
    pub fn is_closed(&self) -> bool {
        self.open == 0 && self.closed > 0
    }
}

impl fmt::Display for Copy {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let state = if self.open { "open" } else { "closed" };
        let place = [Some(self.memory), self.name.as_deref()].into_iter().flatten();
        write!(f, "{state:<6}  {}", Printable(&Vec::from_iter(place).join(" ")))?;
        if let Some(partition) = &self.partition {
            write!(f, " in partition {}", Printable(partition))?;
        }
        let part = if self.whole { "" } else { "part of " };
        let size = counted(self.size, "byte");
        write!(f, ": {part}{} ({}, {size})", Printable(&self.secret), self.form)?;
        write!(f, " at {:#x} in process {}", self.address, self.pid)
    }
}

impl fmt::Display for Scan {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.copies.iter().try_for_each(|copy| writeln!(f, "{copy}"))?;
        self.not_found.iter().try_for_each(|it| writeln!(f, "no copy of {}", Printable(it)))?;
        let processes = match self.processes.len() {
            1 => "1 process".to_owned(),
            count => format!("{count} processes"),
        };
        writeln!(f, "{} open and {} closed in {processes}", self.open, self.closed)
    }
}
