//! Plans the conversions for operands that are settled at run time.
//!
//! Such an operand keeps its value, so all that is computed from it are addresses in the input's
//! layout. They are converted where they are accessed or escape. A pointer from outside is in the
//! output's layout, and is converted the other way where it is compared with one of them.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Input;
use super::demands::{Demand, Kind, Study};
use super::owners::{Fate, Fates};
use crate::arch::encode::translate::{Liveness, Place, Substitution};
use crate::arch::{Flow, Lifter, Operation, Registers, Target};
use crate::input::program::coalesce;
use crate::ir::cfg::Block;
use crate::ir::{Function, Input as Operand, Location, Op, UseKind, Value};

/// An instruction whose operands are converted.
#[derive(Clone, Debug)]
pub struct Translation {
    /// Its address.
    pub site: u64,
    /// Sorted by place.
    pub edits: Vec<Edit>,
    /// What the added code may change.
    pub liveness: Liveness,
    /// The whole instructions around it, long enough for a jump, that are entered only at the first.
    pub window: Option<Range<u64>>,
    /// If all that is converted is an address which one operand alone has made, the operand's
    /// position in [`crate::ir::Code::operands`]. Its accesses all go to one variable.
    pub operand: Option<u32>,
}

/// What some functions need.
#[derive(Default)]
pub struct Translations {
    pub sites: Vec<Translation>,
    /// The instructions of each loop that a test can be taken out of.
    pub loops: Vec<Vec<Range<u64>>>,
}

/// The conversion of one operand.
#[derive(Clone, Debug)]
pub struct Edit {
    /// Which one.
    pub place: Place,
    /// Which way.
    pub direction: Direction,
    /// What is tested first, in order.
    pub likely: Vec<Likely>,
}

/// Which layout an address is converted to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Direction {
    ToOutput,
    ToInput,
}

/// Addresses of the input that have one fate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Likely {
    /// The addresses.
    pub range: Range<u64>,
    /// The block that they follow, if any.
    pub block: Option<usize>,
}

/// Gathers the translations of one function.
pub struct Translator<'a> {
    input: &'a Input<'a>,
    function: &'a Function,
    /// By the instruction's position.
    edits: BTreeMap<usize, Vec<Edit>>,
    /// For the accesses that one operand alone leads to, by the same position, that operand.
    sole: BTreeMap<usize, u32>,
    /// The registers that no caller expects the function to keep; found on first use.
    scratch: Option<Registers>,
}

impl<'a> Translator<'a> {
    pub fn new(input: &'a Input<'a>, function: &'a Function) -> Self {
        Self { input, function, edits: BTreeMap::new(), sole: BTreeMap::new(), scratch: None }
    }

    /// Adds what a group of linked operands needs. If an instruction cannot be edited, or some of
    /// their uses may not have been seen, it adds nothing and returns false.
    pub fn add(&mut self, group: &[Study]) -> bool {
        let wanted = group.iter().map(|it| self.edits_of(it, group)).collect::<Option<Vec<_>>>();
        let Some(wanted) = wanted.filter(|_| self.function.is_complete) else { return false };
        let mut changed = BTreeMap::new();
        for (index, edit) in wanted.into_iter().flatten() {
            let edits = changed
                .entry(index)
                .or_insert_with(|| self.edits.get(&index).cloned().unwrap_or_default());
            match edits.binary_search_by_key(&edit.place, |it| it.place) {
                Ok(at) if edits[at].direction != edit.direction => return false,
                Ok(at) => {
                    let known = &mut edits[at].likely;
                    known.extend(Vec::from_iter(
                        edit.likely.into_iter().filter(|it| !known.contains(it)),
                    ));
                    // A border's own fate comes before that of what lies around it.
                    known.sort_by_key(|it| it.range.end - it.range.start > 1);
                }
                Err(at) => edits.insert(at, edit),
            }
        }
        let fits = changed.iter().all(|(&index, edits)| {
            let places = Vec::from_iter(edits.iter().map(|it| it.place));
            Substitution::new(&self.function.cfg.instructions[index], &places, self.liveness(index))
                .is_some()
        });
        if fits {
            self.edits.extend(changed);
            group.iter().for_each(|it| self.note_sole_accesses(it, group));
        }
        fits
    }

    fn note_sole_accesses(&mut self, study: &Study, group: &[Study]) {
        let (function, natural) = (self.function, study.owners.natural());
        // Adding the distance between two variables leads from one to the other.
        let may_make_a_distance = |it: &Demand| match it.usage.kind {
            UseKind::Difference(_) => {
                it.kind != Kind::Link || group.iter().any(|it| it.owners.natural() != natural)
            }
            kind => kind == UseKind::Arithmetic,
        };
        let Some(operand) = study.owners.site.operand else { return };
        if study.demands.iter().any(may_make_a_distance) {
            return;
        }
        for Demand { usage, .. } in &study.demands {
            if matches!(function.op(usage.user), Op::Load(_) | Op::Store(_))
                && matches!(usage.kind, UseKind::Access { .. })
                && self.input.ir.origins(function, usage.input.value) == [study.trace.source]
            {
                self.sole.insert(function.index(usage.user), operand);
            }
        }
    }

    pub fn finish(mut self) -> Translations {
        let edits = std::mem::take(&mut self.edits);
        self.sole.retain(|index, _| match edits.get(index).map(Vec::as_slice) {
            Some([Edit { place: Place::Address, likely, .. }]) => likely.len() == 1,
            _ => false,
        });
        let loops = self.loops();
        let translation = |(index, edits): (usize, _)| Translation {
            site: self.function.cfg.instructions[index].ip(),
            operand: self.sole.get(&index).copied(),
            edits,
            liveness: self.liveness(index),
            window: self.function.cfg.window_around(index, crate::arch::encode::patch::JUMP_SIZE),
        };
        Translations { sites: edits.into_iter().map(translation).collect(), loops }
    }

    /// The loops with such an access, as far as they can go round without leaving the function.
    fn loops(&self) -> Vec<Vec<Range<u64>>> {
        let cfg = &self.function.cfg;
        if self.sole.is_empty() {
            return Vec::new();
        }
        let stays = |index: usize| match cfg.flows[index] {
            Flow::Next => true,
            Flow::Branch(_) | Flow::Jump(Target::Direct(_)) => !cfg.is_tail_call(index),
            _ => false,
        };
        let has_test = |&it: &Block| self.sole.range(cfg.indices(it)).next().is_some();
        let ranges = |blocks: Vec<Block>| {
            let all = blocks.into_iter().flat_map(|it| &cfg.instructions[cfg.indices(it)]);
            coalesce(all.map(|it| it.ip()..it.next_ip()).collect())
        };
        let cycles = cfg.cycles(|it| cfg.indices(it).all(stays)).into_iter();
        cycles.filter(|it| it.iter().any(has_test)).map(ranges).collect()
    }

    fn edits_of(&self, study: &Study, group: &[Study]) -> Option<Vec<(usize, Edit)>> {
        let function = self.function;
        let around = Vec::from_iter(self.around(study));
        let mut edits = Vec::new();
        // Other code may read an exposed slot, so it holds an address of the output. What the
        // function reads back may then be any pointer, and none of its uses can be left out.
        let is_shared = |it: &Demand| {
            it.usage.kind == UseKind::Spill && function.op(it.usage.user) == Op::Spill
        };
        let shares = study.demands.iter().any(|it| is_shared(it) && !it.fates.stay());
        let mut reloads = Vec::new();
        for value in
            study.trace.values().filter(|&it| shares && self.is_exposed(function.node(it).location))
        {
            // A pop may only be freeing the slot.
            let is_idle = |it| function.op(it) == Op::Copy && function.users(it).is_empty();
            let users = function
                .users(value)
                .iter()
                .filter(|&&it| function.op(it) != Op::Phi && !is_idle(it));
            reloads.extend(users.map(|&it| function.index(it)));
        }
        for demand in &study.demands {
            let usage = demand.usage;
            let index = function.index(usage.user);
            let edit = |place, direction, likely| (index, Edit { place, direction, likely });
            match (demand.kind, usage.kind) {
                (
                    Kind::Comparison | Kind::Link,
                    UseKind::Comparison(_) | UseKind::Difference(_),
                ) => {
                    for &operand in &function.inputs(usage.user)[..2] {
                        if !self.is_in_input_layout(operand.value, group) {
                            edits.push(edit(
                                self.place(operand)?,
                                Direction::ToInput,
                                around.clone(),
                            ));
                        }
                    }
                }
                _ if demand.fates == Fates::None || demand.fates.stay() && !shares => {}
                (Kind::Untraceable, _) => return None,
                // It is in the output's layout already.
                (Kind::Escape, _) if shares && self.is_exposed(usage.input.from) => {
                    reloads.retain(|&it| it != index)
                }
                (Kind::Access, UseKind::Access { .. })
                    if !matches!(function.op(usage.user), Op::Walk { .. }) =>
                {
                    edits.push(edit(Place::Address, Direction::ToOutput, around.clone()));
                }
                _ => {
                    let mut likely = Vec::from_iter(self.borders(study, demand));
                    likely.extend(around.iter().cloned());
                    edits.push(edit(self.place(usage.input)?, Direction::ToOutput, likely));
                }
            }
        }
        let reload =
            || Edit { place: Place::Memory, direction: Direction::ToInput, likely: around.clone() };
        edits.extend(reloads.into_iter().map(|index| (index, reload())));
        Some(edits)
    }

    fn is_exposed(&self, location: Location) -> bool {
        matches!(location, Location::Slot(slot) if self.function.frame.slots[slot as usize].is_exposed)
    }

    /// Whether `value` can only come from the group's own operands.
    fn is_in_input_layout(&self, value: Value, group: &[Study]) -> bool {
        let is_own = |&it: &Value| group.iter().any(|study| study.trace.source == it);
        self.input.ir.origins(self.function, value).iter().all(is_own)
    }

    fn place(&self, operand: Operand) -> Option<Place> {
        match (operand.from, self.function.op(operand.value)) {
            (Location::Register(register), _) => Some(Place::Register(register)),
            (Location::Slot(_), _) | (Location::Temporary, Op::Load(_)) => Some(Place::Memory),
            (Location::Temporary, Op::Field(_)) => Some(Place::Immediate),
            _ => None,
        }
    }

    /// The block that the site most likely means, or else all that stays around its target.
    fn around(&self, study: &Study) -> Option<Likely> {
        let (owners, storage) = (study.owners, &self.input.storage);
        let start = owners.cell(owners.natural()?).range.start;
        let next = storage.blocks.partition_point(|it| it.range.end <= start);
        let block = storage.block_at(start);
        let range = match block {
            Some(_) => storage.blocks[next].range.clone(),
            None => {
                let image = &self.input.ir.code.image;
                let low =
                    next.checked_sub(1).map_or(image.start, |it| storage.blocks[it].range.end + 1);
                low..storage.blocks.get(next).map_or(image.end, |it| it.range.start)
            }
        };
        (!range.is_empty()).then_some(Likely { range, block })
    }

    /// The values of an escape whose fate is not that of the byte that they point to.
    fn borders(&self, study: &Study, demand: &Demand) -> impl Iterator<Item = Likely> {
        let exact = match (demand.fates, demand.bounds.range.exact()) {
            (Fates::One(fate), Some(value)) => Some((value as u64, fate)),
            _ => None,
        };
        let borders = demand.borders.iter().map(|&(value, cell)| (value, study.owners.fate(cell)));
        let differs = |&(value, fate): &(u64, Fate)| self.input.storage.block_at(value) != fate;
        exact
            .into_iter()
            .chain(borders.filter(move |_| exact.is_none()))
            .filter(differs)
            .map(|(value, block)| Likely { range: value..value + 1, block })
    }

    fn liveness(&mut self, index: usize) -> Liveness {
        let function = self.function;
        let scratch = *self.scratch.get_or_insert_with(|| {
            // A caller may keep values in the registers that the function never writes, or restores.
            let mut lifter = Lifter::default();
            let (mut written, mut restored) = (Registers::FLAGS, Registers::NONE);
            for it in function.cfg.instructions.iter().map(|it| lifter.lift(it)) {
                written |= it.writes;
                restored |=
                    if it.operation == Operation::Pop { it.writes } else { Registers::NONE };
            }
            let cfg = &function.cfg;
            let leaves_by_pointer = |index: usize| {
                matches!(cfg.flows[index], Flow::Jump(Target::Register(_) | Target::Memory))
                    && cfg.successors(cfg.block_of(index)).is_empty()
            };
            if self.input.ir.clobber_summary(function.body.entry).calls_out
                || (0..cfg.flows.len()).any(leaves_by_pointer)
            {
                written |= Registers::VOLATILE;
            }
            (written & Registers::CALLER_SAVED) - restored
        });
        Liveness {
            free: scratch - function.live_before(index),
            live_after: function.live_after(index),
        }
    }
}
