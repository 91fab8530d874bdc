//! Rights in the PKRU register.
//!
//! PKRU has two bits for each key: access disabled and write disabled. A state is stored as the
//! bits that it *clears* among the runtime's keys, so an unused entry closes everything and other
//! libraries' keys are never touched.
//!
//! Two states may have the same rights and differ in heap or stack. The first is *primary*, and
//! PKRU alone identifies it. The others set a bit of one extra key to say that the thread's hint
//! chooses among them. No state opens that key, which guards only the stacks that signals arrive on.

use core::arch::asm;

use libc::ucontext_t;
use polytope_abi::MAX_PARTITIONS;
use polytope_abi::rights::{Access, PartitionId, Rights};

use super::hardening;
use crate::IS_AUDIT;
use crate::base::list::ByPartition;
use crate::base::sealed::{Word, Writer};
use crate::base::{cpu, local, probe, sealed_statics, sys};
use crate::model::regions::Region;
use crate::model::state::{MAX_STATES, StateId};
use crate::model::{partitions, state};

const ACCESS_DISABLED: u32 = 1;
const WRITE_DISABLED: u32 = 2;
/// Spreads cleared bits over [`BY_HASH`].
pub const HASH_FACTOR: u32 = 0x2545_f491;
/// Keeps the hash's top ten bits.
pub const HASH_SHIFT: u32 = 22;

/// The XSAVE component that holds PKRU, and the offset of the bitmap of saved components.
const PKRU_COMPONENT: u32 = 9;
const SAVED_COMPONENTS_OFFSET: usize = 512;

sealed_statics! {
    /// Both bits of each of the runtime's keys.
    pub static MASK: Word<u32> = Word::new(0);
    /// The bits of the mask that open every partition but hardened ones.
    pub static ALL_OPEN: Word<u32> = Word::new(0);
    /// The access bits that only code inside a hardened partition may clear.
    pub static BARRED: Word<u32> = Word::new(0);
    /// The bit that only primary states clear.
    static PRIMARY_BIT: Word<u32> = Word::new(0);
    /// Both bits of the keys that were taken last.
    static NEWEST: Word<u32> = Word::new(0);
    /// Where a signal frame holds PKRU.
    static FRAME_OFFSET: Word<usize> = Word::new(0);
    static KEYS: ByPartition<Word<u8>> = ByPartition([const { Word::new(0) }; _]);
    /// The bits of the mask that each state clears.
    pub static CLEARED: [Word<u32>; MAX_STATES] = [const { Word::new(0) }; _];
    /// A guess at the primary state with given cleared bits.
    pub static BY_HASH: [Word<StateId>; 1 << (32 - HASH_SHIFT)] = [const { Word::new(StateId::DEFAULT) }; _];
}

/// Why there are no keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lack {
    /// The processor or the kernel has none.
    Hardware,
    /// Too few are free.
    Taken,
    /// A sandbox fails the calls.
    Blocked,
    /// A sandbox kills whoever makes them.
    Fatal,
}

/// Takes `count` keys from the kernel, or none of them.
pub fn allocate(count: usize) -> Result<[u8; MAX_PARTITIONS + 1], Lack> {
    let mut keys = [0; MAX_PARTITIONS + 1];
    // SAFETY: no call takes a pointer or changes a page, and only keys taken here are freed.
    unsafe {
        let take = || sys::call(libc::SYS_pkey_alloc, [0, ACCESS_DISABLED as usize]);
        let can_tag = || sys::call(libc::SYS_pkey_mprotect, [0, 0, 0, 0]) == 0;
        if MASK.get() == 0 {
            if !cpu::has_protection_keys() {
                return Err(Lack::Hardware);
            } else if !probe::survives(&|| _ = (take(), can_tag())) {
                return Err(Lack::Fatal);
            } else if !can_tag() {
                return Err(Lack::Blocked);
            }
        }
        for index in 0..count {
            let key = take();
            if key <= 0 {
                for &taken in &keys[..index] {
                    sys::call(libc::SYS_pkey_free, [taken as usize]);
                }
                return Err(if key == -libc::ENOSPC as isize {
                    Lack::Taken
                } else {
                    Lack::Blocked
                });
            }
            keys[index] = key as u8;
        }
    }
    Ok(keys)
}

/// Starts the backend with the key that marks primary states.
pub fn initialise(writer: &Writer, marker: u8) {
    PRIMARY_BIT.set(writer, WRITE_DISABLED << (2 * marker));
    FRAME_OFFSET.set(writer, cpu::cpuid(13, PKRU_COMPONENT).ebx as usize);
    MASK.set(writer, 3 << (2 * marker));
}

/// Gives new partitions their keys, and brings every state up to date.
pub fn assign(writer: &Writer, keys: impl Iterator<Item = (PartitionId, u8)>) {
    let mut newest = 0;
    for (partition, key) in keys {
        newest |= 3 << (2 * key);
        KEYS[partition].set(writer, key);
    }
    NEWEST.set(writer, newest);
    if newest != 0 {
        MASK.set(writer, MASK.get() | newest);
        state::all().for_each(|id| describe(writer, id));
    }
}

/// Reserves the extra key, and those of the `hardened` partitions.
pub fn bar(writer: &Writer, hardened: Rights) {
    let extra = PRIMARY_BIT.get() >> 1;
    let barred =
        hardened.iter().fold(extra, |bits, (id, _)| bits | ACCESS_DISABLED << (2 * KEYS[id].get()));
    BARRED.set(writer, barred);
    ALL_OPEN.set(writer, MASK.get() & !barred);
}

/// The extra key.
pub fn extra_key() -> usize {
    PRIMARY_BIT.get().trailing_zeros() as usize / 2
}

/// Records the bits that a state clears.
pub fn describe(writer: &Writer, id: StateId) {
    let is_first = state::all().take(id.0.into()).all(|other| other.rights() != id.rights());
    let cleared = bits(id.rights()) | if is_first { PRIMARY_BIT.get() } else { 0 };
    CLEARED[id.0 as usize].set(writer, cleared);
    if is_first {
        BY_HASH[hash(cleared)].set(writer, id);
    }
}

/// Whether PKRU alone identifies the state.
pub fn is_primary(id: StateId) -> bool {
    CLEARED[id.0 as usize].get() & PRIMARY_BIT.get() != 0
}

/// A closed key keeps only its access bit, as in the PKRU that threads and handlers start with.
fn bits(rights: Rights) -> u32 {
    partitions::ids().fold(0, |cleared, id| {
        let bits = match rights.get(id) {
            Access::None => WRITE_DISABLED,
            Access::Read => ACCESS_DISABLED,
            Access::ReadWrite => ACCESS_DISABLED | WRITE_DISABLED,
        };
        cleared | bits << (2 * KEYS[id].get())
    })
}

fn rights(pkru: u32) -> Rights {
    partitions::ids().fold(Rights::NONE, |rights, id| {
        let access = match (pkru >> (2 * KEYS[id].get())) & 3 {
            0 => Access::ReadWrite,
            WRITE_DISABLED => Access::Read,
            _ => Access::None,
        };
        rights.union(Rights::only(id, access))
    })
}

#[inline(always)]
fn hash(cleared: u32) -> usize {
    (cleared.wrapping_mul(HASH_FACTOR) >> HASH_SHIFT) as usize
}

#[inline(always)]
fn read() -> u32 {
    let pkru;
    // SAFETY: the kernel handed out a key, so the instruction exists.
    unsafe {
        asm!("rdpkru", out("eax") pkru, in("ecx") 0, out("edx") _,
            options(nomem, nostack, preserves_flags));
    }
    pkru
}

/// The rights that the calling thread really has.
pub fn held() -> Rights {
    rights(read())
}

/// The state that has this PKRU, if one look finds it.
#[inline(always)]
fn primary_state(pkru: u32) -> Option<StateId> {
    let cleared = !pkru & MASK.get();
    let guess = BY_HASH[hash(cleared)].get();
    if CLEARED[guess.0 as usize].get() == cleared { Some(guess) } else { None }
}

/// The calling thread's state, if one look finds it.
#[inline(always)]
pub fn current_if_primary() -> Option<StateId> {
    primary_state(read())
}

/// The calling thread's state.
#[inline(always)]
pub fn current() -> StateId {
    identify(read())
}

#[inline(always)]
fn identify(pkru: u32) -> StateId {
    if IS_AUDIT {
        // There the rights wander from the state's, and nothing needs to be safe.
        return StateId(local::get().state_hint.get());
    }
    match primary_state(pkru) {
        Some(state) => state,
        None => search(pkru),
    }
}

/// Never answers with a state that has more rights than `pkru` and the defaults.
fn search(pkru: u32) -> StateId {
    let hint = StateId(local::get().state_hint.get());
    if CLEARED[hint.0 as usize].get() == !pkru & MASK.get() {
        return hint;
    }
    let held = rights(pkru).union(partitions::defaults());
    let within_hint = state::all().find(|&id| id == hint && held.covers(id.rights()));
    match within_hint {
        Some(hint) if hint.rights() == held && pkru & PRIMARY_BIT.get() != 0 => hint,
        _ => {
            state::all().find(|id| id.rights() == held).or(within_hint).unwrap_or(StateId::DEFAULT)
        }
    }
}

/// The whole PKRU value of a state, with other libraries' keys as they are now.
pub fn value(id: StateId) -> u32 {
    (read() | MASK.get()) ^ CLEARED[id.0 as usize].get()
}

/// Writes PKRU.
pub fn set(id: StateId, extra: Rights) {
    let mut cleared = CLEARED[id.0 as usize].get();
    if extra != Rights::NONE && !id.rights().covers(extra) {
        cleared = bits(id.rights().union(extra));
    }
    let pkru = read();
    if !pkru & MASK.get() != cleared {
        write((pkru | MASK.get()) ^ cleared);
    }
}

/// Writes all of PKRU.
#[inline(never)]
pub fn write(wanted: u32) {
    let inside = match !wanted & BARRED.get() {
        0 => PartitionId(0),
        _ => hardening::inside().unwrap_or_else(|| hardening::deny()),
    };
    // SAFETY: only the runtime's keys change. The checks catch a jump to the write with another
    // value, or with one that opens a barred key without the cookie.
    unsafe {
        asm!("mov eax, {wanted:e}", "not eax", "test eax, [rip + {barred}]", "jz 2f",
            "mov {cookie}, [{places} + 8 * {inside}]", "mov {cookie}, [{cookie}]",
            "2: mov eax, {wanted:e}", "wrpkru", "cmp eax, {wanted:e}", "jne 2b",
            "not eax", "test eax, [rip + {barred}]", "jz 4f",
            "and {inside}, 15", "lea {places}, [rip + {cookies}]", "mov {places}, [{places} + 8 * {inside}]",
            "test {places}, {places}", "jz polytope_refuse_entry",
            "sub {cookie}, [{places}]", "jnz polytope_refuse_entry", "4:",
            wanted = in(reg) wanted, inside = inout(reg) inside.index() => _, cookie = out(reg) _,
            places = inout(reg) &raw const hardening::COOKIES => _,
            barred = sym BARRED, cookies = sym hardening::COOKIES,
            out("eax") _, in("ecx") 0, in("edx") 0, options(nostack));
    }
}

// Ends the process after a write that must not stand, and trusts no stack while that is in force.
core::arch::global_asm!(
    ".pushsection .text.polytope_gate, \"ax\", @progbits",
    ".globl polytope_refuse_entry", ".hidden polytope_refuse_entry",
    "polytope_refuse_entry: xor ecx, ecx", "rdpkru", "or eax, [rip + {barred}]", "wrpkru",
    "not eax", "test eax, [rip + {barred}]", "jnz polytope_refuse_entry",
    "cld", "and rsp, -16", "call {deny}",
    ".popsection",
    barred = sym BARRED, deny = sym hardening::deny,
);

/// Whether `new` opens any of the runtime's keys further than `old` and the defaults do.
pub fn exceeds(new: u32, old: u32) -> bool {
    !rights(old).union(partitions::defaults()).covers(rights(new)) || !new & old & BARRED.get() != 0
}

/// Tags a region with its partition's key.
pub fn guard(region: &Region) -> bool {
    let key = KEYS[region.partition].get() as usize;
    let arguments = [region.start, region.end - region.start, region.protection as usize, key];
    // SAFETY: no content changes.
    unsafe { sys::call(libc::SYS_pkey_mprotect, arguments) == 0 }
}

/// The PKRU in a signal frame. It is absent when it is zero.
pub fn saved_pkru(context: &ucontext_t) -> Option<*mut u32> {
    let area = context.uc_mcontext.fpregs;
    // SAFETY: where keys exist the kernel saves an XSAVE area, whose header follows 512 bytes.
    unsafe {
        let saved = area.byte_add(SAVED_COMPONENTS_OFFSET).cast::<u64>().read();
        (saved >> PKRU_COMPONENT & 1 != 0).then(|| area.byte_add(FRAME_OFFSET.get()).cast())
    }
}

/// Changes the PKRU that a signal frame will restore.
pub fn set_saved_pkru(context: &mut ucontext_t, value: u32) {
    let state = context.uc_mcontext.fpregs;
    // SAFETY: as above.
    unsafe {
        *state.byte_add(SAVED_COMPONENTS_OFFSET).cast::<u64>() |= 1 << PKRU_COMPONENT;
        state.byte_add(FRAME_OFFSET.get()).cast::<u32>().write(value);
    }
}

/// Whether a value of PKRU gives write rights to a partition.
pub fn opens(pkru: u32, partition: PartitionId) -> bool {
    rights(pkru).get(partition) == Access::ReadWrite
}

/// The state and the rights that a signal interrupted.
pub fn interrupted(context: &ucontext_t) -> (StateId, Rights) {
    // SAFETY: the pointer is into the live signal frame.
    let pkru = saved_pkru(context).map_or(0, |saved| unsafe { saved.read() });
    (identify(pkru), rights(pkru).union(partitions::defaults()))
}

/// Sets the rights that a signal frame will restore.
#[cfg(feature = "audit")]
pub fn change_saved(context: &mut ucontext_t, rights: Rights) {
    if let Some(saved) = saved_pkru(context) {
        // SAFETY: the pointer is into the live signal frame.
        unsafe { *saved = (*saved | MASK.get()) ^ bits(rights) };
    }
}

/// Adds the default rights to the PKRU that a signal frame will restore.
pub fn catch_up(context: &mut ucontext_t) -> bool {
    let Some(saved) = saved_pkru(context) else { return false };
    // SAFETY: the pointer is into the live signal frame.
    let pkru = unsafe { &mut *saved };
    let is_behind = !rights(*pkru).covers(partitions::defaults());
    if is_behind {
        *pkru = (*pkru | MASK.get()) ^ CLEARED[identify(*pkru).0 as usize].get();
    }
    is_behind
}

/// The calling thread's PKRU, where there is one.
pub fn snapshot() -> Option<u32> {
    cpu::has_protection_keys().then(read)
}

/// Whether threads that have the PKRU from `before` lack the default rights to the newest keys.
/// A key that another library used and freed stays as open as each thread left it.
pub fn is_outdated(before: u32) -> bool {
    (before ^ value(StateId::DEFAULT)) & NEWEST.get() != 0
}

/// Gives the PKRU that a signal frame will restore the default rights to the newest keys.
pub fn reset_new(context: &mut ucontext_t) {
    if let Some(saved) = saved_pkru(context) {
        // SAFETY: the pointer is into the live signal frame.
        unsafe { *saved ^= (*saved ^ value(StateId::DEFAULT)) & NEWEST.get() };
    }
}
