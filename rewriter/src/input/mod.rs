//! The input file, parsed once: its ELF structures and its debug info.

pub mod elf;
pub mod installed;
pub mod program;
