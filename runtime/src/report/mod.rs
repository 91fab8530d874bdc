//! What the runtime says of accesses that the policy does not allow.

#[cfg(feature = "audit")]
pub mod audit;
pub mod denial;
pub mod file;
pub mod walk;
