//! One partition's heap: dlmalloc, with its state and its lock in the heap's first bytes.
//!
//! Everything here needs write rights to the partition.

use core::cell::{Cell, UnsafeCell};
use core::ptr::null_mut;

use dlmalloc::{Allocator, Dlmalloc};
use polytope_abi::module::Backend;
use polytope_abi::rights::PartitionId;

use super::ALIGNMENT;
use super::block::{self, HEADER_SIZE, Scrubbing};
use super::cache::{self, Cache};
use crate::lock::Lock;
use crate::next::Pointer;
use crate::regions::{self, HOME_SIZE, HUGE_PAGE, Kind};
use crate::sealed::{self, ByPartition};
use crate::{backend, local, sys, threads};

/// The bytes that the arena itself takes.
pub const RESERVED: usize = size_of::<Arena>().next_multiple_of(sys::PAGE);
const FIRST_MAPPING: usize = 128 << 10;
/// Threads beyond this many take the lock for every call.
const CACHES: usize = 256;
/// A cache may hold this much, or a sixteenth of the heap up to the second limit.
const CACHE_BYTES: [usize; 2] = [256 << 10, 2 << 20];
/// Small chunks are fetched several at a time, up to this many bytes.
const BATCH_BYTES: usize = 512;
/// From here on huge pages save more in address translation than the last one's unused part costs.
const HUGE_FROM: usize = 8 << 20;
const MADV_COLLAPSE: usize = 25;

struct Arena {
    caches: [Cell<*mut Cache>; CACHES],
    lock: Lock,
    allocator: UnsafeCell<Dlmalloc<Pages>>,
}

/// Hands out the partition's home from the bottom up.
struct Pages {
    partition: PartitionId,
    used: Cell<usize>,
}

// SAFETY: each range is handed out once, mapped and zeroed, and stays mapped.
unsafe impl Allocator for Pages {
    fn alloc(&self, size: usize) -> (*mut u8, usize, u32) {
        let (start, is_dense) = (self.used.get(), size <= FIRST_MAPPING);
        match start.checked_add(size).filter(|&end| map_up_to(self.partition, end, is_dense)) {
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
/// Memory `is_dense` if it is for small blocks. A large one may stay mostly untouched.
fn map_up_to(partition: PartitionId, end: usize, is_dense: bool) -> bool {
    let mapped = sealed::get().heap.mapped[partition];
    if end <= mapped || end > HOME_SIZE / 4 {
        return end <= mapped;
    }
    let home = regions::home(partition);
    // A crossing on the pages backend takes time for each page, large or small.
    let is_all_huge = backend::chosen() == Backend::Pages && end > FIRST_MAPPING;
    let is_huge = is_all_huge || (is_dense && mapped >= HUGE_FROM);
    let roomy = end.max(mapped + mapped / 4).max(FIRST_MAPPING);
    let roomy = roomy.next_multiple_of(if is_huge { HUGE_PAGE } else { sys::PAGE });
    sealed::update(|tables| {
        let mut ends = [roomy, end.next_multiple_of(sys::PAGE)].into_iter();
        let Some(end) =
            ends.find(|end| regions::map(home + mapped..home + end, partition, Kind::Heap))
        else {
            return false;
        };
        tables.heap.mapped[partition] = end;
        // SAFETY: no content changes, and the advice may be ignored.
        unsafe {
            if is_huge {
                let start = if is_all_huge { 0 } else { mapped };
                sys::call(
                    libc::SYS_madvise,
                    [home + start, end - start, libc::MADV_HUGEPAGE as usize],
                );
            }
            if is_all_huge && mapped < HUGE_PAGE {
                sys::call(libc::SYS_madvise, [home, HUGE_PAGE, MADV_COLLAPSE]);
            }
        }
        true
    })
}

#[inline(always)]
fn existing(partition: PartitionId) -> Option<&'static Arena> {
    // SAFETY: `create` wrote the arena before it set the flag.
    sealed::get().heap.is_ready[partition]
        .then(|| unsafe { &*(regions::home(partition) as *const Arena) })
}

#[cold]
fn create(partition: PartitionId) -> Option<&'static Arena> {
    sealed::update(|tables| {
        if !tables.heap.is_ready[partition] && map_up_to(partition, RESERVED, true) {
            let allocator =
                Dlmalloc::new_with_allocator(Pages { partition, used: RESERVED.into() });
            let arena = regions::home(partition) as *mut Arena;
            // SAFETY: the pages are mapped, open and unused. The other fields start as zeros.
            unsafe { (&raw mut (*arena).allocator).write(allocator.into()) };
            tables.heap.has_avx = sys::vector_width() >= 256;
            tables.heap.is_ready[partition] = true;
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

    /// Gives the calling thread a cache, if one is left. The lock must be held.
    #[cold]
    fn claim_cache(&self, partition: PartitionId, allocator: &mut Dlmalloc<Pages>) {
        for (number, slot) in self.caches.iter().enumerate().skip(1) {
            // SAFETY: a zeroed cache is empty, and owners change only under the lock.
            unsafe {
                if slot.get().is_null() {
                    slot.set(allocator.calloc(size_of::<Cache>(), 64).cast());
                }
                let cache = slot.get();
                if !cache.is_null() && [0, sys::thread_pointer()].contains(&(*cache).owner) {
                    (*cache).owner = sys::thread_pointer();
                    empty(&mut *cache, partition, allocator);
                    local::get().caches[partition].set(number as u8);
                    return local::get().has_caches.set(true);
                }
            }
        }
    }
}

/// The calling thread's cache, if it has one. A thread has no number before there is an arena.
#[inline(always)]
fn own_cache(partition: PartitionId) -> Option<&'static mut Cache> {
    let number = usize::from(local::get().caches[partition].get());
    if number == 0 {
        return None;
    }
    // SAFETY: a false number can only fault. Caches are never freed, and only the owner goes
    // beyond reading that field.
    unsafe {
        let cache = (*(regions::home(partition) as *const Arena)).caches[number].get();
        if !cache.is_null() && (*cache).owner == sys::thread_pointer() {
            Some(&mut *cache)
        } else {
            None
        }
    }
}

/// Returns a cache's blocks to the allocator.
fn empty(cache: &mut Cache, partition: PartitionId, allocator: &mut Dlmalloc<Pages>) {
    let room = (sealed::get().heap.mapped[partition] / 16).clamp(CACHE_BYTES[0], CACHE_BYTES[1]);
    // SAFETY: the cache gives its blocks up.
    cache.empty(room, &mut |block| unsafe { allocator.c_free(block.cast()) });
}

/// A block from the calling thread's cache, or null. It calls nothing.
#[inline(always)]
pub fn take_cached(partition: PartitionId, size: usize) -> Pointer {
    match own_cache(partition) {
        Some(cache) if size <= block::usable(cache::LARGEST) => {
            cache.take(cache::round_up(block::chunk_for(size)))
        }
        _ => null_mut(),
    }
}

/// Scrubs a live block and keeps it in the calling thread's cache, if that is quick. It calls nothing.
#[inline(always)]
pub fn put_cached(partition: PartitionId, block: Pointer) -> bool {
    if let Some(cache) = own_cache(partition)
        && let Some(chunk @ ..block::REPEAT_FROM) = block::live_chunk(partition, block)
        && cache.has_room(chunk)
    {
        // SAFETY: the block is live, and the caller gives it up.
        unsafe {
            block::scrub_by_stores(block, chunk);
            cache.put(block, chunk);
        }
        return true;
    }
    false
}

/// A new block, or null.
#[inline(never)]
pub fn allocate(partition: PartitionId, size: usize, alignment: usize, zeroed: bool) -> Pointer {
    let cached = if alignment <= ALIGNMENT { take_cached(partition, size) } else { null_mut() };
    if !cached.is_null() || size >= HOME_SIZE {
        // Cached blocks were scrubbed.
        return cached;
    }
    let Some(arena) = existing(partition).or_else(|| create(partition)) else { return null_mut() };
    let chunk = cache::round_up(block::chunk_for(size));
    let had_caches = local::get().has_caches.get();
    // SAFETY: the alignment is a power of two, and each block is this thread's once allocated.
    unsafe {
        let block: Pointer = arena.locked(|allocator| {
            let Some(cache) = own_cache(partition) else {
                arena.claim_cache(partition, allocator);
                return allocator.c_memalign(alignment, chunk - HEADER_SIZE).cast();
            };
            for _ in 1..if alignment <= ALIGNMENT { BATCH_BYTES / chunk } else { 0 } {
                let spare: Pointer = allocator.c_malloc(chunk - HEADER_SIZE).cast();
                if !spare.is_null()
                    && !keep(Some(cache), spare, block::chunk_of(spare), Scrubbing::Whole)
                {
                    allocator.c_free(spare.cast());
                }
            }
            allocator.c_memalign(alignment, chunk - HEADER_SIZE).cast()
        });
        if !block.is_null() {
            if zeroed {
                block::clear(block as usize, block::chunk_of(block) - HEADER_SIZE);
            }
            block::mark(block, block::chunk_of(block));
        }
        if !had_caches {
            threads::watch();
        }
        block
    }
}

/// Scrubs a block, and returns whether the cache took it.
///
/// # Safety
/// The caller gives up the block, and `chunk` is its chunk's size.
unsafe fn keep(
    cache: Option<&mut Cache>,
    block: Pointer,
    chunk: usize,
    scrubbing: Scrubbing,
) -> bool {
    // SAFETY: the caller's contract.
    unsafe {
        block::scrub(block, chunk, scrubbing);
        cache.filter(|cache| cache.has_room(chunk)).map(|cache| cache.put(block, chunk)).is_some()
    }
}

/// Scrubs and frees a block.
#[inline(never)]
pub fn release(partition: PartitionId, block: Pointer, scrubbing: Scrubbing) {
    let chunk = block::checked_chunk(partition, block);
    // SAFETY: the block is live, and the caller gives it up.
    unsafe {
        if !keep(own_cache(partition), block, chunk, scrubbing)
            && let Some(arena) = existing(partition)
        {
            arena.locked(|allocator| {
                if let Some(cache) = own_cache(partition).filter(|_| chunk <= cache::LARGEST) {
                    empty(cache, partition, allocator);
                }
                allocator.c_free(block.cast());
            });
        }
    }
}

/// Empties an ending thread's caches, for other threads to use.
pub fn retire_caches() {
    if local::get().has_caches.replace(false) {
        each_arena(&sealed::get().heap.is_ready, &|partition, arena| {
            let Some(cache) = own_cache(partition) else { return };
            arena.locked(|allocator| {
                empty(cache, partition, allocator);
                cache.owner = 0;
            });
        });
    }
}

/// Takes every heap's lock and then the process lock, for a `fork`. Heaps take them in this order
/// too, and none can be created while the process lock is held.
pub fn lock_all() -> u64 {
    loop {
        let ready = sealed::get().heap.is_ready;
        each_arena(&ready, &|_, arena| arena.lock.acquire());
        let mask = crate::lock::enter();
        if ready == sealed::get().heap.is_ready {
            return mask;
        }
        each_arena(&ready, &|_, arena| arena.lock.release());
        crate::lock::leave(mask);
    }
}

/// Undoes [`lock_all`].
pub fn unlock_all(mask: u64) {
    each_arena(&sealed::get().heap.is_ready, &|_, arena| arena.lock.release());
    crate::lock::leave(mask);
}

/// In the child of a `fork`, abandons the other threads' caches, which may be half changed.
pub fn after_fork() {
    each_arena(&sealed::get().heap.is_ready, &|partition, arena| {
        let own = own_cache(partition).map_or(null_mut(), core::ptr::from_mut);
        arena.caches.iter().filter(|slot| slot.get() != own).for_each(|slot| slot.set(null_mut()));
    });
}

#[inline(never)]
fn each_arena(chosen: &ByPartition<bool>, work: &dyn Fn(PartitionId, &Arena)) {
    for partition in sealed::get().partition_ids().filter(|&id| chosen[id]) {
        super::inside(partition, || existing(partition).map(|arena| work(partition, arena)));
    }
}
