//! Points DWARF at the moved variables.
//!
//! An address appears in `.debug_addr`, which is a plain array, or after a `DW_OP_addr` in an
//! expression, which only parsing can find. Parsing everything is slow, so the bytes are first
//! searched for that opcode followed by a moved address. A match is only a candidate, and is
//! patched once the parse of its unit confirms it.

use std::borrow::Cow;

use anyhow::Result;
use gimli::constants as dw;
use gimli::{AttributeValue, EndianSlice, LittleEndian, Operation, RawLocListEntry};
use rayon::prelude::*;

use super::Layout;
use super::bytes::{Edit, u64_at};

type Slice<'a> = EndianSlice<'a, LittleEndian>;

/// Reads a section, given its name without `.debug_`. A missing one is empty.
pub(super) type Reader<'r, 'a> = dyn Fn(&str) -> Result<Cow<'a, [u8]>> + Sync + 'r;

/// The sections that hold expressions.
const EXPRESSIONS: [&str; 3] = ["info", "loc", "loclists"];

/// A section's name, its content, and the addresses in it that change.
pub(super) type Change<'a> = (&'static str, Cow<'a, [u8]>, Vec<Edit>);

/// Finds the changes to every section that can hold a variable's address.
pub(super) fn follow_blocks<'a>(layout: &Layout, read: &Reader<'_, 'a>) -> Result<Vec<Change<'a>>> {
    let search = |name: &'static str| {
        let bytes = read(name)?;
        let operands = memchr::memchr_iter(dw::DW_OP_addr.0, &bytes).map(|opcode| opcode + 1);
        let mut candidates = moved_addresses(layout, &bytes, operands);
        candidates.extend(moved_thread_locals(layout, &bytes));
        candidates.sort_unstable();
        Ok((name, bytes, candidates))
    };
    let mut changes: Vec<Change> =
        EXPRESSIONS.into_par_iter().map(search).collect::<Result<_>>()?;
    if changes.iter().any(|(_, _, candidates)| !candidates.is_empty()) {
        let abbreviations = read("abbrev")?;
        let parser = Parser::new(&abbreviations, [0, 1, 2].map(|index| &*changes[index].1));
        let confirmed = parser.confirm([0, 1, 2].map(|index| &*changes[index].2));
        for (index, (_, _, candidates)) in changes.iter_mut().enumerate() {
            candidates.retain(|&(offset, _)| confirmed.binary_search(&(index, offset)).is_ok());
        }
    }
    // Each unit's header there is a multiple of eight bytes long, and looks like no address.
    let table = read("addr")?;
    let edits = moved_addresses(layout, &table, (0..table.len()).step_by(8));
    changes.push(("addr", table, edits));
    Ok(changes)
}

/// Those of `offsets` at which a moved address is stored, each with the new address.
fn moved_addresses(
    layout: &Layout,
    bytes: &[u8],
    offsets: impl Iterator<Item = usize>,
) -> Vec<Edit> {
    let span = layout.vacated_span();
    let follow = |offset| {
        let address = u64_at(bytes, offset).filter(|address| span.contains(address))?;
        Some((offset, address.wrapping_add_signed(layout.block_at(address)?.distance())))
    };
    offsets.filter_map(follow).collect()
}

/// The same for what looks like an offset in a thread-local block that has grown.
fn moved_thread_locals(layout: &Layout, bytes: &[u8]) -> Vec<Edit> {
    let block = &layout.thread_locals;
    let follow = |opcode: usize| {
        let user = dw::DwOp(*bytes.get(opcode + 9)?);
        let is_offset = matches!(user, dw::DW_OP_form_tls_address | dw::DW_OP_GNU_push_tls_address);
        let offset = u64_at(bytes, opcode + 1).filter(|&it| is_offset && it < block.old_size)?;
        Some((opcode + 1, block.new_offset(offset)))
    };
    let searched = if block.size > 0 { bytes } else { &[] };
    memchr::memchr_iter(dw::DW_OP_const8u.0, searched).filter_map(follow).collect()
}

/// An operand of `DW_OP_addr` or `DW_OP_const8u`: an index into [`EXPRESSIONS`], and an offset in that section.
type Operand = (usize, usize);

struct Parser<'a> {
    sections: [&'a [u8]; 3],
    abbreviations: gimli::DebugAbbrev<Slice<'a>>,
    lists: gimli::LocationLists<Slice<'a>>,
}

impl<'a> Parser<'a> {
    fn new(abbreviations: &'a [u8], sections: [&'a [u8]; 3]) -> Self {
        let lists = gimli::LocationLists::new(
            gimli::DebugLoc::new(sections[1], LittleEndian),
            gimli::DebugLocLists::new(sections[2], LittleEndian),
        );
        Self {
            sections,
            abbreviations: gimli::DebugAbbrev::new(abbreviations, LittleEndian),
            lists,
        }
    }

    /// Parses enough units to settle every candidate, and returns their operands, sorted.
    fn confirm(&self, candidates: [&[Edit]; 3]) -> Vec<Operand> {
        let mut headers = gimli::DebugInfo::new(self.sections[0], LittleEndian).units();
        let has_candidate = |unit: &gimli::UnitHeader<Slice>| {
            let first = candidates[0].partition_point(|&(offset, _)| offset < unit.offset().0);
            candidates[0]
                .get(first)
                .is_some_and(|(at, _)| at - unit.offset().0 < unit.length_including_self())
        };
        let (likely, others): (Vec<_>, Vec<_>) =
            std::iter::from_fn(|| headers.next().ok()?).partition(has_candidate);
        let parse = |units: &[gimli::UnitHeader<Slice<'a>>]| {
            let operands = units.par_iter().flat_map_iter(|unit| {
                let mut found = Vec::new();
                // What cannot be parsed here, no debugger can read either.
                let _ = self.unit(unit, &candidates, &mut found);
                found
            });
            operands.collect::<Vec<_>>()
        };
        let mut found = parse(&likely);
        found.sort_unstable();
        // A location list does not say whose it is.
        let is_open = |index: usize| {
            candidates[index].iter().any(|&(at, _)| found.binary_search(&(index, at)).is_err())
        };
        if is_open(1) || is_open(2) {
            found.extend(parse(&others));
            found.sort_unstable();
        }
        found
    }

    fn unit(
        &self,
        unit: &gimli::UnitHeader<Slice<'a>>,
        candidates: &[&[Edit]; 3],
        found: &mut Vec<Operand>,
    ) -> gimli::Result<()> {
        let encoding = unit.encoding();
        let lists = if encoding.version < 5 { 1 } else { 2 };
        let abbreviations = unit.abbreviations(&self.abbreviations)?;
        let mut entries = unit.entries_raw(&abbreviations, None)?;
        let mut base = gimli::DebugLocListsBase(0);
        while !entries.is_empty() {
            let Some(abbreviation) = entries.read_abbreviation()? else { continue };
            for specification in abbreviation.attributes() {
                if !may_hold_expression(specification.form()) {
                    entries.skip_attributes(std::slice::from_ref(specification))?;
                    continue;
                }
                let list = match entries.read_attribute(*specification)?.value() {
                    AttributeValue::Exprloc(expression) => {
                        self.expression(expression, encoding, 0, found);
                        continue;
                    }
                    AttributeValue::DebugLocListsBase(value) => {
                        base = value;
                        continue;
                    }
                    _ if candidates[lists].is_empty() => continue,
                    AttributeValue::LocationListsRef(offset) => offset,
                    AttributeValue::DebugLocListsIndex(index) => {
                        self.lists.get_offset(encoding, base, index)?
                    }
                    _ => continue,
                };
                let mut list = self.lists.raw_locations(list, encoding)?;
                while let Ok(Some(entry)) = list.next() {
                    if let Some(expression) = expression_of(entry) {
                        self.expression(expression, encoding, lists, found);
                    }
                }
            }
        }
        Ok(())
    }

    fn expression(
        &self,
        expression: gimli::Expression<Slice<'a>>,
        encoding: gimli::Encoding,
        section: usize,
        found: &mut Vec<Operand>,
    ) {
        if expression.0.len() < 9 {
            return;
        }
        let start = expression.0.offset_from(Slice::new(self.sections[section], LittleEndian));
        let (mut operations, mut previous) = (expression.operations(encoding), 0);
        while let Ok(Some(operation)) = operations.next() {
            let end = operations.offset_from(&expression);
            let is_number =
                matches!(operation, Operation::Address { .. } | Operation::UnsignedConstant { .. });
            if is_number && end - previous == 9 {
                found.push((section, start + end - 8));
            }
            previous = end;
        }
    }
}

/// Before DWARF 4, expressions were blocks and list offsets were plain data.
fn may_hold_expression(form: dw::DwForm) -> bool {
    [
        dw::DW_FORM_exprloc,
        dw::DW_FORM_sec_offset,
        dw::DW_FORM_loclistx,
        dw::DW_FORM_block1,
        dw::DW_FORM_data4,
    ]
    .contains(&form)
}

fn expression_of(entry: RawLocListEntry<Slice>) -> Option<gimli::Expression<Slice>> {
    use RawLocListEntry::*;
    match entry {
        AddressOrOffsetPair { data, .. }
        | StartxEndx { data, .. }
        | StartxLength { data, .. }
        | OffsetPair { data, .. }
        | DefaultLocation { data }
        | StartEnd { data, .. }
        | StartLength { data, .. } => Some(data),
        BaseAddress { .. } | BaseAddressx { .. } => None,
    }
}
