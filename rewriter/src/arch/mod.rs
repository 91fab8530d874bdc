//! All that the rewriter knows of x86-64: decoding, what instructions do, the ABI and encoding.
//!
//! The other passes see an instruction through [`Decoded`], or lifted to [`Semantics`].

mod decode;
pub mod encode;
mod fields;
pub mod idioms;
mod lift;
pub mod moves;
mod registers;
mod relocate;
pub mod stack;

pub use decode::{Condition, Decoded, Flow, Target, decode};
pub use fields::{Field, FieldKind, LONGEST_INSTRUCTION, decode_fields, relative_fields};
pub use iced_x86::{Instruction, Register};
pub use lift::{Lifter, Memory, Operand, Operation, Semantics};
pub use registers::{ARGUMENTS, FRAME_POINTER, RESULTS, Registers, STACK_POINTER, from_dwarf};
pub use relocate::{NOP, relocate};
