//! A function's parameters: how the source spells them, and how much stack they can take.

use std::collections::BTreeMap;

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
    /// How many of xmm0 to xmm7 do.
    pub vector_arguments: u8,
    /// How many of rax and rdx carry the result.
    pub integer_results: u8,
    /// How many of xmm0 and xmm1 do.
    pub vector_results: u8,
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
        let arguments = units.integer_registers(&parameters)? + self.hidden_arguments(id);
        let result = details.kind.map_or(Some(None), |it| units.underlying(it).map(Some))?;
        let (integer_results, vector_results) = result_registers(result.as_ref());
        let integer_arguments = arguments.min(6) as u8;
        let vector_arguments = units.vector_registers(&parameters);
        Some(RegisterSignature {
            integer_arguments,
            vector_arguments,
            integer_results,
            vector_results,
        })
    }

    /// For each C function that the DWARF declares with a fixed list of parameters, an upper bound
    /// on the integer registers that carry them.
    pub fn declared_arguments(&self) -> BTreeMap<String, u8> {
        let Some(units) = self.debug.as_ref().map(|it| it.units()) else { return BTreeMap::new() };
        let declared = |entry: Entry| {
            let is_plain = entry.tag() == gimli::DW_TAG_subprogram
                && entry.flag(gimli::DW_AT_declaration)
                && !entry.has(gimli::DW_AT_calling_convention);
            // gcc declares its built-in functions without their parameters.
            let parameters = is_plain.then(|| units.parameters(entry.die))??;
            let parameters =
                Some(parameters).filter(|it| !it.is_variadic && !it.list.is_empty())?;
            let result = entry.reference(gimli::DW_AT_type).and_then(|it| units.underlying(it));
            let hidden = result.is_some_and(|it| classify(&it) == Class::Other);
            let count = (units.integer_registers(&parameters)? + u64::from(hidden)).min(6);
            let name =
                entry.string(gimli::DW_AT_linkage_name).or(entry.string(gimli::DW_AT_name))?;
            Some((name.into_owned(), count as u8))
        };
        let of_unit = |unit| {
            Ok(Vec::from_iter(units.root(unit)?.children()?.into_iter().filter_map(declared)))
        };
        let mut all = Vec::from_iter(units.each(of_unit).unwrap_or_default().into_iter().flatten());
        all.sort_by_key(|it| it.1);
        all.into_iter().collect()
    }

    /// The same in full, for those whose every declaration has up to four plain parameters. Those lie
    /// in registers under Microsoft's convention too, which gcc's declarations do not show.
    pub fn plain_declarations(&self) -> BTreeMap<String, RegisterSignature> {
        let Some(units) = self.debug.as_ref().map(|it| it.units()) else { return BTreeMap::new() };
        let signature = |entry: &Entry| {
            let parameters = units.parameters(entry.die).filter(|it| !it.is_variadic)?;
            let result = entry
                .reference(gimli::DW_AT_type)
                .map_or(Some(None), |it| units.underlying(it).map(Some))?;
            let (integer_results, vector_results) = result_registers(result.as_ref());
            let hidden = u8::from(integer_results == 2);
            let is_plain = |it: &(Option<Die>, bool)| {
                it.0.and_then(|it| units.underlying(it))
                    .is_some_and(|it| classify(&it) != Class::Other)
            };
            let integer_arguments = units.integer_registers(&parameters)?.min(6) as u8 + hidden;
            (parameters.list.len() + usize::from(hidden) <= 4
                && parameters.list.iter().all(is_plain)
                && (entry.flag(gimli::DW_AT_prototyped) || !parameters.list.is_empty())
                && !entry.has(gimli::DW_AT_calling_convention))
            .then_some(RegisterSignature {
                integer_arguments,
                vector_arguments: units.vector_registers(&parameters),
                integer_results,
                vector_results,
            })
        };
        let declared = |entry: Entry| {
            let name =
                entry.string(gimli::DW_AT_linkage_name).or(entry.string(gimli::DW_AT_name))?;
            (entry.tag() == gimli::DW_TAG_subprogram && entry.flag(gimli::DW_AT_declaration))
                .then(|| (name.into_owned(), signature(&entry)))
        };
        let of_unit = |unit| {
            Ok(Vec::from_iter(units.root(unit)?.children()?.into_iter().filter_map(declared)))
        };
        let mut agreed = BTreeMap::new();
        for (name, signature) in units.each(of_unit).unwrap_or_default().into_iter().flatten() {
            agreed
                .entry(name)
                .and_modify(|it: &mut Option<_>| *it = it.filter(|_| *it == signature))
                .or_insert(signature);
        }
        agreed.into_iter().filter_map(|(name, signature)| Some((name, signature?))).collect()
    }

    /// Whether it is a nested function, which finds its parent's frame through `r10`.
    pub fn takes_static_chain(&self, id: FunctionId) -> bool {
        let Some((debug, die)) = self.debug.as_ref().zip(self.function(id).details.entry) else {
            return true;
        };
        let entries = std::iter::successors(debug.units().entry(die).ok(), |it| {
            debug.units().entry(it.origin()?).ok()
        });
        entries.take(DEPTH_LIMIT).any(|it| it.has(gimli::DW_AT_static_link))
    }

    /// The size of the function's result, if that is a structure in memory whose bytes can be moved.
    pub fn copyable_result(&self, id: FunctionId) -> Option<u32> {
        let (units, kind) = (self.debug.as_ref()?.units(), self.function(id).details.kind?);
        let is_structure = units.underlying(kind)?.tag() != gimli::DW_TAG_base_type;
        let size = units.size_of(kind).filter(|&size| size > 16 && is_structure)?;
        units.is_plain_data(kind, DEPTH_LIMIT).then(|| size.try_into().ok())?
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
    pub fn has_foreign_convention(&self, id: FunctionId) -> bool {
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

fn result_registers(kind: Option<&Entry>) -> (u8, u8) {
    match kind.map(classify) {
        None => (0, 0),
        Some(Class::Integer) => (1, 0),
        Some(Class::Float) => (0, 1),
        Some(Class::Other) => (2, 2),
    }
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
    /// An upper bound on the integer registers that the parameters take.
    fn integer_registers(&self, parameters: &Parameters) -> Option<u64> {
        let registers = |kind: Option<Die>| {
            Some(match classify(&self.underlying(kind?)?) {
                Class::Integer => 1,
                Class::Float => 0,
                Class::Other => 2,
            })
        };
        parameters.list.iter().map(|it| registers(it.0)).sum()
    }

    /// The same for the vector registers.
    fn vector_registers(&self, parameters: &Parameters) -> u8 {
        let registers = |kind: Option<Die>| match kind
            .and_then(|it| self.underlying(it))
            .map(|it| classify(&it))
        {
            Some(Class::Integer) => 0,
            Some(Class::Float) => 1,
            _ => 2,
        };
        parameters.list.iter().map(|it| registers(it.0)).sum::<usize>().min(8) as u8
    }

    /// Whether the type surely has no vector in it, and no constructor or destructor that could
    /// keep its address.
    fn is_plain_data(&self, kind: Die, depth: usize) -> bool {
        let Some(entry) = self.underlying(kind).filter(|_| depth > 0) else { return false };
        let holds_plain_data = |it: &Entry| {
            it.reference(gimli::DW_AT_type).is_some_and(|it| self.is_plain_data(it, depth - 1))
        };
        let name = entry.string(gimli::DW_AT_name).unwrap_or_default();
        let is_plain = |it: &Entry| match it.tag() {
            gimli::DW_TAG_member | gimli::DW_TAG_inheritance => {
                it.flag(gimli::DW_AT_declaration) || holds_plain_data(it)
            }
            gimli::DW_TAG_subprogram => it.string(gimli::DW_AT_name).is_some_and(|method| {
                !method.starts_with('~') && method.split('<').next() != name.split('<').next()
            }),
            _ => true,
        };
        match entry.tag() {
            gimli::DW_TAG_array_type => {
                !entry.has(gimli::DW_AT_GNU_vector) && holds_plain_data(&entry)
            }
            gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type | gimli::DW_TAG_union_type => {
                !entry.flag(gimli::DW_AT_declaration)
                    && entry.children().is_ok_and(|it| it.iter().all(is_plain))
            }
            _ => true,
        }
    }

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
