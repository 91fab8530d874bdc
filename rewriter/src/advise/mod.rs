//! Helps to write a policy: what can be named, who touches it, and which rights that takes.
//!
//! Nothing here decides what is enforced. A wrong guess costs a denial or a needless grant, which
//! the user sees in the policy.

pub(crate) mod charge;
pub(crate) mod closing;
pub(crate) mod copies;
mod dispatch;
pub(crate) mod frames;
mod helpers;
mod imports;
mod lending;
pub mod log;
pub mod needs;
mod outgrowth;
mod pointees;
mod pointers;
pub mod reach;
mod scope;
mod servers;
mod sharing;
pub(crate) mod spelling;
mod suggest;
mod symbols;
pub mod trace;
pub mod usage;
mod warnings;
pub mod words;

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use polytope_abi::rights::{Access, Effect, Exchange, PartitionId};
use polytope_tracer::setup::Setup;

pub(crate) use self::suggest::{Knowledge, complete};
pub use self::suggest::{Suggestion, suggest};
pub use self::symbols::{Symbol, Symbols, symbols};
pub(crate) use self::warnings::rewrite_warnings;
use crate::input::elf::Elf;
use crate::input::program::{FunctionId, Program, SourceMap};
use crate::ir::{Code, Ir};
use crate::passes::{Binary, Passes};
use crate::policy::Policy;
use crate::resolve::{Kind, Resolved, Toolchain};
use crate::symbolize::Analysis;

/// A program under a policy, with the indexes that questions about it need.
pub struct Study<'a> {
    pub(crate) elf: &'a Elf<'a>,
    pub(crate) program: &'a Program,
    pub(crate) code: &'a Code,
    pub(crate) policy: &'a Policy,
    pub(crate) resolved: &'a Resolved,
    pub(crate) analysis: &'a Analysis,
    pub(crate) map: SourceMap<'a>,
    pub(crate) toolchain: Toolchain<'a>,
    /// The partition of each function that a partition's library defines.
    imports: HashMap<String, PartitionId>,
    /// The libraries that the input has from the start.
    linked: Vec<String>,
    /// What each function that has been walked through calls, by its entry.
    loans: RefCell<foldhash::HashMap<u64, Rc<reach::Loans<'a>>>>,
    /// The answers of [`Self::is_library`], each of which takes a path to be put together.
    library_functions: RefCell<foldhash::HashMap<FunctionId, bool>>,
    /// Those of [`Self::use_count`].
    use_counts: RefCell<foldhash::HashMap<frames::Routine, usize>>,
    /// Those of [`Self::routine_at`] for code without a name, each of which reads unwind rules.
    nameless: RefCell<foldhash::HashMap<u64, Option<u64>>>,
    /// Those of [`Self::is_helper`] and of [`Self::passes_result_on`].
    helpers: RefCell<foldhash::HashMap<u64, bool>>,
    wrapping_calls: RefCell<foldhash::HashMap<u64, bool>>,
    /// Where the instructions of a part start, by the part's start.
    instruction_starts: RefCell<foldhash::HashMap<u64, Vec<u64>>>,
}

impl<'a> Study<'a> {
    /// Reads the line tables on top of what the passes have found.
    pub fn new(passes: &'a Passes<'a>) -> anyhow::Result<Self> {
        let map = passes.binary.program.source_map()?;
        let Binary { elf, file, .. } = passes.binary;
        let libraries = crate::input::installed::libraries(elf, &file.path, [].into_iter());
        let linked = libraries.into_iter().map(|it| it.soname).collect();
        Ok(Self { map, linked, imports: imports::owners(passes), ..Self::quick(passes) })
    }

    /// Reads nothing more, and so knows no lines, inlined copies or libraries.
    pub fn quick(passes: &'a Passes<'a>) -> Self {
        let Passes {
            binary: Binary { elf, program, code, .. }, policy, resolved, analysis, ..
        } = passes;
        Self {
            elf,
            program,
            code,
            policy,
            resolved,
            analysis,
            map: SourceMap::empty(program),
            toolchain: Toolchain::new(elf, program, code),
            imports: HashMap::new(),
            linked: Vec::new(),
            loans: RefCell::default(),
            library_functions: RefCell::default(),
            use_counts: RefCell::default(),
            nameless: RefCell::default(),
            helpers: RefCell::default(),
            wrapping_calls: RefCell::default(),
            instruction_starts: RefCell::default(),
        }
    }

    pub(crate) fn ir(&self) -> Ir<'a> {
        Ir::new(self.elf, self.program, self.code)
    }

    pub(crate) fn effect_at(&self, site: u64) -> Effect {
        self.resolved.effect_at(self.program, self.code, site)
    }

    /// The access that the instruction at `site` has, whoever called its function.
    fn assured(&self, site: u64, partition: PartitionId) -> Access {
        assured(self.resolved, self.effect_at(site), partition)
    }

    /// Whether the instruction at `site` runs with its function's caller's rights.
    fn inherits(&self, site: u64) -> bool {
        self.effect_at(site).exchange == Exchange::Keep
    }

    /// The entry of the body that holds `address`.
    fn entry_of(&self, address: u64) -> Option<u64> {
        self.ir().entry_of(address)
    }

    pub(crate) fn is_library(&self, id: FunctionId) -> bool {
        let Self { toolchain, .. } = self;
        *self.library_functions.borrow_mut().entry(id).or_insert_with(|| {
            toolchain.is_library(Kind::Code, id.0) || toolchain.is_runtime(Kind::Code, id.0)
        })
    }

    pub(crate) fn partition_name(&self, id: PartitionId) -> &'a str {
        &self.resolved.partitions[id.index()].name
    }
}

/// The tracer that an audit build needs to find the memory behind the policy's `secrets`, if any.
pub fn tracer(passes: &Passes) -> Option<Vec<u8>> {
    let graph = Some(passes.secrets().ok()?.graph).filter(|it| !it.names.is_empty())?;
    let fingerprint = passes.binary.fingerprint();
    Some(polytope_tracer::library(&Setup { fingerprint, graph, ..Setup::default() }, b""))
}

/// The access that holds under `effect`, whoever the caller is.
fn assured(resolved: &Resolved, effect: Effect, partition: PartitionId) -> Access {
    match effect.exchange == Exchange::Enter(partition) {
        true => Access::ReadWrite,
        false => effect.grants.get(partition).max(resolved.partitions[partition.index()].default),
    }
}
