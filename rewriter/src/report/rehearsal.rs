//! A rewrite that writes nothing.

use anyhow::Result;

use crate::passes::Passes;
use crate::rewrite::{Outcome, Rewrite};
use crate::write::Staging;

impl Passes<'_> {
    /// Builds the output and drops it, to meet whatever a real rewrite would refuse.
    pub fn rehearse(&self) -> Result<Outcome> {
        let mut rewrite =
            Rewrite::new(&self.binary.file.path, &self.policy.source.name, "/dev/null");
        // Whether a privileged program gets a runtime folder is no matter of its policy.
        rewrite.runtime_dir = Some("/usr/lib".into());
        rewrite.stage(self, &mut Staging::default(), &|_| {})
    }
}
