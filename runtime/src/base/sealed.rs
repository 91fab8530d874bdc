//! Memory that is read-only to the program. Each subsystem keeps its own statics here.
//!
//! They are cells: a reader gets a copy and takes no lock, and a write needs a [`Writer`]. So no
//! reference ever sees a change, and updates may nest.
//!
//! With one thread, the pages are writable for as long as a writer lives. With more they never
//! are: a write prepares a new page aside, and moves it over the old one.

use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, SeqCst};

use super::{line, list, sys};
use crate::base::lock::Exclusive;

/// Whether start-up is over, and whether a second thread was started.
#[unsafe(link_section = ".bss.sealed.small")]
static IS_SEALED: Word<bool> = Word::new(false);
#[unsafe(link_section = ".bss.sealed.small")]
static HAS_THREADS: Word<bool> = Word::new(false);
/// Odd while an entry of a [`Table`] changes in place.
static VERSION: AtomicUsize = AtomicUsize::new(0);

/// Holds the process lock, and allows writes.
pub struct Writer {
    /// Whether it made the pages writable.
    has_opened: bool,
    _exclusive: Exclusive,
}

impl Writer {
    /// Waits for other threads' writers.
    #[inline(never)]
    pub fn new() -> Self {
        let exclusive = Exclusive::acquire();
        let has_opened = IS_SEALED.get() && !HAS_THREADS.get() && sys::is_single_threaded();
        if has_opened {
            unseal();
        }
        Self { has_opened, _exclusive: exclusive }
    }

    /// Has `change` write to `size` sealed bytes, or to the copy that replaces them.
    #[inline(never)]
    fn write(&self, place: usize, size: usize, change: &dyn Fn(usize)) {
        if !IS_SEALED.get() {
            return change(place);
        }
        let pages = sys::pages(&(place..place + size));
        // Without room for the copy, a short window is better than ending the process.
        if replace(&pages, place - pages.start, size, change).is_none() {
            unseal();
            change(place);
            seal();
        }
    }
}

impl Drop for Writer {
    #[inline(never)]
    fn drop(&mut self) {
        if self.has_opened {
            seal();
        }
    }
}

/// The copy is open memory until it is protected, so it is checked after that.
fn replace(pages: &Range<usize>, offset: usize, size: usize, change: &dyn Fn(usize)) -> Option<()> {
    let length = pages.len();
    let [new, wanted] = sys::map(2 * length).map(|start| [start, start + length])?;
    // SAFETY: all three ranges are mapped and this long, and the first two are fresh.
    unsafe {
        let bytes = |start: usize| core::slice::from_raw_parts(start as *const u8, length);
        (new as *mut u8).copy_from_nonoverlapping(pages.start as *const u8, length);
        change(new + offset);
        let is_still = sys::protect(new, length, libc::PROT_READ);
        change(wanted + offset);
        let parts = [
            (0..offset, pages.start),
            (offset..offset + size, wanted),
            (offset + size..length, pages.start),
        ];
        if !parts.into_iter().all(|(part, source)| bytes(new)[part.clone()] == bytes(source)[part])
        {
            line::fatal("the runtime's tables were overwritten during an update");
        }
        let flags = (libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED) as usize;
        let is_moved =
            is_still && sys::call(libc::SYS_mremap, [new, length, length, flags, pages.start]) >= 0;
        if !is_moved {
            sys::unmap(new, length);
        }
        sys::unmap(wanted, length);
        is_moved.then_some(())
    }
}

/// Ends start-up. The calling thread must have no [`Writer`].
pub fn seal_once() {
    let _exclusive = Exclusive::acquire();
    if !IS_SEALED.get() {
        seal();
    }
}

/// Records that a second thread is about to start. libc's own flag is open memory.
pub fn expect_threads() {
    if !HAS_THREADS.get() {
        HAS_THREADS.set(&Writer::new(), true);
    }
}

/// In the child of a `fork`, whose one thread may never start another.
pub fn after_fork() {
    if HAS_THREADS.get() {
        HAS_THREADS.set(&Writer::new(), false);
    }
}

fn unseal() {
    protect(sys::READ_WRITE);
    // SAFETY: the page is writable, and the caller holds the process lock.
    unsafe { IS_SEALED.0.get().write_volatile(false) };
}

fn seal() {
    // SAFETY: the page is still writable, and the caller holds the process lock.
    unsafe { IS_SEALED.0.get().write_volatile(true) };
    protect(libc::PROT_READ);
}

fn protect(protection: i32) {
    #[cfg(not(test))]
    {
        unsafe extern "C" {
            static polytope_sealed_start: u8;
            static polytope_sealed_end: u8;
        }
        let (start, end) =
            (&raw const polytope_sealed_start as usize, &raw const polytope_sealed_end as usize);
        if !sys::protect(start, end - start, protection) {
            line::fatal("cannot change the protection of the runtime's tables");
        }
    }
    _ = protection;
}

/// A sealed value. One that is wider than a register must not change while others may read it.
#[repr(transparent)]
pub struct Word<T>(UnsafeCell<T>);

// SAFETY: writers hold the process lock, and readers only take copies, in single loads.
unsafe impl<T: Copy> Sync for Word<T> {}

impl<T: Copy> Word<T> {
    /// A word that starts with this value, which must be all zeros.
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }

    /// Its value.
    #[inline(always)]
    pub fn get(&self) -> T {
        // SAFETY: the cell always holds a `T`. A wide volatile read would be made byte by byte.
        unsafe {
            if size_of::<T>() <= 8 { self.0.get().read_volatile() } else { self.0.get().read() }
        }
    }

    /// Changes its value.
    pub fn set(&self, writer: &Writer, value: T) {
        let bytes = MaybeUninit::new(value);
        let (from, size) = (bytes.as_ptr() as usize, size_of::<T>());
        // SAFETY: the writer passes a writable place for a `T`.
        writer
            .write(self.0.get() as usize, size, &|place| unsafe { sys::store(place, from, size) });
    }

    /// Sets words to all zeros, as they started.
    pub fn clear(words: &[Self], writer: &Writer) {
        let size = size_of_val(words);
        if size != 0 {
            // SAFETY: the writer passes that many writable bytes.
            writer
                .write(words.as_ptr() as usize, size, &|place| unsafe { sys::erase(place, size) });
        }
    }
}

/// A sealed vector: a count, and then the entries. An entry is complete before it is counted.
#[repr(C)]
pub struct Table<T, const N: usize> {
    length: Word<usize>,
    entries: [Word<MaybeUninit<T>>; N],
}

impl<T: Copy, const N: usize> Table<T, N> {
    /// An empty table.
    pub const fn new() -> Self {
        Self { length: Word::new(0), entries: [const { Word::new(MaybeUninit::zeroed()) }; N] }
    }

    /// How many entries it has.
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.length.get()
    }

    /// One entry.
    #[inline]
    pub fn get(&self, index: usize) -> Option<T> {
        let entry = self.entries.get(index).filter(|_| index < self.len())?;
        // SAFETY: the entry was written before it was counted.
        Some(unsafe { entry.get().assume_init() })
    }

    /// Where an entry lies.
    pub fn place(&self, index: usize) -> *const T {
        self.entries[index].0.get().cast()
    }

    /// The entries. Without the process lock, one that another thread moves may be missed.
    pub fn iter(&self) -> impl Iterator<Item = T> {
        (0..).map_while(|index| self.get(index))
    }

    /// The first entry that `is_wanted`, and its index, whatever other threads do meanwhile.
    #[inline]
    pub fn search(&self, is_wanted: impl Fn(&T) -> bool) -> Option<(usize, T)> {
        let mut exclusive = None;
        loop {
            let version = VERSION.load(Acquire);
            let found = self.iter().enumerate().find(|(_, entry)| is_wanted(entry));
            core::sync::atomic::fence(Acquire);
            if exclusive.is_some() || (version & 1 == 0 && VERSION.load(Acquire) == version) {
                return found;
            }
            exclusive = Some(Exclusive::acquire());
        }
    }

    /// The same, without the index.
    #[inline]
    pub fn find(&self, is_wanted: impl Fn(&T) -> bool) -> Option<T> {
        self.search(is_wanted).map(|(_, entry)| entry)
    }

    /// Appends `entry` and returns its index, unless the table is full.
    pub fn try_push(&self, writer: &Writer, entry: T) -> Option<usize> {
        let index = self.len();
        self.entries.get(index)?.set(writer, MaybeUninit::new(entry));
        self.length.set(writer, index + 1);
        Some(index)
    }

    /// Appends `entry` and returns its index. A full table of `what` ends the process.
    pub fn push(&self, writer: &Writer, entry: T, what: &str) -> usize {
        self.try_push(writer, entry).unwrap_or_else(|| list::overflow(what))
    }

    /// Replaces an entry.
    pub fn set(&self, writer: &Writer, index: usize, entry: T) {
        VERSION.fetch_add(1, SeqCst);
        self.entries[index].set(writer, MaybeUninit::new(entry));
        VERSION.fetch_add(1, SeqCst);
    }

    /// Removes the entries that `keep` rejects, changing the order.
    pub fn retain(&self, writer: &Writer, keep: impl Fn(&T) -> bool) {
        for index in (0..self.len()).rev() {
            let last = self.len() - 1;
            if let (Some(entry), Some(moved)) = (self.get(index), self.get(last))
                && !keep(&entry)
            {
                if index != last {
                    self.set(writer, index, moved);
                }
                self.length.set(writer, last);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::sys::PAGE;

    #[test]
    fn a_search_never_misses_an_entry_that_stays() {
        static TABLE: Table<[usize; 4], 64> = Table::new();
        static KEPT: AtomicUsize = AtomicUsize::new(0);
        TABLE.push(&Writer::new(), [0; 4], "entries");
        let churn = std::thread::spawn(|| {
            for round in 1..5000 {
                let writer = Writer::new();
                TABLE.push(&writer, [round; 4], "entries");
                KEPT.store(round, SeqCst);
                TABLE.retain(&writer, |entry| entry[0] + 8 > round);
            }
        });
        while !churn.is_finished() {
            let wanted = KEPT.load(SeqCst);
            let found = TABLE.find(|entry| entry[0] == wanted);
            assert!(found == Some([wanted; 4]) || KEPT.load(SeqCst) >= wanted + 8);
        }
        assert_eq!(TABLE.len(), 8);
    }

    #[test]
    fn a_page_is_replaced_whole_and_stays_read_only() {
        let page = sys::map(2 * PAGE).unwrap();
        // SAFETY: the pages are mapped, and the change gets eight writable bytes.
        unsafe {
            (page as *mut u8).write_bytes(7, 2 * PAGE);
            let change = |place: usize| (place as *mut u64).write_unaligned(0);
            replace(&(page..page + 2 * PAGE), PAGE - 4, 8, &change).unwrap();
            let bytes = core::slice::from_raw_parts(page as *const u8, 2 * PAGE);
            assert!(
                bytes
                    .iter()
                    .enumerate()
                    .all(|(at, &it)| (it == 0) == (PAGE - 4..PAGE + 4).contains(&at))
            );
            assert_eq!(sys::call(libc::SYS_getrandom, [page, 1]), -libc::EFAULT as isize);
        }
    }
}
