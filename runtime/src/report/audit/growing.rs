//! An array that takes addresses only as it grows, since a program may lower `RLIMIT_AS`.

use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use crate::base::sys;
use crate::base::sys::PAGE;

/// Items that start as zeros.
pub struct Growing<T> {
    start: NonNull<T>,
    bytes: usize,
}

impl<T: Copy> Growing<T> {
    /// An empty array.
    ///
    /// # Safety
    /// All zeros are a valid `T`.
    pub const unsafe fn new() -> Self {
        Self { start: NonNull::dangling(), bytes: 0 }
    }

    /// Makes room for at least `count` items, if there is memory.
    pub fn reserve(&mut self, count: usize) -> Option<()> {
        let needed = count * size_of::<T>();
        if needed > self.bytes {
            let bytes = (needed + needed / 4).next_multiple_of(PAGE);
            let moving =
                [self.start.addr().get(), self.bytes, bytes, libc::MREMAP_MAYMOVE as usize];
            let start = match self.bytes {
                0 => sys::map_with(bytes, libc::MAP_NORESERVE)?,
                // SAFETY: the pages are this array's, and no borrow of it is left.
                _ => usize::try_from(unsafe { sys::call(libc::SYS_mremap, moving) }).ok()?,
            };
            (self.start, self.bytes) = (NonNull::new(start as *mut T)?, bytes);
        }
        Some(())
    }
}

impl<T> Deref for Growing<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the pages are this array's, and zeros are valid items.
        unsafe { core::slice::from_raw_parts(self.start.as_ptr(), self.bytes / size_of::<T>()) }
    }
}

impl<T> DerefMut for Growing<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as above.
        unsafe { core::slice::from_raw_parts_mut(self.start.as_ptr(), self.bytes / size_of::<T>()) }
    }
}
