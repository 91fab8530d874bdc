//! Prices a claim by who can name the variable: a static only its own unit, and a function's static
//! mostly that function.

use std::collections::HashSet;

use super::Input;
use super::weigh::{Claim, Cost};
use crate::input::program::{FunctionId, Program, UnitId, Variable};

impl Claim<'_> {
    pub(super) fn scope(&self) -> Cost {
        let program = self.input.program;
        let Some(variable) = self.cell.variable.filter(|_| !self.cell.is_shared) else { return 0 };
        let variable = program.variable(variable);
        let cost = self.unit_scope(variable).unwrap_or_else(|| self.function_scope(variable));
        if self.may_be_merged() { cost.min(7) } else { cost }
    }

    /// Linkers merge a short constant or a string with equal literals from anywhere.
    fn may_be_merged(&self) -> bool {
        let range = &self.cell.range;
        !self.cell.is_writable
            && range.contains(&self.site.target)
            && (self.is_string() || [4, 8, 16, 32].contains(&(range.end - range.start)))
    }

    fn unit_scope(&self, variable: &Variable) -> Option<Cost> {
        let (program, at) = (self.input.program, self.site.at);
        let units = |unit: Option<UnitId>, others: &[UnitId]| -> Vec<UnitId> {
            unit.into_iter().chain(others.iter().copied()).collect()
        };
        let users = match self.site.is_operand() {
            true => (program.function_at(at).map(|it| program.function(it)))
                .map(|it| units(it.unit, &it.other_units)),
            false => (program.variable_at(at).map(|it| program.variable(it)))
                .map(|it| units(it.unit, &it.other_units)),
        };
        let (users, homes) =
            (users.unwrap_or_default(), units(variable.unit, &variable.other_units));
        let is_sealed = |units: &[UnitId]| {
            !units.is_empty() && units.iter().all(|&it| !program.unit(it).is_link_time_optimised)
        };
        if variable.is_external || !is_sealed(&homes) || users.iter().any(|it| homes.contains(it)) {
            None
        } else if is_sealed(&users) {
            Some(18)
        } else {
            (self.site.is_operand() && users.is_empty()).then_some(8)
        }
    }

    fn function_scope(&self, variable: &Variable) -> Cost {
        let input = self.input;
        let user = input.program.function_at(self.site.at);
        let Some((home, user)) = variable.function.zip(user) else { return 0 };
        let is_host = || {
            input.program.function(home).is_inlined
                && input.hosts.get_or_init(|| hosts(input.program)).contains(&(home, user))
        };
        if home == user || is_host() {
            // Its neighbour may be as familiar here.
            if self.site.target == self.cell.range.end { -1 } else { -3 }
        } else if calls(input, home, user) || calls(input, user, home) {
            // Compilers propagate a constant address into callees and callers.
            0
        } else if input.program.function(home).is_inlined {
            // A copy that has no instructions of its own leaves no trace.
            2
        } else {
            5
        }
    }
}

/// (function with statics, function that it is inlined into)
fn hosts(program: &Program) -> HashSet<(FunctionId, FunctionId)> {
    let homes: HashSet<_> = program.variables.iter().filter_map(|it| it.function).collect();
    let copies = program.inlined_copies(|id| homes.contains(&id)).unwrap_or_default();
    let host = |ranges: &[std::ops::Range<u64>]| program.function_at(ranges.first()?.start);
    copies.iter().filter_map(|copy| Some((copy.function, host(&copy.ranges)?))).collect()
}

fn calls(input: &Input, caller: FunctionId, callee: FunctionId) -> bool {
    let bodies = |id| &input.program.function(id).bodies;
    (bodies(caller).iter().flat_map(|body| &body.ranges))
        .flat_map(|range| input.code.branches_in(range))
        .any(|branch| bodies(callee).iter().any(|body| body.entry == branch.target))
}
