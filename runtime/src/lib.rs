//! The shared object that protected programs load.
