//! The loaded ELF objects, and libc's own definitions.

pub mod frames;
pub mod known;
pub mod modules;
pub mod next;
pub mod object;
pub mod patch;
pub mod rules;
pub mod thunks;
