//! Proposes the loans with which a confined library can work on the program's buffers.

use std::collections::{BTreeMap, BTreeSet};

use polytope_abi::rights::PartitionId;

use super::Study;
use super::log::Accessed;
use crate::advise::words::few;
use crate::input::elf::consts::SHN_UNDEF;
use crate::ir::Callee;
use crate::policy::amend::Addition;
use crate::resolve::propose_loans;

impl Study<'_> {
    /// The partition whose library made an access, itself or through libc.
    pub(super) fn confined(&self, access: &Accessed) -> Option<PartitionId> {
        let (running, via) =
            (self.partition_named(access.running.as_ref()?)?, access.via.as_ref()?);
        let mut libraries = self.policy.partitions[running.index()].libraries.iter();
        let site = access.stack.first().and_then(|it| self.instruction_around(*it));
        let is_called = |site| matches!(self.callee_at(site), Callee::Import(name) if self.imports.get(name) == Some(&running));
        libraries.clone().next()?;
        let site = site.filter(|it| !self.is_start_up(*it));
        (libraries.any(|it| via.starts_with(&it.value)) || site.is_none_or(is_called))
            .then_some(running)
    }

    /// What the prototypes suggest for the partitions in `denied`, each of which comes with the
    /// memory that it wanted. Where they suggest nothing, `notes` says so.
    pub(super) fn loans_for(
        &self,
        denied: &BTreeMap<PartitionId, BTreeSet<String>>,
        notes: &mut BTreeSet<String>,
    ) -> Vec<Addition> {
        let is_lent_to =
            |name: &str| self.policy.loans.iter().flat_map(|it| &it.to).any(|it| it.matches(name));
        let mut loans = Vec::new();
        for (partition, wanted) in denied {
            let imports = self
                .elf
                .dynamic_symbols
                .iter()
                .filter(|it| it.section == SHN_UNDEF)
                .map(|it| &*it.name);
            let imports =
                imports.filter(|it| self.imports.get(*it) == Some(partition) && !is_lent_to(it));
            let items = propose_loans(self.program, &Vec::from_iter(imports));
            if items.is_empty() {
                notes.insert(format!(
                    "the libraries of `{}` use {}, and no prototype shows a further buffer to lend; \
                     write `loans` for the calls that pass it",
                    self.partition_name(*partition),
                    few(wanted, 3)
                ));
            }
            let reason = "by the prototypes; check the size";
            loans
                .extend(items.into_iter().map(|item| Addition { item, reason: reason.to_owned() }));
        }
        loans
    }
}
