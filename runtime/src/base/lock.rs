//! A futex lock that is valid when zeroed and needs nothing from libc.

use core::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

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
            self.wait();
        }
    }

    #[inline]
    fn try_acquire(&self) -> bool {
        self.0.compare_exchange(FREE, HELD, Ordering::Acquire, Ordering::Relaxed).is_ok()
    }

    #[cold]
    fn wait(&self) {
        for _ in 0..SPINS {
            if self.0.load(Ordering::Relaxed) == FREE && self.try_acquire() {
                return;
            }
            core::hint::spin_loop();
        }
        while self.0.swap(CONTENDED, Ordering::Acquire) != FREE {
            self.futex(libc::FUTEX_WAIT, CONTENDED);
        }
    }

    /// Gives the lock up.
    #[inline]
    pub fn release(&self) {
        if self.0.swap(FREE, Ordering::Release) == CONTENDED {
            self.futex(libc::FUTEX_WAKE, 1);
        }
    }

    fn futex(&self, operation: i32, value: u32) {
        let operation = (operation | libc::FUTEX_PRIVATE_FLAG) as usize;
        // SAFETY: the word lives as long as `self`.
        unsafe {
            sys::call(libc::SYS_futex, [self.0.as_ptr() as usize, operation, value as usize])
        };
    }
}

static PROCESS: Lock = Lock::new();
/// The thread pointer of the thread that holds it, or 0.
static HOLDER: AtomicUsize = AtomicUsize::new(0);

/// Whether the calling thread holds the process lock.
pub fn is_held() -> bool {
    HOLDER.load(Ordering::Relaxed) == sys::thread_pointer()
}

/// Takes the process lock and blocks signals, since their handlers cross gates too.
/// Returns the signal mask for [`leave`].
pub fn enter() -> u64 {
    let mask = sys::mask_signals(libc::SIG_SETMASK, u64::MAX);
    PROCESS.acquire();
    HOLDER.store(sys::thread_pointer(), Ordering::Relaxed);
    mask
}

/// Undoes [`enter`].
#[inline(never)]
pub fn leave(mask: u64) {
    HOLDER.store(0, Ordering::Relaxed);
    PROCESS.release();
    sys::mask_signals(libc::SIG_SETMASK, mask);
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
