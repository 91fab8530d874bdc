//! Over-approximates where indirect jumps and calls can lead.
//!
//! No dispatch sequence is matched, since every compiler has its own. Instead, whatever a
//! function points at is read as a table for as long as its entries make sense as code addresses.
//! The true table is a prefix of that run, so nothing is missed and little is added.

use std::ops::Range;

use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind};
use object::elf::{DT_FINI, DT_INIT, R_X86_64_IRELATIVE, R_X86_64_RELATIVE, RelocationType};

use super::{AddressOperand, Code, Usage, falls_through};
use crate::input::elf::Elf;

impl Code {
    /// Where control can arrive in the function made of `ranges` other than by falling through,
    /// by a direct branch or by unwinding. Sorted; every address starts an instruction.
    pub fn indirect_targets(&self, elf: &Elf, ranges: &[Range<u64>]) -> Vec<u64> {
        let mut body: Vec<_> =
            ranges.iter().flat_map(|range| self.instructions(elf, range.clone())).collect();
        body.sort_by_key(Instruction::ip);
        let operands = || ranges.iter().flat_map(|range| self.operands_in(range));
        let taken = || operands().filter(|it| takes_address(it)).map(|operand| operand.target);
        let is_boundary = |at: u64| body.binary_search_by_key(&at, Instruction::ip).is_ok();
        let is_inside = |at: u64| ranges.iter().any(|range| range.contains(&at));

        let labels: Vec<u64> = taken().filter(|&target| is_boundary(target)).collect();
        let mut targets = labels.clone();
        let stored = self.stored_pointers(elf);
        for range in ranges {
            let rest = &stored[stored.partition_point(|&it| it < range.start)..];
            targets.extend(rest.iter().take_while(|&&it| it < range.end));
        }

        let mut tables: Vec<u64> = taken().filter(|&target| !is_boundary(target)).collect();
        tables.sort_unstable();
        tables.dedup();
        if body.iter().any(may_dispatch) {
            // An impossible case may point just past the function, or into a part not given.
            let text = self.text();
            let is_case = |&at: &u64| is_boundary(at) || !is_inside(at) && text.contains(&at);
            for &table in &tables {
                for width in [4, 8] {
                    let cases = entries(elf, table, width).map(|it| table.wrapping_add(it));
                    targets.extend(cases.take_while(|at| *at != table && is_case(at)));
                }
            }
        }
        if !labels.is_empty() && jumps_to_a_sum(&body) {
            // `goto *(&&base + offsets[i])`: the offsets may have any width, or be immediates.
            let moves = || body.iter().filter(|it| it.mnemonic() == Mnemonic::Mov);
            for &label in &labels {
                let sum = move |offset: u64| label.wrapping_add(offset);
                for (&table, width) in tables.iter().flat_map(|it| [1, 2, 4, 8].map(|w| (it, w))) {
                    let sums = entries(elf, table, width).map(sum);
                    targets.extend(sums.take(body.len() * 16).take_while(|&it| is_boundary(it)));
                }
                targets.extend(moves().filter_map(|it| it.try_immediate(1).ok()).map(sum));
            }
            targets.extend(orphans(&body));
        }
        targets.retain(|&target| is_boundary(target));
        targets.sort_unstable();
        targets.dedup();
        targets
    }

    /// The code addresses that may exist as pointers at run time, sorted.
    pub fn address_taken(&self, elf: &Elf) -> Vec<u64> {
        self.address_taken.get_or_init(|| self.find_address_taken(elf)).clone()
    }

    fn find_address_taken(&self, elf: &Elf) -> Vec<u64> {
        let mut taken = self.stored_pointers(elf).to_vec();
        taken.push(elf.entry);
        taken.extend(&self.frames.personalities);
        taken.extend(elf.dynamic_symbols.iter().map(|symbol| symbol.address));
        let hooks = [DT_INIT.0, DT_FINI.0];
        taken.extend(elf.dynamic.iter().filter(|(tag, _)| hooks.contains(tag)).map(|it| it.1));

        let text = self.text();
        for operand in self.operands.iter().filter(|it| takes_address(it)) {
            let table = operand.target;
            if text.contains(&table) && self.part_index(table).is_some() {
                taken.push(table);
            } else if table % 4 == 0 {
                // Entries count from the table or from themselves. A switch may lead straight to
                // another function, so the run goes on over the user's own labels.
                for step in [0, 4] {
                    let is_label = |at| self.part_index(at) == self.part_index(operand.site);
                    let run = (entries(elf, table, 4).zip(0..))
                        .map(|(entry, index)| table.wrapping_add(entry).wrapping_add(step * index))
                        .take_while(|&at| text.contains(&at) && (self.starts(at) || is_label(at)));
                    taken.extend(run.filter(|&at| self.starts(at)));
                }
            }
        }
        taken.sort_unstable();
        taken.dedup();
        taken.retain(|&address| self.part_index(address).is_some());
        taken
    }

    fn starts(&self, address: u64) -> bool {
        self.parts.binary_search_by_key(&address, |part| part.start).is_ok()
    }

    /// From the first part to one past the end of the last.
    fn text(&self) -> Range<u64> {
        let ends = self.parts.first().zip(self.parts.last());
        ends.map_or(0..0, |(first, last)| first.start..last.end.saturating_add(1))
    }

    fn stored_pointers(&self, elf: &Elf) -> &[u64] {
        self.stored_pointers.get_or_init(|| {
            let text = self.text();
            let relocated = elf.relocations.iter().filter_map(|relocation| {
                let base = match RelocationType(relocation.kind) {
                    R_X86_64_RELATIVE | R_X86_64_IRELATIVE => 0,
                    _ => elf.dynamic_symbols.get(relocation.symbol as usize)?.address,
                };
                Some(base.wrapping_add_signed(relocation.addend))
            });
            let mut pointers: Vec<u64> = relocated.filter(|it| text.contains(it)).collect();
            // Packed structures misalign pointers to functions, but not to labels.
            let words = self.fixed_words(elf).iter().filter(|&&(place, value)| {
                text.contains(&value) && (place % 8 == 0 || self.starts(value))
            });
            pointers.extend(words.map(|word| word.1));
            pointers.sort_unstable();
            pointers.dedup();
            pointers
        })
    }
}

fn takes_address(operand: &AddressOperand) -> bool {
    !matches!(operand.usage, Usage::Access | Usage::BranchSlot)
}

/// The signed numbers of `width` bytes from `table` on.
fn entries<'a>(elf: &Elf<'a>, table: u64, width: usize) -> impl Iterator<Item = u64> + use<'a> {
    elf.bytes_from(table).unwrap_or_default().chunks_exact(width).map(move |entry| {
        let mut word = [0; 8];
        word[8 - width..].copy_from_slice(entry);
        (i64::from_le_bytes(word) >> (64 - 8 * width)) as u64
    })
}

fn may_dispatch(instruction: &Instruction) -> bool {
    instruction.flow_control() == FlowControl::IndirectBranch
        && !instruction.is_ip_rel_memory_operand()
}

/// Whether some indirect jump closely follows an addition.
fn jumps_to_a_sum(body: &[Instruction]) -> bool {
    const LOOK_BACK: usize = 12;
    let adds = |it: &Instruction| match it.mnemonic() {
        Mnemonic::Add => it.op0_kind() == OpKind::Register,
        Mnemonic::Lea => !it.is_ip_rel_memory_operand(),
        _ => false,
    };
    (0..body.len()).any(|at| {
        may_dispatch(&body[at]) && body[at.saturating_sub(LOOK_BACK)..at].iter().any(adds)
    })
}

/// The instructions, padding apart, that nothing falls into.
fn orphans(body: &[Instruction]) -> Vec<u64> {
    let real: Vec<_> = body.iter().filter(|it| it.mnemonic() != Mnemonic::Nop).collect();
    real.windows(2).filter(|pair| !falls_through(pair[0])).map(|pair| pair[1].ip()).collect()
}
