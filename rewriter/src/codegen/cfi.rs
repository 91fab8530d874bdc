//! Checks indirect branches. The target is loaded once, and never read again.
//!
//! A call may reach an address-taken function. A jump may also reach its own function's pins; it
//! finds them by comparing, and arrives by a direct jump, so that every register survives.

use polytope_abi::module::RED_ZONE;

use super::Builder;
use super::copy::Copier;
use crate::arch::encode::{Label, Target, cfi};
use crate::arch::{Decoded, Instruction};

/// The code that checks a target, and the table that it searches.
pub struct Checker {
    routine: Label,
    pub table: Label,
    /// What the table's entries count from.
    base: u64,
    /// The address-taken functions, sorted.
    pub targets: Vec<u32>,
}

impl Copier<'_, '_> {
    pub(super) fn checked_branch(&mut self, branch: &Instruction) {
        let address = branch.ip();
        if branch.is_call() {
            self.load_target(branch, 0);
            let routine = self.builder.checker().routine;
            for is_check in [true, false] {
                let start = self.builder.out.here();
                self.stand_for(address);
                match is_check {
                    true => self.builder.out.call(routine),
                    false => cfi::call_target(&mut self.builder.out, branch),
                }
                self.call_stands_for(start, branch.next_ip() - 1);
                self.record_move(start, branch);
            }
            return;
        }
        self.stand_for(address);
        self.builder.out.move_stack(-RED_ZONE);
        self.frame.set_depth(self.builder.out.here(), RED_ZONE);
        self.stand_for(address);
        cfi::save_target_register(&mut self.builder.out);
        self.frame.set_depth(self.builder.out.here(), RED_ZONE + 8);
        self.load_target(branch, RED_ZONE + 8);
        let dispatcher = *self.dispatcher.get_or_insert_with(|| self.builder.out.label());
        self.stand_for(address);
        self.builder.out.jump(dispatcher);
        self.frame.set_depth(self.builder.out.here(), 0);
    }

    /// `depth` is how far the stack pointer is from where `branch` had it.
    fn load_target(&mut self, branch: &Instruction, depth: i32) {
        let start = self.builder.out.here();
        self.stand_for(branch.ip());
        cfi::load_target(&mut self.builder.out, branch, depth);
        self.record_move(start, branch);
    }
}

impl Builder<'_> {
    fn checker(&mut self) -> &Checker {
        self.checker.get_or_insert_with(|| {
            let taken = self.input.code.address_taken(self.input.elf);
            let is_entry = |&address: &u64| {
                self.input.code.part_at(address).is_some_and(|part| part.start == address)
                    || self.input.code.plt_slot(self.input.elf, address).is_some()
            };
            let base = self.input.code.parts.first().map_or(0, |part| part.start);
            let targets = taken.into_iter().filter(is_entry).map(|it| (it - base) as u32).collect();
            Checker { routine: self.out.label(), table: self.out.label(), base, targets }
        })
    }

    /// The code that a function's checked jumps share.
    pub(super) fn dispatcher(&mut self, label: Label, cases: &[(u64, Target)]) {
        let Checker { routine, base, .. } = *self.checker();
        self.out.bind(label);
        self.frames.push(cfi::dispatcher(&mut self.out, cases, base, routine));
    }

    /// The code that all checked branches share.
    pub(super) fn check_routine(&mut self) {
        let Some(Checker { routine, table, base, ref targets }) = self.checker else { return };
        let start = self.out.here();
        self.out.bind(routine);
        let runtime = self.links.check_branch();
        self.frames.push(cfi::check(&mut self.out, (table, targets), base, runtime));
        self.name("polytope.check_branch".to_owned(), start);
    }
}
