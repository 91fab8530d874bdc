//! Audit builds, which log what an enforcing build would deny and let it through.
//!
//! Grants are left out of the real rights here, so that their use shows too.

mod growing;
pub mod log;
pub mod record;

use core::ffi::{CStr, c_char};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use polytope_abi::audit::LOG_VARIABLE;

use super::file;
use crate::base::line::Line;
use crate::objects::modules;

/// Says once that nothing is protected, and opens the log that `environment` names.
///
/// # Safety
/// `environment` is null or an environment, as `main` gets it.
pub unsafe fn start(environment: *const *const c_char) {
    static HAS_STARTED: AtomicBool = AtomicBool::new(false);
    if modules::ALL.len() == 0 || environment.is_null() || HAS_STARTED.swap(true, Relaxed) {
        return;
    }
    // SAFETY: the caller's contract; `getauxval` takes no pointer.
    let path = unsafe {
        let entries =
            (0..).map(|index| *environment.add(index)).take_while(|entry| !entry.is_null());
        let mut entries = entries.map(|entry| CStr::from_ptr(entry).to_bytes());
        let path = entries
            .find_map(|entry| entry.strip_prefix(LOG_VARIABLE.as_bytes())?.strip_prefix(b"="));
        // A privileged program must not write where its caller says.
        path.filter(|path| !path.is_empty() && libc::getauxval(libc::AT_SECURE) == 0)
    };
    record::prepare();
    let mut line = Line::new();
    line.text("this audit build protects nothing; ");
    match path {
        _ if file::exists() => {}
        Some(path) if file::open(path) => line.text("it logs to ").text(path).print(),
        Some(path) => line.text("it cannot open its log, ").text(path).refuse(),
        None => line.text("set ").text(LOG_VARIABLE).text(" to log what it would deny").print(),
    }
    log::with(log::Log::prepare);
}

#[cfg(not(test))]
#[used]
#[unsafe(link_section = ".fini_array")]
static DESTRUCTOR: extern "C" fn() = finish;

/// Writes the counts that are left.
pub extern "C" fn finish() {
    log::with(log::Log::close);
}

/// Starts counting afresh in the child of a `fork`.
pub fn after_fork() {
    log::with(log::Log::restart_counts);
}
