//! The seccomp filter.
//!
//! A filter outlives `exec`, when its addresses mean nothing. So the rules about memory apply only
//! to calls made from this process's code, and the runtime's own calls are exempt from them.

use core::ops::Range;

use libc::{
    BPF_ADD, BPF_ALU, BPF_AND, BPF_IMM, BPF_JEQ, BPF_JGE, BPF_JSET, BPF_LD, BPF_MISC, BPF_ST,
    BPF_TAX, BPF_X,
};

use super::Ranges;
use crate::filter::{ARCHITECTURE, CALLER, Filter, NUMBER, Wide, X86_64, argument};

const ALLOW: u32 = libc::SECCOMP_RET_ALLOW;
const DENY: u32 = libc::SECCOMP_RET_ERRNO | libc::EPERM as u32;
const PRETEND: u32 = libc::SECCOMP_RET_ERRNO;
const X32_CALLS: u32 = 0x4000_0000;
const USERFAULTFD_IOCTLS: u32 = 0xaa00;
const SHM_REMAP_OR_EXEC: u32 = 0o140_000;
const QUERY_PERSONALITY: u32 = u32::MAX;

macro_rules! numbers {
    ($($name:ident),*) => { &[$(libc::$name as u32),*] };
}

/// Closes the calls that reach memory without the caller's rights, whatever their addresses.
pub fn close_side_doors() {
    let mut filter = Filter::new();
    filter.load(ARCHITECTURE);
    filter.branch(BPF_JEQ, X86_64, 1, 0);
    filter.end(DENY);
    filter.load(NUMBER);
    filter.end_if(BPF_JGE, X32_CALLS, DENY);
    let closed = numbers![
        SYS_ptrace,
        SYS_process_vm_readv,
        SYS_process_vm_writev,
        SYS_process_madvise,
        SYS_userfaultfd,
        SYS_io_uring_setup,
        SYS_io_uring_enter,
        SYS_io_uring_register,
        SYS_perf_event_open,
        SYS_pkey_free,
        SYS_remap_file_pages
    ];
    filter.when(closed, &mut |filter| filter.end(DENY));
    let mut check = |number: i64, index, rules: &[(u32, u32, u32)], mask| {
        filter.when(&[number as u32], &mut |filter| {
            filter.load(argument(index));
            filter.emit(BPF_ALU | BPF_AND, mask);
            rules.iter().for_each(|&(comparison, value, verdict)| {
                filter.end_if(comparison, value, verdict)
            });
            filter.end(ALLOW);
        });
    };
    // Servers ask to be dumpable again after they change user, and complain if that fails.
    let prctl =
        [(BPF_JEQ, libc::PR_SET_DUMPABLE as u32, PRETEND), (BPF_JEQ, libc::PR_SET_MM as u32, DENY)];
    check(libc::SYS_prctl, 0, &prctl, !0);
    check(libc::SYS_ioctl, 1, &[(BPF_JEQ, USERFAULTFD_IOCTLS, DENY)], 0xff00);
    check(libc::SYS_shmat, 2, &[(BPF_JSET, SHM_REMAP_OR_EXEC, DENY)], !0);
    let personality =
        [(BPF_JEQ, QUERY_PERSONALITY, ALLOW), (BPF_JSET, libc::READ_IMPLIES_EXEC as u32, DENY)];
    check(libc::SYS_personality, 0, &personality, !0);
    filter.end(ALLOW);
    filter.install("lockdown");
}

/// Keeps `code` from changing the pages in `guarded`, and from making memory executable.
pub fn guard_memory(
    code: &Ranges,
    guarded: &Ranges,
    runtime: &Range<usize>,
    loader: &Range<usize>,
) {
    let mut filter = Filter::new();
    filter.load(NUMBER);
    let calls =
        numbers![SYS_mmap, SYS_munmap, SYS_mremap, SYS_mprotect, SYS_pkey_mprotect, SYS_madvise];
    filter.when(calls, &mut |filter| {
        filter.if_overlaps(CALLER, CALLER, runtime);
        filter.end(ALLOW);
        // The ranges are sorted, so a caller below the next one is in none.
        let mut next = 0;
        for &(start, end) in code.iter() {
            filter.if_overlaps(CALLER, CALLER, &(next..start));
            filter.end(ALLOW);
            next = end;
        }
        filter.if_overlaps(CALLER, CALLER, &(next..usize::MAX));
        filter.end(ALLOW);

        filter.load(NUMBER);
        filter.end_if(BPF_JEQ, libc::SYS_pkey_mprotect as u32, DENY);
        filter.when(numbers![SYS_mmap, SYS_mprotect], &mut |filter| {
            filter.if_overlaps(CALLER, CALLER, loader);
            let checked_later = filter.jump();
            filter.load(argument(2));
            filter.end_if(BPF_JSET, libc::PROT_EXEC as u32, DENY);
            filter.place(checked_later);
        });
        filter.load(NUMBER);
        filter.when(numbers![SYS_mmap], &mut |filter| allow_unless(filter, libc::MAP_FIXED));
        deny_overlap(filter, guarded, 0, 1);
        filter.load(NUMBER);
        filter.when(numbers![SYS_mremap], &mut |filter| {
            allow_unless(filter, libc::MREMAP_FIXED);
            deny_overlap(filter, guarded, 4, 2);
        });
    });
    filter.end(ALLOW);
    filter.install("lockdown");
}

fn allow_unless(filter: &mut Filter, flag: i32) {
    filter.load(argument(3));
    filter.branch(BPF_JSET, flag as u32, 1, 0);
    filter.end(ALLOW);
}

/// Denies the call if the range that two arguments give touches a guarded one.
fn deny_overlap(filter: &mut Filter, guarded: &Ranges, start: u32, size: u32) {
    // The low half of start + size, and then the high half with the carry.
    filter.load(argument(start));
    filter.emit(BPF_MISC | BPF_TAX, 0);
    filter.load(argument(size));
    filter.emit(BPF_ALU | BPF_ADD | BPF_X, 0);
    filter.emit(BPF_ST, 0);
    filter.branch(BPF_JGE | BPF_X, 0, 0, 2);
    filter.emit(BPF_LD | BPF_IMM, 0);
    let without_carry = filter.jump();
    filter.emit(BPF_LD | BPF_IMM, 1);
    filter.place(without_carry);
    for index in [start, size] {
        filter.emit(BPF_MISC | BPF_TAX, 0);
        filter.load(argument(index) + 4);
        filter.emit(BPF_ALU | BPF_ADD | BPF_X, 0);
    }
    filter.emit(BPF_ST, 1);
    for &(first, end) in guarded.iter() {
        filter.if_overlaps(Wide::Field(argument(start)), Wide::Computed, &(first + 1..end));
        filter.end(DENY);
    }
}
