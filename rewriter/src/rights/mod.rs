//! Decides which rights each instruction runs with.
