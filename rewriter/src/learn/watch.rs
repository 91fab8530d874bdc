//! `learn`'s end of the channel: scans a traced process when it asks, and collects its records.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use memmap2::MmapRaw;
use polytope_tracer::channel::{self, Channel, Slot};
use polytope_tracer::matcher::secret_of;

use crate::scan::Secrets;
use crate::scan::process::{self, Mapping, Process};

const TICK: Duration = Duration::from_millis(10);
/// How long a process's other threads have to come to rest.
const SETTLING: Duration = Duration::from_millis(20);

/// How long scans may take, beyond a quarter of the run, before only news get one.
const ADVANCE: Duration = Duration::from_secs(3);

/// What the scans of one run found.
#[derive(Default)]
pub struct Scans {
    /// How many processes loaded the tracer.
    pub processes: u32,
    /// How many scans there were.
    pub count: u64,
    /// The most closed copies of each secret that one scan found.
    pub closed: BTreeMap<usize, usize>,
}

pub struct Watch<'a> {
    map: MmapRaw,
    path: PathBuf,
    build: PathBuf,
    secrets: &'a Secrets,
    /// The partitions that other code may not read.
    closed: BTreeSet<String>,
    scans: Scans,
    begun: Instant,
    /// The time that scans have taken.
    spent: Duration,
}

impl<'a> Watch<'a> {
    pub fn new(
        path: &Path,
        build: &Path,
        secrets: &'a Secrets,
        closed: BTreeSet<String>,
    ) -> Result<Self> {
        _ = std::fs::remove_file(path);
        let map = File::create_new(path).and_then(|file| {
            file.set_len(size_of::<Channel>() as u64)?;
            MmapRaw::map_raw(&file)
        });
        let map = map.context("cannot write to the temporary folder")?;
        let (path, build) = (path.to_owned(), build.to_owned());
        Ok(Self {
            map,
            path,
            build,
            secrets,
            closed,
            scans: Scans::default(),
            begun: Instant::now(),
            spent: Duration::ZERO,
        })
    }

    fn channel(&self) -> &Channel {
        // SAFETY: the mapping is as large as a channel, which is all atomics, and starts as zeros.
        unsafe { &*self.map.as_ptr().cast() }
    }

    /// Answers the threads that are asking, or waits a moment for one.
    pub fn serve(&mut self) -> Result<()> {
        let rung = self.channel().bell.load(Acquire);
        for index in 0..self.channel().slots.len() {
            let slot = &self.channel().slots[index];
            if slot.state.load(Acquire) != Slot::ASKED {
                continue;
            }
            // A workload may start the program, or have it fork, thousands of times.
            let is_routine = slot.has_news.load(Relaxed) == 0 || slot.thread.load(Relaxed) == 0;
            let is_late = self.spent > ADVANCE + self.begun.elapsed() / 4;
            let asked = Instant::now();
            let closed = if is_routine && is_late { None } else { self.answer(slot)? };
            slot.state
                .store(if closed.is_some() { Slot::ANSWERED } else { Slot::DECLINED }, Release);
            channel::wake(&slot.state);
            self.spent += asked.elapsed();
            self.scans.count += u64::from(closed.is_some());
            for (secret, count) in closed.into_iter().flatten() {
                let most = self.scans.closed.entry(secret).or_default();
                *most = count.max(*most);
            }
        }
        channel::wait(&self.channel().bell, rung, TICK);
        Ok(())
    }

    /// Lists the open copies in `slot`, and counts the closed ones. None if the process is busy.
    fn answer(&self, slot: &Slot) -> Result<Option<BTreeMap<usize, usize>>> {
        let (pid, asker) = (slot.process.load(Relaxed), slot.thread.load(Relaxed));
        let is_working = |thread: &u32| {
            *thread != asker
                && process::status(&format!("{pid}/task/{thread}"))
                    .first()
                    .is_some_and(|it| it == "R")
        };
        let begun = Instant::now();
        while asker != 0 && process::threads(pid).iter().any(is_working) {
            if begun.elapsed() > SETTLING {
                return Ok(None);
            }
            std::thread::sleep(SETTLING / 20);
        }
        // Other modules' code and constants were fixed before the secret was made up.
        let is_wanted = |it: &Mapping| {
            Path::new(&it.name) != self.path
                && (!it.is_constant() || Path::new(&it.name) == self.build)
        };
        let read = Process::open(pid).and_then(|it| Ok((it.search(self.secrets, is_wanted)?, it)));
        let (hits, process) = match read {
            Err(_) if !process::is_alive(pid) => return Ok(None),
            other => other?,
        };
        let (mut closed, mut cells) = (BTreeMap::new(), slot.copies.iter());
        for hit in hits {
            let secret = secret_of(hit.tag);
            if process.owner(hit.range.start).partition.is_some_and(|it| self.closed.contains(&it))
            {
                *closed.entry(secret).or_default() += 1;
            } else if let Some(cell) = cells.next() {
                let words = [hit.range.start, hit.range.end, secret as u64];
                cell.iter().zip(words).for_each(|(cell, word)| cell.store(word, Relaxed));
            }
        }
        slot.count.store((slot.copies.len() - cells.len()) as u32, Relaxed);
        Ok(Some(closed))
    }

    /// The tracer's records, and what the scans found.
    pub fn finish(self) -> Result<(Vec<u8>, Scans)> {
        let channel = self.channel();
        anyhow::ensure!(
            channel.is_closed.swap(1, Relaxed) == 0,
            "a scan of the program took over a minute; give it less data"
        );
        let records =
            channel.records().context("the trace has outgrown its room; use a smaller workload")?;
        Ok((records, Scans { processes: channel.processes.load(Relaxed), ..self.scans }))
    }
}
