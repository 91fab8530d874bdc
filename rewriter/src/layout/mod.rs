//! Chooses the addresses of everything that the output gains.
