//! Writes the protected file.
//!
//! [`move_data`] makes a copy of the input that uses the layout's addresses, [`write`] adds the
//! gates, and [`Staging`] puts the result on disk.

mod assemble;
mod attributes;
mod bytes;
mod debug_info;
mod dwarf;
mod dynamic;
mod evidence;
mod image;
mod imports;
mod relocations;
mod repack;
mod sections;
mod segments;
mod staging;
mod stray;
mod symbols;
mod unwind;
mod waivers;

pub use assemble::{DebugFile, Options, Protected, write};
pub use attributes::Attributes;
pub use bytes::FileBytes;
pub use image::{Image, move_data};
pub use staging::{Mode, Staging};

pub use stray::stray_sequences;

use crate::codegen::Additions;
use crate::layout;
pub use crate::layout::{Layout, PartitionPages};
