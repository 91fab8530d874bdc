//! Selectors: `[file:]qualified::name[(signature)]`.

use std::borrow::Cow;
use std::fmt;

use super::{PathPattern, Pattern};
use crate::input::program::names::{is_mangled, opening_parenthesis, without_template_arguments};

/// Picks variables or functions by name.
#[derive(Clone, Debug)]
pub struct Selector {
    text: String,
    /// The unit or header that the item must come from.
    pub file: Option<PathPattern>,
    name: Pattern,
    /// The name, if it has no wildcard.
    exact_name: Option<String>,
    has_template_arguments: bool,
    is_mangled: bool,
    signature: Option<Signature>,
}

/// A parameter list and the qualifiers after it, each in canonical spelling.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Signature {
    parameters: String,
    qualifiers: String,
}

impl Selector {
    /// Reads a selector. The error is the way out.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let whole = text.trim().replace("(anonymous namespace)::", "");
        if whole.matches('(').count() != whole.matches(')').count() {
            return Err("put a selector with a comma in quotes, and close its parentheses");
        }
        let (file, rest) = match file_separator(&whole) {
            Some(colon) => (Some(PathPattern::parse(&whole[..colon])?), &whole[colon + 1..]),
            None => (None, &*whole),
        };
        let (name, signature) = split_signature(rest);
        let name = canonical(name.trim().trim_start_matches("::"));
        if name.is_empty() {
            return Err("a name is missing; `*` stands for any");
        }
        if name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-') {
            return Err("line numbers go under `lines`, in a grant or an allocation rule");
        }
        let pattern = Pattern::new(&name);
        Ok(Self {
            text: text.trim().to_owned(),
            file,
            exact_name: pattern.literal(),
            name: pattern,
            has_template_arguments: without_template_arguments(&name) != name,
            is_mangled: name.starts_with("_Z") || name.starts_with("_R"),
            signature,
        })
    }

    /// The name, if it has no wildcard.
    pub fn exact_name(&self) -> Option<&str> {
        self.exact_name.as_deref()
    }

    /// The address that it gives in place of a name.
    pub fn address(&self) -> Option<u64> {
        u64::from_str_radix(self.text.strip_prefix("0x")?, 16).ok()
    }

    /// The runs of plain characters in the name, all of which a match contains.
    pub fn literals(&self) -> Vec<String> {
        self.name.literals()
    }

    /// Whether it picks among overloads.
    pub fn has_signature(&self) -> bool {
        self.signature.is_some()
    }

    /// What an exact selector for `name` has in common with it, for use as a hash key.
    pub fn key(name: &str) -> Cow<'_, str> {
        match without_template_arguments(name) {
            Cow::Borrowed(bare) => canonical(bare),
            Cow::Owned(bare) => canonical(&bare).into_owned().into(),
        }
    }

    /// Whether it matches a qualified source name. Template arguments count only if it has some.
    pub fn matches_name(&self, name: &str) -> bool {
        match self.has_template_arguments {
            true => self.name.matches(&canonical(name)),
            false => self.name.matches(&Self::key(name)),
        }
    }

    /// Whether it matches a linkage name or an alias.
    ///
    /// A wildcard meant for source names must not match the parameter types in a mangled name,
    /// or the suffix of a clone.
    pub fn matches_alias(&self, alias: &str) -> bool {
        let is_encoded = || is_mangled(alias) || alias.contains('.');
        (self.exact_name.is_some() || self.is_mangled || !is_encoded()) && self.matches_name(alias)
    }

    /// Whether its signature, if any, is that of `function`, which ends in a parameter list.
    pub fn matches_signature(&self, function: &str) -> bool {
        let Some(wanted) = &self.signature else { return true };
        split_signature(function).1.is_some_and(|found| {
            found.parameters == wanted.parameters
                && (wanted.qualifiers.is_empty() || found.qualifiers == wanted.qualifiers)
        })
    }

    /// Whether it plainly matches whatever `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        let file = |selector: &Self| selector.file.as_ref().map(ToString::to_string);
        self.name.covers(&other.name)
            && (self.file.is_none() || file(self) == file(other))
            && (self.signature.is_none() || self.signature == other.signature)
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.text)
    }
}

/// The first colon, unless it is half of a `::`.
fn file_separator(text: &str) -> Option<usize> {
    text.find(':').filter(|colon| !text[colon + 1..].starts_with(':'))
}

fn split_signature(text: &str) -> (&str, Option<Signature>) {
    let split = || {
        let close = text.rfind(')')?;
        let open = opening_parenthesis(&text[..=close])?;
        let (name, qualifiers) = (text[..open].trim_end(), &text[close + 1..]);
        let is_qualifier = |word| ["", "const", "volatile"].contains(&word);
        let is_call_operator = name.rsplit(':').next() == Some("operator");
        if is_call_operator || !qualifiers.split([' ', '&']).all(is_qualifier) {
            return None;
        }
        let parameters = canonical(text[open + 1..close].trim()).into_owned();
        let parameters = if parameters == "void" { String::new() } else { parameters };
        Some((name, Some(Signature { parameters, qualifiers: qualifiers.replace(' ', "") })))
    };
    split().unwrap_or((text, None))
}

/// One spelling for what gcc, clang, a demangler and a person write differently: spaces, the side
/// that `const` stands on, and the order of words such as `long unsigned int`.
fn canonical(text: &str) -> Cow<'_, str> {
    if memchr::memchr3(b' ', b'<', b',', text.as_bytes()).is_none() && text != "unsigned" {
        return text.into();
    }
    let is_word = |character: char| character.is_alphanumeric() || character == '_';
    let mut output = String::with_capacity(text.len());
    // For each open bracket, whether the type being read there owes a `const`.
    let (mut owes_const, mut outer) = (false, Vec::new());
    let mut rest = text.trim_start();
    while let Some(first) = rest.chars().next() {
        let length = rest.find(|it| !is_word(it) && it != ' ').unwrap_or(rest.len());
        let (token, after) = rest.split_at(length.max(first.len_utf8()));
        rest = after.trim_start();
        if is_word(first) {
            let mut words: Vec<_> = token.split_whitespace().collect();
            owes_const |= words.contains(&"const");
            words.retain(|word| !["const", "struct", "class", "enum", "union"].contains(word));
            output += &order_integer_words(words).join(" ");
            continue;
        }
        if first == '<' {
            outer.push(std::mem::take(&mut owes_const));
        } else if first != ':' && std::mem::take(&mut owes_const) {
            output += " const";
        }
        if first == '>' {
            owes_const = outer.pop().unwrap_or(false);
        }
        output.push(first);
    }
    (output + if owes_const { " const" } else { "" }).into()
}

fn order_integer_words(mut words: Vec<&str>) -> Vec<&str> {
    if words.iter().any(|word| ["long", "short", "unsigned"].contains(word)) {
        words.retain(|word| *word != "int");
        words.sort_by_key(|word| !["operator", "unsigned"].contains(word));
    }
    words
}
