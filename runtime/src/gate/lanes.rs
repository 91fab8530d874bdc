//! Quick gates, for the commonest calls into a library or onto a private stack.
//!
//! A *lane* serves one partition, for callers with one set of rights. So both values of PKRU are
//! constants, which `lanes.s` reads from sealed memory. It hands every other caller to the general
//! gate. A lane has a gate for each [`Way`] of calling, all assembled from the same macros.
//!
//! The rewriter knows which functions take no stack arguments, and which registers their callers
//! rely on. Each of those gets an [`Entry`], and the slot that its callers jump through is pointed
//! there.

use core::mem::offset_of;

use polytope_abi::module::{Backend, Gate};
use polytope_abi::quick::{Clobbers, QuickCall};
use polytope_abi::rights::{Exchange, PartitionId};

use crate::backend::{self, hardening, keys, pool, stacks, transitions};
use crate::base::local::{self, Local};
use crate::base::sealed::{Word, Writer};
use crate::base::sys::PAGE;
use crate::base::{cpu, sealed_statics, sys};
use crate::model::state::{self, Owner, StateId};
use crate::objects::modules::Module;
use crate::objects::patch::Patcher;
use crate::objects::{known, thunks};

/// `lanes.s` has as many.
const COUNT: usize = 4;
const WAYS: usize = Way::Copying as usize + 1;
/// The first ways, which have entries.
const WITH_ENTRIES: [Way; 4] =
    [Way::Declared, Way::KeepingNothing, Way::KeepingIntegers, Way::KeepingAll];

/// A kind of call. `lanes.s` describes each.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Way {
    Declared,
    KeepingNothing,
    KeepingIntegers,
    KeepingAll,
    Undeclared,
    Copying,
}

/// What one gate reads.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub(super) struct Values {
    /// The caller's PKRU, the callee's, and their difference.
    pub outside: u32,
    pub inside: u32,
    pub change: u32,
    /// What makes any number the offset of an entry in the table.
    pub mask: u32,
    pub table: usize,
}

/// What a lane's gates read.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub(super) struct Lane {
    ways: [Values; WAYS],
    /// The partition's tag in the table of stacks, and where a thread keeps its number there.
    pub tag: usize,
    pub number: u32,
    /// Read-write on the partition.
    pub rights: u32,
    /// The bits that the caller's state clears.
    pub cleared: u32,
    partition: Owner,
}

/// One function, with the thunk that leads to its gate.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(super) struct Entry {
    code: [u8; 32],
    gate: usize,
    pub target: usize,
    /// For the general gate.
    pub record: usize,
    /// The record's flags, or in the ways that return one integer, all ones if there is one.
    pub results: usize,
}

sealed_statics! {
    // SAFETY: all zeros are an unused lane.
    pub(super) static ALL: [Word<Lane>; COUNT] = [const { Word::new(unsafe { core::mem::zeroed() }) }; _];
    /// The partition that holds most of the program, and so makes most calls.
    pub static USUAL_CALLER: Word<Owner> = Word::new(Owner::new(None));
}

unsafe extern "C" {
    safe static polytope_quick_gates: [[i32; WAYS]; COUNT];
}

fn gate(lane: usize, way: Way) -> usize {
    let distance = polytope_quick_gates[lane][way as usize];
    polytope_quick_gates.as_ptr().addr().wrapping_add_signed(distance as isize)
}

/// The caller's state and the callee's, if writing PKRU is all that they take.
fn states(partition: PartitionId) -> Option<[StateId; 2]> {
    let entered = |id| transitions::after(StateId::DEFAULT, transitions::entering(id));
    let usual = USUAL_CALLER.get().get().filter(|&it| it != partition).map(entered);
    let is_plain = |it: &StateId| it.get().stack.get().is_none() && backend::is_primary(*it);
    let (caller, callee) = (usual.filter(is_plain).unwrap_or(StateId::DEFAULT), entered(partition));
    let can_claim = callee.get().stack.get().is_none() || cpu::has_base_instructions();
    (backend::is_primary(callee) && can_claim).then_some([caller, callee])
}

fn has_stack(partition: PartitionId) -> bool {
    states(partition).is_some_and(|[_, callee]| callee.get().stack.get().is_some())
}

/// The partition's lane, which it gets now if one is left.
fn lane_of(partition: PartitionId) -> Option<usize> {
    states(partition)?;
    let fits = |it: &Word<Lane>| it.get().partition.get().is_none_or(|it| it == partition);
    let index = ALL.iter().position(fits)?;
    ALL[index]
        .set(&Writer::new(), Lane { partition: Owner::new(Some(partition)), ..ALL[index].get() });
    Some(index)
}

/// The gate for the thunks of a partition's libraries.
pub fn library_entry(partition: PartitionId) -> usize {
    let way = if has_stack(partition) { Way::Copying } else { Way::Undeclared };
    lane_of(partition).map_or(super::entry_points()[0], |lane| gate(lane, way))
}

/// Tells the gates the values of PKRU, which change when partitions are added. A gate that is not
/// in use can only close every key.
pub fn renew() {
    let mut writer = None;
    for word in &ALL {
        let mut lane = word.get();
        lane.ways.iter_mut().for_each(|it| (it.outside, it.inside) = (u32::MAX, u32::MAX));
        if let Some(partition) = lane.partition.get()
            && let Some([caller, callee]) = states(partition)
        {
            let (outside, inside) = (keys::value(caller), keys::value(callee));
            for (way, values) in lane.ways.iter_mut().enumerate() {
                let is_used = match way {
                    _ if way == Way::Undeclared as usize => !has_stack(partition),
                    _ if way == Way::Copying as usize => {
                        has_stack(partition) && !hardening::covers(Some(partition))
                    }
                    _ => values.table != 0,
                };
                if is_used {
                    *values = Values { outside, inside, change: outside ^ inside, ..*values };
                }
            }
            lane.tag = stacks::tag(partition);
            lane.number =
                (local::OFFSET + offset_of!(Local, strand.stacks) + 2 * partition.index()) as u32;
            lane.rights = state::rights_to(Some(partition)).0;
            lane.cleared = keys::CLEARED[caller.0 as usize].get();
        }
        if lane != word.get() {
            word.set(writer.get_or_insert_with(Writer::new), lane);
        }
    }
}

/// A call that can have an entry.
#[derive(Clone, Copy)]
struct Candidate {
    slot: usize,
    record: &'static Gate,
    flags: u8,
    partition: PartitionId,
    way: Way,
    is_import: bool,
}

impl Candidate {
    fn new(module: &Module, call: QuickCall) -> Option<Self> {
        let slot = (module.bias() + module.header.link_table as usize)
            .wrapping_add_signed(call.slot as isize);
        // SAFETY: the slot is one of the module's, and a record says where its row number is.
        let (record, row) = unsafe {
            let record = match call.gate {
                Some(index) => module.gates().get(usize::from(index))?,
                None => thunks::record(*(slot as *const usize))?,
            };
            (record, super::row_of(record))
        };
        let Exchange::Enter(partition) = row.entry().effect.exchange else { return None };
        let [caller, callee] = states(partition)?;
        let returns_one = Gate::DEAD_RDX | Gate::DEAD_XMM0 | Gate::DEAD_XMM1;
        let way = match call.clobbers {
            _ if !has_stack(partition) => call.gate.is_none().then_some(Way::Declared)?,
            _ if call.flags & (returns_one | Gate::WIDE_RETURN) != returns_one => Way::KeepingAll,
            Clobbers::Scratch => Way::KeepingNothing,
            Clobbers::Integers => Way::KeepingIntegers,
            Clobbers::Unknown => Way::KeepingAll,
        };
        let (flags, is_import) = (call.flags, call.gate.is_none());
        (transitions::after(caller, row) == callee && !row.entry().internal).then_some(Self {
            slot,
            record,
            flags,
            partition,
            way,
            is_import,
        })
    }

    /// Its entry, for this `offset` in the table.
    fn entry(&self, gate: usize, offset: usize) -> Entry {
        const INT3: u8 = 0xcc;
        let (mut code, mut length) = ([INT3; 32], 0);
        let mut emit = |opcode: &[u8], operand: &dyn Fn(usize) -> Option<usize>| {
            let operand = operand(length + opcode.len() + 4).map(|it| (it as u32).to_le_bytes());
            for &byte in opcode.iter().chain(operand.iter().flatten()) {
                code[length] = byte;
                length += 1;
            }
        };
        if self.is_import {
            emit(&[0xf3, 0x0f, 0x1e, 0xfa], &|_| None); // endbr64
        }
        if matches!(self.way, Way::KeepingIntegers | Way::KeepingAll) {
            emit(&[0x4c, 0x89, 0x5c, 0x24, 0xf8], &|_| None); // mov [rsp - 8], r11
        }
        match self.way {
            Way::Declared => emit(&[0x4c, 0x8d, 0x1d], &|end| Some(end.wrapping_neg())), // lea r11, [entry]
            _ => emit(&[0x41, 0xbb], &|_| Some(offset)), // mov r11d, offset
        }
        emit(&[0x3e, 0xff, 0x25], &|end| Some(offset_of!(Entry, gate) - end)); // notrack jmp [gate]
        let results = match self.way {
            Way::KeepingAll => self.flags.into(),
            _ if self.flags & Gate::DEAD_RAX != 0 => 0,
            _ => usize::MAX,
        };
        let (target, record) =
            (super::target_of(self.record), core::ptr::from_ref(self.record) as usize);
        Entry { code, gate, target, record, results }
    }
}

/// Gives entries to a module's calls, if it is never unloaded. Its link table must still be writable.
pub fn connect(module: &Module) {
    let Some((_, known)) = known::search(module.start).filter(|(_, it)| it.is_pinned) else {
        return;
    };
    if backend::chosen() != Backend::Keys || crate::IS_AUDIT {
        return;
    }
    let candidates = || module.quick_calls().filter_map(|call| Candidate::new(module, call));
    let mut counts = [[0usize; WITH_ENTRIES.len()]; 16];
    candidates().for_each(|it| counts[it.partition.index()][it.way as usize] += 1);
    let mut patcher = Patcher::new(&known.object);
    for (counts, partition) in counts.into_iter().zip((0..).map(PartitionId)) {
        for way in WITH_ENTRIES.into_iter().filter(|&way| counts[way as usize] != 0) {
            let Some(index) = lane_of(partition) else { break };
            let mut lane = ALL[index].get();
            let calls = || candidates().filter(|it| (it.partition, it.way) == (partition, way));
            let count = counts[way as usize].next_power_of_two();
            let is_free = lane.ways[way as usize].table == 0;
            let Some(table) =
                is_free.then(|| fill(count, gate(index, way), &mut calls())).flatten()
            else {
                continue;
            };
            let mask = ((count - 1) * size_of::<Entry>()) as u32;
            lane.ways[way as usize] = Values { mask, table, ..lane.ways[way as usize] };
            ALL[index].set(&Writer::new(), lane);
            for (call, entry) in calls().zip((table..).step_by(size_of::<Entry>())) {
                // SAFETY: the entry leads to what the slot did.
                unsafe { patcher.write(call.slot, entry) };
            }
        }
    }
}

/// Makes an executable table of `count` entries. The last call fills those that are left over.
fn fill(count: usize, gate: usize, calls: &mut dyn Iterator<Item = Candidate>) -> Option<usize> {
    let size = (count * size_of::<Entry>()).next_multiple_of(PAGE);
    let (table, mut last) = (pool::at::<Entry>(pool::allocate(size)), None);
    for index in 0..count {
        last = calls.next().or(last);
        // SAFETY: the pages are fresh, and have room.
        unsafe { table.add(index).write(last?.entry(gate, index * size_of::<Entry>())) };
    }
    // SAFETY: as above.
    unsafe { sys::make_code(&(table as usize..table as usize + size)) }.then_some(table as usize)
}
