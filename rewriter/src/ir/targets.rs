//! Over-approximates where indirect jumps and calls can lead.
//!
//! No dispatch sequence is matched, since every compiler has its own. Instead, whatever a
//! function points at is read as a table for as long as its entries make sense as code addresses.
//! The true table is a prefix of that run, so nothing is missed and little is added.

use std::ops::Range;

use object::elf::{DT_FINI, DT_INIT, R_X86_64_IRELATIVE, R_X86_64_RELATIVE, RelocationType};

use super::{AddressOperand, Code, Usage};
use crate::arch::{Decoded, Flow, Instruction, Lifter, Operand, Operation, Target};
use crate::input::elf::Elf;

/// Where the indirect jumps of one function can lead.
#[derive(Default)]
pub(super) struct JumpTables {
    /// Each table's address and the cases that it may list, sorted.
    tables: Vec<(u64, Vec<u64>)>,
    /// The labels whose addresses are taken or can be computed.
    labels: Vec<u64>,
}

impl JumpTables {
    /// The cases of the jump that ends `instructions`, if the code just before it names a table.
    pub fn cases_of(&self, code: &Code, instructions: &[Instruction]) -> Option<&[u64]> {
        let (jump, before) = instructions.split_last()?;
        let straight = before.iter().rev().take_while(|it| it.flow() == Flow::Next);
        let operands = code.operands_in(&(straight.last().unwrap_or(jump).ip()..jump.next_ip()));
        let table =
            |it: &AddressOperand| self.tables.binary_search_by_key(&it.target, |it| it.0).ok();
        let mut tables = operands.iter().filter_map(table);
        let (first, mut others) = (tables.next()?, tables);
        others.all(|it| it == first).then_some(&self.tables[first].1[..])
    }

    pub fn all(&self) -> Vec<u64> {
        let mut all =
            Vec::from_iter(self.tables.iter().flat_map(|it| &it.1).chain(&self.labels).copied());
        all.sort_unstable();
        all.dedup();
        all
    }
}

impl Code {
    /// Where control can arrive in the function made of `ranges` other than by falling through,
    /// by a direct branch or by unwinding. Sorted; every address starts an instruction.
    pub fn indirect_targets(&self, elf: &Elf, ranges: &[Range<u64>]) -> Vec<u64> {
        let mut body =
            Vec::from_iter(ranges.iter().flat_map(|it| self.instructions(elf, it.clone())));
        body.sort_by_key(Instruction::ip);
        self.jump_tables(elf, ranges, &body).all()
    }

    /// `body` holds the instructions of `ranges`, sorted.
    pub(super) fn jump_tables(
        &self,
        elf: &Elf,
        ranges: &[Range<u64>],
        body: &[Instruction],
    ) -> JumpTables {
        let operands = || ranges.iter().flat_map(|range| self.operands_in(range));
        let taken = || operands().filter(|it| takes_address(it)).map(|operand| operand.target);
        let is_boundary = |at: u64| body.binary_search_by_key(&at, Instruction::ip).is_ok();
        let is_inside = |at: u64| ranges.iter().any(|range| range.contains(&at));

        let labels: Vec<u64> = taken().filter(|&target| is_boundary(target)).collect();
        let mut found = JumpTables { tables: Vec::new(), labels: labels.clone() };
        let stored = self.stored_pointers(elf);
        let stored_in = |range: &Range<u64>| {
            let (rest, end) =
                (&stored[stored.partition_point(|&it| it < range.start)..], range.end);
            rest.iter().copied().take_while(move |&it| it < end)
        };
        found.labels.extend(ranges.iter().flat_map(stored_in).filter(|&it| is_boundary(it)));
        if !body.iter().any(may_dispatch) {
            return found;
        }

        let mut tables: Vec<u64> = taken().filter(|&target| !is_boundary(target)).collect();
        tables.sort_unstable();
        tables.dedup();
        // An impossible case may point just past the function, or into a part not given.
        let text = self.text();
        let is_case = |&at: &u64| is_boundary(at) || !is_inside(at) && text.contains(&at);
        // A table ends before the next one starts.
        let mut end = u64::MAX;
        for &table in tables.iter().rev() {
            let run = |width: usize, base: u64| {
                let entries = entries(elf, table, width).take((end - table) as usize / width);
                entries
                    .map(move |it| base.wrapping_add(it))
                    .take_while(|at| *at != table && is_case(at))
            };
            let absolute = run(8, 0).take_while(|_| !elf.is_position_independent);
            let cases = run(4, table).chain(run(8, table)).chain(absolute);
            let cases = Vec::from_iter(cases.filter(|&it| is_boundary(it)));
            if !cases.is_empty() {
                end = table;
                found.tables.insert(0, (table, cases));
            }
        }
        if !labels.is_empty() && jumps_to_a_sum(body) {
            // `goto *(&&base + offsets[i])`: the offsets may have any width, or be immediates.
            let mut lifter = Lifter::default();
            let immediate = |it: &Instruction| match lifter.lift(it) {
                crate::arch::Semantics {
                    operation: Operation::Copy,
                    second: Operand::Immediate(it),
                    ..
                } => Some(it as u64),
                _ => None,
            };
            let immediates = Vec::from_iter(body.iter().filter_map(immediate));
            for &label in &labels {
                let sum = move |offset: u64| label.wrapping_add(offset);
                for (&table, width) in tables.iter().flat_map(|it| [1, 2, 4, 8].map(|w| (it, w))) {
                    let sums = entries(elf, table, width).map(sum);
                    found
                        .labels
                        .extend(sums.take(body.len() * 16).take_while(|&it| is_boundary(it)));
                }
                found
                    .labels
                    .extend(immediates.iter().copied().map(sum).filter(|&it| is_boundary(it)));
            }
            found.labels.extend(orphans(body));
            found.labels = found.all();
            found.tables.clear();
        }
        found
    }

    /// The code addresses that may exist as pointers at run time, sorted.
    pub fn address_taken(&self, elf: &Elf) -> Vec<u64> {
        self.taken(elf).to_vec()
    }

    pub(super) fn taken(&self, elf: &Elf) -> &[u64] {
        self.address_taken.get_or_init(|| self.find_address_taken(elf))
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
    pub(super) fn text(&self) -> Range<u64> {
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
pub(super) fn entries<'a>(
    elf: &Elf<'a>,
    table: u64,
    width: usize,
) -> impl Iterator<Item = u64> + use<'a> {
    elf.bytes_from(table).unwrap_or_default().chunks_exact(width).map(move |entry| {
        let mut word = [0; 8];
        word[8 - width..].copy_from_slice(entry);
        (i64::from_le_bytes(word) >> (64 - 8 * width)) as u64
    })
}

fn may_dispatch(instruction: &Instruction) -> bool {
    matches!(instruction.flow(), Flow::Jump(Target::Register(_) | Target::Memory))
}

/// Whether some indirect jump closely follows an addition.
fn jumps_to_a_sum(body: &[Instruction]) -> bool {
    const LOOK_BACK: usize = 12;
    let mut lifter = Lifter::default();
    let mut adds = |instruction: &Instruction| {
        let it = lifter.lift(instruction);
        it.operation == Operation::Add && it.first != Operand::Memory
            || it.second == Operand::Address && instruction.fixed_address().is_none()
    };
    (0..body.len()).any(|at| {
        may_dispatch(&body[at]) && body[at.saturating_sub(LOOK_BACK)..at].iter().any(&mut adds)
    })
}

/// The instructions, padding apart, that nothing falls into.
fn orphans(body: &[Instruction]) -> Vec<u64> {
    let real: Vec<_> = body.iter().filter(|it| !it.is_nop()).collect();
    real.windows(2).filter(|pair| !pair[0].falls_through()).map(|pair| pair[1].ip()).collect()
}
