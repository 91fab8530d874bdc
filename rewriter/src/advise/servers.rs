//! Finds the calls by which a function such as `main` hands over to the code that serves requests.
//!
//! If that function keeps a secret in its locals, it has to run on a private stack, with rights.
//! The code beneath it must then drop those, which takes a call that a gate can be put on.

use std::collections::BTreeSet;

use super::copies::Survey;
use super::frames::Routine;
use super::trace::Trace;
use crate::ir::Callee;

impl Survey<'_, '_> {
    /// The functions that `function` calls to have requests read or worked on, or to wait. None if
    /// it does any work on a request by itself, or if there are no requests to keep out.
    pub(super) fn servers_beneath(&self, function: Routine) -> Option<BTreeSet<Routine>> {
        let (study, Trace { requests, relays, replies, .. }) = (self.study, self.trace);
        let (path, mut servers) = (self.traffic().path, BTreeSet::new());
        let is_own = |site: &u64| study.routine_at(*site) == Some(function);
        let callee = |site| match study.callee_at(site) {
            Callee::Local(entry) => study.routine_at(entry).filter(|it| !study.is_foreign(*it)),
            _ => None,
        };
        requests.keys().next()?;
        for chain in [requests, relays, replies].into_iter().flat_map(|it| it.keys()) {
            let Some(site) = self.sites(chain).into_iter().find(is_own) else { continue };
            // A loop that gets something back from each read is taken to work on it.
            let is_used = |host| !study.uses_of_result(host, site).is_empty();
            let host = study.ir().function_at(site)?;
            if self.has_buffer_on_stack(site) || path.follows_read(site) && is_used(&host) {
                return None;
            }
            servers.insert(callee(site)?);
        }
        // These cover the kinds of request that the workload left out.
        let calls = study.calls_in(&study.copies_of(function).concat()).into_iter();
        let later = calls.filter(|it| path.follows_read(it.site));
        servers.extend(later.filter_map(|it| callee(it.site)));
        // One that the seed has put in a partition drops its caller's rights as it is.
        let is_placed = |it: &Routine| matches!(it, Routine::Named(id) if study.resolved.partition_of(*id).is_some());
        servers.retain(|it| !is_placed(it));
        Some(servers).filter(|it| !it.contains(&function))
    }
}
