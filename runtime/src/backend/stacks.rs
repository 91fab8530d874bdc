//! Private stacks: where they lie, and which are idle.
//!
//! A thread knows its stacks by numbers, which are open memory. The sealed table here turns a number
//! into a stack of the right partition, or into nothing. [`super::strands`] tracks their use.

use core::cell::Cell;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU64, AtomicUsize};

use polytope_abi::MAX_PARTITIONS;
use polytope_abi::module::UNKNOWN_ARGUMENT_BYTES;
use polytope_abi::rights::PartitionId;

use super::{hardening, locking, memory};
use crate::backend;
use crate::base::sealed::{Word, Writer};
use crate::base::sys::PAGE;
use crate::base::{cpu, line, local, sealed_statics, sys};
use crate::model::regions::{HOME_SIZE, Kind};
use crate::model::{regions, state};

/// Stacks are numbered from 1 to below this.
pub const NUMBERS: usize = 1 << 15;
/// Stands for a partition where a context has no shared stack to go back to, and gets a spare one.
pub const SPARE: PartitionId = PartitionId(MAX_PARTITIONS as u8);
/// Stacks end on multiples of this, and nearly as much stays unmapped below each.
const GRAIN: usize = 1 << 20;
/// The size for a thread whose own stack has no limit.
const UNLIMITED_SIZE: usize = 64 << 20;
/// Beside the thread's own size, for gates' frames.
const SLACK: usize = 256 << 10;
/// Idle stacks beyond this many give their pages back.
const WARM: usize = 8;
/// From a stack's head to its end. A call may copy more arguments than there are.
const HEADROOM: usize = UNKNOWN_ARGUMENT_BYTES as usize + 64;
/// Where an entry of [`HEADS`] holds its partition.
pub const TAG_SHIFT: u32 = 60;

/// What a stack holds just above its first frame, and so inside its partition. Idle when zeroed.
#[repr(C)]
pub struct Head {
    /// How far below the head the innermost link lies.
    pub used: Cell<usize>,
    /// The thread pointer of the thread that the stack serves, or 0.
    pub owner: AtomicUsize,
    /// An exception that has stopped at a gate on this stack.
    pub exception: Cell<usize>,
}

sealed_statics! {
    static COUNT: Word<usize> = Word::new(0);
}
sealed_statics! { large
    /// By number: the head's address, XORed with its partition's [`tag`]. With another partition's
    /// tag, that is no address at all.
    pub static HEADS: [Word<usize>; NUMBERS] = [const { Word::new(0) }; _];
    static PAGES: [Word<u32>; NUMBERS] = [const { Word::new(0) }; _];
}

static IDLE: [AtomicU64; NUMBERS / 64] = [const { AtomicU64::new(0) }; _];

/// What marks a partition's entries in [`HEADS`].
pub const fn tag(partition: PartitionId) -> usize {
    (partition.index() + 1) << TAG_SHIFT
}

/// One stack.
#[derive(Clone, Copy)]
pub struct Stack {
    pub number: u16,
    partition: PartitionId,
    head: usize,
}

impl Stack {
    /// The partition's stack with this number, if there is one.
    pub fn numbered(number: u16, partition: PartitionId) -> Option<Self> {
        let head = HEADS[usize::from(number) % NUMBERS].get() ^ tag(partition);
        (head >> TAG_SHIFT == 0).then_some(Self {
            number: number % NUMBERS as u16,
            partition,
            head,
        })
    }

    /// An idle stack that is large enough for the calling thread, or else a new one.
    #[cold]
    pub fn take(partition: PartitionId) -> Self {
        let (size, writer) = (wanted_size(partition), Writer::new());
        let fits = |number| Self::numbered(number, partition).filter(|it| it.range().len() >= size);
        let Some(stack) = idle().find_map(fits) else { return Self::map(&writer, partition, size) };
        IDLE[usize::from(stack.number) / 64].fetch_and(!(1 << (stack.number % 64)), Relaxed);
        stack
    }

    fn map(writer: &Writer, partition: PartitionId, size: usize) -> Self {
        let number = COUNT.get() + 1;
        if number == NUMBERS {
            line::fatal("more than 32,767 private stacks");
        }
        let extent = regions::STACK_EXTENTS[partition].get() + GRAIN + size.next_multiple_of(GRAIN);
        let end = regions::home(partition) + HOME_SIZE / 2 + extent;
        let is_mapped = extent < HOME_SIZE / 2
            && match partition {
                SPARE => sys::map_at(end - size, size, sys::READ_WRITE),
                _ => memory::map(end - size..end, partition, Kind::Stack),
            };
        if !is_mapped {
            line::fatal("out of memory for a private stack");
        }
        // A huge page would make 2 MiB resident at the first call.
        sys::advise(&(end - size..end), libc::MADV_NOHUGEPAGE);
        regions::STACK_EXTENTS[partition].set(writer, extent);
        PAGES[number].set(writer, (size / PAGE) as u32);
        HEADS[number].set(writer, (end - HEADROOM) ^ tag(partition));
        COUNT.set(writer, number);
        Self { number: number as u16, partition, head: end - HEADROOM }
    }

    fn range(self) -> Range<usize> {
        let end = self.head + HEADROOM;
        end - PAGES[usize::from(self.number)].get() as usize * PAGE..end
    }

    /// Its head. Using that takes rights to the partition.
    pub fn head(self) -> &'static Head {
        // SAFETY: stacks are never unmapped, and the head is used for nothing else.
        unsafe { &*(self.head as *const Head) }
    }

    /// Makes it idle. Its pages go back if it `must_clear`, or if enough idle ones keep theirs.
    pub fn give_up(self, must_clear: bool) {
        // Only that frees a hardened stack for another thread.
        let is_hardened = hardening::covers(Some(self.partition));
        // SAFETY: nothing runs on the stack, and zeros are an unused one.
        let clear = || unsafe { sys::discard_even_if_locked(self.range()) };
        if (must_clear || is_hardened || idle().nth(WARM).is_some()) && !clear() {
            if is_hardened {
                return;
            }
            let rights = state::rights_to(Some(self.partition).filter(|&it| it != SPARE));
            backend::with_rights(backend::current(), rights, || self.head().used.set(0));
        }
        IDLE[usize::from(self.number) / 64].fetch_or(1 << (self.number % 64), Relaxed);
    }
}

fn idle() -> impl Iterator<Item = u16> {
    let words = IDLE[..=COUNT.get() / 64].iter().map(|it| it.load(Relaxed)).zip(0u16..);
    words.flat_map(|(bits, word)| {
        let rest = core::iter::successors(Some(bits), |it| Some(it & it.wrapping_sub(1)));
        rest.take_while(|&it| it != 0).map(move |it| 64 * word + it.trailing_zeros() as u16)
    })
}

impl Head {
    /// The head of the private stack that holds `address`, and the lowest address of that stack.
    pub fn above(address: usize) -> Option<(&'static Self, usize)> {
        let stack = regions::find(address).filter(|it| it.kind == Kind::Stack)?;
        // SAFETY: such a region is one stack.
        Some((unsafe { &*((stack.end - HEADROOM) as *const Self) }, stack.start))
    }

    /// The address below which the stack is free.
    pub fn free_below(&self) -> usize {
        (core::ptr::from_ref(self) as usize).wrapping_sub(self.used.get())
    }

    /// Whether the stack serves the calling thread.
    pub fn is_own(&self) -> bool {
        self.owner.load(Relaxed) == cpu::thread_pointer()
    }

    /// Takes the stack for the calling thread, unless another has it.
    pub fn claim(&self) -> bool {
        self.is_own()
            || self.owner.compare_exchange(0, cpu::thread_pointer(), Relaxed, Relaxed).is_ok()
    }
}

fn wanted_size(partition: PartitionId) -> usize {
    let own = match local::get().stack_size.get() {
        0 => sys::limit(libc::RLIMIT_STACK).unwrap_or(UNLIMITED_SIZE),
        size => size,
    };
    let size = own.min(16 << 30).next_multiple_of(PAGE) + SLACK;
    if partition == SPARE { size } else { locking::stack_size(partition, size) }
}

/// Cuts the private stacks down to the size of locked ones, where they were never used beyond it.
/// Returns whether there are any.
pub fn shrink() -> bool {
    let writer = Writer::new();
    for number in 1..=COUNT.get() {
        let end = HEADS[number].get() % (1 << TAG_SHIFT) + HEADROOM;
        let start = end - PAGES[number].get() as usize * PAGE;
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
                PAGES[number].set(&writer, (kept / PAGE) as u32);
                memory::remove(start..cut);
                sys::unmap(start, cut - start);
            }
        }
    }
    COUNT.get() != 0
}
