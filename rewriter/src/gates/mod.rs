//! Lowers the plan to machine code.
