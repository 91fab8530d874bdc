//! Adds entries to a policy's text, and leaves every other byte of it, comments included.

use anyhow::{Result, anyhow};

use super::values::items;
use super::yaml::{self, Node, Value};

/// A list item in YAML's flow style, with the comment that goes after it.
#[derive(Clone, Debug)]
pub struct Addition {
    /// The item.
    pub item: String,
    /// Why it is there.
    pub reason: String,
}

/// `text` as a YAML scalar that is safe inside brackets.
pub fn scalar(text: &str) -> String {
    let is_plain = text.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
        && !["null", "true", "false", "yes", "no", "on", "off", "y", "n"]
            .contains(&&*text.to_ascii_lowercase());
    if is_plain {
        return text.to_owned();
    }
    let escaped = text.chars().map(|letter| match letter {
        '"' | '\\' => format!("\\{letter}"),
        _ if is_unprintable(letter) => format!("\\u{:04x}", letter as u32),
        _ => letter.to_string(),
    });
    format!("\"{}\"", String::from_iter(escaped))
}

/// `text` as a comment of one line.
pub fn comment(text: &str) -> String {
    format!("# {}", text.replace(is_unprintable, "?"))
}

fn is_unprintable(letter: char) -> bool {
    letter.is_control()
        || matches!(letter, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

/// `text` with `additions` in the list that the keys in `path` lead to, which need not exist yet.
pub fn append(text: &str, path: &[&str], additions: &[Addition]) -> Result<String> {
    if additions.is_empty() {
        return Ok(text.to_owned());
    }
    let text = if text.ends_with('\n') { text.to_owned() } else { format!("{text}\n") };
    let count = |text: &str| {
        let root = yaml::parse(text).ok()?;
        let list = path.iter().try_fold(&root, |map, key| Some(field(map, key)?.1));
        Some(list.map_or(0, |list| items(list).len()))
    };
    let amended = yaml::parse(&text)
        .ok()
        .and_then(|root| Editor { text: &text, additions, is_scalar: false }.edit(&root, path));
    let is_right = |amended: &String| count(amended) == count(&text).map(|it| it + additions.len());
    amended.filter(is_right).ok_or_else(|| {
        let key = path.join(".");
        anyhow!("cannot add to `{key}` as it is written; make it a plain list, without an alias")
    })
}

/// `text` with a new key at the end of `path`, or none if it has that key or no room for it.
pub fn set(text: &str, path: &[&str], value: &Addition) -> Option<String> {
    let text = if text.ends_with('\n') { text.to_owned() } else { format!("{text}\n") };
    let has_key =
        |root: &Node| path.iter().try_fold(root, |map, key| Some(field(map, key)?.1)).is_some();
    let root = yaml::parse(&text).ok().filter(|root| !has_key(root))?;
    let editor = Editor { text: &text, additions: std::slice::from_ref(value), is_scalar: true };
    editor.edit(&root, path).filter(|new| yaml::parse(new).is_ok_and(|root| has_key(&root)))
}

fn field<'n>(map: &'n Node, name: &str) -> Option<(&'n Node, &'n Node)> {
    let Value::Map(pairs) = &map.value else { return None };
    let pair = pairs.iter().find(|(key, _)| matches!(&key.value, Value::Text(it) if &**it == name));
    pair.map(|(key, value)| (key, value))
}

struct Editor<'a> {
    text: &'a str,
    additions: &'a [Addition],
    /// Whether the one addition is the key's value, and no item of a list.
    is_scalar: bool,
}

impl Editor<'_> {
    fn edit(&self, map: &Node, path: &[&str]) -> Option<String> {
        let Value::Map(pairs) = &map.value else { return None };
        let (name, inner) = path.split_first()?;
        let is_flow = self.is_flow(map);
        let indent = self.column(pairs.first().map_or(map.span.start, |pair| pair.0.span.start));
        let Some((key, value)) = field(map, name) else {
            return Some(match is_flow {
                true => self.insert(
                    map.span.start + 1,
                    &format!("{name}: {}, ", self.flow(inner, indent, "")),
                ),
                false => self.insert(self.end_of_line(map.span.end), &self.block(path, indent)),
            });
        };
        let (start, end) = (value.span.start, value.span.end);
        let written = self.text.get(start..end).filter(|_| start >= key.span.end)?;
        let replace = |new: &str| [&self.text[..start], new, &self.text[end..]].concat();
        Some(match &value.value {
            Value::Map(_) if !inner.is_empty() => self.edit(value, inner)?,
            Value::Empty if !is_flow && written != "~" => {
                self.insert(self.end_of_line(key.span.end), &self.block(inner, indent + 2))
            }
            Value::List(list) if list.is_empty() => replace(&self.flow(inner, indent, "")),
            Value::List(_) if self.is_flow(value) => {
                self.insert(start + 1, &self.flow_items(indent))
            }
            Value::List(_) => {
                self.insert(self.end_of_line(end), &self.block(&[], self.column(start)))
            }
            Value::Map(_) if !self.is_flow(value) => {
                let (indent, end) = (self.column(start), self.end_of_line(end));
                let item = self.text[start..end - 1].replace('\n', "\n  ");
                format!(
                    "{}- {item}\n{}{}",
                    &self.text[..start],
                    self.block(&[], indent),
                    &self.text[end..]
                )
            }
            _ if items(value).is_empty() => replace(&self.flow(inner, indent, "")),
            Value::Text(only) => replace(&self.flow(inner, indent, &scalar(only))),
            _ => replace(&self.flow(inner, indent, written)),
        })
    }

    fn is_flow(&self, node: &Node) -> bool {
        self.text[node.span.start..].starts_with(['[', '{'])
    }

    fn column(&self, position: usize) -> usize {
        self.text[..position].chars().rev().take_while(|letter| *letter != '\n').count()
    }

    /// The start of the line after the one that holds the byte before `end`.
    fn end_of_line(&self, end: usize) -> usize {
        let rest = &self.text.as_bytes()[end.saturating_sub(1)..];
        rest.iter().position(|byte| *byte == b'\n').map_or(self.text.len(), |it| it + end.max(1))
    }

    fn insert(&self, position: usize, new: &str) -> String {
        [&self.text[..position], new, &self.text[position..]].concat()
    }

    /// Whole lines: the nested `keys`, and the additions under the last.
    fn block(&self, keys: &[&str], indent: usize) -> String {
        let margin = " ".repeat(indent);
        match keys.split_first() {
            Some((key, [])) if self.is_scalar => {
                let Addition { item, reason } = &self.additions[0];
                format!("{margin}{key}: {item}  {}\n", comment(reason))
            }
            Some((key, inner)) => format!("{margin}{key}:\n{}", self.block(inner, indent + 2)),
            None => (self.additions.iter())
                .map(|it| format!("{margin}- {}  {}\n", it.item, comment(&it.reason)))
                .collect(),
        }
    }

    /// A value in brackets: the nested `keys`, and under the last the additions and then `last`.
    fn flow(&self, keys: &[&str], indent: usize, last: &str) -> String {
        match keys.split_first() {
            Some((key, inner)) => format!("{{{key}: {}}}", self.flow(inner, indent, last)),
            None if self.is_scalar => self.additions[0].item.clone(),
            None => format!("[{}{last}]", self.flow_items(indent)),
        }
    }

    fn flow_items(&self, indent: usize) -> String {
        let margin = " ".repeat(indent + 2);
        let line = |it: &Addition| format!("{},  {}\n{margin}", it.item, comment(&it.reason));
        format!("\n{margin}{}", String::from_iter(self.additions.iter().map(line)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::Policy;

    const HEAD: &str = "# mine\nversion: 1\npartitions: {vault: {}} # also mine\n";
    const GRANT: &str = "{code: f, partition: vault, rights: read}";

    fn amended(text: &str, path: &[&str], item: &str) -> Policy {
        let addition = Addition { item: item.to_owned(), reason: "why\nnot".to_owned() };
        let new = append(text, path, &[addition.clone(), addition]).expect(text);
        for comment in text.lines().filter_map(|line| line.find('#').map(|at| &line[at..])) {
            assert!(new.contains(comment), "{new}");
        }
        assert_eq!(new.matches("# why?not\n").count(), 2, "{new}");
        Policy::from_bytes("new.yaml", new.as_bytes()).expect(&new)
    }

    #[test]
    fn every_way_of_writing_a_list_takes_additions() {
        for (tail, existing) in [
            ("", 0),
            ("# last\n...\n", 0),
            ("grants:", 0),
            ("grants: # none yet\nlockdown: true\n", 0),
            ("grants: ~", 0),
            ("grants: null # none", 0),
            ("grants: []", 0),
            ("grants: GRANT # one", 1),
            ("grants: [GRANT, # one\n  GRANT]", 2),
            ("grants:\n- GRANT # one\n# between\nlockdown: true", 1),
            ("grants:\n- # a-b\n  GRANT\n- GRANT", 2),
            ("grants:\n    - code: a-b\n      partition: vault\n      rights: read # one\n", 1),
            ("grants:\n  code: f # one\n  partition: vault\n  rights: read\nlockdown: true", 1),
            ("grants:\n  - &one GRANT\n  - *one\n", 2),
        ] {
            let text = format!("{HEAD}{}", tail.replace("GRANT", GRANT));
            assert_eq!(amended(&text, &["grants"], GRANT).grants.len(), existing + 2, "{text}");
        }
        let json = r#"{"version": 1, "partitions": {"vault": {}}}"#;
        assert_eq!(amended(json, &["grants"], GRANT).grants.len(), 2);
        for (tail, existing) in [
            ("", 0),
            ("shared:", 0),
            ("shared: {}", 0),
            ("shared: {code: f}", 0),
            ("shared: {data: a}", 1),
            ("shared:\n  code: [f]\n  data: [a, b] # two", 2),
            ("shared:\n  code:\n  - f\nlockdown: true", 0),
        ] {
            let policy = amended(&format!("{HEAD}{tail}"), &["shared", "data"], "x");
            assert_eq!(policy.shared_data.len(), existing + 2, "{tail}");
        }
    }

    #[test]
    fn a_setting_is_added_but_never_changed() {
        let value = Addition { item: "private".to_owned(), reason: "why".to_owned() };
        let set = |partition: &str| {
            let text = format!("version: 1\npartitions:\n  vault:{partition}");
            let new = set(&text, &["partitions", "vault", "stack"], &value)?;
            Some(
                Policy::from_bytes("new.yaml", new.as_bytes()).expect(&new).partitions[0]
                    .private_stack,
            )
        };
        for partition in ["", " {}", " {code: f}", "\n    code:\n    - f # one\nlockdown: true"] {
            assert_eq!(set(partition), Some(true), "{partition}");
        }
        assert_eq!(set(" {stack: shared}"), None);
    }

    proptest! {
        #![proptest_config(crate::policy::tests::seeded())]

        #[test]
        fn any_name_stays_text(name in "[a-z:*#,\"'\\\\{}\\[\\]]([ -~\n\t\u{85}\u{2028}é]{0,6}[!-~])?") {
            let root = yaml::parse(&format!("[{}] {}\n", scalar(&name), comment(&name))).unwrap();
            let is_same = matches!(items(&root), [Node { value: Value::Text(read), .. }] if **read == *name);
            prop_assert!(is_same);
        }
    }
}
