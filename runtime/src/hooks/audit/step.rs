//! Lets one instruction through: opens what it needs, and closes it again in the trap that follows.

use core::arch::asm;

use libc::{REG_EFL, REG_RAX, REG_RCX, REG_RDI, REG_RIP, REG_RSI, ucontext_t};
use polytope_abi::rights::{Access, Rights};

use crate::backend::Interrupted;
use crate::base::local;
use crate::hooks::signal::mask;
use crate::report::audit::record;
use crate::report::denial::Denied;
use crate::report::walk::Position;

const TRAP_FLAG: i64 = 1 << 8;
const DIRECTION_FLAG: i64 = 1 << 10;
/// The signals that an instruction can raise. Others wait until the step is over.
const FAULTS: [i32; 5] = [libc::SIGILL, libc::SIGTRAP, libc::SIGBUS, libc::SIGFPE, libc::SIGSEGV];

/// Logs a faulting access, and arranges for it to succeed.
pub fn begin(denied: &Denied, interrupted: &mut Interrupted, context: &mut ucontext_t) {
    let stays_open = record::access(denied, interrupted.state, Position::of(context));
    let needed = Rights::only(
        denied.region.partition,
        if denied.is_write { Access::ReadWrite } else { Access::Read },
    );
    let step = &local::get().step;
    if !stays_open && !interrupted.state.get().granted.covers(needed) && step.get().0 == 0 {
        let during = FAULTS.iter().fold(u64::MAX, |mask, signal| mask & !(1 << (signal - 1)));
        let mask = core::mem::replace(mask::first_word(&mut context.uc_sigmask), during);
        let registers = &mut context.uc_mcontext.gregs;
        step.set((registers[REG_RIP as usize], interrupted.rights, mask));
        registers[REG_EFL as usize] |= TRAP_FLAG;
    }
    interrupted.change(interrupted.rights.union(needed), context);
}

/// Ends the step that is under way, if there is one.
pub fn end(interrupted: &mut Interrupted, context: &mut ucontext_t) -> bool {
    let (instruction, rights, mask) = local::get().step.take();
    if instruction != 0 {
        context.uc_mcontext.gregs[REG_EFL as usize] &= !TRAP_FLAG;
        *mask::first_word(&mut context.uc_sigmask) = mask;
        interrupted.change(rights, context);
    }
    instruction != 0
}

/// Handles a SIGTRAP if it belongs to a step.
pub fn trapped(interrupted: &mut Interrupted, context: &mut ucontext_t) -> bool {
    let registers = &mut context.uc_mcontext.gregs;
    if local::get().step.get().0 != registers[REG_RIP as usize] {
        return end(interrupted, context);
    }
    // A repeated instruction traps after every element, so a copy or a fill is finished here.
    let is_forward = registers[REG_EFL as usize] & DIRECTION_FLAG == 0;
    macro_rules! finish {
        ($instruction:literal) => {
            asm!($instruction, inout("rdi") registers[REG_RDI as usize], inout("rsi") registers[REG_RSI as usize],
                inout("rcx") registers[REG_RCX as usize], in("rax") registers[REG_RAX as usize])
        };
    }
    // SAFETY: this is the program's own instruction, with its own operands and rights.
    unsafe {
        let byte = |index| (registers[REG_RIP as usize] as *const u8).add(index).read();
        match (is_forward && byte(0) == 0xf3)
            .then(|| (byte(1), if byte(1) == 0x48 { byte(2) } else { 0 }))
        {
            Some((0xa4, _)) => finish!("rep movsb"),
            Some((0xaa, _)) => finish!("rep stosb"),
            Some((0x48, 0xa5)) => finish!("rep movsq"),
            Some((0x48, 0xab)) => finish!("rep stosq"),
            _ => {}
        }
    }
    true
}
