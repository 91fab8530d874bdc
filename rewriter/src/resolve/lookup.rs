//! From a selector to the items it matches, and from an item to a selector for it alone.

use std::borrow::Cow;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use foldhash::{HashMap, HashMapExt};

use super::shortlists::Shortlists;
use crate::input::program::{Details, FunctionId, Program, UnitId, VariableId, names};
use crate::policy::{Pattern, Selector};

/// The two kinds of item that selectors pick.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Variables.
    Data,
    /// Functions.
    Code,
}

/// What variables and functions have in common.
pub struct Item<'a> {
    /// The qualified source name.
    pub name: &'a str,
    /// Linkage names and aliases.
    pub aliases: &'a [String],
    /// Whether other units can name it.
    pub is_external: bool,
    /// False for a function of which no code is left.
    pub exists: bool,
    /// Its debug info.
    pub details: &'a Details,
    unit: Option<UnitId>,
    other_units: &'a [UnitId],
}

impl Item<'_> {
    /// The units that define it.
    pub fn units(&self) -> impl Iterator<Item = UnitId> {
        self.unit.into_iter().chain(self.other_units.iter().copied())
    }
}

/// Looks up selectors in one program.
pub struct Selectors<'a> {
    pub(super) program: &'a Program,
    by_name: [OnceLock<NameIndex<'a>>; 2],
    searches: [AtomicU32; 2],
    pub(super) shortlists: [Shortlists; 2],
}

/// An index costs about as much as this many searches, and a small policy makes fewer.
pub(super) const SEARCHES_PER_INDEX: u32 = 6;

/// Each name's last entry in `chain`, where an entry is an item and the entry before it.
struct NameIndex<'a> {
    last: HashMap<Cow<'a, str>, u32>,
    chain: Vec<(u32, Option<u32>)>,
}

impl<'a> Selectors<'a> {
    /// Prepares to search `program`.
    pub fn new(program: &'a Program) -> Self {
        Self {
            program,
            by_name: Default::default(),
            searches: Default::default(),
            shortlists: Default::default(),
        }
    }

    /// The variables that `selector` matches.
    pub fn variables(&self, selector: &Selector) -> Vec<VariableId> {
        self.existing(Kind::Data, selector).into_iter().map(VariableId).collect()
    }

    /// The functions that `selector` matches, among those that have code, if only inlined.
    pub fn functions(&self, selector: &Selector) -> Vec<FunctionId> {
        self.existing(Kind::Code, selector).into_iter().map(FunctionId).collect()
    }

    /// The simplest selector that picks this variable alone, or else the narrowest.
    pub fn variable(&self, id: VariableId) -> String {
        self.selector(Kind::Data, id.0)
    }

    /// The simplest selector that picks this function alone, or else the narrowest.
    pub fn function(&self, id: FunctionId) -> String {
        self.selector(Kind::Code, id.0)
    }

    pub(super) fn count(&self, kind: Kind) -> u32 {
        match kind {
            Kind::Data => self.program.variables.len() as u32,
            Kind::Code => self.program.functions.len() as u32,
        }
    }

    pub(super) fn item(&self, kind: Kind, index: u32) -> Item<'a> {
        macro_rules! item {
            ($source:expr, $exists:expr) => {
                Item {
                    name: &$source.name,
                    aliases: &$source.aliases,
                    is_external: $source.is_external,
                    exists: $exists,
                    details: &$source.details,
                    unit: $source.unit,
                    other_units: &$source.other_units,
                }
            };
        }
        match kind {
            Kind::Data => item!(self.program.variable(VariableId(index)), true),
            Kind::Code => {
                let function = self.program.function(FunctionId(index));
                item!(
                    function,
                    function.is_inlined || function.is_empty || !function.bodies.is_empty()
                )
            }
        }
    }

    pub(super) fn existing(&self, kind: Kind, selector: &Selector) -> Vec<u32> {
        let mut found = self.matching(kind, selector);
        found.retain(|&index| self.item(kind, index).exists);
        found
    }

    /// The indices of all that `selector` matches, in order.
    pub(super) fn matching(&self, kind: Kind, selector: &Selector) -> Vec<u32> {
        let mut found = match selector.exact_name() {
            Some(name) => self.named(kind, name),
            None => match self.shortlists[kind as usize].of(selector) {
                Some(few) => few.to_vec(),
                None => (0..self.count(kind)).collect(),
            },
        };
        found.retain(|&index| self.fits(kind, index, selector));
        found
    }

    /// The items that go by `name`, with any template arguments, in any file.
    pub(super) fn named(&self, kind: Kind, name: &str) -> Vec<u32> {
        let key = Selector::key(name);
        if self.by_name[kind as usize].get().is_none()
            && self.searches[kind as usize].fetch_add(1, Ordering::Relaxed) < SEARCHES_PER_INDEX
        {
            let start = key
                .bytes()
                .take_while(|it| it.is_ascii_alphanumeric() || *it == b'_')
                .count()
                .min(2);
            let fits = |name: &str| name.starts_with(&key[..start]) && Selector::key(name) == key;
            let is_named = |index: &u32| {
                let item = self.item(kind, *index);
                fits(item.name) || item.aliases.iter().any(|alias| fits(alias))
            };
            return (0..self.count(kind)).filter(is_named).collect();
        }
        let index = self.by_name[kind as usize].get_or_init(|| {
            let count = self.count(kind);
            let mut last = HashMap::with_capacity(count as usize);
            let mut chain = Vec::with_capacity(count as usize);
            for index in 0..count {
                let item = self.item(kind, index);
                for name in item.aliases.iter().map(String::as_str).chain([item.name]) {
                    chain.push((index, last.insert(Selector::key(name), chain.len() as u32)));
                }
            }
            NameIndex { last, chain }
        });
        let last = index.last.get(&*key).copied();
        let entries = std::iter::successors(last, |&entry| index.chain[entry as usize].1);
        let mut found: Vec<_> = entries.map(|entry| index.chain[entry as usize].0).collect();
        found.reverse();
        found.dedup();
        found
    }

    fn fits(&self, kind: Kind, index: u32, selector: &Selector) -> bool {
        let item = self.item(kind, index);
        let has_name = selector.matches_name(item.name)
            || item.aliases.iter().any(|alias| selector.matches_alias(alias));
        let is_in_file = || {
            selector.file.as_ref().is_none_or(|file| {
                item.units().any(|unit| file.matches(&self.program.unit(unit).path))
                    || self
                        .program
                        .source_line(item.details)
                        .is_some_and(|it| file.matches(&it.path))
            })
        };
        let has_signature = || {
            !selector.has_signature()
                || kind == Kind::Code
                    && self.signatures(FunctionId(index)).any(|it| selector.matches_signature(&it))
        };
        has_name && is_in_file() && has_signature()
    }

    /// A function's parameter list as its source spells it, and as its linkage name does.
    fn signatures(&self, id: FunctionId) -> impl Iterator<Item = String> {
        let linkage_name = self.program.function(id).aliases.first();
        let mangled = linkage_name.and_then(|name| names::full_name(name)).and_then(|name| {
            let open = names::opening_parenthesis(&name[..=name.rfind(')')?])?;
            Some(name[open..].to_owned())
        });
        self.program.signature(id).into_iter().chain(mangled)
    }

    /// The file that tells an item from an unrelated one of the same name.
    pub(super) fn origin(&self, kind: Kind, index: u32) -> Option<String> {
        let item = self.item(kind, index);
        let declared = self.program.source_line(item.details).map(|line| line.path);
        declared.or_else(|| Some(self.program.unit(item.unit?).path.clone()))
    }

    /// Whether `found`, which one exact name matches, holds unrelated statics of several units.
    /// The copies that units make of one header's static are related.
    pub(super) fn are_unrelated(&self, kind: Kind, found: &[u32]) -> bool {
        let [first, others @ ..] = found else { return false };
        let unit = self.item(kind, *first).unit;
        let is_elsewhere = |index: &u32| unit.is_none() || self.item(kind, *index).unit != unit;
        if !others.iter().any(is_elsewhere)
            || found.iter().all(|&it| self.item(kind, it).is_external)
        {
            return false;
        }
        let origin = self.origin(kind, *first);
        others.iter().any(|&index| self.origin(kind, index) != origin)
    }

    pub(super) fn selector(&self, kind: Kind, index: u32) -> String {
        let item = self.item(kind, index);
        // The number of a Rust `impl` block changes with the source, and its type does not.
        let is_plain = |alias: &&String| alias.contains("::") && !alias.starts_with('<');
        let by_type = item.aliases.iter().rfind(is_plain).filter(|_| item.name.contains("{impl#"));
        if let Some(alias) = by_type {
            let namesakes = self.picked(kind, &Pattern::escape(item.name));
            let spellings =
                [&*names::without_template_arguments(alias), alias].map(Pattern::escape);
            if let Some(simple) = spellings.iter().find(|it| self.picked(kind, it) == namesakes) {
                return simple.clone();
            }
        }
        let name = Pattern::escape(item.name);
        if self.named(kind, item.name) == [index] {
            let bare = Pattern::escape(&names::without_template_arguments(item.name));
            if let Some(simple) = [&bare, &name].iter().find(|it| self.picked(kind, it) == [index])
            {
                return simple.to_string();
            }
        }
        let mut spellings = vec![name.clone()];
        if kind == Kind::Code {
            spellings.extend(self.signatures(FunctionId(index)).map(|it| format!("{name}{it}")));
        }
        let path = item.unit.map(|unit| self.program.unit(unit).path.clone());
        let path = Pattern::escape(&path.or_else(|| self.origin(kind, index)).unwrap_or_default());
        let tails = path.rmatch_indices('/').map(|(slash, _)| &path[slash + 1..]).chain([&*path]);
        let in_file = |file, spellings: &[String]| {
            Vec::from_iter(spellings.iter().map(|spelling| format!("{file}:{spelling}")))
        };
        let aliases: Vec<_> = item.aliases.iter().map(|alias| Pattern::escape(alias)).collect();
        let candidates = (spellings.iter().cloned())
            .chain(tails.clone().flat_map(|file| in_file(file, &spellings)))
            .chain(aliases.iter().cloned())
            .chain(tails.flat_map(|file| in_file(file, &aliases)));
        let mut best = (usize::MAX, name);
        for candidate in candidates {
            match self.picked(kind, &candidate) {
                picked if picked == [index] => return candidate,
                picked if picked.len() < best.0 && picked.contains(&index) => {
                    best = (picked.len(), candidate);
                }
                _ => {}
            }
        }
        best.1
    }

    fn picked(&self, kind: Kind, text: &str) -> Vec<u32> {
        Selector::parse(text).map_or(Vec::new(), |selector| self.existing(kind, &selector))
    }
}
