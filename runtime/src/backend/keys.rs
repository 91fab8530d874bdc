//! Rights in the PKRU register.
//!
//! PKRU has two bits for each key: access disabled and write disabled. A state is stored as the
//! bits that it *clears* among the runtime's keys, so an unused entry closes everything and other
//! libraries' keys are never touched.
//!
//! Two states may have the same rights and differ in heap or stack. The first is *primary*, and
//! PKRU alone identifies it. The others set a bit of one extra key, which guards no memory, to say
//! that the thread's hint chooses among them.

use core::arch::asm;
use core::mem::offset_of;

use libc::ucontext_t;
use polytope_abi::MAX_PARTITIONS;
use polytope_abi::rights::{Access, PartitionId, Rights};

use crate::regions::Region;
use crate::sealed::{self, ByPartition, Sealed};
use crate::state::{self, MAX_STATES, StateId};
use crate::{local, sys};

const ACCESS_DISABLED: u32 = 1;
const WRITE_DISABLED: u32 = 2;
/// Spreads cleared bits over [`Tables::by_hash`].
pub const HASH_FACTOR: u32 = 0x2545_f491;
/// Keeps the hash's top ten bits.
pub const HASH_SHIFT: u32 = 22;
/// The offset of [`Tables::mask`] in the sealed tables.
pub const MASK_OFFSET: usize = offset_of!(Sealed, backend.keys.mask);
/// The offset of the bits that open every partition.
pub const ALL_OPEN_OFFSET: usize = offset_of!(Sealed, backend.keys.all_open);

/// The XSAVE component that holds PKRU, and the offset of the bitmap of saved components.
const PKRU_COMPONENT: u32 = 9;
const SAVED_COMPONENTS_OFFSET: usize = 512;

/// The keys backend's part of the sealed tables.
#[repr(C)]
pub struct Tables {
    /// Both bits of each of the runtime's keys.
    pub mask: u32,
    /// The bits of `mask` that open every partition. The extra key's access bit is never cleared.
    all_open: u32,
    /// The bit that only primary states clear.
    primary_bit: u32,
    /// Both bits of the keys that were taken last.
    newest: u32,
    /// Where a signal frame holds PKRU.
    frame_offset: usize,
    /// Whether this backend is in use, and not in an audit build.
    is_enforcing: bool,
    keys: ByPartition<u8>,
    /// The bits of `mask` that each state clears.
    pub cleared: [u32; MAX_STATES],
    /// A guess at the primary state with given cleared bits.
    pub by_hash: [StateId; 1 << (32 - HASH_SHIFT)],
}

fn tables() -> &'static Tables {
    &sealed::get().backend.keys
}

/// Takes `count` keys from the kernel, or none of them and the error number.
pub fn allocate(count: usize) -> Result<[u8; MAX_PARTITIONS + 1], i32> {
    let mut keys = [0; MAX_PARTITIONS + 1];
    for index in 0..count {
        // SAFETY: neither call takes a pointer, and only keys taken here are freed.
        unsafe {
            let key = sys::call(libc::SYS_pkey_alloc, [0, ACCESS_DISABLED as usize]);
            if key <= 0 {
                for &taken in &keys[..index] {
                    sys::call(libc::SYS_pkey_free, [taken as usize]);
                }
                return Err(-key as i32);
            }
            keys[index] = key as u8;
        }
    }
    Ok(keys)
}

/// Starts the backend with the key that marks primary states.
pub fn initialise(tables: &mut Tables, marker: u8) {
    tables.is_enforcing = !crate::IS_AUDIT;
    tables.mask = 3 << (2 * marker);
    tables.primary_bit = WRITE_DISABLED << (2 * marker);
    tables.all_open = tables.primary_bit;
    tables.frame_offset = sys::cpuid(13, PKRU_COMPONENT).ebx as usize;
}

/// Gives new partitions their keys, and brings every state up to date.
pub fn assign(keys: impl Iterator<Item = (PartitionId, u8)>) {
    sealed::update(|tables| {
        tables.backend.keys.newest = 0;
        for (partition, key) in keys {
            tables.backend.keys.newest |= 3 << (2 * key);
            tables.backend.keys.keys[partition] = key;
            tables.backend.keys.all_open |= 3 << (2 * key);
            tables.backend.keys.mask |= 3 << (2 * key);
        }
        state::all().for_each(describe);
    });
}

/// Records the bits that a state clears.
pub fn describe(id: StateId) {
    let is_first = state::all().find(|other| other.rights() == id.rights()) == Some(id);
    let cleared = bits(id.rights()) | if is_first { tables().primary_bit } else { 0 };
    sealed::update(|tables| {
        tables.backend.keys.cleared[id.0 as usize] = cleared;
        if is_first {
            tables.backend.keys.by_hash[hash(cleared)] = id;
        }
    });
}

/// Whether PKRU alone identifies the state.
pub fn is_primary(id: StateId) -> bool {
    tables().cleared[id.0 as usize] & tables().primary_bit != 0
}

/// A closed key keeps only its access bit, as in the PKRU that threads and handlers start with.
fn bits(rights: Rights) -> u32 {
    sealed::get().partition_ids().fold(0, |cleared, id| {
        let bits = match rights.get(id) {
            Access::None => WRITE_DISABLED,
            Access::Read => ACCESS_DISABLED,
            Access::ReadWrite => ACCESS_DISABLED | WRITE_DISABLED,
        };
        cleared | bits << (2 * tables().keys[id])
    })
}

fn rights(pkru: u32) -> Rights {
    sealed::get().partition_ids().fold(Rights::NONE, |rights, id| {
        let access = match (pkru >> (2 * tables().keys[id])) & 3 {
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

/// The calling thread's PKRU, for the paths that every allocation takes.
#[derive(Clone, Copy)]
pub struct Pkru(u32);

impl Pkru {
    /// The register, if it is what decides rights.
    #[inline(always)]
    pub fn read() -> Option<Self> {
        if tables().is_enforcing { Some(Self(read())) } else { None }
    }

    /// The state, if one look finds it.
    #[inline(always)]
    pub fn primary_state(self) -> Option<StateId> {
        let cleared = !self.0 & tables().mask;
        let guess = tables().by_hash[hash(cleared)];
        if tables().cleared[guess.0 as usize] == cleared { Some(guess) } else { None }
    }

    /// Whether it lets the thread write to the partition.
    #[inline(always)]
    pub fn may_write(self, partition: PartitionId) -> bool {
        self.0.wrapping_shr(2 * u32::from(tables().keys[partition])) & 3 == 0
    }
}

/// The calling thread's state.
#[inline(always)]
pub fn current() -> StateId {
    identify(read())
}

#[inline(always)]
fn identify(pkru: u32) -> StateId {
    if crate::IS_AUDIT {
        // There the rights wander from the state's, and nothing needs to be safe.
        return local::get().state_hint.get();
    }
    match Pkru(pkru).primary_state() {
        Some(state) => state,
        None => search(pkru),
    }
}

/// Never answers with a state that has more rights than `pkru` and the defaults.
fn search(pkru: u32) -> StateId {
    let hint = local::get().state_hint.get();
    if tables().cleared[hint.0 as usize] == !pkru & tables().mask {
        return hint;
    }
    let held = rights(pkru).union(sealed::get().defaults);
    let within_hint = state::all().find(|&id| id == hint && held.covers(id.rights()));
    match within_hint {
        Some(hint) if hint.rights() == held && pkru & tables().primary_bit != 0 => hint,
        _ => {
            state::all().find(|id| id.rights() == held).or(within_hint).unwrap_or(StateId::DEFAULT)
        }
    }
}

/// The whole PKRU value of a state, with other libraries' keys as they are now.
pub fn value(id: StateId) -> u32 {
    (read() | tables().mask) ^ tables().cleared[id.0 as usize]
}

/// Writes PKRU.
pub fn set(id: StateId, extra: Rights) {
    let mut cleared = tables().cleared[id.0 as usize];
    if extra != Rights::NONE && !id.rights().covers(extra) {
        cleared = bits(id.rights().union(extra));
    }
    let pkru = read();
    if !pkru & tables().mask == cleared {
        return;
    }
    // SAFETY: only the runtime's keys change. The checks catch a jump to the write with another
    // value, or with one that opens all keys.
    unsafe {
        asm!("2: mov eax, {wanted:e}", "wrpkru", "cmp eax, {wanted:e}", "jne 2b",
            "and eax, [rip + {sealed} + {mask}]", "jnz 3f", "ud2", "3:",
            wanted = in(reg) (pkru | tables().mask) ^ cleared,
            sealed = sym sealed::STORAGE, mask = const MASK_OFFSET,
            out("eax") _, in("ecx") 0, in("edx") 0, options(nostack));
    }
}

/// Tags a region with its partition's key.
pub fn guard(region: &Region) -> bool {
    let key = tables().keys[region.partition] as usize;
    let arguments = [region.start, region.end - region.start, region.protection as usize, key];
    // SAFETY: no content changes.
    unsafe { sys::call(libc::SYS_pkey_mprotect, arguments) == 0 }
}

/// The PKRU in a signal frame. It is absent when it is zero.
fn saved_pkru(context: &ucontext_t) -> Option<*mut u32> {
    let area = context.uc_mcontext.fpregs;
    // SAFETY: where keys exist the kernel saves an XSAVE area, whose header follows 512 bytes.
    unsafe {
        let saved = area.byte_add(SAVED_COMPONENTS_OFFSET).cast::<u64>().read();
        (saved >> PKRU_COMPONENT & 1 != 0).then(|| area.byte_add(tables().frame_offset).cast())
    }
}

/// The state and the rights that a signal interrupted.
pub fn interrupted(context: &ucontext_t) -> (StateId, Rights) {
    // SAFETY: the pointer is into the live signal frame.
    let pkru = saved_pkru(context).map_or(0, |saved| unsafe { saved.read() });
    (identify(pkru), rights(pkru).union(sealed::get().defaults))
}

/// Sets the rights that a signal frame will restore.
#[cfg(feature = "audit")]
pub fn change_saved(context: &mut ucontext_t, rights: Rights) {
    if let Some(saved) = saved_pkru(context) {
        // SAFETY: the pointer is into the live signal frame.
        unsafe { *saved = (*saved | tables().mask) ^ bits(rights) };
    }
}

/// Adds the default rights to the PKRU that a signal frame will restore.
pub fn catch_up(context: &mut ucontext_t) -> bool {
    let Some(saved) = saved_pkru(context) else { return false };
    // SAFETY: the pointer is into the live signal frame.
    let pkru = unsafe { &mut *saved };
    let is_behind = !rights(*pkru).covers(sealed::get().defaults);
    if is_behind {
        *pkru = (*pkru | tables().mask) ^ tables().cleared[identify(*pkru).0 as usize];
    }
    is_behind
}

/// The calling thread's PKRU, where there is one.
pub fn snapshot() -> Option<u32> {
    sys::has_protection_keys().then(read)
}

/// Whether threads that have the PKRU from `before` lack the default rights to the newest keys.
/// A key that another library used and freed stays as open as each thread left it.
pub fn is_outdated(before: u32) -> bool {
    (before ^ value(StateId::DEFAULT)) & tables().newest != 0
}

/// Gives the PKRU that a signal frame will restore the default rights to the newest keys.
pub fn reset_new(context: &mut ucontext_t) {
    if let Some(saved) = saved_pkru(context) {
        // SAFETY: the pointer is into the live signal frame.
        unsafe { *saved ^= (*saved ^ value(StateId::DEFAULT)) & tables().newest };
    }
}
