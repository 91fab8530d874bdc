//! Finds the function that each of clang's OpenMP helpers was cut out of.
//!
//! A parallel region or a task becomes a function that pool threads call, so it needs its source
//! function's gate. gcc nests its entry in that function's. clang leaves it at file scope, so the
//! code that refers to it must tell.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use crate::input::program::{FunctionId, Program, SourceMap};
use crate::ir::Code;

/// Each helper with the function, itself no helper, that it belongs to.
pub struct Outlined(BTreeMap<FunctionId, FunctionId>);

/// `.omp_outlined.`, `.omp_task_entry.` and the like. From version 17, clang puts a name in front.
fn is_helper(name: &str) -> bool {
    name.contains(".omp_") || name.contains(".omp.")
}

impl Outlined {
    pub fn find(program: &Program, code: &Code) -> Result<Self> {
        let helpers = program.all_functions().filter(|(_, function)| is_helper(&function.name));
        let helpers = BTreeMap::from_iter(helpers);
        if helpers.is_empty() {
            return Ok(Self(BTreeMap::new()));
        }
        let map = program.source_map()?;
        let bodies =
            helpers.iter().flat_map(|(&id, it)| it.bodies.iter().map(move |it| (it.entry, id)));
        let bodies = BTreeMap::from_iter(bodies);
        let references = (code.operands.iter().map(|it| (it.site, it.target)))
            .chain(code.branches.iter().map(|it| (it.site, it.target)));
        let mut users = BTreeMap::new();
        for (site, target) in references {
            if let Some(&id) = bodies.get(&target) {
                let user = user(program, code, &map, site, id).filter(|&user| user != id);
                users.extend(user.map(|user| (id, user)));
            }
        }
        for copy in map.inlined_copies().filter(|copy| helpers.contains_key(&copy.function)) {
            let frames = map.frames(copy.ranges[0].start);
            let outer = frames.iter().skip_while(|frame| frame.function != copy.function).nth(1);
            users.extend(outer.map(|frame| (copy.function, frame.function)));
        }
        let source = |&id: &FunctionId| {
            let chain = std::iter::successors(Some(id), |it| users.get(it).copied());
            Some((id, chain.take(users.len() + 1).find(|it| !helpers.contains_key(it))?))
        };
        Ok(Self(helpers.keys().filter_map(source).collect()))
    }

    /// Makes the helpers among the sorted function indices `found` those of the functions there.
    /// One that is named exactly stays.
    pub fn follow_sources(&self, found: &mut Vec<u32>, is_exact: bool) {
        if self.0.is_empty() {
            return;
        }
        let own = found.iter().filter(|&&it| is_exact || !self.0.contains_key(&FunctionId(it)));
        let mut all = BTreeSet::from_iter(own.copied());
        let helpers = self.0.iter().filter(|(_, source)| found.binary_search(&source.0).is_ok());
        all.extend(helpers.map(|(helper, _)| helper.0));
        *found = Vec::from_iter(all);
    }
}

/// The function whose source holds the reference at `site`. An optimiser may hoist that out of an
/// inlined copy, but the call that starts the region stays on the line of its directive.
fn user(
    program: &Program,
    code: &Code,
    map: &SourceMap,
    site: u64,
    helper: FunctionId,
) -> Option<FunctionId> {
    let directive = program.source_line(&program.function(helper).details);
    let innermost = |address| map.frames(address).into_iter().next();
    let ranges = program.body_at(site)?.ranges.iter();
    let calls = ranges.flat_map(|range| code.branches_in(range)).map(|call| call.site);
    let mut frames = [site].into_iter().chain(calls).filter_map(innermost);
    let on_directive = frames.find(|frame| frame.line.is_some() && frame.line == directive);
    Some(on_directive.or_else(|| innermost(site))?.function)
}
