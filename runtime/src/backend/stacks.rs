//! Private stacks.
//!
//! A call that changes stacks leaves a [`Link`] on the stack it came from. A stack's innermost
//! link says where its free space starts, and where to go on the way back. A private stack keeps
//! that pointer in its own top word, inside the partition.
//!
//! A coroutine whose stack the program took from a partition's memory is treated the same way.
//! Its strand has no shared stack to go back to, so it gets a spare one.

use core::cell::Cell;
use core::ptr::null_mut;

use polytope_abi::module::UNKNOWN_ARGUMENT_BYTES;
use polytope_abi::rights::PartitionId;

use super::{locking, memory};
use crate::backend::pool::Pool;
use crate::base::list::ByPartition;
use crate::base::sealed::Writer;
use crate::base::{line, local, sys};
use crate::model::regions::{HOME_SIZE, Kind};
use crate::model::{partitions, regions};

const LARGEST_STACK: usize = regions::SLOT_SIZE / 2;
const SMALLEST_STACK: usize = 8 << 20;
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
    /// Each partition's slot number, from 1.
    pub slots: ByPartition<Cell<usize>>,
    /// The end of the spare shared stack, or 0.
    spare: Cell<usize>,
}

static STRANDS: Pool<Strand> = Pool::new();

/// The calling thread's strand.
pub fn strand() -> &'static Strand {
    let local = local::get();
    if local.strand.get().is_null() {
        local.strand.set(STRANDS.take().cast());
    }
    // SAFETY: strands are never unmapped.
    unsafe { &*local.strand.get().cast() }
}

/// Whether the calling thread has left any stack for another.
pub fn is_nested() -> bool {
    !local::get().strand.get().is_null() && strand().depth.get() > 0
}

/// Takes a strand that is in use away from the thread, for a context that is being suspended.
pub fn detach() -> *mut Strand {
    let is_in_use = is_nested() || regions::stack_owner(sys::stack_pointer()).is_some();
    if is_in_use { local::get().strand.replace(null_mut()).cast() } else { null_mut() }
}

/// Gives the thread another strand, or none. An old one that is idle is kept for reuse.
pub fn replace(new: *mut Strand) {
    let is_idle = !is_nested();
    let old = local::get().strand.replace(new.cast()).cast::<Strand>();
    if is_idle && !old.is_null() && old != new {
        STRANDS.give(old);
    }
}

impl Strand {
    /// The word that points to a stack's innermost link. A private stack's is in its partition.
    fn innermost(&self, stack: Option<PartitionId>) -> &Cell<usize> {
        let Some(partition) = stack else { return &self.shared };
        let slot = &self.slots[partition];
        if slot.get() == 0 {
            slot.set(map_stack(partition));
        }
        // The slot number is open memory, but no value leads outside the partition's stacks.
        let number = slot.get();
        if number > regions::STACK_COUNTS[partition].get() {
            line::fatal("a thread's record of its private stacks is corrupt");
        }
        // SAFETY: the slot is mapped, and its top word is used for nothing else.
        unsafe { &*((slot_end(partition, number) - 8) as *const Cell<usize>) }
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
            let end = sys::map_stack(SMALLEST_STACK);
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

fn slot_end(partition: PartitionId, number: usize) -> usize {
    regions::home(partition) + HOME_SIZE / 2 + number * regions::SLOT_SIZE
}

#[cold]
fn map_stack(partition: PartitionId) -> usize {
    let limit = sys::limit(libc::RLIMIT_STACK).unwrap_or(LARGEST_STACK);
    let size = limit.clamp(SMALLEST_STACK, LARGEST_STACK).next_multiple_of(sys::PAGE);
    let size = locking::stack_size(partition, size);
    let writer = Writer::new();
    let number = regions::STACK_COUNTS[partition].get() + 1;
    let end = slot_end(partition, number);
    if number * regions::SLOT_SIZE > HOME_SIZE / 2
        || !memory::map(end - size..end, partition, Kind::Stack)
    {
        line::fatal("out of memory for a private stack");
    }
    regions::STACK_COUNTS[partition].set(&writer, number);
    number
}
