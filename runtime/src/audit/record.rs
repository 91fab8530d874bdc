//! Words the records; `polytope_abi::audit` defines them.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use polytope_abi::audit::MAX_FRAMES;
use polytope_abi::names::{self, MAX_NAME};
use polytope_abi::rights::{Access, PartitionId};

use super::log;
use crate::attach::{self, Module};
use crate::denial::Denied;
use crate::line::Line;
use crate::lock::Exclusive;
use crate::regions::{self, Kind};
use crate::sealed::ByPartition;
use crate::state::StateId;
use crate::unwind::Position;
use crate::{loader, sealed, sys};

/// How much of each heap has its allocation sites recorded, in units of `GRANULE` bytes.
const GRANULES: usize = 1 << 30;
const GRANULE: usize = 16;

/// For each heap, an array that holds the record number of each granule's allocation site.
static SITES: ByPartition<AtomicUsize> = ByPartition([const { AtomicUsize::new(0) }; _]);
/// (address, start of its variable) for recent accesses, since the names table is slow to search.
static VARIABLES: [[AtomicUsize; 2]; 1024] = [const { [const { AtomicUsize::new(0) }; 2] }; _];

/// Counts an access that the state's own rights do not allow.
pub fn access(denied: &Denied, state: StateId, position: Position) {
    let needed = if denied.is_write { Access::ReadWrite } else { Access::Read };
    let partition = denied.region.partition;
    with_line(&mut |line| {
        line.text(if state.get().granted.get(partition) >= needed { "granted" } else { "denied" });
        line.text(if denied.is_write { " write" } else { " read" });
        partitions(line, [Some(partition), state.get().entered.get()]);
        match (denied.region.kind, attach::module_at(denied.address)) {
            (Kind::Static, Some(module)) => {
                place(line.text("data="), variable_at(&module, denied.address))
            }
            (Kind::Static, None) => library(line.text("library="), denied.address),
            (Kind::Heap, _) => match sites(denied.address, 1).first() {
                Some(&site @ 1..) => log::with(|log| _ = line.text("heap=").text(log.text(site))),
                _ => _ = line.text("heap=-"),
            },
            (Kind::Stack, _) => _ = line.text("stack"),
            (Kind::Mapping, _) => _ = line.text("mapping"),
        }
        library(line.text(" "), position.instruction);
        stack(line.text(" "), position);
        log::with(|log| log.count(line.as_bytes()));
    });
}

/// Counts a call through a gate.
pub fn crossing(is_forbidden: bool, from: StateId, to: StateId, callee: usize) {
    with_line(&mut |line| {
        line.text(if is_forbidden { "entry" } else { "crossing" });
        partitions(line, [from, to].map(|state| state.get().entered.get()));
        place(line, callee);
        log::with(|log| log.count(line.as_bytes()));
    });
}

/// Remembers who allocated a block.
#[cold]
pub fn allocation(block: usize, size: usize) {
    let position = Position::here();
    with_line(&mut |line| {
        stack(line, position);
        sites(block, size).fill(log::with(|log| log.intern(line.as_bytes())));
    });
}

/// Runs `work` under the process lock, on a stack with room for unwinding.
fn with_line(work: &mut dyn FnMut(&mut Line)) {
    static STACK: AtomicUsize = AtomicUsize::new(0);
    const STACK_SIZE: usize = 256 << 10;
    let _exclusive = Exclusive::acquire();
    if STACK.load(Relaxed) == 0 {
        STACK.store(super::reserve(STACK_SIZE), Relaxed);
    }
    // SAFETY: the lock keeps the stack to one user, and blocks signals.
    unsafe { sys::on_stack(STACK.load(Relaxed) + STACK_SIZE, &mut || work(&mut Line::empty())) };
}

fn sites(address: usize, size: usize) -> &'static mut [u32] {
    let Some((partition, offset)) = regions::in_home(address) else { return &mut [] };
    let array = &SITES[partition];
    if array.load(Relaxed) == 0 {
        array.store(super::reserve(GRANULES * size_of::<u32>()), Relaxed);
    }
    // SAFETY: the array is never unmapped, and the caller holds the process lock.
    let array =
        unsafe { core::slice::from_raw_parts_mut(array.load(Relaxed) as *mut u32, GRANULES) };
    array.get_mut(offset / GRANULE..(offset + size).div_ceil(GRANULE)).unwrap_or_default()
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

fn partitions(line: &mut Line, ids: [Option<PartitionId>; 2]) {
    for id in ids {
        name(line.text(" "), id.map(|id| &*sealed::get().partition(id).name));
    }
    line.text(" ");
}

fn library(line: &mut Line, address: usize) {
    let object = loader::object_at(address).filter(|_| attach::module_at(address).is_none());
    name(line, object.map(|object| object.name()));
}

fn place(line: &mut Line, address: usize) {
    match attach::module_at(address) {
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
