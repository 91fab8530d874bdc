//! Resolves policies against compiled fixtures. The linker's symbol table is the oracle.

mod build;
mod debug_forms;
mod languages;
mod leftovers;
mod rules;
mod rust;
