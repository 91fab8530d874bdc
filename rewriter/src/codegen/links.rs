//! The module's link table: the effects and crossings that the runtime numbers at start-up.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::offset_of;

use polytope_abi::module::{EffectEntry, InlineCrossing, LinkTable};
use polytope_abi::rights::{Effect, Heap, Steering};

use super::{Input, quick};
use crate::plan::{Context, Gated};

/// What the link table holds. Its size is needed before anything has an address.
pub struct Links {
    /// Sorted.
    pub effects: Vec<EffectEntry>,
    /// Sorted.
    pub crossings: Vec<InlineCrossing>,
    /// How many words for quick gates follow.
    quick_words: usize,
    /// The table's address, once the layout has chosen it.
    pub address: u64,
}

/// What the gate of `function` does.
pub fn entering(function: &Gated) -> EffectEntry {
    EffectEntry {
        framed: function.is_host(),
        internal: function.is_internal,
        ..reaching(function.context())
    }
}

/// What leads from a caller's state to `context`.
pub fn reaching(Context { effect, stack }: Context) -> EffectEntry {
    EffectEntry { effect, stack, ..EffectEntry::default() }
}

/// What the gate of a call does whose result is stored in a partition's variable.
pub fn steering(heap: Heap) -> EffectEntry {
    let effect = Effect { steering: Steering::Stored(heap), ..Effect::NONE };
    EffectEntry { effect, ..EffectEntry::default() }
}

/// An allocator's gate changes nothing, but must not be skipped for that.
pub fn allocating() -> EffectEntry {
    EffectEntry { framed: true, ..EffectEntry::default() }
}

/// Whether a crossing from one context of a host ends in the other.
fn leads_to(from: Context, to: Context) -> bool {
    from != to && from.effect.then(to.effect) == to.effect
}

impl Links {
    /// `inline` lists the (caller, callee) pairs that get a gate of their own.
    pub fn new(input: &Input, inline: &BTreeSet<(Context, usize)>, address: u64) -> Self {
        let (plan, mut effects) = (input.plan, BTreeSet::new());
        for function in &plan.functions {
            effects.insert(entering(function));
            effects.extend(function.allocator.map(|_| allocating()));
            effects.extend(function.contexts().into_iter().map(reaching));
        }
        effects.extend(plan.steered.iter().map(|allocation| steering(allocation.heap)));
        effects.extend(inline.iter().map(|&(caller, _)| reaching(caller)));
        let indices: BTreeMap<_, _> = effects.iter().copied().zip(0..).collect();
        let gates = inline.iter().map(|&(from, to)| (from, plan.functions[to].context()));
        let mut pairs = BTreeSet::from_iter(gates);
        for index in BTreeSet::from_iter(inline.iter().map(|it| it.1)) {
            let contexts = plan.functions[index].contexts();
            let all = contexts.iter().flat_map(|&from| contexts.iter().map(move |&to| (from, to)));
            pairs.extend(all.filter(|&(from, to)| leads_to(from, to)));
        }
        let crossing = |(caller, callee)| InlineCrossing {
            caller: indices[&reaching(caller)],
            callee: indices[&reaching(callee)],
        };
        let crossings = BTreeSet::from_iter(pairs.into_iter().map(crossing));
        let quick_words = plan.functions.iter().filter(|it| quick::is_eligible(input, it)).count();
        Self {
            effects: Vec::from_iter(effects),
            crossings: Vec::from_iter(crossings),
            quick_words,
            address,
        }
    }

    pub fn size(&self) -> u64 {
        self.quick_word(self.quick_words) - self.address
    }

    /// The word that a function with a quick gate is entered through.
    pub fn quick_word(&self, index: usize) -> u64 {
        self.address
            + LinkTable::word_offset(self.effects.len(), self.crossings.len(), index) as u64
    }

    fn index(&self, effect: EffectEntry) -> usize {
        self.effects.partition_point(|it| *it < effect)
    }

    /// Where the runtime stores an effect's row number.
    pub fn row(&self, effect: EffectEntry) -> u64 {
        self.address + LinkTable::row_offset(self.index(effect)) as u64
    }

    /// Where it stores the caller's and the callee's PKRU.
    pub fn pkru(&self, caller: Context, callee: Context) -> (u64, u64) {
        let (caller, callee) = (reaching(caller), reaching(callee));
        let crossing =
            InlineCrossing { caller: self.index(caller) as u32, callee: self.index(callee) as u32 };
        let index = self.crossings.partition_point(|it| *it < crossing);
        let first = self.address + LinkTable::pkru_offset(self.effects.len(), index) as u64;
        (first, first + 4)
    }

    /// The same for two contexts of a host with an inline gate. The runtime enables both or neither.
    pub fn transition_pkru(&self, from: Context, to: Context) -> Option<(u64, u64)> {
        let backwards = || leads_to(to, from).then(|| self.pkru(to, from)).map(|it| (it.1, it.0));
        leads_to(from, to).then(|| self.pkru(from, to)).or_else(backwards)
    }

    pub fn attach(&self) -> u64 {
        self.address + offset_of!(LinkTable, attach) as u64
    }

    pub fn enter(&self) -> u64 {
        self.address + offset_of!(LinkTable, enter) as u64
    }

    pub fn transition(&self) -> u64 {
        self.address + offset_of!(LinkTable, transition) as u64
    }

    pub fn keys_enabled(&self) -> u64 {
        self.address + offset_of!(LinkTable, keys_enabled) as u64
    }

    pub fn check_branch(&self) -> u64 {
        self.address + offset_of!(LinkTable, check_branch) as u64
    }
}
