//! The short pieces of code that lead into the runtime.

use iced_x86::Register::{self, EAX, EDI, EDX, R11, RAX, RCX, RDI, RDX, RSI, RSP};
use polytope_abi::RUNTIME_SONAME;
use polytope_abi::module::{EffectEntry, Gate, MARK, RED_ZONE, UNKNOWN_ARGUMENT_BYTES};

use super::assembler::{Label, Target, at, op, rip};
use super::frames::Frame;
use super::{Builder, links};
use crate::input::elf::consts::DT_INIT;
use crate::ir::FrameRule;
use crate::plan::{Context, Gated};
use crate::resolve::AllocatorRole;

/// A [`Gate`] before its addresses are known.
pub struct Record {
    pub label: Label,
    pub target: Target,
    pub row: u64,
    pub details: Gate,
}

/// Code that sets the rights of a context, for a caller that stepped over the red zone.
pub struct Thunk {
    label: Label,
    context: Context,
    /// Where the host's frame is, or none if the context counts from the default rights.
    frame: Option<FrameRule>,
}

/// What a module says before it stops, if the loader found no attach function for it.
pub fn wrong_runtime() -> String {
    format!(
        "polytope: this {RUNTIME_SONAME} is not the runtime that the program needs; install that one\n"
    )
}

impl Builder<'_> {
    /// The new `DT_INIT`. The runtime recognises a protected module by its first bytes.
    pub(super) fn init_stub(&mut self, header: Label, complaint: Label) -> u64 {
        let (start, out) = (self.out.here(), &mut self.out);
        let mut frame = Frame::plain(start);
        op!(out, Endbr64);
        op!(out, Mov_r64_imm64, RAX, u64::from_le_bytes(MARK));
        out.load_address(RCX, header);
        // A shared object's import is weak, so that programs can still be linked against it.
        let unprotected = out.label();
        op!(out, Cmp_rm64_imm8, rip(self.links.attach()), 0);
        out.branch(iced_x86::Code::Je_rel8_64, unprotected);
        for (register, depth) in [(RDI, 16), (RSI, 24), (RDX, 32)] {
            op!(out, Push_r64, register);
            frame.set_depth(out.here(), depth);
        }
        op!(out, Mov_r64_rm64, RDI, RCX);
        op!(out, Call_rm64, rip(self.links.attach()));
        for (register, depth) in [(RDX, 24), (RSI, 16), (RDI, 8)] {
            op!(out, Pop_r64, register);
            frame.set_depth(out.here(), depth);
        }
        match self.input.elf.dynamic_value(DT_INIT) {
            Some(old) => out.jump(old),
            None => op!(out, Retnq),
        }
        out.bind(unprotected);
        op!(out, Mov_r32_imm32, EAX, libc::SYS_write as u32);
        op!(out, Mov_r32_imm32, EDI, libc::STDERR_FILENO);
        out.load_address(RSI, complaint);
        op!(out, Mov_r32_imm32, EDX, wrong_runtime().len() as u32);
        op!(out, Syscall);
        op!(out, Mov_r32_imm32, EAX, libc::SYS_exit_group as u32);
        op!(out, Mov_r32_imm32, EDI, 127);
        op!(out, Syscall);
        op!(out, Ud2);
        self.name("polytope.init".to_owned(), start);
        self.frames.push(frame.until(self.out.here()));
        start
    }

    /// What the link table leads to until the runtime attaches. The loader calls IFUNC resolvers
    /// before that, when nothing is closed yet.
    pub(super) fn pass_throughs(&mut self) -> Vec<(u64, u64)> {
        let (enter, out) = (self.out.here(), &mut self.out);
        op!(out, Endbr64);
        op!(out, Mov_rm64_r64, at(RSP, -16), RAX);
        op!(out, Movsxd_r64_rm32, RAX, at(R11, 0));
        op!(out, Add_r64_rm64, R11, RAX);
        op!(out, Mov_r64_rm64, RAX, at(RSP, -16));
        op!(out, Xchg_rm64_r64, at(RSP, -8), R11);
        op!(out, Jmp_rm64, at(RSP, -8));
        let transition = out.here();
        op!(out, Endbr64);
        op!(out, Mov_r64_rm64, R11, at(RSP, -8));
        op!(out, Retnq_imm16, RED_ZONE);
        let check = out.here();
        op!(out, Endbr64);
        op!(out, Retnq);
        self.name("polytope.unattached".to_owned(), enter);
        let links = &self.links;
        vec![
            (links.enter(), enter),
            (links.transition(), transition),
            (links.check_branch(), check),
        ]
    }

    /// The gate that serves every caller of a function.
    pub(super) fn general_gate(&mut self, index: usize) {
        let (function, doors) = (&self.input.plan.functions[index], self.doors[index]);
        let start = self.out.here();
        self.out.bind(doors.outer);
        if let Some(role) = function.allocator {
            self.stub_then_landing(links::allocating(), allocator_details(role));
        }
        let (effect, details) = (links::entering(function), crossing_details(function));
        match doors.inner {
            // The runtime calls its target indirectly.
            Target::Address(entry) if self.tracks_branches && !self.is_landing(entry) => {
                self.stub_then_landing(effect, details);
                self.out.jump(entry);
            }
            inner => self.stub(inner, effect, details),
        }
        self.name(format!("{}.gate", self.function_name(function.body.entry)), start);
    }

    /// A gate that makes what `target` allocates go to another heap.
    pub(super) fn steering_gate(
        &mut self,
        effect: EffectEntry,
        target: Target,
        slot: Option<u64>,
    ) -> Label {
        let (label, start) = (self.out.mark(), self.out.here());
        self.stub_then_landing(effect, Gate::default());
        match slot {
            Some(slot) => op!(self.out, Jmp_rm64, rip(slot)),
            None => self.out.jump(target),
        }
        self.name("polytope.steer".to_owned(), start);
        label
    }

    fn stub(&mut self, target: Target, effect: EffectEntry, details: Gate) {
        let (label, out) = (self.out.label(), &mut self.out);
        op!(out, Mov_rm64_r64, at(RSP, -8), R11);
        out.load_address(R11, label);
        op!(out, Jmp_rm64, rip(self.links.enter()));
        self.records.push(Record { label, target, row: self.links.row(effect), details });
    }

    /// Marks the next instruction as one that an indirect branch may reach.
    pub(super) fn landing(&mut self) {
        if self.tracks_branches {
            op!(self.out, Endbr64);
        }
    }

    /// A stub whose target is the code that follows it.
    fn stub_then_landing(&mut self, effect: EffectEntry, details: Gate) {
        let onward = self.out.label();
        self.stub(onward.into(), effect, details);
        self.out.bind(onward);
        self.landing();
    }

    /// The thunk for `context`, which [`Self::thunks`] emits later.
    pub(super) fn thunk(&mut self, context: Context, frame: Option<FrameRule>) -> Label {
        let known = self.thunks.iter().find(|it| (it.context, it.frame) == (context, frame));
        known.map(|thunk| thunk.label).unwrap_or_else(|| {
            let label = self.out.label();
            self.thunks.push(Thunk { label, context, frame });
            label
        })
    }

    pub(super) fn thunks(&mut self) {
        let start = self.out.here();
        for Thunk { label, context, frame } in std::mem::take(&mut self.thunks) {
            let out = &mut self.out;
            // The host's stack pointer is beyond the red zone and the thunk's return address.
            let from = |base: Register, offset: i64| {
                at(base, offset + if base == RSP { i64::from(RED_ZONE) + 8 } else { 0 })
            };
            out.bind(label);
            op!(out, Mov_rm64_r64, at(RSP, -8), R11);
            match frame {
                Some(FrameRule::Offset(base, offset)) => {
                    op!(out, Mov_r64_rm64, R11, from(base, offset - 8))
                }
                Some(FrameRule::Stored(base, offset)) => {
                    op!(out, Mov_r64_rm64, R11, from(base, offset));
                    op!(out, Mov_r64_rm64, R11, at(R11, -8));
                }
                Some(FrameRule::Unknown) | None => op!(out, Mov_r32_imm32, Register::R11D, 0),
            }
            op!(out, Mov_rm64_r64, at(RSP, -16), R11);
            out.load_address(R11, self.links.row(links::reaching(context)));
            op!(out, Jmp_rm64, rip(self.links.transition()));
        }
        self.name("polytope.transition".to_owned(), start);
    }
}

fn crossing_details(function: &Gated) -> Gate {
    let convention = &function.convention;
    let bytes = convention.stack_argument_bytes.map(|it| it.min(u16::MAX.into()) as u16);
    let flag = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
    Gate {
        argument_bytes: bytes.unwrap_or(UNKNOWN_ARGUMENT_BYTES),
        flags: flag(convention.has_wide_result, Gate::WIDE_RETURN)
            | flag(convention.keeps_vectors, Gate::KEEPS_VECTORS),
        ..Gate::default()
    }
}

fn allocator_details(role: AllocatorRole) -> Gate {
    let (flags, first, second) = match role {
        AllocatorRole::Allocate { size, count } => (Gate::ALLOCATE, size, count),
        AllocatorRole::Reallocate { pointer, size } => (Gate::REALLOCATE, pointer, Some(size)),
        AllocatorRole::Free { pointer } => (Gate::FREE, pointer, None),
    };
    Gate { flags, arguments: first | second.unwrap_or(Gate::NO_ARGUMENT) << 4, ..Gate::default() }
}
