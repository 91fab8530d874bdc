//! Takes the run-time tests of addresses out of loops.
//!
//! An operand was computed from one variable, so one access that passes its test shows where all
//! its accesses go. Control then goes on in a version of the loop that *knows* the operand, and
//! there an access only has the variable's distance added to its displacement. Registers hold the
//! same in every version, so any may be left for another, or for the ordinary code, at any
//! instruction. This is basic block versioning, with the set of known operands as the context.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::Builder;
use super::copy::Copier;
use super::extent::Extent;
use crate::arch::encode::translate::{Shift, displaced};
use crate::arch::encode::{Frame, Label};
use crate::arch::{Decoded, Flow, Instruction};
use crate::symbolize::Translation;

/// How many times its own size a loop's versions may take. What is left over keeps its tests.
const GROWTH_LIMIT: usize = 6;

/// The ways between the versions of loops and the ordinary code, by input address.
#[derive(Default)]
pub(super) struct Hoisted {
    /// Where an access goes on when it has passed its test.
    pub entries: BTreeMap<u64, u64>,
    /// The instructions that versions go back to. Copying one takes it out.
    pub exits: BTreeMap<u64, Label>,
}

/// A bit for each of one loop's operands.
type Known = u64;

/// An access whose test can stand for later ones.
struct Tested<'a> {
    instruction: Instruction,
    translation: &'a Translation,
    operand: Known,
    /// What the test asks.
    shift: Shift,
    /// The instruction once that is known.
    bytes: Vec<u8>,
}

impl Builder<'_> {
    /// Emits the versions of the analysis's loops. The copies come afterwards.
    pub(super) fn hoist_tests(&mut self) -> Result<()> {
        let input = self.input;
        // These have more added to their instructions than conversions.
        let special = input.plan.functions.iter();
        let special = special.filter(|it| it.is_host() || !it.return_address_loads.is_empty());
        let special = BTreeSet::from_iter(special.map(|it| it.body.entry));
        for ranges in &input.analysis.loops {
            let entry = input.ir().entry_of(ranges[0].start);
            if let Some(entry) = entry.filter(|it| !special.contains(it)) {
                self.align();
                let start = self.out.here();
                let mut frame = Frame::copy(start);
                let extent = Extent::plain(ranges.clone());
                Versions::new(Copier::bare(self, &mut frame, &extent)).emit()?;
                self.frames.push(frame.until(self.out.here()));
                self.name(format!("{}.moved", self.function_name(entry)), start);
            }
        }
        Ok(())
    }

    /// Leads the exits that no copy has taken to the input's own instructions.
    pub(super) fn bind_exits(&mut self) {
        let exits = std::mem::take(&mut self.hoisted.exits);
        exits.into_iter().for_each(|(address, label)| self.out.bind_to(label, address));
    }
}

struct Versions<'a, 'b> {
    copier: Copier<'a, 'b>,
    tested: BTreeMap<u64, Tested<'a>>,
    /// For each input address, the versions of it and their places.
    emitted: BTreeMap<u64, Vec<(Known, u64)>>,
    /// What is asked for. The most knowing comes first, since loops spend their time there.
    pending: BTreeMap<(u32, Known, u64), Label>,
    /// How many more instructions may be emitted.
    room: usize,
}

impl<'a, 'b> Versions<'a, 'b> {
    fn new(copier: Copier<'a, 'b>) -> Self {
        let mut operands = Vec::new();
        let mut tested = |it: &Instruction| {
            let translation = copier.translation(it.ip())?;
            let (operand, shift) = (translation.operand?, copier.builder.first_test(translation)?);
            let instruction = crate::arch::decode(copier.bytes(it).ok()?, it.ip()).next()?;
            let (bytes, displacement) = displaced(&instruction, shift.distance)?;
            let position = operands.iter().position(|&it| it == operand).unwrap_or_else(|| {
                operands.push(operand);
                operands.len() - 1
            });
            let operand = Known::checked_shl(1, position as u32)?;
            (shift.distance == 0 || !copier.builder.looks_vacated(displacement))
                .then_some((it.ip(), Tested { instruction, translation, operand, shift, bytes }))
        };
        let tested = copier.instructions.iter().filter_map(&mut tested).collect();
        let room = GROWTH_LIMIT * copier.instructions.len();
        Self { copier, tested, emitted: BTreeMap::new(), pending: BTreeMap::new(), room }
    }

    fn emit(mut self) -> Result<()> {
        let entries = Vec::from_iter(self.tested.iter().map(|(&site, it)| (site, it.operand)));
        for (site, known) in entries {
            self.run(site, known)?;
            while let Some(((_, known, address), label)) = self.pending.pop_last() {
                self.run(address, known)?;
                let place = self.best(address, known).unwrap_or_else(|| self.leave(address));
                self.copier.builder.out.bind_to(label, place);
            }
            let knows = |it: &&(Known, u64)| it.0 == known;
            let place = self.emitted.get(&site).and_then(|it| it.iter().find(knows));
            self.copier.builder.hoisted.entries.extend(place.map(|it| (site, it.1)));
        }
        Ok(())
    }

    /// Emits the instructions from `address` on, as far as they follow each other and are new.
    fn run(&mut self, mut address: u64, mut known: Known) -> Result<()> {
        let mut has_begun = false;
        while let Some(index) = self.copier.index_of(address) {
            let versions = self.emitted.entry(address).or_default();
            if self.room == 0 || versions.iter().any(|it| it.0 == known) {
                break;
            }
            versions.push((known, self.copier.builder.out.here()));
            has_begun = true;
            let instruction = self.copier.instructions[index];
            match (self.tested.get(&address), instruction.flow()) {
                (Some(it), _) if known & it.operand == 0 => {
                    let exit = exit(self.copier.builder, address);
                    self.copier.test(
                        &it.instruction,
                        it.translation,
                        &it.shift,
                        exit.into(),
                        false,
                    )?;
                    // A test takes no room: without its access, it could only lead back to itself.
                    known |= it.operand;
                    continue;
                }
                (Some(it), _) => self.copier.place(&instruction, &it.bytes, None),
                (None, Flow::Next) => self.copier.instruction(&instruction, false)?,
                (None, _) => {
                    let target = instruction.direct_target().map(|it| self.label(it, known).into());
                    let bytes = self.copier.bytes(&instruction)?;
                    self.copier.place(&instruction, bytes, target);
                }
            }
            self.room -= 1;
            if !instruction.falls_through() {
                return Ok(());
            }
            address = instruction.next_ip();
        }
        if has_begun {
            let label = self.label(address, known);
            self.copier.stand_for(address);
            self.copier.builder.out.jump(label);
        }
        Ok(())
    }

    /// Where a jump to `address` must lead.
    fn label(&mut self, address: u64, known: Known) -> Label {
        if self.copier.index_of(address).is_none() {
            return exit(self.copier.builder, address);
        }
        let builder = &mut *self.copier.builder;
        let key = (known.count_ones(), known, address);
        *self.pending.entry(key).or_insert_with(|| builder.out.label())
    }

    /// The place of the version of `address` that knows most, and no more than `known`.
    fn best(&self, address: u64, known: Known) -> Option<u64> {
        let fitting = self.emitted.get(&address)?.iter().filter(|it| it.0 & !known == 0);
        fitting.max_by_key(|it| it.0.count_ones()).map(|it| it.1)
    }

    /// Emits a jump to the ordinary code for `address`, and returns its place.
    fn leave(&mut self, address: u64) -> u64 {
        let (place, exit) = (self.copier.builder.out.here(), exit(self.copier.builder, address));
        self.copier.stand_for(address);
        self.copier.builder.out.jump(exit);
        place
    }
}

fn exit(builder: &mut Builder, address: u64) -> Label {
    *builder.hoisted.exits.entry(address).or_insert_with(|| builder.out.label())
}
