//! Lets denied accesses through. Only the runtime of audit builds has this code.

mod descriptors;
pub mod step;
pub mod system_calls;
