//! What a function's callers may rely on, and so what its gate must preserve.
//!
//! The ABI is not enough: gcc keeps values in scratch registers across a call when it has seen
//! that the callee leaves them alone, and LLVM gives local functions a convention of its own.

use polytope_abi::quick::Clobbers;

use super::Gated;
use super::access::FrameRules;
use crate::arch::encode::{Keeping, RegisterUse};
use crate::arch::{ARGUMENTS, Decoded, FRAME_POINTER, Flow, Instruction, RESULTS, STACK_POINTER};
use crate::arch::{Registers, Target, idioms, stack};
use crate::input::elf::consts::R_X86_64_TLSDESC;
use crate::input::program::FunctionId;
use crate::ir::{FrameRule, Ir};

/// The search through tail calls gives up after this many functions.
const TAIL_CALL_LIMIT: usize = 48;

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
    /// Upper bounds on the integer and the vector registers that hold its arguments, if no others do.
    pub arguments: Option<(u8, u8)>,
    /// The same for its result.
    pub results: Option<(u8, u8)>,
    /// The size of a result that it stores through a hidden pointer, if a copy will do as well.
    pub result_bytes: Option<u32>,
    /// Which registers its callers expect it to overwrite, if its arguments arrive in the usual ones.
    pub clobbers: Option<Clobbers>,
    /// Whether it is a host that never leaves by a jump.
    pub only_returns: bool,
}

impl Convention {
    pub(super) fn of(
        ir: Ir,
        function: &Gated,
        id: Option<FunctionId>,
        is_called_directly: bool,
    ) -> Self {
        let (program, entry) = (ir.program, function.body.entry);
        let summary = ir.clobber_summary(entry);
        let is_self_contained = !summary.calls_out && !summary.is_open_ended;
        let signature = id.and_then(|id| program.register_signature(id));
        let has_wide_result =
            function.function.is_none_or(|id| program.may_use_llvm_convention(id));

        let is_clobbered = |register| {
            (summary.calls_out || summary.writes.contains(register))
                && !summary.pushes.contains(register)
        };
        let register_use = |register| {
            let position = |all: &[_]| {
                all.iter().position(|&it| it == register).map_or(u8::MAX, |it| it as u8)
            };
            let (argument, result) = (position(&ARGUMENTS), position(&RESULTS));
            let is_untouched = is_self_contained && !summary.writes.contains(register);
            let may_pass_through = !is_untouched && !is_clobbered(register);
            let may_be_used = !is_untouched || summary.reads.contains(register);
            let is_argument = signature.as_ref().is_none_or(|it| argument < it.integer_arguments);
            let is_result = signature.as_ref().is_none_or(|it| result < it.integer_results);
            RegisterUse {
                flows_in: may_pass_through || is_argument && may_be_used,
                flows_out: may_pass_through || is_result && !is_untouched,
                is_untouched,
            }
        };
        // A compiler does not count the call to a TLS descriptor as one.
        let has_descriptors = || ir.elf.relocations.iter().any(|it| it.kind == R_X86_64_TLSDESC);
        let is_plain = signature.is_some() && id.is_some_and(|id| !program.takes_static_chain(id));
        let clobbers = match is_plain {
            true if summary.calls_out
                && ARGUMENTS[..2].iter().all(|&it| is_clobbered(it))
                && !has_descriptors() =>
            {
                Clobbers::Scratch
            }
            true if is_self_contained
                && !summary.uses_x87
                && summary.writes - Registers::GENERAL - Registers::FLAGS == Registers::NONE =>
            {
                Clobbers::Integers
            }
            _ => Clobbers::Unknown,
        };
        let is_usual = function.function.is_some_and(|id| !program.has_foreign_convention(id));
        let bound = function.function.and_then(|id| program.stack_argument_bound(id));
        let stack_argument_bytes =
            if bound == Some(0) || has_no_stack_arguments(ir, entry) { Some(0) } else { bound };
        Self {
            stack_argument_bytes,
            registers: Keeping::NEEDED.map(register_use),
            frees_r11: signature.is_some() && is_clobbered(Keeping::SPARE),
            is_self_contained,
            has_wide_result,
            keeps_vectors: is_called_directly && !summary.calls_out,
            arguments: signature
                .filter(|_| is_plain)
                .map(|it| (it.integer_arguments, it.vector_arguments)),
            results: signature.map(|it| (it.integer_results, it.vector_results)),
            result_bytes: id
                .filter(|_| signature.is_some())
                .and_then(|id| program.copyable_result(id)),
            clobbers: is_usual.then_some(clobbers),
            only_returns: function.is_host() && ir.calls_of(entry).iter().all(|it| !it.is_tail),
        }
    }
}

/// Whether the machine code proves that neither the function nor any that it jumps to reads above
/// its own frame.
fn has_no_stack_arguments(ir: Ir, entry: u64) -> bool {
    let ranges = |entry| ir.body_at(entry).into_iter().flat_map(|body| &body.ranges);
    let jumps = |entry| {
        let branches = ranges(entry).flat_map(|range| ir.code.branches_in(range));
        branches.filter(|it| !it.is_call).map(|it| it.target)
    };
    let keeps_to_its_frame = |entry| {
        let Some(body) = ir.body_at(entry) else { return false };
        let frames = FrameRules::of(ir, body);
        let may_reach = |it: &Instruction| match frames.at(it.ip()) {
            FrameRule::Offset(anchor @ (STACK_POINTER | FRAME_POINTER), offset @ 8..) => {
                // With no frame left, an indirect jump may be a tail call.
                matches!(ir.flow(it), Flow::Jump(target) if !matches!(target, Target::Direct(_)))
                    && (anchor, offset) == (STACK_POINTER, 8)
                    || stack::may_reach_arguments(it, (anchor, offset), || {
                        frames.has_frame_pointer(it.next_ip())
                    })
            }
            _ => true,
        };
        jumps(entry).all(|it| !ir.code.is_in_plt(it) && ir.entry_of(it).is_some())
            && body.ranges.iter().all(|range| {
                let all = ir.code.instructions(ir.elf, range.clone());
                let last = all.iter().rfind(|it| !it.is_nop());
                let goes_on = body.ranges.iter().any(|it| it.start == range.end);
                last.is_some_and(|it| !it.falls_through() || it.is_call() || goes_on)
                    && idioms::retpoline(&all).is_none()
                    && !all.iter().any(may_reach)
            })
    };
    let mut reached = ir.reachable([entry], jumps).enumerate().peekable();
    reached.peek().is_some()
        && reached.all(|(count, it)| count < TAIL_CALL_LIMIT && keeps_to_its_frame(it))
}
