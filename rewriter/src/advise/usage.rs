//! What each grant is used for: how often the logs show it, and whether it gives too much.

use std::ops::Range;

use anyhow::Result;
use polytope_abi::rights::{Access, Effect, PartitionId};

use super::Study;
use super::charge::Charger;
use super::log::Log;
use super::needs::Need;
use crate::policy::{Grant, Span, Subject};
use crate::resolve::{Selectors, function_around};

/// The static needs and the logged accesses that grants are measured against.
pub struct Usage<'s, 'a> {
    study: &'s Study<'a>,
    selectors: Selectors<'a>,
    needs: &'s [Need],
    logged: Vec<Logged>,
    has_logs: bool,
}

struct Logged {
    partition: PartitionId,
    access: Access,
    /// With the frames that tail calls took off it.
    stack: Vec<u64>,
    count: u64,
}

/// The code that runs with a grant's rights.
struct Extent {
    ranges: Vec<Range<u64>>,
    /// The entries of the functions that it lends them to.
    borrowers: foldhash::HashSet<u64>,
}

impl<'s, 'a> Usage<'s, 'a> {
    /// Prepares to judge the grants of `study`.
    pub fn new(study: &'s Study<'a>, needs: &'s [Need], log: &Log) -> Self {
        let charger = Charger::new(study, needs);
        let logged = log.accesses.iter().filter_map(|(it, &count)| {
            let partition = study.partition_named(&it.partition)?;
            let stack = charger.complete(&it.stack, it.via.is_some(), partition);
            Some(Logged { partition, access: it.access, stack, count })
        });
        let selectors = Selectors::new(study.program);
        Self { study, selectors, needs, logged: logged.collect(), has_logs: log.files > 0 }
    }

    /// How many logged accesses `grant` allows, if any.
    pub fn accesses(&self, grant: &Grant) -> Result<Option<u64>> {
        if self.logged.is_empty() {
            return Ok(None);
        }
        let extent = self.extent(
            self.study
                .subjects(&self.selectors, &grant.subject)?
                .into_iter()
                .flat_map(|it| it.1)
                .collect(),
        );
        let allowed = self.logged_in(&extent, grant).filter(|it| it.access <= grant.rights);
        Ok(allowed.map(|it| it.count).reduce(u64::saturating_add))
    }

    /// A remark on each function or range of lines whose grant is unused, or unused for writing.
    pub(super) fn unused_grants(&self) -> Result<Vec<(Span, String)>> {
        let policy = self.study.policy;
        let mut remarks = Vec::new();
        for grant in &policy.grants {
            for (span, ranges) in self.study.subjects(&self.selectors, &grant.subject)? {
                let subject = policy.source.text[span.clone()].trim_matches(['"', '\'']);
                let partition = self.study.partition_name(grant.partition);
                remarks.extend(self.verdict(grant, &self.extent(ranges)).map(|verdict| {
                    (span, format!("the grant of `{partition}` to `{subject}` {verdict}"))
                }));
            }
        }
        Ok(remarks)
    }

    fn extent(&self, ranges: Vec<Range<u64>>) -> Extent {
        let borrowers = self.study.borrowing_entries(self.study.calls_in(&ranges)).collect();
        Extent { ranges, borrowers }
    }

    fn borrows(&self, extent: &Extent, site: u64) -> bool {
        self.study.entry_of(site).is_some_and(|entry| extent.borrowers.contains(&entry))
    }

    fn logged_in(&self, extent: &Extent, grant: &Grant) -> impl Iterator<Item = &Logged> {
        // A logged stack ends at the nearest gate.
        let is_gated_borrower =
            |site: &u64| self.borrows(extent, *site) && self.study.effect_at(*site) != Effect::NONE;
        self.logged.iter().filter(move |it| {
            it.partition == grant.partition
                && (it.stack.iter().any(|site| extent.holds(*site))
                    || it.stack.last().is_some_and(is_gated_borrower))
        })
    }

    fn verdict(&self, grant: &Grant, extent: &Extent) -> Option<&'static str> {
        let referred = self.needs.iter().filter(|it| {
            it.partition == grant.partition
                && (extent.holds(it.site) || self.borrows(extent, it.site))
        });
        let referred = referred.map(|need| need.access).max();
        let logged = self.logged_in(extent, grant).map(|it| it.access).max();
        Some(match (logged, referred) {
            (None, None) if !self.has_logs => "may be unused: its code refers to nothing there",
            _ if !self.has_logs => return None,
            (None, None) => "was never used",
            (None, Some(_)) => "was never used, though its code refers to data there",
            (Some(Access::Read), None | Some(Access::Read))
                if grant.rights == Access::ReadWrite =>
            {
                "was never used for writing"
            }
            _ => return None,
        })
    }
}

impl Study<'_> {
    /// Each selector and range of lines of a rule, with its instructions.
    pub(super) fn subjects(
        &self,
        selectors: &Selectors,
        subject: &Subject,
    ) -> Result<Vec<(Span, Vec<Range<u64>>)>> {
        let Study { program, map, .. } = self;
        let mut subjects = Vec::new();
        for selector in &subject.code {
            let functions = selectors.functions(selector).into_iter();
            let copies = Vec::from_iter(functions.flat_map(|id| map.copies_of(id)));
            let body = selector.address().and_then(|it| function_around(self.ir(), it));
            subjects.push((
                selector.span.clone(),
                body.map_or_else(|| copies.concat(), |it| it.ranges),
            ));
        }
        for lines in &subject.lines {
            let code = program.code_of_lines(|it| lines.file.matches(it), lines.range.clone())?;
            let ranges = code.spans.into_iter().map(|span| span.range);
            subjects.push((lines.span.clone(), ranges.collect()));
        }
        let sites = subject.sites.iter();
        subjects.extend(sites.map(|it| {
            (it.span.clone(), Vec::from_iter(Some(*it.start()..it.end().saturating_add(1))))
        }));
        Ok(subjects)
    }
}

impl Extent {
    fn holds(&self, site: u64) -> bool {
        self.ranges.iter().any(|range| range.contains(&site))
    }
}
