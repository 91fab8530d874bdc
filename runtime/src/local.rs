//! Per-thread data. It is open memory, so nothing here is trusted with rights.

use core::arch::{asm, global_asm};
use core::cell::Cell;

use polytope_abi::rights::Rights;

use crate::gate::records::RecordTable;
use crate::sealed::ByPartition;
use crate::signal::alternate::Substitute;
use crate::stacks::Strand;
use crate::state::StateId;

/// One thread's data, zeroed when the thread starts.
#[repr(C)]
pub struct Local {
    /// Where the gates keep return addresses.
    pub records: Cell<*mut RecordTable>,
    /// An exception that stopped at a gate, which throws it on once the rights are restored.
    pub pending_exception: Cell<usize>,
    /// The private stacks in use.
    pub strand: Cell<*mut Strand>,
    /// The alternate signal stack that was last seen in use, as (start, size).
    pub alternate_stack: Cell<(usize, usize)>,
    /// What stands in for an alternate signal stack in a partition.
    pub substitute: Cell<Substitute>,
    /// The signal mask to restore, while the process lock is held across a `fork`.
    pub mask_before_fork: Cell<Option<u64>>,
    /// The rights that the pages backend has counted for this thread.
    pub counted: Cell<Rights>,
    /// Chooses among states whose rights are the same.
    pub state_hint: Cell<StateId>,
    /// Whether the pending exception's search for a handler must start again.
    pub search_again: Cell<bool>,
    /// Whether the pages backend is between two sets of rights.
    pub switching: Cell<bool>,
    /// Whether this thread is inside [`crate::lock::Exclusive`].
    pub holds_process_lock: Cell<bool>,
    /// Whether the program believes that SIGSEGV is blocked.
    pub segv_masked: Cell<bool>,
    /// Whether the program's SIGSEGV handler is running with the signal deferred.
    pub in_segv_handler: Cell<bool>,
    /// Whether a `vfork` child is borrowing this data.
    pub in_vfork: Cell<bool>,
    /// Whether this thread is inside `dlclose`.
    pub is_unloading: Cell<bool>,
    /// The number of the thread's cache in each heap, from 1, and whether it has any.
    pub caches: ByPartition<Cell<u8>>,
    pub has_caches: Cell<bool>,
    /// The instruction that an audit build is letting through.
    #[cfg(feature = "audit")]
    pub step: Cell<crate::audit::step::Step>,
}

// Stable Rust has no thread-local statics without std. The initial-exec model needs no call.
// As `.tbss` the block would cost a page of padding in the file.
global_asm!(
    ".pushsection .tdata, \"awT\", @progbits",
    ".globl polytope_local",
    ".hidden polytope_local",
    ".balign 16",
    "polytope_local: .zero {size}",
    ".popsection",
    size = const size_of::<Local>(),
);

/// This thread's data. `Local` is not `Sync`, so the reference cannot leave the thread.
#[inline(always)]
pub fn get() -> &'static Local {
    let local: *const Local;
    // SAFETY: the thread pointer plus the loader's offset is this thread's block, and all zeros
    // are a valid `Local`.
    unsafe {
        asm!("mov {0}, fs:[0]", "add {0}, [rip + polytope_local@gottpoff]", out(reg) local,
            options(nostack, readonly));
        &*local
    }
}
