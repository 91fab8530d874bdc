//! Keeps the memory of `locked` partitions out of swap.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use polytope_abi::rights::PartitionId;

use crate::base::line::Line;
use crate::base::lock::Exclusive;
use crate::base::sys;
use crate::base::sys::PAGE;
use crate::model::regions::Region;
use crate::model::{partitions, regions};

/// Locks a region if its partition asks for that. Pages take no memory until they are touched.
#[must_use]
pub fn lock(region: &Region) -> bool {
    static HAS_COMPLAINED: AtomicBool = AtomicBool::new(false);
    let partition = partitions::get(region.partition);
    let arguments = [region.start, region.end - region.start, libc::MLOCK_ONFAULT as usize];
    // SAFETY: no content changes.
    let attempt = || unsafe { sys::call(libc::SYS_mlock2, arguments) == 0 };
    if !partition.is_locked || attempt() || (sys::raise_limit(libc::RLIMIT_MEMLOCK) && attempt()) {
        return true;
    }
    if !HAS_COMPLAINED.swap(true, Relaxed) {
        let mut line = Line::new();
        line.text("cannot keep partition ").text(partition.name()).text(" out of swap: ");
        match sys::limit(libc::RLIMIT_MEMLOCK) {
            Some(limit) => {
                line.text("the memlock limit is ").decimal(limit >> 10);
                line.text(" KiB; raise it with `ulimit -l` or LimitMEMLOCK=")
            }
            None => line.text("the system refuses mlock2; allow it with SystemCallFilter=@memlock"),
        };
        line.print();
    }
    false
}

/// Whether the program has had all its future memory locked.
pub static LOCKS_ALL: AtomicBool = AtomicBool::new(false);

/// The size for a private stack. All of a locked one counts against the limit, used or not.
pub fn stack_size(partition: PartitionId, wanted: usize) -> usize {
    let is_locked = partitions::get(partition).is_locked;
    if is_locked {
        sys::raise_limit(libc::RLIMIT_MEMLOCK);
    }
    if is_locked || LOCKS_ALL.load(Relaxed) { share_of_limit(wanted) } else { wanted }
}

/// How much of `wanted` a locked stack gets.
pub fn share_of_limit(wanted: usize) -> usize {
    const SMALLEST: usize = 64 << 10;
    const STACKS_IN_LIMIT: usize = 16;
    let share = |limit: usize| wanted.min((limit / STACKS_IN_LIMIT).max(SMALLEST));
    sys::limit(libc::RLIMIT_MEMLOCK).map_or(wanted, share).next_multiple_of(PAGE)
}

/// Locks everything again, after a `fork` or the program's own `munlock`.
pub fn renew() {
    if partitions::ALL.iter().any(|partition| partition.is_locked) {
        let _exclusive = Exclusive::acquire();
        if !regions::ALL.iter().all(|region| lock(&region)) {
            sys::refuse_to_run();
        }
    }
}
