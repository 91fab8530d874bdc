//! What DWARF says of how a function is called, apart from its parameters' types.

use gimli::{AttributeValue, Operation, UnitOffset, X86_64};

use super::Program;
use super::dwarf::{DEPTH_LIMIT, Die, Slice, Units};
use super::types::is_pointer;
use crate::arch::{ARGUMENTS, Registers, from_dwarf};

/// Where a parameter, or a piece of one, is on entry.
#[derive(Clone, Copy)]
pub enum Arrival {
    /// In the integer argument register at this position, from 0.
    Register(u8),
    /// In the vector register with this number.
    Vector(u8),
    /// This far above the return address.
    Stack(u64),
    /// In the function's own frame, or another place that says nothing of the call.
    Elsewhere,
}

impl Program {
    /// If the optimiser took a pointer parameter from the body at `entry`, the registers in which
    /// the remaining ones arrive.
    pub fn registers_beside_lost_pointer(&self, entry: u64) -> Option<Registers> {
        let (units, id) = (self.debug.as_ref()?.units(), self.function_at(entry)?);
        let function = self.function(id);
        if !function.clones.contains(&entry) && !self.may_use_llvm_convention(id) {
            return None;
        }
        let further = function.details.further_bodies.iter().find(|it| it.0 == entry);
        let die = further.map(|it| it.1).or(function.details.entry)?;
        let is_address = |kind: Option<Die>| {
            kind.and_then(|it| units.underlying(it)).is_some_and(|it| is_pointer(it.tag()))
        };
        let arrivals = units.arrivals(die);
        let kept = arrivals.iter().filter(|(parameter, places)| {
            !places.is_empty() && units.describe(*parameter).is_ok_and(|it| is_address(it.kind))
        });
        let declared = units.parameters(die)?.list.into_iter().filter(|it| is_address(it.0));
        let register = |arrival: &Arrival| match *arrival {
            Arrival::Register(position) => Some(ARGUMENTS[usize::from(position)]),
            Arrival::Vector(number) => from_dwarf(X86_64::XMM0.0 + u16::from(number)),
            Arrival::Stack(_) | Arrival::Elsewhere => None,
        };
        // Unoptimised code keeps every parameter, in places that do not tell how it came.
        let places = || arrivals.iter().flat_map(|it| &it.1);
        let is_known = !places().any(|it| matches!(it, Arrival::Elsewhere));
        (is_known && kept.count() < declared.count())
            .then(|| places().filter_map(register).collect())
    }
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

    /// The parameters of an out-of-line function, each with the places of its pieces. A constant,
    /// or one that was optimised out, has none.
    pub(super) fn arrivals(&self, function: Die) -> Vec<(Die, Vec<Arrival>)> {
        let Ok(entry) = self.entry(function) else { return Vec::new() };
        let Some(start) = entry.ranges().ok().and_then(|it| Some(it.first()?.start)) else {
            return Vec::new();
        };
        let location = |die, name| self.location(die, name, start).unwrap_or_default();
        let counts_from_caller =
            location(function, gimli::DW_AT_frame_base) == [Operation::CallFrameCFA];
        let arrival = |piece: &[Operation<Slice>]| match *piece {
            [Operation::Register { register }] => {
                let position = ARGUMENTS.iter().position(|&it| Some(it) == from_dwarf(register.0));
                let vector = register.0.checked_sub(X86_64::XMM0.0).filter(|&number| number < 8);
                (position.map(|it| Arrival::Register(it as u8)))
                    .or(vector.map(|it| Arrival::Vector(it as u8)))
                    .or(Some(Arrival::Elsewhere))
            }
            [Operation::FrameOffset { offset: offset @ 0.. }, ..] if counts_from_caller => {
                Some(Arrival::Stack(offset as u64))
            }
            [Operation::FrameOffset { .. } | Operation::RegisterOffset { .. }, ..] => {
                Some(Arrival::Elsewhere)
            }
            _ => None,
        };
        let places = |die| {
            let operations = location(die, gimli::DW_AT_location);
            let pieces = operations.split(|it| matches!(it, Operation::Piece { .. }));
            (die, pieces.filter_map(arrival).collect())
        };
        let children = entry.children().unwrap_or_default();
        let parameters = children.iter().filter(|it| it.tag() == gimli::DW_TAG_formal_parameter);
        parameters.map(|parameter| places(parameter.die)).collect()
    }

    /// The location that an attribute gives for `address`, where the function starts.
    fn location(
        &self,
        die: Die,
        name: gimli::DwAt,
        address: u64,
    ) -> Option<Vec<Operation<Slice<'a>>>> {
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
        expression.operations(home.unit.encoding()).collect::<Result<_, _>>().ok()
    }
}
