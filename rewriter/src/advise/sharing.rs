//! Finds the blocks that went to a partition's heap by accident, and can leave it.
//!
//! Sharing a block opens it to all code, so it takes knowing that the block holds no secret.

use polytope_abi::rights::{Heap, Steering};

use super::Study;
use super::frames::Frame;
use super::suggest::Knowledge;
use crate::ir::{Callee, libc};

impl Study<'_> {
    /// The frames of an allocation's stack that a rule may be given to, innermost first, each with
    /// whether it only wraps the allocator. They end where a partition is entered.
    pub(super) fn allocating_frames(&self, stack: &[u64]) -> Vec<(Frame, bool)> {
        let (mut all, mut is_passed_on) = (Vec::new(), true);
        for &site in stack {
            let frames = self.open_frames(site);
            let returns = is_passed_on && self.passes_result_on(site);
            for (index, frame) in frames.iter().enumerate() {
                // What an inlined copy returns does not show, but a short one does little else.
                let is_inlined = index + 1 < frames.len();
                let wraps = returns || is_passed_on && is_inlined && self.allocates_only_at(frame);
                let is_wrapper =
                    self.is_foreign(frame.function) || wraps && self.use_count(frame.function) > 1;
                all.push((frame.clone(), is_wrapper));
            }
            is_passed_on = returns || frames.iter().all(|it| self.is_foreign(it.function));
            if !self.inherits(site) {
                break;
            }
        }
        all
    }

    /// The subject of a rule that would share the blocks of `stack`, if they hold no secret.
    pub(super) fn harmless_origin(
        &self,
        stack: &[u64],
        knowledge: Option<&Knowledge>,
    ) -> Option<Frame> {
        self.allocates_itself(stack).then_some(())?;
        let is_from_callback = self.is_from_callback(stack);
        let Some(Knowledge { watched, secret_frames, .. }) = knowledge else {
            return self.unruled_origin(stack).filter(|_| is_from_callback);
        };
        watched.range(stack.to_vec()..).next().filter(|it| it.starts_with(stack))?;
        // The program's wrapper covers the callbacks that the workload left out.
        let mut frames = self.allocating_frames(stack).into_iter();
        let (frame, _) = frames.find(|(frame, is_wrapper)| {
            !secret_frames.contains(frame)
                && !self.is_foreign(frame.function)
                && (!is_wrapper || is_from_callback)
        })?;
        let is_whole = !secret_frames.contains(&frame.whole()) && !self.is_main(frame.function);
        Some(if is_whole { frame.whole() } else { frame })
    }

    /// The call that tells the blocks of `stack` from others, unless the policy has chosen their
    /// heap: by a rule, or by a variable that they are stored in.
    pub(super) fn unruled_origin(&self, stack: &[u64]) -> Option<Frame> {
        (self.allocates_itself(stack) && stack.iter().all(|site| !self.is_steered(*site)))
            .then_some(())?;
        let frames = self.allocating_frames(stack);
        let (frame, _) = frames.iter().find(|it| !it.1).or(frames.last())?;
        Some(if self.allocates_only_at(frame) { frame.whole() } else { frame.clone() })
    }

    fn is_steered(&self, site: u64) -> bool {
        self.effect_at(site).steering != Steering::Keep
            || self.analysis.stored_allocations.iter().any(|it| it.site == site)
    }

    /// Whether a partition's library called back into the program, which then allocated for its own
    /// use. Nothing in the policy asks for such a block to be private.
    fn is_from_callback(&self, stack: &[u64]) -> bool {
        // A callback that returns the block is the library's allocator.
        let wrappers = stack.iter().take_while(|site| self.passes_result_on(**site));
        let wrappers = wrappers.filter_map(|site| self.entry_of(*site));
        self.policy.partitions.iter().any(|it| !it.libraries.is_empty())
            && stack.iter().all(|site| self.inherits(*site) && !self.is_steered(*site))
            && !{ wrappers }.any(|it| self.ir().has_unknown_callers(it))
    }

    /// Whether the program asked for the blocks of `stack`, and not a library that it called. No
    /// rule in the program holds inside a partition's library.
    pub(super) fn allocates_itself(&self, stack: &[u64]) -> bool {
        stack.first().is_some_and(|site| match self.callee_at(*site) {
            Callee::Import(name) => {
                libc::allocation(name).is_some()
                    || ["_ZNSt", "_ZSt", "_ZNKSt"].iter().any(|it| name.starts_with(it))
            }
            _ => self.policy.partitions.iter().all(|it| it.libraries.is_empty()),
        })
    }

    pub(super) fn is_shared_by_rule(&self, site: u64) -> bool {
        self.effect_at(site).steering == Steering::Rule(Heap::Shared)
    }

    fn allocates_only_at(&self, frame: &Frame) -> bool {
        let calls = self.calls_in(&self.copies_of(frame.function).concat());
        calls.iter().all(|call| {
            let is_plain = |name| {
                libc::never_returns(name)
                    || libc::Signature::of(name).is_some() && libc::allocation(name).is_none()
            };
            matches!(call.callee, Callee::Import(name) if is_plain(name))
                || self.frames(call.site).contains(frame)
        })
    }
}
