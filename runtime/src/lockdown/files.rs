//! Keeps root from opening `/proc/PID/mem`. For other users, not being dumpable does that.
//!
//! Landlock can only allow, so this allows everything beside the way to those files.

use core::ffi::CStr;

use crate::line::Line;
use crate::sys;

const WRITE_AND_READ_FILE: u64 = 2 | 4;
/// Moving files between folders, which any ruleset forbids unless it allows it. From version 2.
const REFER: u64 = 1 << 13;
const QUERY_VERSION: usize = 1;
const PATH_BENEATH: usize = 1;

#[repr(C, packed)]
struct Rule {
    allowed: u64,
    file: i32,
}

/// Restricts the calling thread and those that it starts, if the process could open those files.
pub fn close_memory_files() {
    let Some(own_memory) = sys::open(libc::AT_FDCWD, c"/proc/self/mem", libc::O_RDONLY) else {
        return;
    };
    sys::close(own_memory);
    let gap = match restrict() {
        None => "this kernel has no Landlock",
        Some(()) if !sys::is_single_threaded() => "Landlock misses the threads that run already",
        Some(()) => return,
    };
    Line::new().text("lockdown: ").text(gap).text(", so /proc/self/mem stays open to root").print();
}

fn restrict() -> Option<()> {
    // SAFETY: the kernel reads one word, which is the start of its ruleset attributes.
    let (handled, ruleset) = unsafe {
        let version = sys::call(libc::SYS_landlock_create_ruleset, [0, 0, QUERY_VERSION]);
        let handled = WRITE_AND_READ_FILE | if version >= 2 { REFER } else { 0 };
        let ruleset =
            sys::call(libc::SYS_landlock_create_ruleset, [&raw const handled as usize, 8]);
        (handled, usize::try_from(ruleset).ok()?)
    };
    let is_complete = allow_entries(ruleset, handled, c"/", &|name| name != b"proc")
        && allow_entries(ruleset, handled, c"/proc", &|name| {
            !name[0].is_ascii_digit() && name != b"kcore"
        })
        && allow_entries(ruleset, handled, c"/proc/self", &|name| {
            name != b"mem" && name != b"task"
        });
    // SAFETY: takes no pointer.
    let is_applied =
        is_complete && unsafe { sys::call(libc::SYS_landlock_restrict_self, [ruleset]) } == 0;
    sys::close(ruleset as i32);
    is_applied.then_some(())
}

/// Allows what `chosen` picks in a folder. A link allows nothing, since only its target is opened.
fn allow_entries(
    ruleset: usize,
    handled: u64,
    path: &CStr,
    chosen: &dyn Fn(&[u8]) -> bool,
) -> bool {
    let Some(folder) = sys::open(libc::AT_FDCWD, path, libc::O_RDONLY) else { return false };
    sys::each_entry(folder, &mut |name| {
        let open = || sys::open(folder, name, libc::O_PATH | libc::O_NOFOLLOW);
        let Some(file) = chosen(name.to_bytes()).then(open).flatten() else { return };
        // Only a folder takes the first set of rights.
        for allowed in [handled, WRITE_AND_READ_FILE] {
            let rule = Rule { allowed, file };
            let arguments = [ruleset, PATH_BENEATH, &raw const rule as usize];
            // SAFETY: the kernel reads the rule.
            unsafe { sys::call(libc::SYS_landlock_add_rule, arguments) };
        }
        sys::close(file);
    });
    sys::close(folder);
    true
}
