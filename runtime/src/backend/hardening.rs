//! Partitions that hold against outside code which has been taken over.
//!
//! One rule holds for such a *hardened* partition: while its key is open, the thread runs on one of
//! its private stacks, and is then said to be *inside*. Code outside may jump to any `WRPKRU` with
//! any registers. So each of those is followed by one of three checks:
//!
//! - that the value leaves the hardened keys closed;
//! - that the thread was inside before, which it shows by a cookie from the partition's memory;
//! - an admission: the thread moves to its own stack there, and goes on only to a gate's callee or
//!   to the call that last left that stack.

use core::ops::Range;

use polytope_abi::module::EffectEntry;
use polytope_abi::rights::{Access, Exchange, PartitionId, Rights};

use super::{keys, memory, transitions};
use crate::base::line::Line;
use crate::base::list::ByPartition;
use crate::base::sealed::{Word, Writer};
use crate::base::sys::PAGE;
use crate::base::{sealed_statics, sys};
use crate::model::regions::{HOME_SIZE, Kind, Region};
use crate::model::{partitions, regions, state};

sealed_statics! {
    /// Read-write on the hardened partitions.
    pub static HARDENED: Word<Rights> = Word::new(Rights::NONE);
    /// Where each partition keeps the cookie, or 0.
    pub static COOKIES: ByPartition<Word<usize>> = ByPartition([const { Word::new(0) }; _]);
    /// The gate through which each partition serves a [`request`].
    static SERVERS: ByPartition<Word<Option<Server>>> = ByPartition([const { Word::new(None) }; _]);
    /// Whether the runtime delivers signals itself, and the kernel restores no frame.
    pub static RELAYS_SIGNALS: Word<bool> = Word::new(false);
}

/// Takes a [`Service`] and its argument.
pub type Server = extern "C" fn(usize, usize) -> usize;

/// What the runtime does in a partition for code that has no rights there. Anyone may ask, so
/// none of these trusts its argument.
#[derive(Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Service {
    DropLinks,
    UsableSize,
    Usage,
    Trim,
    RetireCache,
    ForgetCallers,
    BeforeFork,
    AfterFork,
    AfterForkInChild,
}

impl Service {
    /// The service with this number.
    pub fn numbered(number: usize) -> Option<Self> {
        use Service::*;
        #[rustfmt::skip]
        let all = [
            DropLinks, UsableSize, Usage, Trim, RetireCache, ForgetCallers, BeforeFork, AfterFork,
            AfterForkInChild,
        ];
        all.get(number).copied()
    }
}

/// Read-write on the hardened partitions.
#[inline(always)]
pub fn all() -> Rights {
    HARDENED.get()
}

/// Whether a stack is a hardened partition's.
#[inline]
pub fn covers(stack: Option<PartitionId>) -> bool {
    stack.is_some_and(|id| all().get(id) != Access::None)
}

/// The hardened partition on whose stack the calling thread runs.
#[inline]
pub fn inside() -> Option<PartitionId> {
    (all() != Rights::NONE)
        .then(|| regions::stack_owner(sys::stack_pointer()))?
        .filter(|&it| covers(Some(it)))
}

/// Whether the calling thread can get to a partition only by an admission.
#[inline]
pub fn bars(partition: Option<PartitionId>) -> bool {
    covers(partition) && inside().is_none()
}

/// How many bytes at the start of `range` lie outside the hardened partitions. Code inside asks
/// before it follows a pointer from outside.
pub fn bytes_outside(range: Range<usize>) -> usize {
    regions::bytes_before(range, all())
}

/// Ends the process unless all of `size` bytes at `start` lie outside the hardened partitions.
pub fn require_outside(start: usize, size: usize) {
    if all() != Rights::NONE && bytes_outside(start..start.wrapping_add(size)) != size {
        deny();
    }
}

/// Ends the process, after code outside has tried for a hardened partition's rights.
pub extern "C" fn deny() -> ! {
    Line::new()
        .text("denied entry to a hardened partition, by a way that is not one of its gates")
        .print();
    sys::die(libc::SIGSEGV)
}

/// Has a partition that [`bars`] the calling thread do something on its own stack.
pub fn request(partition: PartitionId, service: Service, argument: usize) -> usize {
    SERVERS[partition].get().map_or_else(|| deny(), |serve| serve(service as usize, argument))
}

/// Whether an effect gives rights to a partition on any other stack than its own.
fn exposes(entry: EffectEntry, partition: PartitionId) -> bool {
    let entering = Exchange::Enter(partition);
    entry.effect.grants.get(partition) != Access::None
        || (entry.effect.exchange == entering && entry.stack != entering)
}

/// Hardens partitions. No other thread runs, and none of their code has run yet.
pub fn begin(
    writer: &Writer,
    partitions: Rights,
    server_of: &dyn Fn(PartitionId) -> Option<Server>,
) {
    let mut cookie = 0usize;
    // SAFETY: the kernel writes one word.
    let mut is_ready =
        unsafe { sys::call(libc::SYS_getrandom, [&raw mut cookie as usize, 8]) } == 8;
    for (partition, _) in partitions.iter() {
        let start = regions::home(partition) + HOME_SIZE / 2;
        let (end, protection, kind) = (start + PAGE, libc::PROT_READ, Kind::Static);
        is_ready &= sys::map_at(start, PAGE, sys::READ_WRITE);
        if is_ready {
            // SAFETY: the page is fresh.
            unsafe { sys::store(start, &raw const cookie as usize, 8) };
        }
        is_ready &= memory::add(Region { start, end, protection, partition, kind });
        COOKIES[partition].set(writer, start);
        SERVERS[partition].set(writer, server_of(partition));
    }
    // SAFETY: the word is this function's own.
    unsafe { sys::erase(&raw mut cookie as usize, 8) };
    if !is_ready {
        Line::new().text("cannot prepare a hardened partition").refuse();
    }
    change(writer, partitions);
}

fn change(writer: &Writer, hardened: Rights) {
    HARDENED.set(writer, hardened);
    renew(writer);
    transitions::forget(writer);
}

/// Brings [`keys::BARRED`] up to date.
pub fn renew(writer: &Writer) {
    keys::bar(writer, all());
}

/// Gives up hardening if any of `partitions` has it, because something `does` what the rule forbids.
/// Hardened partitions trust one another and share the cookie, so that holds for all of them.
pub fn lift(partitions: Rights, does: &str) {
    if let Some((id, _)) = partitions.iter().find(|&(id, _)| covers(Some(id))) {
        change(&Writer::new(), Rights::NONE);
        let mut line = Line::new();
        line.text("no partition is hardened any more: ").text(partitions::get(id).name());
        line.text(" ").text(does).note();
    }
}

/// Gives up hardening if another module's policy exposes a partition.
pub fn check_effects() {
    for (id, _) in all().iter() {
        if state::EFFECTS.find(|entry| exposes(*entry, id)).is_some() {
            lift(state::rights_to(Some(id)), "has a grant in another module's policy");
        }
    }
}
