//! Prices the claim that a value in a fixed-address file is a number and no address at all.

use super::Input;
use super::facts::{Exit, Facts};
use super::sites::{Kind, Site};
use super::weigh::{Cost, IMPOSSIBLE};
use crate::input::program::WordKind;
use crate::ir::Usage;

/// What it costs that an arbitrary number should happen to look like an address.
const COINCIDENCE: Cost = 11;

/// The cost of the claim, if the site can hold a number. It is negative when the uses show one,
/// since that counts against every variable alike.
pub fn cost(input: &Input, site: &Site, facts: &Facts) -> Option<Cost> {
    let is_dereferenced = facts.accesses.iter().any(|it| !it.value.is_remote);
    let usage = match site.kind {
        Kind::Pointer => return None,
        Kind::Word(WordKind::Integer) => -9,
        Kind::Word(_) => word(input, site),
        Kind::Operand(Usage::Immediate | Usage::Indexed) => {
            let is_index = facts.accesses.iter().all(|it| it.value.is_indexed());
            let only_escapes = facts.escapes.iter().any(|it| it.exit != Exit::Return);
            match facts.arithmetic {
                _ if facts.is_plainly_arithmetic && !is_dereferenced => -IMPOSSIBLE,
                // An offset this large, into a structure on the heap, is rare but real.
                _ if is_dereferenced && is_index => 9,
                _ if is_dereferenced => 12,
                0 => 0,
                _ if only_escapes || !facts.meetings.is_empty() => -3,
                _ => -9,
            }
        }
        Kind::Operand(_) => return None,
    };
    Some(COINCIDENCE + usage - roundness(site.target))
}

/// How much likelier than its neighbours a number is to be written in a program.
fn roundness(value: u64) -> Cost {
    let binary = |number: u64| {
        let digits = number >> number.trailing_zeros().min(63);
        let is_mask = digits.wrapping_add(1).is_power_of_two();
        match (number.count_ones(), u64::BITS - digits.leading_zeros()) {
            (_, ..=3) => 14,
            _ if is_mask => 12,
            (2, _) => 9,
            (_, length) => 13 - length.min(13) as Cost,
        }
    };
    let decimal = |number: u64| {
        let zeros = (1..8).take_while(|&power| number.is_multiple_of(10u64.pow(power))).count();
        3 * zeros as Cost - 6
    };
    let nearby = [value, value.wrapping_add(1), value.wrapping_sub(1)];
    let roundest = nearby.map(|it| binary(it).max(decimal(it))).into_iter().max().unwrap_or(0);
    let is_word = value.to_le_bytes().iter().all(|it| it.is_ascii_alphabetic() || *it == 0);
    let is_word = is_word && value as u8 != 0 && (value >> 8) as u8 != 0;
    roundest.clamp(if is_word { 4 } else { 0 }, 14)
}

/// Evidence from the bytes around a word that has no type.
fn word(input: &Input, site: &Site) -> Cost {
    let elf = input.elf;
    let is_text = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    let length = 8 - site.target.leading_zeros() as usize / 8;
    let bytes = site.target.to_le_bytes();
    let is_pointer = |place: u64| {
        elf.word(place).is_some_and(|it| {
            elf.load_at(it).is_some() && !it.to_le_bytes()[..length].iter().all(is_text)
        })
    };
    let before = elf.bytes(site.place.saturating_sub(4)..site.place).unwrap_or_default();
    let is_typed = input.program.variable_at(site.place).is_some();
    // The last three characters of a string, and the zeros that align the next one.
    if !is_typed && bytes[..length].iter().all(is_text) && before.iter().all(is_text) {
        return -IMPOSSIBLE;
    }
    if is_pointer(site.place.wrapping_sub(8)) || is_pointer(site.place + 8) {
        return 3;
    }
    if is_typed { 0 } else { -4 }
}
