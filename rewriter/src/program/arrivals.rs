//! What DWARF says of how a function is called, apart from its parameters' types.

use gimli::{AttributeValue, Operation, UnitOffset, X86_64};

use super::dwarf::{DEPTH_LIMIT, Die, Slice, Units};

/// The ABI's integer argument registers, in order.
const ARGUMENT_REGISTERS: [gimli::Register; 6] =
    [X86_64::RDI, X86_64::RSI, X86_64::RDX, X86_64::RCX, X86_64::R8, X86_64::R9];

/// Where a parameter is on entry.
#[derive(Clone, Copy)]
pub enum Arrival {
    /// In the integer argument register at this position, from 0.
    Register(u8),
    /// This far above the return address.
    Stack(u64),
}

impl<'a> Units<'a> {
    /// Whether the function names a calling convention other than the normal one.
    pub(super) fn declares_convention(&self, function: Die) -> bool {
        let first = self.entry(function).ok();
        std::iter::successors(first, |entry| self.entry(entry.origin()?).ok())
            .take(DEPTH_LIMIT)
            .filter_map(|entry| entry.number(gimli::DW_AT_calling_convention))
            .any(|convention| convention != u64::from(gimli::DW_CC_normal.0))
    }

    /// The places of those parameters of an out-of-line function that have a simple one.
    pub(super) fn arrivals(&self, function: Die) -> Vec<Arrival> {
        let Ok(entry) = self.entry(function) else { return Vec::new() };
        let Some(start) = entry.ranges().ok().and_then(|it| Some(it.first()?.start)) else {
            return Vec::new();
        };
        let base = self.first_operation(function, gimli::DW_AT_frame_base, start);
        let arrival = |die| match self.first_operation(die, gimli::DW_AT_location, start)? {
            Operation::Register { register } => {
                let position = ARGUMENT_REGISTERS.iter().position(|&it| it == register)?;
                Some(Arrival::Register(position as u8))
            }
            Operation::FrameOffset { offset } if base == Some(Operation::CallFrameCFA) => {
                Some(Arrival::Stack(offset.try_into().ok()?))
            }
            _ => None,
        };
        let children = entry.children().unwrap_or_default();
        let parameters = children.iter().filter(|it| it.tag() == gimli::DW_TAG_formal_parameter);
        parameters.filter_map(|parameter| arrival(parameter.die)).collect()
    }

    /// How the location in an attribute begins, at `address`.
    fn first_operation(
        &self,
        die: Die,
        name: gimli::DwAt,
        address: u64,
    ) -> Option<Operation<Slice<'a>>> {
        let home = &self.list[die.unit as usize];
        let value = home.unit.entry(UnitOffset(die.offset as usize)).ok()?.attr_value(name)?;
        let expression = match value {
            AttributeValue::Exprloc(expression) => expression,
            list => {
                let mut list = home.dwarf.attr_locations(&home.unit, list).ok()??;
                let first = list.next().ok()??;
                (first.range.begin == address).then_some(first.data)?
            }
        };
        expression.operations(home.unit.encoding()).next().ok()?
    }
}
