//! Private stacks.
//!
//! A call that changes stacks leaves a [`Link`] on the stack it came from. A stack's innermost
//! link says where its free space starts, and where to go on the way back. A private stack keeps
//! that pointer in its own top word, inside the partition.
//!
//! A coroutine whose stack the program took from a partition's memory is treated the same way.
//! Its strand has no shared stack to go back to, so it gets a spare one.

use core::cell::Cell;
use core::ops::Range;
use core::ptr::null_mut;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use polytope_abi::module::UNKNOWN_ARGUMENT_BYTES;
use polytope_abi::rights::PartitionId;

use super::{locking, memory};
use crate::backend;
use crate::backend::pool::Pool;
use crate::base::list::ByPartition;
use crate::base::lock::Exclusive;
use crate::base::sealed::{Table, Writer};
use crate::base::sys::PAGE;
use crate::base::{line, local, sealed_statics, sys};
use crate::model::regions::{HOME_SIZE, Kind};
use crate::model::{partitions, regions, state};

/// Stacks end on multiples of this, and at least as much stays unmapped below each.
pub const GRAIN: usize = 1 << 20;
/// The size for a thread whose own stack has no limit, and for the spare shared stack.
const UNLIMITED_SIZE: usize = 64 << 20;
const SPARE_SIZE: usize = 8 << 20;
/// Beside the thread's own size, for gates' frames.
const SLACK: usize = 256 << 10;
/// Idle strands beyond this many give their pages back.
const WARM_STRANDS: usize = 8;
/// Room above the first frame, since a call may copy more arguments than there are.
pub const HEADROOM: usize = UNKNOWN_ARGUMENT_BYTES as usize + 64;

/// Marks the point where a stack was left.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Link {
    /// The stack's next link outwards, or 0.
    previous: usize,
    /// How many links the strand had before this one.
    depth: usize,
}

/// The stacks of one thread, or of one context that `swapcontext` suspended. Empty when zeroed.
#[repr(C)]
pub struct Strand {
    /// The shared stack's innermost link.
    pub shared: Cell<usize>,
    pub depth: Cell<usize>,
    /// The number of its stack in each partition, from 1.
    pub slots: ByPartition<Cell<usize>>,
    /// The end of the spare shared stack, or 0.
    spare: Cell<usize>,
    /// Whether a suspended context has it.
    is_detached: Cell<bool>,
    /// The strand that was made before it, and whether it is in that list yet.
    older: Cell<*mut Strand>,
    is_listed: Cell<bool>,
}

/// A private stack.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Stack {
    /// Where it ends, in grains from the first home.
    end: u32,
    pages: u32,
}

sealed_statics! { large
    /// Every private stack.
    pub static ALL: Table<Stack, 20480> = Table::new();
}

static NEWEST: AtomicPtr<Strand> = AtomicPtr::new(null_mut());
static IDLE: AtomicUsize = AtomicUsize::new(0);
static DETACHED: AtomicUsize = AtomicUsize::new(0);

impl Stack {
    fn range(self) -> Range<usize> {
        let end = regions::HOMES.get() + self.end as usize * GRAIN;
        end - self.pages as usize * PAGE..end
    }
}

static STRANDS: Pool<Strand> = Pool::new();

/// The calling thread's strand.
#[inline]
pub fn strand() -> &'static Strand {
    if local::get().strand.get().is_null() {
        take_strand();
    }
    // SAFETY: strands are never unmapped.
    unsafe { &*local::get().strand.get().cast() }
}

#[cold]
fn take_strand() {
    let _exclusive = Exclusive::acquire();
    let fits = |strand: &Strand| {
        strand.private_stacks().all(|id| strand.stack(id).len() >= wanted_size(id))
    };
    let pointer = STRANDS.take_if(&fits);
    // SAFETY: strands are never unmapped.
    let strand = unsafe { &*pointer };
    if strand.is_listed.replace(true) {
        IDLE.fetch_sub(1, Relaxed);
    } else {
        strand.older.set(NEWEST.swap(pointer, Relaxed));
    }
    local::get().strand.set(pointer.cast());
}

/// Whether the calling thread has left any stack for another.
pub fn is_nested() -> bool {
    !local::get().strand.get().is_null() && strand().depth.get() > 0
}

/// Takes a strand that is in use away from the thread, for a context that is being suspended.
pub extern "C" fn detach() -> *mut Strand {
    if !is_nested() && regions::stack_owner(sys::stack_pointer()).is_none() {
        return null_mut();
    }
    strand().is_detached.set(true);
    DETACHED.fetch_add(1, Relaxed);
    local::get().strand.replace(null_mut()).cast()
}

/// Gives the thread what [`detach`] returned. An idle strand that it has is kept for reuse.
pub extern "C" fn resume(new: *mut Strand) {
    // SAFETY: strands are never unmapped.
    let Some(resumed) = (unsafe { new.as_ref() }) else { return };
    DETACHED.fetch_sub(resumed.is_detached.replace(false).into(), Relaxed);
    let is_idle = !is_nested();
    let old = local::get().strand.replace(new.cast()).cast::<Strand>();
    if is_idle && old != new {
        give_up(old, IDLE.load(Relaxed) >= WARM_STRANDS);
    }
}

/// Lets go of an ending thread's strand.
pub fn retire() {
    give_up(local::get().strand.replace(null_mut()).cast(), true);
}

/// Lets go of the strands of contexts that were suspended on a stack which now starts afresh.
pub extern "C" fn abandon(start: usize, size: usize) {
    if DETACHED.load(Relaxed) == 0 {
        return;
    }
    let _exclusive = Exclusive::acquire();
    let mut next = NEWEST.load(Relaxed);
    // SAFETY: strands are never unmapped.
    while let Some(strand) = unsafe { next.as_ref() } {
        if strand.shared.get().wrapping_sub(start) < size && strand.is_detached.replace(false) {
            DETACHED.fetch_sub(1, Relaxed);
            give_up(next, true);
        }
        next = strand.older.get();
    }
}

fn give_up(pointer: *mut Strand, clears: bool) {
    // SAFETY: strands are never unmapped.
    let Some(strand) = (unsafe { pointer.as_ref() }) else { return };
    for partition in strand.private_stacks().filter(|_| clears) {
        // SAFETY: nothing runs on the stack, and zeros are an unused one.
        if !unsafe { sys::discard(strand.stack(partition)) } {
            let rights = state::rights_to(Some(partition));
            backend::with_rights(backend::current(), rights, || {
                strand.innermost(Some(partition)).set(0)
            });
        }
    }
    strand.shared.set(0);
    strand.depth.set(0);
    IDLE.fetch_add(1, Relaxed);
    STRANDS.give(pointer);
}

impl Strand {
    /// The word that points to a stack's innermost link. A private stack's is in its partition.
    fn innermost(&self, stack: Option<PartitionId>) -> &Cell<usize> {
        let Some(partition) = stack else { return &self.shared };
        let slot = &self.slots[partition];
        if slot.get() == 0 {
            slot.set(map_stack(partition));
        }
        // SAFETY: the stack is mapped, and its top word is used for nothing else.
        unsafe { &*((self.stack(partition).end - 8) as *const Cell<usize>) }
    }

    /// The stack's number is open memory, but no value leads outside the partition's stacks.
    fn stack(&self, partition: PartitionId) -> Range<usize> {
        let stack = ALL.get(self.slots[partition].get().wrapping_sub(1)).map(Stack::range);
        let stack = stack.filter(|stack| regions::stack_owner(stack.start) == Some(partition));
        stack.unwrap_or_else(|| line::fatal("a thread's record of its private stacks is corrupt"))
    }

    /// The address of a stack's innermost link. Needs rights to the stack.
    pub fn link(&self, stack: Option<PartitionId>) -> usize {
        self.innermost(stack).get()
    }

    /// The partitions in which the strand has a stack.
    pub fn private_stacks(&self) -> impl Iterator<Item = PartitionId> {
        partitions::ids().filter(|&id| self.slots[id].get() != 0)
    }

    /// Whether the newest link of all is on this stack. Needs rights to the stack.
    pub fn was_left_last(&self, stack: Option<PartitionId>) -> bool {
        let link = self.link(stack) as *const Link;
        // SAFETY: a link stays intact until it is dropped.
        !link.is_null() && unsafe { (*link).depth } + 1 == self.depth.get()
    }

    /// The address below which a stack is free. Needs rights to the stack.
    pub fn free_below(&self, stack: Option<PartitionId>) -> usize {
        let innermost = self.innermost(stack);
        match innermost.get() {
            0 if stack.is_none() => self.spare() - HEADROOM,
            0 => innermost.as_ptr() as usize - HEADROOM,
            link => link,
        }
    }

    #[cold]
    fn spare(&self) -> usize {
        if self.spare.get() == 0 {
            let end = sys::map_stack(SPARE_SIZE);
            self.spare.set(end.unwrap_or_else(|| line::fatal("out of memory for a stack")));
        }
        self.spare.get()
    }

    /// Records that the stack holding `link` is left at that point.
    ///
    /// # Safety
    /// `link` is writable, and nothing live lies below it while another stack is in use.
    pub unsafe fn push(&self, link: *mut Link) {
        let innermost = self.innermost(regions::stack_owner(link as usize));
        // SAFETY: the caller's contract. Volatile keeps the order that a signal may observe.
        unsafe {
            link.write_volatile(Link { previous: innermost.get(), depth: self.depth.get() });
            self.depth.as_ptr().write_volatile(self.depth.get() + 1);
            innermost.as_ptr().write_volatile(link as usize);
        }
    }

    /// Undoes [`Self::push`].
    ///
    /// # Safety
    /// `link` is its stack's innermost.
    pub unsafe fn pop(&self, link: *const Link) {
        // SAFETY: the caller's contract.
        let Link { previous, depth } = unsafe { link.read() };
        self.innermost(regions::stack_owner(link as usize)).set(previous);
        self.depth.set(depth);
    }

    /// Drops the links that a jump to the frame at `stack_pointer` skips. Needs rights to all stacks.
    pub fn unwind_to(&self, stack_pointer: usize) {
        let (start, size) = local::get().alternate_stack.get();
        let is_alternate = |address: usize| address.wrapping_sub(start) < size;
        let is_skipped = |link: usize| match (is_alternate(link), is_alternate(stack_pointer)) {
            (true, false) => true,
            (false, true) => false,
            _ => link < stack_pointer,
        };
        let mut depth = self.depth.get();
        self.drop_links(regions::stack_owner(stack_pointer), |address, link| {
            let skipped = is_skipped(address);
            if skipped {
                depth = link.depth;
            }
            skipped
        });
        for stack in self.private_stacks().map(Some).chain([None]) {
            self.drop_links(stack, |_, link| link.depth >= depth);
        }
        self.depth.set(depth);
    }

    fn drop_links(&self, stack: Option<PartitionId>, mut skip: impl FnMut(usize, Link) -> bool) {
        let innermost = self.innermost(stack);
        while innermost.get() != 0 {
            // SAFETY: a link stays intact until it is dropped.
            let link = unsafe { (innermost.get() as *const Link).read() };
            if !skip(innermost.get(), link) {
                break;
            }
            innermost.set(link.previous);
        }
    }
}

fn wanted_size(partition: PartitionId) -> usize {
    let own = match local::get().stack_size.get() {
        0 => sys::limit(libc::RLIMIT_STACK).unwrap_or(UNLIMITED_SIZE),
        size => size,
    };
    locking::stack_size(partition, own.min(16 << 30).next_multiple_of(PAGE) + SLACK)
}

#[cold]
fn map_stack(partition: PartitionId) -> usize {
    let (size, writer) = (wanted_size(partition), Writer::new());
    let extent = regions::STACK_EXTENTS[partition].get() + GRAIN + size.next_multiple_of(GRAIN);
    let end = regions::home(partition) + HOME_SIZE / 2 + extent;
    if extent >= HOME_SIZE / 2 || !memory::map(end - size..end, partition, Kind::Stack) {
        line::fatal("out of memory for a private stack");
    }
    // A huge page would make 2 MiB resident at the first call.
    sys::advise(&(end - size..end), libc::MADV_NOHUGEPAGE);
    regions::STACK_EXTENTS[partition].set(&writer, extent);
    let stack =
        Stack { end: ((end - regions::HOMES.get()) / GRAIN) as u32, pages: (size / PAGE) as u32 };
    ALL.push(&writer, stack, "private stacks") + 1
}

/// Cuts the private stacks down to the size of locked ones, where they were never used beyond it.
pub fn shrink() {
    let writer = Writer::new();
    for (index, stack) in ALL.iter().enumerate() {
        let Range { start, end } = stack.range();
        let kept = locking::share_of_limit(end - start);
        let (cut, mut resident) = (end - kept, [0u8; 8]);
        let asking = [
            cut - resident.len() / 2 * PAGE,
            resident.len() * PAGE,
            resident.as_mut_ptr() as usize,
        ];
        // SAFETY: the kernel writes a byte for each page, and nothing has reached the pages that go.
        unsafe {
            if cut > start && sys::call(libc::SYS_mincore, asking) == 0 && resident == [0; _] {
                ALL.set(&writer, index, Stack { pages: (kept / PAGE) as u32, ..stack });
                memory::remove(start..cut);
                sys::unmap(start, cut - start);
            }
        }
    }
}
