//! Moves arguments and environment variables into partitions, before any code has read them.
//!
//! `getenv` and `getopt` compare the start of every string. So a string is laid across the edge of
//! a page: `NAME=` or `--key=` ends an open page, and the value starts the partition's.

use core::ffi::{CStr, c_char};

use polytope_abi::extras::Extra;
use polytope_abi::rights::PartitionId;

use crate::backend::memory;
use crate::base::line::Line;
use crate::base::sys;
use crate::base::sys::PAGE;
use crate::model::regions::{Kind, Region};
use crate::objects::modules;

/// What the old bytes become, which `ps` shows.
const BLANK: u8 = b'*';

/// Takes what the modules' policies name.
///
/// # Safety
/// The arrays are those that `main` will get, and no other thread runs.
pub unsafe fn take(arguments: *mut *mut c_char, environment: *mut *mut c_char) {
    for (is_environment, array) in [(false, arguments), (true, environment)] {
        let mut previous: &[u8] = b"";
        for index in 0.. {
            // SAFETY: the caller's contract; a null pointer ends the array.
            let Some(entry) = (unsafe { array.add(index).as_mut() }).filter(|it| !it.is_null())
            else {
                break;
            };
            // SAFETY: the entry is a C string.
            let text = unsafe { CStr::from_ptr(*entry) }.to_bytes();
            let rules = modules::ALL.iter().flat_map(|module| module.extras());
            let found = rules.into_iter().find_map(|rule| {
                let Extra::Takes(partition, strings) = rule else { return None };
                Some((partition, strings.open_part(is_environment, index, previous, text)?))
            });
            previous = if found.is_some() { b"" } else { text };
            if let Some((partition, open)) = found {
                // SAFETY: the string has this length, and nothing else refers to it.
                *entry = unsafe { relocate(entry.cast(), text.len(), open, partition) }.cast();
            }
        }
    }
}

/// Copies a string so that all but its first `open` bytes lie in the partition, and blanks those.
unsafe fn relocate(old: *mut u8, length: usize, open: usize, partition: PartitionId) -> *mut u8 {
    let [before, after] = [open, length - open + 1].map(|size| size.next_multiple_of(PAGE));
    let refuse = || Line::new().text("no memory for a protected argument").refuse();
    let start = sys::map(before + after).unwrap_or_else(refuse) + before;
    let new = (start - open) as *mut u8;
    // SAFETY: the caller's contract, and the new pages have room for the bytes and a zero.
    unsafe {
        old.copy_to_nonoverlapping(new, length);
        old.add(open).write_bytes(BLANK, length - open);
    }
    let (end, protection) = (start + after, sys::READ_WRITE);
    if !memory::add(Region { start, end, protection, partition, kind: Kind::Mapping }) {
        refuse();
    }
    new
}
