//! Finds data inside functions, by following control flow.
//!
//! Compilers keep data out of x86 code, so decoding a function from end to end is nearly always
//! right, and fast. Hand-written assembly differs. Wherever the sweep lost step, or something
//! points into a part, that part is decoded again from its entries along its branches and tables.

use std::collections::BTreeMap;
use std::ops::Range;

use super::sweep::{Sweep, sweep};
use super::targets::entries;
use super::{AddressOperand, Branch, Code, Usage, decode, is_executable};
use crate::arch::{Decoded, Flow, Lifter, Operand, Target};
use crate::input::elf::Elf;
use crate::input::program::coalesce;

impl Code {
    /// Sweeps the parts, and takes the data out of them until all that is left is code.
    pub(super) fn discover(&mut self, elf: &Elf) {
        loop {
            let Sweep { branches, operands, mut suspects } = sweep(elf, &self.parts);
            (self.branches, self.operands) = (branches, operands);
            let (references, padding) = self.references_into_code(elf);
            let enters_a_part = |it: &&Branch| {
                let part = self.part_at(it.target).filter(|_| !self.is_in_plt(it.target));
                part.is_some_and(|part| part.start != it.target && !part.contains(&it.site))
            };
            let mut arrivals = Vec::from_iter(self.branches.iter().filter(enters_a_part).copied());
            arrivals.sort_unstable_by_key(|it| it.target);
            suspects.extend(arrivals.iter().filter(|it| it.is_call).map(|it| it.target));
            let mut mixed = Vec::from_iter(suspects.iter().filter_map(|&it| self.part_at(it)));
            let inside = references.keys().filter_map(|&it| self.part_at(it));
            let mut parts = Vec::from_iter(inside.chain(mixed.iter().cloned()));
            parts.retain(|it| !self.is_in_plt(it.start));
            parts.sort_unstable_by_key(|part| part.start);
            parts.dedup();
            let data_in = |part| self.data_in(elf, part, &references, &arrivals);
            let data = Vec::from_iter(parts.iter().flat_map(data_in));
            mixed.extend(data.iter().filter_map(|it| self.part_at(it.start)));
            let known = std::mem::take(&mut self.embedded_data);
            self.embedded_data = coalesce([known, padding, data.clone()].concat());
            self.mixed = coalesce([std::mem::take(&mut self.mixed), mixed].concat());
            if data.is_empty() {
                return;
            }
            self.parts = self.parts.iter().flat_map(|part| self.code_in(part.clone())).collect();
        }
    }

    /// The addresses in parts that operands name, each with whether it is surely data; and the
    /// seeming padding that they name. An entry whose address is taken is neither.
    fn references_into_code(&self, elf: &Elf) -> (BTreeMap<u64, bool>, Vec<Range<u64>>) {
        let (mut references, mut padding, text) = (BTreeMap::new(), Vec::new(), self.text());
        for operand in self.operands.iter().filter(|it| it.usage != Usage::GotOffset) {
            let (target, is_read) =
                (operand.target, matches!(operand.usage, Usage::Access | Usage::BranchSlot));
            // A number from elsewhere lies in code only by chance.
            let is_meant = is_read
                || operand.usage == Usage::Materialise
                || self.part_at(operand.site).is_some_and(|it| it.contains(&target));
            let section = || elf.section_at(target).filter(|it| is_executable(it));
            match (is_meant && target >= text.start).then(|| self.part_at(target)) {
                Some(Some(part)) if part.start != target => {
                    *references.entry(target).or_default() |= is_read
                }
                Some(None) if target < text.end.saturating_add(crate::input::elf::consts::PAGE) => {
                    let next = self.parts.get(self.parts.partition_point(|it| it.start < target));
                    let end = section()
                        .map(|it| it.range().end.min(next.map_or(u64::MAX, |it| it.start)));
                    padding.extend(end.map(|end| target..end));
                }
                _ => {}
            }
        }
        (references, padding)
    }

    /// The read through an operand's address, if one follows it before any branch.
    fn first_read(&self, elf: &Elf, operand: &AddressOperand) -> Option<Read> {
        let (mut lifter, mut holder, mut size) = (Lifter::default(), None, None);
        for it in decode(elf, operand.site..self.part_at(operand.site)?.end) {
            let lifted = lifter.lift(&it);
            let read = lifted.memory.filter(|memory| match holder {
                None => operand.usage == Usage::Indexed && memory.is_read,
                Some(_) => [memory.base, memory.index].contains(&holder) && memory.is_read,
            });
            size = size.or(read.map(|it| it.size.into()));
            match (it.flow(), holder, lifted.first) {
                (Flow::Next, ..) if size.is_some() => {}
                (Flow::Next, None, Operand::Register(register)) => holder = Some(register),
                (Flow::Next, Some(register), _) if !lifted.writes.contains(register) => {}
                (flow, ..) => {
                    let is_dispatch = matches!(flow, Flow::Jump(Target::Register(_)));
                    return Some(Read { size: size?, jump: is_dispatch.then(|| it.ip()) });
                }
            }
        }
        None
    }

    /// The runs of `part` that are data. `arrivals` are the branches into the middle of parts.
    fn data_in(
        &self,
        elf: &Elf,
        part: &Range<u64>,
        references: &BTreeMap<u64, bool>,
        arrivals: &[Branch],
    ) -> Vec<Range<u64>> {
        let mut walk = Walk { elf, part, code: BTreeMap::new(), tables: Vec::new() };
        let own = self.operands_in(part).iter().filter(|it| it.usage != Usage::Access);
        let mut named = Vec::from_iter(own.map(|it| it.target));
        named.sort_unstable();
        let run = |table: u64, width: u64, base: u64| {
            let end =
                named.get(named.partition_point(|&it| it <= table)).map_or(u64::MAX, |it| *it);
            let all = entries(elf, table, width as usize).take(((end - table) / width) as usize);
            let all = all
                .map(move |it| base.wrapping_add(it))
                .zip((1..).map(move |it| table + it * width));
            // A table in the code ends before the first of its cases that follows it.
            let mut limit = u64::MAX;
            all.map_while(move |(case, entry_end)| {
                let is_case = part.contains(&case)
                    && entry_end <= limit
                    && !(table..entry_end).contains(&case);
                limit = if case > table { limit.min(case) } else { limit };
                is_case.then_some(case)
            })
        };
        let cases = |it: u64| run(it, 4, it).chain(run(it, 8, it)).chain(run(it, 8, 0));
        let named_here = references.range(part.clone());
        walk.tables
            .extend(named_here.filter(|it| *it.1 || cases(*it.0).next().is_some()).map(|it| *it.0));

        let arrivals = &arrivals[arrivals.partition_point(|it| it.target < part.start)..];
        let arrivals = arrivals.iter().map(|it| it.target).take_while(|it| part.contains(it));
        arrivals.chain([part.start]).for_each(|start| walk.follow(start));
        named.iter().flat_map(|&table| cases(table)).for_each(|case| walk.follow(case));
        for table in self.operands_in(part).iter().filter(|it| part.contains(&it.target)) {
            // An index's offset can carry any array's address here, so what control reaches is code.
            let is_unreached = walk.end_of_instruction_around(table.target).is_none();
            let Some(read) = self.first_read(elf, table).filter(|_| is_unreached) else { continue };
            walk.tables.push(table.target);
            // Entries of any width may count from the last label that is named before the jump.
            if let Read { size: width @ (1 | 2 | 4), jump: Some(jump) } = read {
                let base = self.operands_in(&(table.site..jump)).last().unwrap_or(table).target;
                run(table.target, width, base).for_each(|case| walk.follow(case));
            }
        }

        // What is left may be a landing pad or a label, if it decodes as something that could run.
        let (mut data, mut at) = (Vec::new(), part.start);
        while at < part.end {
            if let Some(end) = walk.end_of_instruction_around(at) {
                at = end;
                continue;
            }
            let next = walk.code.range(at..).next().map_or(part.end, |it| *it.0);
            if walk.could_be_code(at..next) {
                walk.follow(at);
            }
            if !walk.code.contains_key(&at) {
                data.push(at..next);
                at = next;
            }
        }
        data
    }
}

/// How code reads a table.
struct Read {
    size: u64,
    /// The jump through a register that follows before any other branch.
    jump: Option<u64>,
}

/// A traversal of one part.
struct Walk<'a> {
    elf: &'a Elf<'a>,
    part: &'a Range<u64>,
    /// The start and end of each instruction reached.
    code: BTreeMap<u64, u64>,
    /// The addresses that are surely data.
    tables: Vec<u64>,
}

impl Walk<'_> {
    fn end_of_instruction_around(&self, address: u64) -> Option<u64> {
        self.code.range(..=address).next_back().map(|it| *it.1).filter(|&end| end > address)
    }

    fn follow(&mut self, start: u64) {
        // A call that does not return may be followed by anything, so what follows one comes last.
        let (mut pending, mut after_calls) = (vec![start], Vec::new());
        while let Some(start) = pending.pop().or_else(|| after_calls.pop()) {
            for it in
                decode(self.elf, start..self.part.end).take_while(|_| self.part.contains(&start))
            {
                let bytes = it.ip()..it.next_ip();
                if it.is_invalid()
                    || self.tables.contains(&it.ip())
                    || self.end_of_instruction_around(it.ip()).is_some()
                    || self.code.range(bytes.clone()).next().is_some()
                {
                    break;
                }
                self.code.insert(bytes.start, bytes.end);
                pending.extend(it.direct_target());
                after_calls.extend(it.is_call().then_some(bytes.end));
                if !it.falls_through() || it.is_call() {
                    break;
                }
            }
        }
    }

    /// Whether `gap` starts with instructions that could run, up to a way out or the gap's end.
    fn could_be_code(&self, gap: Range<u64>) -> bool {
        let is_near = |target: u64| self.elf.section_at(target).is_some_and(is_executable);
        for it in decode(self.elf, gap.clone()) {
            let leaves_the_code = it.direct_target().is_some_and(|target| !is_near(target));
            if self.tables.contains(&it.ip()) && it.ip() > gap.start && !leaves_the_code {
                return decode(self.elf, gap.start..it.ip()).all(|it| it.is_padding());
            }
            if !it.could_run() || leaves_the_code {
                return false;
            }
            if matches!(
                it.flow(),
                Flow::Jump(_) | Flow::Return | Flow::Stop | Flow::Call(Target::Direct(_))
            ) {
                break;
            }
        }
        true
    }
}
