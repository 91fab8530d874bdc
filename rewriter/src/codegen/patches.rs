//! Changes to the input's own code.
//!
//! A jump needs five bytes. Where fewer are free, a two-byte jump leads to an *island* of five in
//! nearby padding or vacated code. The last resort is a one-byte `hlt`, which the runtime turns
//! into the jump when it faults.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use anyhow::{Result, bail};
use polytope_abi::module::Trap;

use super::Input;
use super::Placed;
use super::space::Space;
pub use crate::arch::encode::patch::JUMP_SIZE;
use crate::arch::encode::patch::{self, SHORT_JUMP_SIZE};
use crate::arch::encode::{Assembler, Target};
use crate::arch::{Decoded, Instruction};

/// A branch that must lead somewhere else.
#[derive(Clone, Copy)]
pub struct Redirection {
    pub length: u8,
    pub target: Target,
    /// For a branch through a GOT slot, whether it is a call. It becomes a direct one.
    pub indirect_is_call: Option<bool>,
}

/// What the copies leave behind.
#[derive(Default)]
pub struct Patches {
    vacated: Vec<Range<u64>>,
    kept: Vec<Range<u64>>,
    jumps: BTreeMap<u64, Target>,
}

impl Patches {
    /// Frees code that was copied. What no jump takes is filled with breakpoints.
    pub fn vacate(&mut self, range: Range<u64>) {
        self.vacated.push(range);
    }

    /// Leaves an instruction of vacated code as it is.
    pub fn keep(&mut self, range: Range<u64>) {
        self.kept.push(range);
    }

    pub fn jump(&mut self, address: u64, target: Target) {
        self.jumps.insert(address, target);
    }

    /// The bytes to write, in order, and the traps among them.
    pub fn encode(
        self,
        input: &Input,
        redirections: &BTreeMap<u64, Redirection>,
        labels: &Assembler,
    ) -> Result<(Vec<Placed>, Vec<Trap>)> {
        let mut placer =
            Placer { input, space: Space::default(), searched: HashSet::new(), placed: Vec::new() };
        for range in self.vacated {
            if !placer.space.add(range.clone()) {
                bail!(
                    "{}: this code belongs to two functions, so neither can have a gate of its own; \
                     list one of them under `shared`",
                    input.program.locate(range.start)
                );
            }
            placer.put(range.start, vec![patch::BREAKPOINT; (range.end - range.start) as usize]);
        }
        for range in self.kept {
            placer.space.take(range.clone());
            placer.put(range.start, input.elf.bytes(range).unwrap_or_default().to_vec());
        }
        for &address in self.jumps.keys() {
            placer.space.take(address..address + 1);
        }
        let mut cramped = Vec::new();
        for (&address, &target) in &self.jumps {
            let target = labels.resolve(target)?;
            if placer.extend(address, JUMP_SIZE) {
                placer.put(address, patch::jump(address, target)?);
            } else {
                cramped.push((address, target, placer.extend(address, SHORT_JUMP_SIZE)));
            }
        }
        let mut traps = Vec::new();
        for (site, target, fits_short_jump) in cramped {
            match fits_short_jump.then(|| placer.island(site + SHORT_JUMP_SIZE)).flatten() {
                Some(island) => {
                    placer.put(site, patch::short_jump(site, island)?);
                    placer.put(island, patch::jump(island, target)?);
                }
                None => {
                    placer.put(site, vec![patch::TRAP]);
                    traps.push(Trap { site, target });
                }
            }
        }
        for (&site, &Redirection { length, target, indirect_is_call }) in redirections {
            let (end, target) = (site + u64::from(length), labels.resolve(target)?);
            let bytes = match indirect_is_call {
                Some(is_call) => patch::direct(site, length, is_call, target)?,
                None => patch::retarget(end, target)?,
            };
            placer.put(end - bytes.len() as u64, bytes);
        }
        Ok((placer.placed, traps))
    }
}

struct Placer<'a> {
    input: &'a Input<'a>,
    space: Space,
    /// The parts whose padding has been looked at.
    searched: HashSet<usize>,
    placed: Vec<Placed>,
}

impl Placer<'_> {
    fn put(&mut self, address: u64, bytes: Vec<u8>) {
        self.placed.push(Placed { address, bytes });
    }

    /// Claims the bytes that a jump of `size` at `address` needs beyond its first.
    fn extend(&mut self, address: u64, size: u64) -> bool {
        let rest = address + 1..address + size;
        self.space.take(rest.clone()) || {
            self.add_padding(address..rest.end);
            self.space.take(rest)
        }
    }

    /// Claims room for a jump within reach of a short one that ends at `from`.
    fn island(&mut self, from: u64) -> Option<u64> {
        let reach = from.saturating_sub(patch::SHORT_REACH)..from + patch::SHORT_REACH;
        self.add_padding(reach.clone());
        self.space.take_any(reach, JUMP_SIZE)
    }

    /// Frees the padding after each part that overlaps `range`, if nothing runs into it.
    fn add_padding(&mut self, range: Range<u64>) {
        let Input { elf, code, .. } = *self.input;
        let first = code.parts.partition_point(|part| part.end <= range.start);
        for index in first..code.parts.partition_point(|part| part.start < range.end) {
            let part = &code.parts[index];
            let Some(section) = elf.section_at(part.start).filter(|_| self.searched.insert(index))
            else {
                continue;
            };
            let data = code
                .embedded_data
                .get(code.embedded_data.partition_point(|it| it.start < part.end));
            let next = [code.parts.get(index + 1), data].into_iter().flatten().map(|it| it.start);
            let gap = part.end..next.fold(section.range().end, u64::min);
            let stops = |it: &Instruction| !it.falls_through() || it.is_call();
            if !gap.is_empty() && code.instructions(elf, part.clone()).last().is_some_and(stops) {
                self.space.add(gap);
            }
        }
    }
}
