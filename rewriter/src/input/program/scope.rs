//! Which units can name a variable. Only their code and data hold addresses computed from it.

use foldhash::HashSet;

use super::{Program, UnitId, VariableId};

/// The variables that the code of some units can name.
#[derive(Default)]
pub struct Scope {
    units: Vec<UnitId>,
    /// Whether link-time optimisation may have brought in another unit's code.
    is_open: bool,
    /// The variables of other units that these declare, if the debug info lists them all.
    declared: Option<HashSet<String>>,
}

impl Program {
    /// The units that define the function or variable at `address`. None are known for nameless
    /// data, or for code without debug info.
    pub fn units_at(&self, address: u64) -> Vec<UnitId> {
        let function = self.function_at(address).map(|it| self.function(it));
        let variable = || self.variable_at(address).map(|it| self.variable(it));
        let units = function.map(|it| (it.unit, &it.other_units));
        let units = units.or_else(|| variable().map(|it| (it.unit, &it.other_units)));
        units.map_or(Vec::new(), |(first, others)| first.iter().chain(others).copied().collect())
    }

    /// The scope of what `units` define. With no units, it holds every variable.
    pub fn scope_of(&self, units: &[UnitId]) -> Scope {
        let is_open = units.is_empty() || units.iter().any(|&it| self.is_optimised(it));
        let declared = || units.iter().map(|&it| self.declared_by(it)).collect::<Option<Vec<_>>>();
        let declared = if is_open { None } else { declared() };
        let declared = declared.map(|it| it.into_iter().flatten().collect());
        Scope { units: units.to_vec(), is_open, declared }
    }

    /// Whether `scope` holds the variable.
    pub fn is_in_scope(&self, scope: &Scope, id: VariableId) -> bool {
        let variable = self.variable(id);
        let mut homes = variable.unit.iter().chain(&variable.other_units);
        let is_declared = |declared: &HashSet<String>| {
            variable.aliases.iter().chain([&variable.name]).any(|name| declared.contains(name))
        };
        scope.is_open
            || variable.unit.is_none()
            || !variable.details.is_described()
            || homes.any(|&it| scope.units.contains(&it) || self.is_optimised(it))
            || (variable.is_external || !variable.aliases.is_empty())
                && scope.declared.as_ref().is_none_or(is_declared)
    }

    fn is_optimised(&self, unit: UnitId) -> bool {
        self.unit(unit).is_link_time_optimised
    }

    fn declared_by(&self, unit: UnitId) -> Option<Vec<String>> {
        let units = self.debug.as_ref()?.units();
        let mut sources = (0..).zip(&units.outlines).filter(|(_, it)| it.is_source);
        let (index, outline) = sources.nth(unit.0 as usize)?;
        let mut names = Vec::new();
        for &offset in outline.declarations.as_ref()? {
            let entry = units.entry(super::dwarf::Die { unit: index, offset }).ok()?;
            let both = [gimli::DW_AT_name, gimli::DW_AT_linkage_name].map(|it| entry.string(it));
            names.extend(both.into_iter().flatten().map(String::from));
        }
        Some(names)
    }
}
