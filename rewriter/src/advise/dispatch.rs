//! Finds the functions that choose between using a secret and doing other work for a request.
//!
//! A grant to all of such a function would cover the branches that the secret is kept from.

use std::collections::BTreeSet;
use std::ops::Range;

use polytope_abi::rights::Access;

use super::Study;
use super::frames::{Line, Routine};
use crate::arch::Flow;
use crate::ir::cfg::{Block, Cfg};
use crate::ir::{Callee, Function};

/// The code that can run once a request has been read.
#[derive(Clone, Default)]
pub struct RequestPath {
    /// The instructions that follow a read in its own function, or a call that leads to one.
    sites: BTreeSet<u64>,
    /// The entries of the functions that those call, and of those seen at work on a request.
    entries: BTreeSet<u64>,
}

impl RequestPath {
    /// `reads` are the calls that led to the reading of requests, and `workers` those that were
    /// running while one was worked on.
    pub fn new(study: &Study, reads: BTreeSet<u64>, workers: BTreeSet<u64>) -> Self {
        let (ir, mut sites) = (study.ir(), BTreeSet::new());
        let hosts = BTreeSet::from_iter(reads.iter().filter_map(|it| ir.entry_of(*it)));
        for (site, function) in reads.iter().filter_map(|it| Some((*it, ir.function_at(*it)?))) {
            let cfg = &function.cfg;
            let Some(index) = cfg.index_of(site) else { continue };
            let later = flood(
                cfg.successors(cfg.block_of(index)).to_vec(),
                |it| cfg.successors(it),
                |_| true,
            );
            let indices = later.into_iter().flat_map(|it| cfg.indices(it));
            let rest = index + 1..cfg.indices(cfg.block_of(index)).end;
            sites.extend(indices.chain(rest).map(|it| cfg.instructions[it].ip()));
        }
        let callees = |entry| {
            ir.calls_of(entry).into_iter().filter_map(|it| match it.callee {
                Callee::Local(callee) => Some((it.site, callee)),
                _ => None,
            })
        };
        let called = hosts
            .iter()
            .flat_map(|it| callees(*it))
            .filter(|it| sites.contains(&it.0))
            .map(|it| it.1);
        let is_inner = |site: &u64| ir.entry_of(*site).is_some_and(|it| !hosts.contains(&it));
        let seeds = called.chain(workers.into_iter().filter(is_inner));
        let entries = ir.reachable(seeds, |entry| callees(entry).map(|it| it.1)).collect();
        Self { sites, entries }
    }

    /// Whether the instruction at `site` can follow a read in its own function.
    pub(super) fn follows_read(&self, site: u64) -> bool {
        self.sites.contains(&site)
    }

    fn holds(&self, study: &Study, site: u64) -> bool {
        self.sites.contains(&site)
            || study.entry_of(site).is_some_and(|it| self.entries.contains(&it))
    }
}

/// The blocks that `next` leads to from `pending`, through those that are `allowed`.
fn flood<'c>(
    mut pending: Vec<Block>,
    next: impl Fn(Block) -> &'c [Block],
    is_allowed: impl Fn(Block) -> bool,
) -> BTreeSet<Block> {
    let mut found = BTreeSet::new();
    while let Some(block) = pending.pop() {
        if is_allowed(block) && found.insert(block) {
            pending.extend(next(block));
        }
    }
    found
}

/// The blocks from which the function can return.
fn returning(cfg: &Cfg) -> BTreeSet<Block> {
    let exits = (0..cfg.instructions.len())
        .filter(|it| cfg.flows[*it] == Flow::Return || cfg.is_tail_call(*it));
    flood(exits.map(|it| cfg.block_of(it)).collect(), |it| cfg.predecessors(it), |_| true)
}

impl Study<'_> {
    /// The lines of `function` that follow a pointer on the way of a request, and that never run in
    /// the same call as one of the `needed` instructions.
    pub(super) fn other_branches(
        &self,
        function: Routine,
        needed: &[u64],
        path: &RequestPath,
    ) -> BTreeSet<Line> {
        let mut lines = BTreeSet::new();
        for copy in self.copies_of(function) {
            let own = needed.iter().copied().filter(|site| copy.iter().any(|it| it.contains(site)));
            let own = Vec::from_iter(own);
            let host = own
                .iter()
                .find(|it| path.holds(self, **it))
                .and_then(|it| self.ir().function_at(*it));
            let sites = host.into_iter().flat_map(|host| self.sites_apart(&host, copy, &own));
            let frames =
                sites.flat_map(|site| self.frames(site)).filter(|it| it.function == function);
            lines.extend(frames.filter_map(|it| it.line));
        }
        lines
    }

    fn sites_apart(&self, host: &Function, copy: &[Range<u64>], needed: &[u64]) -> Vec<u64> {
        let cfg = &host.cfg;
        let is_own =
            |index: usize| copy.iter().any(|it| it.contains(&cfg.instructions[index].ip()));
        let is_inside = |block| cfg.indices(block).any(is_own);
        let starts = || {
            Vec::from_iter(needed.iter().filter_map(|it| Some(cfg.block_of(cfg.index_of(*it)?))))
        };
        let together = &flood(starts(), |it| cfg.successors(it), is_inside)
            | &flood(starts(), |it| cfg.predecessors(it), is_inside);
        let returning = returning(cfg);
        let is_apart = |block: Block| {
            !together.contains(&block) && (returning.is_empty() || returning.contains(&block))
        };
        let indices =
            (0..cfg.instructions.len()).filter(|it| is_own(*it) && is_apart(cfg.block_of(*it)));
        let follows_pointer = |site: &u64| {
            let sources = self.sources_at(*site, Some(Access::Read), u8::MAX);
            sources.arguments != 0 || sources.is_indirect || sources.is_own
        };
        indices.map(|it| cfg.instructions[it].ip()).filter(follows_pointer).collect()
    }
}
