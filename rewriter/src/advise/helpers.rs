//! Recognises the program's own helpers and allocator wrappers: functions that work for whoever
//! calls them, as `memcpy` and `malloc` do. A rule given to one would hold for all its callers.

use std::collections::BTreeSet;

use anyhow::Result;
use polytope_abi::rights::{Access, Heap, PartitionId, Steering};

use super::Study;
use super::frames::Routine;
use super::needs::Need;
use crate::advise::words::{access_name, few};
use crate::arch::{ARGUMENTS, FRAME_POINTER, Lifter, Operand, Operation, RESULTS, STACK_POINTER};
use crate::input::program::WordKind;
use crate::ir::libc::{self, Argument};
use crate::ir::{Callee, Function, Location, Op, Use, UseKind, Value};
use crate::resolve::Selectors;
use crate::warning::{Kind, Warning};

/// A function with this many callers serves the whole program, whatever it does.
pub const MANY_CALLERS: usize = 4;
/// How many loads, or wrappers, are looked through.
const DEPTH_LIMIT: u8 = 4;

/// Where the pointers that an instruction uses come from.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sources {
    /// The arguments of its function, one bit for each.
    pub arguments: u8,
    /// Something that the function finds by itself: a variable, or a library's result.
    pub is_own: bool,
    /// Something else that its caller has a say in, such as a member of an argument.
    pub is_indirect: bool,
}

impl Study<'_> {
    /// Where the instruction at `site` has its pointers from. Of a call's, only those count that
    /// are among `arguments`, and that a library function needs `access` through.
    pub(super) fn sources_at(&self, site: u64, access: Option<Access>, arguments: u8) -> Sources {
        let mut sources = Sources::default();
        if let Some(function) = self.ir().function_at(site) {
            for pointer in self.pointers_at(&function, site, access, arguments) {
                self.add_sources(&function, pointer, 0, &mut sources);
            }
        }
        sources
    }

    fn add_sources(&self, function: &Function, pointer: Value, depth: u8, sources: &mut Sources) {
        let ir = self.ir();
        for origin in ir.origins(function, pointer) {
            match (function.op(origin), function.node(origin).location) {
                (Op::Entry, Location::Register(STACK_POINTER)) | (Op::Field(_) | Op::Spill, _) => {}
                (Op::Entry, Location::Register(register)) if depth == 0 => {
                    let position = ARGUMENTS.iter().position(|it| *it == register);
                    sources.arguments |= position.map_or(0, |it| 1 << it);
                }
                (Op::Load(8), _) if depth < DEPTH_LIMIT => {
                    let address = function.input(origin, 0);
                    match self.is_from_variable(function, address) {
                        true => sources.is_own = true,
                        false => self.add_sources(function, address, depth + 1, sources),
                    }
                }
                (Op::Result, _) if self.finds_by_itself(function.site(origin)) => {
                    sources.is_own = true
                }
                _ => sources.is_indirect = true,
            }
        }
    }

    fn is_from_variable(&self, function: &Function, address: Value) -> bool {
        self.ir().origins(function, address).into_iter().any(|origin| {
            let Op::Field(operand) = function.op(origin) else { return false };
            let target = self.code.operands[operand as usize].target;
            let is_number = |id| self.program.word_kind(id, target) == WordKind::NotPointer;
            self.toolchain.in_got_slot(target).is_none()
                && self.toolchain.is_writable(&(target..target + 1))
                && !self.program.variable_at(target).is_some_and(is_number)
        })
    }

    /// Whether the call at `site` returns a pointer that the caller's own caller has no say in.
    fn finds_by_itself(&self, site: u64) -> bool {
        match self.callee_at(site) {
            Callee::Import(name) => libc::Signature::of(name).is_none() || name.ends_with("getenv"),
            Callee::Local(entry) => self.ir().function_at(entry).is_some_and(|callee| {
                let mut parameters = ARGUMENTS.iter().filter_map(|it| callee.parameter(*it));
                parameters.all(|it| callee.users(it).is_empty())
            }),
            Callee::Unknown => false,
        }
    }

    /// How many calls and inlined copies a function has. Calls through pointers count as two.
    pub(super) fn use_count(&self, function: Routine) -> usize {
        let uses = |copy: &[std::ops::Range<u64>]| {
            let Some(body) = copy.first().and_then(|it| self.ir().body_at(it.start)) else {
                return 0;
            };
            match body.ranges == copy {
                true => {
                    self.ir().callers(body.entry).len()
                        + 2 * usize::from(self.ir().has_unknown_callers(body.entry))
                }
                false => 1,
            }
        };
        let count = || self.copies_of(function).into_iter().map(uses).sum();
        *self.use_counts.borrow_mut().entry(function).or_insert_with(count)
    }

    /// The functions that call the one at `entry` directly.
    pub(super) fn callers_of(&self, entry: u64) -> BTreeSet<Routine> {
        let sites = self.ir().callers(entry).into_iter();
        sites.filter_map(|site| Some(self.own_frame(site)?.function)).collect()
    }

    /// Whether the function at `site` hands what the call there returns to its own caller.
    pub(super) fn passes_result_on(&self, site: u64) -> bool {
        *self.wrapping_calls.borrow_mut().entry(site).or_insert_with(|| self.hands_over(site))
    }

    fn hands_over(&self, site: u64) -> bool {
        let Some(function) = self.ir().function_at(site) else { return false };
        let uses = self.uses_of_result(&function, site);
        let is_returned = |it: &Use| {
            it.kind == UseKind::Return && it.input.from == Location::Register(RESULTS[0])
        };
        let stores = uses.iter().filter(|it| it.kind == UseKind::Store);
        let is_to_argument =
            |it: &Use| function.op(function.original(function.input(it.user, 0))) == Op::Entry;
        // A function without a result may leave the block in the register all the same.
        let is_taken = |call: u64| {
            let uses = self.ir().function_at(call).map(|it| self.uses_of_result(&it, call));
            uses.iter().flatten().any(|it| it.kind != UseKind::Return)
        };
        let has_result = || match self.program.function_at(site) {
            Some(id) if self.program.function(id).details.is_described() => {
                self.program.has_result(id)
            }
            _ => self
                .entry_of(site)
                .is_some_and(|it| self.ir().callers(it).into_iter().any(is_taken)),
        };
        self.is_jump(site)
            || stores.clone().any(is_to_argument)
            || uses.iter().any(is_returned) && (stores.count() == 0 || has_result())
    }

    /// Whether the function at `site` stores what the call there returns in a variable, or in what
    /// one leads to.
    pub(super) fn keeps_result(&self, site: u64) -> bool {
        let Some(function) = self.ir().function_at(site) else { return false };
        self.uses_of_result(&function, site).iter().filter(|it| it.kind == UseKind::Store).any(
            |it| {
                let (address, mut sources) = (function.input(it.user, 0), Sources::default());
                self.add_sources(&function, address, 0, &mut sources);
                sources.is_own || self.is_from_variable(&function, address)
            },
        )
    }

    /// Whether the call at `site` only wipes or frees what it is given.
    pub(super) fn only_releases(&self, site: u64, depth: u8) -> bool {
        match self.callee_at(site) {
            Callee::Import(name) => ["free", "bzero", "memset", "_Zd", "munmap", "usable_size"]
                .iter()
                .any(|it| name.contains(it)),
            Callee::Local(entry) if depth < DEPTH_LIMIT => {
                let calls = self.ir().calls_of(entry);
                !calls.is_empty() && calls.iter().all(|it| self.only_releases(it.site, depth + 1))
            }
            _ => false,
        }
    }

    /// Whether the function at `entry` reads through a pointer that it is given, and whether it
    /// also finds pointers by itself.
    fn reads_for_callers(&self, entry: u64) -> (bool, bool) {
        let Some(function) = self.ir().function_at(entry) else { return (false, false) };
        let sites = function.cfg.instructions.iter().map(|it| it.ip());
        let reads =
            sites.clone().any(|it| self.sources_at(it, Some(Access::Read), u8::MAX).arguments != 0);
        (reads, reads && { sites }.any(|it| self.sources_at(it, None, u8::MAX).is_own))
    }

    /// Whether rights given to the function at `entry` would serve callers that have nothing to do
    /// with each other.
    pub(super) fn is_helper(&self, entry: u64) -> bool {
        *self.helpers.borrow_mut().entry(entry).or_insert_with(|| {
            let callers = self.callers_of(entry).len();
            callers >= 2 && {
                let (reads, has_own) = self.reads_for_callers(entry);
                reads && (!has_own || callers >= 2 * MANY_CALLERS)
            }
        })
    }

    /// Whether a function, or one that borrows its rights, keeps anything on the stack.
    pub(crate) fn has_locals(&self, function: Routine) -> bool {
        let own = self.copies_of(function).concat();
        let borrowers =
            self.borrowing_entries(self.calls_in(&own)).filter_map(|it| self.ir().body_at(it));
        let mut ranges = own.iter().cloned().chain(borrowers.flat_map(|it| it.ranges.clone()));
        let mut lifter = Lifter::default();
        ranges.any(|range| {
            self.code.instructions(self.elf, range).iter().map(|it| lifter.lift(it)).any(|it| {
                let is_frame = |base| [STACK_POINTER, FRAME_POINTER].contains(&base);
                it.memory.is_some_and(|it| !it.is_read && it.base.is_some_and(is_frame))
                    || it.operation == Operation::Copy
                        && it.second == Operand::Register(STACK_POINTER)
            })
        })
    }

    /// A warning for each grant to a helper. `needs` are the static ones.
    pub(crate) fn helper_grants(&self, needs: &[Need]) -> Result<Vec<Warning>> {
        let selectors = Selectors::new(self.program);
        let users: BTreeSet<(Option<u64>, PartitionId)> = needs
            .iter()
            .filter(|it| self.names_data(it.site))
            .map(|it| (self.entry_of(it.site), it.partition))
            .collect();
        let mut warnings = Vec::new();
        for grant in &self.policy.grants {
            let subjects = self.subjects(&selectors, &grant.subject)?;
            for (span, ranges) in subjects {
                let hosts = ranges.iter().filter_map(|range| {
                    let host = self.routine_at(range.start)?;
                    let is_inlined = self.frames(range.start).len() > 1
                        && self.entry_of(range.start) != Some(range.start);
                    Some((host, self.entry_of(range.start)?)).filter(|_| !is_inlined)
                });
                for (host, entry) in BTreeSet::from_iter(hosts) {
                    let mut sites = self.ir().callers(entry);
                    sites.retain(|site| self.assured(*site, grant.partition) < grant.rights);
                    let callers = BTreeSet::from_iter(sites.iter().map(|it| self.describe(*it).0));
                    if callers.len() < 2
                        || self.body_effect(entry).steering
                            == Steering::Rule(Heap::Private(grant.partition))
                        || users.contains(&(Some(entry), grant.partition))
                        || !self.is_helper(entry)
                    {
                        continue;
                    }
                    let message = format!(
                        "{}: {} works on whatever its callers pass ({}), and so lends each of them \
                         its {} rights on `{}`; grant the callers that need them instead",
                        self.policy.source.position(&span),
                        self.name_of(host),
                        few(callers, 3),
                        access_name(grant.rights),
                        self.partition_name(grant.partition),
                    );
                    warnings.push(Warning::new(Kind::HelperGrant, message));
                }
            }
        }
        Ok(warnings)
    }

    /// Whether the function at `site` names data that moves.
    fn names_data(&self, site: u64) -> bool {
        let ranges = self.ir().body_at(site).map_or(&[][..], |body| &body.ranges);
        let mut operands = ranges.iter().flat_map(|range| self.code.operands_in(range));
        operands.any(|it| {
            let target = self.toolchain.in_got_slot(it.target).unwrap_or(it.target);
            self.resolved.data.iter().any(|placed| placed.range.contains(&target))
        })
    }

    /// The pointers that the instruction at `site` accesses memory through, or passes on.
    fn pointers_at(
        &self,
        function: &Function,
        site: u64,
        access: Option<Access>,
        arguments: u8,
    ) -> Vec<Value> {
        let nodes = function.cfg.index_of(site).into_iter().flat_map(|it| function.made_by(it));
        let takes = |is_write: bool| access.is_none_or(|it| is_write == (it == Access::ReadWrite));
        let pointers = |node| match function.op(node) {
            Op::Load(_) if takes(false) => vec![function.input(node, 0)],
            Op::Store(_) if takes(true) => vec![function.input(node, 0)],
            Op::Walk { is_write } if takes(is_write) => vec![function.input(node, 0)],
            Op::Call => {
                let is_pointer = |&position: &usize| match self.callee_at(site) {
                    _ if arguments >> position & 1 == 0
                        || function.is_past_the_arguments(node, position) =>
                    {
                        false
                    }
                    Callee::Import(name) => {
                        match self.library_use(function, site, name, position) {
                            Some(Argument::Number | Argument::Unused) => false,
                            Some(Argument::Reads) => takes(false),
                            Some(Argument::Writes) => takes(true) || name.contains("cat"),
                            Some(Argument::Pointer) => {
                                position == 0 && self.only_releases(site, 0)
                                    || libc::allocation(name).is_some()
                            }
                            Some(Argument::Unknown) | None => true,
                        }
                    }
                    Callee::Local(entry) => self.ir().function_at(entry).is_some_and(|callee| {
                        callee
                            .parameter(ARGUMENTS[position])
                            .is_some_and(|it| !callee.users(it).is_empty())
                    }),
                    Callee::Unknown => true,
                };
                let positions = (0..ARGUMENTS.len()).filter(is_pointer);
                positions.filter_map(|it| function.passed(site, ARGUMENTS[it])).collect()
            }
            _ => Vec::new(),
        };
        nodes.flat_map(pointers).collect()
    }
}
