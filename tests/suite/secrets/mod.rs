//! `scan`, `learn` and `secrets`.
