//! Code that a policy names by its address, as it must in a file without symbols.
//!
//! An address in a function that has a name stands for that function, and is looked up like its
//! name. This file settles the others, and single instructions.

use std::collections::BTreeMap;

use polytope_abi::rights::{Effect, Exchange, Heap, PartitionId, Rights, Steering};

use super::{Allocator, CodeRule, Partition, Region, Resolver, Selectors, some_of};
use crate::input::elf::hex;
use crate::input::program::{Body, names};
use crate::ir::{Callee, Ir};
use crate::policy::{Diagnostic, Selector, Spanned, Subject};

/// The function around `address`. In a stripped file, code that starts inside a frame is a
/// fragment of whatever jumps there, and is added to that.
pub fn function_around(ir: Ir, address: u64) -> Option<Body> {
    let is_fragment = |body: &Body| {
        ir.program.function_at(body.entry).is_none()
            && !ir.code.can_start_a_function(ir.elf, body.entry)
    };
    let own = ir.body_at(address)?;
    let jumper =
        ir.callers(address).into_iter().filter(|_| is_fragment(own)).find_map(|it| ir.body_at(it));
    let mut body = jumper.filter(|it| !is_fragment(it)).unwrap_or(own).clone();
    let jumps = body.ranges.iter().flat_map(|it| ir.code.branches_in(it)).filter(|it| !it.is_call);
    let targets =
        jumps.filter(|it| !ir.code.is_in_plt(it.target)).filter_map(|it| ir.body_at(it.target));
    let fragments = Vec::from_iter(targets.chain([own]).filter(|it| is_fragment(it)));
    body.ranges.extend(fragments.into_iter().flat_map(|it| it.ranges.clone()));
    body.ranges.sort_by_key(|range| range.start);
    body.ranges.dedup();
    Some(body)
}

/// A selector for the function around `address`: its name if it has one, else its address. A
/// policy that holds an address needs the input's `build_id` too.
pub fn code_selector(ir: Ir, selectors: &Selectors, address: u64) -> Option<String> {
    let entry = function_around(ir, address)?.entry;
    Some(
        ir.program
            .function_at(entry)
            .map_or_else(|| format!("{entry:#x}"), |id| selectors.function(id)),
    )
}

/// What helps a reader to recognise the function around `address`: what it calls by name, and the
/// text that it uses.
pub fn describe_function(ir: Ir, address: u64) -> String {
    const SHORTEST_TEXT: usize = 6;
    const LONGEST_TEXT: usize = 40;
    let Some(body) = ir.body_at(address) else { return String::new() };
    let mut callees = Vec::new();
    for call in ir.calls_of(address) {
        let name = match call.callee {
            Callee::Import(name) => Some(names::source_name(name)),
            Callee::Local(entry) => {
                ir.program.function_at(entry).map(|it| ir.program.function(it).name.clone())
            }
            Callee::Unknown => None,
        };
        callees.extend(name.filter(|it| it != "__stack_chk_fail" && !callees.contains(it)));
    }
    // Everything calls the C library, so other callees say more.
    callees.sort_by_key(|name| crate::ir::libc::Signature::of(name).is_some());
    let operands = body.ranges.iter().flat_map(|range| ir.code.operands_in(range));
    let text = operands.into_iter().find_map(|operand| {
        ir.elf.section_at(operand.target).filter(|it| it.name.starts_with(".rodata"))?;
        let bytes = ir.elf.bytes_from(operand.target)?.iter();
        let text = bytes.take_while(|it| matches!(it, b' '..=b'~')).take(LONGEST_TEXT);
        Some(String::from_iter(text.map(|&it| char::from(it))))
            .filter(|it| it.len() >= SHORTEST_TEXT)
    });
    let calls = (!callees.is_empty()).then(|| format!("calls {}", some_of(callees)));
    let parts = Vec::from_iter(calls.into_iter().chain(text.map(|it| format!("uses {it:?}"))));
    match parts.is_empty() {
        true => format!(
            "{} bytes, calls nothing by name",
            body.ranges.iter().map(|it| it.end - it.start).sum::<u64>()
        ),
        false => parts.join("; "),
    }
}

impl<'a> Resolver<'a> {
    /// Whether the policy's addresses can be this build's.
    pub(super) fn check_build_id(&mut self) -> bool {
        let (policy, own) = (self.policy, self.elf.build_id().map(hex));
        let mistake = match (&policy.build_id, policy.first_address(), own) {
            (Some(given), _, Some(own)) if given.eq_ignore_ascii_case(&own) => return true,
            (None, None, _) => return true,
            (Some(given), _, own) => {
                let own = own.map_or("has no build id".to_owned(), |it| format!("is build {it}"));
                Diagnostic::new(
                    &given.span,
                    format!("this policy is for another build: the input {own}"),
                )
                .help(
                    "its addresses mean nothing here; remove them and `build_id`, and find them \
                     again with `learn`, or with an --audit build and `suggest`",
                )
            }
            (None, Some(span), own) => {
                Diagnostic::new(&span, "an address holds for one build only").help(match own {
                    Some(own) => format!("if it is this one's, add `build_id: \"{own}\"`"),
                    None => {
                        "the input has no build id to tie it to; link it with --build-id".to_owned()
                    }
                })
            }
        };
        self.diagnostics.push(mistake);
        false
    }

    /// The function that holds the address in `selector`, if that has a name.
    pub(super) fn select_at(&mut self, selector: &Spanned<Selector>, address: u64) -> Option<u32> {
        let body = function_around(self.ir(), address);
        let Some(body) = body.filter(|it| !self.toolchain.is_plumbing_at(it.entry)) else {
            let message = format!("{address:#x} is in no function that can have a gate");
            let help = "`polytope-rewrite symbols INPUT` lists the functions by address";
            self.diagnostics.push(Diagnostic::new(&selector.span, message).help(help));
            return None;
        };
        self.program.function_at(body.entry).map(|id| id.0)
    }

    fn nameless(&self, selector: &Selector) -> Option<Body> {
        let body = function_around(self.ir(), selector.address()?)?;
        let is_nameless = self.program.function_at(body.entry).is_none();
        (is_nameless && !self.toolchain.is_plumbing_at(body.entry)).then_some(body)
    }

    /// Applies what the policy says of nameless functions, which `rest` may have taken already.
    pub(super) fn add_addressed_code(&mut self, rules: &mut BTreeMap<u64, CodeRule>) {
        let policy = self.policy;
        let owned = policy
            .all_partitions()
            .flat_map(|(id, it)| it.code.iter().map(move |it| (it, Effect::enter(id))));
        let mut claims = BTreeMap::new();
        for (selector, effect) in
            owned.chain(policy.shared_code.iter().map(|it| (it, Effect::NONE)))
        {
            let Some(body) = self.nameless(selector) else { continue };
            if let Some((_, span)) =
                claims.insert(body.entry, (effect, &selector.span)).filter(|it| it.0 != effect)
            {
                let message = format!("the function at {:#x} is claimed twice", body.entry);
                let mistake = Diagnostic::new(&selector.span, message).related(span, "the other");
                self.diagnostics.push(mistake.help("remove one of the two"));
            }
            rules
                .insert(body.entry, CodeRule { function: None, body, effect, regions: Vec::new() });
        }
        for (subject, effect) in self.subjects() {
            for body in subject.code.iter().filter_map(|selector| self.nameless(selector)) {
                let bare = || CodeRule {
                    function: None,
                    body: body.clone(),
                    effect: Effect::NONE,
                    regions: Vec::new(),
                };
                let rule = rules.entry(body.entry).or_insert_with(bare);
                rule.effect = rule.effect.then(effect);
            }
        }
        rules.retain(|_, rule| rule.effect != Effect::NONE);
    }

    /// The code that each grant and allocation rule is about, with what the rule adds there.
    pub(super) fn subjects(&self) -> Vec<(&'a Subject, Effect)> {
        let grants = self.policy.grants.iter().map(|grant| {
            let grants = Rights::only(grant.partition, grant.rights);
            (&grant.subject, Effect { grants, ..Effect::NONE })
        });
        let steered = |heap: Heap| Effect { steering: Steering::Rule(heap), ..Effect::NONE };
        grants
            .chain(self.policy.allocations.iter().map(|it| (&it.subject, steered(it.heap))))
            .collect()
    }

    /// Adds the nameless functions among the `entries` and the `allocators`.
    pub(super) fn add_addressed_roles(
        &mut self,
        rules: &[CodeRule],
        partitions: &mut [Partition],
        allocators: &mut Vec<Allocator>,
    ) {
        let policy = self.policy;
        for ((id, written), partition) in
            (0..).map(PartitionId).zip(&policy.partitions).zip(partitions)
        {
            for selector in written.entries.iter().flatten() {
                let Some(Body { entry, .. }) = self.nameless(selector) else { continue };
                if !rules
                    .iter()
                    .any(|it| it.body.entry == entry && it.effect.exchange == Exchange::Enter(id))
                {
                    let message =
                        format!("`{}` is not in partition `{}`", selector.value, partition.name);
                    self.diagnostics.push(
                        Diagnostic::new(&selector.span, message).help("list it under `code` too"),
                    );
                }
                partition.entries.get_or_insert_default().push(entry);
            }
        }
        let listed = policy.allocators.iter();
        allocators.extend(listed.filter_map(|it| {
            Some(Allocator { body: self.nameless(&it.function)?, role: it.role })
        }));
        allocators.sort_by_key(|allocator| allocator.body.entry);
    }

    /// Each instruction that `lines` name by address, with what the rule adds there.
    pub(super) fn sites(&mut self) -> Vec<Region> {
        let (ir, mut found, mut mistakes) = (self.ir(), Vec::new(), Vec::new());
        for (subject, effect) in self.subjects() {
            for site in &subject.sites {
                let part = ir.code.part_at(*site.start()).filter(|it| it.contains(site.end()));
                let part = part.filter(|it| {
                    !self.toolchain.is_plumbing_at(it.start) && !self.go_text.contains(&it.start)
                });
                let mut all = ir.code.instructions(ir.elf, part.unwrap_or_default());
                all.retain(|it| site.contains(&it.ip()));
                if all.first().is_none_or(|first| first.ip() != *site.start()) {
                    let message = "no instruction starts here, or the range leaves its function";
                    let help =
                        "give an address that `check` or `suggest` prints for this very build";
                    mistakes.push(Diagnostic::new(&site.span, message).help(help));
                }
                found.extend(all.iter().map(|it| Region { range: it.ip()..it.next_ip(), effect }));
            }
        }
        mistakes.into_iter().for_each(|mistake| self.diagnostics.push(mistake));
        found
    }
}
