//! One partition's heap: dlmalloc, with its state and its lock in the heap's first bytes.
//!
//! A live block ends in a tag made from its address. Scrubbing erases the tag, so a second `free`
//! and a pointer into the middle of a block are both caught.

use core::cell::UnsafeCell;
use core::ptr::null_mut;

use dlmalloc::{Allocator, Dlmalloc};
use polytope_abi::rights::PartitionId;

use super::ALIGNMENT;
use crate::lock::Lock;
use crate::next::Pointer;
use crate::regions::{self, HOME_SIZE, Kind};
use crate::{line, sealed, sys};

const TAG_SIZE: usize = 8;
const TAG_PATTERN: usize = 0x706f_6c79_746f_7065;
/// dlmalloc keeps a chunk's size in the word before the block, with flags in the low bits.
const HEADER_SIZE: usize = 8;
const FIRST_MAPPING: usize = 128 << 10;
/// From this size on, handing pages back is a faster way to clear them than writing.
const DISCARD_FROM: usize = 1 << 20;

struct Arena {
    lock: Lock,
    allocator: UnsafeCell<Dlmalloc<Pages>>,
}

/// Hands out the partition's home from the bottom up.
struct Pages {
    partition: PartitionId,
    used: core::cell::Cell<usize>,
}

// SAFETY: each range is handed out once, mapped and zeroed, and stays mapped.
unsafe impl Allocator for Pages {
    fn alloc(&self, size: usize) -> (*mut u8, usize, u32) {
        let start = self.used.get();
        match start.checked_add(size).filter(|&end| map_up_to(self.partition, end)) {
            Some(end) => {
                self.used.set(end);
                ((regions::home(self.partition) + start) as *mut u8, size, 0)
            }
            None => (null_mut(), 0, 0),
        }
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        null_mut()
    }

    fn free_part(&self, _: *mut u8, _: usize, _: usize) -> bool {
        false
    }

    fn free(&self, _: *mut u8, _: usize) -> bool {
        false
    }

    fn can_release_part(&self, _: u32) -> bool {
        false
    }

    fn allocates_zeros(&self) -> bool {
        true
    }

    fn page_size(&self) -> usize {
        sys::PAGE
    }
}

/// Grows by at least a quarter where it can, since each step updates the sealed tables.
fn map_up_to(partition: PartitionId, end: usize) -> bool {
    let mapped = sealed::get().heap.mapped[partition.index()];
    if end <= mapped || end > HOME_SIZE / 4 {
        return end <= mapped;
    }
    let home = regions::home(partition);
    sealed::update(|tables| {
        [end.max(mapped + mapped / 4).max(FIRST_MAPPING), end].into_iter().any(|end| {
            let end = end.next_multiple_of(sys::PAGE);
            let is_mapped = regions::map(home + mapped..home + end, partition, Kind::Heap);
            if is_mapped {
                tables.heap.mapped[partition.index()] = end;
            }
            is_mapped
        })
    })
}

fn existing(partition: PartitionId) -> Option<&'static Arena> {
    // SAFETY: `create` wrote the arena before it set the flag.
    sealed::get().heap.is_ready[partition.index()]
        .then(|| unsafe { &*(regions::home(partition) as *const Arena) })
}

#[cold]
fn create(partition: PartitionId) -> Option<&'static Arena> {
    sealed::update(|tables| {
        if !tables.heap.is_ready[partition.index()] && map_up_to(partition, sys::PAGE) {
            let pages = Pages { partition, used: sys::PAGE.into() };
            let allocator = UnsafeCell::new(Dlmalloc::new_with_allocator(pages));
            // SAFETY: the first page is mapped, the caller has rights to it, and no block is in it.
            unsafe {
                (regions::home(partition) as *mut Arena)
                    .write(Arena { lock: Lock::new(), allocator })
            };
            tables.heap.is_ready[partition.index()] = true;
        }
    });
    existing(partition)
}

impl Arena {
    #[inline]
    fn locked<R>(&self, work: impl FnOnce(&mut Dlmalloc<Pages>) -> R) -> R {
        self.lock.acquire();
        // SAFETY: the lock is held.
        let result = work(unsafe { &mut *self.allocator.get() });
        self.lock.release();
        result
    }
}

/// A new block, or null. Needs write rights.
#[inline]
pub fn allocate(partition: PartitionId, size: usize, alignment: usize, zeroed: bool) -> Pointer {
    let (Some(arena), true) = (existing(partition).or_else(|| create(partition)), size < HOME_SIZE)
    else {
        return null_mut();
    };
    // SAFETY: the alignment is a power of two, and the tag lies inside the new chunk.
    unsafe {
        let block = arena.locked(|allocator| match alignment <= ALIGNMENT {
            true => allocator.c_malloc(size + TAG_SIZE),
            false => allocator.c_memalign(alignment, size + TAG_SIZE),
        });
        if !block.is_null() {
            if zeroed {
                clear(block as usize, size);
            }
            block.add(capacity(block.cast())).cast::<usize>().write(block as usize ^ TAG_PATTERN);
        }
        block.cast()
    }
}

/// The bytes before a block's tag, as its header tells them.
#[inline]
unsafe fn capacity(block: Pointer) -> usize {
    // SAFETY: the caller knows that the word before the block is mapped.
    let header = unsafe { block.byte_sub(HEADER_SIZE).cast::<usize>().read() };
    (header & !(ALIGNMENT - 1)).wrapping_sub(HEADER_SIZE + TAG_SIZE)
}

/// The usable size of a block in the partition's heap. Ends the process unless the block is live.
#[inline]
pub fn usable_size(partition: PartitionId, block: Pointer) -> usize {
    let offset = block as usize - regions::home(partition);
    let room = sealed::get().heap.mapped[partition.index()] - offset;
    if offset > sys::PAGE && offset.is_multiple_of(ALIGNMENT) {
        // SAFETY: the header and the tag are checked to lie in the mapped heap.
        unsafe {
            let size = capacity(block);
            if size < room
                && block.byte_add(size).cast::<usize>().read() == block as usize ^ TAG_PATTERN
            {
                return size;
            }
        }
    }
    line::fatal(&["double free, invalid pointer or overflow in a partition's heap"])
}

/// Scrubs and frees a block. Needs write rights.
#[inline]
pub fn release(partition: PartitionId, block: Pointer) {
    let size = usable_size(partition, block);
    // SAFETY: the block is live, and the caller gives it up.
    unsafe {
        clear(block as usize, size + TAG_SIZE);
        if let Some(arena) = existing(partition) {
            arena.locked(|allocator| allocator.c_free(block.cast()));
        }
    }
}

#[inline]
unsafe fn clear(start: usize, size: usize) {
    // SAFETY: the caller owns the bytes. Discarded anonymous pages read as zeros.
    unsafe {
        let (first_page, last_page) =
            (start.next_multiple_of(sys::PAGE), (start + size) & !(sys::PAGE - 1));
        let discard =
            [first_page, last_page.wrapping_sub(first_page), libc::MADV_DONTNEED as usize];
        if size >= DISCARD_FROM && sys::call(libc::SYS_madvise, discard) == 0 {
            libc::explicit_bzero(start as Pointer, first_page - start);
            libc::explicit_bzero(last_page as Pointer, start + size - last_page);
        } else {
            libc::explicit_bzero(start as Pointer, size);
        }
    }
}

/// Takes every heap's lock and then the process lock, for a `fork`. Heaps take them in this order
/// too, and none can be created while the process lock is held.
pub fn lock_all() -> u64 {
    loop {
        let ready = sealed::get().heap.is_ready;
        each_arena(&ready, |arena| arena.lock.acquire());
        let mask = crate::lock::enter();
        if ready == sealed::get().heap.is_ready {
            return mask;
        }
        each_arena(&ready, |arena| arena.lock.release());
        crate::lock::leave(mask);
    }
}

/// Undoes [`lock_all`].
pub fn unlock_all(mask: u64) {
    each_arena(&sealed::get().heap.is_ready, |arena| arena.lock.release());
    crate::lock::leave(mask);
}

fn each_arena(chosen: &[bool], work: impl Fn(&Arena)) {
    for partition in sealed::get().partition_ids().filter(|id| chosen[id.index()]) {
        super::inside(partition, || existing(partition).map(&work));
    }
}
