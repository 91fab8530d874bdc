//! Finds the accesses that an optimiser carried across the edge of a function or of lines.
//!
//! DWARF gives each instruction to one function, and for some that is the wrong one: a load that
//! was hoisted out of a loop ([`motion`]), folded into the instruction that uses it
//! ([`folding`]), or left to a function's callers ([`promotion`]). It would be denied there.
//!
//! An instruction that is shown to be such an access gets the rights of both sides, and the report
//! lists it. One that may as well be its host's own gets nothing, and a warning.

mod folding;
mod host;
mod motion;
mod promotion;

use std::collections::BTreeMap;

use anyhow::Result;
use polytope_abi::rights::{Access, Effect, Exchange, Rights};
use rayon::prelude::*;

use self::host::{Host, Setting};
use super::Assigner;
use super::regions::overlay;
use crate::input::program::{InlineSite, coalesce};
use crate::resolve::{CodeRule, Resolved, sized, some_of};
use crate::warning::{Kind, Warning};

impl Assigner<'_> {
    /// Gives each displaced access a region, and says so in a sentence for each host.
    pub(super) fn place_displaced_accesses(
        &mut self,
        Resolved { functions, data, thread_locals, .. }: &Resolved,
        rules: &mut Vec<CodeRule>,
    ) -> Result<Vec<String>> {
        let program = self.program;
        let mut sites: BTreeMap<u64, Vec<InlineSite>> = BTreeMap::new();
        for site in
            program.inline_sites(|id| added(functions.inlined_effect(id)) != Rights::NONE)?
        {
            sites.entry(site.host).or_default().push(site);
        }
        let (promotions, callers) = self.promotions(rules);
        self.add_bare_hosts(sites.keys().copied(), rules);
        self.add_bare_hosts(callers.iter().copied(), rules);
        let sites_of = |rule: &CodeRule| sites.get(&rule.body.entry).map_or(&[][..], Vec::as_slice);
        let has_edges = |rule: &&mut CodeRule| {
            let copies = sites_of(rule).iter().map(|it| functions.inlined_effect(it.copy.function));
            (copies.map(|effect| rule.effect.then(effect)))
                .chain(rule.regions.iter().map(|region| region.effect))
                .any(|effect| !same_rights(effect, rule.effect))
                || callers.binary_search(&rule.body.entry).is_ok()
        };
        let hosts = Vec::from_iter(rules.iter_mut().filter(has_edges));
        let ranges = coalesce(hosts.iter().flat_map(|host| host.body.ranges.clone()).collect());
        let defaults = self.policy.all_partitions().map(|(id, it)| Rights::only(id, it.default));
        let setting = Setting {
            ir: self.ir,
            toolchain: &self.toolchain,
            functions,
            data,
            thread_locals,
            promotions,
            positions: program.positions(&ranges)?,
            defaults: defaults.fold(Rights::NONE, Rights::union),
            has_one_partition: self.policy.partitions.len() == 1,
        };
        let place = |rule: &mut CodeRule| {
            let (found, doubtful) = Host::new(&setting, rule, sites_of(rule)).displaced_accesses();
            let places = some_of(found.iter().map(|it| program.locate(it.range.start)));
            found.iter().for_each(|region| overlay(&mut rule.regions, region.clone()));
            let sentence = (!found.is_empty()).then(|| {
                format!(
                    "the optimiser carried an access across the edge of a function or of \
                     lines at {places}, which has the rights of both sides"
                )
            });
            let warning = (!doubtful.is_empty()).then(|| {
                let places = some_of(doubtful.iter().map(|&it| program.locate(it)));
                let message = format!(
                    "{places}: an access here may be inlined code's or its host's own, so it has \
                     only the host's rights; if it is denied, `suggest` proposes a grant, or build \
                     the inlined function with __attribute__((noinline))"
                );
                Warning::new(Kind::UnplacedAccess, message)
            });
            (sentence, warning)
        };
        let (sentences, warnings): (Vec<_>, Vec<_>) = hosts.into_par_iter().map(place).unzip();
        self.warnings.extend(warnings.into_iter().flatten());
        rules.retain(|rule| rule.effect != Effect::NONE || !rule.regions.is_empty());
        Ok(sentences.into_iter().flatten().collect())
    }

    /// Adds a rule for each host that has none, because none of its instructions has other rights.
    fn add_bare_hosts(&self, entries: impl Iterator<Item = u64>, rules: &mut Vec<CodeRule>) {
        let bare = entries
            .filter(|entry| rules.binary_search_by_key(entry, |rule| rule.body.entry).is_err())
            .filter(|&entry| !self.toolchain.is_plumbing_at(entry))
            .filter_map(|entry| self.program.function_at(entry).zip(self.program.body_at(entry)));
        let bare = Vec::from_iter(bare.map(|(id, body)| CodeRule {
            function: Some(id),
            body: sized(self.code, body),
            effect: Effect::NONE,
            regions: Vec::new(),
        }));
        rules.extend(bare);
        rules.sort_by_key(|rule| rule.body.entry);
    }
}

/// Whether the caller's rights carry on.
fn inherits(effect: Effect) -> bool {
    effect.exchange == Exchange::Keep
}

fn same_rights(a: Effect, b: Effect) -> bool {
    (a.exchange, a.grants) == (b.exchange, b.grants)
}

/// The rights that an effect brings, whoever the caller is.
fn added(effect: Effect) -> Rights {
    match effect.exchange {
        Exchange::Enter(id) => effect.grants.union(Rights::only(id, Access::ReadWrite)),
        Exchange::Keep => effect.grants,
    }
}

/// A grant to read wherever `rights` reach.
fn reading(rights: Rights) -> Effect {
    let readable = rights.iter().map(|(id, _)| Rights::only(id, Access::Read));
    Effect { grants: readable.fold(Rights::NONE, Rights::union), ..Effect::NONE }
}

/// An effect that allows whatever either does.
fn both(a: Effect, b: Effect) -> Effect {
    let (base, other) = if inherits(b) && !inherits(a) { (b, a) } else { (a, b) };
    match added(base).covers(added(other)) {
        true => base,
        false => Effect { grants: base.grants.union(added(other)), ..base },
    }
}

#[cfg(test)]
mod tests {
    use polytope_abi::rights::PartitionId;
    use proptest::prelude::*;

    use super::*;

    fn effect() -> impl Strategy<Value = Effect> {
        (0..4u8, 0..3u8, prop::sample::select(&[Access::None, Access::Read, Access::ReadWrite]))
            .prop_map(|(entered, granted, access)| Effect {
                grants: Rights::only(PartitionId(granted), access),
                ..if entered == 3 { Effect::NONE } else { Effect::enter(PartitionId(entered)) }
            })
    }

    proptest! {
        #![proptest_config(crate::policy::tests::seeded())]

        #[test]
        fn both_allows_exactly_what_either_does(caller in effect(), a in effect(), b in effect()) {
            let under = |effect| added(caller.then(effect));
            prop_assert_eq!(under(both(a, b)), under(a).union(under(b)));
        }
    }
}
