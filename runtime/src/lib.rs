//! The shared object that protected programs load.
//!
//! It comes first among a program's libraries and is initialised first, so its `malloc`,
//! `sigaction`, `pthread_create` and `setjmp` serve the whole process.
//!
//! Two rules hold throughout. Whatever decides rights lives in a register, on the stack as a
//! return address, or in [`sealed`] memory. And code that runs inside a gate calls nothing in
//! libc, whose string functions would disturb the caller's vector registers and `errno`.

#![no_std]

mod attach;
#[cfg(feature = "audit")]
mod audit;
mod backend;
mod denial;
mod exit;
mod filter;
mod gate;
mod heap;
mod inspect;
mod jumps;
mod line;
mod loader;
mod local;
mod lock;
mod lockdown;
mod locking;
mod next;
mod notifications;
mod regions;
mod sealed;
mod signal;
mod stacks;
mod state;
mod streams;
mod sys;
mod threads;
#[cfg(feature = "audit")]
mod tools;
mod unwind;

/// Whether this is the runtime of audit builds.
const IS_AUDIT: bool = cfg!(feature = "audit");

/// Ends the process after a bug in the runtime. The shared object's panic handler calls this.
pub fn panicked() -> ! {
    line::fatal("internal error in the runtime")
}
