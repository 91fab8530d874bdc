//! Keeps the loader's lazy binding from leaving the vector registers on an open stack.
//!
//! A library's first call of an import saves all of them there, long after code with rights has
//! passed a secret through them. The loader's epilogue is replaced by one that erases the copy.

use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};

use crate::base::{line, sys};
use crate::heap::WIPES_FREED;
use crate::objects::object::Object;
use crate::objects::patch::Patcher;

/// How `_dl_runtime_resolve` goes on once it has restored the registers from `rsp + 64` to `rbx`.
#[rustfmt::skip]
const EPILOGUE: [u8; 37] = [
    0x4c, 0x8b, 0x4c, 0x24, 0x30, // mov r9, [rsp + 48]
    0x4c, 0x8b, 0x44, 0x24, 0x28, // mov r8, [rsp + 40]
    0x48, 0x8b, 0x7c, 0x24, 0x20, // mov rdi, [rsp + 32]
    0x48, 0x8b, 0x74, 0x24, 0x18, // mov rsi, [rsp + 24]
    0x48, 0x8b, 0x54, 0x24, 0x10, // mov rdx, [rsp + 16]
    0x48, 0x8b, 0x4c, 0x24, 0x08, // mov rcx, [rsp + 8]
    0x48, 0x8b, 0x04, 0x24,       // mov rax, [rsp]
    0x48, 0x89, 0xdc,             // mov rsp, rbx
];
const LAST: usize = EPILOGUE.len() - 1;

#[rustfmt::skip]
const ERASING: [u8; EPILOGUE.len()] = [
    0x48, 0x8d, 0x7c, 0x24, 0x40, // lea rdi, [rsp + 64]
    0x48, 0x89, 0xd9,             // mov rcx, rbx
    0x48, 0x29, 0xf9,             // sub rcx, rdi
    0x31, 0xc0,                   // xor eax, eax
    0xf3, 0xaa,                   // rep stosb
    0x58, 0x59, 0x5a, 0x5e, 0x5f, // pop rax, rcx, rdx, rsi and rdi
    0x41, 0x58, 0x41, 0x59,       // pop r8 and r9
    0x0f, 0x1f, 0x44, 0, 0,       // nop
    0x0f, 0x1f, 0x44, 0, 0,       // nop
    0x48, 0x89, 0xdc,             // mov rsp, rbx
];

/// Patches the loader, unless another thread could be in its code. Where code may not be written
/// in place, that takes a policy with `wipe_freed`, since the way around it can fail.
pub fn erase_saved_registers(loader: &Object) {
    let mut patcher = Patcher::new(loader);
    for code in loader.code().filter(|_| sys::is_single_threaded()) {
        let pages = sys::pages(&code);
        let is_writable =
            sys::protect(pages.start, pages.len(), PROT_READ | PROT_WRITE | PROT_EXEC);
        if !is_writable && !WIPES_FREED.get() {
            return;
        }
        // SAFETY: the segment is mapped, each candidate lies within it, and no other thread exists.
        // The new code leaves every register but the flags as the old did.
        unsafe {
            for end in sys::each_byte(code.start + LAST..code.end, EPILOGUE[LAST]) {
                if *((end - LAST) as *const [u8; EPILOGUE.len()]) == EPILOGUE {
                    patcher.write(end - LAST, ERASING);
                }
            }
        }
        if is_writable && !sys::protect(pages.start, pages.len(), PROT_READ | PROT_EXEC) {
            line::fatal("cannot make the loader's code read-only again");
        }
    }
}
