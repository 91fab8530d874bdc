//! Looks up what the policy says of each function, and finds that function's bodies.

use std::collections::{BTreeMap, HashSet};

use polytope_abi::rights::{Effect, Exchange, Heap, PartitionId, Rights, Steering};

use super::claims::{Claim, UnitClaims};
use super::lookup::Kind;
use super::{CodeRule, Resolver, runtimes, sized};
use crate::input::program::FunctionId;
use crate::policy::{Diagnostic, Span};
use crate::warning::Kind::Folded;

/// What the policy says of each function, by [`FunctionId`].
#[derive(Debug, Default)]
pub struct FunctionRules(Vec<FunctionRule>);

#[derive(Clone, Debug, Default)]
struct FunctionRule {
    effect: Effect,
    /// Where the policy first speaks of it.
    span: Option<Span>,
    /// Whether a selector names it, so that it was not merely swept up.
    is_named: bool,
    /// Whether only `units` or `rest` put this library function in its partition.
    is_borrowed: bool,
}

impl FunctionRules {
    fn get(&self, id: FunctionId) -> &FunctionRule {
        &self.0[id.0 as usize]
    }

    /// The partition that a function is in.
    pub fn partition(&self, id: FunctionId) -> Option<PartitionId> {
        match self.0.get(id.0 as usize)?.effect.exchange {
            Exchange::Enter(partition) => Some(partition),
            Exchange::Keep => None,
        }
    }

    /// Whether a selector names the function.
    pub fn is_named(&self, id: FunctionId) -> bool {
        self.get(id).is_named
    }

    /// Whether only `units` or `rest` put this library function in its partition.
    pub fn is_borrowed(&self, id: FunctionId) -> bool {
        self.get(id).is_borrowed
    }

    /// The place in the policy that gives the function an effect, if one does.
    pub(super) fn cause(&self, id: FunctionId) -> Option<&Span> {
        self.get(id).span.as_ref().filter(|_| self.get(id).effect != Effect::NONE)
    }

    /// What holds in an inlined copy. Library code takes on the rights of its host.
    pub fn inlined_effect(&self, id: FunctionId) -> Effect {
        match self.get(id) {
            FunctionRule { is_borrowed: true, effect, .. } => {
                Effect { exchange: Exchange::Keep, ..*effect }
            }
            rule => rule.effect,
        }
    }
}

impl<'a> Resolver<'a> {
    /// Settles each function's partition, grants and heap.
    pub(super) fn function_rules(&mut self, units: &UnitClaims) -> FunctionRules {
        let mut owners = self.owners(Kind::Code, units, |this, index| {
            !this.toolchain.is_plumbing(Kind::Code, index)
                && !this.toolchain.is_runtime(Kind::Code, index)
                && !(this.program.function(FunctionId(index)).bodies.iter())
                    .any(|body| this.own_malloc.runs(body.entry))
        });
        self.release_closures(&mut owners);
        let rule = |(index, claim): (u32, &Option<Claim>)| match claim {
            Some(claim) => FunctionRule {
                effect: claim.owner.map_or(Effect::NONE, Effect::enter),
                span: Some(claim.span.clone()),
                is_named: !claim.is_broad(),
                is_borrowed: claim.is_broad() && self.toolchain.is_library(Kind::Code, index),
            },
            None => FunctionRule::default(),
        };
        let mut rules: Vec<_> = (0..).zip(&owners).map(rule).collect();
        if self.private_heap().is_some() {
            for (rule, function) in rules.iter_mut().zip(&self.program.functions) {
                if runtimes::shares_allocations(function) && !rule.is_named {
                    let steering = Steering::Rule(Heap::Shared);
                    let effect = Effect { steering, ..Effect::NONE };
                    *rule = FunctionRule { effect, ..FunctionRule::default() };
                }
            }
        }
        let mut amend = |index: u32, span: &Span, change: &dyn Fn(&mut Effect)| {
            let rule = &mut rules[index as usize];
            change(&mut rule.effect);
            rule.span.get_or_insert_with(|| span.clone());
            rule.is_named = true;
        };

        let policy = self.policy;
        for grant in &policy.grants {
            let rights = Rights::only(grant.partition, grant.rights);
            for selector in &grant.subject.code {
                for index in self.select(Kind::Code, selector) {
                    amend(index, &selector.span, &|effect| {
                        effect.grants = effect.grants.union(rights)
                    });
                }
            }
        }
        let steered = policy.allocations.iter().flat_map(|rule| {
            let owner = match rule.heap {
                Heap::Private(partition) => Some(partition),
                Heap::Shared => None,
            };
            rule.subject.code.iter().map(move |selector| (selector, owner))
        });
        for (index, claim) in self.settle_selectors(Kind::Code, steered) {
            let heap = claim.owner.map_or(Heap::Shared, Heap::Private);
            amend(index, &claim.span, &|effect| effect.steering = Steering::Rule(heap));
        }
        FunctionRules(rules)
    }

    /// Keeps `units` and `rest` off the lambdas and closures of a function that is named, so that
    /// they run with the rights of whoever calls them.
    fn release_closures(&self, owners: &mut [Option<Claim>]) {
        let functions = || self.program.functions.iter();
        let named: HashSet<_> = (functions().zip(&*owners))
            .filter(|(_, claim)| claim.as_ref().is_some_and(|claim| !claim.is_broad()))
            .map(|(function, _)| crate::policy::Selector::key(&function.name))
            .collect();
        for (function, claim) in functions().zip(owners) {
            let is_inside_named = || {
                let name = crate::policy::Selector::key(&function.name);
                name.match_indices("::{").any(|(end, _)| named.contains(&name[..end]))
            };
            claim.take_if(|claim| claim.is_broad() && is_inside_named());
        }
    }

    /// A rule for each body that has an effect, sorted by entry. Functions that the toolchain
    /// folded into one body must agree on it.
    pub(super) fn body_rules(&mut self, functions: &FunctionRules) -> Vec<CodeRule> {
        let program = self.program;
        let mut bodies: Vec<_> = (program.all_functions())
            .flat_map(|(id, function)| function.bodies.iter().map(move |body| (body, id)))
            .collect();
        let rank = |id| (!functions.get(id).is_named, functions.get(id).span.is_none(), id);
        bodies.sort_unstable_by_key(|(body, id)| (body.entry, rank(*id)));
        let mut rules = BTreeMap::new();
        for folded in bodies.chunk_by(|a, b| a.0.entry == b.0.entry) {
            let (body, id) = folded[0];
            let mut effect = functions.get(id).effect;
            for (_, other) in &folded[1..] {
                // Code that two units' partitions both own can only run with its caller's rights.
                if !self.check_folded(functions, id, *other) && !functions.get(id).is_named {
                    effect = Effect::NONE;
                }
            }
            let rule = (effect != Effect::NONE && !self.toolchain.is_plumbing_at(body.entry))
                .then(|| CodeRule::new(id, sized(self.code, body), effect));
            rules.extend(
                rule.filter(|rule| !rule.body.ranges.is_empty()).map(|rule| (body.entry, rule)),
            );
        }
        self.add_nameless_code(&mut rules);
        self.add_addressed_code(&mut rules);
        rules.into_values().collect()
    }

    /// Whether the two agree. `first` is the one that the policy says more of.
    fn check_folded(
        &mut self,
        functions: &FunctionRules,
        first: FunctionId,
        second: FunctionId,
    ) -> bool {
        const WAY_OUT: &str = "name both alike, or build without folding (-fno-ipa-icf, no --icf)";
        let (one, other) = (functions.get(first), functions.get(second));
        let Some(span) = one.span.as_ref().filter(|_| one.effect != other.effect) else {
            return true;
        };
        let names = [first, second].map(|id| &self.program.function(id).name);
        let message = format!("`{}` and `{}` were folded into one function", names[0], names[1]);
        match &other.span {
            Some(rival) if other.is_named => {
                let mistake =
                    Diagnostic::new(span, message).related(rival, "this wants other rights for it");
                self.diagnostics.push(mistake.help(WAY_OUT));
            }
            _ if one.is_named => self.warn_of(
                Folded,
                span,
                format!("{message}, so both get the first's rights; {WAY_OUT}"),
            ),
            _ => self.warn_of(
                Folded,
                span,
                format!("{message}, which runs with its caller's rights; {WAY_OUT}"),
            ),
        }
        false
    }
}
