//! A program's types as one graph, in which the units' copies of a struct are one node.

use std::ops::Range;

use foldhash::HashMap;
use gimli::DwTag;

use super::dwarf::{Die, Entry, Units};
use super::types::{dimensions, is_pointer};
use super::{FunctionId, Program, VariableId};

/// An index into [`TypeGraph::nodes`].
pub type TypeId = u32;

/// The types of a program's variables and all its named records, with what they lead to.
pub struct TypeGraph<'a> {
    /// The types. The first is that of which nothing is known.
    pub nodes: Vec<TypeNode>,
    program: &'a Program,
    ids: HashMap<Die, TypeId>,
    /// The records by their names, those of typedefs included.
    named: Vec<(String, TypeId)>,
    /// Each function that has a parameter or a local which points to a record, with that record.
    handlers: Vec<(Die, TypeId)>,
}

/// One type.
pub struct TypeNode {
    /// Its size in bytes, or 0 if that is unknown.
    pub size: u64,
    /// What it is made of.
    pub form: TypeForm,
}

/// What a type is made of.
pub enum TypeForm {
    /// Nothing that leads further.
    Plain,
    /// A pointer or a reference to data.
    Pointer(TypeId),
    /// Elements, and their number if it is fixed.
    Array(TypeId, Option<u64>),
    /// The members of a struct, class or union, with their names and offsets. A base has no name.
    Record(Vec<(String, u64, TypeId)>),
}

/// What a walk over one unit finds.
#[derive(Default)]
struct Found {
    records: Vec<Die>,
    typedefs: Vec<Die>,
    /// Each local or parameter with the function or inlined copy around it.
    locals: Vec<(Die, Die)>,
}

impl Program {
    /// Whether debug info gives a function a result.
    pub fn has_result(&self, id: FunctionId) -> bool {
        self.function(id).details.kind.is_some()
    }

    /// Reads all types, if there is debug info.
    pub fn type_graph(&self) -> Option<TypeGraph<'_>> {
        let units = self.debug.as_ref()?.units();
        let found = units.each(|unit| Ok(walk(units, unit)?)).ok()?;
        let nodes = vec![TypeNode { size: 0, form: TypeForm::Plain }];
        let (ids, named, handlers, records, by_name, pending) = Default::default();
        let graph = TypeGraph { nodes, program: self, ids, named, handlers };
        let mut builder = Builder { units, graph, records, by_name, pending };
        // Definitions come first, so that a mere declaration finds its own.
        for &die in found.iter().flat_map(|it| &it.records) {
            builder.id(Some(die));
        }
        for &die in found.iter().flat_map(|it| &it.typedefs) {
            builder.name_by_typedef(die);
        }
        for &(function, local) in found.iter().flat_map(|it| &it.locals) {
            builder.note_local(function, local);
        }
        for variable in &self.variables {
            builder.id(variable.details.kind);
        }
        while let Some((id, die)) = builder.pending.pop() {
            builder.graph.nodes[id as usize].form = builder.form(die).unwrap_or(TypeForm::Plain);
        }
        builder.graph.handlers.dedup();
        Some(builder.graph)
    }
}

impl TypeGraph<'_> {
    /// A variable's type.
    pub fn of_variable(&self, id: VariableId) -> TypeId {
        let kind = self.program.variable(id).details.kind;
        kind.and_then(|die| self.ids.get(&die).copied()).unwrap_or(0)
    }

    /// The records that have a name which `is_wanted`.
    pub fn records_named(&self, is_wanted: impl Fn(&str) -> bool) -> Vec<TypeId> {
        let wanted = self.named.iter().filter(|it| is_wanted(&it.0));
        let mut ids = Vec::from_iter(wanted.map(|it| it.1));
        ids.sort_unstable();
        ids.dedup();
        ids
    }

    /// The code that handles pointers to the records that are wanted.
    pub fn handlers(&self, is_wanted: impl Fn(TypeId) -> bool) -> Vec<(Range<u64>, TypeId)> {
        let Some(debug) = &self.program.debug else { return Vec::new() };
        let ranges = |die| debug.units().entry(die).and_then(|it| it.ranges()).unwrap_or_default();
        let wanted = self.handlers.iter().filter(|it| is_wanted(it.1));
        wanted.flat_map(|&(die, id)| ranges(die).into_iter().map(move |it| (it, id))).collect()
    }
}

fn is_record(tag: DwTag) -> bool {
    matches!(
        tag,
        gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type | gimli::DW_TAG_union_type
    )
}

fn walk(units: &Units, unit: u32) -> gimli::Result<Found> {
    let (mut found, mut functions) = (Found::default(), Vec::new());
    let mut entries = units.list[unit as usize].unit.entries();
    while let Some(entry) = entries.next_dfs()? {
        let (die, depth) = (Die { unit, offset: entry.offset().0 as u32 }, entry.depth());
        while functions.pop_if(|it: &mut (_, Die)| it.0 >= depth).is_some() {}
        let has_code = entry.has_attr(gimli::DW_AT_low_pc) || entry.has_attr(gimli::DW_AT_ranges);
        match entry.tag() {
            tag if is_record(tag) && entry.has_attr(gimli::DW_AT_byte_size) => {
                found.records.push(die)
            }
            gimli::DW_TAG_typedef => found.typedefs.push(die),
            gimli::DW_TAG_subprogram | gimli::DW_TAG_inlined_subroutine if has_code => {
                functions.push((depth, die))
            }
            gimli::DW_TAG_variable | gimli::DW_TAG_formal_parameter => {
                found.locals.extend(functions.last().map(|function| (function.1, die)))
            }
            _ => {}
        }
    }
    Ok(found)
}

struct Builder<'u, 'a, 'p> {
    units: &'u Units<'a>,
    graph: TypeGraph<'p>,
    /// The records by what tells them apart: their name, their size and their members' names.
    records: HashMap<(String, u64, Vec<String>), TypeId>,
    by_name: HashMap<String, TypeId>,
    /// The nodes whose form is still to be read.
    pending: Vec<(TypeId, Die)>,
}

impl Builder<'_, '_, '_> {
    fn id(&mut self, die: Option<Die>) -> TypeId {
        let Some(die) = die else { return 0 };
        if let Some(&id) = self.graph.ids.get(&die) {
            return id;
        }
        let id = match self.units.underlying(die) {
            None => 0,
            Some(entry) if entry.die != die => self.id(Some(entry.die)),
            Some(entry) if is_record(entry.tag()) => self.record(&entry),
            Some(_) => self.add(die),
        };
        self.graph.ids.insert(die, id);
        id
    }

    fn add(&mut self, die: Die) -> TypeId {
        let (id, size) = (self.graph.nodes.len() as TypeId, self.units.size_of(die).unwrap_or(0));
        self.graph.nodes.push(TypeNode { size, form: TypeForm::Plain });
        self.pending.push((id, die));
        id
    }

    fn name(&self, die: Die) -> String {
        self.units.describe(die).map(|it| it.name).unwrap_or_default()
    }

    fn record(&mut self, entry: &Entry) -> TypeId {
        let name = self.name(entry.die);
        let Some(size) = entry.number(gimli::DW_AT_byte_size) else {
            return self.by_name.get(&name).copied().unwrap_or(0);
        };
        let key = (name.clone(), size, members(entry).iter().map(member_name).collect());
        if let Some(&id) = self.records.get(&key) {
            return id;
        }
        let id = self.add(entry.die);
        self.records.insert(key, id);
        if !name.is_empty() {
            self.by_name.entry(name.clone()).or_insert(id);
            self.graph.named.push((name, id));
        }
        id
    }

    /// The record that a type is, behind its typedefs and qualifiers.
    fn as_record(&mut self, die: Die) -> Option<TypeId> {
        let entry = self.units.underlying(die).filter(|it| is_record(it.tag()))?;
        Some(self.id(Some(entry.die))).filter(|id| *id != 0)
    }

    fn name_by_typedef(&mut self, die: Die) {
        if let Some(id) = self.as_record(die) {
            self.graph.named.push((self.name(die), id));
        }
    }

    fn note_local(&mut self, function: Die, local: Die) -> Option<()> {
        let units = self.units;
        let entry = units.entry(local).ok()?;
        let declared = entry.origin().and_then(|it| units.entry(it).ok()).unwrap_or(entry);
        let pointer = units.underlying(declared.reference(gimli::DW_AT_type)?)?;
        let target = pointer.reference(gimli::DW_AT_type).filter(|_| is_pointer(pointer.tag()))?;
        let id = self.as_record(target)?;
        self.graph.handlers.push((function, id));
        Some(())
    }

    fn form(&mut self, die: Die) -> Option<TypeForm> {
        let units = self.units;
        let entry = units.entry(die).ok()?;
        let inner = entry.reference(gimli::DW_AT_type);
        Some(match entry.tag() {
            tag if is_pointer(tag) => match inner.and_then(|it| units.underlying(it)) {
                Some(it) if it.tag() == gimli::DW_TAG_subroutine_type => TypeForm::Plain,
                _ => TypeForm::Pointer(self.id(inner)),
            },
            gimli::DW_TAG_array_type => {
                let mut counts = dimensions(&entry).into_iter();
                let count = counts.try_fold(1u64, |all, it| all.checked_mul(it?));
                TypeForm::Array(self.id(inner), count.filter(|count| *count > 0))
            }
            tag if is_record(tag) => {
                let member = |it: &Entry| {
                    let offset = it.number(gimli::DW_AT_data_member_location).unwrap_or(0);
                    (member_name(it), offset, self.id(it.reference(gimli::DW_AT_type)))
                };
                TypeForm::Record(members(&entry).iter().map(member).collect())
            }
            _ => TypeForm::Plain,
        })
    }
}

/// The members and bases that lie at a fixed offset.
fn members<'u, 'a>(record: &Entry<'u, 'a>) -> Vec<Entry<'u, 'a>> {
    let mut children = record.children().unwrap_or_default();
    children.retain(|it| {
        let location = gimli::DW_AT_data_member_location;
        matches!(it.tag(), gimli::DW_TAG_member | gimli::DW_TAG_inheritance)
            && !it.flag(gimli::DW_AT_declaration)
            && (!it.has(location) || it.number(location).is_some())
    });
    children
}

fn member_name(member: &Entry) -> String {
    member.string(gimli::DW_AT_name).unwrap_or_default().into_owned()
}
