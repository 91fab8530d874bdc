//! Tells denied accesses from the faults that are the program's own.

use core::ffi::c_int;

use libc::{SIGSEGV, siginfo_t, ucontext_t};
use polytope_abi::rights::Access;

use super::{actions, mask, run_handler};
use crate::backend::Interrupted;
use crate::base::{local, sys};
use crate::model::regions;
use crate::objects::modules;
use crate::report::denial;
use crate::report::denial::{Culprit, Denied};
use crate::{IS_AUDIT, backend, gate, heap, lockdown};

#[cfg(feature = "audit")]
use crate::hooks::audit::{step, system_calls};

/// Bits of a page fault's error code.
const WAS_WRITE: i64 = 2;
const WAS_FETCH: i64 = 16;

/// Handles an owned signal.
pub fn handle(
    signal: c_int,
    info: *mut siginfo_t,
    context: &mut ucontext_t,
    interrupted: &mut Interrupted,
) {
    // SAFETY: the kernel filled it in, as the action has SA_SIGINFO.
    let details = unsafe { &*info };
    let is_from_kernel = details.si_code > 0;
    let was_ours = is_from_kernel
        && match signal {
            SIGSEGV => resolve(details, context, interrupted),
            #[cfg(feature = "audit")]
            libc::SIGTRAP => step::trapped(interrupted, context),
            #[cfg(feature = "audit")]
            libc::SIGSYS if details.si_errno == system_calls::MARK => {
                system_calls::perform(interrupted, context);
                true
            }
            libc::SIGSYS if details.si_errno == lockdown::files::MARK => {
                lockdown::files::perform(context);
                true
            }
            _ => false,
        };
    if !was_ours {
        #[cfg(feature = "audit")]
        step::end(interrupted, context);
        pass_on(signal, info, context, is_from_kernel);
    }
}

/// Deals with a fault that the runtime caused, and returns whether it was one.
fn resolve(info: &siginfo_t, context: &mut ucontext_t, interrupted: &mut Interrupted) -> bool {
    let registers = &mut context.uc_mcontext.gregs;
    if info.si_code == libc::SI_KERNEL {
        let site = registers[libc::REG_RIP as usize] as usize;
        let target = modules::at(site).and_then(|module| module.trap_target(site));
        return target
            .inspect(|&target| registers[libc::REG_RIP as usize] = target as i64)
            .is_some();
    }
    let error = registers[libc::REG_ERR as usize];
    // SAFETY: every SIGSEGV from the kernel has an address.
    let (address, is_write) = (unsafe { info.si_addr() } as usize, error & WAS_WRITE != 0);
    if !is_write && gate::stop_copying(registers, address) {
        return true;
    }
    if heap::c_api::divert_free(&mut registers[libc::REG_RIP as usize]) {
        // The thread may have the right by default, and not know it yet.
        backend::catch_up(context);
        return true;
    }
    let Some(region) = regions::find(address).filter(|_| error & WAS_FETCH == 0) else {
        return false;
    };
    if interrupted.rights.get(region.partition)
        >= if is_write { Access::ReadWrite } else { Access::Read }
    {
        return backend::catch_up(context);
    }
    let denied = Denied { address, is_write, region };
    if !IS_AUDIT {
        denial::report(&denied, Culprit::Fault(context));
    }
    #[cfg(feature = "audit")]
    step::begin(&denied, interrupted, context);
    true
}

/// Does what the kernel would have done without the runtime.
fn pass_on(signal: c_int, info: *mut siginfo_t, context: &mut ucontext_t, is_from_kernel: bool) {
    let mut believed = actions::believed(signal);
    let is_blocked = local::get().blocked.get() & mask::owned() & mask::bit(signal) != 0;
    if is_blocked && !is_from_kernel {
        // SAFETY: the kernel filled it in.
        return mask::defer(signal, unsafe { &*info }, context);
    } else if believed.sa_sigaction == libc::SIG_IGN && !is_from_kernel {
        return;
    } else if believed.sa_sigaction <= libc::SIG_IGN || is_blocked {
        if !is_from_kernel || signal != SIGSEGV {
            sys::die(signal);
        }
        // The instruction faults again, so a core dump shows the real cause.
        sys::kernel_action(SIGSEGV, Some(&sys::KernelAction::default()));
        return;
    }
    if believed.sa_flags & libc::SA_RESETHAND != 0 {
        actions::install(signal, &libc::sigaction { sa_sigaction: libc::SIG_DFL, ..believed });
    }
    let itself = if believed.sa_flags & libc::SA_NODEFER == 0 { mask::bit(signal) } else { 0 };
    let blocks = *mask::first_word(&mut believed.sa_mask) | itself;
    sys::mask_signals(libc::SIG_BLOCK, blocks & !mask::owned());
    run_handler(believed.sa_sigaction, signal, blocks, info, context);
}
