//! The instruction sequences that the output gains.
