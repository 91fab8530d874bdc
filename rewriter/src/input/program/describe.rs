//! Works out an entry's qualified name and origin.
//!
//! A compiler spreads one function over a chain of entries: a concrete copy refers to the abstract
//! function, which refers to its declaration inside a class. Each holds some of the attributes,
//! and only the last sits in the scope that qualifies the name.

use std::borrow::Cow;

use gimli::{AttributeValue, UnitOffset};

use super::dwarf::{DEPTH_LIMIT, Die, DwarfUnit, Units, text};
use super::names;
use super::outline::Scope;

/// Stands in for the name of a lambda or an unnamed class.
const UNNAMED: &str = "{unnamed}";

/// Where an item is declared in the source.
#[derive(Clone, Copy, Debug)]
pub struct Declared {
    /// The DWARF unit whose file table `file` indexes.
    pub unit: u32,
    /// The file.
    pub file: u32,
    /// The line, or 0.
    pub line: u32,
}

/// The attributes of a whole chain of entries.
#[derive(Default)]
pub struct Description<'a> {
    /// The qualified name; empty if there is none.
    pub name: String,
    /// The name for the linker.
    pub linkage_name: Option<Cow<'a, str>>,
    /// Whether other units can name it.
    pub is_external: bool,
    /// Whether the compiler says that it changed the calling convention.
    pub has_custom_convention: bool,
    /// Its type.
    pub kind: Option<Die>,
    /// Its place in the source.
    pub declared: Option<Declared>,
    /// The offset of the chain's last entry, if only that tells it from a namesake: gcc gives a
    /// lambda no name, no line and often no linkage name.
    pub lambda: Option<u32>,
    /// The first DWARF unit on the chain that stands for a source file.
    pub source_unit: Option<u32>,
    /// The function that it is local to.
    pub function: Option<Die>,
    /// Whether the chain leads from one source file's unit to another's.
    pub crosses_units: bool,
}

impl<'a> Units<'a> {
    /// Follows the chain that starts at `die`.
    pub fn describe(&self, die: Die) -> gimli::Result<Description<'a>> {
        self.describe_within(die, DEPTH_LIMIT)
    }

    fn describe_within(&self, mut die: Die, depth: usize) -> gimli::Result<Description<'a>> {
        let mut found = Description::default();
        let (mut name, mut file, mut line) = (None, None, None);
        let mut is_namespace = false;
        for _ in 0..DEPTH_LIMIT {
            let DwarfUnit { dwarf, unit, .. } = &self.list[die.unit as usize];
            let mut entries = unit.entries_raw(Some(UnitOffset(die.offset as usize)))?;
            let shape = entries.read_abbreviation()?;
            let shape = shape.ok_or(gimli::Error::NoEntryAtGivenOffset(die.offset.into()))?;
            is_namespace = shape.tag() == gimli::DW_TAG_namespace;
            let mut origin = None;
            // Every named item comes through here, so each attribute is looked at just once.
            for &specification in shape.attributes() {
                let attribute = entries.read_attribute_inline(specification)?;
                let string = || dwarf.attr_string(unit, attribute.raw_value()).ok().map(text);
                let reference = || self.follow(die.unit, attribute.raw_value());
                match specification.name() {
                    gimli::DW_AT_name => name = name.or_else(string),
                    gimli::DW_AT_decl_file => {
                        file = file.or_else(|| Some((die.unit, attribute.udata_value()?)));
                    }
                    gimli::DW_AT_decl_line => line = line.or_else(|| attribute.udata_value()),
                    gimli::DW_AT_linkage_name | gimli::DW_AT_MIPS_linkage_name => {
                        found.linkage_name = found.linkage_name.or_else(string);
                    }
                    gimli::DW_AT_type => found.kind = found.kind.or_else(reference),
                    gimli::DW_AT_external => {
                        found.is_external |=
                            matches!(attribute.raw_value(), AttributeValue::Flag(true));
                    }
                    gimli::DW_AT_calling_convention if shape.tag() == gimli::DW_TAG_subprogram => {
                        found.has_custom_convention |=
                            attribute.udata_value().is_some_and(|it| it != 1);
                    }
                    gimli::DW_AT_abstract_origin => origin = reference().or(origin),
                    gimli::DW_AT_specification | gimli::DW_AT_signature => {
                        origin = origin.or_else(reference)
                    }
                    _ => {}
                }
            }
            if self.outlines[die.unit as usize].is_source {
                found.crosses_units |= *found.source_unit.get_or_insert(die.unit) != die.unit;
            }
            let Some(origin) = origin else { break };
            die = origin;
        }
        let line = line.unwrap_or(0) as u32;
        found.declared = file.map(|(unit, file)| Declared { unit, file: file as u32, line });

        let scope = self.outlines[die.unit as usize].scope_around(die.offset);
        let function = scope.filter(|scope| scope.is_function);
        found.function = function.map(|scope| Die { unit: die.unit, offset: scope.start });
        let is_inner = depth < DEPTH_LIMIT;
        let own = match (&name, &found.linkage_name) {
            (Some(name), _) => name,
            (None, Some(linkage)) if !is_inner => {
                found.name =
                    names::source_name(names::thunk_target(linkage).as_deref().unwrap_or(linkage));
                return Ok(found);
            }
            // What is in an anonymous namespace is named as the code around it would name it.
            _ if is_namespace => "",
            _ if is_inner => UNNAMED,
            _ => return Ok(found),
        };
        let prefix = match scope {
            Some(scope) if depth > 0 => self.scope_name(die.unit, scope, depth - 1)?,
            _ => "",
        };
        let separator = if prefix.is_empty() || own.is_empty() { "" } else { "::" };
        found.name = [prefix, separator, own].concat();
        found.lambda = (line == 0 && prefix.ends_with(UNNAMED)).then_some(die.offset);
        Ok(found)
    }

    fn scope_name<'s>(&self, unit: u32, scope: &'s Scope, depth: usize) -> gimli::Result<&'s str> {
        if let Some(name) = scope.name.get() {
            return Ok(name);
        }
        // Not inside `get_or_init`, where a cycle in damaged input would deadlock.
        let name = self.describe_within(Die { unit, offset: scope.start }, depth)?.name;
        Ok(scope.name.get_or_init(|| name.into()))
    }
}

/// Whether `name` is that of a static in a function that the DWARF leaves nameless, as clang's
/// does when no code of the function remains.
pub fn lacks_function_name(name: &str) -> bool {
    name.starts_with(UNNAMED)
}
