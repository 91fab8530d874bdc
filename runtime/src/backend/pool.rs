//! What a thread holds until it ends.

use core::cell::UnsafeCell;
use core::ptr::null_mut;

use crate::base::lock::Exclusive;
use crate::base::sealed::Word;
use crate::base::{line, sealed_statics, sys};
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

/// Per-thread objects that are valid when zeroed, and are reused instead of unmapped.
pub struct Pool<T>(UnsafeCell<*mut Pooled<T>>);

#[repr(C)]
struct Pooled<T> {
    item: T,
    next: *mut Pooled<T>,
}

// SAFETY: the list is only touched under the process lock.
unsafe impl<T> Sync for Pool<T> {}

impl<T> Pool<T> {
    /// An empty pool.
    pub const fn new() -> Self {
        Self(UnsafeCell::new(null_mut()))
    }

    /// An object for the calling thread, whose end must now be watched for.
    pub fn take(&self) -> *mut T {
        self.take_if(&|_| true)
    }

    /// The same, but an old object only if it `fits`.
    #[cold]
    pub fn take_if(&self, fits: &dyn Fn(&T) -> bool) -> *mut T {
        let _exclusive = Exclusive::acquire();
        watch();
        // SAFETY: the lock is held, and pooled objects stay mapped.
        unsafe {
            let mut link = self.0.get();
            while !(*link).is_null() && !fits(&(**link).item) {
                link = &raw mut (**link).next;
            }
            if (*link).is_null() {
                let fresh = sys::map(size_of::<Pooled<T>>());
                return fresh.unwrap_or_else(|| line::fatal("out of memory in a gate")) as *mut T;
            }
            link.replace((**link).next).cast()
        }
    }

    /// Returns an object that [`Self::take`] gave out.
    pub fn give(&self, item: *mut T) {
        let _exclusive = Exclusive::acquire();
        let pooled = item.cast::<Pooled<T>>();
        // SAFETY: the lock is held, and `take` allocated room for the link.
        unsafe { (*pooled).next = self.0.get().replace(pooled) };
    }
}
