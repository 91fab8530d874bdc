//! Code that keeps a gate from hiding who called.
//!
//! A gate gives its callee a return address of its own. `dlopen` and `dlsym` would take that for
//! their caller's after a tail call, and `__builtin_return_address` would yield it. A *wrapper*
//! pushes a copy of its return address and makes a call: so the first two see this module, and the
//! third finds the true address one word further up.

use super::Builder;
use super::patches::Redirection;
use crate::arch::encode::stubs::{self, Wrapped};
use crate::arch::{Decoded, Flow, Target};
use crate::layout::Layout;

impl Builder<'_> {
    /// Emits the wrappers, and points the plan's tail calls at them.
    pub(super) fn wrappers(&mut self, layout: &Layout) {
        for &site in &self.input.plan.caller_queries {
            let Some(jump) = self.input.ir().instruction_at(site) else { continue };
            let (wrapped, indirect_is_call) = match self.input.ir().flow(&jump) {
                Flow::Jump(Target::Slot(slot)) => {
                    (Wrapped::Slot(layout.new_address(slot)), Some(false))
                }
                _ => (Wrapped::Code(jump.direct_target().unwrap_or_default().into()), None),
            };
            let label = self.out.label();
            self.wrapped.push((label, wrapped));
            let (length, target) = (jump.len() as u8, label.into());
            self.redirections.insert(site, Redirection { length, target, indirect_is_call });
        }
        let start = self.out.here();
        for (label, wrapped) in std::mem::take(&mut self.wrapped) {
            self.out.bind(label);
            self.frames.push(stubs::wrapper(&mut self.out, wrapped));
        }
        self.name("polytope.wrapper".to_owned(), start);
    }
}
