//! Which registers and stack slots hold a value that may still be read.

use super::cfg::Cfg;
use super::dataflow::{Direction, solve};
use super::frame::Frame;
use crate::arch::{Operation, Registers, Semantics};

/// What an instruction needs, and what it makes unneeded.
#[derive(Clone, Copy, Default)]
pub struct Demand {
    pub reads: Registers,
    pub overwrites: Registers,
}

/// The registers that are live after each instruction, given each one's demand.
pub fn registers_after(cfg: &Cfg, demands: &[Demand]) -> Vec<Registers> {
    let mut after = vec![Registers::NONE; demands.len()];
    let transfer = |block, live: &Registers| {
        cfg.indices(block).rfold(*live, |live, index| {
            after[index] = live;
            (live - demands[index].overwrites) | demands[index].reads
        })
    };
    let join = |known: &mut Registers, other: &Registers| {
        std::mem::replace(known, *known | *other) != *known
    };
    solve(cfg, Direction::Backward, vec![Registers::NONE; cfg.block_count()], transfer, join);
    after
}

/// A set of slots.
#[derive(Clone, Default)]
pub struct Slots(Vec<u64>);

impl Slots {
    fn set(&mut self, slot: u32, is_member: bool) {
        let word = &mut self.0[slot as usize / 64];
        *word = *word & !(1 << (slot % 64)) | u64::from(is_member) << (slot % 64);
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> {
        (0..).step_by(64).zip(&self.0).flat_map(|(first, &word)| {
            let rest = |bits: &u64| Some(bits & (bits - 1)).filter(|&bits| bits != 0);
            std::iter::successors(Some(word).filter(|&bits| bits != 0), rest)
                .map(move |bits| first + bits.trailing_zeros())
        })
    }
}

/// The slots that are live at the start of each block, and at the end of each.
pub fn slots(cfg: &Cfg, frame: &Frame, lifted: &[Semantics]) -> [Vec<Slots>; 2] {
    let initial = vec![Slots(vec![0; frame.slots.len().div_ceil(64)]); cfg.block_count()];
    let mut at_starts = initial.clone();
    let transfer = |block, live: &Slots| {
        let mut live = live.clone();
        for index in cfg.indices(block).rev() {
            if let Some(slot) = frame.top(index) {
                live.set(slot, lifted[index].operation == Operation::Pop);
            }
            if let Some((slot, memory)) = frame.operand(index).zip(lifted[index].memory) {
                live.set(slot, memory.is_read);
            }
        }
        at_starts[block].0.copy_from_slice(&live.0);
        live
    };
    let join = |known: &mut Slots, other: &Slots| {
        let words = known.0.iter_mut().zip(&other.0);
        words.fold(false, |grew, (word, other)| {
            grew | (std::mem::replace(word, *word | other) != *word)
        })
    };
    let at_ends = solve(cfg, Direction::Backward, initial, transfer, join);
    [at_starts, at_ends]
}
