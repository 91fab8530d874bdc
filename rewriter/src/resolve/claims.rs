//! Precedence: who gets an item that several parts of the policy claim.

use std::collections::BTreeMap;

use polytope_abi::rights::PartitionId;

use super::Resolver;
use super::lookup::Kind;
use super::paths::Paths;
use crate::policy::{Diagnostic, Partition, Selector, Span, Spanned};

/// How precisely a claim names its item. The more precise wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Strength {
    /// `rest: true`.
    Rest,
    /// `units`.
    Unit,
    /// `libraries`, for the live copy of a library's variable.
    Library,
    /// A selector with a wildcard.
    Wildcard,
    /// An exact name.
    Exact,
}

/// One part of the policy wanting an item.
#[derive(Clone, Debug)]
pub struct Claim<'a> {
    /// How precisely it names the item.
    pub strength: Strength,
    /// The partition, or none for `shared`.
    pub owner: Option<PartitionId>,
    /// Where the policy says so.
    pub span: Span,
    selector: Option<&'a Selector>,
}

impl<'a> Claim<'a> {
    /// The claim that `selector` makes for `owner`.
    pub fn by_selector(selector: &'a Spanned<Selector>, owner: Option<PartitionId>) -> Self {
        let strength = selector.exact_name().map_or(Strength::Wildcard, |_| Strength::Exact);
        Self { strength, owner, span: selector.span.clone(), selector: Some(selector) }
    }

    /// The claim of a part of the policy that names no item.
    pub fn broad(strength: Strength, owner: PartitionId, span: &Span) -> Self {
        Self { strength, owner: Some(owner), span: span.clone(), selector: None }
    }

    /// Whether it takes the item without naming it.
    pub fn is_broad(&self) -> bool {
        self.strength <= Strength::Unit
    }

    /// Whether it gives the item's exact name.
    pub fn is_exact(&self) -> bool {
        self.strength == Strength::Exact
    }

    /// A `shared` wildcard carves an exception out of a partition's wildcard. If it would take all
    /// that the partition's does, the policy contradicts itself.
    fn is_exception_to(&self, other: &Self) -> bool {
        self.owner.is_none()
            && self.strength == Strength::Wildcard
            && self.selector.zip(other.selector).is_some_and(|(own, other)| !own.covers(other))
    }
}

/// The winner among `claims`, and the claim that ties with it, if one does.
pub fn settle<'c, 'a>(claims: &'c [Claim<'a>]) -> Option<(&'c Claim<'a>, Option<&'c Claim<'a>>)> {
    let best = claims.iter().map(|claim| claim.strength).max()?;
    let top = || claims.iter().filter(move |claim| claim.strength == best);
    let rival = |winner: &Claim| {
        top().find(|other| other.owner != winner.owner && !winner.is_exception_to(other))
    };
    let winner = top().find(|claim| rival(claim).is_none()).or(top().next())?;
    Some((winner, rival(winner)))
}

/// For each unit, the claims that `units` make on it.
pub type UnitClaims = Vec<Vec<Claim<'static>>>;

impl<'a> Resolver<'a> {
    /// Looks up every partition's `units`.
    pub(super) fn unit_claims(&mut self) -> UnitClaims {
        let units = &self.program.units;
        let mut claims: UnitClaims = vec![Vec::new(); units.len()];
        let paths = Paths::new(units.iter().map(|unit| &*unit.path).zip(0..));
        let mut is_named_exactly = vec![false; units.len()];
        for (id, partition) in self.policy.all_partitions() {
            for pattern in &partition.units {
                let fitting = paths.fitting(pattern).map(|it| it.0.to_owned()).collect();
                let all = || units.iter().map(|unit| unit.path.clone()).collect();
                if !self.check_files(pattern, &pattern.span, &fitting, all, "compile unit") {
                    continue;
                }
                for (_, &index) in paths.fitting(pattern) {
                    // Here too an exact name beats a wildcard.
                    if pattern.is_exact() && !std::mem::replace(&mut is_named_exactly[index], true)
                    {
                        claims[index].clear();
                    }
                    if pattern.is_exact() == is_named_exactly[index] {
                        claims[index].push(Claim::broad(Strength::Unit, id, &pattern.span));
                    }
                }
            }
        }
        claims
    }

    /// The winning claim on each item of one kind. `units` and `rest` reach only the items that
    /// `is_takeable` accepts.
    pub(super) fn owners(
        &mut self,
        kind: Kind,
        units: &UnitClaims,
        is_takeable: impl Fn(&Self, u32) -> bool,
    ) -> Vec<Option<Claim<'a>>> {
        let policy = self.policy;
        let (shared, listed): (_, fn(&Partition) -> &[_]) = match kind {
            Kind::Data => (&policy.shared_data, |partition| &partition.data),
            Kind::Code => (&policy.shared_code, |partition| &partition.code),
        };
        let selectors = (policy.all_partitions())
            .flat_map(|(id, partition)| listed(partition).iter().map(move |it| (it, Some(id))))
            .chain(shared.iter().map(|selector| (selector, None)));
        let mut owners = vec![None; self.selectors.count(kind) as usize];
        for (index, claim) in self.settle_selectors(kind, selectors) {
            owners[index as usize] = Some(claim);
        }

        let rest = self.rest().map(|(id, span)| Claim::broad(Strength::Rest, id, &span));
        if rest.is_none() && units.iter().all(Vec::is_empty) {
            return owners;
        }
        for (index, owner) in (0..).zip(&mut owners).filter(|(_, owner)| owner.is_none()) {
            let item = self.selectors.item(kind, index);
            let of_units = item.units().flat_map(|unit| &units[unit.0 as usize]);
            let mut claims: Vec<Claim> = of_units.cloned().collect();
            // Every unit that uses an inline function or a template defines it.
            let is_also_elsewhere = |claim: &Claim| {
                item.units()
                    .any(|unit| units[unit.0 as usize].iter().all(|it| it.owner != claim.owner))
            };
            if claims.iter().any(is_also_elsewhere) && kind == Kind::Code {
                continue;
            }
            claims.extend(rest.clone());
            if !claims.is_empty() && item.exists && is_takeable(self, index) {
                *owner = self.winner(kind, index, &claims);
            }
        }
        owners
    }

    /// Looks up `selectors`, each of which wants its items for some owner, and settles each item.
    pub(super) fn settle_selectors(
        &mut self,
        kind: Kind,
        selectors: impl Iterator<Item = (&'a Spanned<Selector>, Option<PartitionId>)>,
    ) -> Vec<(u32, Claim<'a>)> {
        let mut claims: BTreeMap<u32, Vec<Claim>> = BTreeMap::new();
        for (selector, owner) in selectors {
            let names_library = kind == Kind::Data
                && owner.is_none()
                && !self.installed.variables(selector).is_empty();
            if names_library && self.selectors.existing(kind, selector).is_empty() {
                continue;
            }
            for index in self.select(kind, selector) {
                let claim = Claim::by_selector(selector, owner);
                let claims = claims.entry(index).or_default();

                let is_repeat = |it: &Claim| (it.owner, it.strength) == (owner, claim.strength);
                if claims.iter().filter(|it| is_repeat(it)).count() < REPEAT_LIMIT {
                    claims.push(claim);
                }
            }
        }
        let settled =
            claims.iter().map(|(&index, claims)| Some((index, self.winner(kind, index, claims)?)));
        settled.flatten().collect()
    }

    fn winner(&mut self, kind: Kind, index: u32, claims: &[Claim<'a>]) -> Option<Claim<'a>> {
        let (winner, rival) = settle(claims)?;
        if let Some(rival) = rival {
            let name = self.selectors.item(kind, index).name;
            let (one, other) = (self.owner_name(winner), self.owner_name(rival));
            let help = match winner.strength {
                Strength::Exact => "remove one of the two",
                _ => "narrow one of the two, or name it exactly where it belongs",
            };
            self.diagnostics.push(
                Diagnostic::new(&rival.span, format!("`{one}` and `{other}` both claim `{name}`"))
                    .related(&winner.span, format!("claimed for `{one}` here"))
                    .help(help),
            );
        }
        Some(winner.clone())
    }

    /// What the policy calls a claim's owner.
    pub(super) fn owner_name(&self, claim: &Claim) -> &'a str {
        claim.owner.map_or("shared", |owner| &self.policy.partitions[owner.index()].name)
    }
}

/// Bounds the work on a policy that repeats one wildcard thousands of times.
const REPEAT_LIMIT: usize = 16;

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    fn claim() -> impl Strategy<Value = Claim<'static>> {
        let strengths = vec![Strength::Rest, Strength::Unit, Strength::Wildcard, Strength::Exact];
        (prop::sample::select(strengths), 0..3u8)
            .prop_map(|(strength, owner)| Claim::broad(strength, PartitionId(owner), &(0..0)))
    }

    fn outcome(claims: &[Claim]) -> Option<Option<PartitionId>> {
        settle(claims).filter(|(_, rival)| rival.is_none()).map(|(winner, _)| winner.owner)
    }

    proptest! {
        #![proptest_config(crate::policy::tests::seeded())]

        #[test]
        fn the_strongest_claims_decide_in_any_order(claims in prop::collection::vec(claim(), 1..6)) {
            let unbeaten = claims.iter().filter(|it| claims.iter().all(|other| other.strength <= it.strength));
            let owners: BTreeSet<_> = unbeaten.map(|claim| claim.owner).collect();
            prop_assert_eq!(outcome(&claims), owners.first().copied().filter(|_| owners.len() == 1));
        }
    }

    #[test]
    fn shared_carves_exceptions_but_cannot_cancel_a_selector() {
        let vault = Some(PartitionId(0));
        for (partition, shared, expected) in [
            ("vault_*", "vault_log_*", Some(None)),
            ("vault_*", "*_error", Some(None)),
            ("vault_*", "vault_log", Some(None)),
            ("vault_key", "vault_*", Some(vault)),
            ("vault_*", "*", None),
            ("vault_key", "vault_key", None),
        ] {
            let [partition, shared] = [partition, shared]
                .map(|text| Spanned { value: Selector::parse(text).unwrap(), span: 0..0 });
            let claims = [Claim::by_selector(&partition, vault), Claim::by_selector(&shared, None)];
            assert_eq!(outcome(&claims), expected, "{} and {}", partition.value, shared.value);
        }
    }
}
