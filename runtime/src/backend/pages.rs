//! Rights as page protections.
//!
//! A thread's state and rights live in the GS base, a register that Linux programs do not use
//! and that no memory bug can write. With one thread a crossing protects the partitions whose
//! rights differ. With several, a partition is as open as any thread needs it to be.

use core::arch::asm;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32};

use polytope_abi::MAX_PARTITIONS;
use polytope_abi::rights::{Access, Rights};

use crate::base::line::Line;
use crate::base::lock::Exclusive;
use crate::base::sealed::{Word, Writer};
use crate::base::{cpu, line, local, sealed_statics, sys};
use crate::model::regions::Region;
use crate::model::state::StateId;
use crate::model::{partitions, regions};

const ARCH_SET_GS: usize = 0x1001;
const ARCH_GET_GS: usize = 0x1004;

sealed_statics! {
    /// Whether rights are counted, because there is more than one thread.
    static IS_THREADED: Word<bool> = Word::new(false);
}

/// For each bit of [`Rights`], how many threads hold it. Changed under the process lock.
static HOLDERS: [AtomicU32; 2 * MAX_PARTITIONS] = [const { AtomicU32::new(0) }; _];

#[inline(always)]
fn read() -> usize {
    if !cpu::has_base_instructions() {
        return ask_kernel();
    }
    read_register()
}

#[inline(always)]
fn read_register() -> usize {
    let value;
    // SAFETY: the kernel announced the instruction.
    unsafe { asm!("rdgsbase {}", out(reg) value, options(nomem, nostack, preserves_flags)) };
    value
}

#[cold]
fn ask_kernel() -> usize {
    let mut value = 0;
    // SAFETY: the kernel writes one word.
    unsafe { sys::call(libc::SYS_arch_prctl, [ARCH_GET_GS, &raw mut value as usize]) };
    value
}

fn write(value: usize) {
    // SAFETY: nothing addresses memory through GS, and the value is canonical.
    unsafe {
        if cpu::has_base_instructions() {
            asm!("wrgsbase {}", in(reg) value, options(nostack, preserves_flags));
        } else {
            sys::call(libc::SYS_arch_prctl, [ARCH_SET_GS, value]);
        }
    }
}

/// The calling thread's state.
#[inline(always)]
pub fn current() -> StateId {
    StateId(read() as u8)
}

/// The same, where the kernel lets programs read the GS base.
#[inline(always)]
pub fn current_from_register() -> StateId {
    StateId(read_register() as u8)
}

/// The calling thread's rights.
pub fn held() -> Rights {
    Rights((read() >> 8) as u32).union(partitions::defaults())
}

/// Changes the calling thread's state and rights.
pub fn set(state: StateId, rights: Rights) {
    let register = state.0 as usize | (rights.0 as usize) << 8;
    let changed = Rights((held().0 ^ rights.0) & partitions::POPULATED.get().0);
    if changed == Rights::NONE {
        return write(register);
    }
    notice_threads();
    if IS_THREADED.get() {
        let _exclusive = Exclusive::acquire();
        write(register);
        count(rights);
    } else {
        // A signal handler that sees the flag applies the register before it goes on.
        local::get().switching.set(true);
        write(register);
        apply(changed, rights);
        local::get().switching.set(false);
    }
}

/// Makes the protections match the register, after an interrupted change or a `vfork`.
pub fn synchronise() {
    let _exclusive = Exclusive::acquire();
    if IS_THREADED.get() {
        count(held());
    }
    apply(partitions::POPULATED.get(), open());
}

/// Counts a thread that was inside a partition before counting began.
pub fn catch_up() -> bool {
    let is_behind = IS_THREADED.get() && !local::get().counted.get().covers(raised(held()));
    if is_behind {
        synchronise();
    }
    is_behind
}

fn raised(rights: Rights) -> Rights {
    Rights(rights.0 & partitions::POPULATED.get().0 & !partitions::defaults().0)
}

/// The rights that the pages must allow.
fn open() -> Rights {
    if !IS_THREADED.get() {
        return held();
    }
    let holders = HOLDERS.iter().enumerate();
    let bits =
        holders.fold(0, |bits, (bit, count)| bits | u32::from(count.load(Relaxed) > 0) << bit);
    Rights(bits).union(partitions::defaults())
}

fn count(rights: Rights) {
    let before = open();
    let (old, new) = (local::get().counted.replace(raised(rights)), raised(rights));
    for (bit, holders) in HOLDERS.iter().enumerate() {
        let change = (new.0 >> bit & 1).wrapping_sub(old.0 >> bit & 1);
        holders.store(holders.load(Relaxed).wrapping_add(change), Relaxed);
    }
    apply(Rights(before.0 ^ open().0), open());
}

fn apply(changed: Rights, rights: Rights) {
    for region in regions::ALL.iter() {
        if changed.get(region.partition) != Access::None && !protect(&region, rights) {
            line::fatal("cannot change the protection of a partition's pages");
        }
    }
}

fn protect(region: &Region, rights: Rights) -> bool {
    let allowed = match rights.get(region.partition) {
        Access::None => libc::PROT_NONE,
        Access::Read => !libc::PROT_WRITE,
        Access::ReadWrite => !0,
    };
    sys::protect(region.start, region.end - region.start, region.protection & allowed)
}

/// Gives a new region the protection that its partition has now.
pub fn guard(region: &Region) -> bool {
    protect(region, open())
}

/// Finds out about threads that the runtime did not start. libc's flag is open memory, so the
/// kernel has the last word.
#[inline]
pub fn notice_threads() {
    if !IS_THREADED.get() && !sys::is_single_threaded() && has_other_threads() {
        start_counting();
    }
}

#[cold]
fn has_other_threads() -> bool {
    const LINKS_OF_A_LONE_THREAD: u64 = 3;
    // SAFETY: all zeros are a valid `stat`, which the kernel fills; the path is a C string.
    unsafe {
        let mut status: libc::stat = core::mem::zeroed();
        let path = c"/proc/self/task".as_ptr() as usize;
        sys::call(libc::SYS_stat, [path, &raw mut status as usize]) != 0
            || status.st_nlink != LINKS_OF_A_LONE_THREAD
    }
}

/// Switches to counting rights, before a second thread can run.
pub fn start_counting() {
    static HAS_WARNED: AtomicBool = AtomicBool::new(false);
    if IS_THREADED.get() {
        return;
    }
    let writer = Writer::new();
    IS_THREADED.set(&writer, true);
    if !HAS_WARNED.swap(true, Relaxed) {
        Line::new()
            .text("pages backend with several threads: ")
            .text("a partition is open to all of them while any is inside it")
            .note();
    }
    count(held());
}

/// Forgets the other threads in the child of a `fork`.
pub fn after_fork() {
    if IS_THREADED.get() {
        IS_THREADED.set(&Writer::new(), false);
        HOLDERS.iter().for_each(|holders| holders.store(0, Relaxed));
        local::get().counted.set(Rights::NONE);
        synchronise();
    }
}
