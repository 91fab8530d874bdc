//! Finds references that the decoder may have missed, where code and data are mixed.
//!
//! No decoder can always tell the two apart. But bytes that read as an instruction whose operand
//! counts from itself to a variable that moves are hardly ever chance, wherever they start.

use super::sites::Site;
use super::{Decision, Doubt, Form, Input, Reference, Tier};
use crate::arch::{LONGEST_INSTRUCTION, relative_fields};

/// `tables` are the entries of relative tables, which are known to be data.
pub fn decide(input: &Input, tables: &[Reference]) -> Vec<Decision> {
    let Input { ir, storage, .. } = input;
    let is_known = |place: u64| {
        let nearby = ir.code.operands_in(&(place.saturating_sub(LONGEST_INSTRUCTION)..place));
        nearby.iter().any(|it| it.site + u64::from(it.field_offset) == place)
            || tables.iter().any(|it| it.place == place)
    };
    let mut fields = Vec::new();
    for range in &ir.code.mixed {
        let all = relative_fields(ir.elf.bytes(range.clone()).unwrap_or_default(), range.start);
        fields.extend(all.filter(|it| storage.block_at(it.1).is_some() && !is_known(it.0)));
    }
    fields.sort_unstable();
    fields.dedup_by_key(|it| it.0);
    let decide = |(place, target)| {
        let (form, operand, usage) = (Form::Field32, None, None);
        let site = Site { at: place, place, target, form, operand, usage, may_be_number: false };
        let doubt = Doubt { chosen: Some(storage.position(target)), rival: None, is_even: false };
        let guess = || Decision::new(site, storage.block_at(target), Tier::Assumed, Some(doubt));
        input.given(site).unwrap_or_else(guess)
    };
    fields.into_iter().map(decide).collect()
}
