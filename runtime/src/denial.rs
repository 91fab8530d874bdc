//! The line that a denied access leaves behind. It holds names and offsets, never contents.

use core::arch::asm;
use core::ffi::CStr;
use core::sync::atomic::{AtomicBool, Ordering};

use libc::ucontext_t;
use polytope_abi::names::{self, MAX_NAME};

use crate::line::Line;
use crate::regions::{Kind, Region};
use crate::unwind::Position;
use crate::{attach, sealed, sys};

/// Alternate signal stacks are often too small for the report.
const STACK_SIZE: usize = 256 << 10;

/// An access that the rights in force do not allow.
pub struct Denied {
    pub address: usize,
    pub is_write: bool,
    pub region: Region,
}

/// The code that made it.
pub enum Culprit<'a> {
    /// The instruction that faulted.
    Fault(&'a ucontext_t),
    /// A call of the runtime, by its return address.
    Call(usize),
}

/// Reports the access and ends the process.
#[cold]
pub fn report(denied: &Denied, culprit: Culprit) -> ! {
    static IS_REPORTED: AtomicBool = AtomicBool::new(false);
    sys::mask_signals(libc::SIG_SETMASK, u64::MAX);
    while IS_REPORTED.swap(true, Ordering::Relaxed) {
        // SAFETY: takes no pointer. The thread that came first is about to end the process.
        unsafe { sys::call(libc::SYS_pause, []) };
    }
    let Some(stack) = sys::map(STACK_SIZE) else { print_and_die(denied, &culprit) };
    // SAFETY: the new stack is aligned and unused, and the call never returns.
    unsafe {
        asm!("mov rsp, {}", "call {}", in(reg) stack + STACK_SIZE, sym print_and_die,
            in("rdi") denied, in("rsi") &culprit, options(noreturn));
    }
}

extern "C" fn print_and_die(denied: &Denied, culprit: &Culprit) -> ! {
    let mut line = Line::new();
    line.text(if denied.is_write { "denied write of " } else { "denied read of " });
    match denied.region.kind {
        Kind::Static => describe(&mut line, denied.address),
        Kind::Heap => line.text("heap"),
        Kind::Stack => line.text("stack"),
        Kind::Mapping => line.text("mapping"),
    };
    let partition = sealed::get().partition(denied.region.partition);
    line.text(" (partition ").text(&*partition.name).text(") by ");
    match *culprit {
        Culprit::Call(return_address) => {
            describe(&mut line, return_address - 1);
        }
        Culprit::Fault(context) => {
            let instruction = context.uc_mcontext.gregs[libc::REG_RIP as usize] as usize;
            let caller = Position::of(context).protected_frames().next().unwrap_or(instruction);
            describe(&mut line, caller);
            if caller != instruction {
                describe(line.text(" via "), instruction);
            }
        }
    }
    line.print();
    sys::die(libc::SIGSEGV)
}

/// Appends `name+0x10`, with the best name there is: a symbol's, or else the file's.
fn describe(line: &mut Line, mut address: usize) -> &mut Line {
    if let Some(module) = attach::module_at(address) {
        address = module.before_moving(address);
        let mut buffer = [0; MAX_NAME];
        let found = names::find(
            module.bytes(module.header.names),
            (address - module.bias()) as u64,
            &mut buffer,
        );
        if let Some((name, offset)) = found {
            return line.text(name).text("+").hex(offset as usize);
        }
    }
    // SAFETY: all zeros are a valid `Dl_info`, whose strings libc leaves null or makes valid.
    unsafe {
        let mut info: libc::Dl_info = core::mem::zeroed();
        if crate::loader::dladdr(address as _, &mut info) == 0 || info.dli_fname.is_null() {
            return line.hex(address);
        }
        let (name, start) = match info.dli_sname.is_null() {
            true => (crate::loader::file_name(CStr::from_ptr(info.dli_fname)), info.dli_fbase),
            false => (CStr::from_ptr(info.dli_sname).to_bytes(), info.dli_saddr),
        };
        line.text(name).text("+").hex(address.wrapping_sub(start as usize))
    }
}
