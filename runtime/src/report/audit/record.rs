//! Words the records; `polytope_abi::audit` defines them.

use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use polytope_abi::audit::MAX_FRAMES;
use polytope_abi::names;
use polytope_abi::names::MAX_NAME;
use polytope_abi::rights::{Access, PartitionId};

use super::growing::Growing;
use super::log;
use crate::base::line::Line;
use crate::base::list::ByPartition;
use crate::base::lock::Exclusive;
use crate::base::{line, sys};
use crate::model::regions::Kind;
use crate::model::state::StateId;
use crate::model::{partitions, regions};
use crate::objects::modules::Module;
use crate::objects::object::Object;
use crate::objects::{known, modules, object};
use crate::report::denial::Denied;
use crate::report::walk::Position;

/// Allocation sites are kept for units of this many bytes.
const GRANULE: usize = 16;
const PER_PAGE: usize = sys::PAGE / GRANULE;

/// For one heap, the record number of each granule's allocation site.
struct Sites {
    /// For each page, the one site of all its granules, and its entry in `details` from 1.
    pages: Growing<(u32, u32)>,
    details: Growing<[u32; PER_PAGE]>,
    count: usize,
}

struct Shared(UnsafeCell<ByPartition<Sites>>);

// SAFETY: it is only touched under the process lock.
unsafe impl Sync for Shared {}

static SITES: Shared = Shared(UnsafeCell::new(ByPartition(
    // SAFETY: all zeros are valid numbers.
    [const { unsafe { Sites { pages: Growing::new(), details: Growing::new(), count: 0 } } }; _],
)));
static HAS_LOST_SITES: AtomicBool = AtomicBool::new(false);
/// (address, start of its variable) for recent accesses, since the names table is slow to search.
static VARIABLES: [[AtomicUsize; 2]; 1024] = [const { [const { AtomicUsize::new(0) }; 2] }; _];

/// Counts an access that the state's own rights do not allow. Returns whether it may go unlogged
/// until rights next change: a trial is repeated until nothing is denied, so it need not count on.
pub fn access(denied: &Denied, state: StateId, position: Position) -> bool {
    const ENOUGH: usize = 64;
    let mut count = 0;
    let is_tracer =
        |object: Object| object::file_name(object.path()).starts_with(b"libpolytope-tracer");
    if known::search(position.instruction).is_some_and(|(_, it)| is_tracer(it.object)) {
        return false;
    }
    let needed = if denied.is_write { Access::ReadWrite } else { Access::Read };
    let partition = denied.region.partition;
    with_line(&mut |line| {
        line.text(if state.get().granted.get(partition) >= needed { "granted" } else { "denied" });
        line.text(if denied.is_write { " write" } else { " read" });
        partition_names(line, [Some(partition), state.get().entered.get()]);
        match (denied.region.kind, modules::at(denied.address)) {
            (Kind::Static, Some(module)) => {
                place(line.text("data="), variable_at(&module, denied.address))
            }
            (Kind::Static, None) => library(line.text("library="), denied.address),
            (Kind::Heap, _) => match site_of(denied.address) {
                Some(site) => log::with(|log| _ = line.text("heap=").text(log.text(site))),
                _ => _ = line.text("heap=-"),
            },
            (Kind::Stack, _) => _ = line.text("stack"),
            (Kind::Mapping, _) => _ = line.text("mapping"),
        }
        library(line.text(" "), position.instruction);
        stack(line.text(" "), position);
        count = log::with(|log| log.count(line.as_bytes(), 1));
    });
    count >= ENOUGH && line::IS_QUIET.load(Relaxed)
}

/// Counts a call through a gate. A record takes two system calls, so a long trial only samples.
pub fn crossing(is_forbidden: bool, from: StateId, to: StateId, callee: usize) {
    const EXACT: usize = 1 << 16;
    /// A prime, so that the samples do not keep step with a loop.
    const STRIDE: usize = 251;
    static SEEN: AtomicUsize = AtomicUsize::new(0);
    let weight = match line::IS_QUIET.load(Relaxed) && !is_forbidden {
        true => match SEEN.fetch_add(1, Relaxed) {
            ..EXACT => 1,
            seen if seen % STRIDE == 0 => STRIDE,
            _ => return,
        },
        false => 1,
    };
    with_line(&mut |line| {
        line.text(if is_forbidden { "entry" } else { "crossing" });
        partition_names(line, [from, to].map(|state| state.get().entered.get()));
        place(line, callee);
        log::with(|log| log.count(line.as_bytes(), weight));
    });
}

/// Remembers who allocated a block.
#[cold]
pub fn allocation(block: usize, size: usize) {
    let position = Position::here();
    let Some((partition, offset)) = in_heap(block) else { return };
    with_line(&mut |line| {
        stack(line, position);
        let site = log::with(|log| log.intern(line.as_bytes()));
        // SAFETY: `with_line` holds the process lock.
        let sites = unsafe { &mut (&mut *SITES.0.get())[partition] };
        let mut rest = offset / GRANULE..(offset + size).div_ceil(GRANULE);
        let mut is_known = site.is_some();
        while !rest.is_empty() {
            let (page, first) = (rest.start / PER_PAGE, rest.start % PER_PAGE);
            let count = rest.len().min(PER_PAGE - first);
            is_known &= sites.set(page, first..first + count, site.unwrap_or(0)).is_some();
            rest.start += count;
        }
        if !is_known && !HAS_LOST_SITES.swap(true, Relaxed) {
            Line::new().text("no memory to log where heap blocks were allocated").print();
        }
    });
}

/// Takes the memory that logging needs, while the program has not lowered its limits.
pub fn prepare() {
    with_line(&mut |_| ());
}

/// Runs `work` under the process lock, on a stack with room for unwinding.
fn with_line(work: &mut dyn FnMut(&mut Line)) {
    static STACK: AtomicUsize = AtomicUsize::new(0);
    const STACK_SIZE: usize = 256 << 10;
    let _exclusive = Exclusive::acquire();
    if STACK.load(Relaxed) == 0 {
        let stack = sys::map(STACK_SIZE);
        STACK.store(
            stack.unwrap_or_else(|| line::fatal("out of memory for the audit log")),
            Relaxed,
        );
    }
    // SAFETY: the lock keeps the stack to one user, and blocks signals.
    unsafe { sys::on_stack(STACK.load(Relaxed) + STACK_SIZE, &mut || work(&mut Line::empty())) };
}

impl Sites {
    fn set(&mut self, page: usize, granules: core::ops::Range<usize>, site: u32) -> Option<()> {
        self.pages.reserve(page + 1)?;
        let (whole, detail) = &mut self.pages[page];
        if *detail == 0 && granules.len() == PER_PAGE {
            *whole = site;
            return Some(());
        }
        if *detail == 0 {
            self.details.reserve(self.count + 1)?;
            self.count += 1;
            *detail = self.count as u32;
        }
        self.details[*detail as usize - 1][granules].fill(site);
        Some(())
    }
}

fn in_heap(address: usize) -> Option<(PartitionId, usize)> {
    let (partition, offset) = regions::in_home(address)?;
    Some((partition, offset.checked_sub(regions::HEAP_START)?))
}

/// The process lock must be held.
fn site_of(address: usize) -> Option<u32> {
    let (partition, offset) = in_heap(address)?;
    // SAFETY: the caller holds the lock.
    let sites = unsafe { &(&*SITES.0.get())[partition] };
    let site = match *sites.pages.get(offset / sys::PAGE)? {
        (whole, 0) => whole,
        (_, detail) => sites.details[detail as usize - 1][offset / GRANULE % PER_PAGE],
    };
    (site != 0).then_some(site)
}

/// The start of the variable that holds `address`, so that its bytes share one record.
fn variable_at(module: &Module, address: usize) -> usize {
    let [known, start] = &VARIABLES[address % VARIABLES.len()];
    if known.swap(address, Relaxed) != address {
        let in_file = (module.before_moving(address) - module.bias()) as u64;
        let offset = names::find(module.bytes(module.header.names), in_file, &mut [0; MAX_NAME])
            .map_or(0, |found| found.1);
        start.store(address - offset as usize, Relaxed);
    }
    start.load(Relaxed)
}

fn name(line: &mut Line, name: Option<&[u8]>) {
    for (index, &byte) in name.unwrap_or(b"-").iter().enumerate() {
        if byte.is_ascii_graphic() && byte != b'%' && (byte != b'-' || index > 0 || name.is_none())
        {
            line.text([byte]);
        } else {
            line.text("%").digits(usize::from(byte >> 4), 16).digits(usize::from(byte & 15), 16);
        }
    }
}

fn partition_names(line: &mut Line, ids: [Option<PartitionId>; 2]) {
    for id in ids {
        name(line.text(" "), id.map(partitions::get).as_ref().map(|it| it.name()));
    }
    line.text(" ");
}

fn library(line: &mut Line, address: usize) {
    let object = known::at(address).filter(|_| modules::at(address).is_none());
    let program = object::file_name(object::program_name());
    let names = object.map(|object| [object.name(), program, b"program"]);
    name(line, names.and_then(|names| names.into_iter().find(|name| !name.is_empty())));
}

fn place(line: &mut Line, address: usize) {
    match modules::at(address) {
        Some(module) => line
            .hex(module.header.fingerprint as usize)
            .text(":")
            .hex(module.before_moving(address) - module.bias()),
        None => line.text("-"),
    };
}

fn stack(line: &mut Line, position: Position) {
    log::with(|log| {
        let mut frames = position.protected_frames(log.steps()).take(MAX_FRAMES);
        place(line, frames.next().unwrap_or(0));
        frames.for_each(|frame| place(line.text(","), frame));
    });
}
