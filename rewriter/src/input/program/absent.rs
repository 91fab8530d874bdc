//! Finds out why a name that is in the source is no variable or function of the program.
//!
//! This reads every entry, so it is for error messages only.

use super::Program;
use super::dwarf::{Die, Units};

/// What a name without storage or code of its own turns out to be.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Absence {
    /// A variable that the compiler or linker removed.
    OptimisedOut,
    /// A variable inside a function, with no static storage.
    Local,
    /// A member of a struct or class.
    Member,
    /// A variable that is only declared here.
    DefinedElsewhere,
}

impl Program {
    /// What the data called `own_name` is, among the entries whose qualified name `fits`.
    pub fn absence(&self, own_name: &str, fits: impl Fn(&str) -> bool + Sync) -> Option<Absence> {
        let units = self.debug.as_ref()?.units();
        let by_unit = units.each(|unit| Ok(search(units, unit, own_name, &fits).unwrap_or(None)));
        by_unit.ok()?.into_iter().flatten().min()
    }
}

fn search(
    units: &Units,
    unit: u32,
    own_name: &str,
    fits: impl Fn(&str) -> bool,
) -> gimli::Result<Option<Absence>> {
    let home = &units.list[unit as usize];
    let mut found = Vec::new();
    let mut entries = home.unit.entries();
    while let Some(entry) = entries.next_dfs()? {
        let name = entry.attr_value(gimli::DW_AT_name);
        let name = name.and_then(|name| home.dwarf.attr_string(&home.unit, name).ok());
        if name.is_none_or(|name| name.slice() != own_name.as_bytes()) {
            continue;
        }
        let is_declaration = entry.has_attr(gimli::DW_AT_declaration);
        if entry.tag() == gimli::DW_TAG_member && !is_declaration {
            found.push(Absence::Member);
        } else if [gimli::DW_TAG_variable, gimli::DW_TAG_member].contains(&entry.tag()) {
            let description = units.describe(Die { unit, offset: entry.offset().0 as u32 })?;
            let is_constant = entry.has_attr(gimli::DW_AT_const_value);
            found.extend(fits(&description.name).then_some(match description.function {
                _ if is_declaration && !is_constant => Absence::DefinedElsewhere,
                Some(_) => Absence::Local,
                None => Absence::OptimisedOut,
            }));
        }
    }
    Ok(found.into_iter().min())
}
