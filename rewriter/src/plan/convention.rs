//! What a function's callers may rely on, and so what its gate must preserve.
//!
//! The ABI is not enough: gcc keeps values in scratch registers across a call when it has seen
//! that the callee leaves them alone, and LLVM gives local functions a convention of its own.

use iced_x86::Register;

use super::Gated;
use super::footprint::Footprints;
use crate::arch::encode::RegisterUse;
use crate::input::program::Program;

/// How a function is called.
#[derive(Clone, Copy, Debug, Default)]
pub struct Convention {
    /// An upper bound on its arguments on the stack, if one is known.
    pub stack_argument_bytes: Option<u64>,
    /// What it does with the three registers that WRPKRU needs: `rax`, `rcx` and `rdx`.
    pub registers: [RegisterUse; 3],
    /// Whether `r11` matters neither to it nor, afterwards, to its callers.
    pub frees_r11: bool,
    /// Whether all the code that it can run is known, and none of it calls another module.
    pub is_self_contained: bool,
    /// Whether it may return values in more registers than the ABI's.
    pub has_wide_result: bool,
    /// Whether a caller may keep values in the vector registers that it leaves alone.
    pub keeps_vectors: bool,
}

impl Convention {
    pub(super) fn of(
        program: &Program,
        footprints: &Footprints,
        function: &Gated,
        is_called_directly: bool,
    ) -> Self {
        let (id, body) = (function.function, &function.body);
        let footprint = footprints.with_callees(body);
        let is_self_contained = !footprint.calls_out && !footprint.is_open_ended;
        let signature = id.and_then(|id| program.register_signature(id));
        let has_wide_result = id.is_none_or(|id| program.may_use_llvm_convention(id));

        let is_clobbered = |register| {
            (footprint.calls_out || footprint.writes.contains(register))
                && !footprint.pushes.contains(register)
        };
        // `argument` and `result` are the register's positions in the ABI's two sequences.
        let register_use = |register: Register, argument: u8, result: u8| {
            let is_untouched = is_self_contained && !footprint.writes.contains(register);
            let may_pass_through = !is_untouched && !is_clobbered(register);
            let may_be_used = !is_untouched || footprint.reads.contains(register);
            let is_argument = signature.as_ref().is_none_or(|it| argument < it.integer_arguments);
            let is_result = signature.as_ref().is_none_or(|it| result < it.integer_results);
            RegisterUse {
                flows_in: may_pass_through || is_argument && may_be_used,
                flows_out: may_pass_through || is_result && !is_untouched,
                is_untouched,
            }
        };
        let stack_argument_bytes = match id.and_then(|id| program.stack_argument_bound(id)) {
            Some(0) => Some(0),
            bound => {
                if footprints.has_no_stack_arguments(body) {
                    Some(0)
                } else {
                    bound
                }
            }
        };
        Self {
            stack_argument_bytes,
            registers: [
                register_use(Register::RAX, u8::MAX, 0),
                register_use(Register::RCX, 3, u8::MAX),
                register_use(Register::RDX, 2, 1),
            ],
            frees_r11: signature.is_some() && is_clobbered(Register::R11),
            is_self_contained,
            has_wide_result,
            keeps_vectors: is_called_directly && !footprint.calls_out,
        }
    }
}
