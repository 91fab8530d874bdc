//! What DWARF types say about a variable: its size, its element size and where its pointers are.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use super::dwarf::{DEPTH_LIMIT, Die, Entry, Units};
use super::{Program, VariableId};

/// What the type of a variable says about eight of its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WordKind {
    /// They are a pointer or a reference.
    Pointer,
    /// They are one 64-bit integer, which holds an address only if the source casts one.
    Integer,
    /// They are characters, floats, narrow integers or padding.
    NotPointer,
    /// There is no type, or it allows either: a union, a Rust enum, `uintptr_t`.
    Unknown,
}

/// A type reduced to where its pointers are.
enum Shape {
    Word(WordKind),
    Array {
        stride: u64,
        element: Arc<Shape>,
    },
    /// Members by offset. Each is taken to reach up to the next.
    Record(Vec<(u64, Arc<Shape>)>),
}

/// The shapes worked out so far.
#[derive(Default)]
pub struct ShapeCache(Mutex<Shapes>);
type Shapes = HashMap<Die, Arc<Shape>>;

impl Program {
    /// The size of an array variable's outermost elements.
    pub fn element_size(&self, id: VariableId) -> Option<u64> {
        let (units, details) = (self.debug.as_ref()?.units(), &self.variable(id).details);
        let array = units.underlying(details.kind?).filter(|_| details.piece_offsets.is_empty())?;
        if array.tag() != gimli::DW_TAG_array_type {
            return None;
        }
        let element = units.size_of(array.reference(gimli::DW_AT_type)?)?;
        let mut inner = dimensions(&array).into_iter().skip(1);
        inner.try_fold(element, |size, count| size.checked_mul(count?)).filter(|size| *size > 0)
    }

    /// What the eight bytes at `address`, which lies in this variable, are declared as.
    pub fn word_kind(&self, id: VariableId, address: u64) -> WordKind {
        let variable = self.variable(id);
        let offset = || {
            let index = variable.pieces.iter().position(|piece| piece.contains(&address))?;
            let start = *variable.details.piece_offsets.get(index).unwrap_or(&Some(0));
            start?.checked_add(address - variable.pieces[index].start)
        };
        let (Some(debug), Some(kind), Some(offset)) =
            (&self.debug, variable.details.kind, offset())
        else {
            return WordKind::Unknown;
        };
        let mut shapes = self.types.0.lock().unwrap_or_else(PoisonError::into_inner);
        debug.units().shape(kind, &mut shapes, DEPTH_LIMIT).word_at(offset)
    }

    /// A variable's type, as C would write it.
    pub fn type_name(&self, id: VariableId) -> Option<String> {
        let units = self.debug.as_ref()?.units();
        Some(units.type_name(Some(self.variable(id).details.kind?)))
    }
}

impl Shape {
    fn word_at(&self, mut offset: u64) -> WordKind {
        let mut shape = self;
        loop {
            (shape, offset) = match shape {
                Self::Word(WordKind::Pointer | WordKind::Integer) if offset != 0 => {
                    return WordKind::NotPointer;
                }
                Self::Word(kind) => return *kind,
                Self::Array { stride, element } => (&**element, offset % stride),
                Self::Record(members) => {
                    match members[..members.partition_point(|member| member.0 <= offset)].last() {
                        Some((start, member)) => (&**member, offset - start),
                        None => return WordKind::Unknown,
                    }
                }
            };
        }
    }

    fn is_empty(&self) -> bool {
        matches!(self, Self::Record(members) if members.is_empty())
    }
}

/// An array's element counts, from the outside in.
fn dimensions(array: &Entry) -> Vec<Option<u64>> {
    let count = |range: &Entry| {
        let from_bound = || range.number(gimli::DW_AT_upper_bound)?.checked_add(1);
        range.number(gimli::DW_AT_count).or_else(from_bound)
    };
    let children = array.children().unwrap_or_default();
    children.iter().filter(|child| child.tag() == gimli::DW_TAG_subrange_type).map(count).collect()
}

/// Whether values of this kind of type are addresses.
pub fn is_pointer(tag: gimli::DwTag) -> bool {
    matches!(
        tag,
        gimli::DW_TAG_pointer_type
            | gimli::DW_TAG_reference_type
            | gimli::DW_TAG_rvalue_reference_type
    )
}

fn is_transparent(tag: gimli::DwTag) -> bool {
    matches!(
        tag,
        gimli::DW_TAG_typedef
            | gimli::DW_TAG_const_type
            | gimli::DW_TAG_volatile_type
            | gimli::DW_TAG_restrict_type
            | gimli::DW_TAG_atomic_type
    )
}

impl<'a> Units<'a> {
    /// The type behind typedefs, qualifiers and type-unit stubs.
    pub fn underlying(&self, mut die: Die) -> Option<Entry<'_, 'a>> {
        for _ in 0..DEPTH_LIMIT {
            let entry = self.entry(die).ok()?;
            die = match entry.reference(gimli::DW_AT_signature) {
                Some(definition) => definition,
                None if is_transparent(entry.tag()) => entry.reference(gimli::DW_AT_type)?,
                None => return Some(entry),
            };
        }
        None
    }

    /// The size of a type in bytes.
    pub fn size_of(&self, mut die: Die) -> Option<u64> {
        let mut count = 1u64;
        for _ in 0..DEPTH_LIMIT {
            let entry = self.underlying(die)?;
            if let Some(size) = entry.number(gimli::DW_AT_byte_size) {
                return count.checked_mul(size);
            }
            match entry.tag() {
                gimli::DW_TAG_array_type => {
                    count = dimensions(&entry)
                        .into_iter()
                        .try_fold(count, |all, it| all.checked_mul(it?))?;
                }
                gimli::DW_TAG_enumeration_type => {}
                gimli::DW_TAG_ptr_to_member_type => {
                    let member = self.underlying(entry.reference(gimli::DW_AT_type)?)?;
                    let is_method = member.tag() == gimli::DW_TAG_subroutine_type;
                    return count.checked_mul(if is_method { 16 } else { 8 });
                }
                tag if is_pointer(tag) || tag == gimli::DW_TAG_unspecified_type => {
                    return count.checked_mul(8);
                }
                _ => return None,
            }
            die = entry.reference(gimli::DW_AT_type)?;
        }
        None
    }

    fn shape(&self, die: Die, shapes: &mut Shapes, depth: usize) -> Arc<Shape> {
        if let Some(known) = shapes.get(&die) {
            return Arc::clone(known);
        }
        // A type that contains itself, in damaged input, finds this.
        let unknown = Arc::new(Shape::Word(WordKind::Unknown));
        shapes.insert(die, Arc::clone(&unknown));
        let shape = depth.checked_sub(1).and_then(|depth| self.build_shape(die, shapes, depth));
        let shape = shape.unwrap_or(unknown);
        shapes.insert(die, Arc::clone(&shape));
        shape
    }

    fn build_shape(&self, die: Die, shapes: &mut Shapes, depth: usize) -> Option<Arc<Shape>> {
        let entry = self.entry(die).ok()?;
        let inner = entry.reference(gimli::DW_AT_type);
        if let Some(definition) = entry.reference(gimli::DW_AT_signature) {
            return Some(self.shape(definition, shapes, depth));
        }
        let shape = match entry.tag() {
            tag if is_transparent(tag) => {
                let name = entry.string(gimli::DW_AT_name).unwrap_or_default();
                return (!name.ends_with("intptr_t")).then_some(self.shape(inner?, shapes, depth));
            }
            tag if is_pointer(tag) => Shape::Word(WordKind::Pointer),
            gimli::DW_TAG_enumeration_type => Shape::Word(WordKind::NotPointer),
            gimli::DW_TAG_base_type => {
                let encoding = gimli::DwAte(entry.number(gimli::DW_AT_encoding)? as u8);
                let is_integer = [gimli::DW_ATE_signed, gimli::DW_ATE_unsigned].contains(&encoding);
                let is_wide = entry.number(gimli::DW_AT_byte_size) == Some(8);
                Shape::Word(if is_integer && is_wide {
                    WordKind::Integer
                } else {
                    WordKind::NotPointer
                })
            }
            gimli::DW_TAG_array_type => {
                let element = self.shape(inner?, shapes, depth);
                if matches!(*element, Shape::Word(WordKind::NotPointer | WordKind::Unknown)) {
                    return Some(element);
                }
                Shape::Array { stride: self.size_of(inner?).filter(|size| *size > 0)?, element }
            }
            gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type | gimli::DW_TAG_union_type => {
                self.record_shape(&entry, shapes, depth)?
            }
            _ => return None,
        };
        Some(Arc::new(shape))
    }

    fn record_shape(&self, record: &Entry, shapes: &mut Shapes, depth: usize) -> Option<Shape> {
        if record.flag(gimli::DW_AT_declaration) {
            return None;
        }
        let mut members = Vec::new();
        for child in record.children().ok()? {
            match child.tag() {
                gimli::DW_TAG_variant_part => return None,
                gimli::DW_TAG_member | gimli::DW_TAG_inheritance => {}
                _ => continue,
            }
            if child.flag(gimli::DW_AT_declaration) {
                continue;
            }
            let offset = match child.number(gimli::DW_AT_data_bit_offset) {
                Some(bits) => bits / 8,
                // Only a virtual base has a computed offset.
                None if child.has(gimli::DW_AT_data_member_location) => {
                    child.number(gimli::DW_AT_data_member_location)?
                }
                None => 0,
            };
            let kind = child.reference(gimli::DW_AT_type)?;
            let shape = match child.has(gimli::DW_AT_bit_size) {
                true => Arc::new(Shape::Word(WordKind::NotPointer)),
                false => self.shape(kind, shapes, depth),
            };
            members.extend((!shape.is_empty()).then_some((offset, shape)));
        }
        let are_all =
            |kind| members.iter().all(|(_, it)| matches!(**it, Shape::Word(its) if its == kind));
        if !members.is_empty() && are_all(WordKind::NotPointer) {
            return Some(Shape::Word(WordKind::NotPointer));
        }
        if record.tag() == gimli::DW_TAG_union_type && members.len() > 1 {
            return are_all(WordKind::Pointer).then_some(Shape::Word(WordKind::Pointer));
        }
        members.sort_by_key(|member| member.0);
        Some(Shape::Record(members))
    }

    /// A type as C would write it, but with any function's parameters left out.
    pub fn type_name(&self, mut die: Option<Die>) -> String {
        // What comes after the base type, and the qualifiers not yet placed.
        let (mut declarator, mut qualifiers) = (String::new(), String::new());
        let mut base = String::from("void");
        for _ in 0..DEPTH_LIMIT {
            let Some(entry) = die.and_then(|die| self.entry(die).ok()) else { break };
            let tag = entry.tag();
            let is_suffix = tag == gimli::DW_TAG_array_type || tag == gimli::DW_TAG_subroutine_type;
            if is_suffix && declarator.starts_with(['*', '&']) {
                declarator = format!("({})", declarator.trim_end());
            }
            match tag {
                gimli::DW_TAG_const_type if !qualifiers.contains("const") => qualifiers += "const ",
                gimli::DW_TAG_volatile_type => qualifiers += "volatile ",
                gimli::DW_TAG_const_type
                | gimli::DW_TAG_restrict_type
                | gimli::DW_TAG_atomic_type => {}
                gimli::DW_TAG_subroutine_type => declarator += "()",
                gimli::DW_TAG_array_type => {
                    for count in dimensions(&entry) {
                        declarator += &count.map_or("[]".into(), |count| format!("[{count}]"));
                    }
                }
                _ if is_pointer(tag) && !entry.has(gimli::DW_AT_name) => {
                    let sign = match tag {
                        gimli::DW_TAG_pointer_type => "*",
                        gimli::DW_TAG_reference_type => "&",
                        _ => "&&",
                    };
                    declarator = format!("{sign}{}{declarator}", std::mem::take(&mut qualifiers));
                }
                _ => {
                    let name = self.describe(entry.die).map(|it| it.name).unwrap_or_default();
                    base = if name.is_empty() { "{unnamed}".into() } else { name };
                    break;
                }
            }
            die = entry.reference(gimli::DW_AT_type);
        }
        let space = if declarator.starts_with('[') { "" } else { " " };
        format!("{qualifiers}{base}{space}{declarator}").trim_end().to_owned()
    }
}
