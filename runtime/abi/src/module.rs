//! The tables that a protected module carries for the runtime.
