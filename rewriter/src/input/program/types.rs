//! The sizes and names of DWARF types.

use super::dwarf::{DEPTH_LIMIT, Die, Entry, Units};
use super::{Program, VariableId};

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

    /// A variable's type, as C would write it.
    pub fn type_name(&self, id: VariableId) -> Option<String> {
        let units = self.debug.as_ref()?.units();
        Some(units.type_name(Some(self.variable(id).details.kind?)))
    }
}

/// An array's element counts, from the outside in.
pub fn dimensions(array: &Entry) -> Vec<Option<u64>> {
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

/// Whether this kind of type only renames or qualifies another.
pub fn is_transparent(tag: gimli::DwTag) -> bool {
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
