//! The general gate, which serves any callee on either backend.
//!
//! A gate must get control back when its callee returns, yet it cannot push a frame, which would
//! shift stack arguments. So it moves the return address to a [`records`] entry that `rbx` points
//! to, and calls from a *return stub*. There is a stub for each state, and the choice of stub is
//! the only memory of the caller's rights. Calls and returns stay paired, which return
//! prediction and shadow stacks need.
//!
//! `gate.s` makes plain crossings on the keys backend by itself, and `library.s` the commonest of
//! them. For all others the gate saves the registers in a [`Frame`] and calls [`crossing`].

pub mod arguments;
pub mod callbacks;
mod checks;
mod crossing;
pub mod records;
pub mod unwinding;

use core::arch::global_asm;
use core::mem::offset_of;
use core::ops::Range;

use polytope_abi::MAX_PARTITIONS;
use polytope_abi::module::{Backend, Gate, RED_ZONE, UNKNOWN_ARGUMENT_BYTES};
use polytope_abi::rights::{Access, PartitionId, Rights};

use crate::backend::stacks::{Link, Strand};
use crate::backend::{keys, stacks, transitions};
use crate::base::local::Local;
use crate::base::sealed::{Word, Writer};
use crate::base::{address, cpu, local, sealed_statics, sys};
use crate::model::state::{MAX_STATES, Row, State, StateId};
use crate::model::{partitions, regions, state};
use crate::{IS_AUDIT, backend};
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

sealed_statics! {
    /// What clears the rest of the vector registers: with a result in the first, and without.
    static SCRUBBERS: [Word<usize>; 2] = [const { Word::new(0) }; _];
    /// For each partition, the PKRU with which `library.s` serves a caller, and the library's.
    static LIBRARY_RIGHTS: [Word<u64>; MAX_PARTITIONS] = [const { Word::new(0) }; _];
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
    /// The gate's flags, with its argument bytes from bit 16 and its result's from bit 32.
    /// On the way to a return stub it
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

const _: () = assert!(offset_of!(Gate, target) == 0);

global_asm!(
    include_str!("gate.s"),
    include_str!("library.s"),
    frame_vectors = const offset_of!(Frame, vectors),
    frame_preserved = const offset_of!(Frame, preserved),
    frame_rbx = const offset_of!(Frame, rbx),
    frame_rax = const offset_of!(Frame, rax),
    frame_size = const size_of::<Frame>(),
    gate_row = const offset_of!(Gate, row),
    library_rights = sym LIBRARY_RIGHTS,
    throw = sym unwinding::throw,
    detach = sym stacks::detach,
    resume = sym stacks::resume,
    shared_stack_row = const Row::SHARED_STACK.0,
    local = const local::OFFSET,
    mask = sym keys::MASK,
    cleared = sym keys::CLEARED,
    by_hash = sym keys::BY_HASH,
    hash_factor = const keys::HASH_FACTOR,
    hash_shift = const keys::HASH_SHIFT,
    transitions = sym transitions::CACHE,
    fast_bit = const transitions::FAST_BIT,
    private_bit = const transitions::PRIVATE_BIT,
    idle_bit = const transitions::IDLE_BIT,
    primary_bit = const transitions::PRIMARY_BIT,
    gate_kind = const Gate::KIND,
    has_borrowed = sym regions::HAS_BORROWED_STACKS,
    plain_bit = const PLAIN_BIT,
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
    gate_argument_bytes = const offset_of!(Gate, argument_bytes),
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
    grain_shift = const stacks::GRAIN.ilog2(),
    headroom = const stacks::HEADROOM,
    stacks = sym stacks::ALL,
    strand = const offset_of!(Local, strand),
    strand_shared = const offset_of!(Strand, shared),
    strand_depth = const offset_of!(Strand, depth),
    strand_slots = const offset_of!(Strand, slots),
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
    safe static polytope_library_gates: [[i32; 2]; MAX_PARTITIONS];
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

/// The gate for the thunks of a partition's libraries.
pub fn library_entry(partition: PartitionId) -> usize {
    let inside = transitions::after(StateId::DEFAULT, transitions::entering(partition));
    if !backend::is_primary(inside) {
        return entry_points()[0];
    }
    let is_private = inside.get().stack.get().is_some();
    let distance = polytope_library_gates[partition.index()][usize::from(is_private)];
    polytope_library_gates.as_ptr().addr().wrapping_add_signed(distance as isize)
}

/// Tells those gates the values of PKRU, which change when partitions are added. A gate that is not
/// in use can only close every key.
pub fn renew_library_gates() {
    let mut writer = None;
    for (id, word) in (0..).map(PartitionId).zip(&LIBRARY_RIGHTS) {
        let mut values = u64::MAX;
        if backend::chosen() == Backend::Keys
            && partitions::WITH_LIBRARIES.get().get(id) != Access::None
        {
            let inside = transitions::after(StateId::DEFAULT, transitions::entering(id));
            values =
                u64::from(keys::value(StateId::DEFAULT)) | u64::from(keys::value(inside)) << 32;
        }
        if word.get() != values {
            word.set(writer.get_or_insert_with(Writer::new), values);
        }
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

/// Prepares for code that runs on a stack in `partition`. Asking the processor is slow, so that
/// waits for the first.
pub fn allow_stacks(writer: &Writer, partition: PartitionId) {
    if partitions::WITH_STACKS.get() == Rights::NONE {
        let scrubbers = match cpu::vector_width() {
            512 => [address!(polytope_scrub_avx512_but_result), address!(polytope_scrub_avx512)],
            256 => [address!(polytope_scrub_avx_but_result), address!(polytope_scrub_avx)],
            _ => [address!(polytope_return); 2],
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
