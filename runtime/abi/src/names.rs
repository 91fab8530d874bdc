//! The compact table of names that denial reports use.
