//! The general gate, which serves any callee on either backend.
//!
//! A gate must get control back when its callee returns, yet it cannot push a frame, which would
//! shift stack arguments. So it moves the return address to a [`records`] entry that `rbx` points
//! to, and calls from a *return stub*. There is a stub for each state, and the choice of stub is
//! the only memory of the caller's rights. Calls and returns stay paired, which return
//! prediction and shadow stacks need.
//!
//! `gate.s` makes plain crossings on the keys backend by itself. For all others it saves the
//! registers in a [`Frame`] and calls [`crossing`].

pub mod arguments;
pub mod callbacks;
pub mod checks;
mod crossing;
pub mod records;
mod unwinding;

use core::arch::global_asm;
use core::mem::offset_of;

use polytope_abi::module::{Backend, Gate, RED_ZONE, UNKNOWN_ARGUMENT_BYTES};

use crate::backend::{self, keys};
use crate::local::Local;
use crate::sealed::{self, Sealed};
use crate::stacks::{self, Link, Strand};
use crate::state::{self, MAX_STATES, Row, State, StateId};
use crate::{regions, sys};
use callbacks::Callback;
use records::Record;

const STUB_SIZE: usize = 8;
/// A bank opens with the jump that its stubs share, and the next bank is aligned.
const BANKS_SIZE: usize = 2 * (MAX_STATES + 2) * STUB_SIZE;
/// How far the state's number lies beyond the return address in a stub.
const STATE_IN_STUB: usize = 2;
/// Stack arguments may be vectors, which need this alignment.
const ARGUMENT_ALIGNMENT: usize = 64;
/// Set in a frame's flags if `gate.s` changed stacks by itself, and can change back.
const PLAIN_BIT: u32 = 8;

/// The gate's part of the sealed tables.
#[repr(C)]
pub struct Tables {
    /// What clears the rest of the vector registers: with a result in the first, and without.
    scrubbers: [usize; 2],
    callbacks: callbacks::Tables,
    sites: arguments::Sites,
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
    /// The gate's flags, with its argument bytes from bit 16 on. On the way to a return stub it
    /// is the stub, and in a transition the processor's flags.
    flags: usize,
    /// Where to continue with these registers.
    jump: usize,
    r11: usize,
    pub return_address: usize,
}

const RDI: usize = 0;
const RDX: usize = 2;
const RCX: usize = 3;

const _: () = {
    assert!(offset_of!(Frame, vectors) == 16 && offset_of!(Frame, rbx) == 312);
    assert!(offset_of!(Frame, rax) == 376 && offset_of!(Frame, return_address) == 408);
    assert!(offset_of!(Gate, target) == 0 && offset_of!(Gate, row) == 4);
};

global_asm!(
    include_str!("gate.s"),
    sealed = sym sealed::STORAGE,
    mask = const keys::MASK_OFFSET,
    cleared = const offset_of!(Sealed, backend.keys.cleared),
    by_hash = const offset_of!(Sealed, backend.keys.by_hash),
    hash_factor = const keys::HASH_FACTOR,
    hash_shift = const keys::HASH_SHIFT,
    transitions = const offset_of!(Sealed, states.transitions),
    fast_bit = const state::FAST_BIT,
    private_bit = const state::PRIVATE_BIT,
    idle_bit = const state::IDLE_BIT,
    primary_bit = const state::PRIMARY_BIT,
    gate_kind = const Gate::KIND,
    has_borrowed = const offset_of!(Sealed, stacks.has_borrowed),
    plain_bit = const PLAIN_BIT,
    states = const MAX_STATES,
    stub_size = const STUB_SIZE,
    banks_size = const BANKS_SIZE,
    state_in_stub = const STATE_IN_STUB,
    unknown_argument_bytes = const UNKNOWN_ARGUMENT_BYTES,
    sites = const offset_of!(Sealed, gate.sites),
    site_mask = const arguments::SITES - 1,
    site_bits = const arguments::ADDRESS_BITS,
    callback_stub_size = const callbacks::STUB_SIZE,
    state_size = const size_of::<State>(),
    state_stack = const offset_of!(Sealed, states.states) + offset_of!(State, stack),
    gate_argument_bytes = const offset_of!(Gate, argument_bytes),
    gate_flags = const offset_of!(Gate, flags),
    wide_return = const Gate::WIDE_RETURN,
    keeps_vectors = const Gate::KEEPS_VECTORS,
    dead_rax = const Gate::DEAD_RAX,
    dead_rdx = const Gate::DEAD_RDX,
    dead_xmm0 = const Gate::DEAD_XMM0,
    dead_xmm1 = const Gate::DEAD_XMM1,
    scrubbers = const offset_of!(Sealed, gate.scrubbers),
    argument_alignment = const ARGUMENT_ALIGNMENT,
    homes = const offset_of!(Sealed, homes),
    home_shift = const regions::HOME_SIZE.ilog2(),
    slot_shift = const stacks::SLOT_SIZE.ilog2(),
    headroom = const stacks::HEADROOM,
    stack_counts = const offset_of!(Sealed, stacks.counts),
    strand = const offset_of!(Local, strand),
    strand_shared = const offset_of!(Strand, shared),
    strand_depth = const offset_of!(Strand, depth),
    strand_slots = const offset_of!(Strand, slots),
    callbacks = const offset_of!(Sealed, gate.callbacks),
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
    branch_targets = const offset_of!(Sealed, branch_targets),
    target_mask = const checks::TARGETS - 1,
    check_branch = sym checks::branch,
    red_zone = const RED_ZONE,
    enter = sym crossing::enter,
    arrive = sym crossing::arrive,
    leave = sym crossing::leave,
    depart = sym crossing::depart,
    come_back = sym crossing::come_back,
    transition = sym crossing::transition,
    same_stack_personality = sym unwinding::same_stack_personality,
    other_stack_personality = sym unwinding::other_stack_personality,
);

unsafe extern "C" {
    fn polytope_enter_keys();
    fn polytope_enter();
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
    fn polytope_scrub_avx();
    fn polytope_scrub_avx_but_result();
    fn polytope_scrub_avx512();
    fn polytope_scrub_avx512_but_result();
    /// Jumps to `function`, so it leaves no frame.
    pub fn polytope_call_fourth(first: usize, second: usize, third: usize, function: usize);
    fn polytope_callback_stubs();
    fn polytope_copy_line();
    fn polytope_lines_copied();
    fn polytope_copy_arguments(to: *mut u8, from: *const u8, unused: usize, size: usize);
}

const _: () = assert!(size_of::<Row>() == 4);

/// The address of a function.
macro_rules! address {
    ($function:expr) => {
        $function as *const () as usize
    };
}
pub(crate) use address;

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
        Backend::Keys if !crate::IS_AUDIT => {
            [address!(polytope_enter_keys), address!(polytope_transition_keys)]
        }
        _ => [address!(polytope_enter), address!(polytope_transition)],
    }
}

/// Shortens a copy of stack arguments that could not read `address`, if that is what faulted.
pub fn stop_copying(registers: &mut [i64; 23], address: usize) -> bool {
    let instruction = registers[libc::REG_RIP as usize] as usize;
    if instruction == address!(polytope_copy_line) {
        registers[libc::REG_RIP as usize] = address!(polytope_lines_copied) as i64;
    } else if instruction == address!(polytope_copy_arguments) {
        let readable = (address & !(sys::PAGE - 1)) as i64 - registers[libc::REG_RSI as usize];
        registers[libc::REG_RCX as usize] = readable.max(0);
    } else {
        return false;
    }
    true
}

/// Prepares for leaving private stacks. Asking the processor is slow, so this waits for the first.
pub fn choose_scrubbers(tables: &mut Tables) {
    tables.scrubbers = match sys::vector_width() {
        512 => [address!(polytope_scrub_avx512_but_result), address!(polytope_scrub_avx512)],
        256 => [address!(polytope_scrub_avx_but_result), address!(polytope_scrub_avx)],
        _ => [address!(polytope_return); 2],
    };
}
