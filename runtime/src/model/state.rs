//! States: the rights, heap and stack that code runs with.
//!
//! Each distinct state gets a small number the first time it is reached. A gate remembers its
//! caller's state by calling from the return stub with that number, so there is no saved value
//! to overwrite.

use polytope_abi::module::{EffectEntry, Settings};
use polytope_abi::rights::{Access, Exchange, Heap, PartitionId, Rights, Steering};

use super::partitions;
use crate::IS_AUDIT;
use crate::base::sealed::{Table, Word, Writer};
use crate::base::{line, sealed_statics};

/// How many states a process can reach.
pub const MAX_STATES: usize = 256;
/// How many distinct effects its modules can have.
pub const MAX_EFFECTS: usize = 1024;

/// A state's number.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct StateId(pub u8);

impl StateId {
    /// Everyone's rights, the ordinary heap and the thread's own stack.
    pub const DEFAULT: Self = Self(0);

    /// The state with this number.
    #[inline]
    pub fn get(self) -> State {
        STATES[self.0 as usize].get()
    }

    /// Its private heap, and whether it may write there.
    #[inline(always)]
    pub fn heap(self) -> Option<(PartitionId, bool)> {
        let [owner, may_write] = HEAPS[self.0 as usize].get().to_le_bytes();
        Owner(owner).get().map(|partition| (partition, may_write != 0))
    }

    /// Makes this the number of `state`.
    pub fn define(self, writer: &Writer, state: State) {
        STATES[self.0 as usize].set(writer, state);
        let may_write = self.rights().covers(rights_to(state.heap.get()));
        HEAPS[self.0 as usize].set(writer, u16::from_le_bytes([state.heap.0, may_write.into()]));
    }

    /// Its rights, the defaults included.
    #[inline]
    pub fn rights(self) -> Rights {
        self.get().raised.union(partitions::defaults())
    }
}

/// A partition or none, in a form that is none when zeroed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner(u8);

impl Owner {
    /// From a partition or none.
    pub const fn new(partition: Option<PartitionId>) -> Self {
        match partition {
            Some(id) => Self(id.0 + 1),
            None => Self(0),
        }
    }

    /// The partition.
    #[inline]
    pub fn get(self) -> Option<PartitionId> {
        self.0.checked_sub(1).map(PartitionId)
    }
}

/// What code runs with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State {
    /// The rights beyond the defaults.
    pub raised: Rights,
    /// Where allocations go.
    pub heap: Owner,
    /// Whether an `allocations` rule chose the heap.
    pub heap_by_rule: bool,
    /// Whose stack is in use.
    pub stack: Owner,
    /// Who owns new anonymous mappings.
    pub mappings: Owner,
    /// In an audit build, the partition entered last.
    pub entered: Owner,
    /// In an audit build, what grants would add to `raised`.
    pub granted: Rights,
}

/// An effect's position in the table of transitions, as link tables store it.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Row(pub u32);

impl Row {
    /// Leads to the default state.
    pub const RESET: Self = Self(0);
    /// Sends allocations to the ordinary heap.
    pub const SHARED_HEAP: Self = Self(MAX_STATES as u32);

    /// Keeps the rights, on the shared stack, and always returns through the gate.
    pub const SHARED_STACK: Self = Self(2 * MAX_STATES as u32);

    /// Its position among the effects.
    pub fn index(self) -> usize {
        self.0 as usize / MAX_STATES
    }

    /// The effect.
    #[inline]
    pub fn entry(self) -> EffectEntry {
        EFFECTS.get(self.index()).unwrap_or_else(|| line::fatal("a gate's record is corrupt"))
    }
}

sealed_statics! {
    /// How many states were reached.
    pub static COUNT: Word<usize> = Word::new(0);
    /// Whether any effect steers by where a result is stored. Until then a rule that names the heap
    /// in use changes nothing, and its gate is quick.
    pub static HAS_STORED: Word<bool> = Word::new(false);
    /// What every allocation asks of a state, in one word.
    static HEAPS: [Word<u16>; MAX_STATES] = [const { Word::new(0) }; _];
}
sealed_statics! { large
    /// The states, by number.
    pub static STATES: [Word<State>; MAX_STATES] = [const { Word::new(State::DEFAULT) }; _];
    /// The effects, by row.
    pub static EFFECTS: Table<EffectEntry, MAX_EFFECTS> = Table::new();
}

/// The states reached so far.
pub fn all() -> impl Iterator<Item = StateId> {
    (0..COUNT.get()).map(|index| StateId(index as u8))
}

/// The rights that running on a stack takes.
#[inline(always)]
pub fn rights_to(stack: Option<PartitionId>) -> Rights {
    stack.map_or(Rights::NONE, |partition| Rights::only(partition, Access::ReadWrite))
}

impl State {
    const DEFAULT: Self = Self {
        raised: Rights::NONE,
        heap: Owner::new(None),
        heap_by_rule: false,
        stack: Owner::new(None),
        mappings: Owner::new(None),
        entered: Owner::new(None),
        granted: Rights::NONE,
    };
}

/// What an effect makes of a state, given each partition's settings.
pub fn apply(
    mut state: State,
    entry: EffectEntry,
    settings: &dyn Fn(PartitionId) -> Settings,
) -> State {
    if let Exchange::Enter(id) = entry.stack {
        let is_its_own = settings(id).private_stack || state.stack.get() == Some(id);
        state.stack = Owner::new(is_its_own.then_some(id));
    }
    if let Exchange::Enter(id) = entry.effect.exchange {
        state = State {
            raised: Rights::only(id, Access::ReadWrite),
            heap: Owner::new(settings(id).private_heap.then_some(id)),
            heap_by_rule: false,
            stack: state.stack,
            mappings: Owner::new(settings(id).private_mappings.then_some(id)),
            entered: Owner::new(IS_AUDIT.then_some(id)),
            granted: Rights::NONE,
        };
    }
    let owner = |heap| match heap {
        Heap::Shared => Owner::new(None),
        Heap::Private(id) => Owner::new(Some(id)),
    };
    match entry.effect.steering {
        Steering::Rule(heap) => (state.heap, state.heap_by_rule) = (owner(heap), HAS_STORED.get()),
        Steering::Stored(heap) if !state.heap_by_rule => state.heap = owner(heap),
        Steering::Stored(_) | Steering::Keep => {}
    }
    let on_stack = rights_to(state.stack.get());
    let mut wanted = state.raised.union(on_stack);
    // `learn` has no use for what a grant allows, and logging that costs two signals an access.
    let logs_grants = IS_AUDIT && !line::IS_QUIET.load(core::sync::atomic::Ordering::Relaxed);
    let grantee = if logs_grants { &mut state.granted } else { &mut wanted };
    *grantee = grantee.union(entry.effect.grants);
    state.raised = wanted
        .iter()
        .filter(|&(id, access)| access > settings(id).default)
        .fold(Rights::NONE, |raised, (id, access)| raised.union(Rights::only(id, access)));
    state
}

#[cfg(test)]
mod tests {
    use super::*;
    use polytope_abi::rights::Effect;

    const VAULT: PartitionId = PartitionId(0);
    const PARSER: PartitionId = PartitionId(1);

    fn after(state: State, effect: Effect) -> State {
        let settings =
            |id| Settings { private_heap: true, private_stack: id == VAULT, ..Settings::default() };
        apply(
            state,
            EffectEntry { effect, stack: effect.exchange, ..EffectEntry::default() },
            &settings,
        )
    }

    #[test]
    fn entering_a_partition_gives_up_the_last_ones_rights_heap_and_stack() {
        let inside = after(State::DEFAULT, Effect::enter(VAULT));
        assert_eq!((inside.heap.get(), inside.stack.get()), (Some(VAULT), Some(VAULT)));
        let granted =
            after(inside, Effect { grants: rights_to(Some(PartitionId(2))), ..Effect::NONE });
        let next = after(granted, Effect::enter(PARSER));
        assert_eq!(next, after(State::DEFAULT, Effect::enter(PARSER)));
        assert_eq!((next.raised, next.stack.get()), (rights_to(Some(PARSER)), None));
    }

    #[test]
    fn an_inlined_copy_keeps_its_hosts_stack_open() {
        let host = after(State::DEFAULT, Effect::enter(VAULT));
        let entry = EffectEntry { effect: Effect::enter(PARSER), ..EffectEntry::default() };
        let copy = apply(host, entry, &|_| Settings::default());
        assert_eq!(copy.raised, rights_to(Some(VAULT)).union(rights_to(Some(PARSER))));
    }
}
