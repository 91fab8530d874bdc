//! Tells denied accesses from the faults that are the program's own.

use core::ffi::c_int;

use libc::{SIGSEGV, siginfo_t, ucontext_t};
use polytope_abi::rights::Access;

use super::{actions, entry, owned, run_handler};
#[cfg(feature = "audit")]
use crate::audit::{step, system_calls};
use crate::backend::{self, Interrupted};
use crate::denial::{self, Culprit, Denied};
use crate::gate::{self, address};
use crate::lock::Exclusive;
use crate::next::next;
use crate::{attach, local, regions, sealed, sys};

/// Bits of a page fault's error code.
const WAS_WRITE: i64 = 2;
const WAS_FETCH: i64 = 16;

/// Records the program's action for an owned signal, and gives the runtime's handler its stack and mask.
pub fn install(signal: c_int, believed: &libc::sigaction) {
    let mut real = *believed;
    real.sa_sigaction = address!(entry);
    real.sa_flags = believed.sa_flags & (libc::SA_ONSTACK | libc::SA_RESTART)
        | libc::SA_SIGINFO
        | libc::SA_NODEFER;
    actions::put_segv(&mut real.sa_mask, false);
    let set_action = next!(sigaction);
    sealed::update(|tables| {
        tables.signals.believed[owned(signal).unwrap_or(0)] = *believed;
        // SAFETY: the action is complete.
        unsafe { set_action(signal, &real, core::ptr::null_mut()) };
    });
}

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
        let target = attach::module_at(site).and_then(|module| module.trap_target(site));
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
    let region = {
        let _exclusive = Exclusive::acquire();
        regions::find(address)
    };
    let Some(region) = region.filter(|_| error & WAS_FETCH == 0) else { return false };
    if interrupted.rights.get(region.partition)
        >= if is_write { Access::ReadWrite } else { Access::Read }
    {
        return backend::catch_up(context);
    }
    let denied = Denied { address, is_write, region };
    if !crate::IS_AUDIT {
        denial::report(&denied, Culprit::Fault(context));
    }
    #[cfg(feature = "audit")]
    step::begin(&denied, interrupted, context);
    true
}

/// Does what the kernel would have done without the runtime.
fn pass_on(signal: c_int, info: *mut siginfo_t, context: &mut ucontext_t, is_from_kernel: bool) {
    let believed = sealed::get().signals.believed[owned(signal).unwrap_or(0)];
    let in_handler = &local::get().in_segv_handler;
    let is_fault = is_from_kernel && signal == SIGSEGV;
    if believed.sa_sigaction == libc::SIG_IGN && !is_from_kernel {
        return;
    }
    if believed.sa_sigaction <= libc::SIG_IGN || (is_fault && in_handler.get()) {
        if !is_fault {
            sys::die(signal);
        }
        // The instruction faults again, so a core dump shows the real cause.
        sys::kernel_action(SIGSEGV, Some(&sys::KernelAction::default()));
        return;
    }
    if believed.sa_flags & libc::SA_RESETHAND != 0 {
        install(signal, &libc::sigaction { sa_sigaction: libc::SIG_DFL, ..believed });
    }
    let was_in_handler =
        in_handler.replace(signal == SIGSEGV && believed.sa_flags & libc::SA_NODEFER == 0);
    run_handler(believed.sa_sigaction, signal, info, context);
    in_handler.set(was_in_handler);
}
