//! Narrows thousands of wildcard selectors down to a few candidates each, in one pass over the names.
//!
//! Whatever a selector matches holds each run of plain characters in it, and comes from a file of
//! the name that it gives, if any. The rarest of these clues is its shortlist.

use std::collections::BTreeSet;

use aho_corasick::AhoCorasick;
use foldhash::HashMap;

use super::lookup::{Kind, SEARCHES_PER_INDEX, Selectors};
use crate::policy::{PathPattern, Policy, Selector};

/// The items that fit each clue, in order.
#[derive(Default)]
pub struct Shortlists {
    by_text: HashMap<String, Vec<u32>>,
    by_file: HashMap<String, Vec<u32>>,
}

impl Shortlists {
    /// A list that holds all that `selector` matches, if one was made.
    pub fn of(&self, selector: &Selector) -> Option<&[u32]> {
        let by_text = texts(selector).into_iter().filter_map(|text| self.by_text.get(&text));
        let by_file = file(selector).and_then(|name| self.by_file.get(&name));
        by_text.chain(by_file).min_by_key(|list| list.len()).map(Vec::as_slice)
    }
}

/// Names are searched without their template arguments, so text that may lie in those is no clue.
fn texts(selector: &Selector) -> Vec<String> {
    if selector.to_string().contains('<') { Vec::new() } else { selector.literals() }
}

fn file(selector: &Selector) -> Option<String> {
    selector.file.as_ref().and_then(PathPattern::file_name)
}

fn note(list: Option<&mut Vec<u32>>, index: u32) {
    if let Some(list) = list.filter(|list| list.last() != Some(&index)) {
        list.push(index);
    }
}

impl Selectors<'_> {
    /// Makes the shortlists for the wildcards in `policy`, if it has enough of them to gain by it.
    pub fn prepared_for(mut self, policy: &Policy) -> Self {
        let data = policy.partitions.iter().flat_map(|it| &it.data).chain(&policy.shared_data);
        let code = (policy.partitions.iter())
            .flat_map(|it| it.code.iter().chain(it.entries.iter().flatten()))
            .chain(&policy.shared_code)
            .chain(policy.grants.iter().flat_map(|it| &it.subject.code))
            .chain(policy.allocations.iter().flat_map(|it| &it.subject.code));
        for (kind, all) in [(Kind::Data, Vec::from_iter(data)), (Kind::Code, Vec::from_iter(code))]
        {
            let wildcards = all.into_iter().map(|it| &it.value);
            let wildcards = Vec::from_iter(wildcards.filter(|it| it.exact_name().is_none()));
            if wildcards.len() > SEARCHES_PER_INDEX as usize {
                self.shortlists[kind as usize] = Shortlists {
                    by_text: self.by_text(kind, wildcards.iter().flat_map(|it| texts(it))),
                    by_file: self.by_file(kind, wildcards.iter().filter_map(|it| file(it))),
                };
            }
        }
        self
    }

    fn by_text(
        &self,
        kind: Kind,
        texts: impl Iterator<Item = String>,
    ) -> HashMap<String, Vec<u32>> {
        let texts = BTreeSet::from_iter(texts.filter(|text| !text.is_empty()));
        let Ok(searcher) = AhoCorasick::new(&texts) else { return HashMap::default() };
        let mut lists = vec![Vec::new(); texts.len()];
        for index in 0..self.count(kind) {
            let item = self.item(kind, index);
            for name in item.aliases.iter().map(String::as_str).chain([item.name]) {
                for found in searcher.find_overlapping_iter(&*Selector::key(name)) {
                    note(lists.get_mut(found.pattern().as_usize()), index);
                }
            }
        }
        texts.into_iter().zip(lists).collect()
    }

    fn by_file(
        &self,
        kind: Kind,
        names: impl Iterator<Item = String>,
    ) -> HashMap<String, Vec<u32>> {
        let mut lists = HashMap::from_iter(names.map(|name| (name, Vec::new())));
        for index in 0..if lists.is_empty() { 0 } else { self.count(kind) } {
            let item = self.item(kind, index);
            let declared = self.program.source_line(item.details).map(|line| line.path);
            let units = item.units().map(|unit| &self.program.unit(unit).path);
            for path in units.chain(&declared) {
                note(lists.get_mut(path.rsplit('/').next().unwrap_or(path)), index);
            }
        }
        lists
    }
}
