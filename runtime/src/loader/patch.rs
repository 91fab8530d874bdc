//! Writes to a loaded object, whatever the protection of its pages.

use core::ops::Range;

use libc::{PF_R, PF_W, PF_X, PROT_EXEC, PROT_READ, PROT_WRITE};

use super::Object;
use crate::line::Line;
use crate::sealed::List;
use crate::sys::{self, PAGE};

/// Keeps the segments that it has written to writable until it is dropped.
pub struct Patcher<'a> {
    object: &'a Object,
    /// (start, end, protection to restore); no protection for pages that were writable.
    opened: List<(usize, usize, Option<i32>), 16>,
}

/// The whole pages around a range.
pub fn pages(range: &Range<usize>) -> Range<usize> {
    range.start & !(PAGE - 1)..range.end.next_multiple_of(PAGE)
}

impl<'a> Patcher<'a> {
    /// A patcher for an object none of whose pages belong to a partition yet.
    pub fn new(object: &'a Object) -> Self {
        Self { object, opened: List::new() }
    }

    /// Stores `value` at `place`.
    ///
    /// # Safety
    /// `place` is in the object, and no other thread runs code in its segment.
    pub unsafe fn write<T>(&mut self, place: usize, value: T) {
        if !self.opened.iter().any(|&(start, end, _)| (start..end).contains(&place)) {
            self.open(place);
        }
        // SAFETY: the caller's contract, and the page is now writable.
        unsafe { (place as *mut T).write_unaligned(value) };
    }

    fn open(&mut self, place: usize) {
        let relro = self.object.relro();
        let Some((segment, flags)) = self.object.segment_at(place) else { self.refuse() };
        let allows = |flag, protection| if flags & flag != 0 { protection } else { 0 };
        let whole = pages(&segment);
        let (range, protection) = match flags & PF_W {
            _ if relro.contains(&place) => (relro, Some(PROT_READ)),
            0 => (whole, Some(allows(PF_R, PROT_READ) | allows(PF_X, PROT_EXEC))),
            _ if place < relro.start => (whole.start..whole.end.min(relro.start), None),
            _ => (whole.start.max(relro.end)..whole.end, None),
        };
        if let Some(protection) = protection {
            self.protect(&range, protection | PROT_WRITE);
        }
        self.opened.push((range.start, range.end, protection), "segments in a library");
    }

    fn protect(&self, range: &Range<usize>, protection: i32) {
        if !sys::protect(range.start, range.len(), protection) {
            self.refuse();
        }
    }

    fn refuse(&self) -> ! {
        let mut line = Line::new();
        line.text("cannot patch ").text(self.object.name());
        line.text(" in memory: the system must allow this process to make its code writable")
            .refuse()
    }
}

impl Drop for Patcher<'_> {
    fn drop(&mut self) {
        for &(start, end, protection) in self.opened.iter() {
            if let Some(protection) = protection {
                self.protect(&(start..end), protection);
            }
        }
    }
}
