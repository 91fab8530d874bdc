//! The operands and data words that may hold an address.

use std::ops::Range;
use std::sync::OnceLock;

use super::Form;
use crate::input::elf::consts::R_X86_64_RELATIVE;
use crate::ir::{Ir, Usage};

/// A field that may hold an address.
#[derive(Clone, Copy, Debug)]
pub struct Site {
    /// The instruction or data word.
    pub at: u64,
    /// The field.
    pub place: u64,
    /// The address that it denotes.
    pub target: u64,
    pub form: Form,
    /// For an operand, its position in [`crate::ir::Code::operands`].
    pub operand: Option<u32>,
    /// For an operand, how its instruction uses it.
    pub usage: Option<Usage>,
    /// Whether nothing in its form tells it from a plain number.
    pub may_be_number: bool,
}

impl Site {
    pub fn of_operand(ir: Ir, index: usize) -> Self {
        let operand = &ir.code.operands[index];
        Self {
            at: operand.site,
            place: operand.site + u64::from(operand.field_offset),
            target: operand.target,
            form: if operand.field_size == 8 { Form::Field64 } else { Form::Field32 },
            operand: Some(index as u32),
            usage: Some(operand.usage),
            may_be_number: matches!(operand.usage, Usage::Immediate | Usage::Indexed),
        }
    }

    /// Every data word that has a relative relocation, or looks like an address without one.
    pub fn words<'a>(ir: Ir<'a>) -> impl Iterator<Item = Self> + 'a {
        let word = |place, target, form| Self {
            at: place,
            place,
            target,
            form,
            operand: None,
            usage: None,
            may_be_number: form == Form::Field64,
        };
        let relative = ir.elf.relocations.iter().filter(|it| it.kind == R_X86_64_RELATIVE);
        let fixed = ir.code.fixed_words(ir.elf).iter();
        let fixed = fixed.filter(move |it| ir.elf.relocation_at(it.0).is_none());
        (relative.map(move |it| word(it.place, it.addend as u64, Form::Relocation)))
            .chain(fixed.map(move |&(place, value)| word(place, value, Form::Field64)))
    }

    /// Whether the instruction reads or writes exactly at the target, which settles the owner.
    pub fn is_direct(&self) -> bool {
        matches!(self.usage, Some(Usage::Access | Usage::BranchSlot))
    }
}

/// Every site by its target, sorted on first use.
#[derive(Default)]
pub struct Targets(OnceLock<Vec<(u64, u64, bool)>>);

impl Targets {
    /// The sites whose targets lie in `range`: target, instruction or word, and whether it is direct.
    pub fn within(&self, ir: Ir, range: Range<u64>) -> &[(u64, u64, bool)] {
        let all = self.0.get_or_init(|| {
            let operands = (0..ir.code.operands.len()).map(|index| Site::of_operand(ir, index));
            let sites = operands.chain(Site::words(ir).filter(|it| it.place % 8 == 0));
            let mut all = Vec::from_iter(sites.map(|it| (it.target, it.at, it.is_direct())));
            all.sort_unstable();
            all
        });
        let rest = &all[all.partition_point(|it| it.0 < range.start)..];
        &rest[..rest.partition_point(|it| it.0 < range.end)]
    }
}
