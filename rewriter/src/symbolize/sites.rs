//! Lists the operands and data words whose values lie close enough to a block to belong to it.

use std::ops::Range;
use std::sync::OnceLock;

use super::storage::{Cell, Storage};
use super::{Form, Input};
use crate::input::elf::consts::R_X86_64_RELATIVE;
use crate::input::program::{WordKind, coalesce};
use crate::ir::{AddressOperand, Usage};

/// A pointer is taken to stray at most this many elements from its array...
const STRAY_ELEMENTS: u64 = 256;
/// ...and at most this many bytes, unless two elements are larger.
const STRAY_BYTES: u64 = 4096;
/// An indexed operand can start much lower, as in `table[c - 0xAC00]`.
pub const FOLDED_BYTES: u64 = 2 << 20;

/// A field that may hold an address.
#[derive(Clone, Copy, Debug)]
pub struct Site {
    /// The instruction or data word.
    pub at: u64,
    /// The field.
    pub place: u64,
    /// The address that it denotes.
    pub target: u64,
    pub form: Form,
    pub kind: Kind,
}

/// What holds the field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Operand(Usage),
    /// A data word that is known to be a pointer.
    Pointer,
    /// A data word of a fixed-address file that may be a pointer or a number.
    Word(WordKind),
}

impl From<&AddressOperand> for Site {
    fn from(operand: &AddressOperand) -> Self {
        Self {
            at: operand.site,
            place: operand.site + u64::from(operand.field_offset),
            target: operand.target,
            form: if operand.field_size == 8 { Form::Field64 } else { Form::Field32 },
            kind: Kind::Operand(operand.usage),
        }
    }
}

impl Site {
    pub fn of_word(input: &Input, place: u64, target: u64) -> Self {
        let (form, kind) = match input.elf.relocation_at(place) {
            Some(_) => (Form::Relocation, Kind::Pointer),
            None => (Form::Field64, word_kind(input, place)),
        };
        Self { at: place, place, target, form, kind }
    }

    pub fn is_operand(&self) -> bool {
        matches!(self.kind, Kind::Operand(_))
    }

    /// Whether the target lies in the same piece of code as the instruction, as a label does.
    pub fn aims_at_its_own_code(&self, input: &Input) -> bool {
        input.code.part_at(self.at).is_some_and(|part| part.contains(&self.target))
    }

    /// Whether the instruction reads or writes exactly at the target, which settles the owner.
    pub fn is_direct(&self) -> bool {
        matches!(self.kind, Kind::Operand(Usage::Access | Usage::BranchSlot))
    }
}

/// The sites to judge, and a census of all the others.
pub struct Sites {
    /// Sorted by place.
    pub operands: Vec<Site>,
    /// Sorted by place.
    pub words: Vec<Site>,
    /// For each cell, how many operands and words point into it; counted on first use.
    landings: OnceLock<Vec<u32>>,
    /// The addresses that may have been computed from a block's with a small offset.
    near: Vec<Range<u64>>,
    /// Every data word that may be an address, as (place, target), sorted.
    all_words: Vec<(u64, u64)>,
    /// Every site that is not direct, sorted by target; built on first use.
    by_target: OnceLock<Vec<Site>>,
}

impl Sites {
    pub fn collect(input: &Input, storage: &Storage) -> Self {
        let moving = storage.cells.iter().filter(|cell| cell.block.is_some());
        let near = coalesce(moving.map(|cell| reach(input, cell)).collect());
        let is_near = |target: u64| holds(&near, target);
        let is_overridden = |at| input.overrides.contains_key(&at);
        let is_below_a_block = |target: u64| {
            // Below a file that is linked at zero, addresses wrap.
            let next = storage.blocks.partition_point(|it| it.range.start as i64 <= target as i64);
            storage
                .blocks
                .get(next)
                .is_some_and(|it| it.range.start.wrapping_sub(target) < FOLDED_BYTES)
        };

        let mut operands = Vec::new();
        for site in input.code.operands.iter().map(Site::from) {
            let may_be_folded = || {
                !site.is_direct()
                    && is_below_a_block(site.target)
                    && !starts_something(input, storage, &site)
            };
            if is_near(site.target) || may_be_folded() || is_overridden(site.at) {
                operands.push(site);
            }
        }
        let relative = input.elf.relocations.iter().filter(|it| it.kind == R_X86_64_RELATIVE);
        let mut all_words: Vec<_> = relative.map(|it| (it.place, it.addend as u64)).collect();
        let mut words = Vec::new();
        for &(place, value) in input.code.fixed_words(input.elf) {
            let is_wanted = || {
                is_overridden(place) || is_near(value) && word_kind(input, place) == Kind::Pointer
            };
            if (place.is_multiple_of(8) || is_wanted()) && input.elf.relocation_at(place).is_none()
            {
                all_words.push((place, value));
            }
        }
        all_words.sort();
        for &(place, target) in &all_words {
            if is_near(target) || is_overridden(place) {
                let site = Site::of_word(input, place, target);
                if site.kind == Kind::Word(WordKind::NotPointer) && !is_overridden(place) {
                    continue;
                }
                words.push(site);
            }
        }
        Self {
            operands,
            words,
            landings: OnceLock::new(),
            near,
            all_words,
            by_target: OnceLock::new(),
        }
    }

    /// How many operands and words point into the cell in this position.
    pub fn landings(&self, input: &Input, storage: &Storage, position: usize) -> u32 {
        self.landings.get_or_init(|| {
            let mut landings = vec![0u32; storage.cells.len()];
            let operands = input.code.operands.iter().map(|it| it.target);
            for target in operands.chain(self.all_words.iter().map(|it| it.1)) {
                let position = storage.position(target);
                if storage.cells.get(position).is_some_and(|cell| cell.range.start <= target) {
                    landings[position] = landings[position].saturating_add(1);
                }
            }
            landings
        })[position]
    }

    /// Whether an address is in or close to a block.
    pub fn is_near(&self, address: u64) -> bool {
        holds(&self.near, address)
    }

    /// The data words at places in `range`, whatever they point to.
    pub fn words_in(&self, input: &Input, range: Range<u64>) -> impl Iterator<Item = Site> {
        let rest = &self.all_words[self.all_words.partition_point(|it| it.0 < range.start)..];
        let inside = rest.iter().take_while(move |it| it.0 < range.end);
        inside.map(move |&(place, target)| Site::of_word(input, place, target))
    }

    /// The sites, direct ones apart, whose targets lie in `range`. A word's kind is left unknown.
    pub fn aiming_at(&self, input: &Input, range: Range<u64>) -> &[Site] {
        let sites = self.by_target.get_or_init(|| {
            let operands = input.code.operands.iter().map(Site::from).filter(|it| !it.is_direct());
            let (form, kind) = (Form::Field64, Kind::Word(WordKind::Unknown));
            let word = |&(place, target): &_| Site { at: place, place, target, form, kind };
            let mut sites: Vec<_> = operands.chain(self.all_words.iter().map(word)).collect();
            sites.sort_unstable_by_key(|site| (site.target, site.place));
            sites
        });
        let rest = &sites[sites.partition_point(|it| it.target < range.start)..];
        &rest[..rest.partition_point(|it| it.target < range.end)]
    }
}

fn holds(sorted: &[Range<u64>], address: u64) -> bool {
    sorted.get(sorted.partition_point(|it| it.end <= address)).is_some_and(|it| it.start <= address)
}

/// Whether the site names a variable, a function or a string, and so needs no other explanation.
fn starts_something(input: &Input, storage: &Storage, site: &Site) -> bool {
    let Some(cell) = storage.cell_at(site.target) else { return false };
    // A folded address may hit a start by chance, so what is surely an address is traced anyway.
    if let Kind::Operand(Usage::Materialise | Usage::Indexed) = site.kind {
        return site.aims_at_its_own_code(input);
    }
    if cell.variable.is_some() {
        return cell.range.start == site.target;
    }
    if cell.is_code {
        return input.code.part_at(site.target).is_some_and(|it| it.start == site.target);
    }
    let is_text = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    let around =
        input.elf.bytes_from(site.target.wrapping_sub(1)).and_then(|it| it.first_chunk::<4>());
    !cell.is_foreign
        && around.is_some_and(|[before, text @ ..]| *before == 0 && text.iter().all(is_text))
}

/// The addresses that may have been computed from a cell's.
fn reach(input: &Input, cell: &Cell) -> Range<u64> {
    let stride = |address| {
        let layout = input.program.layout_at(cell.variable?, address)?;
        match layout.arrays.first() {
            Some(&(_, stride)) => Some(stride),
            None => (layout.leaf.as_ref() == Some(&cell.range)).then_some(0),
        }
    };
    let stray = |address| {
        let stride = stride(address).unwrap_or(1);
        stride.saturating_mul(STRAY_ELEMENTS).min(STRAY_BYTES).max(stride.saturating_mul(2))
    };
    let after = stray(cell.range.end - 1).saturating_add(1);
    cell.range.start.saturating_sub(stray(cell.range.start))..cell.range.end.saturating_add(after)
}

fn word_kind(input: &Input, place: u64) -> Kind {
    let Some(variable) = input.program.variable_at(place) else {
        let is_slot = input.elf.section_at(place).is_some_and(|it| it.name.starts_with(".got"));
        return if is_slot && place.is_multiple_of(8) {
            Kind::Pointer
        } else {
            Kind::Word(WordKind::Unknown)
        };
    };
    match input.program.word_kind(variable, place) {
        WordKind::Pointer => Kind::Pointer,
        kind => Kind::Word(kind),
    }
}
