//! A cursor that steps over a unit's entries without decoding them.
//!
//! Nearly all entries are of no interest, and most abbreviations give every entry the same size.
//! So each abbreviation is measured once, and its entries are then passed in one step.

use gimli::{Abbreviation, Attribute, AttributeSpecification, DwAt, DwTag, Reader, UnitOffset};

use super::dwarf::Slice;

/// Compilers number their abbreviations from 1. Higher codes are measured at every use.
const CODE_LIMIT: u64 = 1 << 14;

/// What an abbreviation says of its entries.
#[derive(Clone, Copy)]
pub struct Shape<'u> {
    /// Their kind.
    pub tag: DwTag,
    /// Whether children follow.
    pub has_children: bool,
    /// Whether they only declare.
    pub is_declaration: bool,
    attributes: &'u [AttributeSpecification],
    /// The size of the leading attributes that have a fixed one, and how many those are.
    fixed: (usize, usize),
    /// The position of the one attribute that can be read, and its offset if that is fixed.
    key: Option<(usize, Option<usize>)>,
}

/// A place in a unit.
pub struct Cursor<'u, 'a> {
    unit: &'u gimli::Unit<Slice<'a>>,
    rest: Slice<'a>,
    end: usize,
    key_of: fn(DwTag) -> DwAt,
    shapes: Vec<Option<Shape<'u>>>,
}

impl<'u, 'a> Cursor<'u, 'a> {
    /// Starts at the unit's own entry. `key_of` picks the attribute that [`Self::key`] reads.
    pub fn new(unit: &'u gimli::Unit<Slice<'a>>, key_of: fn(DwTag) -> DwAt) -> gimli::Result<Self> {
        let start = unit.header.root_offset();
        let rest = unit.header.range_from(start..)?;
        Ok(Self { unit, rest, end: start.0 + rest.len(), key_of, shapes: Vec::new() })
    }

    /// The offset of the next entry, unless the unit has ended.
    pub fn offset(&self) -> Option<u32> {
        (!self.rest.is_empty()).then_some((self.end - self.rest.len()) as u32)
    }

    /// Starts on the next entry. None ends a list of children.
    #[inline]
    pub fn shape(&mut self) -> gimli::Result<Option<Shape<'u>>> {
        let code = self.rest.read_uleb128()?;
        match self.shapes.get(code as usize) {
            _ if code == 0 => Ok(None),
            Some(Some(known)) => Ok(Some(*known)),
            _ => self.learn(code).map(Some),
        }
    }

    #[cold]
    fn learn(&mut self, code: u64) -> gimli::Result<Shape<'u>> {
        let abbreviation = self.unit.abbreviations.get(code);
        let shape = self.measure(abbreviation.ok_or(gimli::Error::InvalidAbbreviationCode(code))?);
        if code < CODE_LIMIT {
            self.shapes.resize(self.shapes.len().max(code as usize + 1), None);
            self.shapes[code as usize] = Some(shape);
        }
        Ok(shape)
    }

    fn measure(&self, abbreviation: &'u Abbreviation) -> Shape<'u> {
        let (tag, attributes) = (abbreviation.tag(), abbreviation.attributes());
        let sizes = || attributes.iter().map(|it| it.size(&self.unit.header));
        let position = |name| attributes.iter().position(|it| it.name() == name);
        Shape {
            tag,
            has_children: abbreviation.has_children(),
            is_declaration: position(gimli::DW_AT_declaration).is_some(),
            attributes,
            fixed: sizes()
                .map_while(|it| it)
                .fold((0, 0), |(sum, count), it| (sum + it, count + 1)),
            key: position((self.key_of)(tag)).map(|index| (index, sizes().take(index).sum())),
        }
    }

    fn raw(&self, rest: Slice<'a>) -> gimli::EntriesRaw<'u, Slice<'a>> {
        let offset = UnitOffset(self.end - rest.len());
        gimli::EntriesRaw::new(rest, self.unit.encoding(), &self.unit.abbreviations, offset)
    }

    /// The chosen attribute of the entry that has just been started on.
    #[inline]
    pub fn key(&self, shape: &Shape) -> gimli::Result<Option<Attribute<Slice<'a>>>> {
        let Some((index, offset)) = shape.key else { return Ok(None) };
        let mut rest = self.rest;
        rest.skip(offset.unwrap_or(shape.fixed.0))?;
        let mut raw = self.raw(rest);
        if offset.is_none() {
            raw.skip_attributes(&shape.attributes[shape.fixed.1..index])?;
        }
        raw.read_attribute(shape.attributes[index]).map(Some)
    }

    /// Moves past that entry's attributes.
    #[inline]
    pub fn pass(&mut self, shape: &Shape) -> gimli::Result<()> {
        let (size, count) = shape.fixed;
        self.rest.skip(size)?;
        if count < shape.attributes.len() {
            let mut raw = self.raw(self.rest);
            raw.skip_attributes(&shape.attributes[count..])?;
            self.jump(raw.next_offset());
        }
        Ok(())
    }

    /// Moves on to `offset`, and says whether that lies ahead and in the unit.
    pub fn jump(&mut self, offset: UnitOffset) -> bool {
        let distance = offset.0.checked_sub(self.end - self.rest.len());
        distance.is_some_and(|distance| self.rest.skip(distance).is_ok())
    }
}
