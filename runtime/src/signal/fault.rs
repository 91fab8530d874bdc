//! Tells denied accesses from the faults that are the program's own.

use libc::{SIGSEGV, siginfo_t, ucontext_t};
use polytope_abi::rights::{Access, Rights};

use super::{actions, entry, run_handler};
use crate::gate::address;
use crate::lock::Exclusive;
use crate::next::next;
use crate::{attach, backend, denial, local, regions, sealed, sys};

/// Bits of a page fault's error code.
const WAS_WRITE: i64 = 2;
const WAS_FETCH: i64 = 16;

/// Records the program's action for SIGSEGV, and gives the runtime's handler its stack and mask.
pub fn install(believed: &libc::sigaction) {
    let mut real = *believed;
    real.sa_sigaction = address!(entry);
    real.sa_flags = believed.sa_flags & (libc::SA_ONSTACK | libc::SA_RESTART)
        | libc::SA_SIGINFO
        | libc::SA_NODEFER;
    actions::put_segv(&mut real.sa_mask, false);
    let set_action = next!(sigaction);
    sealed::update(|tables| {
        tables.signals.segv = *believed;
        // SAFETY: the action is complete.
        unsafe { set_action(SIGSEGV, &real, core::ptr::null_mut()) };
    });
}

/// Handles a SIGSEGV in code that had `rights`.
pub fn handle(info: *mut siginfo_t, context: &mut ucontext_t, rights: Rights) {
    // SAFETY: the kernel filled it in, as the action has SA_SIGINFO.
    let (code, address) = unsafe { ((*info).si_code, (*info).si_addr() as usize) };
    let is_fault = code > 0;
    let registers = &mut context.uc_mcontext.gregs;
    if code == libc::SI_KERNEL {
        let site = registers[libc::REG_RIP as usize] as usize;
        if let Some(target) = attach::module_at(site).and_then(|module| module.trap_target(site)) {
            registers[libc::REG_RIP as usize] = target as i64;
            return;
        }
    } else if is_fault && registers[libc::REG_ERR as usize] & WAS_FETCH == 0 {
        let is_write = registers[libc::REG_ERR as usize] & WAS_WRITE != 0;
        let needed = if is_write { Access::ReadWrite } else { Access::Read };
        let region = {
            let _exclusive = Exclusive::acquire();
            regions::find(address)
        };
        match region {
            Some(region) if rights.get(region.partition) < needed => denial::report(
                &denial::Denied { address, is_write, region },
                denial::Culprit::Fault(context),
            ),
            Some(_) if backend::catch_up(context) => return,
            _ => {}
        }
    }
    pass_on(info, context, is_fault);
}

/// Does what the kernel would have done without the runtime.
fn pass_on(info: *mut siginfo_t, context: &mut ucontext_t, is_fault: bool) {
    let believed = sealed::get().signals.segv;
    let in_handler = &local::get().in_segv_handler;
    if believed.sa_sigaction == libc::SIG_IGN && !is_fault {
        return;
    }
    if believed.sa_sigaction <= libc::SIG_IGN || (is_fault && in_handler.get()) {
        if !is_fault {
            sys::die(SIGSEGV);
        }
        // The instruction faults again, so a core dump shows the real cause.
        sys::kernel_action(SIGSEGV, Some(&sys::KernelAction::default()));
        return;
    }
    if believed.sa_flags & libc::SA_RESETHAND != 0 {
        install(&libc::sigaction { sa_sigaction: libc::SIG_DFL, ..believed });
    }
    let was_in_handler = in_handler.replace(believed.sa_flags & libc::SA_NODEFER == 0);
    run_handler(believed.sa_sigaction, SIGSEGV, info, context);
    in_handler.set(was_in_handler);
}
