//! Decides which storage goes into which partition.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;

use super::claims::{Claim, Strength, UnitClaims};
use super::code::FunctionRules;
use super::lookup::Kind;
use super::{Placement, Resolver, ThreadLocals, some_of};
use crate::input::elf::consts::*;
use crate::input::program::{Variable, VariableId, coalesce, names};
use crate::policy::Diagnostic;
use crate::warning::Kind::{Folded, LeftBehind};

/// Why a variable cannot move.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Obstacle {
    Copied,
    LinkerSet,
    SpecialSection,
}

impl Obstacle {
    fn cause(self) -> &'static str {
        match self {
            Self::Copied => "belongs to a shared library, and is here by a copy relocation",
            Self::LinkerSet => "is in a section that the program may walk as an array",
            Self::SpecialSection => "is in a section that holds code or the loader's tables",
        }
    }

    fn way_out(self) -> &'static str {
        match self {
            Self::Copied => {
                "it can move only if that library is installed here, and is not the C or C++ library"
            }
            Self::LinkerSet | Self::SpecialSection => "remove its section attribute",
        }
    }
}

impl<'a> Resolver<'a> {
    /// All storage that goes into partitions, sorted and disjoint.
    pub(super) fn placements(
        &mut self,
        units: &UnitClaims,
        functions: &FunctionRules,
    ) -> (Vec<Placement>, ThreadLocals) {
        let mut owners = self.owners(Kind::Data, units, |this, index| {
            let variable = this.program.variable(VariableId(index));
            variable.pieces.iter().all(|piece| this.toolchain.is_writable(piece))
                && !this.toolchain.is_plumbing(Kind::Data, index)
                && !this.toolchain.is_runtime(Kind::Data, index)
                && !this.toolchain.is_library(Kind::Data, index)
        });
        let thread_locals = self.thread_locals(&mut owners);
        self.claim_live_copies(&mut owners);
        self.leave_own_malloc(&mut owners);
        self.leave_what_cannot_move(&mut owners);
        self.add_companions(&mut owners, functions);
        let mut placements = self.place(&owners);
        if let Some((rest, _)) = self.rest().filter(|_| !self.program.has_local_symbols) {
            // Without names for the statics, the rest moves as whole runs of bytes.
            let copied = self.copied();
            placements.retain(|placement| {
                let is_copy = copied.iter().any(|it| it.contains(&placement.range.start));
                placement.partition != rest || is_copy || !self.is_plain_data(&placement.range)
            });
            let stays = |id: VariableId| match &owners[id.0 as usize] {
                Some(claim) => claim.owner != Some(rest),
                None => self.toolchain.is_plumbing(Kind::Data, id.0),
            };
            let staying = (self.program.all_variables().filter(|it| stays(it.0)))
                .flat_map(|(_, variable)| &variable.pieces)
                .chain(&self.own_malloc.data);
            let runs = self.nameless_data(staying.cloned().collect());
            placements.extend(runs.into_iter().map(|range| Placement {
                range,
                partition: rest,
                variable: None,
            }));
            placements.sort_by_key(|placement| placement.range.start);
        }
        (placements, thread_locals)
    }

    /// Takes what the input's own `malloc` uses away from `units` and `rest`, with a warning.
    fn leave_own_malloc(&mut self, owners: &mut [Option<Claim>]) {
        const CAUSE: &str = "the input's own `malloc`, which must work with any rights";
        let mut left: BTreeMap<usize, BTreeSet<&str>> = BTreeMap::new();
        for (variable, slot) in self.program.variables.iter().zip(owners) {
            let is_used = variable.pieces.iter().any(|piece| self.own_malloc.uses(piece.start));
            if let Some(claim) = slot.take_if(|claim| is_used && claim.is_broad()) {
                left.entry(claim.span.start).or_default().insert(&variable.name);
            }
        }
        for (start, names) in left {
            let names = some_of(names);
            let message = format!(
                "not protecting {names}: used by {CAUSE}; list it under `shared` to accept that"
            );
            self.warn_of(LeftBehind, &(start..start), message);
        }
        if let Some((_, span)) = self.rest().filter(|_| !self.own_malloc.sections.is_empty()) {
            let sections = some_of(&self.own_malloc.sections);
            let message = format!(
                "not protecting {sections}: no symbol says which bytes there belong to {CAUSE}; \
                 rewrite the input before it is stripped, or give --debug-file"
            );
            self.warn_of(LeftBehind, &span, message);
        }
    }

    fn obstacle(&self, variable: &Variable, copied: &[Range<u64>]) -> Option<Obstacle> {
        variable.pieces.iter().find_map(|piece| {
            let section = self.elf.section_at(piece.start)?;
            let is_identifier =
                section.name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_');
            let is_special = ![SHT_PROGBITS, SHT_NOBITS].contains(&section.kind)
                || section.flags & SHF_EXECINSTR != 0
                || [".got", ".ctors", ".dtors", ".eh_frame"]
                    .iter()
                    .any(|it| section.name.starts_with(it));
            let next_copy = copied.get(copied.partition_point(|copy| copy.end <= piece.start));
            if next_copy.is_some_and(|copy| copy.start < piece.end) {
                Some(Obstacle::Copied)
            } else if is_special {
                Some(Obstacle::SpecialSection)
            } else {
                (is_identifier && self.may_be_walked(&section.name)).then_some(Obstacle::LinkerSet)
            }
        })
    }

    /// The linker defines `__start_NAME` only if the program asks for the section's bounds.
    fn may_be_walked(&self, section: &str) -> bool {
        let mut symbols = self.elf.symbols.iter();
        self.elf.symbols.is_empty()
            || symbols.any(|symbol| symbol.name.strip_prefix("__start_") == Some(section))
    }

    /// The storage that copy relocations fill, sorted.
    pub(super) fn copied(&self) -> Vec<Range<u64>> {
        let copies = self.elf.relocations.iter().filter(|it| it.kind == R_X86_64_COPY);
        let ranges = copies.filter_map(|copy| {
            let size = self.elf.dynamic_symbols.get(copy.symbol as usize)?.size;
            Some(copy.place..copy.place.checked_add(size)?)
        });
        coalesce(ranges.collect())
    }

    /// Refuses what is named exactly, and warns of what a broader claim loses.
    fn leave_what_cannot_move(&mut self, owners: &mut [Option<Claim>]) {
        let copied = self.copied();
        let mut left: BTreeMap<_, BTreeSet<&str>> = BTreeMap::new();
        for (variable, slot) in self.program.variables.iter().zip(owners) {
            let Some(claim) = slot.as_ref().filter(|claim| claim.owner.is_some()) else { continue };
            let Some(obstacle) = self.obstacle(variable, &copied) else { continue };
            let can_protect = || {
                variable
                    .aliases
                    .iter()
                    .chain([&variable.name])
                    .any(|it| self.installed.can_protect(it))
            };
            if obstacle == Obstacle::Copied
                && (claim.strength == Strength::Library || claim.is_exact() && can_protect())
            {
                continue;
            }
            if claim.is_exact() {
                let message = format!("`{}` cannot move: it {}", variable.name, obstacle.cause());
                self.diagnostics
                    .push(Diagnostic::new(&claim.span, message).help(obstacle.way_out()));
            } else if !(claim.is_broad()
                && matches!(obstacle, Obstacle::Copied | Obstacle::SpecialSection))
            {
                left.entry((claim.span.start, obstacle)).or_default().insert(&variable.name);
            }
            *slot = None;
        }
        for ((start, obstacle), names) in left {
            let subject = if names.len() == 1 { "it" } else { "each" };
            let (names, cause) = (some_of(names), obstacle.cause());
            let message = format!(
                "not protecting {names}: {subject} {cause}; list it under `shared` to accept that"
            );
            self.warn_of(LeftBehind, &(start..start), message);
        }
    }

    /// Lets the compiler's hidden variables follow the one they serve: the temporary that a
    /// reference is bound to, and a static's guard if only its own partition's code tests it.
    fn add_companions(&self, owners: &mut [Option<Claim<'a>>], functions: &FunctionRules) {
        let mut served = HashMap::new();
        for (id, variable) in self.program.all_variables() {
            let Some(claim) = &owners[id.0 as usize] else { continue };
            let user = variable.function.and_then(|function| functions.partition(function));
            let is_private = claim.owner.is_some() && user == claim.owner;
            for symbol in
                variable.aliases.iter().filter_map(|it| names::base_name(it).strip_prefix("_Z"))
            {
                served.insert(symbol, (claim.clone(), is_private));
            }
        }
        for (variable, owner) in self.program.variables.iter().zip(owners) {
            let Some(symbol) = variable.aliases.first().map(|it| names::base_name(it)) else {
                continue;
            };
            let guarded =
                symbol.strip_prefix("_ZGV").and_then(|it| served.get(it)).filter(|it| it.1);
            let bound =
                symbol.strip_prefix("_ZGR").and_then(|it| served.get(it.strip_suffix('_')?));
            if let Some((claim, _)) = guarded.or(bound)
                && owner.as_ref().is_none_or(Claim::is_broad)
            {
                *owner = Some(claim.clone());
            }
        }
    }

    /// Variables that share storage, as merged constants do, can only move together.
    fn place(&mut self, owners: &[Option<Claim>]) -> Vec<Placement> {
        let mut pieces: Vec<_> = (self.program.all_variables())
            .flat_map(|(id, variable)| variable.pieces.iter().map(move |piece| (piece.clone(), id)))
            .collect();
        pieces.sort_unstable_by_key(|(piece, id)| (piece.start, std::cmp::Reverse(piece.end), *id));
        let mut placements = Vec::new();
        let mut rest = &pieces[..];
        while let Some((first, _)) = rest.first() {
            let mut range = first.clone();
            let overlaps = |(piece, _): &&(Range<u64>, _)| {
                let does = piece.start < range.end;
                range.end = if does { range.end.max(piece.end) } else { range.end };
                does
            };
            let group;
            (group, rest) = rest.split_at(rest.iter().take_while(overlaps).count().max(1));
            let ids = group.iter().map(|(_, id)| *id);
            let claims = ids.clone().filter_map(|id| Some((id, owners[id.0 as usize].as_ref()?)));
            let Some((id, claim)) = claims.rev().max_by_key(|(_, claim)| claim.strength) else {
                continue;
            };
            for other in ids.filter(|other| *other != id) {
                self.check_overlap((id, claim), (other, owners[other.0 as usize].as_ref()));
            }
            placements.extend(claim.owner.map(|partition| Placement {
                range,
                partition,
                variable: Some(id),
            }));
        }
        placements
    }

    fn check_overlap(
        &mut self,
        (id, claim): (VariableId, &Claim),
        other: (VariableId, Option<&Claim>),
    ) {
        const WAY_OUT: &str = "name both alike, or build without merging them (-fno-ipa-icf, \
                               -fno-merge-all-constants, no --icf)";
        let names = [id, other.0].map(|id| &self.program.variable(id).name);
        let message = format!("`{}` and `{}` share their storage", names[0], names[1]);
        match other.1 {
            rival if rival.and_then(|rival| rival.owner) == claim.owner => {}
            Some(rival) if !rival.is_broad() || rival.strength == claim.strength => {
                let label = format!("claimed for `{}` here", self.owner_name(rival));
                let mistake = Diagnostic::new(&claim.span, message).related(&rival.span, label);
                self.diagnostics.push(mistake.help(WAY_OUT));
            }
            _ => {
                let owner = self.owner_name(claim);
                self.warn_of(
                    Folded,
                    &claim.span,
                    format!("{message}, so both are in `{owner}`; {WAY_OUT}"),
                );
            }
        }
    }
}
