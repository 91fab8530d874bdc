//! The program as its author saw it: units, variables and functions, from DWARF and symbol tables.

use std::ops::Range;

/// An index into [`Program::units`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UnitId(pub u32);

/// An index into [`Program::variables`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VariableId(pub u32);

/// An index into [`Program::functions`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FunctionId(pub u32);

/// Everything that a policy can name.
#[derive(Default)]
pub struct Program {
    /// The compile units.
    pub units: Vec<Unit>,
    /// Variables with static storage, including those that only a symbol table knows.
    pub variables: Vec<Variable>,
    /// Functions, including those that only a symbol table knows.
    pub functions: Vec<Function>,
}

/// A compile unit.
pub struct Unit {
    /// The source file, as the compiler was given it.
    pub name: String,
    /// Whether link-time optimisation may have let other units' code reach its statics.
    pub is_link_time_optimised: bool,
}

/// A variable with static storage.
pub struct Variable {
    /// The qualified source name.
    pub name: String,
    /// The unit that defines it, if known.
    pub unit: Option<UnitId>,
    /// Whether other units can name it.
    pub is_external: bool,
    /// The addresses it occupies: several if the compiler split it, none if it has no storage.
    pub pieces: Vec<Range<u64>>,
}

/// A source function: all its clones, cold parts and aliases.
pub struct Function {
    /// The qualified source name.
    pub name: String,
    /// The unit that defines it, if known.
    pub unit: Option<UnitId>,
    /// Its out-of-line copies.
    pub bodies: Vec<Body>,
}

/// One out-of-line copy of a function.
#[derive(Clone, Debug)]
pub struct Body {
    /// Where calls arrive.
    pub entry: u64,
    /// Its code, cold parts included.
    pub ranges: Vec<Range<u64>>,
}
