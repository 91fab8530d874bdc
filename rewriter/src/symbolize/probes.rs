//! Chooses the accesses whose owner is left to be found at run time.
//!
//! In fixed-address code `table[c - '0']` has a displacement inside some earlier variable, and may
//! look just like an access to that one. But the address that the instruction finally forms lies in
//! the variable that it means. So where there is doubt, a copy of the instruction compares that
//! address with each block that it may mean.

use iced_x86::{FlowControl, Instruction, Mnemonic, Register};

use super::judge::{Judge, Owner, Ranking};
use super::sites::{FOLDED_BYTES, Kind, Site};
use super::verdict::{CONCLUSIVE, lead};
use super::weigh::{Cost, is_character, is_familiar};
use crate::ir::Usage;

/// The most blocks that one access is compared with.
const BLOCK_LIMIT: usize = 8;

/// How far above an access's displacement arrays are looked for, whatever else explains it.
const AHEAD_BYTES: u64 = 4096;
/// How many elements before its array an unrolled loop's displacement may lie.
const UNROLLED_ELEMENTS: u64 = 16;

/// An owner that costs this much by itself is not what compilers usually mean...
const UNUSUAL: Cost = 5;
/// ...and one that costs this much explains nothing.
const IMPLAUSIBLE: Cost = 12;

impl Judge<'_> {
    /// The blocks to test the site's address against, likeliest first; none if the ranking can be
    /// trusted or no test would help. `cost` is that of the best owner by itself.
    pub(super) fn blocks_to_probe(&self, site: &Site, ranking: &Ranking, cost: Cost) -> Vec<usize> {
        let Some(&(lowest, chosen)) = ranking.first() else { return Vec::new() };
        let is_close = lead(ranking, self.storage).is_some_and(|(lead, _)| lead < IMPLAUSIBLE);
        let is_unusual = cost >= UNUSUAL && !self.starts_at_the_front(site, chosen);
        let Some(access) = self.plain_access(site) else { return Vec::new() };
        let size = access.memory_size().element_size() as u64;
        let mut just_ahead = self.arrays_just_ahead(site, access, is_unusual);
        just_ahead.retain(|&block| block != chosen.block(self.storage));
        if !is_close && !is_unusual && just_ahead.is_empty() {
            return Vec::new();
        }
        let within = |margin: Cost| {
            let close = ranking.iter().take_while(move |it| it.0 < lowest + margin);
            close.filter_map(|it| it.1.block(self.storage))
        };
        let folded = self.storage.arrays_in(site.target..site.target + FOLDED_BYTES).iter();
        let folded = folded.filter(|array| {
            let elements = (array.start - site.target).div_ceil(array.stride);
            is_unusual && size <= array.stride && (cost >= IMPLAUSIBLE || is_familiar(elements))
        });
        let likely = within(IMPLAUSIBLE).chain(just_ahead.into_iter().flatten());
        let mut blocks = Vec::new();
        for block in likely.chain(folded.map(|it| it.block)) {
            if blocks.len() < BLOCK_LIMIT && !blocks.contains(&block) {
                blocks.push(block);
            }
        }
        if within(CONCLUSIVE).all(|it| blocks.contains(&it)) { blocks } else { Vec::new() }
    }

    /// The block, or none, of each array that starts a few elements or one character's code above
    /// the site's target. However well the target's own cell fits, such an array fits too.
    fn arrays_just_ahead(
        &self,
        site: &Site,
        access: &Instruction,
        is_unusual: bool,
    ) -> Vec<Option<usize>> {
        let size = access.memory_size().element_size() as u64;
        let above = site.target..site.target.saturating_add(AHEAD_BYTES);
        let is_at_a_start = self.storage.cell_starting_at(site.target).is_some();
        let cells = self.storage.cells_of(&above);
        let ahead = cells.filter(|&(position, cell)| {
            let Some(distance @ 1..) = cell.range.start.checked_sub(site.target) else {
                return false;
            };
            self.claim(site, position).stride(cell.range.start).is_some_and(|stride| {
                let elements = distance.div_ceil(stride);
                let is_unrolled = elements <= UNROLLED_ELEMENTS && (is_unusual || !is_at_a_start);
                let is_vector = distance <= access.memory_size().size() as u64;
                size <= stride && (is_unrolled || is_character(elements)) || is_vector
            })
        });
        ahead.map(|(_, cell)| cell.block).collect()
    }

    /// Whether the site is in the first element of an array, or just before it.
    fn starts_at_the_front(&self, site: &Site, owner: Owner) -> bool {
        const VECTOR: u64 = 16;
        let Owner::Cell(position) = owner else { return false };
        let start = self.storage.cells[position].range.start;
        self.claim(site, position).stride(start).is_some_and(|stride| {
            (start.saturating_sub(stride.max(VECTOR))..start.saturating_add(stride))
                .contains(&site.target)
        })
    }

    /// The site's instruction, if it reads or writes at the one address that it forms, and goes on.
    fn plain_access(&self, site: &Site) -> Option<&Instruction> {
        let point = (site.kind == Kind::Operand(Usage::Indexed))
            .then(|| self.routines.point(site.at))??;
        let is_plain = |it: Register| it == Register::None || it.is_gpr64() && it != Register::RSP;
        Some(self.routines.instruction(point)).filter(|it| {
            it.mnemonic() != Mnemonic::Lea
                && it.flow_control() == FlowControl::Next
                && is_plain(it.memory_base())
                && is_plain(it.memory_index())
        })
    }
}
