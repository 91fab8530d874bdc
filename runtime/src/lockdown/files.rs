//! Keeps root from reading memory through `/proc/PID/mem`. For other users, not being dumpable
//! does that.
//!
//! A filter cannot see paths, and Landlock's rules for `/proc` lapse whenever the kernel drops its
//! cached entries. But that file is only of use at an offset that is an address. So the filter
//! traps the calls that seek that far, and the runtime makes them unless the file is such a one.

use core::mem::MaybeUninit;

use libc::ucontext_t;

use crate::base::filter::{Filter, NUMBER, Wide, argument};
use crate::base::line::Line;
use crate::base::ranges::Ranges;
use crate::base::sealed::{Word, Writer};
use crate::base::sys::PAGE;
use crate::base::{sealed_statics, sys};
use crate::objects::modules;

/// What the filter's SIGSYS carries in `si_errno`, to tell it from the program's own filters'.
pub const MARK: i32 = 0x706d;
/// The kernel maps nothing below this by itself, apart from a program without PIE and its heap.
const LOWEST_MAPPING: usize = 1 << 40;
const CAP_SYS_PTRACE: usize = 19;

sealed_statics! {
    static IS_WATCHING: Word<bool> = Word::new(false);
}

/// Whether the filter raises SIGSYS.
pub fn is_watching() -> bool {
    IS_WATCHING.get()
}

/// Whether a call with this offset may raise SIGSYS.
pub fn may_trap(offset: usize) -> bool {
    let is_low = || {
        modules::ALL
            .find(|it| offset < it.end.next_multiple_of(PAGE) && it.end < LOWEST_MAPPING)
            .is_some()
    };
    is_watching() && offset >= PAGE && (offset >= LOWEST_MAPPING || is_low())
}

/// Decides whether to watch. The process must no longer be dumpable.
pub fn prepare(writer: &Writer) {
    let Some(own_memory) = sys::open(libc::AT_FDCWD, c"/proc/self/mem", libc::O_RDONLY) else {
        return;
    };
    sys::close(own_memory);
    IS_WATCHING.set(writer, true);
    // A program that this one starts has other code, and so is kept out by lacking the capability.
    // SAFETY: neither call takes a pointer.
    let is_kept = unsafe {
        sys::call(libc::SYS_prctl, [libc::PR_CAPBSET_DROP as usize, CAP_SYS_PTRACE]);
        sys::call(libc::SYS_prctl, [libc::PR_CAPBSET_READ as usize, CAP_SYS_PTRACE]) == 1
    };
    if is_kept {
        let mut line = Line::new();
        line.text("lockdown: without CAP_SETPCAP, children that run as root can read this process");
        line.text("; take CAP_SYS_PTRACE out of its CapabilityBoundingSet=").print();
    }
}

/// The calls that take a file offset.
pub const CALLS: [u32; 7] = [
    libc::SYS_lseek as u32,
    libc::SYS_pread64 as u32,
    libc::SYS_pwrite64 as u32,
    libc::SYS_preadv as u32,
    libc::SYS_pwritev as u32,
    libc::SYS_preadv2 as u32,
    libc::SYS_pwritev2 as u32,
];

/// Appends the rules for those calls.
pub fn trap_offsets(filter: &mut Filter, guarded: &Ranges) {
    const TRAP: u32 = libc::SECCOMP_RET_TRAP | MARK as u32;
    let low = guarded.all().iter().map(|it| it.1).filter(|&end| end < LOWEST_MAPPING).max();
    let check = |filter: &mut Filter, offset: Wide| {
        for range in [low.map(|end| PAGE..end), Some(LOWEST_MAPPING..1 << 63)].into_iter().flatten()
        {
            filter.if_overlaps(offset, offset, &range);
            filter.end(TRAP);
        }
    };
    filter.load(NUMBER);
    filter.when(&CALLS[..1], &mut |filter| {
        let offset = Wide::Field(argument(1));
        check(filter, offset);
        // Steps add up.
        filter.load(argument(2));
        filter.when(&[libc::SEEK_CUR as u32], &mut |filter| {
            filter.if_overlaps(
                offset,
                offset,
                &(1..if low.is_some() { usize::MAX } else { usize::MAX << 32 }),
            );
            filter.end(TRAP);
        });
        filter.end(libc::SECCOMP_RET_ALLOW);
    });
    filter.when(&CALLS[1..], &mut |filter| {
        check(filter, Wide::Field(argument(3)));
        filter.end(libc::SECCOMP_RET_ALLOW);
    });
}

/// Makes the call that raised SIGSYS, unless its file shows memory.
pub fn perform(context: &mut ucontext_t) {
    let registers = &mut context.uc_mcontext.gregs;
    let (number, arguments) = sys::call_in(registers);
    let mut system = MaybeUninit::<libc::statfs>::zeroed();
    // SAFETY: the kernel fills the structure, and the last call is the program's own.
    registers[libc::REG_RAX as usize] = unsafe {
        sys::call(libc::SYS_fstatfs, [arguments[0], system.as_mut_ptr() as usize]);
        // Such files are for their owner alone.
        let is_private =
            || sys::status(arguments[0] as i32).is_none_or(|it| it.st_mode & 0o77 == 0);
        match system.assume_init().f_type == libc::PROC_SUPER_MAGIC && is_private() {
            true => -i64::from(libc::EPERM),
            false => sys::call(number, arguments) as i64,
        }
    };
}
