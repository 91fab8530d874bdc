//! Merges the units' entries into source functions and variables.
//!
//! One function has many entries: one for each clone, for each unit that instantiates it, and for
//! each unit that inlines it. Entries whose code or data the linker discarded stay in the DWARF,
//! with an address of 0 or -1, so an address counts only if it lies in a fitting section.
//!
//! GNU ld and gold instead point a discarded COMDAT copy's entries at the copy that they kept, if
//! its section has the same size. The code there may differ, or lie in another order, so such
//! entries are *stale*, with the line rows and inlined copies that they cover.

use std::borrow::Cow;
use std::collections::hash_map::Entry::{Occupied, Vacant};
use std::ops::Range;

use anyhow::Result;
use foldhash::{HashMap, HashMapExt};

use super::describe::{Description, lacks_function_name};
use super::dwarf::{Die, Entry, Units, text};
use super::location::{Piece, Storage};
use super::symbols::{Table, add_alias};
use super::{
    Body, Details, Function, FunctionId, Program, Unit, UnitId, Variable, coalesce, names,
};
use crate::input::elf::Elf;
use crate::input::elf::consts::SHF_EXECINSTR;

/// What makes two entries the same source function.
#[derive(PartialEq, Eq, Hash)]
struct Identity<'a> {
    /// The linkage name, or else the qualified one.
    name: Cow<'a, str>,
    /// For a static, its unit and line: overloads may have no linkage name to tell them apart.
    place: Option<(u32, u32)>,
}

struct FoundFunction<'a> {
    die: Die,
    identity: Identity<'a>,
    description: Description<'a>,
    body: Option<Body>,
    /// Whether the symbol table contradicts `body`.
    is_stale: bool,
    is_origin: bool,
}

struct FoundVariable<'a> {
    variable: Variable,
    source_unit: u32,
    function: Option<Identity<'a>>,
}

/// Fills `program` with all that `units` define.
pub fn add_dwarf(program: &mut Program, units: &Units, elf: &Elf, symbols: &Table) -> Result<()> {
    let reader = Reader { units, elf, symbols };
    let found = units.each(|unit| Ok((reader.functions(unit)?, reader.variables(unit)?)))?;
    let (functions, variables): (Vec<_>, Vec<_>) = found.into_iter().unzip();
    let crosses_units = (0..).zip(&functions).any(|(unit, found): (u32, &Vec<FoundFunction>)| {
        units.outlines[unit as usize].is_source
            && found.iter().map(|found| &found.description).any(|description| {
                description.crosses_units || description.source_unit.is_some_and(|it| it != unit)
            })
    });
    let unit_ids = add_units(program, units, crosses_units || symbols.has_promoted_statics);
    let (function_ids, (variables, statics)) = rayon::join(
        || add_functions(program, functions, &unit_ids),
        || merge_variables(variables, &unit_ids),
    );
    program.variables = variables;
    for (index, function) in statics {
        program.variables[index].function = function_ids.get(&function).copied();
    }
    Ok(())
}

/// Returns the id of each DWARF unit that stands for a source file.
fn add_units(
    program: &mut Program,
    units: &Units,
    shows_optimisation: bool,
) -> Vec<Option<UnitId>> {
    // LLVM leaves no mark of whole-program optimisation but one shared abbreviation table.
    let mut tables: Vec<_> = (units.list.iter().zip(&units.outlines))
        .filter(|(home, outline)| outline.is_clang && outline.is_source && !home.is_split())
        .map(|(home, _)| home.unit.header.debug_abbrev_offset().0)
        .collect();
    tables.sort_unstable();
    let is_optimised = shows_optimisation
        || tables.windows(2).any(|pair| pair[0] == pair[1])
        || units.outlines.iter().any(|outline| outline.is_artificial);

    let mut ids = Vec::new();
    for (home, outline) in units.list.iter().zip(&units.outlines) {
        ids.push(outline.is_source.then_some(UnitId(program.units.len() as u32)));
        if outline.is_source {
            let name = home.unit.name.map(text).unwrap_or_default();
            // rustc appends the name of the code generation unit.
            let name = name.split("/@/").next().unwrap_or_default();
            program.units.push(Unit {
                name: name.to_owned(),
                path: names::join_path(&home.unit.comp_dir.map(text).unwrap_or_default(), name),
                is_link_time_optimised: is_optimised || outline.is_rust,
                is_go: outline.is_go,
            });
        }
    }
    ids
}

fn note_unit(first: &mut Option<UnitId>, others: &mut Vec<UnitId>, unit: Option<UnitId>) {
    if let Some(unit) = unit
        && *first.get_or_insert(unit) != unit
        && others.last() != Some(&unit)
    {
        others.push(unit);
    }
}

fn add_functions<'a>(
    program: &mut Program,
    by_unit: Vec<Vec<FoundFunction<'a>>>,
    unit_ids: &[Option<UnitId>],
) -> HashMap<Identity<'a>, FunctionId> {
    let count = by_unit.iter().map(Vec::len).sum();
    let mut ids = HashMap::with_capacity(count);
    let mut described_by = HashMap::with_capacity(count);
    program.functions.reserve(count);
    for (unit, found) in by_unit.into_iter().enumerate() {
        let (mut origins, mut stale) = (Vec::new(), Vec::new());
        for FoundFunction { die, identity, description, body, is_stale, is_origin } in found {
            let Description { name, is_external, declared, kind, .. } = description;
            let id = *ids.entry(identity).or_insert_with(|| {
                let details = Details { entry: Some(die), declared, kind, ..Details::default() };
                program.functions.push(Function {
                    name,
                    is_external,
                    details,
                    ..Function::default()
                });
                FunctionId(program.functions.len() as u32 - 1)
            });
            let function = &mut program.functions[id.0 as usize];
            let source_unit = unit_ids[description.source_unit.map_or(unit, |it| it as usize)];
            note_unit(&mut function.unit, &mut function.other_units, source_unit);
            if let Some(linkage_name) = &description.linkage_name {
                add_linkage_name(&function.name, &mut function.aliases, linkage_name);
            }
            if is_origin {
                function.is_inlined = true;
                origins.push((die, id));
            }
            let Some(body) = body else { continue };
            // Linkers keep the first copy, and units are in the order of linking.
            let first_unit =
                (!is_stale).then(|| *described_by.entry((id, body.entry)).or_insert(unit));
            if first_unit != Some(unit) {
                stale.extend(body.ranges);
            } else if function.bodies.iter().all(|it| it.entry != body.entry) {
                function.clones.extend(description.has_custom_convention.then_some(body.entry));
                if function.details.entry != Some(die) {
                    function.details.further_bodies.push((body.entry, die));
                }
                function.bodies.push(body);
            }
        }
        program.origins.push(origins);
        program.stale.push(coalesce(stale));
    }
    ids
}

fn add_linkage_name(name: &str, aliases: &mut Vec<String>, linkage_name: &str) {
    let known = aliases.len();
    add_alias(name, aliases, linkage_name);
    // rustc's DWARF numbers `impl` blocks, where its symbols name the type.
    if aliases.len() > known && name.contains("{impl#") {
        let demangled = names::source_name(linkage_name);
        add_alias(name, aliases, &demangled);
        if let Some(plain) = names::with_implementing_type(name, &demangled) {
            add_alias(name, aliases, &plain);
        }
    }
}

/// DWARF leaves the arguments out of the name of a variable template's instance.
fn is_template_instance(name: &str, linkage_name: &str) -> bool {
    let own = name.rsplit(':').next().unwrap_or_default();
    linkage_name.starts_with("_Z") && linkage_name.contains(&format!("{}{own}I", own.len()))
}

/// The variables, and the index of each function's static with that function.
fn merge_variables<'a>(
    by_unit: Vec<Vec<FoundVariable<'a>>>,
    unit_ids: &[Option<UnitId>],
) -> (Vec<Variable>, Vec<(usize, Identity<'a>)>) {
    let count = by_unit.iter().map(Vec::len).sum();
    let (mut variables, mut statics) = (Vec::<Variable>::with_capacity(count), Vec::new());
    let mut first_at = HashMap::with_capacity(count);
    for FoundVariable { mut variable, source_unit, function } in by_unit.into_iter().flatten() {
        variable.unit = unit_ids[source_unit as usize];
        if let Some(piece) = variable.pieces.first() {
            match first_at.entry(piece.start) {
                Vacant(slot) => drop(slot.insert(variables.len())),
                Occupied(slot) if variables[*slot.get()].name == variable.name => {
                    let known = &mut variables[*slot.get()];
                    note_unit(&mut known.unit, &mut known.other_units, variable.unit);
                    known.is_external |= !known.other_units.is_empty();
                    continue;
                }
                Occupied(_) => {}
            }
        }
        statics.extend(function.map(|function| (variables.len(), function)));
        variables.push(variable);
    }
    (variables, statics)
}

struct Reader<'r, 'a> {
    units: &'r Units<'a>,
    elf: &'r Elf<'r>,
    symbols: &'r Table<'r>,
}

impl<'a> Reader<'_, 'a> {
    /// The unit's own functions, and then in order the entries that its inlined copies refer to.
    fn functions(&self, unit: u32) -> Result<Vec<FoundFunction<'a>>> {
        let outline = &self.units.outlines[unit as usize];
        let mut found = Vec::with_capacity(outline.functions.len());
        let mut add = |die, body: Option<Body>, is_origin| -> Result<()> {
            let mut description = self.units.describe(die)?;
            if description.name.is_empty() {
                let symbol =
                    body.as_ref().and_then(|body| self.symbols.functions_at(body.entry).first());
                let Some(symbol) = symbol else { return Ok(()) };
                description.name = names::source_name(symbol.name);
            }
            let identity = identify(&description, unit);
            // gcc moves each OpenMP region into a function of its own, nested in the source's.
            if let Some((outermost, _)) = description.name.split_once("._omp_fn.")
                && let Some((outer, _)) = outermost.rsplit_once("::")
            {
                description.name.truncate(outer.len());
            }
            let linkage_name = description.linkage_name.as_deref();
            let is_stale = (body.as_ref().zip(linkage_name))
                .is_some_and(|(body, name)| self.symbols.contradicts(name, body.entry));
            found.push(FoundFunction { die, identity, description, body, is_stale, is_origin });
            Ok(())
        };
        let mut live = Vec::new();
        let mut bodiless = Vec::new();
        for &offset in &outline.functions {
            let die = Die { unit, offset };
            match self.body(&self.units.entry(die)?)? {
                Some(body) => add(die, Some(body), false).map(|()| live.push(offset))?,
                None => bodiless.push(die),
            }
        }
        let copies = outline.inlined.iter().filter(|copy| live.binary_search(&copy.host).is_ok());
        let mut origins: Vec<_> = copies.map(|copy| copy.origin).collect();
        origins.sort_unstable();
        origins.dedup();
        // A folded function has an entry without code, and a symbol at its twin's address.
        bodiless.retain(|die| outline.is_source && origins.binary_search(die).is_err());
        bodiless.into_iter().try_for_each(|die| add(die, None, false))?;
        origins.into_iter().try_for_each(|die| add(die, None, true))?;
        Ok(found)
    }

    fn body(&self, entry: &Entry) -> Result<Option<Body>> {
        let mut ranges = entry.ranges()?;
        ranges.retain(|range| self.section_flags(range).is_some_and(|it| it & SHF_EXECINSTR != 0));
        let Some(first) = ranges.first() else { return Ok(None) };
        // Cold code usually lies below the entry, and DWARF need not list the entry's range first.
        let has_own_symbol = |start: &u64| {
            let mut symbols = self.symbols.functions_at(*start).iter();
            symbols.any(|symbol| symbol.size > 0 && names::owner_of_part(symbol.name).is_none())
        };
        let entry = ranges.iter().map(|range| range.start).find(has_own_symbol);
        Ok(Some(Body { entry: entry.unwrap_or(first.start), ranges: coalesce(ranges) }))
    }

    fn section_flags(&self, range: &Range<u64>) -> Option<u64> {
        let section = self.elf.section_at(range.start)?;
        (range.end <= section.range().end).then_some(section.flags)
    }

    fn variables(&self, unit: u32) -> Result<Vec<FoundVariable<'a>>> {
        let outline = &self.units.outlines[unit as usize];
        let mut found = Vec::with_capacity(outline.variables.len());
        for (offset, storage) in &outline.variables {
            let die = Die { unit, offset: *offset };
            let description = self.units.describe(die)?;
            if description.name.is_empty() {
                continue;
            }
            let Description { name, is_external, declared, kind, .. } = description;
            let details = Details { entry: Some(die), declared, kind, ..Details::default() };
            let mut variable = Variable { name, is_external, details, ..Variable::default() };
            if let Some(linkage_name) = &description.linkage_name {
                if is_template_instance(&variable.name, linkage_name) {
                    variable.name = names::source_name(linkage_name);
                }
                add_linkage_name(&variable.name, &mut variable.aliases, linkage_name);
            }
            match storage {
                Storage::ThreadLocal(offset) => {
                    variable.thread_storage = offset.map(|offset| offset..offset);
                    variable.is_thread_local = true;
                    // Rust's `thread_local!` declares a constant, with the storage deep inside it.
                    variable
                        .name
                        .truncate(variable.name.find("::{constant#").unwrap_or(usize::MAX));
                }
                Storage::Static(pieces) => {
                    self.place(&mut variable, pieces);
                    let is_local = description.function.is_some();
                    if variable.pieces.is_empty() || is_local && !self.confirm_static(&mut variable)
                    {
                        continue;
                    }
                }
            }
            let source_unit = description.source_unit.unwrap_or(unit);
            let function = description.function.map(|die| self.units.describe(die)).transpose()?;
            let function = function.map(|function| identify(&function, source_unit));
            found.push(FoundVariable { variable, source_unit, function });
        }
        Ok(found)
    }

    /// Sizes each piece. A symbol knows best: a flexible array member is not in the type's size.
    fn place(&self, variable: &mut Variable, pieces: &[Piece]) {
        for piece in pieces {
            let described = || piece.size.or_else(|| self.units.size_of(variable.details.kind?));
            let size = match self.symbols.variables_at(piece.address) {
                [only] if is_symbol_of(only.name, &variable.name) => Some(only.size),
                all => (all.iter().find(|symbol| is_symbol_of(symbol.name, &variable.name)))
                    .map(|symbol| symbol.size)
                    .or_else(described)
                    .or(all.first().map(|symbol| symbol.size)),
            };
            let Some(end) = size.and_then(|size| piece.address.checked_add(size)) else { continue };
            if end > piece.address && self.section_flags(&(piece.address..end)).is_some() {
                variable.pieces.push(piece.address..end);
                if pieces.len() > 1 || piece.offset != Some(0) {
                    variable.details.piece_offsets.push(piece.offset);
                }
            }
        }
    }

    /// Tells a function's static from a local whose value an optimiser found in some global.
    fn confirm_static(&self, variable: &mut Variable) -> bool {
        let address = variable.pieces[0].start;
        let symbols = self.symbols.variables_at(address);
        let Some(own) = symbols.iter().find(|it| is_symbol_of(it.name, &variable.name)) else {
            return !self.symbols.covers_data(address);
        };
        if lacks_function_name(&variable.name) {
            variable.name = names::source_name(own.name).replace('.', "::");
        }
        true
    }
}

/// A cheap test, for symbols at the right address: every encoding spells out the last name.
pub fn is_symbol_of(symbol: &str, name: &str) -> bool {
    let name = names::without_template_arguments(name);
    let own = &name[memchr::memrchr(b':', name.as_bytes()).map_or(0, |colon| colon + 1)..];
    let base = names::base_name(symbol);
    match base.starts_with("_Z") || base.starts_with("_R") {
        true => base == own || base.contains(&format!("{}{own}", own.len())),
        false => base[memchr::memrchr(b'.', base.as_bytes()).map_or(0, |dot| dot + 1)..] == *own,
    }
}

fn identify<'a>(function: &Description<'a>, context_unit: u32) -> Identity<'a> {
    let name = match &function.linkage_name {
        Some(linkage) => {
            let target = names::thunk_target(linkage).map_or(linkage.clone(), Cow::Owned);
            // Each has several symbols, which all demangle to the same text.
            let has_variants = names::is_constructor_or_destructor(&function.name);
            has_variants.then(|| names::full_name(&target)).flatten().map_or(target, Cow::Owned)
        }
        None => Cow::Owned(function.name.clone()),
    };
    let lambda = function.lambda.filter(|_| function.linkage_name.is_none());
    let line = lambda.or(function.declared.map(|declared| declared.line)).unwrap_or(0);
    let place =
        (!function.is_external).then(|| (function.source_unit.unwrap_or(context_unit), line));
    Identity { name, place }
}
