//! From bytes to a tree of YAML nodes that know their places, within fixed limits.
//!
//! Scalars stay text, so a function may be called `no` or `null`; the reader gives them types.

use std::collections::HashMap;
use std::rc::Rc;

use anyhow::{Result, anyhow, ensure};
use serde_saphyr::granit_parser::{Event, Parser, ScalarStyle, ScanError, StructureStyle};

use super::{Diagnostic, Span};

/// The largest policy file, in bytes. Aliases may expand its text to no more than this either.
pub const SIZE_LIMIT: usize = 16 << 20;
/// How deep lists and maps may nest.
pub const NESTING_LIMIT: usize = 32;
/// How many nodes a policy may have once its aliases are expanded.
pub const NODE_LIMIT: usize = 1_000_000;

/// A value and its place.
#[derive(Clone, Debug)]
pub struct Node {
    /// The value.
    pub value: Value,
    /// Its place; for an alias, that of the value it stands for.
    pub span: Span,
}

/// A YAML value.
#[derive(Clone, Debug)]
pub enum Value {
    /// Nothing written, or `~`.
    Empty,
    /// A scalar, without spaces around it.
    Text(Rc<str>),
    /// A sequence.
    List(Rc<[Node]>),
    /// A mapping's keys and values as written, with any duplicates and merge keys.
    Map(Rc<[(Node, Node)]>),
}

/// Decodes UTF-8, UTF-16 or UTF-32, told apart as YAML 1.2 does, and evens out line ends.
pub fn decode(bytes: &[u8]) -> Result<String> {
    ensure!(
        bytes.len() <= SIZE_LIMIT,
        "the policy is over {} MiB; use wildcards or `units` in place of long lists",
        SIZE_LIMIT >> 20
    );
    let (width, is_big_endian) = match bytes {
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => (4, true),
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => (4, false),
        [0xfe, 0xff, ..] | [0, _, ..] => (2, true),
        [0xff, 0xfe, ..] | [_, 0, ..] => (2, false),
        _ => (1, false),
    };
    let push = |unit: u32, byte: &u8| unit << 8 | u32::from(*byte);
    let units = bytes.chunks(width).map(|bytes| match is_big_endian {
        true => bytes.iter().fold(0, push),
        false => bytes.iter().rev().fold(0, push),
    });
    let text: Option<String> = match width {
        // A legacy code page does no harm in a comment. In a name, the reader refuses it.
        1 => Some(String::from_utf8_lossy(bytes).into_owned()),
        _ if !bytes.len().is_multiple_of(width) => None,
        2 => char::decode_utf16(units.map(|unit| unit as u16)).map(Result::ok).collect(),
        _ => units.map(char::from_u32).collect(),
    };
    let text = text.filter(|text| !text.contains('\0'));
    let text = text.ok_or_else(|| anyhow!("the policy is not text; save it as YAML in UTF-8"))?;
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    // Text that is copied from a web page is indented with no-break spaces.
    Ok(text.replace('\u{a0}', " "))
}

/// What a node amounts to with its aliases expanded.
#[derive(Clone, Copy, Default)]
struct Weight {
    nodes: usize,
    bytes: usize,
    depth: usize,
}

/// A list or map that has not ended yet.
struct Open {
    start: usize,
    anchor: usize,
    children: Vec<Node>,
    weight: Weight,
}

/// Parses the one document in `text`.
pub fn parse(text: &str) -> Result<Node, Diagnostic> {
    let mut anchors: HashMap<usize, (Node, Weight)> = HashMap::new();
    let mut open: Vec<Open> = Vec::new();
    let mut root = None;
    let mut total = Weight::default();
    let mut parser = Parser::new_from_str(text);
    while let Some(event) = parser.next_event() {
        let (event, place) = event.map_err(|error| syntax_error(text, &error))?;
        let span = place.byte_range().unwrap_or_default();
        let (node, weight, anchor) = match event {
            Event::Scalar(scalar, style, anchor, _) => {
                let is_empty = style == ScalarStyle::Plain && (scalar.is_empty() || scalar == "~");
                let value = if is_empty { Value::Empty } else { Value::Text(scalar.trim().into()) };
                let weight = Weight { nodes: 1, bytes: scalar.len(), depth: 0 };
                total.add(weight);
                (Node { value, span: span.clone() }, weight, anchor)
            }
            Event::Alias(anchor) => {
                let known = anchors.get(&anchor).cloned();
                let (node, weight) = known.ok_or_else(|| {
                    Diagnostic::new(&span, "this alias is inside its own anchor").help("remove it")
                })?;
                total.add(weight);
                (node, weight, 0)
            }
            Event::SequenceStart(_, anchor, _) | Event::MappingStart(_, anchor, _) => {
                let weight = Weight { nodes: 1, ..Weight::default() };
                total.add(weight);
                let start = match event {
                    Event::SequenceStart(StructureStyle::Block, ..) => first_dash(text, span.start),
                    _ => span.start,
                };
                open.push(Open { start, anchor, children: Vec::new(), weight });
                check_limits(total, open.len(), &span)?;
                continue;
            }
            Event::SequenceEnd | Event::MappingEnd => {
                let Some(Open { start, anchor, children, weight }) = open.pop() else { continue };
                // A block collection's end event comes at whatever follows it.
                let is_flow = text.get(start..).is_some_and(|it| it.starts_with(['[', '{']));
                let last = children.iter().map(|child| child.span.end).max();
                let end = last.filter(|_| !is_flow).unwrap_or(span.end).max(start);
                let pairs = children.chunks_exact(2).map(|pair| (pair[0].clone(), pair[1].clone()));
                let value = match event {
                    Event::MappingEnd => Value::Map(pairs.collect()),
                    _ => Value::List(children.into()),
                };
                (
                    Node { value, span: start..end },
                    Weight { depth: weight.depth + 1, ..weight },
                    anchor,
                )
            }
            _ => continue,
        };
        check_limits(total, open.len() + weight.depth, &span)?;
        if anchor != 0 {
            anchors.insert(anchor, (node.clone(), weight));
        }
        match open.last_mut() {
            Some(parent) => {
                parent.weight.add(weight);
                parent.children.push(node);
            }
            None if matches!(node.value, Value::Empty) => {}
            None if root.is_none() => root = Some(node),
            None => {
                return Err(Diagnostic::new(&node.span, "a policy is one YAML document")
                    .help("remove the `---` above, and join the two"));
            }
        }
    }
    Ok(root.unwrap_or(Node { value: Value::Empty, span: 0..0 }))
}

/// The parser starts a list that is not indented under its key after the dash, and others on it.
fn first_dash(text: &str, start: usize) -> usize {
    let Some((before, _)) = text.split_at_checked(start).filter(|it| !it.1.starts_with('-')) else {
        return start;
    };
    let mut dashes = before.rmatch_indices('-').map(|(dash, _)| dash);
    dashes.find(|&dash| before[..dash].trim_end_matches(' ').ends_with('\n')).unwrap_or(start)
}

impl Weight {
    fn add(&mut self, other: Self) {
        self.nodes += other.nodes;
        self.bytes += other.bytes;
        self.depth = self.depth.max(other.depth);
    }
}

fn check_limits(total: Weight, depth: usize, span: &Span) -> Result<(), Diagnostic> {
    if depth > NESTING_LIMIT {
        return Err(Diagnostic::new(span, format!("this nests over {NESTING_LIMIT} levels deep"))
            .help("a policy needs four levels; check the brackets and the indentation"));
    }
    if total.nodes > NODE_LIMIT || total.bytes > SIZE_LIMIT {
        let message =
            format!("the policy expands to over {NODE_LIMIT} values or {} MiB", SIZE_LIMIT >> 20);
        return Err(Diagnostic::new(span, message).help("use wildcards, and fewer aliases"));
    }
    Ok(())
}

fn syntax_error(text: &str, error: &ScanError) -> Diagnostic {
    let start = error.marker().byte_offset().unwrap_or(text.len());
    let (before, rest) = text.split_at_checked(start).unwrap_or((text, ""));
    let line = before.rsplit('\n').next().unwrap_or_default();
    let help = match rest.chars().next() {
        Some('*' | '&' | '?') => "put a selector that starts with a wildcard in quotes",
        next if line.contains('\t') || next == Some('\t') => "indent with spaces, not tabs",
        Some('`') => "remove the ``` lines, which are Markdown",
        _ if text.contains(['\u{201c}', '\u{2018}']) => "replace the curly quotes with plain ones",
        _ => "check the indentation, brackets and quotes up to here",
    };
    let span = start..start + rest.chars().next().map_or(0, char::len_utf8);
    Diagnostic::new(&span, format!("invalid YAML: {}", error.info())).help(help)
}
