//! Reads and changes a thread's rights, with protection keys or with page protections.

pub mod hardening;
pub mod keys;
pub mod locking;
pub mod memory;
pub mod pages;
pub mod pool;
pub mod stacks;
pub mod strands;
pub mod transitions;

use libc::ucontext_t;
use polytope_abi::module::Backend;
use polytope_abi::rights::Rights;

use crate::IS_AUDIT;
use crate::base::sealed::Word;
use crate::base::{cpu, local, sealed_statics, sys};
use crate::model::state::StateId;
use crate::model::{partitions, regions, state};

sealed_statics! {
    /// `Auto` until a module is attached.
    pub static CHOSEN: Word<Backend> = Word::new(Backend::Auto);
}

/// The backend in use.
#[inline(always)]
pub fn chosen() -> Backend {
    CHOSEN.get()
}

/// The calling thread's state.
#[inline(never)]
pub fn current() -> StateId {
    current_inline()
}

/// The same, for the paths that every allocation takes.
#[inline(always)]
pub fn current_inline() -> StateId {
    match chosen() {
        Backend::Keys => keys::current(),
        Backend::Pages => pages::current(),
        Backend::Auto => StateId::DEFAULT,
    }
}

/// The same, if that takes no call. An audit build logs every allocation, so it never says.
#[inline(always)]
pub fn current_quickly() -> Option<StateId> {
    match chosen() {
        _ if IS_AUDIT => None,
        Backend::Keys => keys::current_if_primary(),
        Backend::Pages if cpu::has_base_instructions() => Some(pages::current_from_register()),
        _ => None,
    }
}

/// Puts the calling thread into `state`.
#[inline]
pub fn set(state: StateId) {
    set_with(state, Rights::NONE);
}

/// Puts the calling thread into `state`, with `extra` rights until the next change.
/// The stack in use always stays open.
pub fn set_with(state: StateId, extra: Rights) {
    let extra = extra.union(state::rights_to(regions::stack_owner(sys::stack_pointer())));
    local::get().state_hint.set(state.0);
    match chosen() {
        Backend::Keys => keys::set(state, extra),
        Backend::Pages => pages::set(state, state.rights().union(extra)),
        Backend::Auto => {}
    }
}

/// The same, with every private stack open that the calling thread may open.
pub fn set_with_stacks(state: StateId) {
    let barred = if hardening::inside().is_some() { Rights::NONE } else { hardening::all() };
    set_with(state, Rights(partitions::WITH_STACKS.get().0 & !barred.0));
}

/// Runs `work` with `extra` rights.
#[inline]
pub fn with_rights<R>(state: StateId, extra: Rights, work: impl FnOnce() -> R) -> R {
    let must_raise = !state.rights().covers(extra);
    if must_raise {
        set_with(state, extra);
    }
    let result = work();
    if must_raise {
        set(state);
    }
    result
}

/// Whether the rights register alone identifies `state`.
pub fn is_primary(state: StateId) -> bool {
    chosen() == Backend::Keys && !IS_AUDIT && keys::is_primary(state)
}

/// The rights that a signal interrupted.
#[derive(Clone, Copy)]
pub struct Interrupted {
    pub state: StateId,
    /// The rights in force, which inside a gate may exceed the state's.
    pub rights: Rights,
    was_switching: bool,
}

impl Interrupted {
    /// At the start of a signal handler, puts the interrupted code's rights back in force.
    pub fn resume(context: &ucontext_t) -> Self {
        let (state, rights) = match chosen() {
            Backend::Keys => keys::interrupted(context),
            _ => (current(), pages::held()),
        };
        let was_switching = local::get().switching.get();
        if was_switching {
            pages::synchronise();
        }
        let interrupted = Self { state, rights, was_switching };
        let hint = local::get().state_hint.get();
        set_with(state, rights);
        local::get().state_hint.set(hint);
        interrupted
    }

    /// Changes the rights that the interrupted code will continue with.
    #[cfg(feature = "audit")]
    pub fn change(&mut self, rights: Rights, context: &mut ucontext_t) {
        self.rights = rights;
        if chosen() == Backend::Keys {
            keys::change_saved(context, rights);
        }
    }

    /// Before the handler returns, undoes what it did. The kernel restores PKRU itself.
    pub fn restore(self) {
        if chosen() == Backend::Pages {
            pages::set(self.state, self.rights);
            local::get().switching.set(self.was_switching);
        }
    }
}

/// Gives a thread rights that it should have had: it started before they were defaults, or
/// before the runtime knew of other threads. Returns whether anything changed.
pub fn catch_up(context: &mut ucontext_t) -> bool {
    match chosen() {
        Backend::Keys => keys::catch_up(context),
        _ => pages::catch_up(),
    }
}
