//! Finds the variables of a partition that point into open memory.
//!
//! Naming a list's head protects one word. Its nodes stay where they were allocated, and the user
//! must hear of that.

use std::collections::{BTreeMap, BTreeSet};

use polytope_abi::rights::{Exchange, Heap, PartitionId, Steering};

use super::Study;
use super::outgrowth::STRING_METHODS;
use crate::advise::words::few;
use crate::arch::{ARGUMENTS, STACK_POINTER};
use crate::input::program::{VariableId, WordKind};
use crate::ir::{AddressOperand, Callee, Function, Location, Op, UseKind, Value, libc};
use crate::resolve::Selectors;
use crate::warning::{Kind, Warning};

/// How many pointers, or calls, are followed from a variable.
const DEPTH_LIMIT: u8 = 3;
/// How much of a variable is searched for a pointer.
const SEARCH_LIMIT: u64 = 4096;

impl Study<'_> {
    /// A warning for each variable that the policy names, and that may lead to open memory.
    pub(crate) fn open_pointees(&self) -> Vec<Warning> {
        let holders = self.pointer_holders();
        let mut ways: BTreeMap<VariableId, BTreeSet<String>> = BTreeMap::new();
        for operand in self.code.operands.iter().take_while(|_| !holders.is_empty()) {
            let slot = self.toolchain.in_got_slot(operand.target);
            let Some(id) = self.program.variable_at(slot.unwrap_or(operand.target)) else {
                continue;
            };
            if let Some(&(partition, _)) = holders.get(&id) {
                let sites = self.open_stores(operand, slot.is_some(), id, partition);
                let words = |site| format!("what {} stores there", self.describe(site).0);
                sites
                    .into_iter()
                    .for_each(|site| _ = ways.entry(id).or_default().insert(words(site)));
            }
        }
        for &id in holders.keys() {
            let targets = self.pointer_words(id).filter_map(|word| self.toolchain.stored_at(word));
            let is_open = |target: &u64| {
                self.elf.section_at(*target).is_some_and(|it| it.name.contains("data") || it.name.contains("bss"))
                    && self.resolved.data.iter().all(|it| !(it.range.start..=it.range.end).contains(target))
                    // Tables of functions and the like are no part of a secret.
                    && (self.toolchain.is_writable(&(*target..*target + 1)) || self.is_text_pointer(id))
            };
            if { targets }.any(|it| is_open(&it)) {
                ways.entry(id).or_default().insert("what it points to at the start".to_owned());
            }
        }
        let warning = |(id, ways): (VariableId, BTreeSet<String>)| {
            let (partition, span) = &holders[&id];
            let message = format!(
                "{}: {} is in `{}`, but {} may be unprotected; if that is secret, list the \
                 variable under `secrets`, and let `learn` or `suggest` find the rest",
                self.policy.source.position(span),
                self.program.variable(id).name,
                self.partition_name(*partition),
                few(ways, 2),
            );
            Warning::new(Kind::OpenPointee, message)
        };
        ways.into_iter().map(warning).collect()
    }

    /// The variables with pointers that `data` names in a closed partition, and where it does.
    fn pointer_holders(&self) -> BTreeMap<VariableId, (PartitionId, crate::policy::Span)> {
        let selectors = Selectors::new(self.program);
        let placed =
            BTreeSet::from_iter(self.resolved.data.iter().map(|it| (it.variable, it.partition)));
        let mut holders = BTreeMap::new();
        for (partition, settings) in self.policy.all_partitions() {
            let is_closed = settings.default == polytope_abi::rights::Access::None;
            for selector in settings.data.iter().filter(|_| is_closed) {
                let mut ids = selectors.variables(selector);
                ids.retain(|id| {
                    placed.contains(&(Some(*id), partition)) && self.holds_pointers(*id)
                });
                holders.extend(ids.into_iter().map(|id| (id, (partition, selector.span.clone()))));
            }
        }
        holders
    }

    pub(super) fn holds_pointers(&self, id: VariableId) -> bool {
        self.pointer_words(id).next().is_some()
    }

    fn pointer_words(&self, id: VariableId) -> impl Iterator<Item = u64> {
        let is_generic = self.program.type_name(id).is_some_and(|name| name.contains('<'));
        let pieces = self.program.variable(id).pieces.iter();
        let words =
            pieces.flat_map(|it| (it.start..it.end.min(it.start + SEARCH_LIMIT)).step_by(8));
        words.filter(move |word| match self.program.word_kind(id, *word) {
            WordKind::Pointer => true,
            WordKind::Unknown => is_generic,
            WordKind::Integer | WordKind::NotPointer => false,
        })
    }

    fn is_text_pointer(&self, id: VariableId) -> bool {
        self.program
            .type_name(id)
            .is_some_and(|name| name.contains("char *") && !name.contains('['))
    }

    /// The instructions that put open memory in reach of the variable that `operand` names.
    fn open_stores(
        &self,
        operand: &AddressOperand,
        is_slot: bool,
        id: VariableId,
        partition: PartitionId,
    ) -> Vec<u64> {
        let Some(function) = self.ir().function_at(operand.site) else { return Vec::new() };
        let is_source = |op| if is_slot { op == Op::Load(8) } else { matches!(op, Op::Field(_)) };
        let is_number = !is_slot
            && self.program.word_kind(id, operand.target) != WordKind::Pointer
            && operand.usage == crate::ir::Usage::Access;
        let source = function.find(operand.site, |it| is_source(it.op)).filter(|_| !is_number);
        let mut sites = Vec::new();
        source.into_iter().for_each(|it| self.follow(&function, it, partition, 0, &mut sites));
        sites
    }

    /// Looks at what is stored through `pointer`, and through the pointers that are loaded there.
    fn follow(
        &self,
        function: &Function,
        pointer: Value,
        partition: PartitionId,
        depth: u8,
        sites: &mut Vec<u64>,
    ) {
        for it in self.uses_of(function, pointer) {
            let site = function.site(it.user);
            let is_open = match (it.kind, function.op(it.user)) {
                (UseKind::Access { .. }, Op::Store(8)) => {
                    self.may_be_open(function, function.input(it.user, 1), partition, 0)
                }
                (UseKind::Access { .. }, Op::Load(8)) if depth < DEPTH_LIMIT => {
                    self.follow(function, it.user, partition, depth + 1, sites);
                    false
                }
                (UseKind::Argument(position), _) if self.allocates_openly(site, partition) => {
                    match self.callee_at(site) {
                        Callee::Import(name) => {
                            libc::allocation(name)
                                == Some(libc::Allocation::StoredThrough(position))
                                || position == 0
                                    && name.starts_with(STRING_METHODS)
                                    && !name.contains("dispose")
                                || name.contains("_Rb_tree_insert")
                                || name.contains("_M_hook")
                        }
                        Callee::Local(entry) if depth < DEPTH_LIMIT => {
                            let mut inner = Vec::new();
                            if let Some(callee) = self.ir().function_at(entry)
                                && let Some(parameter) = callee.parameter(ARGUMENTS[position])
                            {
                                self.follow(&callee, parameter, partition, depth + 1, &mut inner);
                            }
                            !inner.is_empty()
                        }
                        _ => false,
                    }
                }
                _ => false,
            };
            sites.extend(is_open.then_some(site));
        }
    }

    /// Whether `value` may be a block of the ordinary heap, or an open variable.
    fn may_be_open(
        &self,
        function: &Function,
        value: Value,
        partition: PartitionId,
        depth: u8,
    ) -> bool {
        let ir = self.ir();
        ir.origins(function, value).into_iter().any(|origin| {
            match (function.op(origin), function.node(origin).location) {
                (Op::Result, _) => {
                    let site = function.site(origin);
                    self.allocates_openly(site, partition) && self.returns_block(site, partition, 0)
                }
                (Op::Field(operand), _) => {
                    let target = self.code.operands[operand as usize].target;
                    self.program.variable_at(target).is_some()
                        && self.toolchain.is_writable(&(target..target + 1))
                        && self
                            .resolved
                            .data
                            .iter()
                            .all(|it| !(it.range.start..=it.range.end).contains(&target))
                }
                (Op::Entry, Location::Register(register))
                    if register != STACK_POINTER && depth < DEPTH_LIMIT =>
                {
                    ir.callers(function.body.entry).into_iter().any(|site| {
                        let caller = ir.function_at(site);
                        caller.is_some_and(|caller| {
                            let passed = caller.passed(site, register);
                            passed.is_some_and(|it| {
                                self.may_be_open(&caller, it, partition, depth + 1)
                            })
                        })
                    })
                }
                _ => false,
            }
        })
    }

    /// Whether the call at `site` may return fresh memory that nothing steers on the way.
    fn returns_block(&self, site: u64, partition: PartitionId, depth: u8) -> bool {
        match self.callee_at(site) {
            Callee::Import(name) => libc::allocation(name) == Some(libc::Allocation::Returned),
            Callee::Local(entry) if depth <= DEPTH_LIMIT => {
                self.ir().calls_of(entry).iter().any(|call| {
                    self.allocates_openly(call.site, partition)
                        && self.passes_result_on(call.site)
                        && self.returns_block(call.site, partition, depth + 1)
                })
            }
            _ => false,
        }
    }

    /// Whether what the call at `site` allocates can go to the ordinary heap.
    fn allocates_openly(&self, site: u64, partition: PartitionId) -> bool {
        let is_private = |site| {
            let effect = self.effect_at(site);
            let stored = self.analysis.stored_allocations.iter().find(|it| it.site == site);
            match (effect.steering, stored, effect.exchange) {
                (Steering::Rule(heap) | Steering::Stored(heap), ..) => Some(heap != Heap::Shared),
                (_, Some(stored), _) => Some(stored.heap != Heap::Shared),
                (.., Exchange::Enter(id)) => {
                    Some(self.resolved.partitions[id.index()].private_heap)
                }
                (.., Exchange::Keep) => None,
            }
        };
        // Code that must borrow its rights borrows a heap with them.
        let is_borrowed = || {
            let callers = self.ir().callers(site);
            self.assured(site, partition) == polytope_abi::rights::Access::None
                && !callers.is_empty()
                && callers.iter().all(|it| is_private(*it) == Some(true))
        };
        !is_private(site).unwrap_or_else(is_borrowed)
    }
}
