//! Chooses the code that a grant is given to: a function, or only some of its lines.
//!
//! A function is the sturdier choice, since it covers paths that no workload took and survives
//! edits. But all that it calls borrows its rights, so one that runs much else gets lines.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::ops::Range;

use polytope_abi::rights::{Access, Exchange, Heap, PartitionId, Steering};

use super::Study;
use super::dispatch::RequestPath;
use super::frames::{Frame, Line, Routine};
use super::needs::Need;
use super::spelling::Lines;
use crate::arch::{Decoded, FRAME_POINTER, Instruction, Lifter, Operation, STACK_POINTER};
use crate::input::program::Function;
use crate::ir::Callee;

/// A function may lend its rights to one in this many of the program's functions.
const LENDING_RATIO: usize = 10;

/// A grant to add.
pub struct Proposal<'n> {
    pub function: Routine,
    /// None for the whole function.
    pub lines: Vec<Lines>,
    pub partition: PartitionId,
    pub access: Access,
    pub needs: Vec<&'n Need>,
}

/// What a trace has shown of the requests that hold no secret.
#[derive(Clone, Default)]
pub struct Traffic {
    /// The lines under which each function waits for them, reads them or answers them.
    pub lines: BTreeMap<Routine, BTreeSet<Line>>,
    pub path: RequestPath,
}

/// How finely grants may be cut.
#[derive(Default)]
pub struct Grain {
    /// Whether lines are allowed.
    pub has_lines: bool,
    /// The sites that only a grant to their out-of-line host has been found to cover.
    pub coarse: HashSet<u64>,
    pub traffic: Traffic,
}

type Charged<'n> = Vec<(&'n Need, Option<Line>)>;

impl Study<'_> {
    /// Grants that meet `needs`, in the order of the source, and the needs that none can meet.
    pub(super) fn propose<'n>(
        &self,
        needs: &'n [Need],
        grain: &Grain,
    ) -> (Vec<Proposal<'n>>, Vec<&'n Need>) {
        let mut chooser = Chooser::new(self, needs);
        let mut groups: BTreeMap<_, Charged> = BTreeMap::new();
        let mut nameless = Vec::new();
        for need in needs {
            match chooser.frame(need, grain.coarse.contains(&need.site)) {
                Some(Frame { function, line }) => {
                    groups.entry((function, need.partition)).or_default().push((need, line))
                }
                None => nameless.push(need),
            }
        }
        let mut proposals = Vec::new();
        for ((function, partition), charged) in groups {
            let is_fine = |(need, line): &(&Need, Option<_>)| {
                line.is_some() && !grain.coarse.contains(&need.site)
            };
            let fences = (grain.has_lines && charged.iter().all(is_fine))
                .then(|| chooser.fences(function, &charged, &grain.traffic));
            match fences.flatten() {
                Some(fences) => {
                    proposals.extend([Access::Read, Access::ReadWrite].into_iter().filter_map(
                        |access| by_lines(function, partition, access, &charged, &fences),
                    ))
                }
                None => {
                    let needs: Vec<_> = charged.iter().map(|(need, _)| *need).collect();
                    let access = needs.iter().map(|need| need.access).max().unwrap_or_default();
                    proposals.push(Proposal {
                        function,
                        lines: Vec::new(),
                        partition,
                        access,
                        needs,
                    });
                }
            }
        }
        self.drop_inlined_repeats(&mut proposals);
        proposals.sort_by_cached_key(|it| match it.function {
            Routine::Named(id) => self.program.source_line(&self.program.function(id).details),
            Routine::Nameless(_) => None,
        });
        (proposals, nameless)
    }

    /// Code that is only needed where it is inlined into a granted function needs no grant.
    fn drop_inlined_repeats(&self, proposals: &mut Vec<Proposal>) {
        let whole = proposals.iter().filter(|it| it.lines.is_empty());
        let granted: HashMap<_, _> =
            whole.map(|it| ((it.function, it.partition), it.access)).collect();
        proposals.retain(|proposal| {
            !proposal.needs.iter().all(|need| {
                let frames = self.open_frames(need.site);
                let mut outer =
                    frames.iter().rev().take_while(|it| it.function != proposal.function);
                outer.any(|it| granted.get(&(it.function, need.partition)) >= Some(&need.access))
            })
        });
    }

    /// Moves needs out of a helper that the compiler specialised for one constant pointer, to the
    /// calls of that helper.
    pub(super) fn lift_from_clones(&self, needs: Vec<Need>) -> Vec<Need> {
        let mut chooser = Chooser::new(self, &needs);
        let (mut lifted, mut seen) = (Vec::new(), HashSet::new());
        let mut pending = Vec::from_iter(needs.iter().cloned().enumerate());
        while let Some((origin, need)) = pending.pop() {
            let entry = self
                .entry_of(need.site)
                .filter(|entry| self.inherits(need.site) && !self.ir().has_unknown_callers(*entry));
            let frames = self.frames(need.site);
            let host = frames.last().zip(entry).filter(|(host, entry)| {
                // LLVM specialises a library function without giving it another name.
                frames.iter().all(|it| self.is_foreign(it.function))
                    || matches!(host.function, Routine::Named(id) if self.program.function(id).clones.contains(entry))
                        && chooser.is_helper(host, need.partition)
            });
            let calls = host.map_or_else(Vec::new, |(_, entry)| self.ir().callers(entry));
            let Some((host, _)) = host.filter(|_| !calls.is_empty()) else {
                lifted.push(need);
                continue;
            };
            let through = Some(self.name_of(host.function));
            for site in calls.into_iter().filter(|site| seen.insert((origin, *site))) {
                let need = Need { site, through: through.clone(), ..need.clone() };
                pending.push((origin, need));
            }
        }
        lifted.sort_by_key(|need| need.site);
        lifted
    }
}

struct Chooser<'s, 'a> {
    study: &'s Study<'a>,
    /// Sorted by site.
    needs: &'s [Need],
    helpers: BTreeMap<(Frame, PartitionId), bool>,
    exposed: foldhash::HashMap<(Routine, PartitionId), bool>,
    /// How many functions a grant may lend its rights to.
    lending_limit: usize,
}

impl<'s, 'a> Chooser<'s, 'a> {
    fn new(study: &'s Study<'a>, needs: &'s [Need]) -> Self {
        let all = study.program.functions.iter().filter(|it| it.details.is_described());
        let all = all.filter(|it| it.is_inlined || !it.bodies.is_empty()).count();
        let all = if all == 0 { study.code.parts.len() } else { all };
        let (helpers, exposed) = Default::default();
        Self { study, needs, helpers, exposed, lending_limit: all / LENDING_RATIO }
    }

    /// The innermost function at the need's site that does not merely serve the one around it.
    fn frame(&mut self, need: &Need, is_coarse: bool) -> Option<Frame> {
        let mut frames = self.study.open_frames(need.site);
        let outermost = frames.pop()?;
        let is_owner = |frame: &Frame| {
            !is_coarse
                && !self.study.is_foreign(frame.function)
                && !self.is_helper(frame, need.partition)
        };
        frames.into_iter().find(is_owner).or(Some(outermost))
    }

    fn has_need(&self, ranges: &[Range<u64>], partition: PartitionId) -> bool {
        ranges.iter().any(|range| {
            let later = &self.needs[self.needs.partition_point(|need| need.site < range.start)..];
            later
                .iter()
                .take_while(|need| need.site < range.end)
                .any(|need| need.partition == partition)
        })
    }

    /// Whether another copy of the frame's line does without the partition.
    fn is_helper(&mut self, frame: &Frame, partition: PartitionId) -> bool {
        let key = (frame.clone(), partition);
        if let Some(&known) = self.helpers.get(&key) {
            return known;
        }
        let study = self.study;
        let is_on_line = |address| {
            study.assured(address, partition)
                == study.resolved.partitions[partition.index()].default
                && study.frames(address).contains(frame)
        };
        let is_helper = study.copies_of(frame.function).into_iter().any(|copy| {
            !self.has_need(copy, partition)
                && copy.iter().flat_map(|it| study.map.row_starts(it)).any(is_on_line)
        });
        self.helpers.insert(key, is_helper);
        is_helper
    }

    /// If the function would lend its rights too widely, the lines that a range must not span.
    fn fences(
        &mut self,
        function: Routine,
        charged: &Charged,
        traffic: &Traffic,
    ) -> Option<Fences> {
        let (study, partition) = (self.study, charged[0].0.partition);
        // No selector tells one function's lambdas apart if gcc has left them no symbols.
        let has_twin = |Function { name, aliases, .. }: &Function| {
            name.contains("{unnamed}")
                && aliases.is_empty()
                && study.program.functions.iter().filter(|it| it.name == *name).count() > 1
        };
        if study.is_main(function)
            || matches!(function, Routine::Named(id) if has_twin(study.program.function(id)))
        {
            return Some(Fences::Everywhere);
        }
        let needed: BTreeSet<_> = charged.iter().filter_map(|(_, line)| line.as_ref()).collect();
        let ranges = study.copies_of(function).concat();
        // The line of the function that `site` is on, and the copy inlined there.
        let place = |site| {
            let frames = study.frames(site);
            let index = frames.iter().position(|it| it.function == function)?;
            let line = frames[index].line.clone().filter(|line| !needed.contains(line))?;
            Some((line, frames[..index].last().map(|it| it.function)))
        };
        let (mut lines, mut borrowers, mut calls) = (BTreeSet::new(), HashSet::new(), Vec::new());
        for call in study.calls_in(&ranges) {
            let lends = match call.callee {
                Callee::Local(entry) => study.body_effect(entry).exchange == Exchange::Keep,
                Callee::Import(_) => false,
                Callee::Unknown => true,
            };
            if let Some((line, _)) = place(call.site).filter(|_| lends) {
                lines.insert(line);
                calls.push(call);
            }
        }
        for (line, inlined) in
            ranges.iter().flat_map(|it| study.map.row_starts(it)).filter_map(place)
        {
            if let Some(inlined) =
                inlined.filter(|id| borrowers.contains(id) || self.is_exposed(*id, partition))
            {
                borrowers.insert(inlined);
                lines.insert(line);
            }
        }
        for id in study.borrowing_entries(calls).filter_map(|it| study.routine_at(it)) {
            if borrowers.len() > self.lending_limit {
                break;
            }
            borrowers.extend(self.is_exposed(id, partition).then_some(id));
        }
        let sites = Vec::from_iter(charged.iter().map(|it| it.0.site));
        // What a function allocates under a rule of its own, it may use on any branch.
        let is_ruled = |site: &u64| {
            study.effect_at(*site).steering == Steering::Rule(Heap::Private(partition))
        };
        let is_owner = ranges.first().is_some_and(|it| is_ruled(&it.start));
        let branches = if is_owner {
            BTreeSet::new()
        } else {
            study.other_branches(function, &sites, &traffic.path)
        };
        let others = traffic.lines.get(&function).into_iter().flatten().chain(&branches);
        let traffic_lines = Vec::from_iter(others.filter(|it| !needed.contains(it)));
        lines.extend(traffic_lines.iter().copied().cloned());
        let serves = !traffic_lines.is_empty() || traffic.lines.contains_key(&function);
        (borrowers.len() > self.lending_limit || serves).then_some(Fences::At(lines))
    }

    fn is_exposed(&mut self, id: Routine, partition: PartitionId) -> bool {
        let known = self.exposed.get(&(id, partition)).copied();
        known.unwrap_or_else(|| {
            let could_misuse = self.could_misuse(id, partition);
            *self.exposed.entry((id, partition)).or_insert(could_misuse)
        })
    }

    /// Whether a bug in the function could misuse rights that it has no need of: it is the
    /// program's own, and follows pointers or calls something.
    fn could_misuse(&self, id: Routine, partition: PartitionId) -> bool {
        let study = self.study;
        let mut lifter = Lifter::default();
        let mut is_risky = |instruction: Instruction| {
            let it = lifter.lift(&instruction);
            let follows_pointer = it.memory.is_some_and(|memory| {
                let is_frame = |base| [STACK_POINTER, FRAME_POINTER].contains(&base);
                (memory.is_read || memory.is_written)
                    && (memory.index.is_some() || !memory.base.is_none_or(is_frame))
            });
            instruction.is_call()
                || matches!(it.operation, Operation::Walk { .. })
                || follows_pointer
        };
        let Some(copy) = study
            .copies_of(id)
            .into_iter()
            .max_by_key(|it| it.iter().map(|it| it.end - it.start).sum::<u64>())
        else {
            return false;
        };
        !study.is_foreign(id)
            && !self.has_need(copy, partition)
            && copy.iter().any(|range| {
                !study.code.branches_in(range).is_empty()
                    || study
                        .code
                        .instructions(study.elf, range.clone())
                        .into_iter()
                        .any(&mut is_risky)
            })
    }
}

/// The lines that call or inline code with no need of the rights.
enum Fences {
    At(BTreeSet<Line>),
    Everywhere,
}

/// The grant for the lines that need just `access`, joined where no fence is between them.
fn by_lines<'n>(
    function: Routine,
    partition: PartitionId,
    access: Access,
    charged: &Charged<'n>,
    fences: &Fences,
) -> Option<Proposal<'n>> {
    let mut by_line: BTreeMap<&Line, Vec<&Need>> = BTreeMap::new();
    for (need, line) in charged {
        by_line.entry(line.as_ref()?).or_default().push(need);
    }
    by_line.retain(|_, needs| needs.iter().map(|need| need.access).max() == Some(access));
    let mut lines: Vec<Lines> = Vec::new();
    for &line in by_line.keys() {
        let number = if let Line::Source(line) = line { line.line } else { 0 };
        let is_open = |first: &Line, last: u32| match (first, line, fences) {
            (Line::Source(a), Line::Source(b), Fences::At(fences)) if a.path == b.path => {
                fences.range(first..line).next().is_none()
            }
            (Line::Source(a), Line::Source(b), _) => a.path == b.path && last + 1 == number,
            _ => false,
        };
        match lines.last_mut() {
            Some((first, last)) if is_open(first, *last) => *last = number,
            _ => lines.push((line.clone(), number)),
        }
    }
    let needs = by_line.into_values().flatten().collect();
    (!lines.is_empty()).then_some(Proposal { function, lines, partition, access, needs })
}
