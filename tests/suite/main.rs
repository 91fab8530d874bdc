//! The end-to-end tests, one module per topic. `docs/testing.md` says how to run a part of them.

mod advice;
mod attribution;
mod bad_elf;
mod cases;
mod command;
mod costs;
mod debug_info;
mod debugger;
mod differential;
mod distribution;
mod gates;
mod hardening;
mod harness;
mod keeper;
mod limits;
mod mutations;
mod odd_input;
mod output;
mod packaging;
mod python;
mod replacing;
mod runtime;
mod secrets;
mod studies;
mod tutorial;
mod verify;
