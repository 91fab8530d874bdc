//! A function's parameters: how the source spells them, and how much stack they can take.

use super::arrivals::Arrival;
use super::dwarf::{DEPTH_LIMIT, Die, Entry, Units};
use super::types::is_pointer;
use super::{FunctionId, Program};

/// How much an optimiser may add to one parameter by passing what it points to instead:
/// gcc makes up to eight scalars of it, LLVM fewer.
const EXPANSION_LIMIT: u64 = 64;

/// Upper bounds on the integer registers that a function's signature uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RegisterSignature {
    /// How many of rdi, rsi, rdx, rcx, r8 and r9 carry arguments, hidden ones included.
    pub integer_arguments: u8,
    /// How many of rax and rdx carry the result.
    pub integer_results: u8,
}

/// A function's formal parameters.
#[derive(Default)]
pub(super) struct Parameters {
    /// Each one's type, and whether the compiler added it.
    pub list: Vec<(Option<Die>, bool)>,
    is_variadic: bool,
}

impl Program {
    /// An upper bound on the bytes of arguments that any body of the function takes on the stack,
    /// or none if it is variadic or its signature is unknown.
    pub fn stack_argument_bound(&self, id: FunctionId) -> Option<u64> {
        self.stack_bound_by_types(id).filter(|_| !self.has_foreign_convention(id))
    }

    fn stack_bound_by_types(&self, id: FunctionId) -> Option<u64> {
        let (units, function) = (self.debug.as_ref()?.units(), self.function(id));
        let die = function.details.entry?;
        let parameters = units.parameters(die).filter(|parameters| !parameters.is_variadic)?;
        let follows_abi = self.follows_abi(id);
        let hidden = self.hidden_arguments(id);
        let (mut integers, mut floats, mut bytes) = (hidden, 0, 0u64);
        for (kind, _) in parameters.list {
            let class = classify(&units.underlying(kind?)?);
            match class {
                Class::Integer => integers += 1,
                Class::Float => floats += 1,
                Class::Other => {
                    // It may go on the stack, after padding, or push others there.
                    let size = units.size_of(kind?)?.checked_next_multiple_of(8)?;
                    let padding = if size >= 16 { size.min(64) - 8 } else { 0 };
                    bytes = bytes.checked_add(size.max(8))?.checked_add(padding)?;
                    (integers, floats) = (integers + 2, floats + 2);
                }
            }
            if !follows_abi && class != Class::Float {
                bytes = bytes.checked_add(EXPANSION_LIMIT)?;
            }
        }
        bytes.checked_add(8 * (integers.saturating_sub(6) + u64::saturating_sub(floats, 8)))
    }

    /// Which integer registers can carry its arguments and its result, if it surely follows the
    /// ABI and is not variadic.
    pub fn register_signature(&self, id: FunctionId) -> Option<RegisterSignature> {
        self.registers_by_types(id).filter(|_| !self.has_foreign_convention(id))
    }

    fn registers_by_types(&self, id: FunctionId) -> Option<RegisterSignature> {
        let (units, details) = (self.debug.as_ref()?.units(), &self.function(id).details);
        let parameters = units.parameters(details.entry?);
        let parameters = parameters.filter(|it| !it.is_variadic && self.follows_abi(id))?;
        let registers = |kind: Die| {
            Some(match classify(&units.underlying(kind)?) {
                Class::Integer => 1,
                Class::Float => 0,
                Class::Other => 2,
            })
        };
        let arguments = parameters.list.iter().map(|(kind, _)| registers((*kind)?));
        let arguments = arguments.sum::<Option<u64>>()? + self.hidden_arguments(id);
        Some(RegisterSignature {
            integer_arguments: arguments.min(6) as u8,
            integer_results: details.kind.map_or(Some(0), registers)? as u8,
        })
    }

    /// Whether LLVM may have given it a convention of its own, as it does, unannounced, to any
    /// function whose callers it can all see.
    pub fn may_use_llvm_convention(&self, id: FunctionId) -> bool {
        let function = self.function(id);
        let Some((debug, die)) = self.debug.as_ref().zip(function.details.entry) else {
            return true;
        };
        let outline = &debug.units().outlines[die.unit as usize];
        let is_optimised = function.unit.is_some_and(|unit| self.unit(unit).is_link_time_optimised);
        outline.is_rust
            || outline.is_clang && (is_optimised || !function.is_external)
            || debug.units().declares_convention(die)
    }

    /// Whether a parameter arrives where the ABI would not put it. That is gcc's only sign of
    /// `ms_abi`.
    fn has_foreign_convention(&self, id: FunctionId) -> bool {
        let function = self.function(id);
        let Some((debug, die)) = self.debug.as_ref().zip(function.details.entry) else {
            return false;
        };
        let registers = self.registers_by_types(id).map(|it| it.integer_arguments);
        let stack = self.stack_bound_by_types(id);
        debug.units().declares_convention(die)
            || debug.units().arrivals(die).into_iter().flat_map(|it| it.1).any(|arrival| {
                match arrival {
                    Arrival::Register(position) => registers.is_some_and(|count| position >= count),
                    Arrival::Stack(offset) => stack.is_some_and(|bytes| offset >= bytes),
                    Arrival::Vector(_) | Arrival::Elsewhere => false,
                }
            })
    }

    fn follows_abi(&self, id: FunctionId) -> bool {
        self.function(id).clones.is_empty() && !self.may_use_llvm_convention(id)
    }

    /// Where to put a returned aggregate, and a constructor's table of bases.
    fn hidden_arguments(&self, id: FunctionId) -> u64 {
        let function = self.function(id);
        let returned = self.debug.as_ref().zip(function.details.kind);
        let returned = returned.and_then(|(debug, kind)| debug.units().underlying(kind));
        u64::from(returned.is_some_and(|kind| classify(&kind) == Class::Other))
            + u64::from(super::names::is_constructor_or_destructor(&function.name))
    }

    /// The parameter list as the source spells it, such as `(const char *, size_t)`.
    pub fn signature(&self, id: FunctionId) -> Option<String> {
        let units = self.debug.as_ref()?.units();
        let parameters = units.parameters(self.function(id).details.entry?)?;
        let written = parameters.list.iter().filter(|(_, is_artificial)| !is_artificial);
        let mut names: Vec<_> = written.map(|(kind, _)| units.type_name(*kind)).collect();
        names.extend(parameters.is_variadic.then(|| "...".to_owned()));
        Some(format!("({})", names.join(", ")))
    }
}

/// Which registers a value is passed in, as far as that is simple.
#[derive(Clone, Copy, PartialEq)]
enum Class {
    Integer,
    Float,
    Other,
}

fn classify(kind: &Entry) -> Class {
    let is_small = kind.number(gimli::DW_AT_byte_size).is_some_and(|size| size <= 8);
    let encoding = kind.number(gimli::DW_AT_encoding).map(|code| gimli::DwAte(code as u8));
    match (kind.tag(), encoding) {
        (tag, _) if is_pointer(tag) => Class::Integer,
        _ if !is_small => Class::Other,
        (
            gimli::DW_TAG_base_type,
            Some(gimli::DW_ATE_float | gimli::DW_ATE_complex_float | gimli::DW_ATE_decimal_float),
        ) => Class::Float,
        (gimli::DW_TAG_base_type | gimli::DW_TAG_enumeration_type, _) => Class::Integer,
        _ => Class::Other,
    }
}

impl Units<'_> {
    /// Reads the end of the chain from `die`, since a concrete copy may list only some.
    pub(super) fn parameters(&self, die: Die) -> Option<Parameters> {
        let mut function = self.entry(die).ok()?;
        let mut is_described = false;
        let mut fullest = Parameters::default();
        for _ in 0..DEPTH_LIMIT {
            is_described |= self.outlines[function.die.unit as usize].has_parameters
                || function.has(gimli::DW_AT_prototyped)
                || function.has(gimli::DW_AT_type);
            let mut parameters = Parameters::default();
            for child in function.children().ok()? {
                match child.tag() {
                    gimli::DW_TAG_formal_parameter => parameters.list.push(self.parameter(child)?),
                    gimli::DW_TAG_unspecified_parameters => parameters.is_variadic = true,
                    gimli::DW_TAG_GNU_formal_parameter_pack => {
                        for packed in child.children().ok()? {
                            parameters.list.push(self.parameter(packed)?);
                        }
                    }
                    _ => {}
                }
            }
            fullest.is_variadic |= parameters.is_variadic;
            if !parameters.list.is_empty() {
                fullest.list = parameters.list;
            }
            match function.origin() {
                Some(origin) => function = self.entry(origin).ok()?,
                None => return is_described.then_some(fullest),
            }
        }
        None
    }

    fn parameter(&self, entry: Entry) -> Option<(Option<Die>, bool)> {
        Some((self.describe(entry.die).ok()?.kind, entry.flag(gimli::DW_AT_artificial)))
    }
}
