//! Tries system calls that a sandbox may answer by killing the process, as systemd's filters do.

use super::sys;
use crate::base::lock::Exclusive;

/// Whether a process outlives `calls`. Under a seccomp filter, a child makes them first.
pub fn survives(calls: &dyn Fn()) -> bool {
    const FILTER_MODE: isize = 2;
    let _exclusive = Exclusive::acquire();
    let mut status = 0i32;
    // SAFETY: the child is a copy that only makes system calls, and signals nobody when it ends.
    unsafe {
        if sys::call(libc::SYS_prctl, [libc::PR_GET_SECCOMP as usize]) != FILTER_MODE {
            return true;
        }
        let child = sys::call(libc::SYS_clone, [0]);
        if child == 0 {
            sys::call(libc::SYS_prctl, [libc::PR_SET_DUMPABLE as usize, 0]);
            calls();
            sys::call(libc::SYS_exit_group, [0]);
        }
        if child > 0 {
            let waiting = [child as usize, &raw mut status as usize, libc::__WALL as usize];
            sys::call(libc::SYS_wait4, waiting);
        }
    }
    status == 0
}
