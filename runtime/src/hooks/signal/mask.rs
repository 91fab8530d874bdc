//! The signal mask that the program believes in.
//!
//! The runtime's own signals are never really blocked, because the kernel would then end a denied
//! thread without a word. One that is sent while the program believes it blocked is blocked after
//! all and sent again, so that it is pending for `sigwait`, `signalfd` and `exec`.

use core::ffi::{c_int, c_uint};

use libc::{siginfo_t, sigset_t, ucontext_t};

use crate::base::sealed::Word;
use crate::base::{local, sealed_statics, sys};
use crate::objects::next;
use crate::objects::next::{Name, next};

/// The bit of a signal in a mask.
pub const fn bit(signal: c_int) -> u64 {
    1 << (signal - 1)
}

sealed_statics! {
    /// The signals whose real handler is always the runtime's.
    pub static OWNED: Word<u64> = Word::new(0);
}

/// The signals that are not really blocked. A `vfork` child has the mask that it believes in.
pub fn owned() -> u64 {
    if local::get().in_vfork.get() { 0 } else { OWNED.get() }
}

/// The part of a signal set that the kernel uses.
pub fn first_word(set: &mut sigset_t) -> &mut u64 {
    // SAFETY: a set is an array of words.
    unsafe { &mut *core::ptr::from_mut(set).cast() }
}

/// Unblocks the runtime's signals. The program goes on believing those blocked that were.
pub fn adopt() {
    let (owned, blocked) = (owned(), &local::get().blocked);
    // One that is pending arrives before the call returns, so the belief must be there first.
    if let really @ 1.. = sys::mask_signals(libc::SIG_BLOCK, 0) & owned {
        blocked.set(blocked.get() | really);
        sys::mask_signals(libc::SIG_UNBLOCK, really);
    }
}

/// Makes `mask`, which is about to take effect, the believed one, and leaves the real one in it.
pub fn believe(mask: &mut u64) {
    let owned = owned();
    if owned != 0 {
        local::get().blocked.set(*mask & owned);
        *mask &= !owned;
    }
}

/// Blocks for real what the program believes blocked, among `signals`. Returns whether there was any.
pub fn realise(signals: u64) -> bool {
    let blocked = local::get().blocked.get() & owned() & signals;
    if blocked != 0 {
        sys::mask_signals(libc::SIG_BLOCK, blocked);
    }
    blocked != 0
}

/// Leaves a signal that was sent pending, and blocked in the mask that `context` will restore.
pub fn defer(signal: c_int, info: &siginfo_t, context: &mut ucontext_t) {
    sys::mask_signals(libc::SIG_BLOCK, bit(signal));
    *first_word(&mut context.uc_sigmask) |= bit(signal);
    let (signal, details) = (signal as usize, core::ptr::from_ref(info) as usize);
    // SAFETY: the kernel only reads the details. It takes a sender's only from the first thread.
    unsafe {
        let [process, thread] =
            [libc::SYS_getpid, libc::SYS_gettid].map(|it| sys::call(it, []) as usize);
        if info.si_code == libc::SI_TKILL {
            sys::call(libc::SYS_rt_tgsigqueueinfo, [process, thread, signal, details]);
        } else if sys::call(libc::SYS_rt_sigqueueinfo, [process, signal, details]) != 0 {
            sys::call(libc::SYS_kill, [process, signal]);
        }
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn pthread_sigmask(
    how: c_int,
    new: *const sigset_t,
    old: *mut sigset_t,
) -> c_int {
    let (owned, blocked) = (owned(), &local::get().blocked);
    let before = blocked.get();
    // SAFETY: the program's own arguments, each null or valid.
    unsafe {
        let mut copy = new.as_ref().copied();
        match (how, copy.as_mut().map(first_word)) {
            (libc::SIG_SETMASK, Some(mask)) => believe(mask),
            (libc::SIG_UNBLOCK, Some(mask)) => blocked.set(before & !(*mask & owned)),
            (libc::SIG_BLOCK, Some(mask)) => {
                blocked.set(before | *mask & owned);
                *mask &= !owned;
            }
            _ => {}
        }
        // Before glibc 2.32 only the threads' library has `pthread_sigmask`.
        let saved = *libc::__errno_location();
        if next!(sigprocmask)(how, copy.as_ref().map_or(new, core::ptr::from_ref), old) != 0 {
            return libc::__errno_location().replace(saved);
        }
        if let Some(old) = old.as_mut() {
            *first_word(old) |= before & owned;
        }
    }
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sigprocmask(how: c_int, new: *const sigset_t, old: *mut sigset_t) -> c_int {
    // SAFETY: the program's own arguments.
    sys::with_errno(-unsafe { pthread_sigmask(how, new, old) } as isize) as c_int
}

/// Changes the believed mask, and returns the old one.
pub fn change(how: c_int, signals: u64) -> u64 {
    // SAFETY: all zeros are an empty set.
    unsafe {
        let [mut new, mut old]: [sigset_t; 2] = core::mem::zeroed();
        *first_word(&mut new) = signals;
        pthread_sigmask(how, &new, &mut old);
        *first_word(&mut old)
    }
}

#[unsafe(no_mangle)]
extern "C" fn sigblock(signals: c_uint) -> c_int {
    change(libc::SIG_BLOCK, signals.into()) as c_int
}

#[unsafe(no_mangle)]
extern "C" fn sigsetmask(signals: c_uint) -> c_int {
    change(libc::SIG_SETMASK, signals.into()) as c_int
}

#[unsafe(no_mangle)]
extern "C" fn siggetmask() -> c_int {
    sigblock(0)
}

fn change_one(how: c_int, signal: c_int) -> c_int {
    if !super::is_the_programs(signal) {
        return sys::with_errno(-libc::EINVAL as isize) as c_int;
    }
    change(how, bit(signal));
    0
}

#[unsafe(no_mangle)]
extern "C" fn sighold(signal: c_int) -> c_int {
    change_one(libc::SIG_BLOCK, signal)
}

#[unsafe(no_mangle)]
extern "C" fn sigrelse(signal: c_int) -> c_int {
    change_one(libc::SIG_UNBLOCK, signal)
}

/// Waits with the mask in one of the arguments. The kernel applies that itself, and a handler
/// learns of it there.
unsafe fn wait_with(name: Name, position: usize, arguments: [usize; 6]) -> usize {
    let blocked = &local::get().blocked;
    let before = blocked.get();
    // SAFETY: the program's own arguments.
    unsafe {
        if arguments[position] == 0 || before == 0 || owned() == 0 {
            return next::call(name, arguments);
        }
        // Without the belief, they must really be blocked on either side of the wait.
        realise(u64::MAX);
        blocked.set(0);
        let result = next::call(name, arguments);
        adopt();
        result
    }
}

/// Takes a pending signal, after which it need no longer be blocked for real.
unsafe fn accept(name: Name, _: usize, arguments: [usize; 6]) -> usize {
    // SAFETY: the program's own arguments.
    let result = unsafe { next::call(name, arguments) };
    if local::get().blocked.get() != 0 {
        adopt();
    }
    result
}

macro_rules! waits {
    ($($name:ident => $body:ident $position:literal;)*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> usize {
            // SAFETY: the program's own arguments.
            unsafe { $body(Name::$name, $position, [a, b, c, d, e, f]) }
        }
    )*};
}

waits! {
    sigsuspend => wait_with 0;
    ppoll => wait_with 3;
    __ppoll_chk => wait_with 3;
    pselect => wait_with 5;
    epoll_pwait => wait_with 4;
    epoll_pwait2 => wait_with 4;
    sigwait => accept 0;
    sigwaitinfo => accept 0;
    sigtimedwait => accept 0;
}
