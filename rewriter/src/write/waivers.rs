//! Records what looks like a fault in the output but was seen and left on purpose.
//!
//! An address inside vacated bytes may be the end of the array before them, or a plain number,
//! and the input's code may hold the bytes of `WRPKRU` by chance. The verifier finds all of these
//! on its own, and accepts only the ones listed here.

use anyhow::{Context, Result};

use super::bytes::push;
use super::layout::Fixup;
use super::{Additions, Layout};
use crate::input::elf::Elf;
use crate::input::elf::consts::*;
use crate::ir::{Code, Usage};
use crate::symbolize::{Form, Probe};

/// An instruction or data word and the vacated address that it holds; for a stray sequence,
/// its own address twice.
pub(super) type Waiver = (u64, u64);

/// The values that will lie in vacated bytes once the layout's fixups, which are sorted, apply.
pub(super) fn references(elf: &Elf, code: &Code, layout: &Layout) -> Vec<Waiver> {
    let span = layout.vacated_span();
    if span.is_empty() {
        return Vec::new();
    }
    let distance_at = |field: u64| {
        let rest = &layout.fixups[layout.fixups.partition_point(|it| it.place < field)..];
        let here = rest.iter().take_while(|it| it.place == field);
        here.filter(|it| it.form != Form::Origin32).map(|it| it.distance).sum::<i64>()
    };
    let mut waivers = Vec::new();
    let mut consider = |site: u64, field: u64, target: u64| {
        let target = target.wrapping_add_signed(distance_at(field));
        if span.contains(&target) && layout.block_at(target).is_some() {
            waivers
                .push((layout.block_at(site).map_or(site, |_| layout.new_address(site)), target));
        }
    };
    for operand in &code.operands {
        // Only an indexed operand lies so far from its variable that following it leads here.
        let is_candidate = match operand.usage {
            Usage::Access | Usage::BranchSlot | Usage::GotOffset => false,
            Usage::Indexed => true,
            Usage::Materialise | Usage::Immediate => is_near(&span, operand.target),
        };
        if is_candidate {
            consider(operand.site, Fixup::of_operand(operand, 0).place, operand.target);
        }
    }
    for entry in elf.relocations.iter().filter(|entry| entry.kind == R_X86_64_RELATIVE) {
        if is_near(&span, entry.addend as u64) {
            consider(entry.place, entry.place, entry.addend as u64);
        }
    }
    for section in elf.sections.iter().filter(|_| !elf.is_position_independent) {
        if section.kind != SHT_PROGBITS || section.flags & (SHF_ALLOC | SHF_EXECINSTR) != SHF_ALLOC
        {
            continue;
        }
        let start = section.address.next_multiple_of(8);
        let words = elf.bytes(start..section.range().end).unwrap_or_default().as_chunks().0;
        for (place, word) in (start..).step_by(8).zip(words) {
            if is_near(&span, u64::from_le_bytes(*word)) {
                consider(place, place, u64::from_le_bytes(*word));
            }
        }
    }
    waivers
}

/// The same for the copies that the gates make of a probed access, one for each of its blocks.
pub(super) fn probed(code: &Code, probes: &[Probe], layout: &Layout) -> Vec<Waiver> {
    let mut waivers = Vec::new();
    for Probe { site, blocks } in probes {
        for operand in code.operands_in(&(*site..site + 1)) {
            let distances = blocks.iter().map(|&block| layout.blocks[block].distance());
            let targets = distances.map(|distance| operand.target.wrapping_add_signed(distance));
            let vacated = targets.filter(|&target| layout.block_at(target).is_some());
            waivers.extend(vacated.map(|target| (*site, target)));
        }
    }
    waivers
}

fn is_near(span: &std::ops::Range<u64>, target: u64) -> bool {
    const BIAS_LIMIT: u64 = 1 << 20;
    (span.start.saturating_sub(BIAS_LIMIT)..span.end).contains(&target)
}

/// The `WRPKRU` and `XRSTOR` sequences in the executable pages of `file` and in the gates' code.
///
/// A gate's own, which a comparison follows, are left out.
pub(super) fn sequences(
    elf: &Elf,
    file: &[u8],
    layout: &Layout,
    additions: &Additions,
) -> Vec<Waiver> {
    let pages = elf.loads().filter(|load| load.flags & PF_X != 0).map(|load| {
        let end = (load.offset + load.file_size).next_multiple_of(PAGE).min(file.len() as u64);
        let bytes = file.get((load.offset / PAGE * PAGE) as usize..end as usize);
        (load.address / PAGE * PAGE, bytes.unwrap_or_default())
    });
    let mut waivers = Vec::new();
    for (address, bytes) in pages.chain([(layout.text, &additions.text[..])]) {
        let is_restore = |at: &usize| {
            bytes.get(at + 2).is_some_and(|operand| operand >> 3 & 7 == 5 && operand >> 6 != 3)
        };
        let is_checked =
            |at: &usize| address == layout.text && bytes.get(at + 3..at + 5) == Some(&[0x3b, 0x05]);
        let writes = memchr::memmem::find_iter(bytes, b"\x0f\x01\xef").filter(|at| !is_checked(at));
        let restores = memchr::memmem::find_iter(bytes, b"\x0f\xae").filter(is_restore);
        let sites = writes.chain(restores).map(|at| address + at as u64);
        waivers.extend(sites.map(|site| (site, site)));
    }
    waivers
}

/// The content of `.polytope.waivers` at `address`: sorted pairs of 32-bit distances from there.
pub(super) fn encode(mut waivers: Vec<Waiver>, address: u64) -> Result<Vec<u8>> {
    waivers.sort_unstable();
    waivers.dedup();
    let distance = |to: u64| {
        i32::try_from(to.wrapping_sub(address) as i64)
            .context("the output spans more than 2 GiB; allocate its largest arrays at run time")
    };
    let mut bytes = Vec::with_capacity(8 * waivers.len());
    for (site, target) in waivers {
        push!(bytes, distance(site)?, distance(target)?);
    }
    Ok(bytes)
}
