//! Decides the data words. Each is a pointer that has escaped already, or a number.

use rayon::prelude::*;

use super::evidence::Follower;
use super::owners::Owners;
use super::sites::Site;
use super::{Decision, Doubt, Input, Tier};
use crate::input::program::WordKind;
use crate::ir::Interval;

pub fn decide(input: &Input) -> Vec<Decision> {
    let is_wanted =
        |it: &Site| input.storage.is_near(it.target) || input.overrides.contains_key(&it.at);
    let sites = Vec::from_iter(Site::words(input.ir).filter(is_wanted));
    sites
        .into_par_iter()
        .filter_map(|site| input.given(site).or_else(|| word(input, site)))
        .collect()
}

fn word(input: &Input, site: Site) -> Option<Decision> {
    let Input { ir, storage, .. } = input;
    // A slot holds a symbol's own address.
    if ir.elf.section_at(site.place).is_some_and(|it| it.name.starts_with(".got")) {
        let fate = storage.block_at(site.target).filter(|_| site.place.is_multiple_of(8));
        return Some(Decision::new(site, fate, Tier::Proved, None));
    }
    let holder = ir.program.variable_at(site.place);
    let kind = holder.map_or(WordKind::Unknown, |it| ir.program.word_kind(it, site.place));
    let may_be_number = site.may_be_number && kind != WordKind::Pointer && !input.kept.holds(&site);
    if may_be_number && (kind == WordKind::NotPointer || !site.place.is_multiple_of(8)) {
        return None;
    }
    let nameable = input.nameable_at(site.place);
    let owners = Owners { input, nameable: &nameable, site: &site };
    let candidates = owners.candidates(site.target);
    match owners.fates_of(&candidates) {
        super::owners::Fates::One(fate) if fate.is_none() || !may_be_number => {
            return Some(Decision::new(site, fate, Tier::Proved, None));
        }
        _ => {}
    }

    let range = Interval {
        is_address: ir.elf.is_position_independent,
        ..Interval::only(site.target as i64)
    };
    let evidence = Follower::from_word(input, site.place, range);
    // In an array of pointers, the one before is no more than a neighbour.
    let layout = holder.and_then(|it| ir.program.layout_at(it, site.place));
    let is_element = layout.is_some_and(|it| it.arrays.last().is_some_and(|it| it.1 == 8));
    let beside = (1..=2).map(|words| site.place.wrapping_sub(8 * words));
    let beside = beside.filter(|&it| !is_element && ir.program.variable_at(it) == holder);
    let value_at =
        |place| ir.elf.relocation_at(place).map(|it| it.addend as u64).or(ir.elf.word(place));
    let mut choice =
        owners.choose(&candidates, &evidence, &Vec::from_iter(beside.filter_map(value_at)));

    let is_whole = holder.is_some_and(|it| ir.program.variable(it).size() == 8);
    if let Some(doubt) = &mut choice.doubt {
        let are_alike = |it: [usize; 2]| {
            let strides =
                it.map(|it| owners.cell(it)).map(|it| input.strides_at(it, it.range.start));
            strides[0] == strides[1] && strides[0].as_ref().is_some_and(|it| !it.is_empty())
        };
        let pair = doubt.chosen.zip(doubt.rival).filter(|_| candidates.usual.len() == 2);
        doubt.is_even =
            is_whole && !evidence.is_used && pair.is_some_and(|it| are_alike(it.into()));
    }
    let fate = owners.fate(choice.cell);
    let (is_address, is_certain) =
        if may_be_number { owners.is_address(&evidence) } else { (true, true) };
    // A string of up to three letters, with the padding after it, looks like an address.
    let is_text = |it: &u8| *it == 0 || it.is_ascii_graphic();
    let is_literal = holder.is_none()
        && storage.cell_at(site.place).is_some_and(|it| !it.is_writable)
        && site.target.to_le_bytes().iter().all(is_text)
        && owners.natural().is_none_or(|it| owners.cell(it).range.start != site.target);
    let is_address = is_address && (is_certain || !is_literal);
    // Of its readings as an address, the one that a number differs from.
    let readings = [choice.cell, choice.doubt.and_then(|it| it.rival)];
    let moving = readings.into_iter().find(|&it| owners.fate(it).is_some()).flatten();
    let guess = |chosen, rival| {
        (!is_certain && moving.is_some()).then_some(Doubt { chosen, rival, is_even: false })
    };
    Some(match is_address {
        true => Decision::new(site, fate, Tier::Proved, choice.doubt.or(guess(choice.cell, None))),
        false => Decision::new(site, None, Tier::Proved, guess(None, moving)),
    })
}
