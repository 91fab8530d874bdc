//! Finds copies on a thread's stack, and the function under which they appeared.

use std::ffi::c_int;
use std::ops::Range;

use crate::records::{Kind, Memory};
use crate::sys;
use crate::tracker::Tracker;

/// How far below its lowest known stack pointer a thread is searched at each step. A scan at rest
/// covers the whole stack.
const DEPTH: usize = 16 << 10;

unsafe extern "C" {
    static __libc_stack_end: usize;
    fn pthread_self() -> usize;
    fn pthread_getattr_np(thread: usize, attributes: &mut [usize; 8]) -> c_int;
    fn pthread_attr_getstack(attributes: &[usize; 8], start: &mut usize, size: &mut usize)
    -> c_int;
    fn pthread_attr_destroy(attributes: &mut [usize; 8]) -> c_int;
    fn getrlimit(resource: c_int, limits: &mut [usize; 2]) -> c_int;
}

fn bounds(pointer: usize) -> Range<usize> {
    let (mut attributes, mut start, mut size, mut limits) = ([0; 8], 0, 0, [0; 2]);
    // SAFETY: each call gets room for its result.
    unsafe {
        // For the first thread libc would read /proc, which need not be there.
        getrlimit(3, &mut limits);
        let first = __libc_stack_end - limits[0].min(64 << 20) / 8 * 7..__libc_stack_end;
        if first.contains(&pointer) || sys::call(sys::GETTID, []) == sys::call(sys::GETPID, []) {
            return first;
        }
        if pthread_getattr_np(pthread_self(), &mut attributes) != 0 {
            return 0..1;
        }
        pthread_attr_getstack(&attributes, &mut start, &mut size);
        pthread_attr_destroy(&mut attributes);
    }
    start..start + size
}

impl Tracker {
    /// Records the copies that have appeared on the thread's stack since it was last searched.
    pub fn search_stack(&mut self, is_due: bool) {
        if self.setup.matcher.is_empty() {
            return;
        }
        self.find_stack();
        let begun = self.stack_budget.begin();
        if !self.thread.stack.contains(&self.slot) || begun.is_none() && !is_due {
            return;
        }
        self.thread.lowest = self.thread.lowest.min(self.slot);
        let range =
            (self.thread.lowest - DEPTH).max(self.thread.stack.start)..self.thread.stack.end;
        let runs = self.search(range.clone());
        let is_gone =
            |start: &usize, end| !runs.iter().any(|it| it.0.start < end && *start < it.0.end);
        let gone = self.marks.range(range).filter(|(start, mark)| is_gone(start, mark.end));
        for start in Vec::from_iter(gone.map(|it| *it.0)) {
            self.marks.remove(&start);
        }
        for (run, secret) in runs {
            self.sight(run, secret, 0, None);
        }
        self.thread.searched_at = self.chain();
        begun.into_iter().for_each(|begun| self.stack_budget.end(begun));
    }

    fn find_stack(&mut self) {
        // libc allocates under the lock that asking for a thread's stack takes.
        if self.thread.stack.is_empty() && !self.is_in_libc() {
            self.thread.stack = bounds(self.slot);
            self.thread.lowest = self.thread.stack.end;
        }
    }

    fn is_in_libc(&mut self) -> bool {
        let chain = self.chain();
        let names = self.chains.get(chain).frames.iter();
        let mut names = names.filter_map(|it| sys::object_at(it.address, sys::Object::name));
        names
            .find(|name| !name.starts_with(b"libpolytope"))
            .is_some_and(|it| it.starts_with(b"libc."))
    }

    /// The function that answers for `address`, if that is on the thread's stack.
    ///
    /// What the current call wrote belongs to the frame that holds it. Anything else was put there
    /// since the last search, and so under the innermost call that has lasted from then to now.
    pub fn on_stack(&mut self, address: usize, is_fresh: bool) -> Option<Memory> {
        self.find_stack();
        if !self.thread.stack.contains(&address) {
            return None;
        }
        let chain = self.chain();
        let (now, before) =
            (&self.chains.get(chain).frames, &self.chains.get(self.thread.searched_at).frames);
        let is_below = |slot: usize| slot < address || !self.thread.stack.contains(&slot);
        let owner = now.iter().take_while(|it| is_below(it.slot)).count().saturating_sub(1);
        let lasting = now.iter().rposition(|frame| !before.contains(frame)).unwrap_or(0);
        let (kind, depth) = match is_fresh || owner > lasting {
            true => (Kind::Frame, owner),
            false => (Kind::Stack, lasting),
        };
        Some((kind, self.chains.site_from(chain, depth, &mut self.records.texts)))
    }
}
