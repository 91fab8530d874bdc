//! The end-to-end tests, one module per topic. `docs/testing.md` says how to run a part of them.

mod attribution;
mod cases;
mod costs;
mod differential;
mod distribution;
mod harness;
mod studies;
