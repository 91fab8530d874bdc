//! Damaged policies.
#![no_main]

use polytope_fuzz::{SUBJECT, finish, paths};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| finish(paths::policy(&SUBJECT, bytes)));
