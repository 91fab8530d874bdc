//! One partition's heap. Its state, its lock and its map all lie inside the partition.
//!
//! Small blocks are chunks of [spans](super::spans), and reach threads through their
//! [caches](super::cache). A large block is a [run](super::runs) of its own. Whatever is free holds
//! only zeros, so a new block needs no clearing. Everything here needs write rights to the partition.

use core::cell::UnsafeCell;
use core::ops::Range;
use core::ptr::null_mut;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use polytope_abi::module::Backend;
use polytope_abi::rights::PartitionId;

use super::block::Scrubbing;
use super::cache::Cache;
use super::classes::TAG_SIZE;
use super::runs::{Entry, UNIT, Use};
use super::spans::Spans;
use super::{block, cache, classes, runs};
use crate::backend;
use crate::backend::{memory, pool};
use crate::base::list::ByPartition;
use crate::base::lock::Lock;
use crate::base::sealed::{Word, Writer};
use crate::base::sys::{HUGE_PAGE, PAGE};
use crate::base::{Pointer, cpu, line, local, sealed_statics, sys};
use crate::model::regions::{HOME_SIZE, Kind};
use crate::model::{partitions, regions};

const MAX_SIZE: usize = HOME_SIZE / 4;
const FIRST_MAPPING: usize = 128 << 10;
/// Threads beyond this many take the lock for every call.
const CACHES: usize = 256;
const CALLERS: usize = 512;

/// Unit 0 of a heap. All zeros are an empty one.
struct Arena {
    /// The numbers of some pages whose code is known to allocate here, each in its own place.
    callers: [AtomicUsize; CALLERS],
    caches: [AtomicPtr<Cache>; CACHES],
    lock: Lock,
    /// The thread pointer of the thread that holds the lock across a `fork`, or 0.
    forker: AtomicUsize,
    spans: UnsafeCell<Spans>,
}

const _: () = assert!(
    size_of::<Arena>() <= UNIT && MAX_SIZE / UNIT * size_of::<Entry>() <= regions::HEAP_START
);

sealed_statics! {
    /// How many bytes of each heap are mapped.
    static MAPPED: ByPartition<Word<usize>> = ByPartition([const { Word::new(0) }; _]);
}

#[inline(always)]
fn base(partition: PartitionId) -> usize {
    regions::home(partition) + regions::HEAP_START
}

/// The partition whose heap holds `block`.
#[inline(always)]
pub fn owner(block: Pointer) -> Option<PartitionId> {
    let (partition, offset) = regions::in_home(block as usize)?;
    (offset.wrapping_sub(regions::HEAP_START) < MAPPED[partition].get()).then_some(partition)
}

/// Maps at least this many units, and a quarter more where it can, since each step updates the
/// sealed tables. Memory `is_dense` if it is for small blocks. A large one may stay mostly untouched.
fn grow(partition: PartitionId, units: u32, is_dense: bool) -> Option<u32> {
    let (writer, base, mapped) = (Writer::new(), base(partition), MAPPED[partition].get());
    let needed = Some(units as usize * UNIT).filter(|&it| it <= MAX_SIZE)?;
    if needed <= mapped {
        return Some((mapped / UNIT) as u32);
    }
    // Huge pages save address translation, and a crossing on the pages backend takes time for each
    // page, large or small. From these sizes on that outweighs the last one's unused part.
    let huge_from = if backend::chosen() == Backend::Pages { 1 << 20 } else { 8 << 20 };
    let is_huge = is_dense && mapped >= huge_from && !partitions::get(partition).is_locked;
    let roomy = needed.max(mapped + mapped / 4).clamp(FIRST_MAPPING, MAX_SIZE);
    let roomy = roomy.next_multiple_of(if is_huge { HUGE_PAGE } else { UNIT });
    let map_start = |size: usize| (base - size / UNIT * size_of::<Entry>()) & !(PAGE - 1);
    let size = [roomy, needed].into_iter().find(|&size| {
        let missing = (map_start(size)..map_start(mapped))
            .step_by(PAGE)
            .take_while(|&page| regions::find(page).is_none());
        let missing = map_start(size)..missing.last().map_or(0, |last| last + PAGE);
        (missing.is_empty() || memory::map(missing, partition, Kind::Heap))
            && memory::map(base + mapped..base + size, partition, Kind::Heap)
    })?;
    MAPPED[partition].set(&writer, size);
    if is_huge {
        const MADV_COLLAPSE: i32 = 25;
        let start = if mapped < HUGE_PAGE { 0 } else { mapped };
        sys::advise(&(base + start..base + size), libc::MADV_HUGEPAGE);
        _ = start == 0 && sys::advise(&(base..base + HUGE_PAGE), MADV_COLLAPSE);
    }
    Some((size / UNIT) as u32)
}

/// A heap that has memory.
#[derive(Clone, Copy)]
pub struct Heap(PartitionId);

/// A live block.
#[derive(Clone, Copy)]
enum Live {
    Small { class: usize },
    Large { run: u32, units: u32 },
}

fn units_for(size: usize) -> Option<u32> {
    u32::try_from(size.div_ceil(UNIT).max(1)).ok()
}

/// A block from the calling thread's cache, or null, if `caller` has allocated here before.
/// It calls nothing.
#[inline(always)]
pub fn take_cached(partition: PartitionId, size: usize, caller: usize) -> Pointer {
    let heap = Heap(partition);
    if size <= classes::LARGEST
        && let Some(cache) = heap.own_cache()
        && heap.arena().callers[caller / PAGE % CALLERS].load(Relaxed) == caller / PAGE
    {
        let class = classes::of(size);
        if let block @ 1.. = cache.take(class) {
            // SAFETY: the chunk is of this class.
            return unsafe { block::mark(block, classes::chunk(class)) };
        }
    }
    null_mut()
}

/// Scrubs a live block and keeps it in the calling thread's cache, if that is quick. It calls nothing.
///
/// # Safety
/// The partition's heap is readable, and `block` lies at `offset` in the partition's home. The caller gives it up.
#[inline(always)]
pub unsafe fn put_cached(partition: PartitionId, block: usize, offset: usize) -> bool {
    let offset = offset.wrapping_sub(regions::HEAP_START);
    if offset >= MAPPED[partition].get() || !offset.is_multiple_of(super::ALIGNMENT) {
        return false;
    }
    let Some(cache) = Heap(partition).own_cache() else { return false };
    // SAFETY: the block is mapped, so its entry is. No other thread changes a live block's class.
    unsafe {
        let class = usize::from((*runs::entry(block - offset, offset / UNIT)).class);
        let chunk = classes::chunk(class);
        let is_quick =
            cache.has_room(class) && chunk < block::SEARCH_FROM && block::is_marked(block, chunk);
        if is_quick {
            block::scrub_by_stores(block, chunk);
            cache.put(block, class);
        }
        is_quick
    }
}

impl Heap {
    /// The partition's heap, if it has one yet.
    pub fn existing(partition: PartitionId) -> Option<Self> {
        (MAPPED[partition].get() != 0).then_some(Self(partition))
    }

    /// The partition's heap, unless there is no memory for it.
    pub fn of(partition: PartitionId) -> Option<Self> {
        Self::existing(partition).or_else(|| {
            block::choose_scrubbing();
            grow(partition, 1, true).map(|_| Self(partition))
        })
    }

    #[inline(always)]
    fn arena(self) -> &'static Arena {
        // SAFETY: the first unit is mapped for good, and started as zeros.
        unsafe { &*(base(self.0) as *const Arena) }
    }

    fn lock(self) -> &'static Lock {
        &self.arena().lock
    }

    /// Takes its lock, for a `fork`.
    pub fn hold(self) {
        self.lock().acquire();
        self.arena().forker.store(cpu::thread_pointer(), Relaxed);
    }

    /// Undoes [`Self::hold`], if the calling thread did that.
    pub fn let_go(self) {
        if self.arena().forker.compare_exchange(cpu::thread_pointer(), 0, Relaxed, Relaxed).is_ok()
        {
            self.lock().release();
        }
    }

    #[inline]
    fn locked<R>(self, work: impl FnOnce(&mut Spans, runs::Grow) -> R) -> R {
        self.lock().acquire();
        // SAFETY: the lock is held.
        let spans = unsafe { &mut *self.arena().spans.get() };
        spans.runs.base = base(self.0);
        let result = work(spans, &|units, is_dense| grow(self.0, units, is_dense));
        self.lock().release();
        result
    }

    /// Lets the code around `caller` take the quick path.
    pub fn admit(self, caller: usize) {
        self.arena().callers[caller / PAGE % CALLERS].store(caller / PAGE, Relaxed);
    }

    /// Whether it may.
    pub fn admits(self, caller: usize) -> bool {
        self.arena().callers[caller / PAGE % CALLERS].load(Relaxed) == caller / PAGE
    }

    /// Undoes [`Self::admit`] for all code.
    pub fn forget_callers(self) {
        self.arena().callers.iter().for_each(|page| page.store(0, Relaxed));
    }

    /// The calling thread's cache, if it has one. A thread has no number before there is a heap.
    #[inline(always)]
    fn own_cache(self) -> Option<&'static mut Cache> {
        let number = usize::from(local::get().caches[self.0].get());
        if number == 0 {
            return None;
        }
        let cache = self.arena().caches[number].load(Relaxed);
        // SAFETY: a false number can only fault. Caches are never freed, and only the owner goes
        // beyond reading that field.
        unsafe {
            (!cache.is_null() && (*cache).owner == cpu::thread_pointer()).then(|| &mut *cache)
        }
    }

    /// Gives the calling thread a cache, if one is left.
    #[cold]
    fn claim_cache(self) -> Option<&'static mut Cache> {
        let number = self.locked(|spans, grow| {
            self.arena().caches.iter().skip(1).position(|slot| {
                // SAFETY: a new chunk is zeros, and owners change only under the lock.
                unsafe {
                    if slot.load(Relaxed).is_null() {
                        spans.take(classes::of(size_of::<Cache>()), 1, grow, |chunk| {
                            (*(chunk as *mut Cache)).initialise();
                            slot.store(chunk as *mut Cache, Relaxed);
                        });
                        spans.taken -=
                            spans.taken.min(classes::chunk(classes::of(size_of::<Cache>())));
                    }
                    let cache = slot.load(Relaxed);
                    let is_free =
                        !cache.is_null() && [0, cpu::thread_pointer()].contains(&(*cache).owner);
                    if is_free {
                        (*cache).owner = cpu::thread_pointer();
                    }
                    is_free
                }
            })
        })?;
        local::get().caches[self.0].set(number as u8 + 1);
        if !local::get().has_caches.replace(true) {
            pool::watch();
        }
        self.own_cache()
    }

    /// A new block of zeros, or null.
    #[inline(never)]
    pub fn allocate(self, size: usize, alignment: usize) -> Pointer {
        let class = match alignment {
            ..=super::ALIGNMENT => (size <= classes::LARGEST).then(|| classes::of(size)),
            _ => classes::of_aligned(size, alignment),
        };
        let Some(class) = class else {
            let block = self.locked(|Spans { runs, .. }, grow| {
                let run = runs.take(units_for(size)?, alignment.max(UNIT), false, grow)?;
                runs.at(run).state = Use::Block;
                Some(runs.address(run))
            });
            return block.unwrap_or(0) as Pointer;
        };
        let mut block = 0;
        match self.own_cache().or_else(|| self.claim_cache()) {
            Some(cache) => {
                block = cache.take(class);
                if block == 0 {
                    let count = (cache::limit(class) / 8).max(1);
                    self.locked(|spans, grow| {
                        // SAFETY: the chunks are zeros, and the stock is empty.
                        spans.take(class, count, grow, |chunk| unsafe { cache.put(chunk, class) })
                    });
                    block = cache.take(class);
                }
            }
            None => self.locked(|spans, grow| spans.take(class, 1, grow, |chunk| block = chunk)),
        }
        // SAFETY: the chunk is of this class.
        if block == 0 { null_mut() } else { unsafe { block::mark(block, classes::chunk(class)) } }
    }

    /// Ends the process unless `block`, which lies in this heap, is live.
    fn check(self, block: Pointer) -> Live {
        let (block, offset) = (block as usize, block as usize - base(self.0));
        // SAFETY: the entry is mapped, and so is a tag that is checked to lie in the heap.
        unsafe {
            let entry = runs::entry(base(self.0), offset / UNIT);
            let (class, chunk) =
                (usize::from((*entry).class), classes::chunk((*entry).class.into()));
            let fits =
                offset.is_multiple_of(super::ALIGNMENT) && offset + chunk <= MAPPED[self.0].get();
            if class != 0 && fits && block::is_marked(block, chunk) {
                return Live::Small { class };
            } else if class == 0 && offset.is_multiple_of(UNIT) && (*entry).state == Use::Block {
                return Live::Large { run: (offset / UNIT) as u32, units: (*entry).units };
            }
        }
        line::fatal("double free, invalid pointer or overflow in a partition's heap")
    }

    /// The bytes of a block that the program may use.
    pub fn usable(self, block: Pointer) -> usize {
        match self.check(block) {
            Live::Small { class } => classes::chunk(class) - TAG_SIZE,
            Live::Large { units, .. } => units as usize * UNIT,
        }
    }

    /// Scrubs and frees a block.
    #[inline(never)]
    pub fn release(self, block: Pointer, scrubbing: Scrubbing) {
        let class = match self.check(block) {
            Live::Small { class } => class,
            Live::Large { run, units } => return self.release_units(run..run + units),
        };
        // SAFETY: the block is live, and the caller gives it up.
        unsafe {
            block::scrub(block as usize, classes::chunk(class), scrubbing);
            let Some(cache) = self.own_cache().or_else(|| self.claim_cache()) else {
                return self.locked(|spans, _| spans.give(block as usize));
            };
            if !cache.has_room(class) {
                self.locked(|spans, _| return_chunks(cache, class, cache::limit(class) / 2, spans));
            }
            cache.put(block as usize, class);
        }
    }

    /// Scrubs and frees a large block, or its end. Pages that go back to the kernel need no scrubbing.
    fn release_units(self, units: Range<u32>) {
        let [start, end] = [units.start, units.end].map(|unit| base(self.0) + unit as usize * UNIT);
        let keeps = self.locked(|Spans { runs, .. }, _| {
            runs.at(units.start).state = Use::Taken;
            runs.would_keep(units.end - units.start)
        });
        // SAFETY: the caller gives up the units.
        let is_discarded = !keeps && unsafe { sys::discard(start..end) };
        if !is_discarded {
            // SAFETY: as above.
            unsafe { sys::erase_used(start, end - start) };
        }
        self.locked(|spans, _| spans.runs.give(units, keeps));
    }

    /// Resizes a block, or returns null and leaves it. The size is not 0.
    pub fn resize(self, block: Pointer, size: usize) -> Pointer {
        /// A large block moves in pieces of this size, so that it is never resident twice.
        const PIECE: usize = 4 << 20;
        let usable = self.usable(block);
        if (usable / 2..=usable).contains(&size) {
            return block;
        }
        if let (Live::Large { run, units }, Some(wanted), true) =
            (self.check(block), units_for(size), size > classes::LARGEST)
        {
            if wanted < units {
                self.locked(|spans, _| spans.runs.shorten(run, wanted));
                self.release_units(run + wanted..run + units);
            }
            if wanted <= units || self.locked(|spans, grow| spans.runs.lengthen(run, wanted, grow))
            {
                return block;
            }
        }
        // Spare room keeps a block that grows in small steps from being copied at each one.
        let roomy = if size > usable { size.max(usable + usable / 4) } else { size };
        let mut blocks =
            [roomy, size].into_iter().map(|size| self.allocate(size, super::ALIGNMENT));
        let Some(moved) = blocks.find(|moved| !moved.is_null()) else { return null_mut() };
        let length = usable.min(size);
        for done in (0..length).step_by(PIECE) {
            // SAFETY: both blocks are live, distinct and at least this long.
            unsafe {
                let (from, count) = (block.byte_add(done), PIECE.min(length - done));
                from.copy_to_nonoverlapping(moved.byte_add(done), count);
                _ = count == PIECE
                    && length > 8 * PIECE
                    && sys::discard(from as usize..from as usize + PIECE);
            }
        }
        self.release(block, Scrubbing::Whole);
        moved
    }

    /// Returns the chunks in the calling thread's cache and, if `for_good`, the cache too.
    pub fn empty_cache(self, for_good: bool) {
        let Some(cache) = self.own_cache() else { return };
        self.locked(|spans, _| {
            (1..classes::COUNT).for_each(|class| return_chunks(cache, class, usize::MAX, spans));
            if for_good {
                cache.owner = 0;
            }
        });
    }

    /// In the child of a `fork`, abandons the other threads' caches, which may be half changed.
    pub fn after_fork(self) {
        let own = self.own_cache().map_or(null_mut(), core::ptr::from_mut);
        let others = self.arena().caches.iter().filter(|slot| slot.load(Relaxed) != own);
        others.for_each(|slot| slot.store(null_mut(), Relaxed));
    }

    /// Gives free pages back to the kernel, and returns whether there were any.
    pub fn trim(self) -> bool {
        self.empty_cache(false);
        self.locked(|spans, _| spans.runs.trim())
    }

    /// The bytes that the heap holds, those of them in live blocks, and those that a trim would free.
    pub fn usage(self) -> [usize; 3] {
        self.locked(|spans, _| {
            let caches = self.arena().caches.iter().map(|slot| slot.load(Relaxed));
            // SAFETY: caches are initialised before they are listed.
            let cached: usize =
                caches.filter(|it| !it.is_null()).map(|it| unsafe { Cache::size(it) }).sum();
            let [live, dirty] =
                [spans.runs.live, spans.runs.dirty].map(|units| units as usize * UNIT);
            [live + dirty, live - spans.size + spans.taken.saturating_sub(cached), dirty]
        })
    }
}

fn return_chunks(cache: &mut Cache, class: usize, count: usize, spans: &mut Spans) {
    let chunks = (0..count).map(|_| cache.take(class)).take_while(|&chunk| chunk != 0);
    // SAFETY: the cache gives up its scrubbed chunks.
    chunks.for_each(|chunk| unsafe { spans.give(chunk) });
}
