//! Gives YAML nodes their types. A node that does not fit is reported and skipped, so that one
//! run finds every mistake.

use std::collections::HashMap;

use super::keys::Key;
use super::yaml::{Node, Value};
use super::{Diagnostic, Diagnostics, Span, Spanned, closest};

/// One key of a map, with its value.
pub type Field<'n> = (Spanned<&'n str>, &'n Node);

/// A map whose keys are all known.
pub struct Fields<'n> {
    list: Vec<Field<'n>>,
    /// The map's place.
    pub span: Span,
    /// Whether it, or one of its keys, was reported, which would explain a missing key.
    is_faulty: bool,
}

impl<'n> Fields<'n> {
    /// The value of `key`.
    pub fn get(&self, key: &str) -> Option<&'n Node> {
        self.list.iter().find(|(name, _)| name.value == key).map(|field| field.1)
    }
}

/// Reads values, and reports those that are wrong.
pub struct Reader<'d>(pub &'d mut Diagnostics);

impl Reader<'_> {
    /// Reports a mistake. The result is for returning.
    pub fn fail<T>(&mut self, mistake: Diagnostic) -> Option<T> {
        self.0.push(mistake);
        None
    }

    /// Reports that a map lacks `what`, unless a misspelt key may be the reason.
    pub fn missing<T>(&mut self, fields: &Fields, what: &str, example: &str) -> Option<T> {
        if fields.is_faulty {
            return None;
        }
        let mistake = Diagnostic::new(&fields.span, format!("missing {what}"));
        self.fail(mistake.help(format!("add `{example}`")))
    }

    /// The value of a key that must be there.
    pub fn require<'n>(
        &mut self,
        fields: &Fields<'n>,
        key: &str,
        example: &str,
    ) -> Option<&'n Node> {
        fields
            .get(key)
            .or_else(|| self.missing(fields, &format!("`{key}`"), &format!("{key}: {example}")))
    }

    /// A map's entries, with those that `<<` merges in.
    pub fn entries<'n>(&mut self, node: &'n Node) -> Option<Vec<Field<'n>>> {
        let pairs = match &node.value {
            Value::Map(pairs) => pairs,
            _ if is_null(node) => return Some(Vec::new()),
            _ => {
                let mistake = Diagnostic::new(&node.span, "expected keys with values");
                return self.fail(mistake.help("write `key: value`, with a space after the colon"));
            }
        };
        let (mut entries, mut merged) = (Vec::new(), Vec::new());
        let mut seen = HashMap::new();
        for (key, value) in pairs.iter() {
            let Some(key) = self.text(key) else { continue };
            if let Some(first) = seen.insert(key.value, key.span.clone()) {
                let mistake = Diagnostic::new(&key.span, format!("duplicate key `{}`", key.value));
                self.0.push(mistake.related(&first, "first given here").help("join the two"));
            } else if key.value == "<<" {
                merged.extend(items(value).iter().filter_map(|map| self.entries(map)).flatten());
            } else {
                entries.push((key, value));
            }
        }
        merged.retain(|(key, _): &Field| seen.insert(key.value, key.span.clone()).is_none());
        entries.append(&mut merged);
        Some(entries)
    }

    /// A map that may have only `keys`.
    pub fn fields<'n>(&mut self, node: &'n Node, keys: &[Key]) -> Fields<'n> {
        let entries = self.entries(node);
        let mut is_faulty = entries.is_none();
        let mut list = entries.unwrap_or_default();
        let known = || keys.iter().map(|key| key.0);
        list.retain(|(key, _)| {
            let is_known = known().any(|name| name == key.value);
            if !is_known {
                is_faulty = true;
                let mistake = Diagnostic::new(&key.span, format!("unknown key `{}`", key.value))
                    .help(format!("the keys here are {}", quoted(known())));
                self.0.push(mistake.suggest(closest(key.value, known())));
            }
            is_known
        });
        Fields { list, span: node.span.clone(), is_faulty }
    }

    /// A scalar.
    pub fn text<'n>(&mut self, node: &'n Node) -> Option<Spanned<&'n str>> {
        let (message, help) = match &node.value {
            Value::Text(text) if text.contains('\u{fffd}') => {
                ("this is not valid UTF-8", "save the policy as UTF-8")
            }
            Value::Text(text) if !text.is_empty() => {
                return Some(Spanned { value: text, span: node.span.clone() });
            }
            Value::Text(_) | Value::Empty => {
                ("a value is missing", "give one, or remove the entry")
            }
            Value::List(_) => ("expected one value, not a list", "remove the brackets"),
            Value::Map(_) => (
                "expected one value, not keys with values",
                "a selector such as \"file.c:name\" has no space after its colon",
            ),
        };
        self.fail(Diagnostic::new(&node.span, message).help(help))
    }

    /// A scalar that `parse` accepts. Its error is the way out.
    pub fn parsed<T>(
        &mut self,
        node: &Node,
        what: &str,
        parse: impl Fn(&str) -> Result<T, &'static str>,
    ) -> Option<Spanned<T>> {
        let Spanned { value: text, span } = self.text(node)?;
        match parse(text) {
            Ok(value) => Some(Spanned { value, span }),
            Err(help) => {
                self.fail(Diagnostic::new(&span, format!("`{text}` is not {what}")).help(help))
            }
        }
    }

    /// A list of scalars that `parse` accepts.
    pub fn list<T>(
        &mut self,
        node: Option<&Node>,
        what: &str,
        parse: impl Fn(&str) -> Result<T, &'static str>,
    ) -> Vec<Spanned<T>> {
        // An alias of a list may stand in a list.
        let flat = node.map_or(&[][..], items).iter().flat_map(|item| match &item.value {
            Value::List(inner) => inner,
            _ => std::slice::from_ref(item),
        });
        flat.filter_map(|item| self.parsed(item, what, &parse)).collect()
    }

    /// One of a few words, in any case.
    pub fn choice<T: Copy>(&mut self, node: Option<&Node>, choices: &[(&str, T)]) -> Option<T> {
        let text = self.text(node?)?;
        let words = || choices.iter().map(|choice| choice.0);
        let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(&text));
        chosen.map(|choice| choice.1).or_else(|| {
            let mistake = Diagnostic::new(&text.span, format!("unknown value `{}`", text.value))
                .help(format!("the values here are {}", quoted(words())));
            self.fail(mistake.suggest(closest(&text, words())))
        })
    }

    /// A boolean, false if absent. YAML 1.1's spellings count too.
    pub fn flag(&mut self, node: Option<&Node>) -> bool {
        let parse = |text: &str| match text.to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" => Ok(true),
            "false" | "no" | "off" => Ok(false),
            _ => Err("write `true` or `false`"),
        };
        node.and_then(|node| self.parsed(node, "a boolean", parse)).is_some_and(|flag| flag.value)
    }
}

/// A list's items. One value counts as a list of it.
pub fn items(node: &Node) -> &[Node] {
    match &node.value {
        Value::List(items) => items,
        _ if is_null(node) => &[],
        _ => std::slice::from_ref(node),
    }
}

/// A quoted `null` is longer than its text.
fn is_null(node: &Node) -> bool {
    match &node.value {
        Value::Text(text) => text.eq_ignore_ascii_case("null") && node.span.len() == text.len(),
        other => matches!(other, Value::Empty),
    }
}

/// `a`, `b`, `c`.
pub fn quoted<'a>(words: impl Iterator<Item = &'a str>) -> String {
    Vec::from_iter(words.map(|word| format!("`{word}`"))).join(", ")
}
