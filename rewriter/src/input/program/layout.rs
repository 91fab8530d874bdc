//! What a variable's type says about one of its bytes: which scalar and which arrays hold it.

use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use foldhash::HashMap;

use super::dwarf::{DEPTH_LIMIT, Die, Entry, Units};
use super::types::{dimensions, is_pointer, is_transparent};
use super::{FunctionId, Program, VariableId};

/// How many types one query visits. Unions of unions could otherwise take exponential time.
const VISIT_LIMIT: u32 = 1024;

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

/// What surrounds one address in a variable.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TypeLayout {
    /// The addresses and stride of each array and dimension around it, outermost first, through
    /// every arm of a union.
    pub arrays: Vec<(Range<u64>, u64)>,
    /// The scalar that holds it (the widest, in a union), or none in padding.
    pub leaf: Option<Range<u64>>,
    /// If that scalar is a pointer to a complete type, and nothing else, that type's size.
    pub pointee_size: Option<u64>,
}

/// A type without its names.
struct Shape {
    /// None for an array of unknown length.
    size: Option<u64>,
    form: Form,
}

enum Form {
    Scalar {
        kind: WordKind,
        pointee_size: Option<u64>,
    },
    Array {
        stride: u64,
        element: Arc<Shape>,
    },
    /// Members by offset.
    Struct(Vec<(u64, Arc<Shape>)>),
    Union(Vec<(u64, Arc<Shape>)>),
    Opaque,
}

impl Shape {
    fn may_hold_array(&self, budget: &mut u32) -> bool {
        *budget = budget.saturating_sub(1);
        match &self.form {
            Form::Scalar { .. } => false,
            Form::Struct(members) | Form::Union(members) if *budget > 0 => {
                members.iter().any(|(_, it)| it.may_hold_array(budget))
            }
            _ => true,
        }
    }
}

/// The shapes worked out so far.
#[derive(Default)]
pub struct ShapeCache(Mutex<Shapes>);
type Shapes = HashMap<Die, Arc<Shape>>;

impl Program {
    /// What the eight bytes at `address`, which lies in this variable, are declared as.
    pub fn word_kind(&self, id: VariableId, address: u64) -> WordKind {
        self.probe(id, address)
            .map_or(WordKind::Unknown, |it| it.kind.unwrap_or(WordKind::NotPointer))
    }

    /// What surrounds `address` in this variable, unless it has no type or is split.
    pub fn layout_at(&self, id: VariableId, address: u64) -> Option<TypeLayout> {
        let is_whole = self.variable(id).details.piece_offsets.is_empty();
        Some(self.probe(id, address).filter(|_| is_whole)?.layout)
    }

    /// Whether the variable holds an array, or may, since its type is unknown.
    pub fn may_hold_array(&self, id: VariableId) -> bool {
        let shape = self.variable(id).details.kind.and_then(|kind| self.shape(kind));
        shape.is_none_or(|it| it.may_hold_array(&mut { VISIT_LIMIT }))
    }

    /// What the integer argument in this position is declared as, and the size of its pointee.
    pub fn argument_word(
        &self,
        id: FunctionId,
        position: usize,
    ) -> Option<(WordKind, Option<u64>)> {
        let count = usize::from(self.register_signature(id)?.integer_arguments);
        let units = self.debug.as_ref()?.units();
        let parameters = units.parameters(self.function(id).details.entry?)?.list;
        // Floats and aggregates shift the positions, and then the counts differ or a type is no word.
        let words = parameters.iter().map(|(kind, _)| self.word((*kind)?));
        let words = words.collect::<Option<Vec<_>>>().filter(|it| it.len() == count)?;
        words.get(position).copied()
    }

    /// The same for a function of another module, as the unit of `caller` declares it.
    pub fn imported_word(
        &self,
        caller: FunctionId,
        name: &str,
        position: usize,
    ) -> Option<(WordKind, Option<u64>)> {
        let (units, unit) =
            (self.debug.as_ref()?.units(), self.function(caller).details.entry?.unit);
        let mut entries = units.outlines[unit as usize]
            .prototypes
            .iter()
            .filter_map(|&offset| units.entry(Die { unit, offset }).ok());
        let symbol = |it: &Entry| {
            it.string(gimli::DW_AT_linkage_name)
                .or_else(|| it.string(gimli::DW_AT_name))
                .is_some_and(|it| it == name)
        };
        let prototype = entries.find(symbol)?;
        // Only so long as all before it, and the result, are sure to take one integer register.
        let result = prototype.reference(gimli::DW_AT_type);
        let is_float = |kind: Die| {
            let encoding = units.underlying(kind).and_then(|it| it.number(gimli::DW_AT_encoding));
            encoding.is_some_and(|it| {
                [gimli::DW_ATE_float, gimli::DW_ATE_complex_float].contains(&gimli::DwAte(it as u8))
            })
        };
        let word = |kind: Option<Die>| {
            self.word(kind.filter(|&it| !is_float(it) && units.size_of(it) <= Some(8))?)
        };
        let parameters = units.parameters(prototype.die)?.list;
        let words =
            parameters.get(..=position)?.iter().map(|it| word(it.0)).collect::<Option<Vec<_>>>()?;
        words.last().copied().filter(|_| result.is_none_or(|it| self.word(it).is_some()))
    }

    /// The same for the function's result.
    pub fn result_word(&self, id: FunctionId) -> Option<(WordKind, Option<u64>)> {
        self.register_signature(id).filter(|it| it.integer_results == 1)?;
        self.word(self.function(id).details.kind?)
    }

    fn word(&self, kind: Die) -> Option<(WordKind, Option<u64>)> {
        match self.shape(kind)?.form {
            Form::Scalar { kind, pointee_size } => Some((kind, pointee_size)),
            _ => None,
        }
    }

    fn shape(&self, kind: Die) -> Option<Arc<Shape>> {
        let mut shapes = self.shapes.0.lock().unwrap_or_else(PoisonError::into_inner);
        Some(self.debug.as_ref()?.units().shape(kind, &mut shapes, DEPTH_LIMIT))
    }

    fn probe(&self, id: VariableId, address: u64) -> Option<Probe> {
        let variable = self.variable(id);
        let index = variable.pieces.iter().position(|piece| piece.contains(&address))?;
        let offset = (*variable.details.piece_offsets.get(index).unwrap_or(&Some(0)))?;
        let shape = self.shape(variable.details.kind?)?;
        let piece = &variable.pieces[index];
        let mut probe = Probe { address, end: piece.end, ..Probe::default() };
        probe.visit(&shape, piece.start.checked_sub(offset)?);
        Some(probe)
    }
}

/// A descent from a variable's type to the scalars at one address.
#[derive(Default)]
struct Probe {
    address: u64,
    /// The end of the variable, and so of a flexible array member.
    end: u64,
    visits: u32,
    kind: Option<WordKind>,
    layout: TypeLayout,
}

impl Probe {
    fn visit(&mut self, shape: &Shape, start: u64) {
        let Some(offset) = self.address.checked_sub(start) else { return };
        let end = shape.size.map_or(self.end, |size| start.saturating_add(size).min(self.end));
        self.visits += 1;
        match &shape.form {
            _ if self.visits > VISIT_LIMIT => self.kind = Some(WordKind::Unknown),
            // A flexible array member lies past its struct's size.
            Form::Struct(members) => {
                let before = &members[..members.partition_point(|member| member.0 <= offset)];
                before.last().into_iter().for_each(|(at, member)| self.visit(member, start + at));
            }
            Form::Union(arms) => {
                arms.iter().for_each(|(at, arm)| self.visit(arm, start.saturating_add(*at)))
            }
            _ if self.address >= end => {}
            Form::Array { stride, element } => {
                self.layout.arrays.push((start..end, *stride));
                self.visit(element, self.address - offset % stride);
            }
            Form::Opaque => self.note(WordKind::Unknown, None),
            Form::Scalar { kind, pointee_size } => {
                match offset {
                    0 => self.note(*kind, *pointee_size),
                    _ => self.note(WordKind::NotPointer, *pointee_size),
                }
                if self.layout.leaf.as_ref().is_none_or(|leaf| leaf.end - leaf.start < end - start)
                {
                    self.layout.leaf = Some(start..end);
                }
            }
        }
    }

    /// The arms of a union must agree for anything to be known.
    fn note(&mut self, kind: WordKind, pointee_size: Option<u64>) {
        let agrees = self.kind.is_none() || self.layout.pointee_size == pointee_size;
        self.layout.pointee_size = pointee_size.filter(|_| agrees);
        self.kind = Some(match (self.kind.unwrap_or(kind), kind) {
            (known, new) if known == new => new,
            (WordKind::Integer, WordKind::NotPointer)
            | (WordKind::NotPointer, WordKind::Integer) => WordKind::Integer,
            _ => WordKind::Unknown,
        });
    }
}

impl Units<'_> {
    fn shape(&self, die: Die, shapes: &mut Shapes, depth: usize) -> Arc<Shape> {
        if let Some(known) = shapes.get(&die) {
            return Arc::clone(known);
        }
        // A type that contains itself, in damaged input, finds this.
        let opaque = Arc::new(Shape { size: self.size_of(die), form: Form::Opaque });
        shapes.insert(die, Arc::clone(&opaque));
        let built = depth
            .checked_sub(1)
            .and_then(|depth| self.build_shape(die, opaque.size, shapes, depth));
        let shape = built.unwrap_or(opaque);
        shapes.insert(die, Arc::clone(&shape));
        shape
    }

    fn build_shape(
        &self,
        die: Die,
        size: Option<u64>,
        shapes: &mut Shapes,
        depth: usize,
    ) -> Option<Arc<Shape>> {
        let entry = self.entry(die).ok()?;
        let inner = entry.reference(gimli::DW_AT_type);
        if let Some(definition) = entry.reference(gimli::DW_AT_signature) {
            return Some(self.shape(definition, shapes, depth));
        }
        let scalar = |kind| Form::Scalar { kind, pointee_size: None };
        let form = match entry.tag() {
            tag if is_transparent(tag) => match entry.string(gimli::DW_AT_name) {
                Some(name) if name.ends_with("intptr_t") => scalar(WordKind::Unknown),
                _ => return Some(self.shape(inner?, shapes, depth)),
            },
            tag if is_pointer(tag) => {
                let pointee_size =
                    inner.and_then(|inner| self.size_of(inner)).filter(|size| *size > 0);
                Form::Scalar { kind: WordKind::Pointer, pointee_size }
            }
            gimli::DW_TAG_enumeration_type => scalar(WordKind::NotPointer),
            gimli::DW_TAG_base_type => {
                let encoding = gimli::DwAte(entry.number(gimli::DW_AT_encoding)? as u8);
                let is_integer = [gimli::DW_ATE_signed, gimli::DW_ATE_unsigned].contains(&encoding);
                scalar(if is_integer && size == Some(8) {
                    WordKind::Integer
                } else {
                    WordKind::NotPointer
                })
            }
            gimli::DW_TAG_array_type => {
                let counts =
                    Some(dimensions(&entry)).filter(|it| (1..DEPTH_LIMIT).contains(&it.len()))?;
                return counts.into_iter().rev().try_fold(
                    self.shape(inner?, shapes, depth),
                    |element, count| {
                        let stride = element.size.filter(|size| *size > 0)?;
                        // Older code writes a flexible array member as `[0]`.
                        let size = count
                            .and_then(|count| count.checked_mul(stride))
                            .filter(|size| *size > 0);
                        Some(Arc::new(Shape { size, form: Form::Array { stride, element } }))
                    },
                );
            }
            gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type => {
                Form::Struct(self.members(&entry, shapes, depth)?)
            }
            gimli::DW_TAG_union_type => Form::Union(self.members(&entry, shapes, depth)?),
            _ => return None,
        };
        Some(Arc::new(Shape { size, form }))
    }

    fn members(
        &self,
        record: &Entry,
        shapes: &mut Shapes,
        depth: usize,
    ) -> Option<Vec<(u64, Arc<Shape>)>> {
        if record.flag(gimli::DW_AT_declaration) {
            return None;
        }
        let mut members = Vec::new();
        for child in record.children().ok()? {
            match child.tag() {
                gimli::DW_TAG_variant_part => return None,
                gimli::DW_TAG_member | gimli::DW_TAG_inheritance
                    if !child.flag(gimli::DW_AT_declaration) => {}
                _ => continue,
            }
            let offset = match child.number(gimli::DW_AT_data_bit_offset) {
                Some(bits) => bits / 8,
                // A virtual base has a computed offset, and leaves the whole layout unknown.
                None if child.has(gimli::DW_AT_data_member_location) => {
                    child.number(gimli::DW_AT_data_member_location)?
                }
                None => 0,
            };
            let mut shape = self.shape(child.reference(gimli::DW_AT_type)?, shapes, depth);
            if child.has(gimli::DW_AT_bit_size) {
                let form = Form::Scalar { kind: WordKind::NotPointer, pointee_size: None };
                shape = Arc::new(Shape { size: shape.size, form });
            }
            // An empty base or member shares its offset with a real one.
            let is_empty = shape.size == Some(0)
                || matches!(&shape.form, Form::Struct(inner) if inner.is_empty());
            members.extend((!is_empty).then_some((offset, shape)));
        }
        members.sort_by_key(|member| member.0);
        Some(members)
    }
}
