//! A program's own allocator functions, which the policy names.

use polytope_abi::module::Gate;

use super::{ALIGNMENT, Scrubbing, allocate, chosen_for, owner, release, resize};
use crate::gate::Frame;
use crate::next::Pointer;

/// Serves the call if it concerns a private heap. Otherwise the program's function must run.
pub fn serve(frame: &mut Frame, gate: Gate) -> bool {
    let argument = |position: u8| frame.arguments.get(position as usize).copied();
    let (Some(first), second) = (argument(gate.arguments & 15), argument(gate.arguments >> 4))
    else {
        return false;
    };
    let caller = frame.return_address;
    // The function may be the program's calloc, so blocks are always zeroed.
    let fresh =
        |size| chosen_for(caller).map(|partition| allocate(partition, size, ALIGNMENT, true));
    let block = first as Pointer;
    let result = match gate.flags & Gate::KIND {
        Gate::ALLOCATE => fresh(first.saturating_mul(second.unwrap_or(1))),
        Gate::REALLOCATE if block.is_null() => fresh(second.unwrap_or(0)),
        Gate::REALLOCATE => {
            owner(block).map(|partition| resize(partition, block, second.unwrap_or(0), caller))
        }
        _ => owner(block).map(|partition| {
            release(partition, block, caller, Scrubbing::Whole);
            frame.rax as Pointer
        }),
    };
    result.inspect(|&block| frame.rax = block as usize).is_some()
}
