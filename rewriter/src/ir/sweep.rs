//! Decodes every part once, keeping only branches and operands that may be addresses.

use std::ops::Range;

use object::elf::DT_PLTGOT;
use rayon::prelude::*;

use super::{AddressOperand, Branch, Usage, decode};
use crate::arch::{Decoded, Field, FieldKind, Lifter, Operation, decode_fields};
use crate::input::elf::Elf;

const PARTS_PER_TASK: usize = 256;

/// Numbers closer to zero than this are taken for offsets and sizes. Linux maps nothing there.
const SMALL: u64 = 1 << 16;

/// The psABI's small code model lets a compiler add less than this to a symbol's address.
const OFFSET_LIMIT: u64 = 16 << 20;

/// What decoding some parts has found, in address order.
#[derive(Default)]
pub(super) struct Sweep {
    pub branches: Vec<Branch>,
    pub operands: Vec<AddressOperand>,
    /// The starts of the parts that cannot be all code: some bytes do not decode, or a jump leads
    /// into the middle of what was taken for an instruction.
    pub suspects: Vec<u64>,
}

/// The addresses from the input's first byte to its last, and one more.
pub(super) fn image(elf: &Elf) -> Range<u64> {
    let low = elf.loads().map(|it| it.address).min().unwrap_or(0);
    low..elf.loads().map(|it| it.range().end.saturating_add(1)).max().unwrap_or(0)
}

/// What `@GOTOFF` counts from.
pub(super) fn got_base(elf: &Elf) -> Option<u64> {
    let section = || elf.section(".got.plt").or(elf.section(".got")).map(|it| it.address);
    elf.dynamic_value(DT_PLTGOT.0).or_else(section)
}

pub(super) fn sweep(elf: &Elf, parts: &[Range<u64>]) -> Sweep {
    let reader = Reader { elf, image: image(elf), got: got_base(elf) };
    let sweep_all = |parts: &[Range<u64>]| {
        let mut sweep = Sweep::default();
        parts.iter().for_each(|part| reader.part(part, &mut sweep));
        sweep
    };
    let sweeps: Vec<_> = parts.par_chunks(PARTS_PER_TASK).map(sweep_all).collect();
    sweeps.into_iter().fold(Sweep::default(), |mut all, mut next| {
        all.branches.append(&mut next.branches);
        all.operands.append(&mut next.operands);
        all.suspects.append(&mut next.suspects);
        all
    })
}

struct Reader<'a> {
    elf: &'a Elf<'a>,
    image: Range<u64>,
    got: Option<u64>,
}

impl Reader<'_> {
    fn part(&self, part: &Range<u64>, sweep: &mut Sweep) {
        let bytes = self.elf.bytes(part.clone()).unwrap_or_default();
        let (mut is_start, mut labels) = (vec![false; bytes.len()], Vec::new());
        let (mut is_suspect, first) = (false, sweep.operands.len());
        let is_wanted =
            |value, kind| self.is_absolute(value, kind) || kind == FieldKind::LinkedTerm;
        decode_fields(bytes, part.start, is_wanted, |it, fields| {
            let site = it.ip();
            is_start[(site - part.start) as usize] = true;
            is_suspect |= it.is_invalid();
            sweep
                .operands
                .extend(fields.into_iter().flatten().filter_map(|it| self.operand(site, it)));
            match it.direct_target() {
                Some(target) if it.is_call() || !part.contains(&target) => {
                    let (length, is_call, is_short) =
                        (it.len() as u8, it.is_call(), it.is_short_branch());
                    sweep.branches.push(Branch { site, target, length, is_call, is_short });
                }
                label => labels.extend(label),
            }
        });
        if is_suspect || labels.iter().any(|label| !is_start[(label - part.start) as usize]) {
            sweep.suspects.push(part.start);
        }
        if sweep.operands[first..].iter().any(|it| it.usage == Usage::GotOffset) {
            let own = sweep.operands.split_off(first);
            sweep.operands.extend(self.without_distances_to_got(own, part));
        }
    }

    /// Whether a number that the linker filled in may be an address. A compiler folds offsets into
    /// one that is indexed, or is copied or added to be, and so can push it far outside the image.
    fn is_absolute(&self, value: u64, kind: FieldKind) -> bool {
        let is_folded = || {
            (value as i64).unsigned_abs() >= SMALL
                && (i64::from(i32::MIN)..self.image.end.saturating_add(OFFSET_LIMIT) as i64)
                    .contains(&(value as i64))
        };
        !self.elf.is_position_independent
            && match kind {
                FieldKind::Table => true,
                FieldKind::Offset | FieldKind::Term => is_folded(),
                _ => is_folded() && value >= self.image.start / 2 && value as i64 > 0,
            }
    }

    fn operand(&self, site: u64, field: Field) -> Option<AddressOperand> {
        let (target, usage) = match field.kind {
            FieldKind::Access => (field.value, Usage::Access),
            FieldKind::BranchSlot => (field.value, Usage::BranchSlot),
            FieldKind::Materialise => (field.value, Usage::Materialise),
            FieldKind::Offset | FieldKind::Table => (field.value, Usage::Indexed),
            kind if self.is_absolute(field.value, kind) => (field.value, Usage::Immediate),
            _ => (self.got?.wrapping_add(field.value), Usage::GotOffset),
        };
        Some(AddressOperand {
            site,
            target,
            field_offset: field.offset,
            field_size: field.size,
            usage,
        })
    }

    /// Large-model code finds the GOT by adding a constant to an address of its own.
    fn without_distances_to_got(
        &self,
        mut own: Vec<AddressOperand>,
        part: &Range<u64>,
    ) -> Vec<AddressOperand> {
        let got = self.got.unwrap_or(0);
        let anchors =
            own.iter().filter(|it| it.usage == Usage::Materialise && part.contains(&it.target));
        let mut sites = Vec::new();
        for anchor in anchors {
            let target = got.wrapping_add(got).wrapping_sub(anchor.target);
            let equal = own.iter().filter(|it| it.usage == Usage::GotOffset && it.target == target);
            // A variable may lie as far above the GOT as the function lies below it.
            let (added, others): (Vec<_>, Vec<_>) =
                equal.map(|it| it.site).partition(|&it| self.are_added([anchor.site, it], part));
            sites.extend(if added.is_empty() { others } else { added });
        }
        own.retain(|it| !sites.contains(&it.site));
        own
    }

    /// Whether the registers that the instructions at `sites` set are next changed by adding them.
    fn are_added(&self, sites: [u64; 2], part: &Range<u64>) -> bool {
        let mut lifter = Lifter::default();
        let mut set = |site| Some(lifter.lift(&decode(self.elf, site..part.end).next()?).writes);
        let [Some(first), Some(second)] = sites.map(&mut set) else { return false };
        let later = decode(self.elf, sites[0].max(sites[1])..part.end).skip(1);
        let change = later.map(|it| lifter.lift(&it)).find(|it| it.writes.overlaps(first | second));
        change.is_some_and(|it| it.operation == Operation::Add && it.reads == first | second)
    }
}
