//! Finds the frame that a logged access is charged to: the one that came by the pointer, and not
//! the helpers that it was handed to.

use std::collections::{HashMap, HashSet};

use polytope_abi::rights::PartitionId;

use super::Study;
use super::log::{Accessed, Memory};
use super::needs::{Evidence, Need};
use crate::input::program::WordKind;
use crate::ir::{Call, Callee, Op};
use crate::resolve::Kind;

/// How many tail calls in a row are reconstructed.
const TAIL_CALL_LIMIT: u8 = 4;

/// Where the pointers that an instruction uses can come from.
#[derive(Clone, Copy, PartialEq)]
enum Source {
    /// An argument of its function, and nothing else that is known.
    Argument,
    /// Anything else.
    Own,
}

/// Charges logged accesses, in the light of the static references.
pub struct Charger<'s, 'a> {
    study: &'s Study<'a>,
    sources: HashMap<u64, Source>,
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
            sites: sites().collect(),
            users: sites().map(|(site, partition)| (study.entry_of(site), partition)).collect(),
            tail_calls: sites().filter(|(site, _)| study.is_jump(*site)).collect(),
        }
    }

    /// The need behind an access, unless none of the input's code was running.
    pub fn charge(
        &mut self,
        access: &Accessed,
        partition: PartitionId,
        count: u64,
    ) -> Option<Need> {
        let study = self.study;
        let stack = self.complete(&access.stack, access.via.is_some(), partition);
        let mut charged = 0;
        for (index, &site) in stack.iter().enumerate() {
            if self.users.contains(&(study.entry_of(site), partition)) {
                charged = index;
            }
            if self.sites.contains(&(site, partition))
                || !study.inherits(site)
                || index + 1 == stack.len()
            {
                break;
            }
            let is_library = study.program.function_at(site).is_some_and(|id| study.is_library(id));
            if !is_library && self.source(site) == Source::Own {
                break;
            }
            // Of a call's several pointers, the log does not say which one was meant.
            let is_certain = is_library || index == 0 && access.via.is_none();
            charged += usize::from(is_certain && charged == index);
        }
        let site = *stack.get(charged)?;
        let through = match study.callee_at(site) {
            _ if charged > 0 => Some(study.program.locate(study.entry_of(stack[charged - 1])?)),
            Callee::Import(name) if access.via.is_some() => {
                Some(crate::input::program::names::source_name(name))
            }
            _ => access.via.clone(),
        };
        let (memory, evidence) = (study.memory_name(&access.memory), Evidence::Log(count));
        Some(Need { site, partition, access: access.access, memory, through, evidence })
    }

    /// Whether the function at `site` refers to the partition's data itself.
    pub fn is_in_user(&self, site: u64, partition: PartitionId) -> bool {
        self.users.contains(&(self.study.entry_of(site), partition))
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
            function.is_none_or(|id| !study.toolchain.is_plumbing(Kind::Code, id.0))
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
        let mut jumps = self.study.ir().calls_of(entry);
        jumps.retain(|call| call.is_tail && limit > 0);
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

    fn source(&mut self, site: u64) -> Source {
        let (study, ir) = (self.study, self.study.ir());
        *self.sources.entry(site).or_insert_with(|| {
            let Some(function) = ir.function_at(site) else { return Source::Own };
            let pointers = study.pointers_at(&function, site).into_iter();
            let origins = Vec::from_iter(pointers.flat_map(|it| ir.origins(&function, it)));
            let is_own = |&origin: &_| match function.op(origin) {
                Op::Load(_) => (ir.constant(&function, function.input(origin, 0)))
                    .is_some_and(|address| is_pointer(study, address)),
                Op::Result => matches!(study.callee_at(function.site(origin)), Callee::Local(_)),
                _ => false,
            };
            let is_passed = origins.iter().any(|it| function.op(*it) == Op::Entry)
                && !origins.iter().any(is_own);
            if is_passed { Source::Argument } else { Source::Own }
        })
    }
}

fn is_pointer(study: &Study, address: u64) -> bool {
    let variable = study.program.variable_at(address);
    variable.is_some_and(|id| study.program.word_kind(id, address) == WordKind::Pointer)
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
                let is_own = |site: &&u64| {
                    self.map.frames(**site).iter().any(|frame| !self.is_library(frame.function))
                };
                let entered = stack.iter().find(|it| !self.inherits(**it));
                match entered.or_else(|| stack.iter().find(is_own)) {
                    Some(&site) => format!("a block from {}", self.describe(site).0),
                    None => "the heap".to_owned(),
                }
            }
            Memory::Other(words) => words.clone(),
        }
    }

    pub(super) fn partition_named(&self, name: &str) -> Option<PartitionId> {
        self.policy.all_partitions().find(|(_, it)| it.name.value == name).map(|(id, _)| id)
    }
}
