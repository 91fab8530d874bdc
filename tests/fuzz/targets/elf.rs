//! Programs with damaged headers, tables and code.
#![no_main]

use polytope_fuzz::{finish, mutate, paths};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| finish(paths::program(bytes)));
libfuzzer_sys::fuzz_mutator!(|bytes: &mut [u8], size: usize, _limit: usize, seed: u32| {
    mutate(&mut bytes[..size], false, seed)
});
