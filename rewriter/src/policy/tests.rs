//! Tests of reading policies.

use proptest::test_runner::{Config, RngSeed};

/// Property tests that run the same cases every time.
pub fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
