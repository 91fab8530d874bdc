//! Decides which edges cross.
