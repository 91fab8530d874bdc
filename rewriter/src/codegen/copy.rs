//! Copies instructions into the gates' section, adding changes of rights and branch checks.
//!
//! Pointers to the original stay as they are, so jump tables and exception tables need no change:
//! each address that they can lead to is a *pin*, where a jump into the copy is left behind.

use std::collections::BTreeMap;

use anyhow::{Context as _, Result, ensure};
use polytope_abi::module::{Move, RED_ZONE, Span};

use super::Builder;
use super::extent::Extent;
use super::rights::HostRights;
use crate::arch::encode::inline_transition::SlowPath;
use crate::arch::encode::{Frame, Label, Target, sequences};
use crate::arch::{self, Decoded, Flow, Instruction};
use crate::plan::{Context, unchecked_branches};
use crate::symbolize::Translation;

/// One extent on its way into the section.
pub(super) struct Copier<'a, 'b> {
    pub builder: &'b mut Builder<'a>,
    pub frame: &'b mut Frame,
    extent: &'b Extent,
    /// As the input has them, sorted by address.
    pub instructions: Vec<Instruction>,
    /// For each instruction that is jumped to, its label.
    labels: Vec<Option<Label>>,
    /// For each one that is jumped to with other rights than it needs, and for those rights, the
    /// code that changes them.
    detours: BTreeMap<(usize, Option<Context>), Label>,
    slow_paths: Vec<SlowPath>,
    rights: Option<HostRights>,
    /// The rights in force, if they are known.
    current: Option<Context>,
    /// The code that checks indirect jumps, once one needs it.
    pub dispatcher: Option<Label>,
}

impl<'a> Builder<'a> {
    /// Copies every extent. Prologues are so short that several share their unwind entry.
    pub(super) fn copies(&mut self, extents: &[Extent]) -> Result<()> {
        const PROLOGUES_PER_FRAME: usize = 16;
        for run in extents.chunk_by(|a, b| !a.is_whole && !b.is_whole) {
            for group in run.chunks(PROLOGUES_PER_FRAME) {
                let mut frame = Frame::copy(self.out.here());
                let mut end = self.out.here();
                for extent in group {
                    let start = self.out.here();
                    end = Copier::new(self, &mut frame, extent)?.copy()?;
                    self.name(format!("{}.moved", self.function_name(extent.entry)), start);
                }
                self.frames.push(frame.until(end));
            }
        }
        Ok(())
    }
}

impl<'a, 'b> Copier<'a, 'b> {
    /// One that has no labels yet.
    pub fn bare(builder: &'b mut Builder<'a>, frame: &'b mut Frame, extent: &'b Extent) -> Self {
        let input = builder.input;
        let decode =
            |range: &std::ops::Range<u64>| input.code.instructions(input.elf, range.clone());
        let instructions: Vec<_> = extent.ranges.iter().flat_map(decode).collect();
        let host = extent.gated.map(|index| &input.plan.functions[index]).filter(|it| it.is_host());
        let has_inline_gate = extent.gated.is_some_and(|it| builder.resumptions.contains_key(&it));
        Self {
            labels: vec![None; instructions.len()],
            detours: BTreeMap::new(),
            slow_paths: Vec::new(),
            rights: host.map(|host| HostRights::new(input, host, &instructions, has_inline_gate)),
            current: host.map(|host| host.context()),
            dispatcher: None,
            builder,
            frame,
            extent,
            instructions,
        }
    }

    fn new(builder: &'b mut Builder<'a>, frame: &'b mut Frame, extent: &'b Extent) -> Result<Self> {
        let mut copier = Self::bare(builder, frame, extent);
        for (label, it) in copier.labels.iter_mut().zip(&copier.instructions) {
            *label = copier.builder.hoisted.exits.remove(&it.ip());
        }
        let mut targets = vec![extent.entry];
        targets.extend(extent.pins.iter().map(|pin| pin.address));
        for it in &copier.instructions {
            let takes_own_address = it.is_call() && it.direct_target() == Some(it.next_ip());
            let is_last = copier.index_of(it.next_ip()).is_none();
            ensure!(!it.is_invalid() && (!takes_own_address || is_last), copier.immovable(it.ip()));
            targets.extend(it.direct_target());
        }
        for target in
            targets.into_iter().filter(|it| extent.ranges.iter().any(|range| range.contains(it)))
        {
            let index = copier.index_of(target).with_context(|| copier.immovable(target))?;
            copier.labels[index].get_or_insert_with(|| copier.builder.out.label());
        }
        Ok(copier)
    }

    fn immovable(&self, address: u64) -> String {
        format!(
            "{}: this instruction depends on its place, so {} cannot be rewritten; list that \
             function, any that are inlined in it and the variables that it uses under `shared`",
            self.builder.input.program.locate(address),
            self.builder.function_name(self.extent.entry),
        )
    }

    pub fn index_of(&self, address: u64) -> Option<usize> {
        self.instructions.binary_search_by_key(&address, Instruction::ip).ok()
    }

    /// Returns the end of the code that the unwind entry describes.
    fn copy(mut self) -> Result<u64> {
        let extent = self.extent;
        let inner = self.enter();
        let checked = match extent.is_checked {
            true => unchecked_branches(self.builder.input.elf, &self.instructions),
            false => Vec::new(),
        };
        let mut is_reached = self.instructions.first().is_some_and(|it| it.ip() == extent.entry);
        for index in 0..self.instructions.len() {
            let instruction = self.instructions[index];
            if let Some(label) = self.labels[index] {
                let wanted = self.rights.as_ref().and_then(|it| it.on_arrival[index]);
                if is_reached {
                    self.set_rights(wanted, index)?;
                }
                self.builder.out.bind(label);
                self.current = wanted;
            }
            self.set_rights(self.rights.as_ref().and_then(|it| it.needed[index]), index)?;
            self.instruction(&instruction, checked.contains(&instruction.ip()))?;
            is_reached = instruction.falls_through();
            if is_reached && self.index_of(instruction.next_ip()).is_none() {
                self.stand_for(instruction.next_ip());
                self.builder.out.jump(instruction.next_ip());
                is_reached = false;
            }
        }
        let cases = self.leave_jumps_behind(inner);
        self.detours()?;
        let end = self.builder.out.here();
        if let Some(dispatcher) = self.dispatcher {
            self.builder.dispatcher(dispatcher, &cases);
        }
        Ok(end)
    }

    /// Emits the copy's own entry, which the gate calls.
    fn enter(&mut self) -> Label {
        let entry = self.extent.entry;
        let gated = self.extent.gated.map(|index| self.builder.entries[index].inner);
        let inner = match gated {
            Some(Target::Label(label)) => label,
            _ => self.builder.out.label(),
        };
        if self.extent.is_whole {
            self.builder.align();
        }
        self.builder.out.bind(inner);
        self.stand_for(entry);
        self.builder.landing();
        if self.instructions.first().is_none_or(|first| first.ip() != entry) {
            let target = self.way_to(entry, self.current);
            self.stand_for(entry);
            self.builder.out.jump(target);
        }
        inner
    }

    /// Where a jump to `address` must lead when it brings the rights `from`.
    fn way_to(&mut self, address: u64, from: Option<Context>) -> Target {
        let Some((index, label)) =
            self.index_of(address).and_then(|it| Some((it, self.labels[it]?)))
        else {
            return address.into();
        };
        match self.rights.as_ref().and_then(|rights| rights.on_arrival[index]) {
            Some(wanted) if Some(wanted) != from => {
                (*self.detours.entry((index, from)).or_insert_with(|| self.builder.out.label()))
                    .into()
            }
            _ => label.into(),
        }
    }

    fn detours(&mut self) -> Result<()> {
        for ((index, from), detour) in std::mem::take(&mut self.detours) {
            let Some(label) = self.labels[index] else { continue };
            let address = self.instructions[index].ip();
            self.builder.out.bind(detour);
            self.current = from;
            self.set_rights(self.rights.as_ref().and_then(|it| it.on_arrival[index]), index)?;
            self.stand_for(address);
            self.builder.out.jump(label);
        }
        self.slow_paths.drain(..).for_each(|it| it.emit(&mut self.builder.out, self.frame));
        Ok(())
    }

    /// Vacates the original, and returns where each pin leads.
    fn leave_jumps_behind(&mut self, inner: Label) -> Vec<(u64, Target)> {
        let extent = self.extent;
        let dispatch = self.rights.as_ref().and_then(|rights| rights.at_dispatch);
        let mut cases = Vec::new();
        for pin in &extent.pins {
            cases.push((pin.address, self.way_to(pin.address, dispatch.filter(|_| pin.is_case))));
        }
        let front = extent.gated.map_or(inner, |index| self.builder.entries[index].front);
        let code = extent.ranges.iter().flat_map(|it| self.builder.input.code.code_in(it.clone()));
        Vec::from_iter(code).into_iter().for_each(|it| self.builder.patches.vacate(it));
        for &(address, target) in cases.iter().chain(&[(extent.entry, front.into())]) {
            let first =
                self.index_of(address).map(|index| self.instructions[index]).unwrap_or_default();
            let next = first.next_ip();
            let is_pinned = |address| {
                address == extent.entry || cases.binary_search_by_key(&address, |it| it.0).is_ok()
            };
            let is_inside = extent.ranges.iter().any(|it| it.contains(&next));
            if first.flow() == Flow::Return
                && first.len() == 1
                && address != extent.entry
                && !self.is_translated(address)
            {
                self.builder.patches.keep(address..next);
            } else if first.is_landing() && !is_pinned(next) && is_inside {
                self.builder.patches.keep(address..next);
                self.builder.patches.jump(next, target);
            } else {
                self.builder.patches.jump(address, target);
            }
        }
        cases
    }

    /// Says that the next instruction stands for the input's at `original`.
    pub fn stand_for(&mut self, original: u64) {
        self.frame.set_origin(self.builder.out.here(), original);
    }

    /// Says that the call which began at `start` stands for the instruction around `original`.
    pub fn call_stands_for(&mut self, start: u64, original: u64) {
        self.frame.set_call_origin(start..self.builder.out.here(), original);
    }

    /// Records that the code from `start` to here is the copy of `instruction`, for reports.
    pub fn record_move(&mut self, start: u64, instruction: &Instruction) {
        let new = Span { start, end: self.builder.out.here() };
        let old = Span { start: instruction.ip(), end: instruction.ip() + (new.end - start) };
        match self.builder.moves.last_mut() {
            Some(last) if (last.new.end, last.old.end) == (new.start, old.start) => {
                (last.new.end, last.old.end) = (new.end, old.end);
            }
            _ => self.builder.moves.push(Move { new, old }),
        }
    }

    fn set_rights(&mut self, wanted: Option<Context>, index: usize) -> Result<()> {
        let Some((context, rights)) = wanted.zip(self.rights.as_ref()) else { return Ok(()) };
        let (before, address) = (self.current.replace(context), self.instructions[index].ip());
        if before == wanted {
            return Ok(());
        }
        let frame = rights.frame_at(self.builder.input, address)?;
        let inline = self.extent.gated.zip(before).and_then(|(host, before)| {
            self.builder.inline_transition(
                host,
                (before, context),
                frame,
                (&self.instructions, index),
            )
        });
        if let Some(inline) = inline {
            self.slow_paths.push(inline.emit(&mut self.builder.out, self.frame));
            return Ok(());
        }
        let thunk = self.builder.thunk(context, frame);
        self.stand_for(address);
        self.builder.out.move_stack(-RED_ZONE);
        let call = self.builder.out.here();
        self.frame.set_depth(call, RED_ZONE);
        self.stand_for(address);
        self.builder.out.call(thunk);
        self.call_stands_for(call, address);
        self.frame.set_depth(self.builder.out.here(), 0);
        Ok(())
    }

    pub fn translation(&self, address: u64) -> Option<&'a Translation> {
        let all = &self.builder.input.analysis.translations;
        all.binary_search_by_key(&address, |it| it.site).ok().map(|index| &all[index])
    }

    fn is_translated(&self, address: u64) -> bool {
        self.translation(address).is_some()
    }

    /// The image's bytes, which already refer to the data's new addresses.
    pub fn bytes(&self, original: &Instruction) -> Result<&'a [u8]> {
        let bytes = self.builder.image.bytes(original.ip()..original.next_ip());
        bytes.with_context(|| self.immovable(original.ip()))
    }

    pub fn instruction(&mut self, original: &Instruction, is_checked: bool) -> Result<()> {
        let (address, bytes) = (original.ip(), self.bytes(original)?);
        let Some(translation) = self.translation(address) else {
            let gated = self.extent.gated.map(|it| &self.builder.input.plan.functions[it]);
            let load = gated.filter(|it| it.return_address_loads.contains(&address));
            let load = load.and_then(|_| arch::stack::load_of_next_word(original));
            self.emit(original, load.as_deref().unwrap_or(bytes), is_checked);
            return Ok(());
        };
        let (substitution, depth) = self.convert(&decode(bytes, address), translation)?;
        self.emit(original, substitution.bytes().as_deref().unwrap_or(bytes), is_checked);
        if original.falls_through() {
            self.restore(&substitution, depth, original.next_ip());
        }
        Ok(())
    }

    /// Emits `bytes`, which stand for `original` and are encoded for its address.
    fn emit(&mut self, original: &Instruction, bytes: &[u8], is_checked: bool) {
        let address = original.ip();
        let redirection = self.builder.redirections.remove(&address);
        if is_checked {
            return self.checked_branch(&decode(bytes, address));
        }
        let direct = || Some(self.way_to(original.direct_target()?, self.current));
        let target = redirection.map(|it| it.target).or_else(direct);
        self.place(original, bytes, target);
    }

    /// The same, once it is known where a direct branch leads.
    pub fn place(&mut self, original: &Instruction, bytes: &[u8], target: Option<Target>) {
        let address = original.ip();
        if original.is_nop() {
            return;
        }
        if sequences::would_form(self.builder.out.bytes(), bytes) {
            self.stand_for(address);
            self.builder.out.raw(&[arch::NOP]);
        }
        self.stand_for(address);
        let start = self.builder.out.here();
        arch::relocate(&mut self.builder.out, bytes, address, target);
        if original.is_call() {
            self.call_stands_for(start, original.next_ip() - 1);
        }
        // Jumps cannot be denied, and leaving them out keeps the table short.
        if original.is_call() || original.direct_target().is_none() {
            self.record_move(start, original);
        }
    }
}

fn decode(bytes: &[u8], address: u64) -> Instruction {
    arch::decode(bytes, address).next().unwrap_or_default()
}
