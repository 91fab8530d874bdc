//! A program's own allocator functions, which the policy names.

use polytope_abi::module::Gate;

use super::{ALIGNMENT, Scrubbing, allocate, chosen_for, owner, release, resize};
use crate::base::Pointer;

/// Serves a call that concerns a private heap, and leaves the result in `rax`. Otherwise the
/// program's function must run.
pub fn serve(gate: Gate, arguments: [usize; 6], caller: usize, rax: &mut usize) -> bool {
    let argument = |position: u8| arguments.get(position as usize).copied();
    let (Some(first), second) = (argument(gate.arguments & 15), argument(gate.arguments >> 4))
    else {
        return false;
    };
    let fresh = |size| chosen_for(caller).map(|partition| allocate(partition, size, ALIGNMENT));
    let block = first as Pointer;
    let result = match gate.flags & Gate::KIND {
        Gate::ALLOCATE => fresh(first.saturating_mul(second.unwrap_or(1))),
        Gate::REALLOCATE if block.is_null() => fresh(second.unwrap_or(0)),
        Gate::REALLOCATE => {
            owner(block).map(|partition| resize(partition, block, second.unwrap_or(0), caller))
        }
        _ => owner(block).map(|partition| {
            release(partition, block, caller, Scrubbing::Whole);
            *rax as Pointer
        }),
    };
    result.inspect(|&block| *rax = block as usize).is_some()
}
