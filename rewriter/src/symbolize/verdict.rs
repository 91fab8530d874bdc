//! Turns a ranking into a decision, and words the decisions that the user must hear of.

use std::fmt::Write;

use super::Input;
use super::judge::{Owner, Ranking};
use super::sites::Site;
use super::storage::Storage;
use super::weigh::Cost;
use crate::resolve::Selectors;

/// A lead smaller than this decides nothing.
const DECISIVE: Cost = 3;

/// A lead smaller than this is reported as an assumption.
pub const CONCLUSIVE: Cost = 7;

/// What happens to a site.
#[derive(Clone, Debug)]
pub struct Verdict {
    /// The block that it follows, if any.
    pub block: Option<usize>,
    pub doubt: Option<Doubt>,
    /// The blocks that its address is tested against at run time.
    pub probed: Vec<usize>,
}

/// A second owner that would give the site another fate.
#[derive(Clone, Copy, Debug)]
pub struct Doubt {
    pub chosen: Owner,
    pub rival: Owner,
    /// Whether the two are too close to call.
    pub is_undecided: bool,
}

impl Verdict {
    pub fn certain(block: Option<usize>) -> Self {
        Self { block, doubt: None, probed: Vec::new() }
    }

    pub fn of(ranking: &Ranking, probed: Vec<usize>, storage: &Storage) -> Self {
        let Some(&(_, chosen)) = ranking.first() else { return Self::certain(None) };
        let close =
            lead(ranking, storage).filter(|&(lead, _)| lead < CONCLUSIVE && probed.is_empty());
        let doubt =
            close.map(|(lead, rival)| Doubt { chosen, rival, is_undecided: lead < DECISIVE });
        Self { block: chosen.block(storage), doubt, probed }
    }
}

/// How far the best owner is ahead of its rival. Only one that would end up elsewhere matters.
pub fn lead(ranking: &Ranking, storage: &Storage) -> Option<(Cost, Owner)> {
    let &(lowest, chosen) = ranking.first()?;
    let rival = ranking.iter().find(|it| it.1.block(storage) != chosen.block(storage))?;
    Some((rival.0 - lowest, rival.1))
}

/// Words doubts in the policy's own terms.
pub struct Wording<'a> {
    input: &'a Input<'a>,
    storage: &'a Storage,
    selectors: Selectors<'a>,
}

impl<'a> Wording<'a> {
    pub fn new(input: &'a Input<'a>, storage: &'a Storage) -> Self {
        Self { input, storage, selectors: Selectors::new(input.program) }
    }

    pub fn assumption(&self, site: &Site, doubt: &Doubt) -> String {
        format!(
            "{}: taken to mean {}, not {}; if that is wrong, add `references: [{}]`",
            self.input.program.locate(site.at),
            self.meaning(site, doubt.chosen),
            self.meaning(site, doubt.rival),
            self.rule(site, doubt.rival),
        )
    }

    pub fn refusal(&self, undecided: &[(&Site, Doubt)]) -> String {
        let mut text = String::new();
        for (site, doubt) in undecided {
            let _ = writeln!(
                text,
                "{}: cannot tell whether {:#x} means {} or {}",
                self.input.program.locate(site.at),
                site.target,
                self.meaning(site, doubt.chosen),
                self.meaning(site, doubt.rival),
            );
        }
        text += "Check the source, and add the right line for each to the policy. Putting both \
                 variables in one partition also settles it.\nreferences:";
        for (site, doubt) in undecided {
            let (chosen, rival) = (self.rule(site, doubt.chosen), self.rule(site, doubt.rival));
            let _ = write!(text, "\n  - {chosen}\n  # or: {rival}");
        }
        text
    }

    fn meaning(&self, site: &Site, owner: Owner) -> String {
        let Owner::Cell(position) = owner else { return "a plain number".into() };
        let cell = &self.storage.cells[position];
        let name = match cell.variable {
            Some(id) => format!("`{}`", self.input.program.variable(id).name),
            None => format!("the nameless data at {:#x}", cell.range.start),
        };
        match site.target.wrapping_sub(cell.range.start) as i64 {
            0 => name,
            _ if site.target == cell.range.end => format!("the end of {name}"),
            offset => format!("{name}{offset:+}"),
        }
    }

    /// The entry under `references` that gives the site to `owner`.
    fn rule(&self, site: &Site, owner: Owner) -> String {
        let variable = match owner {
            Owner::Cell(position) => self.storage.cells[position].variable,
            Owner::Nothing => None,
        };
        let means = variable.map_or("none".into(), |id| quote(&self.selectors.variable(id)));
        format!("{{at: {}, means: {means}}}", quote(&self.address(site.at)))
    }

    /// An offset from a name where that is unambiguous, since it survives more rebuilds.
    fn address(&self, at: u64) -> String {
        let program = self.input.program;
        let in_code = || {
            let id = program.function_at(at)?;
            let [body] = &program.function(id).bodies[..] else { return None };
            let is_hot = body.ranges.iter().any(|it| it.contains(&at) && it.contains(&body.entry));
            let offset = at.checked_sub(body.entry).filter(|_| is_hot)?;
            Some((self.selectors.function(id), offset))
        };
        let in_data = || {
            let id = program.variable_at(at)?;
            let [piece] = &program.variable(id).pieces[..] else { return None };
            Some((self.selectors.variable(id), at - piece.start))
        };
        match in_code().or_else(in_data) {
            Some((name, offset)) => format!("{name}+{offset:#x}"),
            None => format!("{at:#x}"),
        }
    }
}

/// A JSON string, which is also a YAML one.
fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}
