//! Containers that need no allocator.

use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut, Index, IndexMut};

use polytope_abi::rights::PartitionId;

use super::sys;
use crate::base::line::Line;

/// A value for each partition. It has room for any four bits, so indexing needs no check.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct ByPartition<T>(pub [T; 16]);

impl<T> Index<PartitionId> for ByPartition<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, id: PartitionId) -> &T {
        &self.0[id.index() % 16]
    }
}

impl<T> IndexMut<PartitionId> for ByPartition<T> {
    #[inline(always)]
    fn index_mut(&mut self, id: PartitionId) -> &mut T {
        &mut self.0[id.index() % 16]
    }
}

/// A vector of fixed capacity that is empty when zeroed.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct List<T: Copy, const N: usize> {
    length: usize,
    items: [MaybeUninit<T>; N],
}

impl<T: Copy, const N: usize> List<T, N> {
    /// An empty list.
    pub const fn new() -> Self {
        Self { length: 0, items: [MaybeUninit::uninit(); N] }
    }

    /// As many of `items` as fit.
    pub fn truncated(items: &[T]) -> Self {
        let mut list = Self::new();
        for &item in items {
            list.try_push(item);
        }
        list
    }

    /// Appends `item` and returns its index, unless the list is full.
    pub fn try_push(&mut self, item: T) -> Option<usize> {
        self.items.get_mut(self.length)?.write(item);
        self.length += 1;
        Some(self.length - 1)
    }

    /// Appends `item` and returns its index. A full list of `what` ends the process.
    pub fn push(&mut self, item: T, what: &str) -> usize {
        self.try_push(item).unwrap_or_else(|| overflow(what))
    }

    /// Removes the last item.
    pub fn pop(&mut self) {
        self.length = self.length.saturating_sub(1);
    }
}

/// Ends the process because there are too many of something.
#[cold]
pub fn overflow(what: &str) -> ! {
    Line::new().text("too many ").text(what).abort()
}

impl<T: Copy, const N: usize> Deref for List<T, N> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the first `length` items were written.
        unsafe { core::slice::from_raw_parts(self.items.as_ptr().cast(), self.length) }
    }
}

impl<T: Copy, const N: usize> DerefMut for List<T, N> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: the first `length` items were written.
        unsafe { core::slice::from_raw_parts_mut(self.items.as_mut_ptr().cast(), self.length) }
    }
}

/// A temporary array in pages of its own, since the runtime cannot use the program's heap.
pub struct Scratch<T>(*mut [T]);

impl<T> Scratch<T> {
    /// An array of `count` zeroed items.
    ///
    /// # Safety
    /// All zeros are a valid `T`.
    pub unsafe fn zeroed(count: usize) -> Self {
        let start = sys::map(count * size_of::<T>());
        let start = start.unwrap_or_else(|| Line::new().text("out of memory").refuse());
        Self(core::ptr::slice_from_raw_parts_mut(start as *mut T, count))
    }
}

impl<T> Deref for Scratch<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the pages are this array's until it is dropped.
        unsafe { &*self.0 }
    }
}

impl<T> DerefMut for Scratch<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: the pages are this array's until it is dropped.
        unsafe { &mut *self.0 }
    }
}

impl<T> Drop for Scratch<T> {
    fn drop(&mut self) {
        // SAFETY: no borrow of the array is left.
        unsafe { sys::unmap(self.0.addr(), self.0.len() * size_of::<T>()) };
    }
}
