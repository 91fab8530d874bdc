//! Gates for the calls whose result is stored in a partition's variable, which choose its heap.

use anyhow::{Context, Result};

use super::patches::Redirection;
use super::{Builder, Input, links};
use crate::arch::encode::Label;
use crate::arch::{self, Decoded, Instruction, Target};
use crate::layout::{Image, Layout};

/// The branches of the plan's steered allocations, as the image has them.
pub fn branches(input: &Input, image: &Image) -> Result<Vec<Instruction>> {
    let decode = |site: u64| {
        let old = input.ir().instruction_at(site)?;
        arch::decode(image.bytes(site..old.next_ip())?, site).next()
    };
    let branch =
        |site: u64| decode(site).context("internal error: an allocation lies outside the code");
    input.plan.steered.iter().map(|allocation| branch(allocation.site)).collect()
}

impl Builder<'_> {
    /// Puts a gate before each steered branch. It leads on to wherever the branch would have gone.
    pub(super) fn steer(&mut self, branches: &[Instruction], layout: &Layout) {
        let mut gates = Vec::new();
        for (allocation, branch) in self.input.plan.steered.iter().zip(branches) {
            // The image's own operand already names a slot that has moved.
            let (target, slot) = match allocation.target {
                Target::Direct(address) => (address, None),
                Target::Slot(slot) => {
                    (0, branch.fixed_address().or(Some(layout.new_address(slot))))
                }
                Target::Register(_) | Target::Memory => continue,
            };
            let redirected = self.redirections.get(&branch.ip()).map(|it| it.target);
            let key = (allocation.heap, redirected.unwrap_or(target.into()), slot);
            let known = gates.iter().find(|(other, _)| *other == key).map(|&(_, label)| label);
            let label: Label =
                known.unwrap_or_else(|| self.steering_gate(links::steering(key.0), key.1, slot));
            gates.extend(known.is_none().then_some((key, label)));
            let indirect_is_call = branch.direct_target().is_none().then(|| branch.is_call());
            let redirection =
                Redirection { length: branch.len() as u8, target: label.into(), indirect_is_call };
            self.redirections.insert(branch.ip(), redirection);
        }
    }
}
