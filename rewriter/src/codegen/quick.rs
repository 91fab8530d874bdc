//! Chooses the calls that the runtime may give a quick gate: those onto a private stack and those
//! into a library, where the callee takes no arguments on the stack.
//!
//! Each jumps through a sealed word, so the runtime only has to point that elsewhere. An import has
//! its PLT slot. A function of the input gets a word after the link table, which starts out leading
//! to its general gate.

use polytope_abi::extras::Extra;
use polytope_abi::module::Backend;
use polytope_abi::quick::{Clobbers, QuickCall};
use polytope_abi::rights::{Effect, Exchange, PartitionId};

use super::{Builder, Input, stubs};
use crate::input::elf::consts::R_X86_64_JUMP_SLOT;
use crate::layout::Layout;
use crate::plan::Gated;

/// Whether a function gets such a word.
pub fn is_eligible(input: &Input, function: &Gated) -> bool {
    let Exchange::Enter(id) = function.effect.exchange else { return false };
    can_be_quick(input)
        && input.resolved.partitions[id.index()].private_stack
        && function.effect == Effect::enter(id)
        && function.convention.stack_argument_bytes == Some(0)
        && function.convention.clobbers.is_some()
        && function.return_address_loads.is_empty()
        && !function.is_internal
        && function.allocator.is_none()
}

fn can_be_quick(input: &Input) -> bool {
    input.backend != Backend::Pages && input.audit.is_none()
}

/// A function's word.
pub struct Word {
    /// Where it lies, and the general gate that it starts out with.
    pub pointer: (u64, u64),
    /// The index of that gate's record.
    pub record: usize,
    pub clobbers: Clobbers,
}

impl Builder<'_> {
    /// The settings that tell the runtime of these calls, and of how far it can trust the gates.
    pub(super) fn gate_settings(&self, layout: &Layout) -> Vec<u8> {
        let Input { resolved, plan, .. } = *self.input;
        if !can_be_quick(self.input) {
            return Vec::new();
        }
        let (mut bytes, calls) = (Vec::new(), self.quick_calls(layout));
        let ids = || (0..resolved.partitions.len() as u8).map(PartitionId);
        let has_lanes =
            resolved.partitions.iter().any(|it| it.private_stack || !it.libraries.is_empty());
        let hardened =
            ids().filter(|&id| plan.obstacle(resolved, id).is_none()).map(Extra::Hardened);
        let usual = ids().find(|id| has_lanes && resolved.partitions[id.index()].is_rest);
        hardened
            .chain(resolved.lockdown.then_some(Extra::RelaysSignals))
            .chain(usual.map(Extra::UsualCaller))
            .chain((!calls.is_empty()).then_some(Extra::QuickCalls(&calls)))
            .for_each(|extra| extra.encode(&mut bytes));
        bytes
    }

    fn quick_calls(&self, layout: &Layout) -> Vec<u8> {
        let Input { elf, program, resolved, .. } = *self.input;
        let distance = |slot: u64| i32::try_from(slot.wrapping_sub(layout.link_table) as i64).ok();
        let own = self.quick_words.iter().filter_map(|word| {
            let gate = u16::try_from(word.record).ok().filter(|&it| it != QuickCall::IMPORT)?;
            let flags = self.records[word.record].details.flags;
            Some(QuickCall {
                slot: distance(word.pointer.0)?,
                gate: Some(gate),
                clobbers: word.clobbers,
                flags,
            })
        });
        let has_libraries = resolved.partitions.iter().any(|it| !it.libraries.is_empty());
        let declared =
            if has_libraries { program.plain_declarations() } else { Default::default() };
        let slots = elf.relocations.iter().filter(|it| it.kind == R_X86_64_JUMP_SLOT);
        let imports = slots.filter_map(|it| {
            let signature = declared.get(&*elf.dynamic_symbols.get(it.symbol as usize)?.name)?;
            if elf.version_source(it.symbol).is_some_and(polytope_abi::is_system_library) {
                return None;
            }
            let flags = stubs::result_flags((signature.integer_results, signature.vector_results));
            let slot = distance(layout.new_address(it.place))?;
            Some(QuickCall { slot, gate: None, clobbers: Clobbers::Scratch, flags })
        });
        own.chain(imports).flat_map(|call| call.encode()).collect()
    }
}
