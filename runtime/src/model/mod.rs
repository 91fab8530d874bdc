//! Partitions, their memory, and the states that code runs in.

pub mod partitions;
pub mod regions;
pub mod state;
