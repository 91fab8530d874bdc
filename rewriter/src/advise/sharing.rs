//! Finds the allocations that went to a partition's heap only because its code was running.

use polytope_abi::rights::{Access, Steering};

use super::Study;
use super::needs::Need;
use crate::input::program::Frame;
use crate::ir::{Callee, UseKind, libc};

impl Study<'_> {
    /// The frame whose `allocations` rule would share the blocks that `stack` allocates. None if
    /// the policy wants them private: by a rule, or by a variable that they are stored in.
    pub(super) fn shareable(&self, stack: &[u64], needs: &[Need]) -> Option<Frame> {
        let is_variable_store = |site| {
            let later = &needs[needs.partition_point(|need| need.site < site)..];
            later
                .iter()
                .take_while(|need| need.site == site)
                .any(|it| it.access == Access::ReadWrite)
        };
        let is_steered = |site: &u64| {
            self.effect_at(*site).steering != Steering::Keep
                || self.analysis.stored_allocations.iter().any(|it| it.site == *site)
        };
        if stack.iter().any(is_steered) {
            return None;
        }
        for &site in stack {
            let function = self.ir().function_at(site)?;
            let uses = self.uses_of_result(&function, site);
            let stores = uses.iter().filter(|it| it.kind == UseKind::Store);
            if stores.map(|it| function.site(it.user)).any(is_variable_store) {
                return None;
            }
            let is_wrapper = self.is_jump(site)
                || uses.iter().any(|it| it.kind == UseKind::Return)
                || self.program.function_at(site).is_some_and(|id| self.is_library(id));
            if !is_wrapper || !self.inherits(site) {
                return self.open_frames(site).pop();
            }
        }
        None
    }

    /// Whether the frame's function can allocate at its line only.
    pub(super) fn allocates_only_at(&self, frame: &Frame) -> bool {
        let calls = self.calls_in(&self.map.copies_of(frame.function).concat());
        calls.iter().all(|call| {
            let is_plain =
                |name| libc::Signature::of(name).is_some() && libc::allocation(name).is_none();
            matches!(call.callee, Callee::Import(name) if is_plain(name))
                || self
                    .map
                    .frames(call.site)
                    .iter()
                    .any(|it| it.function == frame.function && it.line == frame.line)
        })
    }
}
