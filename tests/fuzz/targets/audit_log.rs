//! Damaged audit logs.
#![no_main]

use polytope_fuzz::{SUBJECT, finish, paths};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| finish(paths::audit_log(&SUBJECT, bytes)));
