//! The run-time tests of addresses.
