//! Gates for the calls whose result is stored in a partition's variable, which choose its heap.

use anyhow::{Context, Result, ensure};

use super::patches::Redirection;
use super::{Builder, Input, links};
use crate::arch::encode::Label;
use crate::arch::{self, Decoded, Instruction};
use crate::write::Image;

/// The branches of the plan's steered allocations, as the image has them.
pub fn branches(input: &Input, image: &Image) -> Result<Vec<Instruction>> {
    let decode = |site: u64| {
        let old = input.ir().instruction_at(site)?;
        arch::decode(image.bytes(site..old.next_ip())?, site).next()
    };
    let branch = |site: u64| {
        let branch = decode(site).context("internal error: an allocation lies outside the code")?;
        let is_known = branch.direct_target().or(branch.fixed_address()).is_some();
        ensure!(is_known, "internal error: the allocation at {site:#x} is not a call");
        Ok(branch)
    };
    input.plan.steered.iter().map(|allocation| branch(allocation.site)).collect()
}

impl Builder<'_> {
    /// Puts a gate before each steered branch. It leads on to wherever the branch would have gone.
    pub(super) fn steer(&mut self, branches: &[Instruction]) {
        let mut gates = Vec::new();
        for (allocation, branch) in self.input.plan.steered.iter().zip(branches) {
            let slot = branch.fixed_address();
            let redirected = self.redirections.get(&branch.ip()).map(|it| it.target);
            let key =
                (allocation.heap, redirected.unwrap_or(branch.near_branch_target().into()), slot);
            let known = gates.iter().find(|(other, _)| *other == key).map(|&(_, label)| label);
            let label: Label =
                known.unwrap_or_else(|| self.steering_gate(links::steering(key.0), key.1, slot));
            gates.extend(known.is_none().then_some((key, label)));
            let indirect_is_call = slot.map(|_| branch.is_call());
            let redirection =
                Redirection { length: branch.len() as u8, target: label.into(), indirect_is_call };
            self.redirections.insert(branch.ip(), redirection);
        }
    }
}
