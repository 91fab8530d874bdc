//! The line that a denied access leaves behind. It holds names and offsets, never contents.

use core::sync::atomic::{AtomicBool, Ordering};

use libc::ucontext_t;
use polytope_abi::names;
use polytope_abi::names::MAX_NAME;
use polytope_abi::rights::PartitionId;

use crate::backend::hardening;
use crate::base::line::Line;
use crate::base::sys;
use crate::model::partitions;
use crate::model::regions::{Kind, Region};
use crate::objects::{known, modules, object, thunks};
use crate::report::walk::Position;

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
    print_and_die(denied.region.partition, culprit, &|line| {
        line.text(if denied.is_write { "write of " } else { "read of " });
        match denied.region.kind {
            Kind::Static => describe(line, denied.address),
            Kind::Heap => line.text("heap"),
            Kind::Stack => line.text("stack"),
            Kind::Mapping => line.text("mapping"),
        };
    })
}

/// Reports a forbidden entry or branch, and ends the process.
#[cold]
pub fn report_transfer(what: &str, target: usize, partition: PartitionId, caller: usize) -> ! {
    print_and_die(partition, Culprit::Call(caller), &|line| {
        _ = describe(line.text(what).text(" to "), target)
    })
}

fn print_and_die(partition: PartitionId, culprit: Culprit, subject: &dyn Fn(&mut Line)) -> ! {
    static IS_REPORTED: AtomicBool = AtomicBool::new(false);
    sys::mask_signals(libc::SIG_SETMASK, u64::MAX);
    if IS_REPORTED.swap(true, Ordering::Relaxed) {
        let patience = [5usize, 0];
        // SAFETY: the kernel reads a timespec. The thread that came first will end the process.
        unsafe { sys::call(libc::SYS_nanosleep, [patience.as_ptr() as usize]) };
    }
    let print: &mut dyn FnMut() = &mut || {
        let mut line = Line::new();
        subject(line.text("denied "));
        line.text(" (partition ").text(partitions::get(partition).name()).text(") by ");
        match culprit {
            Culprit::Call(return_address) => _ = describe(&mut line, return_address - 1),
            Culprit::Fault(context) => {
                let position = Position::of(context);
                let caller =
                    position.protected_frames(&mut []).next().unwrap_or(position.instruction);
                describe(&mut line, caller);
                if caller != position.instruction {
                    describe(line.text(" via "), position.instruction);
                }
            }
        }
        line.print();
        super::file::append(line.terminated());
    };
    // Other threads could write to a fresh stack, and a private one is large enough.
    match hardening::inside().map_or_else(|| sys::map(STACK_SIZE), |_| None) {
        // SAFETY: the stack is new.
        Some(stack) => unsafe { sys::on_stack(stack + STACK_SIZE, print) },
        None => print(),
    }
    sys::die(libc::SIGSEGV)
}

/// Appends `name+0x10`, with the best name there is: a symbol's, or else the file's.
fn describe(line: &mut Line, mut address: usize) -> &mut Line {
    if let Some(module) = modules::at(address) {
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
    let function = thunks::function_behind(address);
    let Some(object) = known::at(function) else { return line.hex(address) };
    let path = if object.is_program() { object::program_name() } else { object.path() };
    let (name, start) = thunks::symbol_at(&object, function)
        .unwrap_or((object::file_name(path), sys::pages(&object.extent()).start));
    line.text(name).text("+").hex(function - thunks::function_behind(start))
}
