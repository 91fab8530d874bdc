//! The short pieces of code that lead into the runtime.

use polytope_abi::RUNTIME_SONAME;
use polytope_abi::module::{EffectEntry, Gate, UNKNOWN_ARGUMENT_BYTES};

use super::{Builder, links, quick};
use crate::arch::encode::stubs::Wrapped;
use crate::arch::encode::{Label, Target, stubs};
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
        let (start, old) = (self.out.here(), self.input.elf.dynamic_value(DT_INIT));
        let complaint = (complaint, wrong_runtime().len());
        self.frames.push(stubs::init(&mut self.out, header, self.links.attach(), old, complaint));
        self.name("polytope.init".to_owned(), start);
        start
    }

    /// What the link table leads to until the runtime attaches. The loader calls IFUNC resolvers
    /// before that, when nothing is closed yet.
    pub(super) fn pass_throughs(&mut self) -> Vec<(u64, u64)> {
        let [enter, transition, check] = stubs::pass_throughs(&mut self.out);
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
        let (function, entries) = (&self.input.plan.functions[index], self.entries(index));
        let start = self.out.here();
        match function.return_address_loads.is_empty() {
            true => self.out.bind(entries.outer),
            false => self.wrapped.push((entries.outer, Wrapped::Code(self.out.mark().into()))),
        }
        if let Some(clobbers) =
            function.convention.clobbers.filter(|_| quick::is_eligible(self.input, function))
        {
            let word = self.links.quick_word(self.quick_words.len());
            stubs::jump_untracked(&mut self.out, word);
            let (pointer, record) = ((word, self.out.here()), self.records.len());
            self.quick_words.push(quick::Word { pointer, record, clobbers });
        }
        if let Some(role) = function.allocator {
            self.stub_then_landing(links::allocating(), allocator_details(role));
        }
        let (effect, details) = (links::entering(function), crossing_details(function));
        let is_landing = |entry| self.input.elf.bytes_from(entry).is_some_and(stubs::is_landing);
        let has_private_stacks = self.input.resolved.partitions.iter().any(|it| it.private_stack);
        match entries.inner {
            // The runtime finds the result's size just before its target.
            inner if has_private_stacks && let Some(size) = function.convention.result_bytes => {
                let onward = self.out.label();
                self.stub(
                    onward.into(),
                    effect,
                    Gate { arguments: details.arguments | Gate::RETURNS_BY_POINTER, ..details },
                );
                stubs::number(&mut self.out, size);
                self.out.bind(onward);
                self.landing();
                self.out.jump(inner);
            }
            // The runtime calls its target indirectly.
            Target::Address(entry) if self.tracks_branches && !is_landing(entry) => {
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
            Some(slot) => self.out.jump_through(slot),
            None => self.out.jump(target),
        }
        self.name("polytope.steer".to_owned(), start);
        label
    }

    fn stub(&mut self, target: Target, effect: EffectEntry, details: Gate) {
        let label = self.out.label();
        stubs::gate(&mut self.out, label, self.links.enter());
        self.records.push(Record { label, target, row: self.links.row(effect), details });
    }

    /// Marks the next instruction as one that an indirect branch may reach.
    pub(super) fn landing(&mut self) {
        if self.tracks_branches {
            self.out.landing();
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
            self.out.bind(label);
            let row = self.links.row(links::reaching(context));
            stubs::thunk(&mut self.out, host_frame(frame), row, self.links.transition());
        }
        self.name("polytope.transition".to_owned(), start);
    }
}

fn host_frame(rule: Option<FrameRule>) -> Option<stubs::HostFrame> {
    match rule? {
        FrameRule::Offset(base, offset) => {
            Some(stubs::HostFrame { base, offset, is_stored: false })
        }
        FrameRule::Stored(base, offset) => Some(stubs::HostFrame { base, offset, is_stored: true }),
        FrameRule::Unknown => None,
    }
}

fn flag(is_set: bool, bit: u8) -> u8 {
    if is_set { bit } else { 0 }
}

/// A gate's flags for a result in at most so many integer and vector registers.
pub fn result_flags((integers, floats): (u8, u8)) -> u8 {
    flag(integers < 1, Gate::DEAD_RAX)
        | flag(integers < 2, Gate::DEAD_RDX)
        | flag(floats < 1, Gate::DEAD_XMM0)
        | flag(floats < 2, Gate::DEAD_XMM1)
}

fn crossing_details(function: &Gated) -> Gate {
    let convention = &function.convention;
    let wrapper_bytes = if function.return_address_loads.is_empty() { 0 } else { 8 };
    let bytes =
        convention.stack_argument_bytes.map(|it| it.min(u16::MAX.into()) as u16 + wrapper_bytes);
    Gate {
        argument_bytes: bytes.unwrap_or(UNKNOWN_ARGUMENT_BYTES),
        arguments: convention
            .arguments
            .map_or(0, |(integers, vectors)| Gate::unused(integers, vectors)),
        flags: flag(convention.has_wide_result, Gate::WIDE_RETURN)
            | flag(convention.keeps_vectors, Gate::KEEPS_VECTORS)
            | result_flags(convention.results.unwrap_or((2, 2))),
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
