//! Writes to a loaded object, whatever the protection of its pages.

use core::ops::Range;

use libc::{PF_R, PF_W, PF_X, PROT_EXEC, PROT_READ, PROT_WRITE};

use crate::base::line::Line;
use crate::base::list::List;
use crate::base::sys;
use crate::objects::object::Object;

/// Keeps the segments that it has written to writable until it is dropped.
pub struct Patcher<'a> {
    object: &'a Object,
    opened: List<Opened, 16>,
}

#[derive(Clone, Copy)]
struct Opened {
    start: usize,
    end: usize,
    /// The protection to restore; none for pages that were writable.
    protection: Option<i32>,
    /// Where the writes go: the pages themselves, or a copy of code that may not be writable.
    target: usize,
    /// From the first byte that was written to the last.
    written: (usize, usize),
}

impl<'a> Patcher<'a> {
    /// A patcher for pages of an object that belong to no partition.
    pub fn new(object: &'a Object) -> Self {
        Self { object, opened: List::new() }
    }

    /// Stores `value` at `place`. In code it may show only once the patcher is dropped.
    ///
    /// # Safety
    /// `place` is in the object, and no other thread runs code in its segment.
    pub unsafe fn write<T>(&mut self, place: usize, value: T) {
        let target = self.target(place, size_of::<T>());
        // SAFETY: the caller's contract, and the page is now writable.
        unsafe { (target as *mut T).write_unaligned(value) };
    }

    fn target(&mut self, place: usize, size: usize) -> usize {
        let known = self.opened.iter().position(|it| (it.start..it.end).contains(&place));
        let index = known.unwrap_or_else(|| self.open(place));
        let opened = &mut self.opened[index];
        opened.written = (opened.written.0.min(place), opened.written.1.max(place + size));
        opened.target + (place - opened.start)
    }

    fn open(&mut self, place: usize) -> usize {
        let relro = self.object.relro();
        let Some((segment, flags)) = self.object.segment_at(place) else { self.refuse() };
        let allows = |flag, protection| if flags & flag != 0 { protection } else { 0 };
        let whole = sys::pages(&segment);
        let (Range { start, end }, protection) = match flags & PF_W {
            _ if relro.contains(&place) => (relro, Some(PROT_READ)),
            0 => (whole, Some(allows(PF_R, PROT_READ) | allows(PF_X, PROT_EXEC))),
            _ if place < relro.start => (whole.start..whole.end.min(relro.start), None),
            _ => (whole.start.max(relro.end)..whole.end, None),
        };
        let mut target = start;
        if protection.is_some_and(|it| !sys::protect(start, end - start, it | PROT_WRITE)) {
            let copy = sys::map(end - start).filter(|_| flags & PF_X != 0);
            target = copy.unwrap_or_else(|| self.refuse());
            // SAFETY: both ranges are mapped, and the copy is fresh.
            unsafe {
                (target as *mut u8).copy_from_nonoverlapping(start as *const u8, end - start)
            };
        }
        let opened = Opened { start, end, protection, target, written: (place, place) };
        self.opened.push(opened, "segments in a library")
    }

    fn refuse(&self) -> ! {
        let mut line = Line::new();
        line.text("cannot patch ").text(self.object.name());
        line.text(
            " in memory: the system must allow writable code, or executable memfd_create files",
        );
        line.refuse()
    }
}

impl Drop for Patcher<'_> {
    fn drop(&mut self) {
        for &Opened { start, end, protection, target, written } in self.opened.iter() {
            let changed = sys::pages(&(written.0..written.1));
            let is_done = match protection {
                None => true,
                Some(protection) if target == start => sys::protect(start, end - start, protection),
                // SAFETY: the copy differs only by the callers' writes, and is not used again.
                Some(_) => unsafe {
                    let is_mapped = sys::map_code(&changed, target + (changed.start - start));
                    sys::unmap(target, end - start);
                    is_mapped
                },
            };
            if !is_done {
                self.refuse();
            }
        }
    }
}
