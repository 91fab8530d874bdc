//! Divides the executable sections into code, padding and data.
//!
//! Unwind entries, symbols and DWARF say where nearly all code is. What they leave out (start-up
//! code, assembly without directives) counts as code if it decodes as something that could run.

use std::ops::Range;

use object::elf::{STT_FUNC, STT_GNU_IFUNC, STT_OBJECT, SymbolType};

use super::frames::FrameIndex;
use super::{decode, is_executable, is_plt, span};
use crate::arch::{Decoded, Flow, Instruction};
use crate::input::elf::Elf;
use crate::input::program::Program;

/// After bytes that are not code, the search for code resumes at this alignment.
const FUNCTION_ALIGNMENT: u64 = 16;

/// The first values of the fields of [`super::Code`] with these names.
#[derive(Default)]
pub(super) struct Division {
    pub parts: Vec<Range<u64>>,
    pub embedded_data: Vec<Range<u64>>,
    pub mixed: Vec<Range<u64>>,
}

pub(super) fn divide(elf: &Elf, program: &Program, frames: &FrameIndex) -> Division {
    let mut sections: Vec<_> = elf.sections.iter().filter(|it| is_executable(it)).collect();
    sections.sort_by_key(|section| section.address);
    let text = sections.iter().map(|it| span(it)).reduce(|a, b| a.start..a.end.max(b.end));
    let text = text.unwrap_or_default();

    let mut claims: Vec<_> = frames.ranges().collect();
    let mut objects = Vec::new();
    for symbol in elf.symbols.iter().chain(&elf.dynamic_symbols) {
        let range = symbol.address..symbol.address.saturating_add(symbol.size);
        match SymbolType(symbol.kind) {
            _ if symbol.section == 0 || !text.contains(&symbol.address) => {}
            STT_FUNC | STT_GNU_IFUNC => claims.push(range),
            STT_OBJECT => objects.push(range),
            _ => {}
        }
    }
    let bodies = program.functions.iter().flat_map(|function| &function.bodies);
    claims.extend(bodies.flat_map(|body| body.ranges.iter().cloned()));
    let pieces = program.variables.iter().flat_map(|variable| &variable.pieces);
    objects.extend(pieces.filter(|piece| text.contains(&piece.start)).cloned());
    objects.retain(|object| !object.is_empty());
    claims.sort_unstable_by_key(|claim| claim.start);
    objects.sort_unstable_by_key(|object| object.start);

    let mut divider = Divider { elf, text, found: Division::default() };
    let mut done = 0;
    for section in sections {
        let range = span(section).start.max(done)..span(section).end;
        if range.is_empty() || elf.bytes(range.clone()).is_none() {
            continue;
        }
        done = range.end;
        if is_plt(section) {
            divider.found.parts.push(range);
        } else {
            divider.section(&range, starting_in(&claims, &range), starting_in(&objects, &range));
        }
    }
    divider.found
}

fn starting_in<'a>(sorted: &'a [Range<u64>], range: &Range<u64>) -> &'a [Range<u64>] {
    let rest = &sorted[sorted.partition_point(|it| it.start < range.start)..];
    &rest[..rest.partition_point(|it| it.start < range.end)]
}

struct Divider<'a> {
    elf: &'a Elf<'a>,
    /// From the first executable byte to the last.
    text: Range<u64>,
    found: Division,
}

impl Divider<'_> {
    /// Cuts at the start of every claim, so that an entry point always starts a part.
    fn section(&mut self, range: &Range<u64>, claims: &[Range<u64>], objects: &[Range<u64>]) {
        let (mut claims, mut objects) = (claims.iter().peekable(), objects.iter().peekable());
        let (mut at, mut code_end, mut data_end) = (range.start, 0, 0);
        while at < range.end {
            while let Some(claim) = claims.next_if(|claim| claim.start <= at) {
                code_end = code_end.max(claim.end);
            }
            while let Some(object) = objects.next_if(|object| object.start <= at) {
                data_end = data_end.max(object.end);
            }
            let starts = [claims.peek(), objects.peek()].into_iter().flatten().map(|it| it.start);
            let mut end = starts.min().unwrap_or(range.end);
            if at < data_end {
                end = end.min(data_end);
                self.found.embedded_data.push(at..end);
            } else if at < code_end {
                end = end.min(code_end);
                self.found.parts.push(at..end);
            } else {
                self.gap(at..end);
            }
            at = end;
        }
    }

    fn gap(&mut self, gap: Range<u64>) {
        let mut at = self.skip_padding(gap.clone());
        self.found.mixed.extend((at < gap.end).then_some(at..gap.end));
        while at < gap.end {
            match self.routine_end(at..gap.end) {
                Ok(end) => {
                    self.found.parts.push(at..end);
                    at = self.skip_padding(end..gap.end);
                }
                Err(fault) => {
                    let end = (fault | (FUNCTION_ALIGNMENT - 1)).saturating_add(1).min(gap.end);
                    match self.found.embedded_data.last_mut() {
                        Some(last) if last.end == at => last.end = end,
                        _ => self.found.embedded_data.push(at..end),
                    }
                    at = end;
                }
            }
        }
    }

    fn skip_padding(&self, range: Range<u64>) -> u64 {
        let bytes = self.elf.bytes(range.clone()).unwrap_or_default();
        let zeros = bytes.iter().take_while(|&&byte| byte == 0).count() as u64;
        decode(self.elf, range.start + zeros..range.end)
            .find(|instruction| !instruction.is_padding())
            .map_or(range.end, |instruction| instruction.ip())
    }

    /// Where the routine at the start of `range` ends, or the first address that cannot be code.
    fn routine_end(&self, range: Range<u64>) -> Result<u64, u64> {
        let mut furthest_label = range.start;
        let mut follows_call = false;
        for instruction in decode(self.elf, range.clone()) {
            if !self.could_run(&instruction) {
                // A call that does not return may be followed by anything.
                return if follows_call { Ok(instruction.ip()) } else { Err(instruction.ip()) };
            }
            follows_call = instruction.is_call();
            let is_local =
                matches!(instruction.flow(), Flow::Branch(_)) || instruction.is_short_branch();
            let label = instruction.direct_target().filter(|it| is_local && range.contains(it));
            furthest_label = furthest_label.max(label.unwrap_or(0));
            if !instruction.falls_through() && furthest_label < instruction.next_ip() {
                return Ok(instruction.next_ip());
            }
        }
        Ok(range.end)
    }

    fn could_run(&self, instruction: &Instruction) -> bool {
        instruction.could_run()
            && instruction.direct_target().is_none_or(|it| self.text.contains(&it))
    }
}
