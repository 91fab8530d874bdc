//! The end-to-end tests, one module per topic. `docs/testing.md` says how to run a part of them.

mod advice;
mod attribution;
mod cases;
mod command;
mod costs;
mod debugger;
mod differential;
mod distribution;
mod gates;
mod harness;
mod limits;
mod mutations;
mod runtime;
mod studies;
mod tutorial;
