//! What a policy leaves open, and what it costs.

use polytope_abi::rights::{Access, PartitionId};

use super::{Cost, Crossing, OpenRoute, Reach};
use crate::advise::Study;
use crate::advise::log::Log;
use crate::advise::words::few;
use crate::plan::{Obstacle, Plan};

/// Nanoseconds for a round trip, as `docs/performance.md` has them: with keys for a gate, a call
/// into a library and a change of stack, and with pages for any.
const GATE: u64 = 30;
const LIBRARY: u64 = 35;
const PRIVATE_STACK: u64 = 45;
const PAGES: u64 = 3000;

/// The routes of the threat model that one more line would close.
pub fn open_routes(study: &Study, plan: &Plan) -> Vec<OpenRoute> {
    let mut routes = Vec::new();
    for (id, it) in study.policy.all_partitions().filter(|it| it.1.default != Access::ReadWrite) {
        let has_functions = !it.code.is_empty() || !it.units.is_empty() || it.rest.is_some();
        let has_code = has_functions || !it.libraries.is_empty();
        let obstacle = plan.obstacle(study.resolved, id);
        let hardening = match obstacle {
            Some(Obstacle::Grant) => "no grant to it; put that code in the partition",
            Some(Obstacle::InlinedCopy) => "code: [...], with the functions that inline its own",
            Some(Obstacle::Allocation) => "no `allocations` rule for it outside its own code",
            _ if it.default != Access::None => {
                "default: none, stack: private, cfi: true, lockdown: true"
            }
            _ => "stack: private, cfi: true, lockdown: true",
        };
        let all = [
            (has_code && !it.private_stack, "its locals and scratch registers", "stack: private"),
            (has_code && !it.private_heap, "what its code allocates", "heap: private"),
            (
                has_functions && it.entries.is_none(),
                "calls of its internal functions",
                "entries: [...]",
            ),
            (has_functions && !it.cfi, "function pointers that it calls", "cfi: true"),
            (obstacle.is_some(), "its gates, for outside code that is taken over", hardening),
            (it.core_dumps, "core dumps", "core_dumps: false"),
            (!it.locked, "swap", "locked: true"),
        ];
        let route = |(_, route, closed_by)| OpenRoute {
            partition: Some(it.name.value.clone()),
            route,
            closed_by,
        };
        routes.extend(all.into_iter().filter(|it| it.0).map(route));
    }
    let route = "the kernel's side doors, forged signal frames, and stray WRPKRU bytes";
    routes.extend((!study.policy.lockdown).then_some(OpenRoute {
        partition: None,
        route,
        closed_by: "lockdown: true",
    }));
    routes
}

/// What the crossings of `log` cost, if it has any.
pub fn cost(study: &Study, log: &Log, crossings: &[Crossing]) -> Option<Cost> {
    let (mut count, mut keys_ns) = (0u64, 0u64);
    for (crossed, times) in &log.crossings {
        let entered = crossed.to.as_ref().filter(|_| crossed.to != crossed.from);
        let entered = study.policy.partitions.iter().find(|it| Some(&it.name.value) == entered);
        let each = match entered {
            Some(it) if it.private_stack => PRIVATE_STACK,
            Some(it) if crossed.callee.is_none() && !it.libraries.is_empty() => LIBRARY,
            _ => GATE,
        };
        count = count.saturating_add(*times);
        keys_ns = keys_ns.saturating_add(times.saturating_mul(each));
    }
    let hottest = crossings.iter().filter(|it| it.count.is_some()).max_by_key(|it| it.count);
    let hottest = hottest.map(|it| it.callee.clone());
    (count > 0).then(|| Cost {
        crossings: count,
        keys_ns,
        pages_ns: count.saturating_mul(PAGES),
        hottest,
    })
}

/// What the libraries of a partition can still reach, if the rest of the program is closed to them.
pub fn reach(study: &Study, id: PartitionId) -> Option<Reach> {
    let policy = study.policy;
    let (_, rest) = policy.all_partitions().find(|it| it.0 != id && it.1.rest.is_some())?;
    policy.partitions[id.index()].libraries.first()?;
    let others = |access| {
        let others = policy.all_partitions().filter(move |it| it.0 != id && it.1.default == access);
        others.map(|it| format!("the partition {}", it.1.name.value))
    };
    let is_open = |variable: &&crate::input::program::Variable| {
        variable.pieces.first().is_some_and(|piece| {
            study.toolchain.is_writable(piece)
                && !study.resolved.data.iter().any(|it| it.range.contains(&piece.start))
        })
    };
    let variables =
        Vec::from_iter(study.program.variables.iter().filter(is_open).map(|it| &it.name));
    let parts = [
        (!variables.is_empty()).then(|| format!("the variables {}", few(&variables, 6))),
        (!rest.private_stack).then(|| "the program's stack".to_owned()),
        (!rest.private_heap).then(|| "the program's heap".to_owned()),
        (!rest.private_mappings).then(|| "what the program maps".to_owned()),
    ];
    let always = [
        "the ordinary heap",
        "the data of libc and of other libraries",
        "the arguments and environment",
    ];
    let writes = others(Access::ReadWrite)
        .chain(parts.into_iter().flatten())
        .chain(always.map(str::to_owned));
    let borrowers = study.resolved.borrowers.iter().filter(|it| it.partition == id);
    Some(Reach {
        writes: writes.collect(),
        reads: others(Access::Read).chain(["code and constants".to_owned()]).collect(),
        borrowers: borrowers.map(|it| it.name.clone()).collect(),
    })
}
