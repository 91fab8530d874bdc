//! The tracer's shared object. `../src/lib.rs` says what it records.
//!
//! All its work is done under one lock and on a stack of its own. The program's stack must keep
//! what the program left there, or a copy that the real build leaves open would go unseen.

#![allow(improper_ctypes, reason = "C only hands these pointers back to a callback")]

mod chains;
#[allow(dead_code, reason = "the rewriter uses the rest")]
#[path = "../src/channel.rs"]
mod channel;
mod entry;
mod heap;
mod hooks;
#[allow(dead_code, reason = "the rewriter uses the rest")]
#[path = "../src/matcher.rs"]
mod matcher;
mod named;
mod records;
mod rest;
#[allow(dead_code, reason = "the rewriter uses the rest")]
#[path = "../src/setup.rs"]
mod setup;
mod stacks;
mod sys;
mod tracker;
