//! Chooses the changes of rights inside a host that execute WRPKRU themselves.
//!
//! Like an [inline gate](super::inline), such a transition first compares PKRU with what the
//! policy lets it expect, and leaves every surprise to the runtime. Rights that depend on the host's
//! caller are a constant only if the host's return address shows that its inline gate called it.

use polytope_abi::module::Backend;
use polytope_abi::rights::Exchange;

use super::{Builder, inline};
use crate::arch::encode::inline_transition::{Guard, InlineTransition};
use crate::arch::{ARGUMENTS, Decoded, FRAME_POINTER, Flow, Instruction, Lifter, Registers};
use crate::arch::{STACK_POINTER, Target};
use crate::ir::{Callee, FrameRule};
use crate::plan::Context;

/// How many instructions are searched for one that overwrites a register.
const LOOKAHEAD: usize = 24;

impl Builder<'_> {
    /// The inline form of a change before `instructions[index]` in the plan's function `host`.
    pub(super) fn inline_transition(
        &mut self,
        host: usize,
        (from, to): (Context, Context),
        frame: Option<FrameRule>,
        (instructions, index): (&[Instruction], usize),
    ) -> Option<InlineTransition> {
        let resumption = *self.resumptions.get(&host)?;
        let pkru = self.links.transition_pkru(from, to)?;
        let guard = match (to.effect.exchange, frame) {
            (Exchange::Enter(_), _) if self.input.backend == Backend::Keys => Guard::Nothing,
            (Exchange::Enter(_), _) => Guard::KeysEnabled(self.links.keys_enabled()),
            (_, Some(FrameRule::Offset(base @ (STACK_POINTER | FRAME_POINTER), offset))) => {
                Guard::CalledByGate { base, offset: offset - 8, resumption }
            }
            _ => return None,
        };
        let (live, keeps_red_zone) = self.live_before(instructions, index);
        let is_plain = [from, to].into_iter().all(|it| inline::is_simple(self.input, it));
        (is_plain && !live.overlaps(Registers::FLAGS)).then(|| InlineTransition {
            origin: instructions[index].ip(),
            guard,
            pkru,
            live,
            keeps_red_zone,
            thunk: self.thunk(to, frame),
        })
    }

    /// All registers but those that the straight-line code ahead surely overwrites before it reads
    /// them, and whether the red zone may matter to it.
    fn live_before(&self, instructions: &[Instruction], mut index: usize) -> (Registers, bool) {
        let (mut lifter, mut read, mut dead) =
            (Lifter::default(), Registers::NONE, Registers::NONE);
        let (mut uses_frame, mut calls) = (false, false);
        for _ in 0..LOOKAHEAD {
            let (instruction, it) = (&instructions[index], lifter.lift(&instructions[index]));
            if instruction.has_hidden_effects() {
                break;
            }
            read |= it.inputs();
            uses_frame |=
                it.inputs().overlaps(Registers::from_iter([STACK_POINTER, FRAME_POINTER]));
            let (overwritten, next) = match instruction.flow() {
                Flow::Next => (it.overwrites, Some(instruction.next_ip())),
                Flow::Jump(Target::Direct(to)) => (Registers::NONE, Some(to)),
                Flow::Call(target) => {
                    (self.ignored_by(target) - set_up(&instructions[..index]), None)
                }
                Flow::Return => (Registers::FLAGS, None),
                _ => (Registers::NONE, None),
            };
            dead |= overwritten - read;
            calls = instruction.is_call();
            match next.map(|it| instructions.binary_search_by_key(&it, Instruction::ip)) {
                Some(Ok(found)) => index = found,
                _ => break,
            }
        }
        ((Registers::GENERAL | Registers::FLAGS) - dead, uses_frame || !calls)
    }

    /// The registers that matter neither to a callee nor, after the call, to its caller.
    fn ignored_by(&self, target: Target) -> Registers {
        let (ir, program) = (self.input.ir(), self.input.program);
        let arguments = match ir.callee_of(target) {
            Callee::Import(name) => {
                let declared = self.import_arguments.get_or_init(|| program.declared_arguments());
                declared.get(name).copied()
            }
            // LLVM's outliner makes functions of any run of instructions.
            Callee::Local(entry) if program.locate(entry).starts_with("OUTLINED_FUNCTION_") => {
                return Registers::NONE;
            }
            Callee::Local(entry) => (program.function_at(entry))
                .filter(|_| ir.clobber_summary(entry).calls_out)
                .and_then(|id| program.register_signature(id))
                .map(|it| it.integer_arguments),
            Callee::Unknown => None,
        };
        let unused = arguments.map_or(Registers::NONE, |count| {
            let unused = ARGUMENTS.into_iter().skip(count.into());
            unused.chain([crate::arch::RESULTS[0]]).collect()
        });
        unused | Registers::FLAGS
    }
}

/// The general registers that the end of `before` writes and does not read again. They are meant
/// for the call that follows, whatever its declaration says: gcc's does not show `ms_abi`.
fn set_up(before: &[Instruction]) -> Registers {
    let (mut lifter, mut read, mut unread) = (Lifter::default(), Registers::NONE, Registers::NONE);
    for instruction in before.iter().rev().take(LOOKAHEAD).take_while(|it| !it.is_call()) {
        let it = lifter.lift(instruction);
        unread |= it.writes - read;
        read |= it.inputs();
    }
    unread & Registers::GENERAL
}
