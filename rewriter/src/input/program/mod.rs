//! The program as its author saw it: units, variables and functions, from DWARF and symbol tables.
//!
//! Loading indexes names and addresses only. Types, line tables and the ranges of inlined copies
//! are read when a query asks for them, since most policies need few of them.

mod absent;
mod arguments;
mod arrivals;
mod collect;
mod cursor;
mod debuginfod;
mod describe;
mod dwarf;
mod files;
mod inline_sites;
mod inlined;
mod layout;
mod line_tables;
mod lines;
mod location;
pub mod names;
mod outline;
mod positions;
mod prototypes;
pub mod scope;
mod source_map;
mod symbols;
mod type_graph;
mod types;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use memmap2::Mmap;

use crate::input::elf::{Elf, mini_debug};
pub use absent::Absence;
pub use arguments::RegisterSignature;
use dwarf::{Debug, Die};
pub use files::DEBUG_SIZE_LIMIT;
pub use inline_sites::{InlineSite, Place, ValueKind};
pub use inlined::InlinedCopy;
pub use layout::{TypeLayout, WordKind};
pub use line_tables::{LineRow, LineTable};
pub use lines::{LineCode, LineIndex, LineSpan, SourceLine};
pub use positions::Positions;
pub use prototypes::{Pointee, Word};
pub use source_map::{Frame, SourceMap};
pub use type_graph::{TypeForm, TypeGraph, TypeId};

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
    /// Where the DWARF came from, if there is any.
    pub debug_source: Option<DebugSource>,
    /// Why the DWARF is missing or incomplete, and how to get it.
    pub debug_problem: Option<String>,
    /// Whether there is no DWARF at all, so that names come from symbol tables alone.
    pub has_only_symbols: bool,
    /// Where the input was read.
    pub path: PathBuf,
    /// Whether a symbol table lists the statics too, so that all data has a name.
    pub has_local_symbols: bool,
    debug: Option<Debug>,
    shapes: layout::ShapeCache,
    /// The function behind each entry that inlined copies refer to, by DWARF unit.
    origins: Vec<Vec<(Die, FunctionId)>>,
    /// By DWARF unit, the sorted addresses that its discarded COMDAT copies claim.
    stale: Vec<Vec<Range<u64>>>,
    code_index: AddressIndex<FunctionId>,
    data_index: AddressIndex<VariableId>,
}

/// Where a program's DWARF is kept.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DebugSource {
    /// In the input itself.
    Embedded,
    /// In this file.
    Separate(PathBuf),
}

/// A compile unit.
#[derive(Clone, Debug, Default)]
pub struct Unit {
    /// The source file, as the compiler was given it.
    pub name: String,
    /// The same, from the root, without `.` and `..`.
    pub path: String,
    /// Whether link-time optimisation may have let other units' code reach its statics.
    pub is_link_time_optimised: bool,
    /// Whether it is written in Go.
    pub is_go: bool,
}

/// A variable with static storage.
#[derive(Clone, Debug, Default)]
pub struct Variable {
    /// The qualified source name.
    pub name: String,
    /// Its linkage names and aliases, where they differ from `name`.
    pub aliases: Vec<String>,
    /// The unit that defines it, if known.
    pub unit: Option<UnitId>,
    /// Further units that define it, as with inline variables and common symbols.
    pub other_units: Vec<UnitId>,
    /// Whether other units can name it.
    pub is_external: bool,
    /// Whether each thread has its own. It then has no pieces.
    pub is_thread_local: bool,
    /// For such a one, its offsets in the block of the module, if a symbol confirms them.
    pub thread_storage: Option<Range<u64>>,
    /// The function around it, if it is a function's static.
    pub function: Option<FunctionId>,
    /// The addresses it occupies: several if the compiler split it, none if it has no storage.
    pub pieces: Vec<Range<u64>>,
    /// What its DWARF says, for the queries on [`Program`].
    pub details: Details,
}

/// A source function: all its clones, cold parts and aliases.
#[derive(Clone, Debug, Default)]
pub struct Function {
    /// The qualified source name.
    pub name: String,
    /// Its linkage names and aliases, where they differ from `name`.
    pub aliases: Vec<String>,
    /// The unit that defines it, if known.
    pub unit: Option<UnitId>,
    /// Further units that define it, as with inline functions and templates.
    pub other_units: Vec<UnitId>,
    /// Whether other units can name it.
    pub is_external: bool,
    /// Whether it has inlined copies.
    pub is_inlined: bool,
    /// Whether it compiled to no instruction at all, as one that cannot be reached does.
    pub is_empty: bool,
    /// Its out-of-line copies. Functions that the toolchain folded into one share a body.
    pub bodies: Vec<Body>,
    /// The entries of the bodies whose parameters the compiler may have changed.
    pub clones: Vec<u64>,
    /// What its DWARF says, for the queries on [`Program`].
    pub details: Details,
}

/// One out-of-line copy of a function.
#[derive(Clone, Debug)]
pub struct Body {
    /// Where calls arrive.
    pub entry: u64,
    /// Its code, cold parts included.
    pub ranges: Vec<Range<u64>>,
}

/// Where an item's DWARF is. Empty for one that only a symbol table knows.
#[derive(Clone, Debug, Default)]
pub struct Details {
    entry: Option<Die>,
    /// The entries that describe a function's other bodies, by address.
    further_bodies: Vec<(u64, Die)>,
    declared: Option<describe::Declared>,
    /// A variable's type, or a function's return type.
    kind: Option<Die>,
    /// For a split variable, each piece's offset in the type, if it is stored as declared.
    piece_offsets: Vec<Option<u64>>,
}

impl Details {
    /// Whether DWARF describes the item.
    pub fn is_described(&self) -> bool {
        self.entry.is_some()
    }
}

impl Variable {
    /// How many bytes it occupies.
    pub fn size(&self) -> u64 {
        self.pieces.iter().map(|piece| piece.end - piece.start).sum()
    }
}

impl Function {
    /// How many bytes of out-of-line code it has.
    pub fn size(&self) -> u64 {
        self.bodies.iter().flat_map(|body| &body.ranges).map(|range| range.end - range.start).sum()
    }
}

impl Program {
    /// Reads the symbols and debug info of `elf`, which was read from `input`.
    ///
    /// Missing debug info is no error here, since some policies need none: see
    /// [`Program::debug_problem`]. A `debug_file` that belongs to another build is one.
    pub fn load(elf: &Elf, input: &Path, debug_file: Option<&Path>) -> Result<Self> {
        Self::load_mapped(elf, None, input, debug_file)
    }

    /// The same, without copying the debug info out of `map`, which holds the bytes of `elf`.
    pub fn load_mapped(
        elf: &Elf,
        map: Option<&Arc<Mmap>>,
        input: &Path,
        debug_file: Option<&Path>,
    ) -> Result<Self> {
        let found = files::find(elf, map, input, debug_file)?;
        let holder = found.separate.as_ref().map_or(input, |file| &file.path);
        let damaged = || format!("{}: cannot read the debug info; rebuild it", holder.display());
        let separate = found.separate.as_ref().map(|file| Elf::parse_debug_file(&file.bytes));
        let separate = separate.transpose().with_context(damaged)?;
        let is_stripped = separate.is_none() && elf.symbols.is_empty();
        let mini = is_stripped.then(|| mini_debug::unpack(elf)).flatten();
        let mini = mini.as_deref().and_then(|file| Elf::parse_debug_file(file).ok());
        let (symbols, debug) = rayon::join(
            || symbols::Table::new(elf, separate.as_ref().or(mini.as_ref())),
            || found.dwarf.map(Debug::parse).transpose(),
        );

        let mut program = Self {
            debug_problem: found.problem,
            has_only_symbols: found.is_absent,
            path: input.to_owned(),
            // MiniDebugInfo may list any part of the symbols, and mostly lists no variables.
            has_local_symbols: symbols.has_locals && mini.is_none(),
            ..Self::default()
        };
        if let Some(debug) = debug.with_context(damaged)? {
            collect::add_dwarf(&mut program, debug.units(), elf, &symbols).with_context(damaged)?;
            program.debug = Some(debug);
            program.debug_source = Some(match &found.separate {
                Some(file) => DebugSource::Separate(file.path.clone()),
                None => DebugSource::Embedded,
            });
        }
        program.code_index = program.index_code();
        symbols::add(&mut program, &symbols);
        (program.code_index, program.data_index) =
            rayon::join(|| program.index_code(), || program.index_data());
        Ok(program)
    }

    /// The `.debug_frame` section, which describes code that was built without unwind tables.
    pub fn debug_frame(&self) -> &[u8] {
        let sections = self.debug.as_ref().map(|debug| &debug.borrow_owner().main);
        let section = sections.and_then(|it| it.get(gimli::SectionId::DebugFrame).ok());
        section.map_or(&[], |it| it.slice())
    }

    /// One unit.
    pub fn unit(&self, id: UnitId) -> &Unit {
        &self.units[id.0 as usize]
    }

    /// One variable.
    pub fn variable(&self, id: VariableId) -> &Variable {
        &self.variables[id.0 as usize]
    }

    /// One function.
    pub fn function(&self, id: FunctionId) -> &Function {
        &self.functions[id.0 as usize]
    }

    /// Every variable with its id.
    pub fn all_variables(&self) -> impl Iterator<Item = (VariableId, &Variable)> {
        (0..).map(VariableId).zip(&self.variables)
    }

    /// Every function with its id.
    pub fn all_functions(&self) -> impl Iterator<Item = (FunctionId, &Function)> {
        (0..).map(FunctionId).zip(&self.functions)
    }

    /// The function whose out-of-line code holds `address`.
    pub fn function_at(&self, address: u64) -> Option<FunctionId> {
        self.code_index.find(address)
    }

    /// The pieces of `range` that are some function's out-of-line code.
    pub fn functions_in(
        &self,
        range: &Range<u64>,
    ) -> impl Iterator<Item = (Range<u64>, FunctionId)> {
        let all = &self.code_index.0;
        (all[all.partition_point(|(code, _)| code.end <= range.start)..].iter())
            .take_while(|(code, _)| code.start < range.end)
            .map(|(code, id)| (code.start.max(range.start)..code.end.min(range.end), *id))
    }

    /// The body that holds `address`.
    pub fn body_at(&self, address: u64) -> Option<&Body> {
        let bodies = &self.function(self.function_at(address)?).bodies;
        bodies.iter().find(|body| body.ranges.iter().any(|range| range.contains(&address)))
    }

    /// The variable whose storage holds `address`.
    pub fn variable_at(&self, address: u64) -> Option<VariableId> {
        self.data_index.find(address)
    }

    /// `address` for a message: `name+0x1c`, or the bare number outside any function or variable.
    pub fn locate(&self, address: u64) -> String {
        let code = self.function_at(address).zip(self.body_at(address));
        let code = code.map(|(id, body)| (&self.function(id).name, body.entry));
        let data = || {
            let variable = self.variable(self.variable_at(address)?);
            Some((&variable.name, variable.pieces[0].start))
        };
        match code.or_else(data) {
            Some((name, start)) if address == start => name.clone(),
            Some((name, start)) if address > start => format!("{name}+{:#x}", address - start),
            Some((name, _)) => format!("{address:#x} in {name}"),
            None => format!("{address:#x}"),
        }
    }

    /// Whether what a DWARF unit says of `address` is about a copy that the linker discarded.
    fn is_stale(&self, unit: u32, address: u64) -> bool {
        let stale = &self.stale[unit as usize];
        let next = stale.get(stale.partition_point(|range| range.end <= address));
        next.is_some_and(|range| range.contains(&address))
    }

    fn index_code(&self) -> AddressIndex<FunctionId> {
        AddressIndex::new(self.all_functions().flat_map(|(id, function)| {
            function.bodies.iter().flat_map(|body| &body.ranges).map(move |range| (range, id))
        }))
    }

    fn index_data(&self) -> AddressIndex<VariableId> {
        AddressIndex::new(
            self.all_variables()
                .flat_map(|(id, variable)| variable.pieces.iter().map(move |piece| (piece, id))),
        )
    }
}

/// Disjoint ranges in order. Where the originals overlap, the one that starts first holds.
struct AddressIndex<Id>(Vec<(Range<u64>, Id)>);

impl<Id> Default for AddressIndex<Id> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<Id: Copy + Ord> AddressIndex<Id> {
    fn new<'a>(ranges: impl Iterator<Item = (&'a Range<u64>, Id)>) -> Self {
        let mut ranges: Vec<_> = ranges.map(|(range, id)| (range.clone(), id)).collect();
        ranges.sort_unstable_by_key(|(range, id)| (range.start, *id));
        let mut covered = 0;
        ranges.retain_mut(|(range, _)| {
            range.start = range.start.max(covered);
            covered = covered.max(range.end);
            !range.is_empty()
        });
        Self(ranges)
    }

    fn find(&self, address: u64) -> Option<Id> {
        let (range, id) = self.0.get(self.0.partition_point(|(range, _)| range.end <= address))?;
        range.contains(&address).then_some(*id)
    }
}

/// Sorts `ranges`, drops the empty ones and joins those that touch.
pub fn coalesce(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.retain(|range| !range.is_empty());
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    ranges
}
