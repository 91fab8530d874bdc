//! What a thread holds until it ends.
//!
//! These objects are open memory, and so are the words that lead to them. So they lie in an arena
//! of their own and are known by 32-bit offsets: no forged value leads into a partition.

use core::marker::PhantomData;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use crate::base::lock::Exclusive;
use crate::base::sealed::Word;
use crate::base::sys::PAGE;
use crate::base::{line, sealed_statics, sys};
use crate::model::regions;
use crate::objects::next::next;

sealed_statics! {
    /// The `pthread` key whose destructor cleans up after a thread, from 1.
    pub static THREAD_KEY: Word<libc::pthread_key_t> = Word::new(0);
}

/// Has the key's destructor called when the calling thread ends.
pub fn watch() {
    if let Some(key) = THREAD_KEY.get().checked_sub(1) {
        // SAFETY: the key exists, and the value is never followed.
        unsafe { next!(pthread_setspecific)(key, core::ptr::dangling_mut()) };
    }
}

/// The object at an offset in the arena.
pub fn at<T>(offset: u32) -> *mut T {
    (regions::ARENA.get() + offset as usize) as *mut T
}

/// The offset of fresh pages of zeros, which is not 0. They are never unmapped.
pub fn allocate(size: usize) -> u32 {
    static USED: AtomicU32 = AtomicU32::new(0);
    let size = size.next_multiple_of(PAGE);
    let offset = USED.fetch_add(size as u32, Relaxed).wrapping_add(PAGE as u32);
    if !sys::map_at(at::<u8>(offset) as usize, size, sys::READ_WRITE) {
        line::fatal("out of memory in a gate");
    }
    offset
}

/// Objects that are valid when zeroed, and are reused instead of unmapped.
pub struct Pool<T> {
    first: AtomicU32,
    items: PhantomData<fn() -> T>,
}

#[repr(C)]
struct Pooled<T> {
    item: T,
    next: u32,
}

impl<T> Pool<T> {
    /// An empty pool.
    pub const fn new() -> Self {
        Self { first: AtomicU32::new(0), items: PhantomData }
    }

    /// The offset of an object that nobody else has.
    #[cold]
    pub fn take(&self) -> u32 {
        let _exclusive = Exclusive::acquire();
        match self.first.load(Relaxed) {
            0 => allocate(size_of::<Pooled<T>>()),
            first => {
                // SAFETY: the lock is held, and pooled objects stay mapped.
                self.first.store(unsafe { (*at::<Pooled<T>>(first)).next }, Relaxed);
                first
            }
        }
    }

    /// Returns an object that [`Self::take`] gave out.
    pub fn give(&self, offset: u32) {
        let _exclusive = Exclusive::acquire();
        // SAFETY: the lock is held, and `take` allocated room for the link.
        unsafe { (*at::<Pooled<T>>(offset)).next = self.first.swap(offset, Relaxed) };
    }
}
