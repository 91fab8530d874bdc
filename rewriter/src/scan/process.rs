//! Another process's mappings and memory.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{Result, anyhow, ensure};
use polytope_abi::inspect::{self, Kind, Region};
use polytope_abi::module::Backend;
use polytope_abi::rights::Access;
use polytope_tracer::matcher::{Tag, WINDOW, secret_of};

use super::Secrets;

const PAGE: u64 = 4096;
const CHUNK: u64 = 1 << 20;
/// A file or shared mapping may hold what this process has not touched, so it is read whole up to
/// this size. Reading more would fill the machine's memory with its holes.
const WHOLE_LIMIT: u64 = 256 << 20;

/// One line of `maps`, with what `smaps` adds.
#[derive(Debug, Default)]
pub struct Mapping {
    pub range: Range<u64>,
    /// Such as `rw-p`.
    pub mode: String,
    pub offset: u64,
    /// A path, a name in brackets, or nothing.
    pub name: String,
    /// Whether the file is a loaded module.
    pub is_module: bool,
    used_kib: u64,
    key: u64,
    is_device: bool,
}

impl Mapping {
    /// Whether it is a module's code or constants.
    pub fn is_constant(&self) -> bool {
        self.is_module && self.mode.starts_with("r-")
    }

    pub fn file_name(&self) -> &str {
        self.name.rsplit('/').next().unwrap_or_default()
    }
}

/// Some bytes of a secret.
pub struct Hit {
    pub range: Range<u64>,
    pub tag: Tag,
    pub is_whole: bool,
}

/// Whose an address is.
#[derive(Default)]
pub struct Owner {
    pub partition: Option<String>,
    pub kind: Option<Kind>,
    /// Whether code without rights is kept from reading it.
    pub is_closed: bool,
}

pub struct Process {
    pub pid: u32,
    pub mappings: Vec<Mapping>,
    memory: File,
    /// The runtime's regions, each with its partition and whether the policy closes it.
    regions: Option<Vec<(Region, String, bool)>>,
}

impl Process {
    pub fn open(pid: u32) -> Result<Self> {
        let explain = |error: std::io::Error| match error.kind() {
            ErrorKind::NotFound => anyhow!("there is no process {pid}"),
            ErrorKind::PermissionDenied => anyhow!(
                "process {pid} may not be read; that takes the right to trace it, as root has"
            ),
            _ => anyhow!("process {pid} cannot be read: {error}"),
        };
        let memory = File::open(format!("/proc/{pid}/mem")).map_err(explain)?;
        let smaps = fs::read(format!("/proc/{pid}/smaps")).map_err(explain)?;
        let mappings = mappings(&String::from_utf8_lossy(&smaps));
        ensure!(!mappings.is_empty(), "process {pid} has ended");
        let mut process = Self { pid, mappings, memory, regions: None };
        let regions = process.runtimes().find_map(|base| process.regions_of(base));
        process.regions = regions;
        Ok(process)
    }

    fn runtimes(&self) -> impl Iterator<Item = u64> {
        let is_runtime = |it: &&Mapping| it.is_module && it.file_name().starts_with("libpolytope");
        self.mappings.iter().filter(is_runtime).filter(|it| it.offset == 0).map(|it| it.range.start)
    }

    fn regions_of(&self, base: u64) -> Option<Vec<(Region, String, bool)>> {
        let mut regions = Vec::new();
        let (backend, is_audit) = inspect::read(
            base,
            &mut |address, bytes| self.memory.read_exact_at(bytes, address).is_ok(),
            &mut |region, name, default| {
                regions.push((
                    region,
                    String::from_utf8_lossy(name).into(),
                    default == Access::None,
                ))
            },
        )?;
        regions.iter_mut().for_each(|region| region.2 &= !is_audit);
        (backend != Backend::Auto).then_some(regions)
    }

    pub fn mapping_at(&self, address: u64) -> Option<&Mapping> {
        let next = self.mappings.get(self.mappings.partition_point(|it| it.range.end <= address));
        next.filter(|it| it.range.contains(&address))
    }

    /// A copy is closed only if the runtime means it to be and the kernel agrees.
    pub fn owner(&self, address: u64) -> Owner {
        let Some(mapping) = self.mapping_at(address) else { return Owner::default() };
        let is_guarded = mapping.key != 0 || mapping.mode.starts_with("---");
        let Some(regions) = &self.regions else {
            // The first release's runtime does not list its regions.
            let is_closed = is_guarded && self.runtimes().next().is_some();
            return Owner { partition: is_closed.then(|| "?".to_owned()), kind: None, is_closed };
        };
        match regions.iter().find(|it| (it.0.start..it.0.end).contains(&(address as usize))) {
            Some((region, name, closes)) => Owner {
                partition: Some(name.clone()),
                kind: Some(region.kind),
                is_closed: is_guarded && *closes,
            },
            None => Owner::default(),
        }
    }

    /// The copies in the mappings that are wanted, in order.
    pub fn search(
        &self,
        secrets: &Secrets,
        is_wanted: impl Fn(&Mapping) -> bool,
    ) -> Result<Vec<Hit>> {
        let pages = File::open(format!("/proc/{}/pagemap", self.pid)).ok();
        let mut spans: Vec<Range<u64>> = Vec::new();
        for mapping in self.mappings.iter().filter(|it| !it.is_device && is_wanted(it)) {
            for span in used_parts(mapping, pages.as_ref()) {
                match spans.last_mut() {
                    Some(last) if last.end == span.start => last.end = span.end,
                    _ => spans.push(span),
                }
            }
        }
        let (mut hits, mut buffer) = (Vec::new(), vec![0; CHUNK as usize + WINDOW]);
        for span in spans {
            let mut start = span.start;
            while start < span.end {
                let wanted = buffer.len().min((span.end - start) as usize);
                // A page past a file's end, or one that is gone by now, cannot be read by anyone.
                let count = self.memory.read_at(&mut buffer[..wanted], start).unwrap_or(0);
                for (run, tag) in secrets.matcher.find(&buffer[..count]) {
                    add_hit(
                        &mut hits,
                        secrets,
                        start + run.start as u64..start + run.end as u64,
                        tag,
                    );
                }
                start += (count as u64 / PAGE * PAGE).max(PAGE);
            }
        }
        ensure!(is_alive(self.pid), "process {} ended while it was read", self.pid);
        // A secret that someone made up may share a stretch with a table of digits or letters.
        hits.retain(|hit| {
            hit.is_whole || !self.mapping_at(hit.range.start).is_some_and(Mapping::is_constant)
        });
        Ok(hits)
    }
}

fn add_hit(hits: &mut Vec<Hit>, secrets: &Secrets, range: Range<u64>, tag: Tag) {
    let continues = |last: &Hit| match last.tag == tag && secrets.form(tag).is_wrapped {
        true => range.start <= last.range.end + 2,
        false => range.start < last.range.end && secret_of(last.tag) == secret_of(tag),
    };
    let last = hits.pop_if(|last| continues(last));
    let (range, tag) = last
        .map_or((range.clone(), tag), |it| (it.range.start..range.end.max(it.range.end), it.tag));
    hits.push(Hit { is_whole: range.end - range.start >= secrets.form(tag).size, range, tag });
}

/// The parts of a mapping that may hold anything.
fn used_parts(mapping: &Mapping, pages: Option<&File>) -> Vec<Range<u64>> {
    const PRESENT_OR_SWAPPED: u64 = 3 << 62;
    let Range { start, end } = mapping.range;
    let is_backed = mapping.name.starts_with('/') || mapping.mode.ends_with('s');
    let is_gap = mapping.used_kib == 0
        && (!is_backed || mapping.mode.starts_with("---p") && mapping.is_module);
    let Some(pages) = pages.filter(|_| !is_gap && (!is_backed || end - start > WHOLE_LIMIT)) else {
        return Vec::from_iter((!is_gap).then_some(start..end));
    };
    let (mut parts, mut entries) =
        (Vec::new(), vec![0; ((end - start) / PAGE * 8).min(CHUNK) as usize]);
    for first in (start..end).step_by((CHUNK / 8 * PAGE) as usize) {
        let entries = &mut entries[..((end - first) / PAGE * 8).min(CHUNK) as usize];
        if pages.read_exact_at(entries, first / PAGE * 8).is_err() {
            entries.fill(0xff);
        }
        let used = entries
            .as_chunks()
            .0
            .iter()
            .map(|it| u64::from_le_bytes(*it) & PRESENT_OR_SWAPPED != 0);
        let used = (first..).step_by(PAGE as usize).zip(used).filter(|it| it.1);
        parts.extend(used.map(|(page, _)| page..page + PAGE));
    }
    parts
}

fn mappings(smaps: &str) -> Vec<Mapping> {
    let mut all: Vec<Mapping> = Vec::new();
    for line in smaps.lines() {
        let (first, rest) = line.split_once(' ').unwrap_or_default();
        let number = || rest.split_whitespace().next().and_then(|it| it.parse().ok()).unwrap_or(0);
        match (first, all.last_mut()) {
            ("Rss:" | "Swap:" | "Private_Hugetlb:" | "Shared_Hugetlb:", Some(last)) => {
                last.used_kib += number()
            }
            ("ProtectionKey:", Some(last)) => last.key = number(),
            ("VmFlags:", Some(last)) => {
                last.is_device = rest.split(' ').any(|it| it == "io" || it == "pf")
            }
            _ if first.ends_with(':') => {}
            _ => all.extend(header(first, rest)),
        }
    }
    let is_code = |it: &&Mapping| it.mode.contains('x') && it.name.starts_with('/');
    let modules =
        HashSet::<String>::from_iter(all.iter().filter(is_code).map(|it| it.name.clone()));
    all.iter_mut().for_each(|mapping| mapping.is_module = modules.contains(&mapping.name));
    all.retain(|mapping| mapping.name != "[vsyscall]");
    all
}

fn header(range: &str, rest: &str) -> Option<Mapping> {
    let hex = |text| u64::from_str_radix(text, 16).ok();
    let ((start, end), mut fields) = (range.split_once('-')?, rest.splitn(5, ' '));
    Some(Mapping {
        range: hex(start)?..hex(end)?,
        mode: fields.next()?.to_owned(),
        offset: hex(fields.next()?)?,
        name: fields.nth(2).unwrap_or_default().trim_start().to_owned(),
        ..Mapping::default()
    })
}

/// The fields of a `stat` file from the third on, which is the state.
pub fn status(path: &str) -> Vec<String> {
    let text = fs::read(format!("/proc/{path}/stat")).unwrap_or_default();
    let text = String::from_utf8_lossy(&text);
    text.rsplit_once(')').unwrap_or_default().1.split_whitespace().map(str::to_owned).collect()
}

pub fn is_alive(pid: u32) -> bool {
    // The twenty-third field is the size of its memory, which it gives up as it starts to end.
    status(&pid.to_string()).get(20).is_some_and(|size| size != "0")
}

fn numbers_in(folder: &str) -> Vec<u32> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

pub fn threads(pid: u32) -> Vec<u32> {
    numbers_in(&format!("/proc/{pid}/task"))
}

/// A process and its descendants, apart from this one.
pub fn family(pid: u32) -> Vec<u32> {
    let parent = |pid: u32| Some((status(&pid.to_string()).get(1)?.parse::<u32>().ok()?, pid));
    let others = numbers_in("/proc").into_iter().filter(|it| *it != std::process::id());
    let (links, mut family, mut done) = (Vec::from_iter(others.filter_map(parent)), vec![pid], 0);
    while let Some(&member) = family.get(done) {
        family.extend(links.iter().filter(|link| link.0 == member).map(|link| link.1));
        done += 1;
    }
    family
}
