//! Which parts of its stacks a thread, or a suspended context, is using.
//!
//! A call that changes stacks leaves a [`Link`] on the stack it came from. A stack's innermost
//! link says where its free space starts, and where to go on the way back. A private stack keeps
//! that pointer in its head, inside the partition. The shared stack's is open memory, and is checked
//! before it is followed.
//!
//! A coroutine whose stack the program took from a partition's memory is treated the same way.
//! Its strand has no shared stack to go back to, so it gets a spare one.

use core::cell::Cell;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicUsize, compiler_fence};

use polytope_abi::rights::PartitionId;

use super::hardening::{self, Service};
use super::pool::{self, Pool};
use super::stacks::{Head, SPARE, Stack};
use crate::base::local::{self, Strand};
use crate::base::lock::Exclusive;
use crate::base::{line, sys};
use crate::model::{partitions, regions};

/// Marks the point where a stack was left.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Link {
    /// The stack's next link outwards, or 0.
    previous: usize,
    /// How many calls had left a private stack before this one. It orders links across stacks.
    depth: usize,
}

/// The strand of a suspended context.
#[repr(C)]
struct Parked {
    strand: Strand,
    /// Odd while a context has it. A context that is resumed twice finds another count.
    turn: Cell<u32>,
    /// The one that was made before it.
    older: Cell<u32>,
}

static PARKED: Pool<Parked> = Pool::new();
static NEWEST: AtomicU32 = AtomicU32::new(0);
static SUSPENDED: AtomicUsize = AtomicUsize::new(0);

/// The calling thread's strand.
#[inline(always)]
pub fn current() -> &'static Strand {
    &local::get().strand
}

/// Whether the calling thread has left any stack for another.
pub fn is_nested() -> bool {
    current().shared.get() != 0 || current().depth.get() != 0
}

fn parked(offset: u32) -> &'static Parked {
    // SAFETY: any offset leads into the arena, which holds only open memory.
    unsafe { &*pool::at(offset) }
}

/// Takes a strand that is in use away from the thread, for a context that is being suspended.
/// Returns 0, or a word with its offset in the arena in the low half.
pub extern "C" fn detach() -> usize {
    if !is_nested() && regions::stack_owner(sys::stack_pointer()).is_none() {
        return 0;
    }
    let _exclusive = Exclusive::acquire();
    let offset = PARKED.take();
    let place = parked(offset);
    if place.turn.get() == 0 {
        place.older.set(NEWEST.swap(offset, Relaxed));
    }
    place.turn.set(place.turn.get() % (1 << 31) + 1);
    SUSPENDED.fetch_add(1, Relaxed);
    place.strand.take_over(current());
    offset as usize | (place.turn.get() as usize) << 32
}

/// Gives the thread what [`detach`] returned. Idle stacks that it has are kept for reuse.
pub extern "C" fn resume(detached: usize) {
    if detached == 0 || parked(detached as u32).turn.get() as usize != detached >> 32 {
        return;
    }
    let _exclusive = Exclusive::acquire();
    if !is_nested() {
        current().give_up(false);
    }
    current().take_over(&parked(detached as u32).strand);
    pool::watch();
    unpark(detached as u32);
}

fn unpark(offset: u32) {
    parked(offset).turn.update(|turn| turn + 1);
    SUSPENDED.fetch_sub(1, Relaxed);
    PARKED.give(offset);
}

/// Lets go of the strands of contexts that were suspended on a stack which now starts afresh.
pub extern "C" fn abandon(start: usize, size: usize) {
    if SUSPENDED.load(Relaxed) == 0 {
        return;
    }
    let _exclusive = Exclusive::acquire();
    let mut offset = NEWEST.load(Relaxed);
    while offset != 0 {
        let Parked { strand, turn, older } = parked(offset);
        if turn.get() % 2 == 1 && strand.shared.get().wrapping_sub(start) < size {
            strand.give_up(true);
            unpark(offset);
        }
        offset = older.get();
    }
}

fn corrupt() -> ! {
    line::fatal("a thread's record of its stacks is corrupt")
}

impl Strand {
    fn take_over(&self, other: &Self) {
        self.shared.set(other.shared.take());
        self.depth.set(other.depth.take());
        self.stacks.iter().zip(&other.stacks).for_each(|(own, it)| own.set(it.take()));
    }

    /// Lets go of its stacks.
    pub fn give_up(&self, must_clear: bool) {
        for (number, partition) in self.stacks.iter().zip((0..).map(PartitionId)) {
            Stack::numbered(number.take(), partition).inspect(|it| it.give_up(must_clear));
        }
        self.shared.set(0);
        self.depth.set(0);
    }

    /// Its stack in a partition, which it gets now if it has none.
    pub fn stack(&self, partition: PartitionId) -> Stack {
        let number = &self.stacks[partition.index()];
        if number.get() == 0 {
            pool::watch();
            number.set(Stack::take(partition).number);
        }
        Stack::numbered(number.get(), partition).unwrap_or_else(|| corrupt())
    }

    /// The head of that stack. For a hardened one, the number may have been forged since the thread
    /// came in: so it is not used for the stack in use, and must be that of one of the thread's own.
    fn head(&self, partition: PartitionId) -> &'static Head {
        if !hardening::covers(Some(partition)) {
            return self.stack(partition).head();
        }
        let head = match hardening::inside() == Some(partition) {
            true => Head::above(sys::stack_pointer()).map(|it| it.0),
            false => Some(self.stack(partition).head()),
        };
        head.filter(|it| it.claim()).unwrap_or_else(|| hardening::deny())
    }

    /// The address of a stack's innermost link, or 0. Needs rights to the stack.
    pub fn link(&self, stack: Option<PartitionId>) -> usize {
        match stack.map(|partition| self.head(partition)) {
            Some(head) if head.used.get() == 0 => 0,
            Some(head) => head.free_below(),
            None => {
                let link = self.shared.get();
                if link != 0 && regions::is_owned(link) { corrupt() } else { link }
            }
        }
    }

    fn set_link(&self, stack: Option<PartitionId>, link: usize) {
        // A signal handler must find the link complete.
        compiler_fence(SeqCst);
        match stack.map(|partition| self.head(partition)) {
            Some(head) if link == 0 => head.used.set(0),
            Some(head) => head.used.set((core::ptr::from_ref(head) as usize).wrapping_sub(link)),
            None => self.shared.set(link),
        }
        compiler_fence(SeqCst);
    }

    /// The address below which a stack is free. Needs rights to the stack.
    pub fn free_below(&self, stack: Option<PartitionId>) -> usize {
        match self.link(stack) {
            0 => core::ptr::from_ref(self.head(stack.unwrap_or(SPARE))) as usize,
            link => link,
        }
    }

    /// Records that a call leaves `stack` at `link`.
    ///
    /// # Safety
    /// `link` is writable, and nothing live lies below it while another stack is in use.
    pub unsafe fn push(&self, stack: Option<PartitionId>, link: *mut Link) {
        let previous = if stack.is_some() { self.link(stack) } else { self.shared.get() };
        // SAFETY: the caller's contract.
        unsafe { link.write(Link { previous, depth: self.depth.get() }) };
        self.depth.update(|depth| depth + usize::from(stack.is_some()));
        self.set_link(stack, link as usize);
    }

    /// Undoes [`Self::push`].
    ///
    /// # Safety
    /// `link` is the stack's innermost.
    pub unsafe fn pop(&self, stack: Option<PartitionId>, link: *const Link) {
        // SAFETY: the caller's contract.
        let Link { previous, depth } = unsafe { link.read() };
        self.set_link(stack, previous);
        self.depth.set(depth);
    }

    /// Keeps the free part of a stack that is not in use, from `link` upwards, for a call to come.
    ///
    /// # Safety
    /// `link` is writable, and lies in that part.
    pub unsafe fn reserve(&self, stack: Option<PartitionId>, link: *mut Link) {
        let reserved = Link { previous: self.link(stack), depth: self.depth.get() + 1 };
        // A signal handler may use the place until the link is in force, so it is written twice.
        // SAFETY: the caller's contract.
        unsafe {
            link.write_volatile(reserved);
            self.set_link(stack, link as usize);
            link.write_volatile(reserved);
        }
    }

    /// Undoes [`Self::reserve`].
    ///
    /// # Safety
    /// `link` is the stack's innermost.
    pub unsafe fn release(&self, stack: Option<PartitionId>, link: *const Link) {
        // SAFETY: the caller's contract.
        self.set_link(stack, unsafe { (*link).previous });
    }

    /// Runs `work`, on a private stack, with a copy of `value` that code on the shared one can reach.
    /// That code runs below it, which is on another stack if the `end` of one is given.
    pub fn sharing<T, R>(&self, end: Option<usize>, value: T, work: impl FnOnce(*mut T) -> R) -> R {
        let end = end.unwrap_or_else(|| self.free_below(None));
        let place = (end.wrapping_sub(size_of::<(Link, T)>() + 16) & !15) as *mut Link;
        if regions::unowned_bytes(place as usize..end) != end.wrapping_sub(place as usize) {
            corrupt();
        }
        let previous = self.shared.get();
        // SAFETY: the bytes are free stack, and in no partition.
        unsafe {
            self.reserve(None, place);
            let copy = place.add(1).cast::<T>();
            copy.write(value);
            let result = work(copy);
            self.set_link(None, previous);
            result
        }
    }

    /// Drops the links that a jump to the frame at `stack_pointer` skips. Needs rights to all stacks
    /// but hardened ones.
    pub fn unwind_to(&self, stack_pointer: usize) {
        let (start, size) = local::get().alternate_stack.get();
        let is_alternate = |address: usize| address.wrapping_sub(start) < size;
        let is_skipped = |link: usize| match (is_alternate(link), is_alternate(stack_pointer)) {
            (true, false) => true,
            (false, true) => false,
            _ => link < stack_pointer,
        };
        let (target, mut depth) = (regions::stack_owner(stack_pointer), None);
        self.drop_links(target, &mut |address, link| {
            depth = is_skipped(address).then_some(link.depth).or(depth);
            is_skipped(address)
        });
        let Some(depth) = depth else { return };
        if target.is_some() {
            self.drop_links(None, &mut |_, link| link.depth > depth);
        }
        let used = partitions::ids().filter(|id| self.stacks[id.index()].get() != 0);
        for partition in used.filter(|_| depth < self.depth.get()) {
            match hardening::bars(Some(partition)) {
                true => _ = hardening::request(partition, Service::DropLinks, depth),
                false => self.drop_from(partition, depth),
            }
        }
        self.depth.set(depth);
    }

    /// Drops a private stack's links from this `depth` on.
    pub fn drop_from(&self, partition: PartitionId, depth: usize) {
        self.drop_links(Some(partition), &mut |_, link| link.depth >= depth);
    }

    fn drop_links(&self, stack: Option<PartitionId>, skip: &mut dyn FnMut(usize, Link) -> bool) {
        while let address @ 1.. = self.link(stack) {
            // SAFETY: a link stays intact until it is dropped.
            let link = unsafe { (address as *const Link).read() };
            if !skip(address, link) {
                break;
            }
            self.set_link(stack, link.previous);
        }
    }
}
