//! Which partitions can hold against outside code that has been taken over.
//!
//! The runtime can keep that promise only if nothing but a partition's own functions, on its own
//! stack, ever has its rights.

use polytope_abi::rights::{Access, Exchange, Heap, PartitionId, Steering};

use super::{Context, Gated, Plan};
use crate::resolve::Resolved;

/// Why a partition is not hardened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// It lacks one of `stack: private`, `cfi`, `default: none` and `lockdown`.
    Settings,
    /// Some code has a grant to it. The initialiser of a C++ global counts.
    Grant,
    /// One of its functions is inlined into other code.
    InlinedCopy,
    /// An `allocations` rule sends other code's blocks to its heap.
    Allocation,
}

impl Plan {
    /// What keeps a partition from being hardened, if anything does.
    pub fn obstacle(&self, resolved: &Resolved, id: PartitionId) -> Option<Obstacle> {
        let it = &resolved.partitions[id.index()];
        if !(resolved.lockdown && it.private_stack && it.cfi && it.default == Access::None) {
            return Some(Obstacle::Settings);
        }
        let exposure = |Context { effect, stack }| match effect {
            _ if effect.grants.get(id) != Access::None => Some(Obstacle::Grant),
            _ if stack == Exchange::Enter(id) => None,
            _ if effect.exchange == Exchange::Enter(id) => Some(Obstacle::InlinedCopy),
            _ => (effect.steering == Steering::Rule(Heap::Private(id)))
                .then_some(Obstacle::Allocation),
        };
        self.functions.iter().flat_map(Gated::contexts).find_map(exposure)
    }
}
