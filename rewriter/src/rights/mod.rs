//! Decides which rights each instruction runs with.

use anyhow::Result;

use crate::input::elf::Elf;
use crate::input::program::Program;
use crate::ir::Code;
use crate::policy::Policy;
use crate::resolve::Resolved;

/// Refines the rules of whole bodies in `resolved` down to single instructions.
pub fn assign(resolved: Resolved, _: &Policy, _: &Elf, _: &Program, _: &Code) -> Result<Resolved> {
    Ok(resolved)
}
