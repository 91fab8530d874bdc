//! Keeps the instructions that change rights out of reach.

use core::ops::Range;

use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};

use crate::base::line::Line;
use crate::base::lock::Exclusive;
use crate::base::sys::PAGE;
use crate::base::{Pointer, sys};
use crate::objects::next::next;
use crate::objects::object;
use crate::objects::object::Object;
use crate::objects::patch::Patcher;

const INT3: u8 = 0xcc;

/// Where WRPKRU or XRSTOR starts, at any offset in readable memory.
pub fn sequences(range: Range<usize>) -> impl Iterator<Item = usize> {
    // SAFETY: callers pass readable memory, and each candidate has three bytes in it.
    unsafe {
        sys::each_byte(range.start..range.end.saturating_sub(2), 0x0f).filter(|&at| {
            match *(at as *const [u8; 3]) {
                [_, 0x01, 0xef] => true,
                [_, 0xae, operands] => operands >> 3 & 7 == 5 && operands >> 6 != 3,
                _ => false,
            }
        })
    }
}

pub fn changes_rights(range: Range<usize>) -> bool {
    sequences(range).next().is_some()
}

/// The address after each pair of bytes in a loaded segment that spells `syscall`.
pub fn system_calls(segment: &Range<usize>) -> impl Iterator<Item = usize> {
    // SAFETY: both bytes lie in the segment.
    let is_call = |at: &usize| at + 1 < segment.end && unsafe { *((at + 1) as *const u8) } == 0x05;
    // SAFETY: the segment is mapped.
    unsafe { sys::each_byte(segment.clone(), 0x0f) }.filter(is_call).map(|at| at + 2)
}

/// Ends the process if an object that was loaded after lockdown began could change rights.
pub fn vet(object: &Object) {
    if object.code().any(changes_rights) {
        let mut line = Line::new();
        line.text("lockdown: ").text(object.name()).text(" holds the bytes of WRPKRU or XRSTOR; ");
        line.text("if you trust it, name it in `libraries`, or have it loaded at start-up")
            .refuse();
    }
}

/// Makes pages executable if they are private, anonymous, not writable and harmless.
pub fn make_executable(range: Range<usize>, protection: i32) -> bool {
    let real = next!(mprotect);
    let _exclusive = Exclusive::acquire();
    // SAFETY: no content changes. Only private anonymous memory accepts this advice.
    let advise = |advice: i32| unsafe {
        sys::call(libc::SYS_madvise, [range.start, range.len(), advice as usize]) == 0
    };
    // An instruction may straddle either end.
    let margin = |page| if sys::read_word(page).is_some() { 2 } else { 0 };
    protection & PROT_WRITE == 0
        // SAFETY: no content changes. Going through libc has the filter check the range.
        && unsafe { real(range.start as Pointer, range.len(), PROT_READ) } == 0
        && advise(libc::MADV_WIPEONFORK)
        && advise(libc::MADV_KEEPONFORK)
        && !changes_rights(range.start - margin(range.start - PAGE)..range.end + margin(range.end))
        && sys::protect(range.start, range.len(), protection | PROT_EXEC)
}

/// Replaces libc's `pkey_set`, and the WRPKRU in it, by code that fails with `EPERM`.
pub fn disable_pkey_set() {
    let Some(libc) = object::libc() else { return };
    let symbols = libc.symbols();
    let Some(symbol) = symbols.lookup(b"pkey_set") else { return };
    // SAFETY: libc returns this thread's variable, which has one offset in every thread.
    let errno = (unsafe { libc::__errno_location() } as usize).wrapping_sub(sys::thread_pointer());
    let [a, b, c, d, ..] = errno.to_le_bytes();
    #[rustfmt::skip]
    let code = [
        0xf3, 0x0f, 0x1e, 0xfa,                                         // endbr64
        0x64, 0xc7, 0x04, 0x25, a, b, c, d, libc::EPERM as u8, 0, 0, 0, // mov fs:[errno], EPERM
        0x83, 0xc8, 0xff,                                               // or eax, -1
        0xc3,                                                           // ret
    ];
    let mut patcher = Patcher::new(&libc);
    for offset in 0..symbol.st_size as usize {
        // SAFETY: the byte is the function's, and the rest of libc stays executable meanwhile.
        unsafe {
            patcher.write(symbols.address(symbol) + offset, *code.get(offset).unwrap_or(&INT3))
        };
    }
}
