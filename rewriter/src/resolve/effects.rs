//! Decides what entering each function does, and turns that into rules for bodies.

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;
use polytope_abi::rights::{Effect, Exchange, Heap, PartitionId, Rights, Steering};

use super::claims::{Claim, UnitClaims};
use super::lookup::Kind;
use super::{CodeRule, Placement, Resolver, regions, runtimes};
use crate::input::program::{Body, FunctionId};
use crate::policy::{Diagnostic, Span};

/// What the policy says of each function, by [`FunctionId`].
pub struct FunctionRules(Vec<FunctionRule>);

#[derive(Clone, Default)]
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
        match self.get(id).effect.exchange {
            Exchange::Enter(partition) => Some(partition),
            Exchange::Keep => None,
        }
    }

    /// Whether a selector names the function.
    pub fn is_named(&self, id: FunctionId) -> bool {
        self.get(id).is_named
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

    /// A rule for every body that has an effect or holds a region, sorted by entry.
    pub(super) fn code_rules(
        &mut self,
        functions: &FunctionRules,
        data: &[Placement],
    ) -> Result<Vec<CodeRule>> {
        let mut layers = self.inlined_layers(functions)?;
        layers.extend(self.initialiser_layers(data, functions)?);
        layers.extend(self.line_layers()?);
        let mut hosts = regions::by_host(self.program, layers);

        let mut rules = self.body_rules(functions);
        for (&entry, (function, _)) in &hosts {
            let is_plumbing = self.toolchain.is_plumbing(Kind::Code, function.0);
            let mut bodies = self.program.function(*function).bodies.iter();
            if let Some(body) = bodies.find(|body| body.entry == entry)
                && !is_plumbing
                && !self.toolchain.is_plumbing_at(entry)
            {
                rules.entry(entry).or_insert_with(|| self.rule(*function, body, Effect::NONE));
            }
        }
        self.add_nameless_code(&mut rules);
        loop {
            for rule in rules.values_mut() {
                let layers =
                    hosts.get_mut(&rule.body.entry).map_or(&mut [][..], |host| &mut host.1);
                rule.regions = regions::flatten(rule.effect, layers);
            }
            if !self.release_shared_helpers(&mut rules, functions) {
                break;
            }
        }
        let has_work = |rule: &CodeRule| rule.effect != Effect::NONE || !rule.regions.is_empty();
        Ok(rules.into_values().filter(has_work).collect())
    }

    fn rule(&self, function: FunctionId, body: &Body, effect: Effect) -> CodeRule {
        CodeRule { function: Some(function), body: self.sized(body), effect, regions: Vec::new() }
    }

    /// `body` with its extent filled in, which a symbol written in assembly may leave out.
    pub(super) fn sized(&self, body: &Body) -> Body {
        let mut body = body.clone();
        if body.ranges.is_empty() {
            body.ranges.extend(self.code.part_at(body.entry).map(|part| body.entry..part.end));
        }
        body
    }

    /// Functions that the toolchain folded into one body must agree on what it does.
    fn body_rules(&mut self, functions: &FunctionRules) -> BTreeMap<u64, CodeRule> {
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
                .then(|| self.rule(id, body, effect));
            rules.extend(
                rule.filter(|rule| !rule.body.ranges.is_empty()).map(|rule| (body.entry, rule)),
            );
        }
        rules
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
            _ if one.is_named => {
                self.warn(span, format!("{message}, so both get the first's rights; {WAY_OUT}"))
            }
            _ => self
                .warn(span, format!("{message}, which runs with its caller's rights; {WAY_OUT}")),
        }
        false
    }

    /// Takes a library function that `units` or `rest` swept up out of its partition again if
    /// code with other rights calls it: `std::vector::push_back` must work for every partition.
    /// Returns whether any was.
    fn release_shared_helpers(
        &self,
        rules: &mut BTreeMap<u64, CodeRule>,
        functions: &FunctionRules,
    ) -> bool {
        let is_borrowed = |rule: &CodeRule| {
            rule.effect.exchange != Exchange::Keep
                && rule.function.is_some_and(|id| functions.get(id).is_borrowed)
        };
        if !rules.values().any(is_borrowed) {
            return false;
        }
        let is_foreign = |site: u64, callee: Effect, rules: &BTreeMap<u64, CodeRule>| {
            let Some(caller) = self.program.body_at(site) else { return false };
            let Some(rule) = rules.get(&caller.entry) else { return true };
            rule.effect_at(site)
                != Effect { grants: Rights::NONE, steering: Steering::Keep, ..callee }
        };
        let mut pending: Vec<u64> = (self.code.branches.iter())
            .filter(|branch| {
                let callee = rules.get(&branch.target).filter(|rule| is_borrowed(rule));
                callee.is_some_and(|callee| is_foreign(branch.site, callee.effect, rules))
            })
            .map(|branch| branch.target)
            .collect();
        let has_released = !pending.is_empty();
        while let Some(entry) = pending.pop() {
            let Some(rule) = rules.get_mut(&entry).filter(|rule| is_borrowed(rule)) else {
                continue;
            };
            rule.effect.exchange = Exchange::Keep;
            let branches = rule.body.ranges.iter().flat_map(|range| self.code.branches_in(range));
            pending.extend(branches.map(|branch| branch.target));
        }
        has_released
    }
}
