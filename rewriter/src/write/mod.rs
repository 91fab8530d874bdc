//! Writes the protected file.
//!
//! [`write`] adds the gates to an [`Image`], and [`Staging`] puts the result on disk.

mod assemble;
mod attributes;
mod bytes;
mod debug_info;
mod dwarf;
mod dynamic;
mod evidence;
mod imports;
mod lines;
mod relocations;
mod repack;
mod sections;
mod segments;
mod staging;
mod stray;
mod symbols;
mod thread_locals;
mod unwind;
mod waivers;

pub use assemble::{DebugFile, Options, Protected, write};
pub use attributes::Attributes;
pub use bytes::FileBytes;
pub use staging::{Mode, Staging};

pub use stray::stray_sequences;

use crate::codegen::Additions;
use crate::layout::{Image, Layout};
