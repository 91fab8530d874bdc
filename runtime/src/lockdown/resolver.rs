//! Makes the loader's XRSTOR harmless.
//!
//! Its lazy binding restores the vector registers with `xrstor [rsp + 64]`, which also loads PKRU
//! if bit 9 of `eax` is set. Each of those becomes a jump to a copy that then checks the bit.

use core::ops::Range;

use crate::base::list::List;
use crate::base::sys;
use crate::base::sys::PAGE;
use crate::objects::object::Object;
use crate::objects::patch::Patcher;
use crate::objects::thunks;

const INSTRUCTION: [u8; 5] = [0x0f, 0xae, 0x6c, 0x24, 0x40];
const JUMP: u8 = 0xe9;

/// What follows the instruction in each copy, before the jump back. A signal handler could resume
/// after a trap, so this ends the process by itself.
#[rustfmt::skip]
const CHECK: [u8; 19] = [
    0xf6, 0xc4, 0x02,             // test ah, 2
    0x74, 14,                     // jz back
    0xb8, 231, 0, 0, 0,           // mov eax, SYS_exit_group
    0xbf, 127, 0, 0, 0,           // mov edi, 127
    0x0f, 0x05,                   // syscall
    0xeb, 0xf2,                   // jmp to the first mov
];
const COPY_SIZE: usize = 32;

/// Patches the loader, and returns the page of the copies.
///
/// Another thread may be in the middle of the instruction's bytes, so it must be the only one.
pub fn guard(loader: &Object) -> Option<Range<usize>> {
    let mut sites = List::<usize, { PAGE / COPY_SIZE }>::new();
    for code in loader.code() {
        // SAFETY: the segment is mapped, and each candidate has five bytes in it.
        unsafe {
            let candidates =
                sys::each_byte(code.start..code.end - INSTRUCTION.len(), INSTRUCTION[0]);
            candidates
                .filter(|&at| *(at as *const [u8; 5]) == INSTRUCTION)
                .for_each(|at| _ = sites.try_push(at));
        }
    }
    let page = thunks::map_near(loader.extent(), PAGE)?;
    let jump = |from: usize, to: usize| {
        let [a, b, c, d] = (to.wrapping_sub(from + 5) as i32).to_le_bytes();
        [JUMP, a, b, c, d]
    };
    let copies = || sites.iter().zip((page..).step_by(COPY_SIZE));
    // SAFETY: the page is fresh, and each copy does what its site did.
    unsafe {
        for (&site, copy) in copies() {
            let back = copy + INSTRUCTION.len() + CHECK.len();
            (copy as *mut [u8; 5]).write(INSTRUCTION);
            ((copy + INSTRUCTION.len()) as *mut [u8; 19]).write(CHECK);
            (back as *mut [u8; 5]).write(jump(back, site + INSTRUCTION.len()));
        }
        sys::make_code(&(page..page + PAGE)).then_some(())?;
        let mut patcher = Patcher::new(loader);
        copies().for_each(|(&site, copy)| patcher.write(site, jump(site, copy)));
    }
    Some(page..page + PAGE)
}
