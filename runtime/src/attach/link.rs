//! Fills a module's link table, which its gates read.

use polytope_abi::module::{Backend, EffectEntry, InlineCrossing, LinkTable};
use polytope_abi::rights::{Effect, Exchange, Heap, PartitionId, Rights, Steering};

use crate::backend::{keys, transitions};
use crate::base::address;
use crate::model::partitions;
use crate::model::state::{Row, StateId};
use crate::objects::modules::Module;
use crate::{backend, gate};

/// A PKRU value that no thread has, because it would close the thread's own stack.
const DISABLED: u32 = u32::MAX;

/// Fills the table, which must still be writable.
pub fn fill(module: &Module) {
    let table = module.bias() + module.header.link_table as usize;
    // SAFETY: the interface gives the tables' types and the link table's size.
    unsafe {
        let effects = module.table::<EffectEntry>(module.header.effects);
        let row_of = |effect: usize| (table + LinkTable::row_offset(effect)) as *mut Row;
        for (index, effect) in effects.iter().enumerate() {
            row_of(index).write(transitions::row(translate(*effect, &module.ids)));
        }
        let crossings = module.table::<InlineCrossing>(module.header.inline_crossings);
        for (index, crossing) in crossings.iter().enumerate() {
            let rows =
                [crossing.caller, crossing.callee].map(|effect| row_of(effect as usize).read());
            let values = inline_values(rows[0], rows[1]).unwrap_or([DISABLED; 2]);
            ((table + LinkTable::pkru_offset(effects.len(), index)) as *mut [u32; 2]).write(values);
        }
        let link = &mut *(table as *mut LinkTable);
        [link.enter, link.transition] = gate::entry_points().map(|address| address as u64);
        link.check_branch = address!(gate::polytope_check_branch) as u64;
        link.keys_enabled = (backend::chosen() == Backend::Keys).into();
    }
}

/// The caller's and the callee's PKRU, if writing those is all that the crossing takes.
fn inline_values(to_caller: Row, to_callee: Row) -> Option<[u32; 2]> {
    if backend::chosen() != Backend::Keys || to_callee.entry().framed || to_callee.entry().internal
    {
        return None;
    }
    let caller = transitions::after(StateId::DEFAULT, to_caller);
    let states = [caller, transitions::after(caller, to_callee)];
    // Only the general gate keeps an exception's search away from a closed library's data.
    let is_plain = |id: &StateId| {
        id.get().stack.get().is_none()
            && id.get().raised.0 & partitions::WITH_LIBRARIES.get().0 == 0
            && backend::is_primary(*id)
    };
    states.iter().all(is_plain).then(|| states.map(keys::value))
}

/// Replaces the module's partition ids by the process's.
fn translate(entry: EffectEntry, ids: &[PartitionId]) -> EffectEntry {
    let exchange = |exchange| match exchange {
        Exchange::Enter(id) => Exchange::Enter(ids[PartitionId::index(id)]),
        Exchange::Keep => Exchange::Keep,
    };
    let heap = |heap| match heap {
        Heap::Private(id) => Heap::Private(ids[PartitionId::index(id)]),
        Heap::Shared => Heap::Shared,
    };
    let grants =
        entry.effect.grants.iter().map(|(id, access)| Rights::only(ids[id.index()], access));
    let effect = Effect {
        grants: grants.fold(Rights::NONE, Rights::union),
        exchange: exchange(entry.effect.exchange),
        steering: match entry.effect.steering {
            Steering::Keep => Steering::Keep,
            Steering::Stored(to) => Steering::Stored(heap(to)),
            Steering::Rule(to) => Steering::Rule(heap(to)),
        },
    };
    EffectEntry { effect, stack: exchange(entry.stack), ..entry }
}
