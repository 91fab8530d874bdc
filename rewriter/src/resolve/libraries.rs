//! The data of partitions' libraries that does not lie in their own pages, and the data that
//! another module may take over.
//!
//! The loader gives an exported variable one live copy: the first that it finds. A program that
//! copy-relocates or also defines a library's variable holds that copy, so it must move too.

use std::collections::BTreeSet;

use foldhash::HashMap;
use polytope_abi::extras::Extra;
use polytope_abi::libraries as abi;
use polytope_abi::rights::PartitionId;

use super::claims::{Claim, Strength};
use super::{Borrower, Placement, Resolver, placement_at, some_of};
use crate::input::elf::Elf;
use crate::input::elf::consts::*;
use crate::input::installed::{self, Library};
use crate::input::program::{Program, names};
use crate::ir::Code;
use crate::policy::{Diagnostic, Policy, Selector, Spanned};
use crate::warning::Kind;

/// The partition that a policy lists a library under, and that entry.
type Listing<'a> = (PartitionId, &'a Spanned<String>);

/// The libraries on this machine, if the policy has any use for them.
pub struct Installed<'a> {
    libraries: Vec<(Library, Option<Listing<'a>>)>,
    /// The first definition of each symbol.
    definitions: HashMap<String, Definition>,
}

/// Where a library defines a symbol.
#[derive(Clone, Copy)]
pub struct Definition {
    pub partition: Option<PartitionId>,
    library: usize,
    is_variable: bool,
}

impl<'a> Installed<'a> {
    pub fn find(policy: &'a Policy, elf: &Elf, program: &Program) -> Self {
        let listed = policy
            .all_partitions()
            .flat_map(|(id, it)| it.libraries.iter().map(move |it| (id, it)));
        let listed = Vec::from_iter(listed);
        let copies = elf.relocations.iter().filter(|it| it.kind == R_X86_64_COPY);
        let mut copies = copies.filter_map(|it| elf.dynamic_symbols.get(it.symbol as usize));
        let data = || policy.partitions.iter().flat_map(|it| &it.data);
        let names_a_copy =
            copies.any(|it| data().any(|data| data.exact_name().is_some() && fits(data, &it.name)));
        let mut found = Self { libraries: Vec::new(), definitions: HashMap::default() };
        if listed.is_empty() && !names_a_copy {
            return found;
        }
        for library in
            installed::libraries(elf, &program.path, listed.iter().map(|it| it.1.as_str()))
        {
            let claim = listed.iter().find(|it| it.1.value == library.soname).copied();
            for symbol in library
                .elf()
                .iter()
                .flat_map(|elf| &elf.dynamic_symbols)
                .filter(|it| it.section != SHN_UNDEF)
            {
                let (partition, library) = (claim.map(|it| it.0), found.libraries.len());
                let definition =
                    Definition { partition, library, is_variable: symbol.kind == STT_OBJECT };
                found.definitions.entry(symbol.name.to_string()).or_insert(definition);
            }
            found.libraries.push((library, claim));
        }
        found
    }

    pub fn definer(&self, symbol: &str) -> Option<Definition> {
        self.definitions.get(symbol).copied()
    }

    fn soname(&self, definition: Definition) -> &str {
        &self.libraries[definition.library].0.soname
    }

    /// Whether `soname` comes in through another library.
    pub fn is_linked(&self, soname: &str) -> bool {
        self.libraries.iter().any(|(it, _)| it.is_linked && it.soname == soname)
    }

    /// Whether a library that is known, and that can be in a partition, defines the symbol.
    pub fn can_protect(&self, symbol: &str) -> bool {
        self.definer(symbol)
            .is_some_and(|it| !polytope_abi::is_system_library(self.soname(it).as_bytes()))
    }

    /// The variables of partitions' libraries that `selector` picks. Its file is a soname.
    pub fn variables(&self, selector: &Selector) -> BTreeSet<(&str, PartitionId)> {
        let picked = self.definitions.iter().filter(|&(name, &it)| {
            it.is_variable
                && it.partition.is_some()
                && fits(selector, name)
                && selector.file.as_ref().is_none_or(|file| file.matches(self.soname(it)))
        });
        picked.filter_map(|(name, it)| Some((&**name, it.partition?))).collect()
    }
}

fn fits(selector: &Selector, symbol: &str) -> bool {
    selector.matches_alias(symbol) || selector.matches_name(&names::source_name(symbol))
}

impl<'a> Resolver<'a> {
    /// Gives the input's live copies of libraries' variables to those libraries' partitions.
    pub(super) fn claim_live_copies(&mut self, owners: &mut [Option<Claim<'a>>]) {
        if !self.elf.is_executable || self.installed.libraries.is_empty() {
            return;
        }
        let shared = self.policy.shared_data.iter().flat_map(|it| self.installed.variables(it));
        let shared = BTreeSet::from_iter(shared.map(|it| it.0.to_owned()));
        let (copied, mut unknown) = (self.copied(), Vec::new());
        for symbol in self
            .elf
            .dynamic_symbols
            .iter()
            .filter(|it| it.kind == STT_OBJECT && it.section != SHN_UNDEF)
        {
            let Some(id) = self.program.variable_at(symbol.address) else { continue };
            let (kind, range) = (super::Kind::Data, symbol.address..symbol.address + symbol.size);
            if !self.toolchain.is_writable(&range)
                || self.toolchain.is_plumbing(kind, id.0)
                || self.toolchain.is_library(kind, id.0)
            {
                continue;
            }
            let definition = self.installed.definer(&symbol.name);
            if definition.is_none() && copied.iter().any(|it| it.contains(&range.start)) {
                unknown.push(&symbol.name);
            }
            let claim = definition
                .filter(|it| it.is_variable)
                .and_then(|it| self.installed.libraries[it.library].1);
            let owner = &mut owners[id.0 as usize];
            if let Some((partition, soname)) =
                claim.filter(|_| owner.as_ref().is_none_or(Claim::is_broad))
            {
                let is_shared = shared.contains(&*symbol.name);
                *owner =
                    (!is_shared).then(|| Claim::broad(Strength::Library, partition, &soname.span));
            }
        }
        let mut missing =
            self.installed.libraries.iter().filter(|(it, _)| it.is_linked && it.elf().is_none());
        if let Some((_, soname)) = missing.find_map(|it| it.1).filter(|_| !unknown.is_empty()) {
            let message = format!(
                "not protecting {}: the input holds the live copy, and {} is not installed to say \
                 whether it is its own; install it, or give its folder in the input's RUNPATH",
                some_of(unknown),
                soname.value
            );
            self.warn_of(Kind::LeftBehind, &soname.span, message);
        }
    }

    /// The settings for the runtime that concern libraries, as [`polytope_abi::extras`] encodes them.
    pub(super) fn library_extras(&mut self, data: &[Placement], borrowers: &[Borrower]) -> Vec<u8> {
        let (policy, mut bytes) = (self.policy, Vec::new());
        let mut add = |tag, id, text: &[u8]| Extra::Library(tag, id, text).encode(&mut bytes);
        for borrower in borrowers {
            let buffers = borrower.buffers.iter().flat_map(|it| it.encode());
            add(
                abi::LOAN,
                borrower.partition,
                &Vec::from_iter(borrower.name.bytes().chain([0]).chain(buffers)),
            );
        }
        self.exported_partitions(data).into_iter().for_each(|id| add(abi::LIVE_COPIES, id, b""));
        for selector in &policy.shared_data {
            let variables = self.installed.variables(selector).into_iter();
            let variables = Vec::from_iter(variables.map(|(name, id)| (name.to_owned(), id)));
            for (name, id) in variables {
                match self.why_bound_inside(&name) {
                    None => add(abi::SHARED_VARIABLE, id, name.as_bytes()),
                    Some(message) => {
                        let help = "give the code that uses it a grant, or build the library without -Bsymbolic and protected visibility";
                        self.diagnostics.push(Diagnostic::new(&selector.span, message).help(help));
                    }
                }
            }
        }
        let (mut with_threads, mut warnings) = (BTreeSet::new(), Vec::new());
        for (library, (id, soname)) in
            self.installed.libraries.iter().filter_map(|it| Some((&it.0, it.1?)))
        {
            let elf = library.elf();
            if elf.as_ref().is_none_or(|elf| elf.segment(PT_TLS).is_some()) {
                with_threads.insert(id);
            }
            let is_ours = |name: &str| {
                self.installed
                    .definer(name)
                    .is_some_and(|it| self.installed.soname(it) == soname.value)
            };
            if elf.is_some_and(|elf| has_fixed_thread_locals(&elf, None))
                || has_fixed_thread_locals(self.elf, Some(&is_ours))
            {
                warnings.push(soname);
            }
        }
        with_threads.into_iter().for_each(|id| add(abi::LIBRARY_THREAD_LOCALS, id, b""));
        for soname in warnings {
            let message = format!(
                "the thread-local variables of {} stay open: code finds them without \
                 `__tls_get_addr`; build it, and what uses them, with -fPIC, \
                 -ftls-model=global-dynamic and -mtls-dialect=gnu",
                soname.value
            );
            self.warn_of(Kind::OpenThreadLocal, &soname.span, message);
        }
        bytes
    }

    /// Why the library would go on using its own copy of a variable, if it would.
    fn why_bound_inside(&self, name: &str) -> Option<String> {
        let definition = self.installed.definer(name)?;
        let elf = self.installed.libraries[definition.library].0.elf()?;
        let symbol =
            elf.dynamic_symbols.iter().find(|it| it.name == name && it.section != SHN_UNDEF)?;
        let range = symbol.address..symbol.address + symbol.size;
        let points_there = |it: &crate::input::elf::Relocation| {
            it.kind == R_X86_64_RELATIVE && range.contains(&(it.addend as u64))
        };
        let is_named = Code::scan(&elf, &Program::default())
            .map_or(true, |code| code.operands.iter().any(|it| range.contains(&it.target)));
        (is_named || elf.relocations.iter().any(points_there)).then(|| {
            format!(
                "`{name}` cannot leave {}, whose code names it by its address",
                self.installed.soname(definition)
            )
        })
    }

    /// The partitions of the moved variables that another module can take over. It warns of those.
    fn exported_partitions(&mut self, data: &[Placement]) -> BTreeSet<PartitionId> {
        let symbols = self.elf.dynamic_symbols.iter().filter(|_| !self.elf.is_executable);
        let exported = symbols.filter(|it| {
            it.kind == STT_OBJECT && it.section != SHN_UNDEF && it.binding != STB_LOCAL
        });
        let moved = Vec::from_iter(
            exported.filter_map(|it| Some((it, placement_at(data, it.address)?.partition))),
        );
        let partitions = BTreeSet::from_iter(moved.iter().map(|it| it.1));
        for &id in &partitions {
            let names =
                moved.iter().filter(|it| it.1 == id).map(|it| names::source_name(&it.0.name));
            let message = format!(
                "{}: exported, so a program that names it may hold the live copy, and is then refused \
                 when it starts; protect that program too, with the variable in a partition of \
                 this name, or build it with -fPIC",
                some_of(names)
            );
            self.warn_of(
                Kind::Interposable,
                &self.policy.partitions[id.index()].name.span,
                message,
            );
        }
        partitions
    }
}

/// Whether `elf` finds thread-local variables by a fixed distance or through a descriptor: its own,
/// or with `is_wanted` the imported ones that it accepts.
pub(super) fn has_fixed_thread_locals(elf: &Elf, is_wanted: Option<&dyn Fn(&str) -> bool>) -> bool {
    let fixed =
        elf.relocations.iter().filter(|it| matches!(it.kind, R_X86_64_TPOFF64 | R_X86_64_TLSDESC));
    fixed.into_iter().any(|it| {
        let symbol = elf.dynamic_symbols.get(it.symbol as usize).filter(|_| it.symbol != 0);
        match (symbol.filter(|it| it.section == SHN_UNDEF), is_wanted) {
            (Some(import), Some(is_wanted)) => is_wanted(&import.name),
            (import, is_wanted) => import.is_none() && is_wanted.is_none(),
        }
    })
}
