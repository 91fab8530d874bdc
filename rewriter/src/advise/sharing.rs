//! Finds the allocations that went to a partition's heap only because its code was running.

use polytope_abi::rights::{Access, Steering};

use super::needs::Need;
use super::{Study, library};
use crate::input::program::Frame;
use crate::symbolize::facts::Exit;
use crate::symbolize::routines::Callee;
use crate::symbolize::trace::Tracer;

impl Study<'_> {
    /// The frame whose `allocations` rule would share the blocks that `stack` allocates. None if
    /// the policy wants them private: by a rule, or by a variable that they are stored in.
    pub(super) fn shareable(&self, stack: &[u64], needs: &[Need]) -> Option<Frame> {
        let mut tracer = Tracer::new(&self.routines);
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
            let escapes = tracer.result(site).escapes;
            if escapes.iter().any(|it| it.exit == Exit::Store && is_variable_store(it.at)) {
                return None;
            }
            let is_tail = self.calls_of(site).iter().any(|call| call.site == site && call.is_tail);
            let is_wrapper = is_tail
                || escapes.iter().any(|it| it.exit == Exit::Return)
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
            let is_plain = |name: &str| {
                library::use_of_argument(name, 0).is_some()
                    && !name.contains("dup")
                    && !name.contains("asprintf")
                    || ["free", "abort", "__stack_chk_fail"].contains(&name)
            };
            matches!(call.callee, Callee::Import(name) if is_plain(name))
                || self
                    .map
                    .frames(call.site)
                    .iter()
                    .any(|it| it.function == frame.function && it.line == frame.line)
        })
    }
}
