//! Per-thread data. It is open memory, so nothing here is trusted with rights, and no pointer here
//! is followed unchecked.
//!
//! It lies in 512 bytes of the thread's control block, which glibc has kept unused since 2.23
//! because sanitizers depend on the block's size. Ordinary TLS would not do: the dynamic kind
//! allocates, and the loader has static TLS for only a few late libraries, or for none.

use core::cell::Cell;

use polytope_abi::MAX_PARTITIONS;
use polytope_abi::rights::Rights;

use super::sys;
use crate::base::list::ByPartition;

/// Where the data lies, from the thread pointer.
pub const OFFSET: usize = 0x80;
const ROOM: usize = 512;

/// The stacks of one thread, or of one suspended context. Empty when zeroed.
#[repr(C)]
pub struct Strand {
    /// The shared stack's innermost link.
    pub shared: Cell<usize>,
    /// How many calls in progress have left a private stack.
    pub depth: Cell<usize>,
    /// The number of its stack in each partition, and of its spare one, or 0.
    pub stacks: [Cell<u16>; MAX_PARTITIONS + 1],
}

/// One thread's data. A thread that gets the stack of an ended one finds it as that one left it.
#[repr(C)]
pub struct Local {
    /// The offset in the arena at which the gates keep return addresses, or 0.
    pub records: Cell<u32>,
    /// An exception that stopped at a gate, which throws it on once the rights are restored.
    pub pending_exception: Cell<usize>,
    /// The private stacks in use.
    pub strand: Strand,
    /// The alternate signal stack that was last seen in use, as (start, size).
    pub alternate_stack: Cell<(usize, usize)>,
    /// The one that the program has set, as (start, size, flags), where the kernel knows another.
    pub believed_stack: Cell<(usize, usize, i32)>,
    /// The signal mask to restore, while the process lock is held across a `fork`.
    pub mask_before_fork: Cell<Option<u64>>,
    /// Those of the runtime's own signals that the program believes to be blocked.
    pub blocked: Cell<u64>,
    /// The size of the thread's own stack, or 0 for what `RLIMIT_STACK` says.
    pub stack_size: Cell<usize>,
    /// The timer that retries a cancellation, from 1.
    pub cancel_timer: Cell<i32>,
    /// The rights that the pages backend has counted for this thread.
    pub counted: Cell<Rights>,
    /// How often the destructor of the thread's key has run.
    pub ending_round: Cell<u8>,
    /// Chooses among states whose rights are the same.
    pub state_hint: Cell<u8>,
    /// Whether the pending exception's search for a handler must start again.
    pub search_again: Cell<bool>,
    /// Whether a `longjmp` in progress has dropped the links that it skips.
    pub has_unwound: Cell<bool>,
    /// Whether the pages backend is between two sets of rights.
    pub switching: Cell<bool>,
    /// Whether a `vfork` child is borrowing this data.
    pub in_vfork: Cell<bool>,
    /// Whether this thread is inside `dlclose`.
    pub is_unloading: Cell<bool>,
    /// The number of the thread's cache in each heap, from 1, and whether it has any.
    pub caches: ByPartition<Cell<u8>>,
    pub has_caches: Cell<bool>,
    /// The instruction that an audit build is letting through, or 0, with the rights and the
    /// signal mask to put back after it.
    #[cfg(feature = "audit")]
    pub step: Cell<(i64, Rights, u64)>,
}

const _: () = assert!(size_of::<Local>() <= ROOM);

/// This thread's data. `Local` is not `Sync`, so the reference cannot leave the thread.
#[inline(always)]
pub fn get() -> &'static Local {
    // SAFETY: glibc zeroes a new control block, and all zeros are a valid `Local`.
    unsafe { &*((sys::thread_pointer() + OFFSET) as *const Local) }
}

/// Whether nothing else has used the calling thread's bytes. Ask before the runtime has.
pub fn is_unused() -> bool {
    // SAFETY: the bytes lie in the control block.
    unsafe { &*((sys::thread_pointer() + OFFSET) as *const [u64; ROOM / 8]) }
        .iter()
        .all(|&it| it == 0)
}

/// Starts a new thread afresh. After a `fork`, its stack may be one that a lost thread was using.
pub fn reset() {
    // SAFETY: the bytes are this thread's, and hold only cells.
    unsafe { sys::erase(sys::thread_pointer() + OFFSET, size_of::<Local>()) };
}
