//! The seccomp filters.
//!
//! A filter outlives `exec`, when its addresses mean nothing. So the rules about memory apply only
//! to calls made from this process's code, and the runtime's own calls are exempt from them.

use core::ops::Range;

use libc::{
    BPF_ADD, BPF_ALU, BPF_AND, BPF_IMM, BPF_JEQ, BPF_JGE, BPF_JSET, BPF_LD, BPF_MISC, BPF_ST,
    BPF_TAX, BPF_X,
};

use super::files;
use crate::base::filter::{ARCHITECTURE, CALLER, Filter, NUMBER, Wide, X86_64, argument};
use crate::base::list::List;
use crate::base::ranges::Ranges;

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
pub fn side_doors() -> Filter {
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
    check(libc::SYS_prctl, 0, &[(BPF_JEQ, libc::PR_SET_MM as u32, DENY)], !0);
    check(libc::SYS_ioctl, 1, &[(BPF_JEQ, USERFAULTFD_IOCTLS, DENY)], 0xff00);
    check(libc::SYS_shmat, 2, &[(BPF_JSET, SHM_REMAP_OR_EXEC, DENY)], !0);
    let personality =
        [(BPF_JEQ, QUERY_PERSONALITY, ALLOW), (BPF_JSET, libc::READ_IMPLIES_EXEC as u32, DENY)];
    check(libc::SYS_personality, 0, &personality, !0);
    filter.end(ALLOW);
    filter
}

/// Keeps calls from `code` from changing the pages in `guarded`, from making memory executable, and
/// from making the process dumpable. Where the runtime at `relay` delivers signals, it also keeps them
/// from handling any by themselves.
pub fn own_rules(
    code: &Ranges,
    guarded: &Ranges,
    loader: &Range<usize>,
    relay: Option<&Range<usize>>,
) -> Filter {
    let mut filter = Filter::new();
    let mut calls = List::<u32, 20>::truncated(numbers![
        SYS_mmap,
        SYS_munmap,
        SYS_mremap,
        SYS_mprotect,
        SYS_pkey_mprotect,
        SYS_madvise,
        SYS_prctl
    ]);
    files::CALLS.iter().filter(|_| files::is_watching()).for_each(|&call| _ = calls.try_push(call));
    if let Some(runtime) = relay {
        let signals = numbers![SYS_rt_sigreturn, SYS_rt_sigaction, SYS_sigaltstack];
        signals.iter().for_each(|&call| _ = calls.try_push(call));
        filter.load(NUMBER);
        filter.when(&signals[..1], &mut |filter| {
            filter.if_overlaps(CALLER, CALLER, runtime);
            filter.end(DENY);
        });
    }
    filter.load(NUMBER);
    filter.when(&calls, &mut |filter| {
        filter.when_called_from(code, &mut |filter| {
            filter.load(NUMBER);
            filter.end_if(BPF_JEQ, libc::SYS_rt_sigreturn as u32, DENY);
            for (number, new) in [(libc::SYS_rt_sigaction, 1), (libc::SYS_sigaltstack, 0)] {
                filter.when(&[number as u32], &mut |filter| {
                    for half in [argument(new), argument(new) + 4] {
                        filter.load(half);
                        filter.end_if(BPF_JSET, u32::MAX, DENY);
                    }
                    filter.end(ALLOW);
                });
            }
            if files::is_watching() {
                files::trap_offsets(filter, guarded);
            }
            filter.load(NUMBER);
            // Servers ask to be dumpable again after they change user, and complain if that fails.
            filter.when(numbers![SYS_prctl], &mut |filter| {
                filter.load(argument(1));
                filter.end_if(BPF_JEQ, 0, ALLOW);
                filter.load(argument(0));
                filter.end_if(BPF_JEQ, libc::PR_SET_DUMPABLE as u32, PRETEND);
                filter.end(ALLOW);
            });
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
        })
    });
    filter.end(ALLOW);
    filter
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
    for &(first, end) in guarded.all() {
        filter.if_overlaps(Wide::Field(argument(start)), Wide::Computed, &(first + 1..end));
        filter.end(DENY);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::sys::PAGE;

    proptest::proptest! {
        #[test]
        fn only_watched_calls_on_guarded_pages_are_denied(
            start in 0..40usize, size in 1..40usize, caller in 0..1000usize, high in 0..3usize,
        ) {
            // Both sets lie across a border of the 32-bit halves that a filter computes in.
            let page = |number: usize| (7 << 32) - 20 * PAGE + number * PAGE;
            let place = |high: usize, at: usize| (high << 32) + 0x40_0000 + at;
            let (mut code, mut guarded) = (Ranges::new(), Ranges::new());
            let sites = (0..900).step_by(3).flat_map(|at| [place(0, at), place(1, at + 1)]);
            sites.for_each(|site| code[0].insert(site..site + 1));
            code[0].insert(place(1, 950)..place(1, 960));
            guarded[0].insert(page(18)..page(22));
            let filter = own_rules(&code[0], &guarded[0], &(0..0), Some(&(1 << 46..1 << 47)));

            let is_watched = (high < 2 && caller < 900 && caller % 3 == high) || (high == 1 && (950..960).contains(&caller));
            let verdict = |number, arguments: &[usize]| filter.verdict(number, place(high, caller), arguments);
            let expect = |is_denied, verdict| if is_watched && is_denied { verdict } else { ALLOW };
            let touches = start < 22 && 18 < start + size;
            assert_eq!(verdict(libc::SYS_munmap, &[page(start), size * PAGE]), expect(touches, DENY));
            assert_eq!(verdict(libc::SYS_mmap, &[page(start), size * PAGE, 3, 0x22]), ALLOW);
            assert_eq!(verdict(libc::SYS_mprotect, &[0, PAGE, 5]), expect(true, DENY));
            assert_eq!(verdict(libc::SYS_prctl, &[libc::PR_SET_DUMPABLE as usize, high]), expect(high != 0, PRETEND));
            assert_eq!(verdict(libc::SYS_rt_sigreturn, &[]), expect(true, DENY));
            assert_eq!(filter.verdict(libc::SYS_rt_sigreturn, 1 << 46, &[]), DENY);
            assert_eq!(verdict(libc::SYS_rt_sigaction, &[10, high << 32]), expect(high != 0, DENY));
            assert_eq!(verdict(libc::SYS_sigaltstack, &[high, 8]), expect(high != 0, DENY));
            assert_eq!(verdict(libc::SYS_read, &[page(20), PAGE]), ALLOW);
        }
    }
}
