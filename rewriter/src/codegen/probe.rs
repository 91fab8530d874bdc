//! Settles at run time which variable an indexed access means, by the address that it forms.
//!
//! The copy holds the access once for each block that it may follow, and once as it was. The tests
//! in front of them preserve every register and flag, and the red zone.

use anyhow::{Context, Result};
use iced_x86::Code::{Jb_rel32_64, Jmp_rel32_64};
use iced_x86::Register::{AL, RAX, RCX, RSP};
use iced_x86::{Instruction, MemoryOperand};
use polytope_abi::module::RED_ZONE;

use super::assembler::{Assembler, at, op};
use super::copy::Copier;
use crate::symbolize::Probe;

/// How far the stack pointer is from the access's while the tests run.
const SAVED: i32 = RED_ZONE + 16;

impl Copier<'_, '_> {
    pub(super) fn probed_access(&mut self, access: &Instruction, probe: &Probe) -> Result<()> {
        let (address, blocks) = (access.ip(), &self.builder.input.analysis.blocks);
        let range = |block: usize| &blocks[block].range;
        let displacement = |distance: u64| {
            let sum = access.memory_displacement64().wrapping_add(distance) as i64;
            i32::try_from(sum).map(i64::from).with_context(|| {
                format!("{address:#x}: this access cannot reach its variable's new address; leave the largest variables shared")
            })
        };
        // `rcx` counts from one block after another, so that no vacated address is in the code.
        let mut origin = probe.blocks.first().map_or(0, |&it| range(it).start);
        let (base, index, scale) =
            (access.memory_base(), access.memory_index(), access.memory_index_scale());
        let offset = displacement(origin.wrapping_neg())?;
        let operand =
            MemoryOperand::with_base_index_scale_displ_size(base, index, scale, offset, 8);
        self.save(address, operand);
        let mut cases = Vec::new();
        for &block in &probe.blocks {
            let (start, label) = (range(block).start, self.builder.out.label());
            let step = std::mem::replace(&mut origin, start).wrapping_sub(start) as i64;
            if step != 0 {
                self.stand_for(address);
                op!(self.builder.out, Lea_r64_m, RCX, at(RCX, step));
            }
            self.stand_for(address);
            op!(self.builder.out, Cmp_rm64_imm32, RCX, (range(block).end - start) as i32);
            self.stand_for(address);
            self.builder.out.branch(Jb_rel32_64, label);
            cases.push((Some(label), self.builder.block_addresses[block].wrapping_sub(start)));
        }
        let done = self.builder.out.label();
        for (number, (label, distance)) in [(None, 0)].into_iter().chain(cases).enumerate() {
            label.into_iter().for_each(|label| self.builder.out.bind(label));
            self.restore(address);
            let mut copy = *access;
            copy.set_memory_displacement64(displacement(distance)? as u64);
            let start = self.builder.out.here();
            self.stand_for(address);
            self.builder.out.encode(Ok(copy));
            self.record_move(start, access);
            if number < probe.blocks.len() {
                self.stand_for(access.next_ip());
                self.builder.out.branch(Jmp_rel32_64, done);
            }
        }
        self.builder.out.bind(done);
        Ok(())
    }

    /// Frees `rcx` and `rax`, puts the operand's address in the first and the flags in the second.
    fn save(&mut self, address: u64, operand: MemoryOperand) {
        self.step_at(address, 0).move_stack(-RED_ZONE);
        op!(self.step_at(address, RED_ZONE), Push_r64, RAX);
        op!(self.step_at(address, RED_ZONE + 8), Push_r64, RCX);
        op!(self.step_at(address, SAVED), Lea_r64_m, RCX, operand);
        op!(self.step_at(address, SAVED), Lahf);
        op!(self.step_at(address, SAVED), Seto_rm8, AL);
    }

    fn restore(&mut self, address: u64) {
        // This overflows just if `seto` stored 1.
        op!(self.step_at(address, SAVED), Add_AL_imm8, AL, 0x7f);
        op!(self.step_at(address, SAVED), Sahf);
        op!(self.step_at(address, SAVED), Pop_r64, RCX);
        op!(self.step_at(address, RED_ZONE + 8), Pop_r64, RAX);
        op!(self.step_at(address, RED_ZONE), Lea_r64_m, RSP, at(RSP, RED_ZONE.into()));
        self.frame.set_depth(self.builder.out.here(), 0);
    }

    /// Describes the next instruction to unwinders: what it stands for, and how much is pushed.
    fn step_at(&mut self, address: u64, depth: i32) -> &mut Assembler {
        self.frame.set_depth(self.builder.out.here(), depth);
        self.stand_for(address);
        &mut self.builder.out
    }
}
