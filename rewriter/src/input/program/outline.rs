//! One quick walk over a unit that notes where its definitions are, and decodes little else.

use std::sync::OnceLock;

use anyhow::{Result, ensure};
use gimli::{AttributeValue, DwAt};

use super::cursor::Cursor;
use super::dwarf::{Die, Units};
use super::location::{self, Storage};

/// What one unit defines. Offsets are relative to the unit.
#[derive(Default)]
pub struct Outline {
    /// Whether it stands for a source file, unlike dwz's, type and link-time units.
    pub is_source: bool,
    /// Whether gcc made it while optimising at link time.
    pub is_artificial: bool,
    /// Whether clang compiled it.
    pub is_clang: bool,
    /// Whether rustc compiled it.
    pub is_rust: bool,
    /// Whether it is written in Go.
    pub is_go: bool,
    /// Whether it describes parameters, which `-g1` does not.
    pub has_parameters: bool,
    /// The namespaces, classes and functions that have children, in order.
    pub scopes: Vec<Scope>,
    /// The function entries that are more than declarations.
    pub functions: Vec<u32>,
    /// The variable entries with static or thread-local storage.
    pub variables: Vec<(u32, Storage)>,
    /// The entries that declare other units' variables, if there is one for each that it uses. gcc
    /// sees to that for C, unless it was told to describe less, or dwz has moved them.
    pub declarations: Option<Vec<u32>>,
    /// The entries that declare functions, which optimising compilers write for those that it calls.
    pub prototypes: Vec<u32>,
    /// The inlined copies, each before those inside it.
    pub inlined: Vec<InlinedEntry>,
}

/// An entry whose name qualifies those of its children.
pub struct Scope {
    /// Its offset.
    pub start: u32,
    end: u32,
    parent: Option<u32>,
    /// Whether it is a function.
    pub is_function: bool,
    /// Its qualified name, once something has asked for it.
    pub name: OnceLock<Box<str>>,
}

/// A `DW_TAG_inlined_subroutine`.
pub struct InlinedEntry {
    /// Its offset.
    pub offset: u32,
    /// The function that was inlined.
    pub origin: Die,
    /// The offset of the out-of-line function around it.
    pub host: u32,
    /// 1 if it was inlined straight into the host, 2 if into such a copy, and so on.
    pub depth: u32,
}

/// What surrounds the entry being read.
#[derive(Clone, Copy, Default)]
struct Context {
    scope: Option<u32>,
    host: u32,
    depth: u32,
}

impl Outline {
    /// Walks the unit at `index`.
    pub fn scan(units: &Units, index: u32) -> Result<Self> {
        let home = &units.list[index as usize];
        let root = units.root(index)?;
        let language = gimli::DwLang(root.number(gimli::DW_AT_language).unwrap_or(0) as u16);
        let is_c = [gimli::DW_LANG_C, gimli::DW_LANG_C89, gimli::DW_LANG_C99, gimli::DW_LANG_C11]
            .contains(&language);
        let name = root.string(gimli::DW_AT_name);
        let is_artificial = name.as_deref().is_some_and(|name| name.ends_with("<artificial>"));
        let producer = root.string(gimli::DW_AT_producer).unwrap_or_default();
        let mut outline = Self {
            is_source: root.tag() == gimli::DW_TAG_compile_unit && name.is_some() && !is_artificial,
            is_artificial,
            is_clang: producer.contains("clang"),
            is_rust: language == gimli::DW_LANG_Rust,
            is_go: language == gimli::DW_LANG_Go,
            ..Self::default()
        };

        let (mut declarations, mut has_imports) = (Vec::new(), false);
        let mut entries = Cursor::new(&home.unit, key_of)?;
        let mut outer: Vec<Context> = Vec::new();
        let mut here = Context::default();
        while let Some(offset) = entries.offset() {
            let Some(shape) = entries.shape()? else {
                let left = std::mem::replace(&mut here, outer.pop().unwrap_or_default());
                if let Some(scope) = left.scope.filter(|_| left.scope != here.scope) {
                    outline.scopes[scope as usize].end = offset;
                }
                continue;
            };
            let mut inside = here;
            if shape.tag == gimli::DW_TAG_subprogram && shape.is_declaration && here.scope.is_none()
            {
                outline.prototypes.push(offset);
            }
            let mut opens_scope = false;
            let holds_no_definitions = match shape.tag {
                gimli::DW_TAG_structure_type | gimli::DW_TAG_union_type => is_c,
                gimli::DW_TAG_enumeration_type => !outline.is_rust,
                gimli::DW_TAG_subprogram => is_c && shape.is_declaration,
                gimli::DW_TAG_subroutine_type
                | gimli::DW_TAG_call_site
                | gimli::DW_TAG_GNU_call_site => true,
                _ => false,
            };
            match shape.tag {
                _ if holds_no_definitions && shape.has_children => {
                    let sibling = entries.key(&shape)?;
                    if let Some(AttributeValue::UnitRef(next)) = sibling.map(|it| it.raw_value())
                        && entries.jump(next)
                    {
                        continue;
                    }
                }
                gimli::DW_TAG_variable => {
                    declarations.extend(shape.is_declaration.then_some(offset));
                    let place = entries.key(&shape)?;
                    let expression = place.and_then(|place| place.exprloc_value());
                    if let Some(storage) = expression.and_then(|it| location::decode(home, it)) {
                        outline.variables.push((offset, storage));
                    }
                }
                gimli::DW_TAG_inlined_subroutine => {
                    let origin = entries.key(&shape)?;
                    inside.depth += 1;
                    if let Some(origin) = origin.and_then(|it| units.follow(index, it.raw_value()))
                    {
                        let Context { host, depth, .. } = inside;
                        outline.inlined.push(InlinedEntry { offset, origin, host, depth });
                    }
                }
                tag => {
                    has_imports |= tag == gimli::DW_TAG_imported_unit;
                    outline.has_parameters |= tag == gimli::DW_TAG_formal_parameter;
                    if tag == gimli::DW_TAG_subprogram && !shape.is_declaration {
                        outline.functions.push(offset);
                        (inside.host, inside.depth) = (offset, 0);
                    }
                    opens_scope = names_a_scope(tag);
                }
            }
            entries.pass(&shape)?;
            if !shape.has_children {
                continue;
            }
            if opens_scope {
                inside.scope = Some(outline.scopes.len() as u32);
                outline.scopes.push(Scope {
                    start: offset,
                    end: u32::MAX,
                    parent: here.scope,
                    is_function: shape.tag == gimli::DW_TAG_subprogram,
                    name: OnceLock::new(),
                });
            }
            ensure!(outer.len() < NESTING_LIMIT, "entries nest over {NESTING_LIMIT} deep");
            outer.push(std::mem::replace(&mut here, inside));
        }
        let lists_all = is_c && producer.starts_with("GNU C") && outline.has_parameters;
        outline.declarations = (lists_all && !has_imports).then_some(declarations);
        Ok(outline)
    }

    /// The innermost scope around the entry at `offset`.
    pub fn scope_around(&self, offset: u32) -> Option<&Scope> {
        let before = self.scopes.partition_point(|scope| scope.start < offset);
        let mut scope = self.scopes[..before].last()?;
        while scope.end <= offset {
            scope = &self.scopes[scope.parent? as usize];
        }
        Some(scope)
    }
}

/// Far deeper than inlined templates go.
const NESTING_LIMIT: usize = 4096;

fn names_a_scope(tag: gimli::DwTag) -> bool {
    matches!(
        tag,
        gimli::DW_TAG_subprogram
            | gimli::DW_TAG_namespace
            | gimli::DW_TAG_module
            | gimli::DW_TAG_structure_type
            | gimli::DW_TAG_class_type
            | gimli::DW_TAG_union_type
            | gimli::DW_TAG_enumeration_type
    )
}

/// The one attribute that the walk reads of an entry.
fn key_of(tag: gimli::DwTag) -> DwAt {
    match tag {
        gimli::DW_TAG_variable => gimli::DW_AT_location,
        gimli::DW_TAG_inlined_subroutine => gimli::DW_AT_abstract_origin,
        _ => gimli::DW_AT_sibling,
    }
}
