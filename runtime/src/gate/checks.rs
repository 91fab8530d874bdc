//! The checks that `entries` and `cfi` ask for.

use polytope_abi::rights::{Access, Exchange, PartitionId};

use super::Frame;
use crate::state::{Row, StateId};
use crate::unwind::FrameIndex;
use crate::{attach, backend, denial, loader, sealed};

/// How many targets are remembered.
pub const TARGETS: usize = 8192;
/// Set in a remembered target that lies in a protected module, whose own code may not use it.
const IN_MODULE: usize = 1 << 63;
const PROBES: usize = 16;

/// A hash table of the branch targets that were found to be functions.
pub type Targets = [usize; TARGETS];

/// The partition that `row` enters, if `caller` may not enter it there.
pub fn forbidden_entry(caller: StateId, row: Row) -> Option<PartitionId> {
    let (true, Exchange::Enter(id)) = (row.entry().internal, row.entry().effect.exchange) else {
        return None;
    };
    let held = caller.rights().union(caller.get().granted);
    (held.get(id) != Access::ReadWrite).then_some(id)
}

/// Denies a branch to anything but another object's function. `gate.s` has tried the first probe.
pub extern "C" fn branch(frame: &Frame) {
    let (target, caller) = (frame.r11, frame.return_address);
    let is_allowed = target & IN_MODULE == 0
        && match attach::module_at(target) {
            Some(module) if (module.start..module.end).contains(&caller) => false,
            Some(_) => is_function(target, target | IN_MODULE),
            None => is_function(target, target),
        };
    let mut raised = backend::current().get().raised.iter().map(|(id, _)| id);
    if !is_allowed
        && !crate::IS_AUDIT
        && let Some(id) = raised.find(|&id| sealed::get().partition(id).settings.cfi)
    {
        denial::report_transfer("branch", target, id, caller);
    }
}

fn is_function(target: usize, key: usize) -> bool {
    let probe = |wanted| {
        let mut places = (0..PROBES).map(|step| (target / 16 + step) % TARGETS);
        places.find(|&index| sealed::get().branch_targets[index] == wanted)
    };
    if target != 0 && probe(key).is_some() {
        return true;
    }
    let function = loader::function_behind(target);
    let is_function = loader::object_at(function).is_some_and(|object| {
        let symbols = object.symbols();
        let is_described =
            || FrameIndex::of(&object).is_some_and(|frames| frames.starts_function(function));
        // An undefined symbol with a value is the program's PLT entry, which stands for the function.
        let is_exported =
            || (0..symbols.count()).any(|index| symbols.address(symbols.get(index)) == target);
        object.has_code_at(function)
            && (function != target
                || (!object.has_code_at(branch as *const () as usize) && is_described())
                || is_exported())
    });
    if is_function {
        sealed::update(|tables| probe(0).map(|index| tables.branch_targets[index] = key));
    }
    is_function
}
