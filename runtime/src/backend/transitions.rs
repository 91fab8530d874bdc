//! What each effect makes of each state. It is worked out once, and cached for the gates.

use polytope_abi::module::{Backend, EffectEntry};
use polytope_abi::rights::{Access, Effect, Exchange, Heap, PartitionId, Rights, Steering};

use super::{hardening, keys};
use crate::backend;
use crate::base::sealed::{Word, Writer};
use crate::base::{line, sealed_statics};
use crate::model::state::{MAX_STATES, Owner, Row, State, StateId};
use crate::model::{partitions, state};

/// Set in every cached transition.
const KNOWN: u16 = 1 << 8;
/// The bit of a cached transition that lets the assembly gate make it alone.
pub const FAST_BIT: u16 = 9;
/// Set where the gate has nothing to do.
pub const IDLE_BIT: u16 = 10;
/// Set where PKRU alone identifies the resulting state.
pub const PRIMARY_BIT: u16 = 11;

sealed_statics! { large
    /// At `row + state`: the resulting state and the flags.
    pub static CACHE: [Word<u16>; state::MAX_EFFECTS * MAX_STATES] = [const { Word::new(0) }; _];
}

/// Creates the default state and the fixed rows. Row 0 leads to the default state, and always
/// returns through the gate.
pub fn initialise(writer: &Writer) {
    state::COUNT.set(writer, 1);
    state::EFFECTS.push(writer, EffectEntry { framed: true, ..EffectEntry::default() }, "effects");
    let effect = Effect { steering: Steering::Rule(Heap::Shared), ..Effect::NONE };
    row(EffectEntry { effect, ..EffectEntry::default() });
    state::EFFECTS.push(writer, EffectEntry { framed: true, ..EffectEntry::default() }, "effects");
}

/// The row of an effect whose partition ids are the process's.
pub fn row(entry: EffectEntry) -> Row {
    let is_special = |index| [Row::RESET, Row::SHARED_STACK].iter().any(|row| row.index() == index);
    let known = || {
        state::EFFECTS.iter().enumerate().position(|(index, it)| it == entry && !is_special(index))
    };
    let index = known().unwrap_or_else(|| {
        let writer = Writer::new();
        if matches!(entry.effect.steering, Steering::Stored(_)) && !state::HAS_STORED.get() {
            state::HAS_STORED.set(&writer, true);
            forget(&writer);
        }
        known().unwrap_or_else(|| state::EFFECTS.push(&writer, entry, "distinct policy rules"))
    });
    Row((index * MAX_STATES) as u32)
}

/// Empties the cache.
pub fn forget(writer: &Writer) {
    Word::clear(&CACHE[..state::EFFECTS.len() * MAX_STATES], writer);
}

/// The row that enters `partition`.
pub fn entering(partition: PartitionId) -> Row {
    let effect = Effect::enter(partition);
    row(EffectEntry { effect, stack: effect.exchange, ..EffectEntry::default() })
}

/// The row that adds `rights`, and always returns through the gate.
pub fn granting(grants: Rights) -> Row {
    let effect = Effect { grants, ..Effect::NONE };
    row(EffectEntry { effect, framed: true, ..EffectEntry::default() })
}

/// Like `state`, on a stack of `partition` or on a shared one.
pub fn on_stack_of(state: StateId, partition: Option<PartitionId>) -> StateId {
    intern(apply(State { stack: Owner::new(partition), ..state.get() }, EffectEntry::default()))
}

/// The state that an effect leads to.
#[inline]
pub fn after(from: StateId, row: Row) -> StateId {
    let cached = CACHE[row.0 as usize + from.0 as usize].get();
    if cached & KNOWN != 0 { StateId(cached as u8) } else { compute(from, row) }
}

/// The partition that `row` enters, if `caller` may not enter it there.
pub fn forbidden_entry(caller: StateId, row: Row) -> Option<PartitionId> {
    let entry = row.entry();
    let (true, Exchange::Enter(id)) = (entry.internal, entry.effect.exchange) else { return None };
    let held = caller.rights().union(caller.get().granted);
    (held.get(id) != Access::ReadWrite).then_some(id)
}

#[cold]
fn compute(from: StateId, row: Row) -> StateId {
    let (writer, entry) = (Writer::new(), row.entry());
    let to = match row {
        Row::RESET => StateId::DEFAULT,
        Row::SHARED_STACK => on_stack_of(from, None),
        _ => intern(apply(from.get(), entry)),
    };
    // Where one WRPKRU each way is all that the rights take, the assembly needs no help.
    let is_plain = backend::is_primary(from)
        && backend::is_primary(to)
        && forbidden_entry(from, row).is_none();
    let (old, new) = (from.get().stack.get(), to.get().stack.get());
    let is_fast = is_plain && old == new;
    let is_idle = from == to && !entry.framed;
    let flags = KNOWN
        | u16::from(is_fast && !is_idle && !hardening::covers(old)) << FAST_BIT
        | u16::from(is_fast && is_idle) << IDLE_BIT
        | u16::from(backend::is_primary(to)) << PRIMARY_BIT;
    CACHE[row.0 as usize + from.0 as usize].set(&writer, u16::from(to.0) | flags);
    to
}

fn apply(state: State, entry: EffectEntry) -> State {
    state::apply(state, entry, &|id| partitions::get(id).settings)
}

fn intern(state: State) -> StateId {
    let known = || state::all().find(|id| id.get() == state);
    known().unwrap_or_else(|| {
        let writer = Writer::new();
        known().unwrap_or_else(|| {
            let index = state::COUNT.get();
            if index == MAX_STATES {
                line::fatal("more than 256 combinations of rights: nest fewer grants");
            }
            StateId(index as u8).define(&writer, state);
            if backend::chosen() == Backend::Keys {
                keys::describe(&writer, StateId(index as u8));
            }
            state::COUNT.set(&writer, index + 1);
            StateId(index as u8)
        })
    })
}
