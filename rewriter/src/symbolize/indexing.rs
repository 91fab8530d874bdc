//! Prices a claim by how well an indexed access suits the cell's arrays, or its nameless content.

use std::ops::Range;

use super::facts::{Access, Index};
use super::weigh::{Claim, Cost};
use crate::input::program::TypeLayout;

impl Claim<'_> {
    /// The cost of an access at `address + index`.
    pub(super) fn indexing(&self, access: &Access, address: u64, index: &Index) -> Cost {
        let fit = |shift: i64| self.fit_at(access, address.wrapping_add_signed(shift), index);
        match index.lowest() {
            Some(lowest) => fit(lowest),
            // `table[i - 1]` starts at the table, and `(table + 8)[i - 8]` at its sum with the bias.
            None if index.bias != 0 && !index.is_negated => fit(0).min(fit(index.bias) + 1),
            None => fit(0),
        }
    }

    fn fit_at(&self, access: &Access, address: u64, index: &Index) -> Cost {
        let element = index.stride.max(access.size);
        let fit = |(array, stride): &(Range<u64>, u64)| {
            stride_fit(access, index, *stride) + start_fit(array, *stride, address, index)
        };
        let Some(layout) = self.layout(address) else {
            return match self.cell.variable {
                Some(_) => fit(&(self.cell.range.clone(), element)) + 1,
                None => self.nameless_fit(access, address, index),
            };
        };
        // `member[i - 1]` starts just before the member.
        let next = self.layout(address.saturating_add(element));
        let ahead = next.iter().flat_map(|it| &it.arrays).map(|it| fit(it) + 3);
        let is_scalar = layout.leaf.as_ref() == Some(&self.cell.range);
        let best = layout.arrays.iter().map(fit).chain(ahead).min();
        best.unwrap_or(if is_scalar { 14 } else { 9 }) + self.member_fit(access, address, &layout)
    }

    /// An access takes a whole scalar, wherever in the array its index puts it.
    fn member_fit(&self, access: &Access, address: u64, around: &TypeLayout) -> Cost {
        let Some((array, stride)) = around.arrays.first() else { return 0 };
        let offset = (address.wrapping_sub(array.start) as i64).rem_euclid(*stride as i64);
        let address = array.start.saturating_add(offset as u64);
        match self.layout(address).map(|it| it.leaf) {
            _ if access.size >= 16 || access.size == 0 => 0,
            Some(Some(leaf)) if leaf.start != address => 3,
            Some(Some(leaf)) if leaf.end - leaf.start == 8 && access.size < 4 => 4,
            Some(None) => 4,
            _ => 0,
        }
    }

    /// Nameless bytes are mostly strings and jump tables, and both show what they are.
    fn nameless_fit(&self, access: &Access, address: u64, index: &Index) -> Cost {
        let is_free = index.lowest().is_none() && !index.is_negated;
        let room = index.stride.max(access.size).saturating_mul(if is_free { 2 } else { 0 });
        // `text[i - 1]`
        let is_just_before = !index.is_negated
            && !index.is_mixed
            && (1..=2 * access.size).contains(&self.site.target.wrapping_sub(address));
        let address = if is_just_before { self.site.target } else { address };
        if !self.holds(address, if self.cell.is_padding { room.min(1) } else { room }) {
            return 10;
        }
        let (elf, program) = (self.input.elf, self.input.program);
        let bytes = elf.bytes_from(address).unwrap_or_default();
        let entry = match access.size {
            4 => bytes
                .first_chunk()
                .map(|it| address.wrapping_add_signed(i32::from_le_bytes(*it).into())),
            _ => None,
        };
        let label = entry.or(elf.word(address & !7)).and_then(|it| {
            program.body_at(it).filter(|body| body.entry != it).map(|body| body.entry)
        });
        let user = program.body_at(access.at).map(|body| body.entry);
        let is_text = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
        let start = bytes.iter().take(8);
        let is_string = start.clone().filter(|it| is_text(it)).count() >= 5
            && start.clone().all(|it| is_text(it) || *it == 0);
        let is_inside_one =
            || elf.bytes_from(address.wrapping_sub(1)).is_some_and(|it| is_text(&it[0]));
        match label {
            Some(_) if label == user && access.size >= 4 && address.is_multiple_of(4) => -6,
            Some(_) if label != user => 9,
            _ if is_string && access.size > 1 && index.stride > 1 => 8,
            _ if is_string && is_inside_one() => 5,
            _ if !address.is_multiple_of(access.size.clamp(1, 8)) && index.stride > 1 => 8,
            _ => 1,
        }
    }
}

fn stride_fit(access: &Access, index: &Index, stride: u64) -> Cost {
    let step = match index.stride {
        it if it == stride => 0,
        it if it >= 16 && it == access.size && it.is_multiple_of(stride) => 0,
        1 => 2,
        it if stride.is_multiple_of(it) || it.is_multiple_of(stride) => 3,
        _ => 8,
    };
    let is_vector = access.size >= 16;
    step + if access.size > stride && !is_vector { 3 } else { 0 }
}

/// How likely indexing is to start from `address`.
fn start_fit(array: &Range<u64>, stride: u64, address: u64, index: &Index) -> Cost {
    let is_single = array.end - array.start < index.stride.max(stride).saturating_mul(2);
    let around = array.start..=array.end.saturating_add(stride);
    // `i > n` names the element before the first.
    let is_checked = index.bound.is_some_and(|it| {
        let checked = address.wrapping_add_signed(it);
        it > 0 && [checked, checked.wrapping_add(stride)].iter().any(|it| around.contains(it))
    });
    match address.checked_sub(array.start) {
        _ if is_single => 7,
        _ if index.lowest().is_some() => 0,
        _ if index.is_mixed => Cost::from(!around.contains(&address)) * 6,
        _ if index.is_negated => descent(array, stride, address.wrapping_add_signed(index.bias)),
        None if is_checked => -3,
        None => 0,
        // An index is seldom negative, so indexing seldom starts late in the array.
        Some(offset) if offset < stride => 0,
        Some(_) if address.saturating_add(stride) >= array.end => 10,
        Some(offset) if offset / 2 < stride => 2,
        Some(_) => 4,
    }
}

/// What is subtracted from lies near an array's end.
fn descent(array: &Range<u64>, stride: u64, top: u64) -> Cost {
    match top.abs_diff(array.end) / stride {
        _ if top < array.start.saturating_add(stride) => 9,
        0 | 1 => 0,
        _ if top < array.end => 3,
        _ => 6,
    }
}
