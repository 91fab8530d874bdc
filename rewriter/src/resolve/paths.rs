//! Finds the paths that a pattern fits without trying them all.

use crate::policy::PathPattern;

/// Paths, each with a value, sorted by their last component.
pub struct Paths<'a, T>(Vec<(&'a str, &'a str, T)>);

impl<'a, T> Paths<'a, T> {
    pub fn new(paths: impl Iterator<Item = (&'a str, T)>) -> Self {
        let last = |path: &'a str| path.rsplit('/').next().unwrap_or(path);
        let mut all = Vec::from_iter(paths.map(|(path, value)| (last(path), path, value)));
        all.sort_by_key(|it| it.0);
        Self(all)
    }

    /// The paths that `pattern` fits.
    pub fn fitting(&self, pattern: &PathPattern) -> impl Iterator<Item = (&'a str, &T)> {
        let candidates = match pattern.file_name() {
            Some(name) => {
                let rest = &self.0[self.0.partition_point(|it| *it.0 < *name)..];
                &rest[..rest.partition_point(|it| *it.0 == *name)]
            }
            None => &self.0,
        };
        candidates.iter().filter(|it| pattern.matches(it.1)).map(|(_, path, value)| (*path, value))
    }
}
