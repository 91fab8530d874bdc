//! The functions of libc through which rights must hold.

#[cfg(feature = "audit")]
pub mod audit;
pub mod exit;
mod jumps;
mod mappings;
mod notifications;
mod programs;
mod random;
mod requests;
pub mod signal;
mod streams;
mod switches;
pub mod threads;
mod tools;
mod users;

pub use jumps::forget_landings;
