//! Takes GOT slots that stay writable into the link segment, which the runtime seals.
//!
//! A lazily bound `.got.plt` shares its page with `.data`, so it cannot be protected where it
//! is. The whole section is copied, and the instructions that read its slots follow. Code that
//! only uses `_GLOBAL_OFFSET_TABLE_` as a base for offsets does not follow, since those offsets
//! also lead to data that stays.

use anyhow::{Result, ensure};

use super::{Fixup, Layout, Move};
use crate::input::elf::consts::*;
use crate::input::elf::{Elf, Section};
use crate::ir::{Code, Usage};
use crate::warning::{Kind, Warning};

/// Whether a section holds GOT slots.
pub(super) fn is_got(section: &Section) -> bool {
    matches!(&*section.name, ".got" | ".got.plt" | ".igot" | ".igot.plt")
        && section.is_loaded()
        && section.has_bytes()
}

/// The indices of the GOT sections with slots that RELRO leaves writable.
pub(super) fn writable_sections(elf: &Elf) -> Vec<usize> {
    let relro = elf.relro();
    let is_writable = |section: &Section| {
        // The three words at DT_PLTGOT serve only lazy binding.
        let is_reserved = elf.dynamic_value(DT_PLTGOT) == Some(section.address);
        let slots = section.address + if is_reserved { 24 } else { 0 }..section.range().end;
        !slots.is_empty() && (slots.start < relro.start || slots.end > relro.end)
    };
    let sections = elf.sections.iter().enumerate();
    let writable = sections.filter(|(_, section)| is_got(section) && is_writable(section));
    writable.map(|(index, _)| index).collect()
}

/// Warns of code that still reads an imported address from its old, writable slot.
pub(super) fn check_left_behind(elf: &Elf, code: &Code, layout: &Layout) -> Option<Warning> {
    let by_offset = code.operands.iter().filter(|it| it.usage == Usage::GotOffset);
    let slots = by_offset.filter(|it| layout.got_at(it.target).is_some());
    let slot = slots
        .filter_map(|it| elf.relocation_at(it.target))
        .find(|slot| slot.kind == R_X86_64_GLOB_DAT && !elf.relro().contains(&slot.place))?;
    let message = format!(
        "large-model code reads GOT slots that stay writable, such as that of {:?}, so its calls \
         can be redirected; link with -z relro",
        elf.dynamic_symbols[slot.symbol as usize].name
    );
    Some(Warning::new(Kind::WritableGot, message))
}

/// The operands that must follow the moved sections.
pub(super) fn fixups(elf: &Elf, code: &Code, got: &[(usize, Move)]) -> Result<Vec<Fixup>> {
    let moved = |address| got.iter().map(|(_, to)| to).find(|to| to.from.contains(&address));
    let is_tls_argument = |slot| {
        let kind = elf.relocation_at(slot).map(|relocation| relocation.kind);
        matches!(kind, Some(R_X86_64_TLSDESC | R_X86_64_DTPMOD64))
    };
    let (mut fixups, mut followed) = (Vec::new(), Vec::new());
    for operand in &code.operands {
        let Some(section) = moved(operand.target) else { continue };
        let follows = match operand.usage {
            Usage::Access | Usage::BranchSlot => true,
            Usage::Materialise => is_tls_argument(operand.target),
            Usage::Indexed | Usage::Immediate | Usage::GotOffset => false,
        };
        if follows {
            fixups.push(Fixup::of_operand(operand, section.distance()));
            followed.push(operand.target);
        }
    }
    followed.sort_unstable();
    for slot in elf.relocations.iter().filter(|slot| slot.kind == R_X86_64_JUMP_SLOT) {
        let is_safe = match moved(slot.place) {
            Some(_) => followed.binary_search(&slot.place).is_ok(),
            None => elf.relro().contains(&slot.place),
        };
        ensure!(
            is_safe,
            "the GOT slot of {:?} at {:#x} stays writable and its PLT entry has an unknown form; \
             link with -z relro -z now",
            elf.dynamic_symbols[slot.symbol as usize].name,
            slot.place
        );
    }
    Ok(fixups)
}
