//! Adds what only the symbol tables know: aliases, thunks, folded functions, and whole files that
//! were built without debug info.

use std::sync::OnceLock;

use foldhash::{HashMap, HashMapExt};

use super::collect::is_symbol_of;
use super::{Body, Function, FunctionId, Program, UnitId, Variable, coalesce, names};
use crate::input::elf::Elf;
use crate::input::elf::consts::*;

/// A defined symbol.
pub struct Symbol<'a> {
    /// Its name, without a version.
    pub name: &'a str,
    /// Its size in bytes, which is 0 for some functions written in assembly.
    pub size: u64,
    address: u64,
    is_writable: bool,
    /// For a static, the name of its source file, which is empty after link-time optimisation.
    file: Option<&'a str>,
}

/// The symbols of the input and its debug file.
#[derive(Default)]
pub struct Table<'a> {
    /// Whether statics are listed.
    pub has_locals: bool,
    /// Whether link-time optimisation has renamed a static for other units' sake.
    pub has_promoted_statics: bool,
    functions: Vec<Symbol<'a>>,
    variables: Vec<Symbol<'a>>,
    thread_locals: Vec<Symbol<'a>>,
    /// The indices of `functions` in the order of their names, once something has asked for it.
    by_name: OnceLock<Vec<usize>>,
}

impl<'a> Table<'a> {
    /// Gathers the fullest `.symtab` and the `.dynsym`, each kind sorted by address.
    pub fn new(elf: &'a Elf, debug_file: Option<&'a Elf>) -> Self {
        let separate = debug_file.map_or(&[][..], |file| &file.symbols);
        let full = if separate.len() > elf.symbols.len() { separate } else { &elf.symbols };
        let mut table = Self::default();
        let mut file = "";
        for symbol in full.iter().chain(&elf.dynamic_symbols) {
            let version = memchr::memchr(b'@', symbol.name.as_bytes());
            let name = &symbol.name[..version.unwrap_or(symbol.name.len())];
            if symbol.kind == STT_FILE {
                file = name.rsplit('/').next().unwrap_or_default();
            }
            if name.is_empty() || symbol.section == SHN_UNDEF || symbol.section == SHN_ABS {
                continue;
            }
            let is_static = symbol.binding == STB_LOCAL && symbol.visibility == STV_DEFAULT;
            let (address, size) = (symbol.address, symbol.size);
            let fits =
                |section: &&crate::input::elf::Section| size <= section.range().end - address;
            let flags = elf.section_at(address).filter(fits).map(|section| section.flags);
            let list = match symbol.kind {
                STT_TLS => &mut table.thread_locals,
                STT_FUNC if flags.is_some_and(|it| it & SHF_EXECINSTR != 0) => &mut table.functions,
                STT_OBJECT if size > 0 && flags.is_some() => &mut table.variables,
                _ => continue,
            };
            let is_writable = flags.is_some_and(|it| it & SHF_WRITE != 0);
            list.push(Symbol { name, size, address, is_writable, file: is_static.then_some(file) });
            // The linker makes statics of hidden symbols too. `strip -g` leaves no file to tell
            // those apart, but the start files' own statics stay.
            table.has_locals |= is_static && (!file.is_empty() || name == "frame_dummy");
            table.has_promoted_statics |= names::is_promoted(name);
        }
        for list in [&mut table.functions, &mut table.variables, &mut table.thread_locals] {
            list.sort_by_key(|symbol| (symbol.address, symbol.file.is_some(), symbol.name));
            list.dedup_by_key(|symbol| (symbol.address, symbol.name));
        }
        table
    }

    /// The functions that start at `address`.
    pub fn functions_at(&self, address: u64) -> &[Symbol<'a>] {
        starting_at(&self.functions, address)
    }

    /// Whether the C++ function `linkage_name` is elsewhere than `entry`, where another one is.
    pub fn contradicts(&self, linkage_name: &str, entry: u64) -> bool {
        let before = &self.functions[..self.functions.partition_point(|it| it.address <= entry)];
        let around = before.last().map_or(&[][..], |last| self.functions_at(last.address));
        let name = names::base_name(linkage_name);
        name.starts_with("_Z")
            && !around.iter().any(|it| it.address == entry && names::base_name(it.name) == name)
            && around.iter().any(|it| entry - it.address < it.size)
            && self.has_function(name)
    }

    fn has_function(&self, name: &str) -> bool {
        let name_at = |&index: &usize| names::base_name(self.functions[index].name);
        let sorted = self.by_name.get_or_init(|| {
            let mut indices = Vec::from_iter(0..self.functions.len());
            indices.sort_by_cached_key(name_at);
            indices
        });
        sorted.binary_search_by_key(&name, name_at).is_ok()
    }

    /// The variables that start at `address`.
    pub fn variables_at(&self, address: u64) -> &[Symbol<'a>] {
        starting_at(&self.variables, address)
    }

    /// Whether some variable's symbol covers `address`.
    pub fn covers_data(&self, address: u64) -> bool {
        let before = &self.variables[..self.variables.partition_point(|it| it.address <= address)];
        before.last().is_some_and(|symbol| address - symbol.address < symbol.size)
    }
}

fn starting_at<'s, 'a>(symbols: &'s [Symbol<'a>], address: u64) -> &'s [Symbol<'a>] {
    let rest = &symbols[symbols.partition_point(|symbol| symbol.address < address)..];
    &rest[..rest.iter().take_while(|symbol| symbol.address == address).count()]
}

/// Records one more name of the item called `name`.
pub fn add_alias(name: &str, aliases: &mut Vec<String>, alias: &str) {
    if alias != name && aliases.iter().all(|known| known != alias) {
        aliases.push(alias.to_owned());
    }
}

/// Gives every symbol a place in `program`.
pub fn add(program: &mut Program, table: &Table) {
    let mut units = HashMap::new();
    for (id, unit) in (0..).map(UnitId).zip(&program.units) {
        let file = unit.name.rsplit('/').next().unwrap_or_default();
        units.entry(file.to_owned()).and_modify(|known| *known = None).or_insert(Some(id));
    }
    let unit_of = |symbol: &Symbol| *units.get(symbol.file?)?;
    let mut variables = std::mem::take(&mut program.variables);
    rayon::join(
        || add_variables(&mut variables, table, unit_of),
        || add_functions(program, table, unit_of),
    );
    program.variables = variables;
}

fn add_variables(
    variables: &mut Vec<Variable>,
    table: &Table,
    unit_of: impl Fn(&Symbol) -> Option<UnitId>,
) {
    let new_variable = |symbol: &Symbol| {
        let name = names::source_name(symbol.name);
        let aliases = Vec::from_iter((name != symbol.name).then(|| symbol.name.to_owned()));
        let is_external = symbol.file.is_none();
        Variable { name, aliases, unit: unit_of(symbol), is_external, ..Variable::default() }
    };
    // Merged constants are several variables at one address, each with its own symbol.
    let mut starts: Vec<_> = (variables.iter().enumerate())
        .flat_map(|(index, variable)| variable.pieces.iter().map(move |piece| (piece.start, index)))
        .collect();
    starts.sort_unstable();
    for group in table.variables.chunk_by(|a, b| a.address == b.address) {
        let address = group[0].address;
        let described = starts[starts.partition_point(|start| start.0 < address)..].iter();
        let mut here: Vec<_> = described.take_while(|it| it.0 == address).map(|it| it.1).collect();
        for symbol in group {
            let is_own = |index: &&usize| is_symbol_of(symbol.name, &variables[**index].name);
            // A second name for a constant is more likely a merged twin than an alias.
            let is_alike =
                |index: &&usize| symbol.is_writable && variables[**index].size() == symbol.size;
            match here.iter().find(is_own).or(here.iter().find(is_alike)) {
                Some(&index) => {
                    let variable = &mut variables[index];
                    variable.is_external |= symbol.file.is_none();
                    add_alias(&variable.name, &mut variable.aliases, symbol.name);
                }
                None => {
                    let pieces = Vec::from_iter(Some(address..address + symbol.size));
                    here.push(variables.len());
                    variables.push(Variable { pieces, ..new_variable(symbol) });
                }
            }
        }
    }
    // The entry of a discarded variable may give any offset, so only a symbol confirms one.
    let mut described: HashMap<u64, Vec<usize>> = HashMap::new();
    for (index, variable) in variables.iter_mut().enumerate() {
        if let Some(storage) = variable.thread_storage.take() {
            described.entry(storage.start).or_default().push(index);
        }
    }
    for symbol in table.thread_locals.iter().filter(|it| it.size > 0) {
        let storage = Some(symbol.address..symbol.address.saturating_add(symbol.size));
        let here = described.entry(symbol.address).or_default();
        let is_own = |it: &Variable| {
            is_symbol_of(symbol.name, &it.name)
                || it.aliases.iter().any(|it| it == names::base_name(symbol.name))
        };
        match here
            .iter()
            .find(|&&it| is_own(&variables[it]) || variables[it].thread_storage == storage)
        {
            Some(&index) => {
                let variable = &mut variables[index];
                variable.thread_storage = storage;
                add_alias(&variable.name, &mut variable.aliases, symbol.name);
            }
            None => {
                here.push(variables.len());
                variables.push(Variable {
                    is_thread_local: true,
                    thread_storage: storage,
                    ..new_variable(symbol)
                });
            }
        }
    }
}

fn add_functions(
    program: &mut Program,
    table: &Table,
    unit_of: impl Fn(&Symbol) -> Option<UnitId>,
) {
    let mut strays = Vec::new();
    let mut parts = Vec::new();
    for symbol in &table.functions {
        let holder = program.function_at(symbol.address);
        if names::owner_of_part(symbol.name).is_some() {
            parts.extend(holder.is_none().then_some(symbol));
            continue;
        }
        match holder.filter(|id| is_named(program.function(*id), symbol.name)) {
            Some(id) => attach(&mut program.functions[id.0 as usize], symbol),
            None => strays.push(symbol),
        }
    }
    // Whatever a clone or a thunk belongs to must be there before it.
    strays.sort_by_key(|symbol| (symbol.name.starts_with("_ZT"), names::is_clone(symbol.name)));
    let mut namesakes = Namesakes::new(program, &strays);
    let mut added: HashMap<u64, (FunctionId, Body)> = HashMap::new();
    for symbol in strays {
        let address = symbol.address;
        let holder = program.function_at(address).zip(program.body_at(address).cloned());
        let holder = holder.or_else(|| added.get(&address).cloned());
        if holder.as_ref().is_some_and(|(_, body)| body.entry != address) {
            continue;
        }
        let owner = namesakes.find(program, symbol, unit_of(symbol));
        // A compiled function without instructions has the address of whatever follows it.
        if let Some(function) = owner.map(|id| &mut program.functions[id.0 as usize])
            && symbol.size == 0
            && function.details.is_described()
            && table.functions_at(address).iter().any(|other| other.size > 0)
        {
            function.is_empty = true;
            attach(function, symbol);
            continue;
        }
        let id = owner.or(holder.as_ref().map(|(id, _)| *id)).unwrap_or_else(|| {
            program.functions.push(Function {
                name: names::source_name(&lookup_name(symbol)),
                unit: unit_of(symbol),
                is_external: symbol.file.is_none(),
                ..Function::default()
            });
            FunctionId(program.functions.len() as u32 - 1)
        });
        namesakes.record(symbol, id);
        let function = &mut program.functions[id.0 as usize];
        attach(function, symbol);
        let ranges = coalesce(Vec::from_iter(Some(address..address + symbol.size)));
        let body = holder.map_or(Body { entry: address, ranges }, |(_, body)| body);
        match function.bodies.iter_mut().find(|known| known.entry == address) {
            Some(known) if known.ranges.is_empty() => {
                known.ranges =
                    Vec::from_iter((symbol.size > 0).then_some(address..address + symbol.size))
            }
            Some(_) => {}
            None => function.bodies.push(body.clone()),
        }
        added.entry(address).or_insert((id, body));
    }
    add_cold_parts(program, table, &parts);
}

fn is_named(function: &Function, symbol: &str) -> bool {
    let base = names::base_name(symbol);
    // gcc gives a static C++ function no linkage name.
    [base, symbol].contains(&&*function.name)
        || function.aliases.iter().any(|alias| alias == base)
        || function.aliases.is_empty() && is_symbol_of(symbol, &function.name)
}

fn attach(function: &mut Function, symbol: &Symbol) {
    add_alias(&function.name, &mut function.aliases, names::base_name(symbol.name));
    add_alias(&function.name, &mut function.aliases, symbol.name);
    if names::is_clone(symbol.name) && !function.clones.contains(&symbol.address) {
        function.clones.push(symbol.address);
    }
}

/// The linkage name of the function that `symbol` is some copy of.
fn lookup_name(symbol: &Symbol) -> String {
    let base = names::base_name(symbol.name);
    names::thunk_target(base).unwrap_or_else(|| base.to_owned())
}

/// The functions that go by each name, with the source file of those that only a symbol shows.
struct Namesakes<'a>(HashMap<String, Vec<(FunctionId, Option<&'a str>)>>);

impl<'a> Namesakes<'a> {
    fn new(program: &Program, wanted: &[&Symbol]) -> Self {
        let mut lists: HashMap<_, Vec<_>> = HashMap::new();
        for symbol in wanted {
            lists.entry(lookup_name(symbol)).or_default();
            if symbol.name.starts_with("_Z") && symbol.file.is_some() {
                lists.entry(names::source_name(symbol.name)).or_default();
            }
        }
        for (id, function) in program.all_functions() {
            let is_mangled = function.aliases.iter().any(|alias| alias.starts_with("_Z"));
            for name in function.aliases.iter().chain((!is_mangled).then_some(&function.name)) {
                lists.get_mut(name).into_iter().for_each(|list| list.push((id, None)));
            }
        }
        Self(lists)
    }

    fn record(&mut self, symbol: &Symbol<'a>, id: FunctionId) {
        self.0.entry(lookup_name(symbol)).or_default().push((id, symbol.file));
    }

    fn find(&self, program: &Program, symbol: &Symbol, unit: Option<UnitId>) -> Option<FunctionId> {
        let name = lookup_name(symbol);
        let is_copy = name != symbol.name;
        let unmangled = (symbol.file.is_some() && name.starts_with("_Z"))
            .then(|| self.0.get(&names::source_name(symbol.name)))
            .flatten();
        let candidates = || {
            let lists = self.0.get(&name).into_iter().chain(unmangled).flatten();
            lists.map(|&(id, file)| (id, file, program.function(id)))
        };
        let is_vacant = |function: &Function| is_copy || function.bodies.is_empty();
        let in_same_file = candidates().find(|(_, file, function)| {
            let is_same =
                unit.is_some() && function.unit == unit || file.is_some() && *file == symbol.file;
            is_same && is_vacant(function)
        });
        // Linkers and link-time optimisation turn global symbols into statics of no file.
        let is_from_no_unit = symbol.file.is_some() && unit.is_none();
        let external = || {
            candidates().find(|(.., function)| {
                function.is_external
                    && (symbol.file.is_none() || is_copy || is_from_no_unit && is_vacant(function))
            })
        };
        let has_lost_its_file = |(.., function): &(_, _, &Function)| {
            let file_of = |id| program.unit(id).name.rsplit('/').next();
            function.unit.is_some_and(|id| {
                program.unit(id).is_link_time_optimised || file_of(id) == symbol.file
            }) && function.bodies.is_empty()
        };
        let by_name_alone = || candidates().find(has_lost_its_file).filter(|_| unit.is_none());
        in_same_file.or_else(external).or_else(by_name_alone).map(|(id, ..)| id)
    }
}

/// Joins each `name.cold` that no DWARF covers to the body whose symbol is `name`.
fn add_cold_parts(program: &mut Program, table: &Table, parts: &[&Symbol]) {
    if parts.is_empty() {
        return;
    }
    let mut entries: HashMap<(&str, Option<&str>), Vec<u64>> = HashMap::new();
    for symbol in &table.functions {
        entries.entry((symbol.name, symbol.file)).or_default().push(symbol.address);
    }
    let mut extra: HashMap<u64, Vec<_>> = HashMap::new();
    for part in parts {
        let owner = names::owner_of_part(part.name).unwrap_or_default();
        let files = [part.file, None, Some("")];
        // Statics of one name in files of one name are laid out in the same order as their parts.
        let Some(key) =
            files.map(|file| (owner, file)).into_iter().find(|it| entries.contains_key(it))
        else {
            continue;
        };
        let Some(owners) = entries.get_mut(&key) else { continue };
        let entry = if owners.len() > 1 { owners.remove(0) } else { owners[0] };
        extra.entry(entry).or_default().push(part.address..part.address + part.size);
    }
    for body in program.functions.iter_mut().flat_map(|function| &mut function.bodies) {
        if let Some(ranges) = extra.get(&body.entry) {
            body.ranges = coalesce([&body.ranges[..], ranges].concat());
        }
    }
}
