//! Symbolization: which variable each address in the input was computed from.
//!
//! The linker has thrown that away, and the address does not tell. One past the end of an array is
//! the start of its neighbour, `table[i - 40]` starts far below `table`, and in a fixed-address
//! file a number can look like either. But in a valid program an address that is *accessed* lies
//! in its variable, and one that *escapes* from a function lies in it or at its end.
//!
//! So each use of an address rules variables out ([`demands`], [`owners`]). If all that remain go
//! to one place, the address follows them there. If not, it is left as it is, and each use converts
//! it at run time, when its value is known ([`translation`]). That leaves an escaping pointer on the
//! border of two arrays, and a number that equals an address. What is done with those further on
//! may settle them ([`evidence`], [`border`]). Otherwise the user is told ([`wording`]).

mod allocations;
mod border;
mod declarations;
mod demands;
mod evidence;
mod got;
mod hidden;
mod kept;
mod operands;
mod owners;
mod sites;
mod storage;
mod tables;
mod translation;
mod wording;
mod words;

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;

use anyhow::{Result, bail};
use polytope_abi::rights::{Heap, PartitionId};

use self::declarations::Declarations;
use self::kept::KeptRelocations;
use self::owners::{Fate, Scopes};
use self::sites::{Site, Targets};
use self::storage::Storage;
pub use self::translation::{Direction, Edit, Likely, Translation};
use self::wording::Wording;
use crate::arch::Target;
use crate::input::elf::Elf;
use crate::input::elf::consts::PAGE;
use crate::input::program::{Program, VariableId};
use crate::ir::{Code, Ir};
use crate::resolve::Resolved;
use crate::warning::Warning;

/// As far as one turn of a loop goes that is unrolled to four of the widest vectors.
const LEAST_MARGIN: u64 = 256;

/// What moves, and what must follow it.
#[derive(Debug, Default)]
pub struct Analysis {
    /// The storage that moves, sorted by address and disjoint.
    pub blocks: Vec<Block>,
    /// Every word or operand that must change with a block, sorted by place.
    pub references: Vec<Reference>,
    /// The instructions that convert an address at run time, sorted by site.
    pub translations: Vec<Translation>,
    /// The instructions of each loop that the test of an address can be taken out of, sorted.
    pub loops: Vec<Vec<Range<u64>>>,
    /// How many bytes must stay free on either side of each block, so that those can tell whose a
    /// pointer is that has stepped just outside.
    pub margin: u64,
    /// Every instruction or data word that follows a block, may do so at run time, or was kept from
    /// it without proof. Sorted by site.
    pub tiers: Vec<Attribution>,
    /// Calls whose fresh memory is stored in a partition's variable.
    pub stored_allocations: Vec<StoredAllocation>,
    /// What was decided without proof, one sentence each, for the report.
    pub assumptions: Vec<String>,
    /// The first few of those and how many more there are, and the calls that may allocate unseen.
    pub warnings: Vec<Warning>,
}

/// Neighbouring variables of one partition and one section, which move together and keep
/// their distances, so that an address between them needs no owner.
#[derive(Clone, Debug)]
pub struct Block {
    /// Its addresses in the input.
    pub range: Range<u64>,
    /// Where it goes.
    pub partition: PartitionId,
    /// Whether only padding follows, so that a pointer to its end is surely its own.
    pub owns_end: bool,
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

/// How it is known which variable a reference means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    /// A relocation that the file kept names it.
    Exact,
    /// Its uses rule out every variable that goes elsewhere.
    Proved,
    /// It is settled at run time, from the address that is really used.
    Tested,
    /// The policy says.
    Answered,
    /// It is not known, and a warning says so.
    Assumed,
}

impl Tier {
    /// From the surest on.
    pub const ALL: [Self; 5] =
        [Self::Exact, Self::Proved, Self::Tested, Self::Answered, Self::Assumed];

    /// Its name in reports.
    pub fn name(self) -> &'static str {
        ["exact", "proved", "run-time", "policy", "assumed"][self as usize]
    }
}

/// What became of one field that may hold an address.
#[derive(Clone, Copy, Debug)]
pub struct Attribution {
    /// The instruction or data word.
    pub site: u64,
    /// The field.
    pub place: u64,
    /// How that is known.
    pub tier: Tier,
    /// The block that it follows. If it is settled at run time, the block that it most likely means.
    pub block: Option<usize>,
    /// Whether it is settled at run time, as even an assumed one may be.
    pub is_translated: bool,
}

/// A call whose result is stored in a partition's variable.
#[derive(Clone, Copy, Debug)]
pub struct StoredAllocation {
    /// The address of the call.
    pub site: u64,
    /// Where it leads: to an address, or through a GOT slot.
    pub target: Target,
    /// Where the memory goes.
    pub heap: Heap,
}

/// The refusal of fields that could have been computed from either of two variables.
#[derive(Debug)]
pub struct Undecided {
    /// The fields.
    pub places: Vec<u64>,
    /// What became of the other fields too.
    pub tiers: Vec<Attribution>,
    /// What each could mean, and the policy lines that settle it.
    pub text: String,
}

impl fmt::Display for Undecided {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.text)
    }
}

impl std::error::Error for Undecided {}

/// What becomes of one site.
struct Decision {
    site: Site,
    fate: Fate,
    tier: Tier,
    is_translated: bool,
    doubt: Option<Doubt>,
}

/// Two readings of a site that give it different fates. Each is a cell, or none for a number.
#[derive(Clone, Copy, Debug)]
struct Doubt {
    chosen: Option<usize>,
    rival: Option<usize>,
    /// Whether nothing at all speaks for the chosen one, so that the rewrite is refused.
    is_even: bool,
}

impl Decision {
    fn new(site: Site, fate: Fate, tier: Tier, doubt: Option<Doubt>) -> Self {
        let tier = if doubt.is_some() { Tier::Assumed } else { tier };
        Self { site, fate, tier, is_translated: false, doubt }
    }
}

/// Decides what moves and which references follow it, or lists every site that it cannot decide.
pub fn analyse(elf: &Elf, program: &Program, code: &Code, resolved: &Resolved) -> Result<Analysis> {
    if resolved.data.is_empty() {
        return Ok(Analysis::default());
    }
    let input = Input::new(Ir::new(elf, program, code), resolved)?;
    let ((mut decisions, translations), words) =
        rayon::join(|| operands::decide(&input), || words::decide(&input));
    let mut references = tables::references(&input);
    decisions.extend(words.into_iter().chain(hidden::decide(&input, &references)));
    decisions.retain(|it| it.fate.is_some() || it.tier > Tier::Proved);
    decisions.sort_by_key(|it| (it.site.at, it.site.place));

    let attribution = |it: &Decision| Attribution {
        site: it.site.at,
        place: it.site.place,
        tier: it.tier,
        block: it.fate,
        is_translated: it.is_translated,
    };
    let mut tiers = Vec::from_iter(decisions.iter().map(attribution));
    let doubts = Vec::from_iter(decisions.iter().filter_map(|it| Some((it.site, it.doubt?))));
    let undecided = Vec::from_iter(doubts.iter().copied().filter(|it| it.1.is_even));
    if !undecided.is_empty() {
        let places = undecided.iter().map(|it| it.0.place).collect();
        bail!(Undecided { places, tiers, text: Wording::new(&input).refusal(&undecided) });
    }
    let assumptions = match doubts.is_empty() {
        true => Vec::new(),
        false => Wording::new(&input).assumptions(&doubts),
    };

    tiers.extend(references.iter().map(|&Reference { place, block, .. }| Attribution {
        site: place,
        place,
        tier: Tier::Proved,
        block: Some(block),
        is_translated: false,
    }));
    tiers.sort_by_key(|it| (it.site, it.place));
    tiers.dedup_by_key(|it| it.place);
    references.extend(decisions.iter().filter(|it| !it.is_translated).filter_map(|it| {
        Some(Reference { place: it.site.place, block: it.fate?, form: it.site.form })
    }));
    references.sort_by_key(|reference| reference.place);

    let moved = decisions.iter().filter_map(|it| Some((it.site.operand?, it.fate?)));
    let (stored_allocations, warning) = allocations::find(&input, moved)?;
    Ok(Analysis {
        stored_allocations,
        warnings: wording::warnings(&assumptions).into_iter().chain(warning).collect(),
        margin: if translations.sites.is_empty() {
            0
        } else {
            input.storage.widest_element.clamp(LEAST_MARGIN, PAGE)
        },
        blocks: input.storage.blocks,
        references,
        translations: translations.sites,
        loops: translations.loops,
        tiers,
        assumptions,
    })
}

/// The results of the earlier passes, and what is worked out once from them.
struct Input<'a> {
    ir: Ir<'a>,
    resolved: &'a Resolved,
    storage: Storage,
    kept: KeptRelocations,
    overrides: HashMap<u64, Option<VariableId>>,
    scopes: Scopes,
    targets: Targets,
    types: Declarations,
}

impl<'a> Input<'a> {
    fn new(ir: Ir<'a>, resolved: &'a Resolved) -> Result<Self> {
        Ok(Self {
            ir,
            resolved,
            storage: Storage::new(ir, &resolved.data)?,
            kept: KeptRelocations::read(ir.elf),
            overrides: resolved.overrides.iter().map(|it| (it.site, it.variable)).collect(),
            scopes: Scopes::default(),
            targets: Targets::default(),
            types: Declarations::default(),
        })
    }

    /// The policy's answer for the site. An instruction may have a displacement and an immediate.
    /// The answer is then for the one that is nearer to the variable, or else for the immediate.
    fn answer_for(&self, site: &Site) -> Option<Option<VariableId>> {
        let variable = *self.overrides.get(&site.at)?;
        let pieces = variable.map_or(&[][..], |it| &self.ir.program.variable(it).pieces);
        let distance =
            |it: &Site| pieces.iter().map(|piece| storage::distance(piece, it.target)).min();
        let first = self.ir.code.first_operand_from(site.at);
        let count = self.ir.code.operands_in(&(site.at..site.at + 1)).len();
        let fields = (first..first + count).rev().map(|it| Site::of_operand(self.ir, it));
        let meant = fields.filter(|it| !it.is_direct()).min_by_key(distance);
        meant.is_none_or(|it| it.place == site.place).then_some(variable)
    }

    /// What the site's own instruction, the policy or a kept relocation says, if any does.
    fn given(&self, site: Site) -> Option<Decision> {
        let storage = &self.storage;
        let symbol = self.kept.symbol_of(&site);
        let (fate, tier) = if site.is_direct() {
            (
                storage.block_at(site.target),
                if self.kept.holds(&site) { Tier::Exact } else { Tier::Proved },
            )
        } else if let Some(variable) = self.answer_for(&site) {
            let distance = |piece: &&Range<u64>| storage::distance(piece, site.target);
            let piece = |id| self.ir.program.variable(id).pieces.iter().min_by_key(distance);
            (variable.and_then(piece).and_then(|it| storage.block_at(it.start)), Tier::Answered)
        } else if let Some(symbol) = symbol {
            (storage.block_at(symbol), Tier::Exact)
        } else if self.kept.rules_out(&site) {
            (None, Tier::Exact)
        } else {
            return None;
        };
        Some(Decision::new(site, fate, tier, None))
    }
}
