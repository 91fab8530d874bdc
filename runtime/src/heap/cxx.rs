//! `operator new` and `operator delete`.
//!
//! The C++ library allocates for itself (locales, stream buffers, the messages of exceptions), and
//! also for its callers, since `std::string` is compiled into it. The function that calls
//! `operator new` tells which.

use core::ffi::CStr;

use super::c_api::free_for;
use super::{ALIGNMENT, allocate, allocate_in, is_system_code, with_caller};
use crate::next::{self, Pointer, next};
use crate::sealed::{self, List};
use crate::{backend, line, loader};

const LIBRARIES: [&CStr; 2] = [c"libstdc++.so.6", c"libc++.so.1"];
/// Mangled prefixes of the library's functions whose memory is their caller's.
const FOR_THE_CALLER: [&[u8]; 8] = [
    b"_Znw",
    b"_Zna",
    b"_ZNSt7__cxx1112basic_string",
    b"_ZNKSt7__cxx1112basic_string",
    b"_ZStplI",
    b"_ZNSt3pmr",
    b"_ZNSt3__112basic_string",
    b"_ZNSt3__1plI",
];

/// Which of the C++ library's call sites allocate for the caller.
pub type Tables = List<(usize, bool), 512>;

// The library's array forms jump to these and its other deletes to `_ZdlPv`, all through its PLT,
// so they keep their caller and still reach a program's own operators. Its non-throwing forms call
// these from a `try` block.
with_caller! {
    _Znwm => new, "rdx", "xor esi, esi";
    _ZnwmSt11align_val_t => new, "rdx";
    _ZdlPv => free_for, "rsi";
    _ZdlPvSt11align_val_t => free_for, "rsi";
}

extern "C" fn new(size: usize, alignment: usize, caller: usize) -> Pointer {
    loop {
        let state = backend::current();
        let heap = state
            .get()
            .heap
            .get()
            .filter(|_| !is_system_code(caller) || allocates_for_caller(caller));
        // SAFETY: neither call takes a pointer.
        let block = unsafe {
            match heap {
                Some(partition) if alignment <= ALIGNMENT => allocate_in(state, partition, size),
                Some(partition) => allocate(partition, size, alignment, false),
                None if alignment <= ALIGNMENT => next!(malloc)(size.max(1)),
                None => next!(memalign)(alignment, size.max(1)),
            }
        };
        if !block.is_null() {
            return block;
        }
        make_room();
    }
}

fn allocates_for_caller(site: usize) -> bool {
    if let Some(&(_, answer)) = sealed::get().heap.cxx.iter().find(|(known, _)| *known == site) {
        return answer;
    }
    let answer = loader::object_at(site).is_some_and(|object| {
        let symbols = object.symbols();
        let around = symbols
            .defined()
            .filter(|symbol| site.wrapping_sub(symbols.address(symbol)) < symbol.st_size as usize);
        around
            .map(|symbol| symbols.name(symbol))
            .any(|name| FOR_THE_CALLER.iter().any(|prefix| name.starts_with(prefix)))
    });
    sealed::update(|tables| tables.heap.cxx.try_push((site, answer)));
    answer
}

/// Runs the new-handler if there is one, and otherwise throws.
#[cold]
fn make_room() {
    let find = |name| LIBRARIES.iter().find_map(|library| next::in_library(library, name, false));
    // SAFETY: these are the functions' signatures. No frame that they unwind has anything to drop.
    unsafe {
        type Getter = extern "C" fn() -> Option<extern "C" fn()>;
        let getter = find(c"_ZSt15get_new_handlerv")
            .map(|found| core::mem::transmute::<usize, Getter>(found));
        if let Some(handler) = getter.and_then(|getter| getter()) {
            return handler();
        }
        if let Some(throw) = find(c"_ZSt17__throw_bad_allocv") {
            core::mem::transmute::<usize, extern "C" fn()>(throw)();
        }
    }
    line::fatal(&["out of memory in operator new"])
}
