//! The warnings that take a study of the code, or a log.

use std::collections::BTreeSet;

use super::Study;
use super::copies::Survey;
use super::log::Log;
use super::trace::{Holder, Secret};
use crate::passes::Passes;
use crate::resolve::secrets::NamedSecret;
use crate::warning::{Kind, Warning};

/// What every rewrite warns of, beyond what the passes themselves found.
pub fn rewrite_warnings(passes: &Passes) -> Vec<Warning> {
    let study = Study::quick(passes);
    let secrets = passes.secrets().map(|it| it.list).unwrap_or_default();
    let unplaced = secrets.iter().filter_map(|it| study.unplaced_secret(it));
    let pointees = study.open_pointees().into_iter().chain(unplaced);
    pointees.chain(super::imports::library_warnings(passes)).collect()
}

impl Study<'_> {
    /// A warning if a secret reaches into the heap, and nothing is allocated in its partition.
    fn unplaced_secret(&self, secret: &NamedSecret) -> Option<Warning> {
        let (partition, heap) = (
            &self.policy.partitions[secret.partition.index()],
            polytope_abi::rights::Heap::Private(secret.partition),
        );
        let has_code = !(partition.code.is_empty()
            && partition.units.is_empty()
            && partition.libraries.is_empty())
            || partition.rest.is_some();
        let has_heap = has_code && partition.private_heap
            || self.policy.allocations.iter().any(|it| it.heap == heap)
            || self.analysis.stored_allocations.iter().any(|it| it.heap == heap);
        let message = format!(
            "{}: {} may be unprotected, since nothing is allocated in `{}`; `learn`, or `suggest` \
             with an audit log, finds the allocations behind it",
            self.policy.source.position(&secret.span),
            secret.name,
            partition.name.value,
        );
        let is_given = !partition.arguments.is_empty() || !partition.environment.is_empty();
        (secret.needs_heap && !has_heap && !is_given)
            .then(|| Warning::new(Kind::OpenPointee, message))
    }

    /// The open memory in which `log` has seen a named secret, in words.
    pub(crate) fn open_places(&self, secret: &NamedSecret, log: &Log) -> BTreeSet<String> {
        let survey = Survey::new(self, &log.trace);
        let name = Secret::Name(secret.name.clone());
        let is_open = |holder: &&Holder| match holder {
            Holder::Partition(name) => name != self.partition_name(secret.partition),
            _ => true,
        };
        let holders = log.trace.copies.keys().filter(|it| it.secret == name).map(|it| &it.holder);
        holders.filter(is_open).map(|it| survey.words_for(it)).collect()
    }
}
