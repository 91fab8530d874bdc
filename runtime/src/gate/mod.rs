//! The general gate, which serves any callee on either backend.
//!
//! A gate must get control back when its callee returns, yet it cannot push a frame, which would
//! shift stack arguments. So it moves the return address to a [`records`] entry that `rbx` points
//! to, and calls from a *return stub*. There is a stub for each state, and the choice of stub is
//! the only memory of the caller's rights. Calls and returns stay paired, which return
//! prediction and shadow stacks need.
//!
//! `gate.s` makes plain crossings on one stack by itself, on the keys backend. For all others it saves
//! the registers in a [`Frame`] and calls [`crossing`]. The commonest calls into a library or onto a
//! private stack take [`lanes`] instead.

pub mod arguments;
pub mod callbacks;
mod checks;
mod crossing;
pub mod lanes;
pub mod records;
pub mod services;
mod switching;
pub mod unwinding;

use core::arch::global_asm;
use core::mem::offset_of;
use core::ops::Range;

use polytope_abi::module::{Backend, Gate, RED_ZONE, UNKNOWN_ARGUMENT_BYTES};
use polytope_abi::rights::{PartitionId, Rights};

use crate::backend::stacks::Head;
use crate::backend::strands::Link;
use crate::backend::{hardening, keys, stacks, strands, transitions};
use crate::base::local::Local;
use crate::base::sealed::{Word, Writer};
use crate::base::{address, cpu, local, sealed_statics, sys};
use crate::model::state::{MAX_STATES, Row, State, StateId};
use crate::model::{partitions, regions, state};
use crate::{IS_AUDIT, backend};
use callbacks::Callback;
use lanes::{Entry, Lane, Values, Way};
use records::Record;

const STUB_SIZE: usize = 8;
/// A bank opens with the jump that its stubs share, and the next bank is aligned.
const BANKS_SIZE: usize = 2 * (MAX_STATES + 2) * STUB_SIZE;
/// How far the state's number lies beyond the return address in a stub.
const STATE_IN_STUB: usize = 2;
/// Stack arguments may be vectors, which need this alignment.
const ARGUMENT_ALIGNMENT: usize = 64;

sealed_statics! {
    /// What clears the vector registers beyond a frame's: with a result in the first, and without.
    /// The third clears them all, and the x87's.
    static SCRUBBERS: [Word<usize>; 3] = [const { Word::new(0) }; _];
}

/// A caller's registers, as `gate.s` lays them out below the return address.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Frame {
    link: Link,
    vectors: [[u64; 2]; 16],
    /// r15, r14, r13, r12 and rbp.
    preserved: [usize; 5],
    rbx: usize,
    r10: usize,
    /// rdi, rsi, rdx, rcx, r8 and r9.
    pub arguments: [usize; 6],
    pub rax: usize,
    /// A call that changes stacks. On the way to a return stub it is the stub, and in a transition
    /// the processor's flags.
    flags: usize,
    /// Where to continue with these registers.
    jump: usize,
    r11: usize,
    pub return_address: usize,
}

const RDI: usize = 0;
const RDX: usize = 2;
const RCX: usize = 3;

const _: () = assert!(offset_of!(Gate, target) == 0);

global_asm!(
    include_str!("gate.s"),
    include_str!("lanes.s"),
    frame_vectors = const offset_of!(Frame, vectors),
    frame_preserved = const offset_of!(Frame, preserved),
    frame_rbx = const offset_of!(Frame, rbx),
    frame_rax = const offset_of!(Frame, rax),
    frame_size = const size_of::<Frame>(),
    gate_row = const offset_of!(Gate, row),
    throw_pending = sym unwinding::throw_pending,
    detach = sym strands::detach,
    resume = sym strands::resume,
    shared_stack_row = const Row::SHARED_STACK.0,
    local = const local::OFFSET,
    mask = sym keys::MASK,
    cleared = sym keys::CLEARED,
    by_hash = sym keys::BY_HASH,
    hash_factor = const keys::HASH_FACTOR,
    hash_shift = const keys::HASH_SHIFT,
    transitions = sym transitions::CACHE,
    fast_bit = const transitions::FAST_BIT,
    idle_bit = const transitions::IDLE_BIT,
    primary_bit = const transitions::PRIMARY_BIT,
    gate_kind = const Gate::KIND,
    has_borrowed = sym regions::HAS_BORROWED_STACKS,
    states = const MAX_STATES,
    stub_size = const STUB_SIZE,
    banks_size = const BANKS_SIZE,
    state_in_stub = const STATE_IN_STUB,
    unknown_argument_bytes = const UNKNOWN_ARGUMENT_BYTES,
    sites = sym arguments::KNOWN,
    site_mask = const arguments::SITES - 1,
    site_bits = const arguments::ADDRESS_BITS,
    callback_stub_size = const callbacks::STUB_SIZE,
    state_size = const size_of::<State>(),
    states_table = sym state::STATES,
    state_stack = const offset_of!(State, stack),
    gate_flags = const offset_of!(Gate, flags),
    wide_return = const Gate::WIDE_RETURN,
    keeps_vectors = const Gate::KEEPS_VECTORS,
    dead_rax = const Gate::DEAD_RAX,
    dead_rdx = const Gate::DEAD_RDX,
    dead_xmm0 = const Gate::DEAD_XMM0,
    dead_xmm1 = const Gate::DEAD_XMM1,
    scrubbers = sym SCRUBBERS,
    argument_alignment = const ARGUMENT_ALIGNMENT,
    homes = sym regions::HOMES,
    home_shift = const regions::HOME_SIZE.ilog2(),
    arena = sym regions::ARENA,
    barred = sym keys::BARRED,
    hardened = sym hardening::HARDENED,
    heads = sym stacks::HEADS,
    stack_numbers = const stacks::NUMBERS,
    tag_shift = const stacks::TAG_SHIFT,
    head_owner = const offset_of!(Head, owner),
    head_used = const offset_of!(Head, used),
    strand_shared = const offset_of!(Local, strand.shared),
    strand_depth = const offset_of!(Local, strand.depth),
    lanes = sym lanes::ALL,
    lane_size = const size_of::<Lane>(),
    lane_tag = const offset_of!(Lane, tag),
    lane_number = const offset_of!(Lane, number),
    lane_rights = const offset_of!(Lane, rights),
    lane_cleared = const offset_of!(Lane, cleared),
    way_size = const size_of::<Values>(),
    way_outside = const offset_of!(Values, outside),
    way_inside = const offset_of!(Values, inside),
    way_change = const offset_of!(Values, change),
    way_mask = const offset_of!(Values, mask),
    way_table = const offset_of!(Values, table),
    entry_target = const offset_of!(Entry, target),
    entry_record = const offset_of!(Entry, record),
    entry_results = const offset_of!(Entry, results),
    declared = const Way::Declared as u8,
    undeclared = const Way::Undeclared as u8,
    keeping_nothing = const Way::KeepingNothing as u8,
    keeping_integers = const Way::KeepingIntegers as u8,
    keeping_all = const Way::KeepingAll as u8,
    copying = const Way::Copying as u8,
    four_integers = const Gate::unused(4, 0),
    admission = const switching::ADMISSION,
    leaves_bit = const switching::LEAVES_BIT,
    callbacks = sym callbacks::ALL,
    callback_count = const callbacks::COUNT,
    callback_size = const size_of::<Callback>(),
    callback_function = const offset_of!(Callback, function),
    records = const offset_of!(Local, records),
    pending_exception = const offset_of!(Local, pending_exception),
    bucket_mask = const records::BUCKET_MASK,
    record_slot = const offset_of!(Record, slot),
    record_return = const offset_of!(Record, return_address),
    record_rbx = const offset_of!(Record, rbx),
    record_r11 = const offset_of!(Record, r11),
    record_slow = const offset_of!(Record, is_slow),
    branch_targets = sym checks::KNOWN,
    target_mask = const checks::TARGETS - 1,
    check_branch = sym checks::branch,
    red_zone = const RED_ZONE,
    enter = sym crossing::enter,
    admit = sym switching::admit,
    arrive = sym switching::arrive,
    leave = sym crossing::leave,
    depart = sym switching::depart,
    readmit = sym switching::readmit,
    come_back = sym switching::come_back,
    transition = sym crossing::transition,
    same_stack_personality = sym unwinding::same_stack_personality,
    other_stack_personality = sym unwinding::other_stack_personality,
    quick_personality = sym unwinding::quick_personality,
);

unsafe extern "C" {
    fn polytope_enter_keys();
    fn polytope_enter();
    static polytope_admissions: u8;
    static polytope_admissions_end: u8;
    fn polytope_transition_keys();
    fn polytope_transition();
    /// Checks the target of an indirect branch.
    pub fn polytope_check_branch();
    /// Calls `function` with three arguments in the default state.
    pub fn polytope_call_reset(first: usize, second: usize, third: usize, function: usize)
    -> usize;
    /// Only returns.
    pub fn polytope_return();
    fn polytope_through_stub();
    fn polytope_same_stack_stubs();
    fn polytope_other_stack_stubs();
    fn polytope_wipe_sse();
    fn polytope_wipe_avx();
    fn polytope_wipe_avx512();
    fn polytope_scrub_avx();
    fn polytope_scrub_avx_but_result();
    fn polytope_scrub_avx512();
    fn polytope_scrub_avx512_but_result();
    /// Jumps to `function`, so it leaves no frame.
    pub fn polytope_call_fourth(first: usize, second: usize, third: usize, function: usize);
    fn polytope_callback_stubs();
    pub fn polytope_copy_arguments(to: *mut u8, from: *const u8, unused: usize, size: usize);
}

const _: () = assert!(size_of::<Row>() == 4);

impl Frame {
    /// Has the callee called from the return stub of `caller`, in one of the two banks.
    fn call_from_stub(&mut self, bank: usize, caller: StateId) {
        self.flags = bank + (1 + caller.0 as usize) * STUB_SIZE;
        self.r11 = core::mem::replace(&mut self.jump, address!(polytope_through_stub));
    }
}

/// The caller's state, if `return_address` is in a return stub.
fn state_behind(return_address: usize) -> Option<StateId> {
    let is_stub = return_address.wrapping_sub(address!(polytope_same_stack_stubs)) < BANKS_SIZE;
    // SAFETY: the byte lies in the runtime's code.
    is_stub.then(|| StateId(unsafe { *((return_address + STATE_IN_STUB) as *const u8) }))
}

/// The gate that stubs jump to, and the code that sets the rights inside a host.
pub fn entry_points() -> [usize; 2] {
    match backend::chosen() {
        Backend::Keys if !IS_AUDIT => {
            [address!(polytope_enter_keys), address!(polytope_transition_keys)]
        }
        _ => [address!(polytope_enter), address!(polytope_transition)],
    }
}

fn target_of(gate: &Gate) -> usize {
    (core::ptr::from_ref(gate) as usize).wrapping_add_signed(gate.target as isize)
}

/// # Safety
/// The record is one that the rewriter or the runtime made, and so says where its row number is.
unsafe fn row_of(gate: &Gate) -> Row {
    // SAFETY: the caller's contract.
    unsafe {
        ((core::ptr::from_ref(gate) as usize).wrapping_add_signed(gate.row as isize) as *const Row)
            .read()
    }
}

/// Clears the vector registers beyond a frame's, sparing the first unless it `has_no_result`.
fn scrub_vectors(has_no_result: bool) {
    // SAFETY: the routines change nothing that the runtime's own code uses.
    unsafe {
        core::mem::transmute::<usize, extern "C" fn()>(SCRUBBERS[usize::from(has_no_result)].get())(
        )
    };
}

/// Shortens a copy of stack arguments that could not read `address`, if that is what faulted.
pub fn stop_copying(registers: &mut [i64; 23], address: usize) -> bool {
    let is_copying =
        registers[libc::REG_RIP as usize] as usize == address!(polytope_copy_arguments);
    if is_copying {
        let readable = (address & !(sys::PAGE - 1)) as i64 - registers[libc::REG_RSI as usize];
        registers[libc::REG_RCX as usize] = readable.max(0);
    }
    is_copying
}

/// Has an admission that a signal interrupted start again.
pub fn restart_admission(registers: &mut [i64; 23]) {
    let (first, end) =
        (&raw const polytope_admissions as usize, &raw const polytope_admissions_end as usize);
    for place in (first..end).step_by(8) {
        // SAFETY: the table lies between those symbols.
        let [distance, length] = unsafe { *(place as *const [i32; 2]) };
        let start = place as i64 + i64::from(distance);
        if (start..start + i64::from(length)).contains(&registers[libc::REG_RIP as usize]) {
            registers[libc::REG_RIP as usize] = start;
            (registers[libc::REG_RCX as usize], registers[libc::REG_RDX as usize]) = (0, 0);
        }
    }
}

/// Prepares for code that runs on a stack in `partition`. Asking the processor is slow, so that
/// waits for the first.
pub fn allow_stacks(writer: &Writer, partition: PartitionId) {
    if partitions::WITH_STACKS.get() == Rights::NONE {
        let scrubbers = match cpu::vector_width() {
            512 => [
                address!(polytope_scrub_avx512_but_result),
                address!(polytope_scrub_avx512),
                address!(polytope_wipe_avx512),
            ],
            256 => [
                address!(polytope_scrub_avx_but_result),
                address!(polytope_scrub_avx),
                address!(polytope_wipe_avx),
            ],
            _ => {
                [address!(polytope_return), address!(polytope_return), address!(polytope_wipe_sse)]
            }
        };
        SCRUBBERS.iter().zip(scrubbers).for_each(|(word, it)| word.set(writer, it));
    }
    partitions::include(writer, &partitions::WITH_STACKS, partition);
}

/// Forgets what was known of code that is gone, since other code may come to lie there.
pub fn forget_code(writer: &Writer, code: &Range<usize>) {
    callbacks::forget(writer, code);
    if partitions::WITH_STACKS.get() != Rights::NONE {
        Word::clear(&arguments::KNOWN, writer);
    }
    if partitions::ALL.iter().any(|partition| partition.settings.cfi) {
        Word::clear(&checks::KNOWN, writer);
    }
}
