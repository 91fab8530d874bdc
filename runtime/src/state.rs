//! States: the rights, heap and stack that code runs with.
//!
//! Each distinct state gets a small number the first time it is reached. A gate remembers its
//! caller's state by calling from the return stub with that number, so there is no saved value
//! to overwrite. What an effect makes of a state is cached in a table.

use polytope_abi::module::EffectEntry;
use polytope_abi::rights::{Access, Effect, Exchange, Heap, PartitionId, Rights, Steering};

use crate::gate::checks;
use crate::sealed::{self, List, Sealed};
use crate::{backend, stacks};

/// How many states a process can reach.
pub const MAX_STATES: usize = 256;
const MAX_EFFECTS: usize = 1024;
/// Set in every cached transition.
const KNOWN: u16 = 1 << 8;
/// The bit of a cached transition that lets the assembly gate make it alone.
pub const FAST_BIT: u16 = 9;
/// The same for a transition from the shared stack to a private one.
pub const PRIVATE_BIT: u16 = 10;
/// Set where the gate has nothing to do.
pub const IDLE_BIT: u16 = 11;
/// Set where PKRU alone identifies the resulting state.
pub const PRIMARY_BIT: u16 = 12;

/// A state's number.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct StateId(pub u8);

impl StateId {
    /// Everyone's rights, the ordinary heap and the thread's own stack.
    pub const DEFAULT: Self = Self(0);

    /// The state with this number.
    #[inline]
    pub fn get(self) -> &'static State {
        &sealed::get().states.states[self.0 as usize]
    }

    /// Its rights, the defaults included.
    #[inline]
    pub fn rights(self) -> Rights {
        self.get().raised.union(sealed::get().defaults)
    }
}

/// A partition or none, in a form that is none when zeroed.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Owner(u8);

impl Owner {
    fn new(partition: Option<PartitionId>) -> Self {
        Self(partition.map_or(0, |id| id.0 + 1))
    }

    /// The partition.
    #[inline]
    pub fn get(self) -> Option<PartitionId> {
        self.0.checked_sub(1).map(PartitionId)
    }
}

/// What code runs with.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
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
pub struct Row(u32);

impl Row {
    /// Leads to the default state.
    pub const RESET: Self = Self(0);
    /// Sends allocations to the ordinary heap.
    pub const SHARED_HEAP: Self = Self(MAX_STATES as u32);

    fn index(self) -> usize {
        self.0 as usize / MAX_STATES
    }

    /// The effect.
    #[inline]
    pub fn entry(self) -> &'static EffectEntry {
        &sealed::get().states.effects[self.index()]
    }
}

/// The states and effects of the process.
#[repr(C)]
pub struct Tables {
    count: usize,
    /// Whether any effect steers by where a result is stored. Until then a rule that names the heap
    /// in use changes nothing, and its gate is quick.
    has_stored: bool,
    pub states: [State; MAX_STATES],
    effects: List<EffectEntry, MAX_EFFECTS>,
    /// At `row + state`: the resulting state and the flags.
    pub transitions: [u16; MAX_EFFECTS * MAX_STATES],
}

/// The states reached so far.
pub fn all() -> impl Iterator<Item = StateId> {
    (0..sealed::get().states.count).map(|index| StateId(index as u8))
}

/// Creates the default state and the first two rows. Row 0 leads to the default state, and always
/// returns through the gate.
pub fn initialise(tables: &mut Sealed) {
    tables.states.count = 1;
    tables.states.effects.push(EffectEntry { framed: true, ..EffectEntry::default() }, "effects");
    let effect = Effect { steering: Steering::Rule(Heap::Shared), ..Effect::NONE };
    row(EffectEntry { effect, ..EffectEntry::default() });
}

/// The row of an effect whose partition ids are the process's.
pub fn row(entry: EffectEntry) -> Row {
    let known = || Some(1 + sealed::get().states.effects[1..].iter().position(|it| *it == entry)?);
    let index = known().unwrap_or_else(|| {
        sealed::update(|tables| {
            if matches!(entry.effect.steering, Steering::Stored(_)) && !tables.states.has_stored {
                tables.states.has_stored = true;
                let in_use = tables.states.effects.len() * MAX_STATES;
                tables.states.transitions.iter_mut().take(in_use).for_each(forget);
            }
            known().unwrap_or_else(|| tables.states.effects.push(entry, "distinct policy rules"))
        })
    });
    Row((index * MAX_STATES) as u32)
}

/// Clears a cached transition in one store, since other threads may be reading it.
fn forget(transition: &mut u16) {
    // SAFETY: the reference is valid.
    unsafe { core::ptr::write_volatile(transition, 0) };
}

/// The row that enters `partition`.
pub fn entering(partition: PartitionId) -> Row {
    let effect = Effect::enter(partition);
    row(EffectEntry { effect, stack: effect.exchange, ..EffectEntry::default() })
}

/// The row that adds `rights`.
pub fn granting(grants: Rights) -> Row {
    row(EffectEntry { effect: Effect { grants, ..Effect::NONE }, ..EffectEntry::default() })
}

/// Like `state`, on a stack of `partition` or on a shared one.
pub fn on_stack_of(state: StateId, partition: Option<PartitionId>) -> StateId {
    let on_stack = State { stack: Owner::new(partition), ..*state.get() };
    let wanted = apply(on_stack, EffectEntry::default());
    all().find(|id| *id.get() == wanted).unwrap_or_else(|| sealed::update(|_| intern(wanted)))
}

/// The state that an effect leads to.
#[inline]
pub fn after(from: StateId, row: Row) -> StateId {
    let cached = sealed::get().states.transitions[row.0 as usize + from.0 as usize];
    if cached & KNOWN != 0 { StateId(cached as u8) } else { compute(from, row) }
}

#[cold]
fn compute(from: StateId, row: Row) -> StateId {
    sealed::update(|tables| {
        let entry = tables.states.effects[row.index()];
        let to = match row.index() {
            0 => StateId::DEFAULT,
            _ => intern(apply(*from.get(), entry)),
        };
        // Where one WRPKRU each way is all that the rights take, the assembly needs no help.
        let is_plain = backend::is_primary(from)
            && backend::is_primary(to)
            && checks::forbidden_entry(from, row).is_none();
        let (old, new) = (from.get().stack.get(), to.get().stack.get());
        let is_fast = is_plain && old == new;
        let is_idle = from == to && !entry.framed;
        let is_private = is_plain && old.is_none() && new.is_some();
        tables.states.transitions[row.0 as usize + from.0 as usize] = u16::from(to.0)
            | KNOWN
            | u16::from(is_fast && !is_idle) << FAST_BIT
            | u16::from(is_private) << PRIVATE_BIT
            | u16::from(is_fast && is_idle) << IDLE_BIT
            | u16::from(backend::is_primary(to)) << PRIMARY_BIT;
        to
    })
}

fn apply(mut state: State, entry: EffectEntry) -> State {
    let tables = sealed::get();
    let settings = |id| tables.partition(id).settings;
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
            entered: Owner::new(crate::IS_AUDIT.then_some(id)),
            granted: Rights::NONE,
        };
    }
    let owner = |heap| match heap {
        Heap::Shared => Owner::new(None),
        Heap::Private(id) => Owner::new(Some(id)),
    };
    match entry.effect.steering {
        Steering::Rule(heap) => {
            (state.heap, state.heap_by_rule) = (owner(heap), tables.states.has_stored)
        }
        Steering::Stored(heap) if !state.heap_by_rule => state.heap = owner(heap),
        Steering::Stored(_) | Steering::Keep => {}
    }
    let on_stack = stacks::rights_to(state.stack.get());
    let mut wanted = state.raised.union(on_stack);
    let grantee = if crate::IS_AUDIT { &mut state.granted } else { &mut wanted };
    *grantee = grantee.union(entry.effect.grants);
    state.raised = wanted
        .iter()
        .filter(|&(id, access)| access > settings(id).default)
        .fold(Rights::NONE, |raised, (id, access)| raised.union(Rights::only(id, access)));
    state
}

fn intern(state: State) -> StateId {
    all().find(|id| *id.get() == state).unwrap_or_else(|| {
        let id = sealed::update(|tables| {
            let index = tables.states.count;
            if index == MAX_STATES {
                crate::line::fatal("more than 256 combinations of rights: nest fewer grants");
            }
            tables.states.states[index] = state;
            tables.states.count += 1;
            StateId(index as u8)
        });
        backend::describe(id);
        id
    })
}
