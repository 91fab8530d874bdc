//! The check that `cfi` asks for.

use super::Frame;
use crate::base::sealed::{Word, Writer};
use crate::base::sealed_statics;
use crate::model::partitions;
use crate::objects::frames::FrameIndex;
use crate::objects::{known, modules, thunks};
use crate::report::denial;
use crate::{IS_AUDIT, backend};

/// How many targets are remembered.
pub const TARGETS: usize = 8192;
/// Set in a remembered target that lies in a protected module, whose own code may not use it.
const IN_MODULE: usize = 1 << 63;
const PROBES: usize = 16;

sealed_statics! { large
    /// A hash table of the branch targets that were found to be functions.
    pub static KNOWN: [Word<usize>; TARGETS] = [const { Word::new(0) }; _];
}

/// Denies a branch to anything but another object's function. `gate.s` has tried the first probe.
pub extern "C" fn branch(frame: &Frame) {
    let (target, caller) = (frame.r11, frame.return_address);
    let is_allowed = target & IN_MODULE == 0
        && match modules::at(target) {
            Some(module) if (module.start..module.end).contains(&caller) => false,
            Some(_) => is_function(target, target | IN_MODULE),
            None => is_function(target, target),
        };
    let mut raised = backend::current().get().raised.iter().map(|(id, _)| id);
    if !is_allowed
        && !IS_AUDIT
        && let Some(id) = raised.find(|&id| partitions::get(id).settings.cfi)
    {
        denial::report_transfer("branch", target, id, caller);
    }
}

fn is_function(target: usize, key: usize) -> bool {
    let probe = |wanted| {
        let mut places = (0..PROBES).map(|step| (target / 16 + step) % TARGETS);
        places.find(|&index| KNOWN[index].get() == wanted)
    };
    if target != 0 && probe(key).is_some() {
        return true;
    }
    let function = thunks::function_behind(target);
    let is_function = known::at(function).is_some_and(|object| {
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
        let writer = Writer::new();
        probe(0).inspect(|&index| KNOWN[index].set(&writer, key));
    }
    is_function
}
