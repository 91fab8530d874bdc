//! Debug files by build id from debuginfod: its client's cache, and the servers that the user names.
//!
//! Fetching is left to elfutils' client library, as gdb leaves it. So timeouts, proxies,
//! certificates and the cache follow the settings that the user already has.

use std::env;
use std::ffi::{CStr, OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// The debug file with this build id, if there is one. The error says why a server gave none.
pub fn find(id: &[u8]) -> Result<Option<PathBuf>, String> {
    let name = PathBuf::from(crate::input::elf::hex(id)).join("debuginfo");
    // The client notes a failed query as an empty file.
    let is_filled = |path: &PathBuf| path.metadata().is_ok_and(|it| it.is_file() && it.len() > 0);
    match cache().map(|cache| cache.join(name)).filter(is_filled) {
        Some(path) => Ok(Some(path)),
        None if variable("DEBUGINFOD_URLS").is_some() && !id.is_empty() => fetch(id).map(Some),
        None => Ok(None),
    }
}

fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

fn cache() -> Option<PathBuf> {
    let in_home = |name| Some(variable("HOME")?.join(name));
    variable("DEBUGINFOD_CACHE_PATH")
        .or_else(|| in_home(".debuginfod_client_cache").filter(|older| older.is_dir()))
        .or_else(|| {
            Some(
                variable("XDG_CACHE_HOME").or_else(|| in_home(".cache"))?.join("debuginfod_client"),
            )
        })
}

fn fetch(id: &[u8]) -> Result<PathBuf, String> {
    type Client = *mut c_void;
    type Begin = unsafe extern "C" fn() -> Client;
    type Find = unsafe extern "C" fn(Client, *const u8, c_int, *mut *mut c_char) -> c_int;
    type End = unsafe extern "C" fn(Client);
    const MISSING: &str = "DEBUGINFOD_URLS is set, but libdebuginfod.so.1 is not installed";
    // SAFETY: the library stays loaded, and these are the signatures in `debuginfod.h`. On success
    // the caller owns the descriptor and the path, which came from `malloc`.
    unsafe {
        let library = libc::dlopen(c"libdebuginfod.so.1".as_ptr(), libc::RTLD_NOW);
        let symbol = |name: &CStr| {
            let found = (!library.is_null()).then(|| libc::dlsym(library, name.as_ptr()));
            found.filter(|it| !it.is_null()).ok_or(MISSING)
        };
        let begin = std::mem::transmute::<*mut c_void, Begin>(symbol(c"debuginfod_begin")?);
        let find = std::mem::transmute::<*mut c_void, Find>(symbol(c"debuginfod_find_debuginfo")?);
        let end = std::mem::transmute::<*mut c_void, End>(symbol(c"debuginfod_end")?);
        let (client, mut path) = (begin(), std::ptr::null_mut());
        if client.is_null() {
            return Err("the debuginfod client cannot start".to_owned());
        }
        let result = find(client, id.as_ptr(), id.len() as c_int, &mut path);
        end(client);
        if result < 0 {
            let error = std::io::Error::from_raw_os_error(-result);
            return Err(format!("the servers in DEBUGINFOD_URLS gave none: {error}"));
        }
        libc::close(result);
        let found = PathBuf::from(OsStr::from_bytes(CStr::from_ptr(path).to_bytes()));
        libc::free(path.cast());
        Ok(found)
    }
}
