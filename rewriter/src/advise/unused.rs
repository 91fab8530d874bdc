//! Finds the grants that give more than anything was seen to need.

use std::ops::Range;

use anyhow::Result;
use polytope_abi::rights::{Access, Effect};

use super::Study;
use super::log::Log;
use super::needs::Need;
use crate::policy::{Grant, Span};
use crate::resolve::Selectors;

impl Study<'_> {
    /// A remark on each function or range of lines whose grant is unused, or unused for writing.
    pub(super) fn unused_grants(&self, needs: &[Need], log: &Log) -> Result<Vec<(Span, String)>> {
        let selectors = Selectors::new(self.program);
        let mut remarks = Vec::new();
        for grant in &self.policy.grants {
            let mut judge = |span: &Span, ranges: &[Range<u64>]| {
                let subject = self.policy.source.text[span.clone()].trim_matches(['"', '\'']);
                let partition = self.partition_name(grant.partition);
                let verdict = self.verdict(grant, ranges, needs, log);
                remarks.extend(verdict.map(|it| {
                    (span.clone(), format!("the grant of `{partition}` to `{subject}` {it}"))
                }));
            };
            for selector in &grant.subject.code {
                let copies =
                    selectors.functions(selector).into_iter().flat_map(|id| self.map.copies_of(id));
                judge(&selector.span, &Vec::from_iter(copies).concat());
            }
            for lines in &grant.subject.lines {
                let code = self
                    .program
                    .code_of_lines(|path| lines.file.matches(path), lines.range.clone())?;
                judge(&lines.span, &Vec::from_iter(code.spans.into_iter().map(|span| span.range)));
            }
        }
        Ok(remarks)
    }

    fn verdict(
        &self,
        grant: &Grant,
        ranges: &[Range<u64>],
        needs: &[Need],
        log: &Log,
    ) -> Option<&'static str> {
        let borrowers = self.borrowers(self.calls_in(ranges)).entries;
        let is_inside = |site: &u64| ranges.iter().any(|range| range.contains(site));
        let borrows = |site: &u64| self.entry_of(*site).is_some_and(|it| borrowers.contains(&it));
        let referred = needs.iter().filter(|it| {
            it.partition == grant.partition && (is_inside(&it.site) || borrows(&it.site))
        });
        let referred = referred.map(|need| need.access).max();
        // A logged stack ends at the nearest gate, and lacks the frames that made tail calls.
        let is_under = |stack: &[u64]| {
            stack.iter().any(is_inside)
                || stack.last().is_some_and(|it| borrows(it) && self.effect_at(*it) != Effect::NONE)
        };
        let charger = super::charge::Charger::new(self, needs);
        let logged = log.accesses.keys().filter(|it| {
            it.partition == self.partition_name(grant.partition)
                && is_under(&charger.complete(&it.stack, it.via.is_some(), grant.partition))
        });
        let logged = logged.map(|it| it.access).max();
        Some(match (logged, referred) {
            (None, None) if log.files == 0 => "may be unused: its code refers to nothing there",
            _ if log.files == 0 => return None,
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
