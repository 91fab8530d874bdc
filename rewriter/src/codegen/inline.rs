//! Gates that execute WRPKRU themselves, for the calls where that is all it takes.
//!
//! Such a gate serves one callee and one expected caller. It first compares PKRU with the
//! caller's, so the rights to restore are a constant and nothing has to be remembered. Any other
//! caller is handed to the general gate, as is everyone when there are no keys. The gate pushes a
//! frame, so the callee must take no arguments on the stack.
//!
//! Pointers and tail calls use the gate for callers with the default rights. No chain of tail
//! calls leads back to those rights, and a host with such a gate makes none, so such frames cannot
//! pile up.

use std::collections::{BTreeMap, BTreeSet};

use polytope_abi::module::Backend;
use polytope_abi::rights::{Access, Effect, Exchange, Rights, Steering};

use super::{Builder, Input};
use crate::arch::encode::Label;
use crate::arch::encode::inline_gate::{self, InlineGate};
use crate::plan::{Call, Context, Convention};

/// With more address-taken functions than this, their gates would cost more in size than they
/// save in time.
const ENTRY_GATE_LIMIT: usize = 256;

/// The same holds for the transitions of a host with more regions than this.
const REGION_LIMIT: usize = 32;

/// The (caller, callee) pairs that get an inline gate.
pub fn choose(input: &Input) -> BTreeSet<(Context, usize)> {
    let functions = &input.plan.functions;
    let taken = (0..functions.len()).filter(|&index| functions[index].is_address_taken);
    let taken = taken.map(|index| (Context::default(), index));
    let mut chosen = BTreeSet::from_iter(taken.filter(|&(from, to)| is_plain(input, from, to)));
    if chosen.len() > ENTRY_GATE_LIMIT {
        chosen.clear();
    }
    let calls = input.plan.crossings().filter(|call| is_eligible(input, call));
    chosen.extend(calls.map(|call| (call.caller, call.callee)));
    chosen
}

/// Whether `call` goes through an inline gate.
pub fn is_eligible(input: &Input, call: &Call) -> bool {
    (call.branch.is_call || call.caller == Context::default())
        && is_plain(input, call.caller, call.callee)
}

/// Whether PKRU alone can stand for `context`.
pub fn is_simple(input: &Input, context: Context) -> bool {
    let is_simple = |exchange| match exchange {
        Exchange::Enter(id) => {
            let partition = &input.resolved.partitions[id.index()];
            !partition.private_stack && partition.libraries.is_empty()
        }
        Exchange::Keep => true,
    };
    [context.stack, context.effect.exchange].into_iter().all(is_simple)
        && context.effect.steering == Steering::Keep
}

/// Whether writing PKRU is all that a crossing takes.
fn is_plain(input: &Input, caller: Context, callee: usize) -> bool {
    let (callee, partitions) = (&input.plan.functions[callee], &input.resolved.partitions);
    let raised = |effect: Effect| {
        let entered = match effect.exchange {
            Exchange::Enter(id) => Rights::only(id, Access::ReadWrite),
            Exchange::Keep => Rights::NONE,
        };
        let rights = entered.union(effect.grants).iter();
        Vec::from_iter(rights.filter(|&(id, access)| access > partitions[id.index()].default))
    };
    let inside = caller.effect.then(callee.effect);
    // The runtime takes a host that none of its own gates called for one with a default caller.
    let suits_host = || {
        (caller == Context::default() || callee.effect.exchange != Exchange::Keep)
            && callee.convention.only_returns
            && callee.regions.iter().any(|it| it.effect != callee.effect)
            && callee.regions.len() <= REGION_LIMIT
    };
    input.backend != Backend::Pages
        && input.audit.is_none()
        && callee.convention.stack_argument_bytes == Some(0)
        && callee.return_address_loads.is_empty()
        && !(callee.is_internal || callee.allocator.is_some())
        && (!callee.is_host() || suits_host())
        && is_simple(input, caller)
        && is_simple(input, Context { effect: inside, ..caller })
        && (raised(caller.effect) != raised(inside) || callee.is_host() && caller.effect == inside)
}

impl Builder<'_> {
    /// Emits the gates in `labels`, each with a way back for exceptions.
    pub(super) fn inline_gates(&mut self, labels: &BTreeMap<(Context, usize), Label>) {
        let mut personalities = BTreeMap::new();
        for (&(caller, callee), &label) in labels {
            let personality =
                *personalities.entry(caller).or_insert_with(|| self.personality(caller));
            self.inline_gate(label, caller, callee, personality);
        }
    }

    fn inline_gate(&mut self, label: Label, caller: Context, callee: usize, personality: u64) {
        let (function, entries) = (&self.input.plan.functions[callee], self.entries(callee));
        let Convention { registers, frees_r11, is_self_contained, .. } = function.convention;
        let gate = InlineGate {
            callee: entries.inner,
            general: entries.outer,
            pkru: self.links.pkru(caller, function.context()),
            keys_enabled: (self.input.backend == Backend::Auto).then(|| self.links.keys_enabled()),
            restore: self.thunk(caller, None),
            personality,
            registers,
            frees_r11,
            is_self_contained,
            is_host: function.is_host(),
            changes_rights: caller.effect.then(function.effect) != caller.effect,
        };
        self.align();
        let start = self.out.here();
        self.out.bind(label);
        let (frame, resumption) = gate.emit(&mut self.out);
        self.frames.push(frame);
        self.resumptions.extend(function.is_host().then_some((callee, resumption)));
        self.name(format!("{}.inline_gate", self.function_name(function.body.entry)), start);
    }

    /// A personality routine that restores the rights of `caller` as the unwinder passes.
    fn personality(&mut self, caller: Context) -> u64 {
        let (restore, start) = (self.thunk(caller, None), self.out.here());
        self.frames.push(inline_gate::personality(&mut self.out, restore));
        self.name("polytope.personality".to_owned(), start);
        start
    }
}
