//! The shared object that protected programs load.
//!
//! It comes first among a program's libraries and is initialised first, so its `malloc`,
//! `sigaction`, `pthread_create` and `setjmp` serve the whole process.
//!
//! Two rules hold throughout. Whatever decides rights lives in a register, on the stack as a
//! return address, or in [`base::sealed`] memory. And code that runs inside a gate calls nothing
//! in libc, whose string functions would disturb the caller's vector registers and `errno`.
//!
//! Each folder below imports only from those before it. Those that define libc's functions are
//! left out of the unit tests, whose own process they would take over.

#![cfg_attr(not(test), no_std)]
#![cfg_attr(test, allow(dead_code, unused_imports, unused_macros))]

// System calls, locks, sealed memory and per-thread data.
mod base;

// The loaded ELF objects, and libc's own definitions.
mod objects;

// Partitions, their memory, and the states that code runs in.
mod model;

// Enforcement: a thread's rights and stacks, and the protection of pages.
mod backend;

// Denials, and the audit log.
mod report;

// The partitions' heaps.
mod heap;

// Crossings.
#[cfg(not(test))]
mod gate;

// The kernel's and libc's side doors.
mod lockdown;

// Loans, and the variables that lie outside a library's own pages.
#[cfg(not(test))]
mod libraries;

// The functions of libc through which rights must hold.
#[cfg(not(test))]
mod hooks;

// Start-up, and modules that come and go.
#[cfg(not(test))]
mod attach;

#[cfg(test)]
mod layers;

/// Whether this is the runtime of audit builds.
const IS_AUDIT: bool = cfg!(feature = "audit");

/// Ends the process after a bug in the runtime. The shared object's panic handler calls this.
pub fn panicked() -> ! {
    base::line::fatal("internal error in the runtime")
}
