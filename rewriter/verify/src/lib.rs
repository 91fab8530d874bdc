//! Checks a protected file with fresh eyes.
//!
//! This crate uses none of the code that wrote the file, nor its libraries: `goblin` reads the ELF
//! structures and `capstone` decodes the instructions, so that a mistake has to be made twice to
//! go unseen. Only the layouts in `polytope-abi` are shared. Stripped files are checked as fully
//! as others.

mod checksum;
mod decode;
mod file;
mod gates;
mod landings;
mod layout;
mod module;
mod references;
mod report;
mod sequences;

use anyhow::Result;

use self::file::File;
use self::module::Module;
pub use self::report::{Check, Finding, Verification};

/// Checks the content of a protected program or shared object.
///
/// What is wrong with it is in [`Verification::faults`]. An error means that it is no protected
/// file at all, or too damaged to find its tables.
pub fn verify(content: &[u8]) -> Result<Verification> {
    let file = File::parse(content)?;
    let module = Module::read(&file)?;
    let mut verification = Verification::of(&module);
    layout::check(&file, &module, &mut verification);
    checksum::check(&file, &mut verification);
    let added = file.section(".polytope.text").map_or(0..0, |it| it.range.clone());
    let (count, code) = decode::select(&file, &module.embedded_data, |instruction| {
        references::concerns(&file, &module, instruction) || gates::concerns(&added, instruction)
    })?;
    verification.instructions = count;
    references::check(&file, &module, &code, &mut verification);
    let checked = gates::check(&file, &module, &added, &code, &mut verification);
    landings::check(&file, &module, &mut verification);
    sequences::check(&file, &module, &checked, &mut verification);
    verification.name_places(&module);
    Ok(verification)
}
