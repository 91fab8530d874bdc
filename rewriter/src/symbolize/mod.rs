//! Finds every reference to the data that moves.
//!
//! The linker has thrown away which variable each address was computed from, and the address does
//! not tell: one past the end of an array is the start of its neighbour, `table[i - 1]` starts
//! before `table`, and in a fixed-address file a number can look like either. So each value near a
//! block is traced ([`trace`]), every possible owner is priced by the value's own uses ([`weigh`])
//! and by the pointers that it meets ([`partners`]), and the cheapest wins if its lead is clear
//! ([`verdict`]). Where it is not, an access is settled at run time ([`probes`]), and anything else
//! is refused.

mod allocations;
mod explain;
pub(crate) mod facts;
mod fresh;
mod got;
mod index;
mod indexing;
mod judge;
mod library;
mod numbers;
mod partners;
mod probes;
mod roam;
pub(crate) mod routines;
mod scope;
mod sites;
mod storage;
mod tables;
pub(crate) mod trace;
mod transfer;
mod verdict;
mod weigh;

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::ops::Range;
use std::sync::OnceLock;

use anyhow::{Result, bail};
use polytope_abi::rights::{Heap, PartitionId};
use rayon::prelude::*;

pub use self::explain::explain;
use self::judge::{Judge, Studies};
use self::routines::Routines;
use self::sites::{Site, Sites};
use self::storage::Storage;
use self::verdict::{Verdict, Wording};
use crate::input::elf::Elf;
use crate::input::program::{FunctionId, Program, VariableId};
use crate::ir::Code;
use crate::resolve::Resolved;

/// What moves, and what must follow it.
#[derive(Debug, Default)]
pub struct Analysis {
    /// The storage that moves, sorted by address and disjoint.
    pub blocks: Vec<Block>,
    /// Every word or operand that must change with a block.
    pub references: Vec<Reference>,
    /// The accesses that are settled at run time, sorted by site.
    pub probes: Vec<Probe>,
    /// Calls whose fresh memory is stored in a partition's variable.
    pub stored_allocations: Vec<StoredAllocation>,
    /// What was decided without proof, one sentence each, for the report.
    pub assumptions: Vec<String>,
}

/// Neighbouring variables of one partition and one section, which move together and keep
/// their distances, so that an address between them needs no owner.
#[derive(Clone, Debug)]
pub struct Block {
    /// Its addresses in the input.
    pub range: Range<u64>,
    /// Where it goes.
    pub partition: PartitionId,
}

/// A value that was computed from the address of a block.
#[derive(Clone, Copy, Debug)]
pub struct Reference {
    /// The input address of the field, which may itself lie in a block.
    pub place: u64,
    /// An index into [`Analysis::blocks`].
    pub block: usize,
    /// How the value is stored.
    pub form: Form,
}

/// How a reference is stored. Each form changes by the distance that its block moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// Four bytes: a displacement, an immediate, or an entry of a relative table.
    Field32,
    /// Eight bytes with no relocation.
    Field64,
    /// The addend of the relative relocation (RELA or RELR) at that place.
    Relocation,
    /// Four bytes that count from the block, as in a relative table that itself moves. They change
    /// by the opposite distance, on top of any [`Form::Field32`] at the same place.
    Origin32,
}

/// An indexed access that follows whichever of some blocks holds the address that it forms, and
/// stays if none does. It has no [`Reference`].
#[derive(Clone, Debug)]
pub struct Probe {
    /// The instruction.
    pub site: u64,
    /// Indices into [`Analysis::blocks`], likeliest first.
    pub blocks: Vec<usize>,
}

/// A call whose result is stored in a partition's variable.
#[derive(Clone, Copy, Debug)]
pub struct StoredAllocation {
    /// The address of the call: direct, or through a GOT slot.
    pub site: u64,
    /// Where the memory goes.
    pub heap: Heap,
}

/// The refusal of fields that could have been computed from either of two variables.
#[derive(Debug)]
pub struct Undecided {
    /// The fields.
    pub places: Vec<u64>,
    /// What each could mean, and the policy lines that settle it.
    pub text: String,
}

impl fmt::Display for Undecided {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.text)
    }
}

impl std::error::Error for Undecided {}

/// Decides what moves and which references follow it, or lists every site that it cannot decide.
pub fn analyse(elf: &Elf, program: &Program, code: &Code, resolved: &Resolved) -> Result<Analysis> {
    if resolved.data.is_empty() {
        return Ok(Analysis::default());
    }
    let input = Input::new(elf, program, code, resolved);
    let storage = Storage::new(&input)?;
    let sites = Sites::collect(&input, &storage);
    let routines = Routines::new(elf, program, code);
    let verdicts = decide(&input, &storage, &sites, &routines);

    let doubts = verdicts.iter().filter_map(|(site, verdict)| Some((*site, verdict.doubt?)));
    let (undecided, assumed): (Vec<_>, Vec<_>) = doubts.partition(|(_, it)| it.is_undecided);
    let wording = OnceLock::new();
    let wording = || wording.get_or_init(|| Wording::new(&input, &storage));
    if !undecided.is_empty() {
        let places = undecided.iter().map(|(site, _)| site.place).collect();
        bail!(Undecided { places, text: wording().refusal(&undecided) });
    }
    let assumptions = assumed.iter().map(|(site, it)| wording().assumption(site, it)).collect();

    let mut references = tables::references(&input, &storage, &routines);
    let fixed = verdicts.iter().filter(|(_, verdict)| verdict.probed.is_empty());
    references.extend(
        fixed
            .filter_map(|(site, verdict)| Some((site, verdict.block?)))
            .map(|(site, block)| Reference { place: site.place, block, form: site.form }),
    );
    references.sort_by_key(|reference| reference.place);

    let probed = verdicts.iter().filter(|(_, verdict)| !verdict.probed.is_empty());
    let probes =
        probed.map(|(site, it)| Probe { site: site.at, blocks: it.probed.clone() }).collect();

    let moved = verdicts.iter().filter_map(|(site, verdict)| Some((**site, verdict.block?)));
    let stored_allocations = allocations::find(&input, &storage, &routines, moved)?;
    Ok(Analysis { blocks: storage.blocks, references, probes, stored_allocations, assumptions })
}

/// Judges every site: a function's operands together, since they are evidence for each other.
fn decide<'a>(
    input: &Input,
    storage: &Storage,
    sites: &'a Sites,
    routines: &Routines,
) -> Vec<(&'a Site, Verdict)> {
    const WORDS_PER_TASK: usize = 256;
    let same_part = |a: &Site, b: &Site| input.code.part_index(a.at) == input.code.part_index(b.at);
    let groups: Vec<_> =
        sites.operands.chunk_by(same_part).chain(sites.words.chunks(WORDS_PER_TASK)).collect();
    let studies = Studies::default();
    let judge_group = |group: &'a [Site]| {
        let mut judge = Judge::new(input, storage, sites, routines, &studies);
        let verdicts = group.iter().map(|site| {
            let verdict = match input.overrides.get(&site.at) {
                _ if site.is_direct() => Verdict::certain(storage.block_at(site.target)),
                Some(&variable) => Verdict::certain(input.block_of(storage, variable, site)),
                None => judge.decide(site),
            };
            (site, verdict)
        });
        verdicts.collect::<Vec<_>>()
    };
    groups.into_par_iter().flat_map_iter(judge_group).collect()
}

/// The results of the earlier passes.
struct Input<'a> {
    elf: &'a Elf<'a>,
    program: &'a Program,
    code: &'a Code,
    resolved: &'a Resolved,
    overrides: HashMap<u64, Option<VariableId>>,
    /// Where each function with statics is inlined; found on first use.
    hosts: OnceLock<HashSet<(FunctionId, FunctionId)>>,
}

impl<'a> Input<'a> {
    fn new(elf: &'a Elf, program: &'a Program, code: &'a Code, resolved: &'a Resolved) -> Self {
        let overrides = resolved.overrides.iter().map(|it| (it.site, it.variable)).collect();
        Self { elf, program, code, resolved, overrides, hosts: OnceLock::new() }
    }

    /// The block of the piece of `variable` that is nearest to a site's target.
    fn block_of(
        &self,
        storage: &Storage,
        variable: Option<VariableId>,
        site: &Site,
    ) -> Option<usize> {
        let distance = |piece: &&Range<u64>| {
            piece
                .start
                .saturating_sub(site.target)
                .max(site.target.saturating_add(1).saturating_sub(piece.end))
        };
        storage.block_at(self.program.variable(variable?).pieces.iter().min_by_key(distance)?.start)
    }
}
