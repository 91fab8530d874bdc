//! What the fuzz targets share.

pub mod paths;

use std::path::PathBuf;
use std::sync::LazyLock;

use fastrand::Rng;
use polytope_rewrite::passes::{Binary, InputFile};

static FILE: LazyLock<InputFile> = LazyLock::new(|| {
    let seeds = std::env::var_os("POLYTOPE_FUZZ_SEEDS").expect("start this with tests/fuzz/run");
    InputFile::open(&PathBuf::from(seeds).join("elf/gcc")).unwrap()
});

/// The sound program that policies and logs are tried on.
pub static SUBJECT: LazyLock<Binary> = LazyLock::new(|| Binary::load(&FILE, None, &|_| {}).unwrap());

/// Lets libFuzzer change a few bytes in place. Inserting one would only break every offset.
pub fn mutate(program: &mut [u8], is_debug: bool, seed: u32) -> usize {
    let mut rng = Rng::with_seed(seed.into());
    let window = paths::window(program, is_debug, &mut rng);
    if window.is_empty() || !is_debug && rng.u8(..) == 0 {
        return window.start;
    }
    let size = window.len();
    libfuzzer_sys::fuzzer_mutate(&mut program[window], size, size);
    program.len()
}

/// Words a refusal, since that is work on the bad input too.
pub fn finish(result: anyhow::Result<()>) {
    assert!(result.err().is_none_or(|error| !format!("{error:#}").is_empty()));
}
