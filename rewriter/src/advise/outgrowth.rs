//! Finds the containers whose content a grant would leave on the ordinary heap.
//!
//! Naming a map protects its few words of header. Its nodes are allocated by code that is in no
//! partition and only has a grant, so they stay open. The user must hear of that.

use std::collections::BTreeSet;

use polytope_abi::rights::{Access, Steering};

use super::Study;
use super::needs::Need;
use super::scope::Proposal;
use crate::input::program::names;
use crate::ir::libc;

/// How the methods of `std::string` start, any of which may allocate.
pub(super) const STRING_METHODS: &str = "_ZNSt7__cxx1112basic_string";

/// Whether a helper writes to a variable only for the sake of a lock inside it.
fn only_locks(helper: &str) -> bool {
    ["pthread_", "std::mutex", "std::lock_guard", "std::unique_lock", "std::scoped_lock"]
        .iter()
        .any(|prefix| helper.starts_with(prefix))
}

impl Study<'_> {
    /// The variables with pointers that the proposal's code writes, if it also allocates from the
    /// ordinary heap.
    pub(super) fn outgrown(&self, proposal: &Proposal) -> BTreeSet<&str> {
        let is_store = |need: &&&Need| {
            need.access == Access::ReadWrite && !need.through.as_deref().is_some_and(only_locks)
        };
        let is_shrinking = names::is_destructor(&self.name_of(proposal.function));
        let written = proposal.needs.iter().filter(is_store).filter(|_| !is_shrinking);
        let written = BTreeSet::from_iter(written.map(|need| &*need.memory));
        if written.is_empty() {
            return BTreeSet::new();
        }
        let holders = (self.resolved.data.iter().filter_map(|placement| placement.variable))
            .map(|id| (id, &*self.program.variable(id).name))
            .filter(|(id, name)| written.contains(name) && self.holds_pointers(*id));
        let mut holders = BTreeSet::from_iter(holders.map(|(_, name)| name));
        if !holders.is_empty() && !self.has_open_allocations(proposal) {
            holders.clear();
        }
        holders
    }

    fn has_open_allocations(&self, proposal: &Proposal) -> bool {
        let is_open = |site: u64| {
            self.inherits(site)
                && self.effect_at(site).steering == Steering::Keep
                && self.analysis.stored_allocations.iter().all(|it| it.site != site)
        };
        let mut calls = self.calls_in(&self.copies_of(proposal.function).concat());
        calls.retain(|call| is_open(call.site));
        self.reaches_import(calls, |site, name| {
            (libc::allocation(name).is_some() || name.starts_with(STRING_METHODS)) && is_open(site)
        })
    }
}
