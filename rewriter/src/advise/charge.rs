//! Finds the frame that a logged access is charged to: the one that came by the pointer, and not
//! the helpers that it was handed to.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap, HashSet};

use polytope_abi::rights::{Access, Heap, PartitionId, Steering};

use super::Study;
use super::frames::{Frame, Routine};
use super::helpers::{MANY_CALLERS, Sources};
use super::log::{Accessed, Memory};
use super::needs::{Evidence, Need};
use crate::input::program::names;
use crate::ir::{Call, Callee};
use crate::resolve::Kind;

/// How many tail calls in a row are reconstructed.
const TAIL_CALL_LIMIT: u8 = 4;

/// Charges logged accesses, in the light of the static references.
pub struct Charger<'s, 'a> {
    study: &'s Study<'a>,
    sources: HashMap<(u64, Option<Access>, u8), Sources>,
    /// The tail calls of each function, by its entry.
    jumps: RefCell<HashMap<u64, Vec<Call<'a>>>>,
    /// The sites with a static need.
    sites: HashSet<(u64, PartitionId)>,
    /// The entries of the bodies that hold them.
    users: HashSet<(Option<u64>, PartitionId)>,
    /// Those of the sites that are tail calls.
    tail_calls: Vec<(u64, PartitionId)>,
}

impl<'s, 'a> Charger<'s, 'a> {
    pub fn new(study: &'s Study<'a>, needs: &[Need]) -> Self {
        let sites = || needs.iter().map(|need| (need.site, need.partition));
        Self {
            study,
            sources: HashMap::new(),
            jumps: RefCell::default(),
            sites: sites().collect(),
            users: sites().map(|(site, partition)| (study.entry_of(site), partition)).collect(),
            tail_calls: sites().filter(|(site, _)| study.is_jump(*site)).collect(),
        }
    }

    /// The need behind an access, unless none of the input's code was running. It is `owner`'s, if
    /// that function was.
    pub fn charge(
        &mut self,
        access: &Accessed,
        partition: PartitionId,
        count: u64,
        owner: Option<Routine>,
    ) -> Option<Need> {
        let study = self.study;
        let stack = self.complete(&access.stack, access.via.is_some(), partition);
        let (mut charged, mut wanted) = (0, (Some(access.access), u8::MAX));
        for (index, &site) in stack.iter().enumerate() {
            if self.users.contains(&(study.entry_of(site), partition)) {
                charged = index;
            }
            if self.sites.contains(&(site, partition))
                || !study.inherits(site)
                || matches!(study.effect_at(site).steering, Steering::Rule(Heap::Private(_)))
                || index + 1 == stack.len()
            {
                break;
            }
            let sources = *(self.sources.entry((site, wanted.0, wanted.1)))
                .or_insert_with(|| study.sources_at(site, wanted.0, wanted.1));
            let Some(function) = study.routine_at(site) else { break };
            let is_passed = sources.arguments != 0 && !sources.is_indirect;
            let works_for_callers = match () {
                _ if study.is_foreign(function) => true,
                _ if sources.is_own => break,
                _ if is_passed => study.use_count(function) > 1,
                // A destructor knows which member it frees, and has nothing to give away.
                _ if study.only_releases(site, 0) => break,
                _ => study.entry_of(site).is_some_and(|entry| {
                    study.is_helper(entry) || study.callers_of(entry).len() >= MANY_CALLERS
                }),
            };
            match works_for_callers {
                true => charged = index + 1,
                false if !is_passed => break,
                false => {}
            }
            wanted = (None, if is_passed { sources.arguments } else { u8::MAX });
        }
        let charged = owner.and_then(|it| self.depth_of(it, &stack)).unwrap_or(charged);
        let site = *stack.get(charged)?;
        let through = match study.callee_at(site) {
            _ if charged > 0 => Some(study.name_of(study.routine_at(stack[charged - 1])?)),
            Callee::Import(name) if access.via.is_some() => Some(names::source_name(name)),
            _ => access.via.clone(),
        };
        let (memory, evidence) = (study.memory_name(&access.memory), Evidence::Log(count));
        Some(Need { site, partition, access: access.access, memory, through, evidence })
    }

    /// The innermost of `functions` beneath which the block of an access was allocated.
    pub fn allocator_among(
        &self,
        access: &Accessed,
        functions: &BTreeSet<Routine>,
    ) -> Option<Routine> {
        let (Memory::Heap(logged), false) = (&access.memory, functions.is_empty()) else {
            return None;
        };
        let frames = self
            .complete(logged, true, PartitionId(0))
            .into_iter()
            .flat_map(|it| self.study.frames(it));
        frames.map(|it| it.function).find(|it| functions.contains(it))
    }

    /// Where in `stack` a function is running.
    pub fn depth_of(&self, function: Routine, stack: &[u64]) -> Option<usize> {
        stack
            .iter()
            .position(|site| self.study.frames(*site).iter().any(|it| it.function == function))
    }

    /// The jump by which one of `gated` led to the outermost function of a logged stack. A stack ends
    /// at a gate, and a tail call takes that function's own frame off it.
    pub fn jump_from(&self, gated: impl Iterator<Item = Routine>, logged: &[u64]) -> Vec<u64> {
        let Some(goal) = logged.last().and_then(|it| self.study.entry_of(*it)) else {
            return Vec::new();
        };
        let entries = gated
            .flat_map(|it| self.study.copies_of(it))
            .filter_map(|it| self.study.entry_of(it.first()?.start));
        let entries = Vec::from_iter(entries);
        let is_direct =
            |path: &Vec<u64>| path.iter().all(|it| self.study.callee_at(*it) != Callee::Unknown);
        let paths = entries.iter().filter(|_| !entries.contains(&goal));
        let mut paths = paths
            .filter_map(|it| self.tail_calls_to(Some(goal), *it, PartitionId(0), TAIL_CALL_LIMIT));
        paths.find(is_direct).unwrap_or_default()
    }

    /// The instructions of a logged stack, with the frames that tail calls took off it.
    pub fn complete(
        &self,
        logged: &[u64],
        ends_elsewhere: bool,
        partition: PartitionId,
    ) -> Vec<u64> {
        let study = self.study;
        let mut stack: Vec<u64> = Vec::new();
        let logged = logged.iter().filter(|it| {
            let function = study.program.function_at(**it);
            !study.is_start_up(**it)
                && function.is_none_or(|id| !study.toolchain.is_plumbing(Kind::Code, id.0))
        });
        for site in logged.filter_map(|it| study.instruction_around(*it)) {
            let inner = stack.last().and_then(|inner| study.entry_of(*inner));
            match study.callee_at(site) {
                _ if inner.is_none() && !ends_elsewhere => {}
                Callee::Local(entry) if Some(entry) != inner => {
                    stack.extend(
                        self.tail_calls_to(inner, entry, partition, TAIL_CALL_LIMIT)
                            .unwrap_or_default(),
                    );
                }
                // The callee is unknown, but one that fits has jumped to a library with the data.
                Callee::Unknown if inner.is_none() && !self.sites.contains(&(site, partition)) => {
                    let fits = |it: &&(u64, _)| {
                        it.1 == partition && matches!(study.callee_at(it.0), Callee::Import(_))
                    };
                    stack.extend(self.tail_calls.iter().find(fits).map(|it| it.0));
                }
                _ => {}
            }
            stack.push(site);
        }
        stack
    }

    /// The jumps, last first, from the function at `entry` to `goal`, or to a library if none.
    fn tail_calls_to(
        &self,
        goal: Option<u64>,
        entry: u64,
        partition: PartitionId,
        limit: u8,
    ) -> Option<Vec<u64>> {
        let find = || self.study.ir().calls_of(entry).into_iter().filter(|it| it.is_tail).collect();
        let mut jumps = self.jumps.borrow_mut().entry(entry).or_insert_with(find).clone();
        jumps.retain(|_| limit > 0);
        jumps.sort_by_key(|it| {
            (!self.sites.contains(&(it.site, partition)), it.callee == Callee::Unknown)
        });
        jumps.into_iter().find_map(|Call { site, callee, .. }| {
            let mut path = match callee {
                Callee::Local(next) if Some(next) != goal => {
                    self.tail_calls_to(goal, next, partition, limit - 1)?
                }
                Callee::Import(_) if goal.is_some() => return None,
                _ => Vec::new(),
            };
            path.push(site);
            Some(path)
        })
    }
}

impl Study<'_> {
    /// Logged memory, in words.
    pub(super) fn memory_name(&self, memory: &Memory) -> String {
        match memory {
            Memory::Data(address) => match self.program.variable_at(*address) {
                Some(id) => self.program.variable(id).name.clone(),
                None => format!("{address:#x}"),
            },
            Memory::Heap(stack) => {
                let stack =
                    Vec::from_iter(stack.iter().filter_map(|it| self.instruction_around(*it)));
                let frames = self.allocating_frames(&stack);
                let callee = stack
                    .first()
                    .filter(|_| !self.allocates_itself(&stack))
                    .map(|it| self.callee_at(*it));
                if let Some(Callee::Import(name)) = callee {
                    let name = names::source_name(name);
                    return format!("a block from {}", names::without_template_arguments(&name));
                }
                let rule = frames.iter().find(|it| self.is_ruled(&it.0, &stack));
                match rule.or(frames.iter().find(|it| !it.1)).or(frames.last()) {
                    Some((frame, _)) => format!("a block from {}", self.name_of(frame.function)),
                    None => "the heap".to_owned(),
                }
            }
            Memory::Other(words) => words.clone(),
        }
    }

    /// Whether `frame` is that of the innermost site among `stack` that an `allocations` rule covers.
    fn is_ruled(&self, frame: &Frame, stack: &[u64]) -> bool {
        let is_ruled = |site: &&u64| matches!(self.effect_at(**site).steering, Steering::Rule(_));
        stack.iter().find(is_ruled).and_then(|site| self.own_frame(*site)).as_ref() == Some(frame)
    }

    pub(crate) fn partition_named(&self, name: &str) -> Option<PartitionId> {
        self.policy.all_partitions().find(|(_, it)| it.name.value == name).map(|(id, _)| id)
    }
}
