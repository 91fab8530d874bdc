//! A futex lock that is valid when zeroed and needs nothing from libc.

use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};

use super::sys;

const FREE: u32 = 0;
const HELD: u32 = 1;
const CONTENDED: u32 = 2;
const SPINS: u32 = 100;

/// A mutex without data.
pub struct Lock(AtomicU32);

impl Lock {
    /// A free lock.
    pub const fn new() -> Self {
        Self(AtomicU32::new(FREE))
    }

    /// Waits for the lock.
    #[inline]
    pub fn acquire(&self) {
        if !self.try_acquire() {
            self.wait(None);
        }
    }

    #[inline]
    fn try_acquire(&self) -> bool {
        self.0.compare_exchange(FREE, HELD, Ordering::Acquire, Ordering::Relaxed).is_ok()
    }

    /// Returns whether it got the lock, which it does unless it runs out of `patience`.
    #[cold]
    fn wait(&self, patience: Option<&libc::timespec>) -> bool {
        for _ in 0..SPINS {
            if self.0.load(Ordering::Relaxed) == FREE && self.try_acquire() {
                return true;
            }
            core::hint::spin_loop();
        }
        while self.0.swap(CONTENDED, Ordering::Acquire) != FREE {
            if self.futex(libc::FUTEX_WAIT, CONTENDED, patience) == -libc::ETIMEDOUT as isize {
                return false;
            }
        }
        true
    }

    /// Gives the lock up.
    #[inline]
    pub fn release(&self) {
        if self.0.swap(FREE, Ordering::Release) == CONTENDED {
            self.futex(libc::FUTEX_WAKE, 1, None);
        }
    }

    fn futex(&self, operation: i32, value: u32, timeout: Option<&libc::timespec>) -> isize {
        let operation = (operation | libc::FUTEX_PRIVATE_FLAG) as usize;
        let timeout = timeout.map_or(0, |it| core::ptr::from_ref(it) as usize);
        // SAFETY: the word lives as long as `self`.
        unsafe {
            sys::call(
                libc::SYS_futex,
                [self.0.as_ptr() as usize, operation, value as usize, timeout],
            )
        }
    }
}

static PROCESS: Lock = Lock::new();
/// The thread pointer of the thread that holds it, or 0.
static HOLDER: AtomicUsize = AtomicUsize::new(0);

/// Whether it is held across a `fork`, and what those take in its place who cannot wait for that.
static IS_FORKING: AtomicBool = AtomicBool::new(false);
static BORROWED: Lock = Lock::new();

/// Whether the calling thread holds the process lock.
pub fn is_held() -> bool {
    HOLDER.load(Ordering::Relaxed) == sys::thread_pointer()
}

/// Takes the process lock and blocks signals, since their handlers cross gates too.
/// Returns the signal mask for [`leave`].
pub fn enter() -> u64 {
    let mask = sys::mask_signals(libc::SIG_SETMASK, u64::MAX);
    // After the runtime's handlers, `fork` waits for malloc's locks. If a signal has interrupted their
    // holder, and its handler crosses a gate, each would wait for the other.
    const PATIENCE: libc::timespec = libc::timespec { tv_sec: 0, tv_nsec: 500_000_000 };
    while !(PROCESS.try_acquire() || PROCESS.wait(Some(&PATIENCE))) {
        BORROWED.acquire();
        if IS_FORKING.load(Ordering::Relaxed) {
            break;
        }
        BORROWED.release();
    }
    HOLDER.store(sys::thread_pointer(), Ordering::Relaxed);
    mask
}

/// Undoes [`enter`].
#[inline(never)]
pub fn leave(mask: u64) {
    HOLDER.store(0, Ordering::Relaxed);
    if IS_FORKING.load(Ordering::Relaxed) { &BORROWED } else { &PROCESS }.release();
    sys::mask_signals(libc::SIG_SETMASK, mask);
}

/// Marks the process lock, which the calling thread holds, as held across a `fork`.
pub fn begin_fork() {
    IS_FORKING.store(true, Ordering::Relaxed);
}

/// Undoes [`begin_fork`], once no other thread is borrowing the lock.
pub fn end_fork(is_child: bool) {
    if !is_child {
        BORROWED.acquire();
    }
    IS_FORKING.store(false, Ordering::Relaxed);
    HOLDER.store(sys::thread_pointer(), Ordering::Relaxed);
    BORROWED.release();
}

/// Holds the process lock. A thread that holds it may take it again.
pub struct Exclusive {
    outer_mask: Option<u64>,
}

impl Exclusive {
    /// Waits for the lock.
    #[inline(never)]
    pub fn acquire() -> Self {
        Self { outer_mask: (!is_held()).then(enter) }
    }
}

impl Drop for Exclusive {
    #[inline(never)]
    fn drop(&mut self) {
        if let Some(mask) = self.outer_mask {
            leave(mask);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fork_that_waits_for_another_thread_lets_that_have_the_lock() {
        let mask = enter();
        begin_fork();
        assert!(std::thread::spawn(|| (Exclusive::acquire(), is_held()).1).join().unwrap());
        end_fork(false);
        assert!(is_held());
        leave(mask);
    }
}
